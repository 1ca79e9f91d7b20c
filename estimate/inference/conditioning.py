"""How far from singular the matrices are that an estimand inverts, under the fitted models.

A condition number alone cannot tell: that of a single number is always one. So the smallest singular value
is also set against its noise, as a first-stage t statistic is for an instrument.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.core.nodes import (
    Apply,
    Density,
    Equals,
    InverseEntry,
    Slot,
    applications,
    by_name,
    listed_titles,
)
from eifkit.derive.core.walks import is_regression
from eifkit.derive.language import constant, plain
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.data.table import Table
from eifkit.estimate.findings import WEAK, Finding, caution
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances
from eifkit.models.protocol import JointLaw, traits_of

#: A singular value below this share of the terms that cancel in it is rounding error.
SINGULAR = 1e-10
COLUMNS = ["matrix", "smallest", "median", "condition", "strength", "weak_share", "stratum"]

#: Making an empty frame takes pandas far longer than copying one.
_NO_MATRICES = pd.DataFrame([], columns=COLUMNS)


@dataclass(frozen=True)
class Inverted:
    """A matrix of functions, the rank that it must have, and the data factor that may switch it off."""

    matrix: sp.ImmutableMatrix
    rank: int
    gate: sp.Expr = sp.S.One


def measure_conditioning(plan: Plan, nuisances: Nuisances) -> pd.DataFrame:
    """A row for each inverted matrix. A singular one is refused."""
    found: dict[Hashable, tuple[Inverted, Binding]] = {}
    written = [Inverted(*pair) for e in plan.estimands.values() for pair in e._context.pseudo_inverted]
    for score in plan.scores:
        binding = score.binding
        own = [item for item in dict.fromkeys(written) if binding.provides(sp.Tuple(*item.matrix))]
        for item in [*_inverted(score.mean, sp.S.One, set()), *own]:
            entries = sp.Tuple(*item.matrix)
            if any(application.definition in binding.nodes for application in applications(entries)):
                found.setdefault((item, binding.identity(entries)), (item, binding))
    if found:
        laws = [Laws({task: _unabridged(law) for task, law in fold.items()}) for fold in nuisances.laws]
        nuisances = replace(nuisances, laws=laws)
    rows = [row for item, binding in found.values() if (row := _measure(item, CrossFit(binding, nuisances)))]
    if not rows:
        return _NO_MATRICES.copy()
    return pd.DataFrame(sorted(rows, key=lambda row: row["matrix"]), columns=COLUMNS)


def weak_matrices(report: pd.DataFrame) -> Iterator[Finding]:
    if len(report) and len(weak := report[report["weak_share"] > 0]):
        worst = weak.loc[weak["strength"].idxmin()]
        yield caution(
            f"The estimand inverts {worst['matrix']}, which is nearly singular in {100 * worst['weak_share']:.3g}% "
            f"of the rows. In the stratum {worst['stratum']} it is {worst['strength']:.2g} standard errors from "
            f"singular. Weak: {len(weak)} of {len(report)} matrices. The estimate may be far off and its interval "
            "may not cover. Use variables that are more strongly related, fewer levels or a smoother model."
        )


def describe_conditioning(report: pd.DataFrame) -> list[str]:
    """The report as lines of a summary."""
    return [
        f"{row.matrix}: smallest singular value {row.smallest:.3g} (median {row.median:.3g}), condition number "
        f"up to {row.condition:.3g}, at least {row.strength:.3g} standard errors from singular"
        for row in report.itertuples()
    ]


def _unabridged(law: Any) -> Any:
    return law.unabridged() if isinstance(law, JointLaw) else law


def _inverted(expr: sp.Expr, gate: sp.Expr, seen: set[object]) -> Iterator[Inverted]:
    """The functions under `ek.inverse`, and the contrasts of one nuisance that are divided by."""
    if (expr, gate) in seen:
        return
    seen.add((expr, gate))
    if isinstance(expr, Apply):
        for formula in expr.definition.formulas:
            yield from _inverted(formula.xreplace(expr.binding), gate, seen)
        return
    matrix = None
    if isinstance(expr, InverseEntry):
        matrix = sp.ImmutableMatrix(expr.size, expr.size, expr.args[2:])
    elif expr.is_Pow and expr.exp.is_negative and _is_contrast(expr.base):
        matrix = sp.ImmutableMatrix([expr.base])
    if matrix is not None:
        own = [factor for factor in sp.Mul.make_args(gate) if factor.free_symbols <= matrix.free_symbols]
        yield Inverted(matrix, matrix.rows, sp.Mul(*own))
    if expr.is_Mul:
        gate = sp.Mul(gate, *(f for f in expr.args if f.free_symbols and not f.has(Apply)))
    for argument in expr.args:
        yield from _inverted(argument, gate, seen)


def _is_contrast(expr: sp.Expr) -> bool:
    terms = expr.as_coefficients_dict()
    nodes = {getattr(term, "definition", None) for term in terms}
    return len(nodes) == 1 and None not in nodes and sum(terms.values()) == 0


def _measure(item: Inverted, fits: CrossFit) -> dict[str, Any] | None:
    table, matrix = fits.binding.table, item.matrix
    slots = by_name(matrix.free_symbols)
    columns = [name for slot in slots for name in slot.columns]
    used = (table.weights > 0) & ~table.incomplete(columns)
    if item.gate != 1:
        used &= fits.at_rows(item.gate, within=used)[0][0] != 0
    if not used.any():
        return None
    # Each entry is a sum of terms, which are evaluated apart since each has its own noise.
    entries = [entry.as_coefficients_dict() for entry in matrix]
    terms = list(dict.fromkeys(term for entry in entries for term in entry))
    loadings = np.array([[float(entry.get(term, 0)) for entry in entries] for term in terms])
    loadings = loadings.reshape(len(terms), *matrix.shape)
    values = np.stack([value.mean(axis=0)[used] for value in fits.at_rows(*terms, within=used)])
    left, sizes, right = np.linalg.svd(np.tensordot(values.T, loadings, 1), full_matrices=False)
    last = item.rank - 1
    smallest, rows = sizes[:, last], np.flatnonzero(used)
    name = _matrix_name(matrix)
    singular = smallest <= SINGULAR * np.tensordot(np.abs(values.T), np.abs(loadings), 1).max(axis=(1, 2))
    if singular.any():
        raise EifkitError(
            f"The estimand inverts {name}, which is singular in the stratum "
            f"{_stratum(matrix, table, rows[singular][0])} ({singular.sum():,} rows in all). Its variables are "
            "unrelated there, or a model leaves one out of the other's law. Use other variables, merge levels or "
            "strata, or change the model."
        )
    strata = _strata(matrix, fits, columns)
    slopes = np.einsum("ri,tij,rj->tr", left[:, :, last], loadings, right[:, last])
    variances = [
        _variance(term, value, fits, strata, used) for term, value in zip(terms, values, strict=True)
    ]
    with np.errstate(divide="ignore"):
        strength = smallest / np.sqrt((slopes**2 * np.stack(variances)).sum(axis=0))
    return {
        "matrix": name,
        "smallest": smallest.min(),
        "median": np.median(smallest),
        "condition": (sizes[:, 0] / smallest).max(),
        "strength": strength.min(),
        "weak_share": np.average(strength < WEAK, weights=table.weights[used]),
        "stratum": _stratum(matrix, table, rows[strength.argmin()]),
    }


def _strata(matrix: sp.ImmutableMatrix, fits: CrossFit, columns: list[str]) -> np.ndarray:
    """The groups of rows that share their information: each cell of a saturated model, or else all."""
    binding = fits.binding
    nodes = [application.definition for application in applications(matrix)]
    tasks = [task for node in nodes for _, task in binding.chains.get(node, ())]
    if not columns or not any(traits_of(task.model).by_cell for task in tasks):
        return np.zeros(binding.table.size, dtype=int)
    return binding.table.cells(columns)[1]


def _variance(
    term: sp.Expr, value: np.ndarray, fits: CrossFit, strata: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """The variance that a term would have as a plain mean of its cell. A model's is seldom much smaller."""
    table = fits.binding.table
    response, weights = _response(term), table.weights
    if response is None:
        return value**2 / effective_size(weights) if term.has(Apply) else np.zeros_like(value)
    weights = weights * ~table.incomplete([name for slot in response.free_symbols for name in slot.columns])
    observed = fits.at_rows(response, within=weights > 0)[0][0]
    spread = np.cov(observed, aweights=weights, ddof=0)
    pins = {
        slot: [term.binding[slot]] for slot in term.definition.given if not term.binding[slot].free_symbols
    }
    cell = weights * table.rows_with(pins)
    total, squares = (np.bincount(strata, cell**power)[strata[used]] for power in (1, 2))
    return spread * np.divide(squares, total**2, out=np.ones_like(total), where=total > 0)


