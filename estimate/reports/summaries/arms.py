"""Each arm of a study: its rows, its events, its observed mean and the mean that the estimands give it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.core.context import overall_parts
from eifkit.derive.core.nodes import Apply, Mean, Slot, expectation
from eifkit.derive.core.walks import bodies, settings, variables
from eifkit.estimate.data.table import Table, arm_name
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.followed_arms import followed_arms
from eifkit.estimate.nuisances.hazard_models import rows_followed
from eifkit.estimate.planning.blanks import is_over_periods
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.layouts import averaged, in_words, outcome_of
from eifkit.estimate.scores.combination import Score

#: The most arms that are listed, subgroups included, and the most estimands that are split into their arms.
MOST_ARMS, MOST_SPLIT = 24, 8


@dataclass(frozen=True)
class _Side:
    """The mean outcome under one level of a treatment, as part of an effect."""

    level: sp.Expr
    value: float
    #: The rows that it is a mean over, as the values that they have. It is empty for all the rows.
    population: str
    #: What else must be the same for two sides to stand in one column.
    key: Hashable


def arm_table(answer: Answer) -> pd.DataFrame:
    """A row for each arm, by its name. It is empty where no discrete treatment is set."""
    if not answer.parts:
        return _of_fit(answer.fit)
    is_stacked = answer.part_kind == "subgroup"
    if is_stacked and 2 * len(answer.parts) > MOST_ARMS:
        return pd.DataFrame()
    tables = {key: arm_table(part) for key, part in answer.parts.items()}
    if is_stacked:
        return pd.concat([table.add_prefix(f"{key}, ", axis=0) for key, table in tables.items()])
    # Repeats and imputed frames are averaged, as their estimates are.
    return pd.concat(tables.values()).groupby(level=0, sort=False).mean()


def _of_fit(fit: Fit) -> pd.DataFrame:
    table, treatments = fit.plan.table, _treatments(fit)
    arms = _arms(fit, treatments)
    # Over periods, the rows of one treatment's arm have no outcome in common.
    if len(arms) > MOST_ARMS or any(map(is_over_periods, fit.plan.estimands.values())):
        return pd.DataFrame()
    outcomes = {slot.columns[0] for slot in map(outcome_of, fit.plan.estimands.values()) if slot}
    outcome = outcomes.pop() if len(outcomes) == 1 and not _has_changes(fit) else None
    frame = pd.DataFrame([_observed(table, arm, outcome) for arm in arms], [arm_name(arm) for arm in arms])
    followed = followed_arms(fit)
    if len({arm.node.over for arm in followed}) == 1:
        codes = table.values[followed[0].node.event.columns[0]]
        seen = [rows_followed(followed[0].node, arm, table) for arm in arms]
        frame["events"] = [float(np.count_nonzero(codes[rows])) for rows in seen]
        causes = np.unique(codes[np.any(seen, axis=0) & (codes != 0)])
        if 1 < len(causes) <= MOST_SPLIT:
            for cause in causes:
                frame[f"of cause {cause:g}"] = [float(np.sum(codes[rows] == cause)) for rows in seen]
        frame["censored"] = [float(rows.sum()) for rows in seen] - frame["events"]
    if outcome is not None and len(treatments) == 1:
        (treatment,) = treatments
        for title, means in _adjusted(fit, treatment, outcome).items():
            frame[title] = [means.get(arm[treatment], np.nan) for arm in arms]
    return frame


def _arms(fit: Fit, treatments: dict[Slot, list[sp.Expr]]) -> list[dict[Slot, sp.Expr]]:
    """With several treatments, the combinations that are set, such as the regimes. Otherwise each level."""
    joint = [
        arm for score in fit.plan.scores for arm in score.binding.arms if arm.keys() == treatments.keys()
    ]
    if len(treatments) > 1 and joint:
        in_order = [{slot: arm[slot] for slot in treatments} for arm in joint]
        named = {arm_name(arm): arm for arm in in_order}
        return [named[name] for name in sorted(named)]
    return [{slot: level} for slot, levels in treatments.items() for level in levels]


def _has_changes(fit: Fit) -> bool:
    """Whether some mean is of a change between two columns, of which the last alone would say little."""
    formulas = bodies(*(estimand.expr for estimand in fit.plan.estimands.values()))
    terms = ([term.as_coeff_Mul()[1] for term in sp.Add.make_args(formula)] for formula in formulas)
    return any(sum(isinstance(term, Slot) for term in own) > 1 for own in terms)


def _treatments(fit: Fit) -> dict[Slot, list[sp.Expr]]:
    """The discrete variables that are set, with their levels. Those that a contrast names hide any others."""
    estimands = fit.plan.estimands.values()
    found, slots = dict[Slot, list[sp.Expr]](), dict[tuple[str, ...], Slot]()
    for slot, values in settings(*(estimand.expr for estimand in estimands)).items():
        if slot.nature == "discrete" and (levels := [value for value in values if not value.free_symbols]):
            # Two estimands may declare one column in different ways.
            first = slots.setdefault(slot.columns, slot)
            found[first] = list(dict.fromkeys([*found.get(first, ()), *levels]))
    contrasts = " ".join(f" {estimand.contrast}" for estimand in estimands)
    named = {slot: levels for slot, levels in found.items() if f" {slot.title} = " in contrasts} or found
    return {slot: levels for slot, levels in named.items() if len(levels) > 1} or named


def _observed(table: Table, arm: dict[Slot, sp.Expr], name: str | None) -> dict[str, float]:
    rows = table.rows_in(arm) & (table.weights > 0)
    counts = {"rows": float(rows.sum())}
    if name is None or name not in table.columns or table.columns[name].labels is not None:
        return counts
    seen = rows & ~table.incomplete([name])
    if name in table.missing:
        counts["without outcome"] = float((rows & ~seen).sum())
    values = table.values[name][seen]
    if table.columns[name].levels == (0, 1):
        counts["events"] = float(values.sum())
    mean = np.average(values, weights=table.weights[seen]) if seen.any() else np.nan
    return counts | {"observed mean": float(mean)}


def _adjusted(fit: Fit, treatment: Slot, outcome: str) -> dict[str, dict[sp.Expr, float]]:
    """Columns of the arms' means by level: one, unless the estimands differ in their population or covariates."""
    if fit.plan.options.trim is not None:
        return {}
    columns: dict[Hashable, tuple[Hashable, str, dict[sp.Expr, float]]] = {}
    are_all_split = len(fit.plan.estimands) <= MOST_SPLIT
    for index, label in enumerate(list(fit.plan.estimands)[:MOST_SPLIT]):
        sides = list(_sides(fit, label, float(fit.inference.values[index]), treatment, outcome))
        are_all_split &= bool(sides)
        for side in sides:
            *_, means = columns.setdefault((side.population, side.key), (label, side.population, {}))
            means.setdefault(side.level, side.value)
    titled = {}
    for label, population, means in columns.values():
        title = f"adjusted mean, for those with {population}" if population else "adjusted mean"
        # Beside estimands that it is no part of, a column says whose it is.
        titled[title if are_all_split and title not in titled else f"{title} ({in_words(label)})"] = means
    return titled


