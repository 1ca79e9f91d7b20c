"""Bring the error of a mean to the observed dose, where the correction has it, so that the two can cancel.

An error at a policy's dose is moved by a change of variable, and that of a derivative is integrated by parts.
"""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from eifkit.derive.calculus.changes import minus_slope
from eifkit.derive.calculus.kernels import Draw, law_at
from eifkit.derive.core.doses.policies import pieces
from eifkit.derive.core.doses.rates import Rate
from eifkit.derive.core.nodes import Fitted, Slot, slots_in
from eifkit.derive.core.products import replaced
from eifkit.errors import EifkitError

Integral = tuple[dict[Slot, Draw], tuple[Fitted, ...], sp.Expr]


def at_observed_doses(
    laws: dict[Slot, Draw], errors: tuple[Fitted, ...], coefficient: sp.Expr
) -> Iterator[Integral]:
    """Integrals with the same sum. Only a lone error is moved, since one beside it would move the other way."""
    if len(errors) == 1 and isinstance(errors[0], Fitted):
        try:
            moved = _changed(laws, errors[0], coefficient) or _by_parts(laws, errors[0], coefficient)
        except EifkitError:
            # The integral is right as it stands, though the calculus has no other form for it.
            moved = None
        if moved:
            for integral in moved:
                yield from at_observed_doses(*integral)
            return
    yield laws, errors, coefficient


def _changed(laws: dict[Slot, Draw], error: Fitted, coefficient: sp.Expr) -> list[Integral] | None:
    earlier = list(laws)
    while earlier:
        dose = earlier.pop()
        if dose.nature != "discrete" and dose.variable in error.definition.shown:
            policy = error.binding[dose.variable]
            if policy != dose and slots_in(policy) - set(earlier) == {dose}:
                return [
                    _on_piece(laws, error, coefficient, dose, *piece) for piece in pieces(policy, dose, dose)
                ]
    return None


def _on_piece(
    laws: dict[Slot, Draw],
    error: Fitted,
    coefficient: sp.Expr,
    dose: Slot,
    source: sp.Expr,
    jacobian: sp.Expr,
) -> Integral:
    binding = {dose: source}
    ratio = law_at(dose, source, laws[dose]) / law_at(dose, dose, laws[dose])
    arguments = [
        dose if own == dose.variable else replaced(value, binding) for own, value in error.binding.items()
    ]
    moved = {slot: law.replace(binding) for slot, law in laws.items()}
    return moved, (Fitted(error.definition, *arguments),), jacobian * ratio * replaced(coefficient, binding)


def _by_parts(laws: dict[Slot, Draw], error: Fitted, coefficient: sp.Expr) -> list[Integral] | None:
    rate = error.definition
    if not isinstance(rate, Rate):
        return None
    dose = error.binding[rate.along]
    others = [value for own, value in error.binding.items() if own != rate.along]
    if dose not in laws or any(dose in slots_in(value) for value in others):
        return None
    slope = sp.expand_mul(minus_slope(laws, coefficient, dose), deep=False)
    return [(laws, (Fitted(rate.of, *error.args[1:]),), slope)]
