"""What a catalog entry must assume for its formula to be the effect that it is named for. Reports print it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

from eifkit.derive.language import Variable
from eifkit.derive.roles import several

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")

UNCONFOUNDED = (
    "{treatment} is as good as randomised given {covariates}: it shares no other cause with the outcome."
)
MEDIATED = (
    "Given {treatment} and {covariates}, {mediators} and {outcome} share no other cause, not even one that "
    "{treatment} affects."
)
SEQUENTIAL = "Each of {treatments} is as good as randomised, given the covariates and treatments before it."
UNINFORMATIVE = (
    "Given {treatment} and {covariates}, those who are censored would have fared as those who stay."
)


def assuming(*sentences: str) -> Callable[[Callable[Arguments, Made]], Callable[Arguments, Made]]:
    """Record some sentences on each estimand that an entry makes. {name} stands for the entry's argument."""

    def decorate(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
        @wraps(function)
        def entry(*arguments: Arguments.args, **options: Arguments.kwargs) -> Made:
            bound = signature(function).bind(*arguments, **options)
            bound.apply_defaults()
            # An iterator can be read only once, and both the entry and the sentences read it.
            for name, value in bound.arguments.items():
                if hasattr(value, "__next__"):
                    bound.arguments[name] = list(value)
            made: Any = function(*bound.args, **bound.kwargs)
            used = [name for name in bound.arguments if any(f"{{{name}}}" in text for text in sentences)]
            names = {name: ", ".join(_columns(bound.arguments[name])) or "nothing else" for name in used}
            stated = tuple(text.format(**names) for text in sentences)
            estimands = made.values() if isinstance(made, Mapping) else [made]
            for estimand in estimands:
                estimand._context = replace(estimand._context, assumptions=stated)
            return made

        return entry

    return decorate


def _columns(value: Any) -> list[str]:
    if isinstance(value, Variable):
        return list(value.columns)
    items = several(value)
    if len(items) == 1 and items[0] is value:
        return [str(value)]
    return [name for item in items for name in _columns(item)]