def _sides(fit: Fit, label: Hashable, estimate: float, treatment: Slot, outcome: str) -> Iterator[_Side]:
    """The two means that an effect compares, if it is a function of two such, or the mean of their difference."""
    formula, scores = fit.plan.estimands[label].expr, fit.plan.scores_of(label)
    treatment = next((slot for slot in variables(formula) if slot.columns == treatment.columns), treatment)
    is_split = isinstance(formula, Apply)
    means = _terms(formula) if is_split else overall_parts(formula)
    levels = [_level(mean, treatment) for mean in means if _is_mean_of(mean, outcome)]
    if len(means) != 2 or len(set(levels) - {None}) != 2:
        return
    if is_split:
        if (reference := _estimated(fit, scores[0], means[1])) is None:
            return
        # The other arm follows from the effect, so the two differ by it whatever the method.
        values = [reference + estimate, reference]
    else:
        values = [float(np.mean(fit.estimates.means[mean])) for mean in means]
    populations = {arm_name(mean.binding) for mean in means}
    if len(populations) == 1:
        others = {slot: tuple(at) for slot, at in settings(*means).items() if slot != treatment}
        key = frozenset(columns_of(variables(*means))), frozenset(others.items())
        (population,) = populations
        for level, value in zip(levels, values, strict=True):
            yield _Side(level, value, population, key)


def _is_mean_of(formula: sp.Expr, column: str) -> bool:
    inside = averaged(formula)
    return isinstance(formula, Apply) and isinstance(inside, Slot) and inside.columns == (column,)


def _terms(mean: Apply) -> list[sp.Expr]:
    """E[f] and E[g], if this is E[f - g]."""
    node = mean.definition
    terms = sp.Add.make_args(node.integrand) if isinstance(node, Mean) else ()
    signed = dict(term.as_coeff_Mul() for term in terms)
    if len(terms) != 2 or set(signed) != {1, -1}:
        return []
    return [expectation(signed[sign], node.over, node.given).xreplace(mean.binding) for sign in (1, -1)]


def _level(mean: Apply, treatment: Slot) -> sp.Expr | None:
    """The one level that a mean sets the treatment to, or else that of the rows which it is over."""
    levels = settings(mean.definition.integrand).get(treatment) or [mean.binding.get(treatment, treatment)]
    return levels[0] if len(levels) == 1 and not levels[0].free_symbols else None


def _estimated(fit: Fit, like: Score, mean: Apply) -> float | None:
    """Another mean by the fit's own method, if it needs no other nuisance."""
    estimators = fit.plan.options.recipe.estimators(replace(like.component, mean=mean))
    if not all(
        like.binding.provides(formula) for _, estimator in estimators for formula in estimator.formulas
    ):
        return None
    found = Score(like.binding, estimators).estimate(fit.trained.points, plug_in=False, influence=False)
    return float(np.mean(found.value))
