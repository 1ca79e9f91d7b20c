"""What an answer assumes, and its derivation."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from eifkit.derive.influence import eif
from eifkit.derive.language import Expression
from eifkit.derive.printing.spelled import spelled_out
from eifkit.derive.remainders import remainder
from eifkit.errors import EifkitError
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.layouts import in_words

#: The most estimands that are derived, and the most nuisances of one whose remainder is, since that grows fast.
MOST_DERIVED, MOST_NUISANCES = 3, 6
#: The most propensities that are named.
MOST_NAMED = 6


def assumptions(answer: Answer) -> Iterator[str]:
    estimands, plan, sample = answer.estimands.values(), answer.plan, answer.sample
    yield from dict.fromkeys(text for estimand in estimands for text in estimand._context.assumptions)
    if not all(estimand._context.assumptions for estimand in estimands):
        yield (
            "The formula under Derivation is the quantity that was meant. For a causal effect, that rests on the "
            "graph or the argument that identified it, which the data cannot confirm."
        )
    chances = list(
        dict.fromkeys(spelled_out(c) for weight in answer.first.weights.each for c in weight.chances)
    )
    if chances:
        more = f" and {len(chances) - MOST_NAMED} more" if len(chances) > MOST_NAMED else ""
        yield (
            "Each treatment is possible for every kind of row that it stands for. The weights divide by "
            f"{', '.join(chances[:MOST_NAMED])}{more}: see the overlap under Diagnostics."
        )
    if sample.clusters is None:
        yield "The rows are independent of one another."
    else:
        yield f"The {sample.clusters.max() + 1:,} clusters of {sample.cluster_column} are independent of one another."
    if np.ptp(sample.weights):
        yield "With their sampling weights, the rows stand for the population."
    if plan.options.recipe.is_debiased:
        yield "Enough of the models under Methods are right. The remainder under Derivation says which must be."
    else:
        yield f"The models under Methods are right, since the {plan.options.method} estimate is not debiased."


def derivations(answer: Answer) -> Iterator[tuple[str, list[str]]]:
    """For the first estimands of each kind, a title and some formulas as text."""
    options, kinds = answer.plan.options, dict[Hashable, tuple[Hashable, Expression]]()
    for label, estimand in answer.plan.estimands.items():
        kinds.setdefault(estimand.label or label, (label, estimand))
    chosen, form = list(kinds.values())[:MOST_DERIVED], options.form or "density"
    for label, estimand in chosen:
        texts = []
        try:
            influence = eif(estimand, form, options.kernel)
            texts.append(str(influence))
            if len(influence.nuisances) > MOST_NUISANCES:
                texts.append(
                    "The remainder is too long to give here. In Python, eifkit.remainder derives it."
                )
            elif options.recipe.is_debiased:
                texts.append(str(remainder(estimand, form)))
        except EifkitError as refusal:
            texts.append(f"Not derived: {refusal}")
        title = in_words(label)
        if len(chosen) < len(answer.plan.estimands):
            title += f" (one of {len(answer.plan.estimands):,} estimands)"
        yield title, texts
