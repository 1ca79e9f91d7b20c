"""A result in words."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from eifkit.derive.core.nodes import Apply, settings
from eifkit.derive.language import Expression
from eifkit.derive.printing.notation import Notation
from eifkit.estimate.inference.conditioning import describe_conditioning
from eifkit.estimate.nuisances.listing import notation_of
from eifkit.estimate.reports.rendering import inert
from eifkit.estimate.scores.plans import Analysis

if TYPE_CHECKING:
    from eifkit.estimate.reports.results import Result

_VARIANCES = {
    None: 'none; this method needs variance="sandwich" or "bootstrap" for a valid one',
    "eif": "from the efficient influence function, which assumes that every model is right",
    "sandwich": "from the stacked sandwich, which allows for wrong models",
    "rubin": "by Rubin's rules over the imputed frames, with a Student's interval",
    "bootstrap": "from the bootstrap, with a percentile interval",
    "bootstrap-t": "from each row's influence, with a symmetric t-bootstrap interval",
    "corrected posterior": "of the one-step corrected posterior, with a credible interval",
    "plain posterior": "of the plain posterior, with a credible interval that may not cover as stated",
}
#: The most estimands whose formulas are spelled out.
MOST_FORMULAS = 8
#: The most lines of a legend, or of models.
MOST_LINES = 24


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return inert(f"<pre>{escape(self)}</pre>")


def describe(result: Result, analysis: Analysis, level: float) -> Summary:
    notation, table = notation_of(analysis), analysis.table
    formulas = []
    for label, estimand in list(analysis.estimands.items())[:MOST_FORMULAS]:
        expr = estimand.expr
        whole = isinstance(expr, Apply) and not expr.binding
        formulas.append(f"{label} = {notation.meaning(expr.definition) if whole else notation(expr)}")
    shown = [estimand.expr for estimand in list(analysis.estimands.values())[:MOST_FORMULAS]]
    spelled = {notation(expr) for expr in shown if isinstance(expr, Apply) and not expr.binding}
    formulas += [f"  {name} = {meaning}" for name, meaning in notation.legend(*shown) if name not in spelled]
    if len(formulas) > MOST_FORMULAS + MOST_LINES:
        formulas = [
            f"{len(analysis.estimands):,} in all, too long to show here: print one to see its formula"
        ]
    elif len(analysis.estimands) > MOST_FORMULAS:
        formulas.append(f"and {len(analysis.estimands) - MOST_FORMULAS} more")
    folds = result.folds.max() + 1
    design = [f"n = {result.n:,}"]
    design += [f"{table.clusters.max() + 1:,} clusters"] if table.clusters is not None else []
    design += ["with sampling weights"] if np.ptp(table.weights) else []
    count = f" ({len(result.draws):,} draws)" if result._inference.draws is not None else ""
    degrees = np.min(result.degrees_of_freedom)
    count += f" ({degrees:,.0f} degrees of freedom)" if np.isfinite(degrees) else ""
    estimates = result.to_frame(level).dropna(axis=1, how="all")
    estimates = estimates.rename(columns={side: f"{side} {100 * level:g}%" for side in ("lower", "upper")})
    stabilised = f" with {analysis.options.stabilise} stabilisation" * bool(analysis.options.stabilise)
    sections = {
        "Estimand": formulas,
        "Contrast": _contrasts(analysis, notation),
        "Data": [", ".join(design)],
        "Method": [
            f"{result.method}{stabilised}, "
            + (f"cross-fitted in {folds} folds" if folds > 1 else "no cross-fitting")
        ],
        "Models": _models(result),
        "Sampling": [
            f"{name}, fold {fold}: " + ", ".join(f"{key} {value:.4g}" for key, value in row.dropna().items())
            for (name, fold), row in result.sampling.iterrows()
        ],
        "Inverts": describe_conditioning(result.conditioning),
        "Std error": [_VARIANCES[result.variance] + count],
        "Note": result.notes,
    }
    lines = [line for title, body in sections.items() for line in _section(title, body)]
    return Summary("\n".join([*lines, "", estimates.to_string(float_format="{:.6g}".format)]))


def _models(result: Result) -> list[str]:
    """A line for each nuisance or, if they are many, for each of the first models that are fitted."""
    if result.method == "least-squares":
        return ["every conditional mean: linear in main effects"]
    table = result.nuisances
    if len(table) <= MOST_LINES:
        return [f"{row.nuisance}: {row.model}" for row in table.itertuples()] or ["none needed"]
    served = table[~table["model"].str.startswith("integrated")].groupby("model", sort=False)["nuisance"]
    lines = [
        f"{names.iloc[0]}{f' and {len(names) - 1:,} more' * (len(names) > 1)}: {model}"
        for model, names in sorted(served, key=lambda group: -len(group[1]))
    ]
    return [*lines[:MOST_LINES], f"result.nuisances lists all {len(table):,} nuisances"]


def _contrasts(analysis: Analysis, notation: Notation) -> list[str]:
    """One line if every estimand has the same contrast, and otherwise those of the first few."""
    contrasts = {label: e.contrast or _settings(e, notation) for label, e in analysis.estimands.items()}
    if len(distinct := set(contrasts.values())) == 1:
        return list(distinct)
    lines = [f"{label}: {contrast}" for label, contrast in contrasts.items()]
    return lines[:MOST_FORMULAS] + [f"and {len(lines) - MOST_FORMULAS} more"] * (len(lines) > MOST_FORMULAS)


def _settings(estimand: Expression, notation: Notation) -> str:
    values = settings(estimand.expr)
    return "; ".join(f"{s.title} at {' and '.join(map(notation, values[s]))}" for s in values) or "none"


def _section(title: str, lines: Sequence[str]) -> list[str]:
    return [f"{title if index == 0 else '':<11}{line}" for index, line in enumerate(lines)]
