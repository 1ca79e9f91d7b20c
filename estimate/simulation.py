"""Simulation studies: bias, RMSE and coverage, with their Monte Carlo errors."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eifkit.checks import check_count, check_fraction
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.checkpoints import NUMBERS, Checkpoint, Rows, Run, frame_fingerprint
from eifkit.estimate.parallel.notices import held_warnings
from eifkit.estimate.parallel.remote import ExecutorError
from eifkit.estimate.parallel.workers import check_executor, spread
from eifkit.release import VERSION

DrawsFrame = Callable[[np.random.Generator], pd.DataFrame]
FitsFrame = Callable[[pd.DataFrame], Any]
RUN_COLUMNS = ["estimator", "estimand", "run", *NUMBERS, "error", "warning", "version"]


class Simulation:
    """`runs` has a row for each estimator, estimand and run.

    A refused fit has its message under "error". A fit's warnings are under "warning", one on each line.
    "version" is that of the eifkit which made the run.

    >>> import eifkit as ek, pandas as pd
    >>> def design(rng):
    ...     return pd.DataFrame({"y": rng.normal(size=100)})
    >>> estimators = {"mean": lambda frame: ek.fit(ek.E(ek.Variable("y")), frame, folds=1)}
    >>> ek.simulate(design, estimators, truth=0, runs=3).summary()["failed"].tolist()
    [0]
    """

    def __init__(self, runs: pd.DataFrame) -> None:
        self.runs = runs

    def summary(self) -> pd.DataFrame:
        """A row for each estimator and estimand. Each column that ends in _mcse is a Monte Carlo error."""
        failed = self.runs["error"].notna()
        failures = self.runs[failed].groupby("estimator").size()
        groups = self.runs[~failed].groupby(["estimator", "estimand"], sort=False)
        warned = self.runs.dropna(subset="warning").groupby("estimator")["run"].nunique()
        rows = {
            key: _measures(runs) | {"failed": failures.get(key[0], 0), "warned": warned.get(key[0], 0)}
            for key, runs in groups
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "estimand"])
        table = pd.DataFrame(list(rows.values()), index=index)
        if self.runs["version"].nunique() > 1:
            table["versions"] = [_counted(runs["version"]) for _, runs in groups]
        return table

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4g}".format)


def simulate(
    design: DrawsFrame,
    estimators: Mapping[str, FitsFrame],
    truth: float | Mapping[Hashable, float],
    runs: int,
    seed: int = 0,
    level: float = 0.95,
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Apply each estimator to `runs` data sets from `design`.

    `design` makes a frame from a random generator. An estimator takes the frame and returns the result
    of `fit`. `truth` is a number, or a mapping by the estimands' labels. Each run has its own stream of
    random numbers, so adding runs or estimators leaves the others as they were.

    `executor` is a pool of processes or a Dask `Client`, and does not change the results. `checkpoint`
    is a file that keeps each finished run, from which the same call resumes.

    Args:
        design: A function from a numpy Generator to a frame.
        estimators: Functions from a frame to a result, by name.
        truth: The true value, or values by label.
        runs: The number of data sets.
        seed: Decides all that is random.
        level: The level of the intervals.
        executor: Where the runs are done.
        checkpoint: A path.

    Returns:
        A simulation, with its `runs` and their `summary()`.

    >>> import eifkit as ek, pandas as pd
    >>> def design(rng):
    ...     return pd.DataFrame({"y": rng.normal(size=100)})
    >>> estimators = {"mean": lambda frame: ek.fit(ek.E(ek.Variable("y")), frame, folds=1)}
    >>> ek.simulate(design, estimators, truth=0, runs=3).summary()["runs"].tolist()
    [3]
    """
    if not isinstance(estimators, Mapping) or not estimators or not all(map(callable, estimators.values())):
        raise EifkitError("estimators must map names to functions, each from a frame to the result of fit.")
    check_count("runs", runs, 2)
    check_count("seed", seed, 0)
    check_fraction("level", level, 0.95)
    check_executor(executor)
    one_run = partial(_one_run, design, estimators, truth, level, seed)
    store = None if checkpoint is None else Checkpoint(checkpoint, estimators, truth, seed, level)
    done = _resumed(one_run, runs, executor, store)
    table = pd.DataFrame(
        [row | {"version": run.version} for run in done for row in run.rows], columns=RUN_COLUMNS
    )
    for name in estimators:
        _report(name, [[row for row in run.rows if row["estimator"] == name] for run in done])
    return Simulation(table)


