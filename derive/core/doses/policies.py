"""Policies, which set a continuous variable to a function of its natural value, and their inverses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import sympy as sp

from eifkit.derive.core.nodes import AtMost, Indicator, Slot, by_name, fingerprint, parts_in, slots_in
from eifkit.derive.core.vocabulary.functions import without_kinks
from eifkit.derive.core.walks import settings
from eifkit.errors import EifkitError

#: The most cases that the comparisons of one policy may split it into.
MOST_CASES = 64

#: Whether each of some comparisons holds.
Case = Mapping[Indicator, int]


class Piece(NamedTuple):
    """One invertible part of a policy, as functions of the new dose."""

    #: The natural dose that this part moves there.
    source: sp.Expr
    #: The Jacobian of `source`, times the indicator that this part does reach the new dose.
    factor: sp.Expr


def is_policy(slot: Slot, value: sp.Expr) -> bool:
    """Whether a variable that is not discrete is set to a function of its own value."""
    return slot.nature != "discrete" and slot.variable in slots_in(value) and value != slot


def policies(*expressions: sp.Expr) -> dict[Slot, list[sp.Expr]]:
    """The policies on each variable that has any."""
    found = {
        slot: [value for value in values if is_policy(slot, value)]
        for slot, values in settings(*expressions).items()
    }
    return {slot: values for slot, values in found.items() if values}


def fixed_doses(*expressions: sp.Expr) -> dict[Slot, list[sp.Expr]]:
    """The values, other than policies, to which each variable that is not discrete is set. They need a kernel."""
    found = {
        slot: [value for value in values if not is_policy(slot, value)]
        for slot, values in settings(*expressions).items()
        if slot.nature != "discrete"
    }
    return {slot: values for slot, values in found.items() if values}


@lru_cache(maxsize=1024)
def pieces(policy: sp.Expr, natural: Slot, new: Slot) -> tuple[Piece, ...]:
    """The parts of new = policy(natural). A density p of `natural` becomes the sum of factor x p(source)."""
    target, found = sp.Dummy(), []
    for branch, case in cases(policy, natural):
        if _may_be_flat(branch, natural):
            raise flat_policy(natural, policy)
        for source, reached in _inverses(branch, natural, target):
            gates = indicator_of(
                {_solved(step.xreplace({natural: source})): holds for step, holds in case.items()}
            )
            factor = reached * gates * _size(source.diff(target))
            found.append(Piece(source.xreplace({target: new}), factor.xreplace({target: new})))
    return tuple(found)


def indicator_of(case: Case) -> sp.Expr:
    return sp.Mul(*(step if holds else 1 - step for step, holds in case.items()))


def _solved(step: Indicator) -> Indicator:
    """A comparison with a number, with all its numbers on that side: D - 1 <= 2 is D <= 3."""
    if not isinstance(step, AtMost) or not any(side.is_Rational for side in step.args):
        return step
    offset, varying = (step.args[0] - step.args[1]).as_coeff_Add()
    scale, varying = varying.as_coeff_Mul()
    return AtMost(varying, -offset / scale) if scale > 0 else AtMost(-offset / scale, varying)


def flat_policy(dose: Slot, policy: sp.Expr) -> EifkitError:
    name = dose.title
    return EifkitError(
        f"The policy for {name} gives one dose to a whole range of natural doses, as a cap or a floor does. That "
        f"makes an atom where {name} has none, so there is no influence function. Leave those rows as they are, "
        f"as in {name} + 1 * ({name} <= 9) in place of a shift by 1 that is capped at 10."
    )


def cases(policy: sp.Expr, dose: Slot) -> list[tuple[sp.Expr, Case]]:
    """The policy without comparisons of the dose or in its slope, under each outcome of them that can occur."""
    found: list[tuple[sp.Expr, Case]] = []
    pending: list[tuple[sp.Expr, Case]] = [(without_kinks(policy), {})]
    while pending:
        branch, case = pending.pop()
        step = _next_step(branch, dose)
        if step is None:
            found.append((branch, case))
            continue
        for holds in (0, 1):
            if _can_occur(longer := {**case, step: holds}, dose):
                pending.append((branch.xreplace({step: sp.Integer(holds)}), longer))
        if len(found) + len(pending) > MOST_CASES:
            raise EifkitError(f"The policy for {dose.title} has over {MOST_CASES} pieces. Join some of them.")
    return found


def _next_step(branch: sp.Expr, dose: Slot) -> Indicator | None:
    steps = [step for step in parts_in(branch, Indicator) if dose in slots_in(step)]
    steps = steps or list(parts_in(branch.diff(dose), Indicator))
    innermost = (step for step in steps if len(parts_in(step, Indicator)) == 1)
    return min(innermost, key=fingerprint, default=min(steps, key=fingerprint, default=None))


def _can_occur(case: Case, dose: Slot) -> bool:
    """False if the thresholds on one function of the dose leave it no interval. Any other case is kept."""
    sides: dict[sp.Expr, list[tuple[sp.Expr, bool]]] = {}
    for step, holds in case.items():
        if isinstance(step, AtMost) and dose in slots_in(step):
            offset, varying = (step.args[0] - step.args[1]).as_coeff_Add()
            leading = min(sp.Add.make_args(varying), key=lambda term: fingerprint(term.as_coeff_Mul()[1]))
            scale = leading.as_coeff_Mul()[0]
            sides.setdefault(varying / scale, []).append((-offset / scale, bool(holds) == bool(scale > 0)))
    for limits in sides.values():
        edges = sorted({edge for edge, _ in limits})
        middles = [(low + high) / 2 for low, high in pairwise([edges[0] - 2, *edges, edges[-1] + 2])]
        if not any(all(bool(point < edge) == below for edge, below in limits) for point in middles):
            return False
    return True


def _may_be_flat(branch: sp.Expr, dose: Slot) -> bool:
    slope = sp.expand(branch.diff(dose))
    declared = [slot for slot in by_name(slots_in(slope)) if slot.levels]
    cells = product(*(slot.levels or () for slot in declared))
    return any(sp.expand(slope.xreplace(dict(zip(declared, cell, strict=True)))) == 0 for cell in cells)


def _inverses(branch: sp.Expr, dose: Slot, value: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Each solution of branch(dose) = value, with the indicator that it exists. Functions are undone in turn."""
    slope = branch.diff(dose)
    if dose not in slots_in(slope):
        yield (value - branch.xreplace({dose: sp.S.Zero})) / slope, sp.S.One
        return
    for inner, inner_value, exists in _undone(branch, dose, value):
        for source, reached in _inverses(inner, dose, inner_value):
            yield source, exists * reached


