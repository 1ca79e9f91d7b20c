"""Functions of a time to an event that may be censored."""

from __future__ import annotations

from typing import Any

import sympy as sp

from eifkit.derive.core.context import Context
from eifkit.derive.core.follow_up import Payoff, Prospect
from eifkit.derive.core.grammar import check_apart, check_operand
from eifkit.derive.core.nodes import Label, Slot
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.language import Expression, constant
from eifkit.derive.language.variables import slots_listed
from eifkit.errors import EifkitError


def survival(time: Any, event: Any, given: Any = (), *, at: Any) -> Expression:
    """The chance of no event up to and including the time `at`, had no one been censored.

    Censoring is taken to be independent of the event, given the variables `given`. At tied times, events come first.

    Args:
        time: The Variable of the time at which follow-up ends, for whatever reason.
        event: The Variable that is 0 where the row is censored then, and otherwise the cause: 1, 2 and so on.
        given: The Variables that it is conditional on.
        at: The horizon, in the units of `time`.

    Returns:
        A function of `given`, as `E(Y, given=...)` is.

    >>> import eifkit as ek
    >>> T, D, X, A = ek.Variable("T"), ek.Variable("D"), ek.Variable("X"), ek.Variable("A", levels=(0, 1))
    >>> treated = ek.E(ek.survival(T, D, given=[A, X], at=12).at({A: 1}))
    >>> ek.remainder(treated).robust_sets
    {event hazard of T given A, X}
    {A given X; censoring hazard of T given A, X}
    """
    return _prospect(time, event, given, Payoff("survival", _horizon(at)))


def incidence(time: Any, event: Any, given: Any = (), *, at: Any, cause: int = 1) -> Expression:
    """The chance of an event of one `cause` by the time `at`, had no one been censored. Other causes compete.

    Args:
        time, event, given, at: As for `survival`.
        cause: The code of the cause in `event`.

    Returns:
        A function of `given`.

    >>> import eifkit as ek, pandas as pd
    >>> table = pd.DataFrame({"T": [1, 1, 2, 2], "D": [0, 2, 1, 0], "mass": 1})
    >>> ek.exact(ek.incidence(ek.Variable("T"), ek.Variable("D"), at=2, cause=1), table).value
    0.375
    """
    code = constant(cause)
    if not code.is_Integer or code < 1:
        raise EifkitError(
            f"cause is the code of an event, such as 1 or 2, where 0 is censoring; got {cause!r}."
        )
    return _prospect(time, event, given, Payoff("incidence", _horizon(at), code))


def restricted_mean(time: Any, event: Any, given: Any = (), *, at: Any) -> Expression:
    """The mean time without an event until the time `at`, had no one been censored: the area under `survival`.

    Args:
        time, event, given, at: As for `survival`.

    Returns:
        A function of `given`.

    >>> import eifkit as ek, pandas as pd
    >>> table = pd.DataFrame({"T": [1, 1, 3], "D": [1, 0, 0], "mass": [1, 1, 2]})
    >>> ek.exact(ek.restricted_mean(ek.Variable("T"), ek.Variable("D"), at=3), table).value
    2.5
    """
    return _prospect(time, event, given, Payoff("time", _horizon(at)))


def risk(time: Any, event: Any, given: Any = (), *, at: Any) -> Expression:
    """One less `survival`, as one node. It is the CDF whose roots are the quantiles of the time."""
    return _prospect(time, event, given, Payoff("incidence", _horizon(at)))


def _horizon(at: Any) -> sp.Expr:
    if isinstance(at, Expression) and isinstance(at.expr, Unknown):
        return at.expr
    if isinstance(at, Expression | bool | str | list | tuple | range) or getattr(at, "shape", None):
        raise EifkitError(
            f"at is one time, as a number; got {at!r}. For a curve, use ek.catalog.survival_curves, or make a "
            "mapping of estimands by time."
        )
    if (horizon := constant(at)) < 0:
        raise EifkitError(f"at is a time since the start of follow-up, so it cannot be negative; got {at!r}.")
    return horizon


def _prospect(time: Any, event: Any, given: Any, payoff: Payoff) -> Expression:
    clock, code, conditions = _one(time, "time"), _one(event, "event"), slots_listed(given, "given")
    if clock == code:
        raise EifkitError(f"{clock.title} cannot be both the time and the event.")
    check_apart((clock, code), conditions)
    check_operand(clock, numeric=True)
    if code.levels is not None:
        if any(isinstance(level, Label) or not level.is_Integer or level < 0 for level in code.levels):
            raise EifkitError(
                f"The event {code.title} is 0 where censored, and otherwise the cause: 1, 2 and so on. It is "
                f"declared with the levels {list(code.levels)}."
            )
        if payoff.cause is not None and payoff.cause not in code.levels:
            raise EifkitError(
                f"The cause {payoff.cause} is not among the levels of {code.title}, {code.levels}."
            )
    return Expression(
        Prospect(clock, code, conditions, payoff)(), Context(written=(*conditions, code, clock))
    )


def _one(variable: Any, role: str) -> Slot:
    slots = slots_listed(variable, role)
    if len(slots) != 1 or slots[0].nature == "block" or slots[0].primes:
        raise EifkitError(f"The {role} must be the Variable of one column.")
    return slots[0]
