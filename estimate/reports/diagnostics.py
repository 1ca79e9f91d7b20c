"""What `result.diagnostics()` returns: overlap, balance, influential rows and the nuisances' fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from eifkit.checks import check_choice
from eifkit.derive.core.nodes import Equals, Near, Slot, fingerprint, listed_titles, parts_in
from eifkit.derive.language import plain
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.inference.weights import Weight, poor_weights
from eifkit.estimate.planning.listing import told_apart
from eifkit.estimate.reports.balance import balance_table
from eifkit.estimate.reports.layouts import in_words
from eifkit.estimate.reports.overlap import Spread, overlap_table
from eifkit.estimate.reports.predictions import fit_table
from eifkit.estimate.reports.rendering import Section, Tables

TABLES = ("weights", "overlap", "balance", "influential", "nuisances")
#: The rows of `influential`, and the most that any table prints.
MOST_INFLUENTIAL, MOST_SHOWN = 5, 12


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Tables):
    """Five plain frames, and `notes` on what in them deserves a look."""

    weights: pd.DataFrame
    overlap: pd.DataFrame
    balance: pd.DataFrame
    influential: pd.DataFrame
    nuisances: pd.DataFrame
    notes: tuple[str, ...]
    _spreads: list[Spread] = field(default_factory=list)
    #: Words for the formulas that name the weights and the nuisances.
    _titles: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, list[Any]]:
        """Each frame as a list of records, and the notes, in the types that JSON has."""
        tables = {name: getattr(self, name).to_dict("records") for name in TABLES}
        records = {
            n: [{k: _for_json(v) for k, v in row.items()} for row in rows] for n, rows in tables.items()
        }
        return {**records, "notes": list(self.notes)}

    def plot(self, panel: str | None = None) -> Any:
        """A matplotlib Figure of all five frames, or of the one that `panel` names, such as "balance"."""
        from eifkit.estimate.reports.pictures.diagnostics import plot_diagnostics

        check_choice("panel", panel, (None, *TABLES))
        return plot_diagnostics(
            self._spreads, {name: getattr(self, name) for name in TABLES}, self._titles, panel
        )

    @property
    def _short_names(self) -> dict[str, str]:
        return {name: f"w{number}" for number, name in enumerate(self.weights["weight"], 1)}

    def _sections(self) -> Iterator[Section]:
        worst_first = {
            "Weights": (self.weights, -self.weights["effective_rows"]),
            "Overlap: propensities in the population": (self.overlap, self.overlap["unmatched"]),
            "Balance: standardised differences from the population, and between arms": (
                self.balance,
                self.balance["after"].abs(),
            ),
            "Most influential rows: the change in the estimate without each": (self.influential, None),
            "Fit of the nuisances": (self.nuisances, -self.nuisances["r_squared"]),
        }
        short, sections, shown = self._short_names, [], set()
        for title, (frame, badness) in worst_first.items():
            if badness is not None and len(frame) > MOST_SHOWN:
                title += f" (the worst {MOST_SHOWN} of {len(frame)})"
                frame = frame.loc[badness.sort_values(ascending=False, kind="stable").index[:MOST_SHOWN]]
            if "weight" in frame:
                shown.update(frame["weight"])
                frame = frame.assign(weight=frame["weight"].map(short))
            if "estimand" in frame:
                frame = frame.assign(estimand=frame["estimand"].map(in_words))
            # A count would otherwise print with an exponent.
            counts = {c: frame[c].map("{:,.0f}".format) for c in ("rows", "effective_rows") if c in frame}
            sections.append((title, frame.dropna(axis=1, how="all").assign(**counts).reset_index(drop=True)))
        yield "", "\n".join(f"{short[name]} = {name}" for name in short if name in shown)
        yield from sections
        yield "Notes", "\n".join(self.notes)


def diagnose(fit: Fit, inference: Inference, influential: pd.DataFrame | None = None) -> Diagnostics:
    """The `influential` rows are given if the fit does not hold them."""
    each, names = fit.weights.each, fit.weights.names
    weights = fit.weights.measures.copy()
    weights.attrs.clear()
    weights.insert(0, "weight", pd.Series(names, dtype=str))
    if any(weight.arm.has(Near) for weight in each):
        weights.insert(1, "dose", [_dose(weight) for weight in each])
    overlap, spreads = overlap_table(fit)
    balance = balance_table(fit)
    if influential is None:
        influential = _influential(fit, inference)
    nuisances, of_nuisances = fit_table(fit)
    titles = dict(zip(names, _titles_of(each), strict=True)) | of_nuisances
    notes = [
        *(finding.text for finding in poor_weights(fit.weights)),
        *_remarks(fit, weights, balance, influential, nuisances),
    ]
    return Diagnostics(weights, overlap, balance, influential, nuisances, tuple(notes), spreads, titles)


def _titles_of(weights: Sequence[Weight]) -> list[str]:
    """Two weights of one arm are told apart by what they balance."""
    arms, titles = [_in_words(weight) for weight in weights], []
    for arm, weight in zip(arms, weights, strict=True):
        balanced = listed_titles(weight.targets)
        titles.append(f"{arm}, balancing {balanced}" if balanced and arms.count(arm) > 1 else arm)
    return told_apart(titles)


def _in_words(weight: Weight) -> str:
    """The rows that a weight falls on."""
    parts = []
    for gate in sorted(parts_in(weight.arm, Equals), key=fingerprint):
        slot, level = gate.args
        if isinstance(slot, Slot) and level.free_symbols:
            parts.append(f"{slot.title} as the rule gives it")
        elif isinstance(slot, Slot):
            parts.append(f"{slot.title} {'near' if isinstance(gate, Near) else '='} {plain(level)}")
    return ", ".join(parts) or "all the rows"


def _dose(weight: Weight) -> Any:
    """A weight's dose as the estimands' labels give it: a number, or a tuple for several treatments."""
    kernels = sorted(weight.arm.atoms(Near), key=lambda kernel: kernel.args[0].title)
    doses = tuple(float(kernel.args[1]) for kernel in kernels)
    if not doses:
        return np.nan
    return doses if doses[1:] else doses[0]


def _influential(fit: Fit, inference: Inference) -> pd.DataFrame:
    plan, influence = fit.plan, inference.influence
    if influence is None and plan.options.recipe.needs_draws:
        influence = plan.estimate(fit.trained.points).influence
        influence = None if influence is None else influence[: len(plan.estimands)]
    columns = ["row", "estimand", "change", "std_errors", "variance_share"]
    if influence is None:
        return pd.DataFrame(columns=columns)
    changes = influence * (-plan.sample.weights / plan.sample.weights.sum())
    errors = np.where(inference.std_errors > 0, inference.std_errors, np.inf)
    sizes = np.abs(changes) / errors[:, None]
    worst = sizes.max(axis=0)
    count = min(MOST_INFLUENTIAL, len(worst))
    top = np.argpartition(-worst, count - 1)[:count]
    labels, rows = list(plan.estimands), []
    for row in sorted(top, key=lambda row: (-worst[row], row)):
        which = sizes[:, row].argmax()
        change = changes[which, row]
        share = change**2 / (changes[which] @ changes[which] or 1.0)
        rows.append((plan.sample.index[row], labels[which], change, change / errors[which], share))
    return pd.DataFrame(rows, columns=columns)


def _remarks(
    fit: Fit, weights: pd.DataFrame, balance: pd.DataFrame, influential: pd.DataFrame, nuisances: pd.DataFrame
) -> Iterator[str]:
    method = fit.plan.options.method
    if not fit.plan.options.recipe.has_weights:
        yield (
            f'method="{method}" has no weights, so overlap and balance are not measured. Fit with '
            'method="one-step" to see them.'
        )
    elif not fit.weights.each:
        yield "No weight here is a ratio of probabilities or densities, so overlap and balance are not measured."
    if len(balance):
        sizes = balance["weight"].map(dict(zip(weights["weight"], weights["effective_rows"], strict=True)))
        # Chance alone leaves a difference of about 1 / sqrt(size).
        excess = balance["after"].abs() - 0.1 - 3 / np.sqrt(sizes)
        if excess.max() > 0:
            worst = balance.loc[excess.idxmax()]
            yield (
                f"After weighting by {worst['weight']}, {worst['covariate']} is still {abs(worst['after']):.2g} "
                "standard deviations from the population's mean. A model in that weight may be wrong."
            )
    if not len(influential):
        yield f'method="{method}" gives no influential rows without variance="sandwich".'
    elif (top := influential.iloc[0])["variance_share"] > 0.25 and fit.plan.sample.size >= 100:
        row, label = in_words(top["row"]), in_words(top["estimand"])
        yield f"Row {row} alone makes {top['variance_share']:.0%} of the variance of {label}."
    # Each coefficient that fits only noise costs about 1 / rows.
    if len(poor := nuisances[nuisances["r_squared"] < -0.05 - 10 / nuisances["rows"].clip(lower=1)]):
        yield f"These predict worse than a constant, so they overfit: {'; '.join(poor['nuisance'])}."
    if len(nuisances) and not fit.trained.used.folds.any():
        yield "Without cross-fitting, the nuisances are judged on the rows that they were fitted to."


def _for_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_for_json(part) for part in value]
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if np.isfinite(float(value)) else None
    return str(value)
