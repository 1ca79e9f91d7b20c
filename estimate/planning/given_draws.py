"""Refuse what would be wrong with a model that was handed its draws, and so cannot be fitted again."""

from __future__ import annotations

from typing import Any

from eifkit.errors import EifkitError
from eifkit.estimate.nuisances.choices import each_model
from eifkit.estimate.planning.plans import Plan
from eifkit.models.protocol import traits_of


def check_given_draws(plan: Plan) -> None:
    options, served = plan.options, dict[int, tuple[str | None, set[str]]]()
    if traits_of(options.riesz).given_draws:
        raise EifkitError('riesz= needs a model that can be fitted to each weight, such as "auto" or GLM().')
    for task in plan.tasks:
        if not traits_of(task.model).given_draws:
            continue
        name, law = task.prepared.description, (task.column, set(task.predictors))
        if options.is_bootstrap or options.needs_stacked_sandwich:
            raise EifkitError(
                f'variance="{options.variance}" follows each model as the rows change, and {name} cannot be '
                'fitted again, so its uncertainty would be left out. Drop variance=, and use method="posterior" '
                'or "one-step".'
            )
        if options.stabilise == "regression":
            raise EifkitError(
                f'stabilise="regression" refits the models, which {name} cannot. Use method="tmle".'
            )
        if task.source is None and (other := served.setdefault(id(task.model), law)) != law:
            raise EifkitError(
                f"{name} holds the draws of one law, but would serve both {other[0]!r} given {sorted(other[1])} and "
                f"{law[0]!r} given {sorted(law[1])}. Key it by the one that it was fitted for."
            )


def check_one_frame(models: Any, has_subgroups: bool, is_imputed: bool) -> None:
    if not any(traits_of(model).given_draws for model in each_model(models)):
        return
    if has_subgroups:
        raise EifkitError(
            "by= takes the subgroups' fits to be independent, and given draws would be the same in all of them. "
            "State each subgroup's effect as an estimand, as in E(effect, given=[S]).at({S: 1}), and fit a "
            "mapping of those."
        )
    if is_imputed:
        raise EifkitError(
            "Each imputed frame needs its own fit, and given draws would be the same in all of them. Let the "
            "model be sampled here, without posterior=, or fit each frame with its own draws."
        )