def _resumed(one_run: Callable[[int], Run], runs: int, executor: Any, store: Checkpoint | None) -> list[Run]:
    if store is None:
        with spread(one_run, range(runs), executor, "Simulation") as results:
            return list(results)
    versions = [store.runs[number].version if number in store.runs else VERSION for number in range(runs)]
    moved: list[Hashable] = []
    with spread(one_run, store.witnesses(), executor) as results:
        for number, run in zip(store.witnesses(), results, strict=True):
            names = store.confirm(number, run)
            if store.runs[number].version in versions:
                moved += names
    # This comes before any run is added, so that whoever stops here has the file as it was.
    if moved or len(set(versions)) > 1:
        warnings.warn(_about_versions(store, versions, moved), EifkitWarning, stacklevel=3)
    left = [number for number in range(runs) if number not in store.runs]
    with spread(one_run, left, executor, "Simulation", finished=store.add) as results:
        done = store.runs | dict(zip(left, results, strict=True))
    return [done[number] for number in range(runs)]


def _about_versions(store: Checkpoint, versions: list[str], moved: list[Hashable]) -> str:
    sentences = [f"The runs of {store.path} are by eifkit {_counted(versions)}, and this is {VERSION}."]
    if moved:
        sentences.append(
            f"Computed again, a stored run gives other results for {', '.join(map(str, dict.fromkeys(moved)))}: "
            "either eifkit has been corrected, or the study has changed."
        )
    else:
        sentences.append("The stored runs that were computed again give the same results.")
    sentences.append(
        'All are kept and summarised together, and the column "version" of .runs tells them apart. To have '
        "every run by this version, name another file."
    )
    return " ".join(sentences)


def _counted(versions: Iterable[str]) -> str:
    return ", ".join(f"{version} ({count})" for version, count in Counter(versions).items())


def _report(name: str, runs: list[Rows]) -> None:
    """One warning for all that went wrong with an estimator."""
    sentences = []
    for key, verb in ("error", "failed"), ("warning", "warned"):
        if texts := [rows[0][key] for rows in runs if rows and key in rows[0]]:
            sentences.append(f"{name} {verb} in {len(texts)} of {len(runs)} runs. The first: {texts[0]}")
            if key == "error" and len(texts) == len(runs):
                raise EifkitError(sentences[0])
    if sentences:
        warnings.warn("\n".join(sentences), EifkitWarning, stacklevel=3)


def _one_run(
    design: DrawsFrame, estimators: Mapping[str, FitsFrame], truth: Any, level: float, seed: int, run: int
) -> Run:
    frame, rows = design(np.random.default_rng([seed, run])), []
    data = frame_fingerprint(frame)
    for name, estimator in estimators.items():
        about: dict[str, Any] = {"estimator": name, "run": run}
        with held_warnings() as notices:
            try:
                estimates = estimator(frame).to_frame(level)
            except ExecutorError:
                raise
            except EifkitError as error:
                about["error"] = str(error)
        texts = []
        for notice in notices:
            if notice.is_about_the_fit:
                texts.append(str(notice.warning))
            else:
                notice.warn()
        if texts:
            about["warning"] = "\n".join(dict.fromkeys(texts))
        if "error" in about:
            rows.append(about)
            continue
        for label, row in estimates.iterrows():
            numbers = {"truth": _truth_of(label, truth, len(estimates)), **row}
            rows.append(about | {"estimand": label} | {key: numbers.get(key, np.nan) for key in NUMBERS})
    return Run(rows, data)


def _truth_of(label: Hashable, truth: Any, estimands: int) -> float:
    if isinstance(truth, Mapping | pd.Series):
        if label in truth:
            return float(truth[label])
    elif estimands == 1:
        return float(truth)
    raise EifkitError(f"truth has no value for {label!r}. Give a mapping from each estimand's label.")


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
