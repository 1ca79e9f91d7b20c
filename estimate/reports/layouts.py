"""What some estimands are, as far as their tables and pictures need to know. It is plain data, and can be stored."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.bridges import BridgeFunction
from eifkit.derive.core.doses.policies import fixed_doses
from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.nodes import Apply, Density, Indicator, Mean, Slot, listed_titles, parts_in
from eifkit.derive.core.parameters import Root, rewritten
from eifkit.derive.core.walks import bodies, definitions
from eifkit.derive.language import Expression
from eifkit.estimate.data.uses import statements
from eifkit.estimate.inference.scales import CONTEST, LOG, LOGIT, Scale
from eifkit.estimate.reports.answers import Answer, label_parts
from eifkit.estimate.reports.time_curves import TimeCurves, time_curves_of


@dataclass(frozen=True)
class Curves:
    """Some estimands as curves: the name of the axis, and for each panel and line, its rows in order and their x."""

    axis: str
    panels: dict[str, dict[str, tuple[list[int], list[float]]]]


@dataclass(frozen=True)
class EstimateLayout:
    #: For each estimand, "ratio", "effect", or "level" for a mean or a quantile, which has no value of no effect.
    kinds: list[str]
    #: For each estimand, the name of its outcome, or "" if it has no single one.
    outcomes: list[str]
    curves: Curves | None
    over_time: TimeCurves | None = None

    def quantity(self, rows: Iterable[int]) -> str:
        """What some estimands measure, for an axis."""
        (kind, outcome), *others = {(self.kinds[row], self.outcomes[row]) for row in rows}
        if any(other != outcome for _, other in others) or not outcome:
            return "ratio" if kind == "ratio" and all(k == kind for k, _ in others) else "estimate"
        if others:
            return f"estimate for {outcome}"
        return {"ratio": f"ratio for {outcome}", "effect": f"effect on {outcome}", "level": outcome}[kind]


def layout_of(answer: Answer) -> EstimateLayout:
    estimands = list(answer.estimands.values())
    kinds = [
        _kind(estimand.expr, scale)
        for estimand, scale in zip(estimands, answer.inference.scales, strict=True)
    ]
    outcomes = [_outcome_in_words(estimand) for estimand in estimands]
    return EstimateLayout(kinds, outcomes, curves_of(answer.estimands), time_curves_of(answer))


def outcome_of(estimand: Expression) -> Slot | None:
    outcomes = {statement.outcome for statement in statements(estimand) if statement.order} - {None}
    return outcomes.pop() if len(outcomes) == 1 else None


def changing(estimand: Expression) -> list[Slot]:
    """The columns between which some mean is of a change, and of which the last alone would say little."""
    found: set[Slot] = set()
    for formula in bodies(estimand.expr):
        signs = {slot: c for slot, c in formula.as_coefficients_dict().items() if isinstance(slot, Slot)}
        if sorted(signs.values()) == [-1, 1]:
            found.update(signs)
    return [slot for slot in estimand._order() if slot in found]


def _outcome_in_words(estimand: Expression) -> str:
    if columns := changing(estimand):
        return f"change over {listed_titles(columns)}"
    return outcome.title if (outcome := outcome_of(estimand)) else ""


def averaged(formula: sp.Expr) -> sp.Expr:
    """What is left inside a chain of means, each of nothing but the next."""
    while isinstance(formula, Apply) and isinstance(formula.definition, Mean | BridgeFunction):
        formula = formula.definition.response
    return formula


def _kind(formula: sp.Expr, scale: Scale) -> str:
    if scale is LOG:
        return "ratio"
    is_quantile = isinstance(formula, Root) and formula.equation.outcome is not None
    inside = averaged(formula)
    is_risk = isinstance(getattr(inside, "definition", None), Prospect)
    is_mean = is_risk or isinstance(inside, Slot | Indicator)
    if scale in (LOGIT, CONTEST) or is_quantile or is_mean or _is_weighted_mean(formula):
        return "level"
    return "effect"


def _is_weighted_mean(formula: sp.Expr) -> bool:
    """Whether it would be any constant that its one regression was, as a mean among survivors is."""
    nodes = definitions(formula)
    plain = [node for node in nodes if isinstance(node, Mean) and node.is_plain]
    if len(plain) != 1 or parts_in(formula, Root) or not all(isinstance(n, Mean | Density) for n in nodes):
        return False
    return all(rewritten(formula, replacements={plain[0]: value}) == value for value in (sp.S.Zero, sp.S.One))


def in_words(label: Any) -> str:
    """A label without the brackets and quotes of a tuple, or the NaN that pads a short one."""
    parts = [part for part in label if part == part] if isinstance(label, tuple) else [label]
    return ", ".join(map(str, parts))


def curves_of(by_label: Mapping[Hashable, Expression]) -> Curves | None:
    """The estimands as curves, if a part of their labels takes three or more of their quantiles or doses."""
    labels = [label_parts(label) for label in by_label]
    if len(set(map(len, labels))) > 1:
        return None
    parts = list(zip(*labels, strict=True))
    names = _axes_in(parts, _grids(list(by_label.values())))
    along = next((position for position in names if len(set(parts[position])) >= 3), None)
    if along is None:
        return None
    estimands, rows = list(by_label.values()), dict[str, dict[str, list[int]]]()
    for row in sorted(range(len(labels)), key=lambda row: [labels[row][p] for p in names if p != along]):
        words = tuple(part for position, part in enumerate(labels[row]) if position not in names)
        if (own := estimands[row].label) and own not in words:
            words = (own, *words)
        line = ", ".join(f"{name} = {labels[row][p]:.4g}" for p, name in names.items() if p != along)
        rows.setdefault(in_words(words or "estimate"), {}).setdefault(line, []).append(row)
    x = np.array(parts[along], dtype=float)

    def in_order(at: list[int]) -> tuple[list[int], list[float]]:
        return np.array(at)[np.argsort(x[at])].tolist(), sorted(x[at].tolist())

    panels = {panel: {line: in_order(at) for line, at in lines.items()} for panel, lines in rows.items()}
    return Curves(names[along], panels)


def _axes_in(parts: list[tuple[Any, ...]], grids: Mapping[str, list[float]]) -> dict[int, str]:
    """By its position in the labels, the name of each part whose values all lie on one of the grids."""
    names: dict[int, str] = {}
    for position, part in enumerate(parts):
        if not all(isinstance(value, Real) for value in part):
            continue
        matches = [
            name for name, grid in grids.items() if np.isclose(np.c_[list(part)], grid).any(axis=1).all()
        ]
        unused = [name for name in matches if name not in names.values()]
        if matches:
            names[position] = unused[0] if unused else f"reference {matches[0]}"
    return names


def _grids(estimands: list[Expression]) -> Mapping[str, list[float]]:
    values = fixed_doses(*(estimand.expr for estimand in estimands))
    order = dict.fromkeys(slot for estimand in estimands for slot in estimand._order())
    doses = [slot for slot in order if slot in values and slot.nature != "discrete"]
    grids = {slot.title: [float(dose) for dose in values[slot] if dose.is_number] for slot in doses}
    equations = [root.equation for estimand in estimands for root in parts_in(estimand.expr, Root)]
    levels = [
        -float(equation.moment.as_coeff_Add()[0])
        for equation in equations
        if equation.outcome is not None and equation.level is None
    ]
    return grids | {"quantile": levels}
