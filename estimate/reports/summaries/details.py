"""How a result was made, in words: its contrast, data, method, models and formulas."""

from __future__ import annotations

import numpy as np
import pandas as pd

from eifkit.derive.core.nodes import Apply
from eifkit.derive.core.walks import settings
from eifkit.derive.language import Expression
from eifkit.derive.printing.notation import Notation
from eifkit.estimate.inference.conditioning import describe_conditioning
from eifkit.estimate.inference.scales import CONTEST, LOG, LOGIT, TIME
from eifkit.estimate.planning.listing import notation_of, nuisance_table, task_names
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.layouts import in_words
from eifkit.models.protocol import traits_of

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
_SCALES = {
    LOG: "a ratio's is made on the log scale, and its test is against 1",
    TIME: "a time's is made on the log scale",
    LOGIT: "a risk's is made on the logit scale, or else cut at 0 and 1",
    CONTEST: "a chance of winning's is made on the logit scale, and its p-value is against 0.5",
}
#: What marks the share of a stack's member among the diagnostics of a law.
SHARE = "share: "
#: The most estimands whose formulas are spelled out.
MOST_FORMULAS = 8
#: The most lines of a legend, or of models.
MOST_LINES = 24


def details(answer: Answer) -> dict[str, list[str]]:
    """Lines by their title."""
    notation = notation_of(answer.plan, [estimand.expr for estimand in answer.estimands.values()])
    return {
        "Contrast": _contrasts(answer, notation),
        "Data": [_data(answer)],
        "Method": [_method(answer)],
        "Models": _models(answer.plan),
        "Stacks": _stacks(answer),
        "Sampling": [
            f"{name}, fold {fold}: "
            + ", ".join(f"{key} {v:.4g}" for key, v in row.items() if not np.isnan(v))
            for (name, fold), row in answer.sampler_rows().items()
        ],
        "Inverts": describe_conditioning(answer.conditioning),
        "Std error": [_variance(answer)],
        "Interval": _scales(answer),
        "Estimand": _formulas(answer, notation),
    }


def _formulas(answer: Answer, notation: Notation) -> list[str]:
    shown = {label: estimand.expr for label, estimand in list(answer.estimands.items())[:MOST_FORMULAS]}
    lines, spelled = [], set()
    for label, expr in shown.items():
        if isinstance(expr, Apply) and not expr.binding:
            lines.append(f"{in_words(label)} = {notation.meaning(expr.definition)}")
            spelled.add(notation(expr))
        else:
            lines.append(f"{in_words(label)} = {notation(expr)}")
    lines += [
        f"  {name} = {meaning}" for name, meaning in notation.legend(*shown.values()) if name not in spelled
    ]
    if len(lines) > MOST_FORMULAS + MOST_LINES:
        return [f"{len(answer.estimands):,} in all, too long to show here: print one to see its formula"]
    if len(answer.estimands) > MOST_FORMULAS:
        lines.append(f"and {len(answer.estimands) - MOST_FORMULAS} more")
    return lines


def _data(answer: Answer) -> str:
    sample = answer.sample
    parts = [f"n = {sample.size:,}"]
    if sample.clusters is not None:
        parts.append(f"{sample.clusters.max() + 1:,} clusters")
    if np.ptp(sample.weights):
        parts.append("with sampling weights")
    return ", ".join(parts)


def _method(answer: Answer) -> str:
    options, folds = answer.plan.options, answer.folds.max() + 1
    name = f"{options.method} with {options.stabilise} stabilisation" if options.stabilise else options.method
    return f"{name}, cross-fitted in {folds} folds" if folds > 1 else f"{name}, no cross-fitting"


def _variance(answer: Answer) -> str:
    inference = answer.inference
    line = _VARIANCES[inference.kind]
    if inference.draws is not None:
        line += f" ({len(inference.draws):,} draws)"
    if inference.degrees is not None and np.isfinite(inference.degrees.min()):
        line += f" ({inference.degrees.min():,.0f} degrees of freedom)"
    return line


def _scales(answer: Answer) -> list[str]:
    if answer.inference.kind is None:
        return []
    return [line for scale, line in _SCALES.items() if scale in answer.inference.scales]


def _models(plan: Plan) -> list[str]:
    """A line for each nuisance or, if they are many, for each of the first models that are fitted."""
    if plan.options.recipe.own_models:
        return [plan.options.recipe.own_models]
    table = nuisance_table(plan)
    if len(table) <= MOST_LINES:
        return [f"{row.nuisance}: {row.model}" for row in table.itertuples()] or ["none needed"]
    served = table[~table["model"].str.startswith("integrated")].groupby("model", sort=False)["nuisance"]
    lines = []
    for model, names in sorted(served, key=lambda group: -len(group[1]))[:MOST_LINES]:
        others = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
        lines.append(f"{names.iloc[0]}{others}: {model}")
    return [*lines, f"result.nuisances lists all {len(table):,} nuisances"]


def _stacks(answer: Answer) -> list[str]:
    """For each model that is a stack, its members' shares and its held-out fit, as means over the folds."""
    lines: list[str] = []
    if not any(traits_of(task.model).flexible for task in answer.plan.tasks):
        return lines
    for task, name in task_names(answer.plan).items():
        measured = [getattr(laws[task], "diagnostics", {}) for laws in answer.first.trained.originals]
        if not any(SHARE in key for fold in measured for key in fold):
            continue
        table = pd.DataFrame(measured)
        is_share = table.columns.str.contains(SHARE)
        shares = table.loc[:, is_share].fillna(0).mean().sort_values(ascending=False, kind="stable")
        members = [f"{key.replace(SHARE, '')} {share:.0%}" for key, share in shares.items() if share >= 0.005]
        fit = [
            f"{key.replace('_', ' ')} {value:.3g}" for key, value in table.loc[:, ~is_share].mean().items()
        ]
        lines.append(f"{name}: {', '.join(members)}; out of fold, {', '.join(fit)}")
    return lines[:MOST_LINES]


def _contrasts(answer: Answer, notation: Notation) -> list[str]:
    """One line if every estimand has the same contrast, and otherwise those of the first few."""
    contrasts = {label: e.contrast or _set_values(e, notation) for label, e in answer.estimands.items()}
    if len(distinct := set(contrasts.values())) == 1:
        return list(distinct)
    lines = [f"{in_words(label)}: {contrast}" for label, contrast in contrasts.items()]
    if len(lines) > MOST_FORMULAS:
        return [*lines[:MOST_FORMULAS], f"and {len(lines) - MOST_FORMULAS} more"]
    return lines


def _set_values(estimand: Expression, notation: Notation) -> str:
    parts = [
        f"{slot.title} at {' and '.join(map(notation, values))}" if values else f"per unit of {slot.title}"
        for slot, values in settings(estimand.expr).items()
    ]
    return "; ".join(parts) or "none"
