"""Each fitted nuisance at each row, from the fit that did not see the row, and how well it predicts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.core.follow_up import FollowUp, hazard_name
from eifkit.derive.core.nodes import listed_titles
from eifkit.derive.core.parameters import unknowns
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import values_at_rows
from eifkit.estimate.nuisances.ratios import Ratio
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.planning.listing import task_names, told_apart
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.reports.hazard_fit import hazard_errors, hazard_prediction
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.models.protocol import Array

#: The most rows that a law is given at once.
ROWS_AT_ONCE = 2**17
Predictors = Mapping[str, np.ndarray]


def predictions(fit: Fit, at: Mapping[Any, Any] | None) -> pd.DataFrame:
    """A column for each mean, and for each level of a discrete law. `at` sets some predictors."""
    codes = _coded_values(fit.plan, {} if at is None else at)
    columns: dict[str, Array] = {}
    for task, name in task_names(fit.plan).items():
        columns |= dict(_predicted(fit.under(fit.plan.training.tasks[task]), task, name, codes))
    return pd.DataFrame(columns, index=fit.plan.sample.index)


def fit_table(fit: Fit) -> tuple[pd.DataFrame, dict[str, str]]:
    """For each nuisance, its errors on the rows where its response is seen, and its name in words."""
    rows, titles = {}, {}
    for task, name in task_names(fit.plan).items():
        if isinstance(task.node, Ratio):
            continue
        fits, table = fit.under(fit.plan.training.tasks[task]), task.table
        if isinstance(task.node, FollowUp):
            rows[name] = hazard_errors(task, partial(_out_of_fold, fits, task, {}))
            titles[name] = hazard_name(task.node)
            continue
        names, predicted = zip(*_predicted(fits, task, name, {}), strict=True)
        weights = np.zeros(table.size)
        weights[task.rows] = table.weights[task.rows]
        used = (weights > 0) & np.isfinite(predicted).all(axis=0)
        if not used.any():
            rows[name], titles[name] = (0, np.nan, np.nan, np.nan), _in_words(task)
            continue
        observed, weights = _responses(fits, task)[:, used], weights[used] / weights[used].sum()
        error = ((observed - np.array(predicted)[:, used]) ** 2 @ weights).mean()
        spread = ((observed - (observed @ weights)[:, None]) ** 2 @ weights).mean()
        log_loss = np.nan
        if task.needs_law:
            with np.errstate(divide="ignore"):
                log_loss = -np.log(_density(fits, task, {}, None)[used]) @ weights
        explained = 1 - error / spread if np.ptp(observed, axis=1).any() else np.nan
        name = name if task.column else names[0]
        rows[name], titles[name] = (used.sum(), np.sqrt(error), explained, log_loss), _in_words(task)
    columns = ["nuisance", "rows", "rmse", "r_squared", "log_loss"]
    frame = pd.DataFrame([(name, *row) for name, row in rows.items()], columns=columns)
    return frame, dict(zip(titles, told_apart(titles.values()), strict=True))


def _in_words(task: Task) -> str:
    if task.column is not None:
        return f"model of {task.column}"
    names = listed_titles(task.node.over)
    return f"regression over {names}"


def _predicted(fits: CrossFit, task: Task, name: str, at: Mapping[str, float]) -> Iterator[tuple[str, Array]]:
    table = fits.binding.table
    if isinstance(task.node, FollowUp):
        yield hazard_prediction(task, name, partial(_out_of_fold, fits, task, at))
    elif task.thresholds is not None:
        middle = _middle(task)
        label = f"{name} at {middle.item():.4g}"
        yield label, _out_of_fold(fits, task, at, lambda law, given, _: law.mean(given, middle))
    elif levels := _response_levels(table, task):
        column = table.columns[task.column or ""]
        for level in levels:
            yield f"{name} at {column.name} = {column.label(level)!r}", _density(fits, task, at, level)
    else:
        label = f"mean of {name}" if task.needs_law else name
        yield label, _out_of_fold(fits, task, at, lambda law, given, _: law.mean(given))


def _responses(fits: CrossFit, task: Task) -> np.ndarray:
    """What each of a task's predictions is the conditional mean of."""
    table = fits.binding.table
    if task.column is None:
        if task.thresholds is not None:
            nuisances = replace(fits.nuisances, unknowns={unknowns(task.response)[0]: _middle(task)})
            fits = CrossFit(fits.binding, nuisances)
        return values_at_rows(fits, [task.response])[0][None]
    values, levels = table.values[task.column], _response_levels(table, task)
    return (values == np.array(levels)[:, None]).astype(float) if levels else values[None]


def _response_levels(table: Table, task: Task) -> tuple[float, ...] | None:
    return table.as_response(task.column, "law").levels if task.column and task.needs_law else None


def _middle(task: Task) -> np.ndarray:
    assert task.thresholds is not None
    return task.thresholds[len(task.thresholds) // 2].reshape(1, 1)


def _density(fits: CrossFit, task: Task, at: Mapping[str, float], level: float | None) -> np.ndarray:
    """The density or mass at a level, or else at each row's own value."""
    own = fits.binding.table.values[task.column or ""]
    values = own if level is None else np.broadcast_to(level, own.shape)
    return _out_of_fold(fits, task, at, lambda law, given, rows: law.density(values[rows][None], given))


def _out_of_fold(
    fits: CrossFit,
    task: Task,
    at: Mapping[str, float],
    predict: Callable[[Any, Predictors, np.ndarray], Array],
) -> np.ndarray:
    """A prediction at each row, and NaN where a predictor is missing or is outside the arms that were fitted."""
    table = fits.binding.table
    inputs = {n: np.broadcast_to(at.get(n, table.values[n]), table.size) for n in task.predictors}
    valid = ~table.incomplete([name for name in inputs if name not in at])
    for name in inputs:
        if task.restriction and table.columns[name].levels is not None:
            valid &= np.isin(inputs[name], np.unique(table.values[name][task.rows]))
    result = np.full(table.size, np.nan)
    for fold, laws in enumerate(fits.nuisances.laws):
        members = np.flatnonzero(valid & (fits.folds == fold))
        for start in range(0, len(members), ROWS_AT_ONCE):
            rows = members[start : start + ROWS_AT_ONCE]
            given = {name: values[rows][None] for name, values in inputs.items()}
            result[rows] = np.broadcast_to(predict(laws[task], given, rows), (1, len(rows)))[0]
    return result


def _coded_values(plan: Plan, at: Mapping[Any, Any]) -> dict[str, float]:
    """The values that a user sets, in the table's coding."""
    if not isinstance(at, Mapping):
        raise EifkitError(f"at takes a mapping from a column to a value, such as {{'A': 1}}; got {at!r}.")
    known = list(dict.fromkeys(n for task in plan.tasks for n in task.predictors))
    settings = {}
    for key, value in at.items():
        name, *others = getattr(key, "columns", [key])
        if others or name not in known:
            raise EifkitError(f"at cannot set {key}: the columns that the nuisances are given are {known}.")
        column = plan.table.columns[name]
        codes = {column.label(level): level for level in column.levels or ()}
        is_number = isinstance(value, Real | np.bool_) and bool(np.isfinite(float(value)))
        if is_number and not codes:
            settings[name] = float(value)
        elif (is_number or isinstance(value, str)) and value in codes:
            settings[name] = codes[value]
        else:
            takes = f"one of {list(codes)[:12]}" if codes else "a finite number"
            raise EifkitError(f"at sets {name} to {value!r}, and it takes {takes}.")
    return settings
