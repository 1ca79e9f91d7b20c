"""One term for the arms of a treatment, as in (2 A - 1) / π(A | X) · (Y - μ(A, X))."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import sympy as sp

from eifkit.derive.core.nodes import Apply, Density, Slot, applications, slots_in
from eifkit.derive.core.products import is_arithmetic, shared_factor
from eifkit.derive.simplify.algebra import is_gate


def with_arms_folded(terms: Sequence[sp.Expr], shorten: Callable[[sp.Expr], sp.Expr]) -> list[sp.Expr]:
    """The terms of a sum, with those joined that have the same residual in different arms.

    Arms that differ only by a number are how papers write an average effect, so those stay apart. So do
    arms with different weights, which are easier to read whole.
    """
    terms = list(terms)
    while fold := next(_folds(terms), None):
        places, (varying, *shared) = fold
        terms[places[0]] = sp.Mul(shorten(varying), *shared)
        terms = [term for place, term in enumerate(terms) if place not in places[1:]]
    return terms


def with_binary_variables(expr: sp.Expr) -> sp.Expr:
    """A formula with A for 1(A = 1) and 1 - A for 1(A = 0), where those are terms of a sum and A is 0 or 1."""
    if not is_arithmetic(expr):
        return expr
    parts = [with_binary_variables(part) for part in expr.args]
    if expr.is_Add:
        parts = [_as_variable(part) for part in parts]
    return expr if parts == list(expr.args) else expr.func(*parts)


def _as_variable(term: sp.Expr) -> sp.Expr:
    number, gate = term.as_coeff_Mul()
    if not is_gate(gate) or gate.args[0].levels != (0, 1):
        return term
    slot, level = gate.args
    return number * (slot if level == 1 else 1 - slot)


def _folds(terms: Sequence[sp.Expr]) -> Iterator[tuple[list[int], list[sp.Expr]]]:
    """The places of terms that can be joined, and the factors of their sum: first what differs between arms."""
    groups: dict[tuple[Slot, sp.Expr], dict[int, sp.Expr]] = {}
    for place, term in enumerate(terms):
        factors = sp.Mul.make_args(term)
        for gate in filter(is_gate, factors):
            for total in (factor for factor in factors if factor.is_Add):
                if (own := _at_own_level(total, gate)) != total:
                    groups.setdefault((gate.args[0], own), {})[place] = gate
    for (slot, _), gates in groups.items():
        if len(set(gates.values())) < 2:
            continue
        arms = [
            {_at_own_level(f, gate): f for f in sp.Mul.make_args(terms[i] / gate)}
            for i, gate in gates.items()
        ]
        shared = [own for own in arms[0] if slot in slots_in(own) and all(own in arm for arm in arms)]
        rests = [terms[i] / sp.Mul(*(arm[own] for own in shared)) for i, arm in zip(gates, arms, strict=True)]
        others = [f for rest in rests for f in sp.Mul.make_args(rest) if not is_gate(f)]
        if any(map(slots_in, others)) and not any(map(_is_a_weight, others)):
            common = shared_factor(rests)
            yield list(gates), [sp.Add(*(rest / common for rest in rests)), common, *shared]


def _at_own_level(factor: sp.Expr, gate: sp.Expr) -> sp.Expr:
    """A factor with a variable in place of the level that it has wherever `gate` is not zero."""
    slot, level = gate.args
    uses = [use for use in applications(factor) if type(use) is Apply and use.binding.get(slot) == level]
    return factor.xreplace({use: use.definition(*(use.binding | {slot: slot}).values()) for use in uses})


def _is_a_weight(factor: sp.Expr) -> bool:
    divides = factor.is_Pow and factor.exp.is_negative and slots_in(factor)
    return bool(divides and isinstance(factor.base, Apply) and isinstance(factor.base.definition, Density))
