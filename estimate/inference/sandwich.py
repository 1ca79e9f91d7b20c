"""The stacked sandwich, by automatic differentiation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.inference.staging import TracedFunction, stage
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.nuisances.tasks import Joint
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.averages import CHUNK
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances
from eifkit.models.protocol import Array, InvertsItself, Parametric


def sandwich_influence(plan: Plan, nuisances: Nuisances, fitted: Laws) -> np.ndarray:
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
    blocks = [law.parameters for law in fitted.values()]
    edges = np.cumsum([0, *map(len, blocks)])
    theta, weights = np.concatenate([np.zeros(0), *blocks]), nuisances.weights

    def at(parameters: Array, row_weights: Array) -> Nuisances:
        laws = {
            task: law.with_parameters(parameters[start:stop])
            for (task, law), start, stop in zip(fitted.items(), edges, edges[1:], strict=False)
        }
        return replace(nuisances, laws=[Laws(laws)], weights=row_weights, anchors=fitted)

    def estimates(parameters: Array, row_weights: Array) -> Array:
        return plan.estimate(at(parameters, row_weights), influence=False).values[:, 0]

    def equations(parameters: Array, row_weights: Array) -> Array:
        moved, sums = at(parameters, row_weights), []
        for task, law in moved.laws[0].items():
            table = task.table
            if isinstance(task, Joint):
                sums.append(law.equations(None, table.values) @ row_weights[0] + law.penalty())
                continue
            given = {name: table.values[name][task.rows] for name in task.predictors}
            if task.column is None:
                evaluator = replace(CrossFit(plan.training.tasks[task], moved).evaluator(0), scalar=None)
                response = evaluator.at_rows([task.response], task.rows)[0][0]
            else:
                response = table.values[task.column][task.rows]
            if _is_large(law):
                sums.append(law.summed_equations(response, given, row_weights[0, task.rows]) + law.penalty())
            else:
                sums.append(law.equations(response, given) @ row_weights[0, task.rows] + law.penalty())
        return jnp.concatenate([np.zeros(0), *sums])

    staged_estimates, staged_equations = stage(estimates, theta, weights), stage(equations, theta, weights)
    slopes, direct = staged_estimates.apply(_gradients, theta, weights)
    _check_finite(slopes)
    loadings = _loadings(staged_equations, theta, weights, list(fitted.values()), slopes)
    (indirect,) = staged_equations.apply(_through_equations, theta, weights, loadings)
    influence = (direct - indirect)[:, 0] * np.sum(weights)
    _check_finite(influence)
    return influence - np.average(influence, axis=1, weights=weights[0], keepdims=True)


def _is_large(law: Any) -> bool:
    return isinstance(law, InvertsItself) and law.is_large


def _loadings(
    equations: TracedFunction, theta: np.ndarray, weights: Array, laws: Sequence[Any], slopes: np.ndarray
) -> np.ndarray:
    """`slopes` times the inverse of dF/dtheta, of which only the part among the small laws is written out."""
    sizes = [len(law.parameters) for law in laws]
    owners = np.repeat(np.arange(len(laws)), sizes)
    large = {index: law for index, law in enumerate(laws) if _is_large(law)}
    small = np.flatnonzero(~np.isin(owners, list(large)))
    widest = max([1, *(size for index, size in enumerate(sizes) if index not in large)])
    directions, batch = 1.0 * (small[:, None] == np.arange(len(theta))), 8 * CHUNK // (weights.size * widest)
    jacobian = equations.apply(_jacobian, theta, weights, directions, batch=max(1, batch))[0][small]
    _check_finite(jacobian)
    # Scaling first lets a least-squares solution drop only what is truly redundant, such as an empty cell.
    scale = 1 / np.sqrt(np.where(np.diag(jacobian) == 0, 1.0, np.abs(np.diag(jacobian))))
    scaled = (jacobian * scale * scale[:, None]).T

    def apart(rows: np.ndarray) -> np.ndarray:
        solved = np.zeros(rows.shape)
        solved[:, small] = np.linalg.lstsq(scaled, (rows[:, small] * scale).T, rcond=1e-13)[0].T * scale
        for index, law in large.items():
            solved[:, owners == index] = [law.inverse_slope(row) for row in rows[:, owners == index]]
        return solved

    loadings = apart(slopes)
    if large:
        # A law's response depends only on laws fitted before it, so each round settles at least one more law.
        for _ in laws:
            loadings += apart(slopes - equations.apply(_through_parameters, theta, weights, loadings)[0])
    return loadings


def _gradients(estimates: Callable[..., Array], theta: Array, weights: Array) -> Sequence[Array]:
    """dT/dtheta and dT/dw."""
    return jax.jacrev(estimates, (0, 1))(theta, weights)


def _jacobian(
    equations: Callable[..., Array], theta: Array, weights: Array, directions: Array, batch: int
) -> Sequence[Array]:
    """dF/dtheta along some directions, a few at a time to bound memory."""
    _, push = jax.linearize(lambda parameters: equations(parameters, weights), theta)
    if batch >= len(directions):
        return [jax.vmap(push)(directions).T]
    return [jax.lax.map(push, directions, batch_size=batch).T]


def _through_parameters(
    equations: Callable[..., Array], theta: Array, weights: Array, loadings: Array
) -> Sequence[Array]:
    """`loadings` times dF/dtheta."""
    return [jax.jacrev(lambda parameters: loadings @ equations(parameters, weights))(theta)]


def _through_equations(
    equations: Callable[..., Array], theta: Array, weights: Array, loadings: Array
) -> Sequence[Array]:
    """The derivative in w of `loadings` times F."""
    return [jax.jacrev(lambda row_weights: loadings @ equations(theta, row_weights))(weights)]


def _check_finite(*arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise EifkitError(
            "The sandwich is not finite: a fitted probability is 0 or 1, or a cell has no rows. "
            'Use a smoother model, or variance="bootstrap".'
        )
