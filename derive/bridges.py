"""Functions that are defined by a conditional moment."""

from __future__ import annotations

from typing import Any

from eifkit.derive.core.bridges import bridged
from eifkit.derive.core.context import Context
from eifkit.derive.core.grammar import check_operand
from eifkit.derive.language import Expression, lift
from eifkit.derive.language.variables import slots_listed
from eifkit.errors import EifkitError


def bridge(target: Any, of: Any, given: Any) -> Expression:
    """The function h that solves E[target - h(of) | given] = 0, as in proximal inference and instrumental regression.

    Args:
        target: An outcome, or any function of the data and their law.
        of: The Variables that h is a function of.
        given: The Variables that the moment is conditional on. Covariates belong in both lists.

    Returns:
        A function of the variables `of`, to set with `.at`, differentiate and average as a regression is.

    >>> import eifkit as ek
    >>> Y, D, Z = map(ek.Variable, "YDZ")
    >>> print(ek.bridge(Y, of=[D], given=[Z]))
    the solution of E[Y - h(D) | Z] = 0
    """
    response, arguments, tests = lift(target), slots_listed(of, "of"), slots_listed(given, "given")
    check_operand(response.expr, numeric=True)
    inner, outer = (
        ", ".join(slot.title for slot in own if slot not in other)
        for own, other in ((arguments, tests), (tests, arguments))
    )
    if not inner:
        raise EifkitError(
            "A bridge needs a variable in of= that is not in given=. Otherwise use E(target, given=...)."
        )
    if not outer:
        raise EifkitError(
            f"A bridge needs a variable in given= that is not in of=, as an instrument for {inner}."
        )
    assumed = (
        f"The bridge and its dual are assumed to exist, and {outer} to be complete for {inner} and the reverse: no "
        "function of one side but zero has mean zero given the other. Without completeness the influence function "
        "is still valid if both exist, but may not be efficient."
    )
    context = Context(written=(*tests, *arguments), notes=(assumed,)) | response._context
    return Expression(bridged(response.expr, arguments, tests), context, arguments)