def _response(term: sp.Expr) -> sp.Expr | None:
    """The function of the data that a term is the conditional mean of, if it is one."""
    if not isinstance(term, Apply):
        return None
    node = term.definition
    if isinstance(node, Density):
        level = term.binding[node.over[0]]
        return None if level.free_symbols else Equals(node.over[0], level)
    return node.response if is_regression(node) and node.slots == node.given else None


def _shared_settings(matrix: sp.ImmutableMatrix) -> dict[Slot, sp.Expr]:
    """The variables that every term of a matrix conditions on at one value."""
    values: dict[Slot, set[sp.Expr]] = {}
    for application in applications(matrix):
        for slot in application.definition.given:
            values.setdefault(slot, set()).add(application.binding[slot])
    return {slot: next(iter(values[slot])) for slot in by_name(values) if len(values[slot]) == 1}


def _matrix_name(matrix: sp.ImmutableMatrix) -> str:
    nodes, settings = {a.definition for a in applications(matrix)}, _shared_settings(matrix)
    responses = by_name({slot for node in nodes for slot in node.over})
    varied = by_name({slot for node in nodes for slot in node.given} - {*settings})
    name = "the contrast" if len(matrix) == 1 else f"the {matrix.rows} x {matrix.cols} matrix"
    name += " of " + listed_titles(responses)
    if varied:
        name += " by " + listed_titles(varied)
    if pins := [f"{slot.title} = {value}" for slot, value in settings.items() if value != slot]:
        name += " at " + ", ".join(pins)
    return name


def _stratum(matrix: sp.ImmutableMatrix, table: Table, row: int) -> str:
    def label(name: str) -> Any:
        return table.columns[name].label(table.values[name][row])

    point = {slot: constant(label(slot.columns[0])) for slot in matrix.free_symbols}
    moved = {slot: value for slot, value in _shared_settings(matrix).items() if value != slot}
    values = {slot.title: plain(value.xreplace(point)) for slot, value in moved.items()}
    values |= {n: label(n) for slot in by_name(matrix.free_symbols - {*moved}) for n in slot.columns}
    parts = [f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v!r}" for n, v in values.items()]
    more = [f"... (index {table.index[row]})"] if len(parts) > 6 else []
    return ", ".join(parts[:6] + more) or "of all the rows"
