"""Checks that the models share: of a prior, of the draws, and of the inputs of a fit."""

from __future__ import annotations

import numpy as np

from eifkit.checks import check_number
from eifkit.errors import EifkitError
from eifkit.models.protocol import Problem


def check_prior(prior: object) -> None:
    if prior is not None:
        check_number("prior", prior, "a positive number, or None for no prior", lambda x: 0 < x < np.inf)


def check_draws(draws: int, chains: int) -> None:
    if draws % chains or draws < 4 * chains:
        raise EifkitError(
            f"draws counts all chains together, so it must be a multiple of chains={chains} "
            f"with at least 4 for each, not {draws}."
        )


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
