"""The stacked sandwich, by automatic differentiation."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.analysis import Analysis
from eifkit.estimate.binding import Joint
from eifkit.estimate.crossfit import CrossFit, with_laws
from eifkit.estimate.evaluation import CHUNK
from eifkit.estimate.laws import Laws
from eifkit.models.protocol import Array, Parametric


def sandwich_influence(analysis: Analysis, fits: CrossFit, fitted: Laws) -> np.ndarray:
    """Each row's influence on the estimates, through the models' parameters as well as directly.

    The estimates are T(theta, w), where the row weights w fix theta by the models' stacked equations
    F(theta, w) = 0. The influence of row i is n dT/dw_i, by the implicit function theorem. This is the
    sandwich of M-estimation, and it holds whether or not the models are right.
    """
    for task, law in fitted.items():
        if law.draws or not isinstance(law, Parametric):
            raise EifkitError(
                f"The sandwich needs parametric models fitted to their mode, and {task.prepared.description} "
                'is not one. Use variance="bootstrap", or method="one-step" with its own variance.'
            )
    table = analysis.table
    blocks = [law.parameters for law in fitted.values()]
    edges = np.cumsum([0, *map(len, blocks)])
    theta, weights = jnp.asarray(np.concatenate([np.zeros(0), *blocks])), jnp.asarray(fits.weights)

    def at(parameters: Array, row_weights: Array) -> CrossFit:
        laws = {
            task: law.with_parameters(parameters[start:stop])
            for (task, law), start, stop in zip(fitted.items(), edges, edges[1:], strict=False)
        }
        return with_laws(fits, Laws(laws), row_weights, anchors=fitted)

    def estimates(parameters: Array, row_weights: Array) -> Array:
        return analysis.estimate(at(parameters, row_weights), influence=False).values[:, 0]

    def equations(parameters: Array, row_weights: Array) -> Array:
        moved, sums = at(parameters, row_weights), []
        evaluator = replace(moved.evaluators[0], scalar=None)
        for task, law in moved.laws[0].items():
            if isinstance(task, Joint):
                sums.append(law.equations(None, table.values) @ row_weights[0] + law.penalty())
                continue
            given = {name: table.values[name][task.rows] for name in task.predictors}
            if task.column is None:
                response = evaluator.at_rows([task.response], task.rows)[0][0]
            else:
                response = table.values[task.column][task.rows]
            sums.append(law.equations(response, given) @ row_weights[0, task.rows] + law.penalty())
        return jnp.concatenate(sums)

    _, pull_estimates = jax.vjp(estimates, theta, weights)
    pulled = [pull_estimates(row) for row in jnp.eye(len(analysis.formulas))]
    slopes, influence = (np.stack(part) for part in zip(*pulled, strict=True))
    if len(theta):
        _, pull = jax.vjp(equations, theta, weights)
        batch = max(1, 8 * CHUNK // (table.size * max(map(len, blocks))))
        rows = np.array_split(np.eye(len(theta)), -(-len(theta) // batch))
        jacobian = np.concatenate([jax.vmap(lambda row: pull(row)[0])(part) for part in rows])
        _check_finite(jacobian, slopes)
        scale = 1 / np.sqrt(np.where(np.diag(jacobian) == 0, 1.0, np.abs(np.diag(jacobian))))
        solved = np.linalg.lstsq((jacobian * scale * scale[:, None]).T, (slopes * scale).T, rcond=1e-13)[0]
        influence = influence - np.stack([pull(jnp.asarray(row * scale))[1] for row in solved.T])
    influence = influence[:, 0] * np.sum(fits.weights)
    _check_finite(influence)
    return influence - np.average(influence, axis=1, weights=fits.weights[0], keepdims=True)


def _check_finite(*arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise EifkitError(
            "The sandwich is not finite: a fitted probability is 0 or 1, or a cell has no rows. "
            'Use a smoother model, or variance="bootstrap".'
        )
