"""Checks of the arguments of models, and of the inputs of their fits."""

from __future__ import annotations

from numbers import Integral, Real

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.protocol import Problem


def check_number(name: str, value: object, above: float = -np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < np.inf:
        bound = f" above {above:g}" if np.isfinite(above) else ""
        raise EifkitError(f"{name} must be a finite number{bound}, not {value!r}.")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise EifkitError(f"{name} must be a whole number from {least} up, not {value!r}.")


def check_prior(prior: object) -> None:
    if prior is not None and (
        isinstance(prior, bool) or not isinstance(prior, Real) or not 0 < float(prior) < np.inf
    ):
        raise EifkitError(f"prior must be a positive number, or None for no prior, not {prior!r}.")


def training(
    problem: Problem, weights: np.ndarray, response: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A fit's weights and response, checked. A row that is left out takes the response of one that is not."""
    name = problem.response.name
    if response is None and name not in problem.data:
        raise EifkitError(f"The data has no values of {name}, so each fit must be given them.")
    weights = np.asarray(weights, dtype=float)
    values = np.asarray(problem.data[name] if response is None else response, dtype=float)
    if weights.shape != (problem.rows,) or values.shape != (problem.rows,):
        raise EifkitError(
            f"The fit of {name} needs one weight and one response for each of {problem.rows} rows."
        )
    if not (weights.min(initial=0) >= 0 and np.isfinite(weights.sum())):
        raise EifkitError(f"The weights in the fit of {name} must be finite and not negative.")
    if not (kept := weights > 0).any():
        raise EifkitError(f"There is no row to fit {name} on. Use fewer folds.")
    values = np.where(kept, values, values[kept.argmax()])
    if not np.isfinite(values).all():
        raise EifkitError(f"The response {name} is not finite in some rows. Recode or drop them.")
    return weights, values