def _undone(branch: sp.Expr, dose: Slot, value: sp.Expr) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """The argument of the outermost function, each value that it may have, and the indicator that it can."""
    one, positive = sp.S.One, AtMost(sp.S.Zero, value)
    varying = [part for part in branch.args if dose in slots_in(part)]
    if len(varying) == 1:
        (inner,) = varying
        rest = [part for part in branch.args if part != inner]
        match branch:
            case sp.Add():
                return [(inner, value - sp.Add(*rest), one)]
            case sp.Mul():
                return [(inner, value / sp.Mul(*rest), one)]
            case sp.log():
                return [(inner, sp.exp(value), one)]
            case sp.exp():
                return [(inner, sp.log(value), positive)]
            case sp.Pow() if inner == branch.exp:
                return [(inner, sp.log(value) / sp.log(branch.base), positive)]
            case sp.Pow() if branch.exp.is_Rational:
                power = 1 / branch.exp
                roots = [(inner, value**power, positive)]
                if branch.exp.is_even:
                    roots.append((inner, -(value**power), positive))
                elif branch.exp.is_odd:
                    roots.append((inner, -((-value) ** power), AtMost(value, sp.S.Zero)))
                return roots
    raise EifkitError(
        f"The weight of a policy needs its inverse, and this one for {dose.title} has none in closed form. In each "
        f"piece, let {dose.title} appear once, under arithmetic, powers, log and exp, or make the piece linear in it."
    )


def _size(slope: sp.Expr) -> sp.Expr:
    real = slope.xreplace({slot: sp.Dummy(real=True) for slot in slope.free_symbols})
    if real.is_positive:
        return slope
    return -slope if real.is_negative else sp.sqrt(slope**2)
