"""Normal approximations to a posterior: around its mode, and by variational inference."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize

from eifkit.errors import EifkitError
from eifkit.models.threads import one_thread

if TYPE_CHECKING:
    from eifkit.models.bayes.objective import Objective

#: Variational inference runs in rounds of steps, each of which averages this many antithetic pairs.
ROUNDS, STEPS, PAIRS = 40, 150, 4
#: It has converged when a round moves no mean or spread by more than this, in posterior deviations.
DRIFT = 0.1


def mode(target: Objective, point: np.ndarray, is_close: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mode, the curvature there, and a square root of that curvature's inverse.

    L-BFGS gets close cheaply, unless the start `is_close`. Newton's method then finishes whatever the
    scales of the parameters, and shows that the point is a strict maximum, not a ridge or a saddle.
    """
    with np.errstate(all="ignore"), one_thread:
        if not is_close:
            near = minimize(target.slope, point, jac=True, method="L-BFGS-B", options={"maxiter": 300}).x
            point = near if target.slope(near)[0] < target.slope(point)[0] else point
        for _ in range(200):
            (value, gradient), curvature = target.slope(point), target.curvature(point)
            if not np.isfinite(curvature).all():
                break
            units = np.sqrt(np.abs(np.diag(curvature)))
            units[units == 0] = 1.0
            spectrum, axes = np.linalg.eigh(curvature / units / units[:, None])
            root = axes / np.sqrt(np.maximum(np.abs(spectrum), 1e-14)) / units[:, None]
            step = -root @ (root.T @ gradient)
            gain = -gradient @ step
            # Where the maximum is at infinity the gain vanishes too, but the steps do not shrink.
            if gain < 1e-10 and np.all(np.abs(step) < 1e-5 * (1 + np.abs(point))):
                if spectrum[0] > 1e-13:
                    return point + step, curvature, root
                if spectrum[0] > -1e-8:
                    break
                step = root[:, 0]
            rounding = 1e-13 * (1 + abs(value))
            trials = (point + step / 2**halvings for halvings in range(50))
            better = next((trial for trial in trials if target.slope(trial)[0] <= value + rounding), None)
            if better is None:
                break
            point = better
    raise EifkitError(
        f"The search for the mode of {target.label} did not converge. There is none when a scale can shrink "
        "to zero (centred group effects, a response that is fitted exactly) or a parameter has neither data "
        'nor a prior, and the search needs a smooth density. Use inference="nuts", or firmer priors.'
    )


def variational(
    target: Objective, centre: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The mean and a root of the covariance of the normal with the highest evidence lower bound.

    Natural-gradient steps need no learning rate tuned to the parameters' scales. The covariance is
    full, since a diagonal one understates the spread of any contrast of correlated coefficients.
    """
    root, rate, drift = 0.1 * np.eye(target.size), 0.3, np.inf
    mean, spread = np.full(target.size, np.inf), np.ones(target.size)
    with np.errstate(all="ignore"), one_thread:
        for done in range(1, ROUNDS + 1):
            centres, covariance, pulls, values = [], np.zeros_like(root), [], []
            for _ in range(STEPS):
                noise = rng.standard_normal((PAIRS, target.size))
                noise = np.concatenate([noise, -noise])
                heights, gradients = zip(*map(target.slope, centre + noise @ root.T), strict=True)
                # This residual is zero at every draw once the approximation is exact.
                residual = np.array(gradients) @ root - noise
                bend = (residual.T @ noise + noise.T @ residual) / (2 * len(noise))
                size = float(np.linalg.norm(bend))
                if not np.isfinite([*heights, size]).all():
                    root = root / 2
                    continue
                length, pull = min(rate, 1 / max(size, 1e-300)), residual.mean(axis=0)
                centre, root = centre - length * root @ pull, root - length / 2 * root @ bend
                covariance += root @ root.T / STEPS
                centres.append(centre)
                pulls.append(pull)
                values.append(np.mean(heights))
            if len(centres) < STEPS or not np.isfinite(covariance).all():
                continue
            last_mean, last_spread = mean, spread
            mean, spread = np.mean(centres, axis=0), np.sqrt(np.diag(covariance))
            moves = [(mean - last_mean) / spread, np.log(spread / last_spread), np.mean(pulls, axis=0)]
            drift = float(np.abs(moves).max())
            if drift < DRIFT and np.linalg.eigvalsh(covariance / spread / spread[:, None])[0] > 1e-14:
                root = np.linalg.cholesky(covariance).astype(float)
                entropy = np.log(np.diag(root)).sum() + target.size * (1 + np.log(2 * np.pi)) / 2
                bound = float(entropy - np.mean(values))
                return mean, root, {"elbo": bound, "drift": drift, "steps": done * STEPS}
            if drift < 1:
                rate = max(0.7 * rate, 0.01)
    raise EifkitError(
        f"Variational inference for {target.label} did not converge: after {ROUNDS * STEPS} steps it still "
        f'moved by {drift:.2g} posterior standard deviations. Use inference="nuts", or firmer priors.'
    )
