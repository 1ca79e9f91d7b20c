"""Choose a GLM's family for a response, and refuse values that the family cannot take."""

from __future__ import annotations

from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.design.factors import response_levels
from eifkit.models.glm.families import Bernoulli, Categorical, Normal, Poisson
from eifkit.models.protocol import Problem

FAMILIES = ("normal", "lognormal", "bernoulli", "categorical", "poisson")


def choose_family(name: str | None, link: str | None, problem: Problem) -> Any:
    """The family that was named, or else the one that suits the column."""
    column, values = problem.response, problem.data.get(problem.response.name)
    levels = response_levels(problem)
    name = name or _suited(link, levels)
    if name == "categorical" and not levels:
        levels = () if values is None else tuple(np.unique(values).tolist())
        if not 0 < len(levels) <= min(200, problem.rows // 2):
            raise EifkitError(
                f'{column.name} is not discrete, so family="categorical" cannot model it. Use "normal".'
            )
    if name == "bernoulli" and len(levels) > 2:
        raise EifkitError(
            f'{column.name} has {len(levels)} levels, and "bernoulli" takes two. Use "categorical".'
        )
    if name == "categorical" or (name == "bernoulli" and len(levels) == 1):
        return Categorical(levels, is_ordered=column.labels is None and not column.is_nominal)
    if column.labels is not None and name != "bernoulli":
        raise EifkitError(
            f'{column.name} holds text, so family="{name}" cannot model it. Leave the family out.'
        )
    if levels and problem.needs == "law" and name in ("normal", "lognormal"):
        raise EifkitError(
            f'{column.name} is discrete and its probabilities are needed, which family="{name}" does not give. '
            "Leave the family out, or give its Variable kind='continuous'."
        )
    families = {"bernoulli": Bernoulli(levels or (0.0, 1.0), link == "probit"), "poisson": Poisson()}
    family = families.get(name, Normal(log=name == "lognormal"))
    if values is not None:
        check_values(family, values, problem)
    return family


def _suited(link: str | None, levels: tuple[float, ...]) -> str:
    if link or len(levels) == 2:
        return "bernoulli"
    return "categorical" if levels else "normal"


def check_values(family: Any, values: np.ndarray, problem: Problem) -> None:
    if family.name == "normal":
        return
    if family.name == "lognormal":
        allowed, rule = values > 0, "positive values"
    elif family.name == "poisson":
        allowed, rule = values >= 0, "values that are not negative"
        if problem.needs == "law":
            allowed, rule = allowed & (values == np.floor(values)), "counts"
    elif family.name == "bernoulli" and problem.needs == "mean":
        # A fitted probability may overshoot by a rounding error.
        allowed, rule = np.abs(family.encode(values)[0] - 0.5) <= 0.5 + 1e-12, "values from {:g} to {:g}"
        rule = rule.format(*family.levels)
    else:
        allowed, rule = np.isin(values, family.levels), f"the values {list(family.levels)}"
    if not allowed.all():
        raise EifkitError(
            f'family="{family.name}" takes {rule}, but {problem.response.name} has others, such as '
            f"{values[~allowed][0]:g}. Choose another family, or recode the column."
        )
