"""Simulation studies: bias, RMSE and coverage, with their Monte Carlo errors."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.progress import progress

Design = Callable[[np.random.Generator], pd.DataFrame]
Estimator = Callable[[pd.DataFrame], Any]
COLUMNS = ["estimator", "estimand", "run", "truth", "estimate", "std_error", "lower", "upper", "error"]


class Simulation:
    """`runs` has a row for each estimator, estimand and run. A refused fit has its message under "error"."""

    def __init__(self, runs: pd.DataFrame) -> None:
        self.runs = runs

    def summary(self) -> pd.DataFrame:
        """A row for each estimator and estimand. Each column that ends in _mcse is a Monte Carlo error."""
        failed = self.runs["error"].notna()
        failures = self.runs[failed].groupby("estimator").size()
        groups = self.runs[~failed].groupby(["estimator", "estimand"], sort=False)
        rows = {key: _measures(runs) | {"failed": failures.get(key[0], 0)} for key, runs in groups}
        index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "estimand"])
        return pd.DataFrame(list(rows.values()), index=index)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4g}".format)


def simulate(
    design: Design,
    estimators: Mapping[str, Estimator],
    truth: float | Mapping[Hashable, float],
    runs: int,
    seed: int = 0,
    level: float = 0.95,
) -> Simulation:
    """Apply each estimator to `runs` data sets from `design`.

    `design` makes a frame from a random generator. An estimator takes the frame and returns the result
    of `fit`. `truth` is a number, or a mapping by the estimands' labels. Each run has its own stream of
    random numbers, so adding runs or estimators leaves the others as they were.
    """
    if isinstance(runs, bool) or not isinstance(runs, int) or runs < 2:
        raise EifkitError(f"runs must be a whole number, 2 or more; got {runs!r}.")
    if not isinstance(estimators, Mapping) or not estimators or not all(map(callable, estimators.values())):
        raise EifkitError("estimators must map names to functions, each from a frame to the result of fit.")
    rows = []
    for run in progress(range(runs), "Simulation"):
        rows += _one_run(design, estimators, truth, level, seed, run)
    table = pd.DataFrame(rows, columns=COLUMNS)
    for name, errors in table.dropna(subset="error").groupby("estimator", sort=False)["error"]:
        message = f"{name} failed in {len(errors)} of {runs} runs. The first: {errors.iloc[0]}"
        if len(errors) == runs:
            raise EifkitError(message)
        warnings.warn(message, EifkitWarning, stacklevel=2)
    return Simulation(table)


def _one_run(
    design: Design, estimators: Mapping[str, Estimator], truth: Any, level: float, seed: int, run: int
) -> list[dict[str, Any]]:
    frame, rows = design(np.random.default_rng([seed, run])), []
    for name, estimator in estimators.items():
        try:
            estimates = estimator(frame).to_frame(level)
        except EifkitError as error:
            rows.append({"estimator": name, "run": run, "error": str(error)})
            continue
        for label, row in estimates.iterrows():
            true = _truth_of(label, truth, len(estimates))
            rows.append({"estimator": name, "estimand": label, "run": run, "truth": true, **row})
    return rows


def _truth_of(label: Hashable, truth: Any, estimands: int) -> float:
    by_label = isinstance(truth, Mapping | pd.Series)
    if (label not in truth) if by_label else estimands > 1:
        raise EifkitError(f"truth has no value for {label!r}. Give a mapping from each estimand's label.")
    return float(truth[label] if by_label else truth)


def _measures(runs: pd.DataFrame) -> dict[str, float]:
    errors, count = runs["estimate"] - runs["truth"], len(runs)
    rmse = np.sqrt((errors**2).mean())
    covered = runs["truth"].between(runs["lower"], runs["upper"]).where(runs["lower"].notna())
    coverage = covered.astype(float).mean()
    return {
        "runs": count,
        "bias": errors.mean(),
        "bias_mcse": errors.sem(),
        "std_dev": errors.std(),
        "mean_std_error": runs["std_error"].mean(),
        "rmse": rmse,
        # By the delta method, from the error of the mean squared error.
        "rmse_mcse": (errors**2).sem() / (2 * rmse) if rmse else 0.0,
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / count),
    }
