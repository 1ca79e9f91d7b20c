"""Two moves of integral calculus on adjoint measures: a change of variable, and integration by parts."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import sympy as sp

from eifkit.derive.calculus.kernels import Draw, Kernels, Moved, Point, law_at
from eifkit.derive.core.doses.policies import pieces
from eifkit.derive.core.doses.rates import at_one_dose, differentiated, steps_in
from eifkit.derive.core.nodes import Slot, slots_in
from eifkit.derive.core.products import replaced
from eifkit.errors import EifkitError


def natural_dose(kernels: Kernels, slot: Slot) -> Slot | None:
    """The latent copy of a continuous slot that a policy makes it from, if there is one."""
    kernel = kernels[slot]
    if slot.nature == "discrete" or not isinstance(kernel, Point):
        return None
    copies = (other for other in kernels if other in kernel.parents and other.variable == slot.variable)
    return next((other for other in copies if isinstance(kernels[other], Draw)), None)


def changed(
    kernels: Kernels, factor: sp.Expr, latent: Collection[Slot]
) -> Iterator[tuple[sp.Expr, Kernels, sp.Expr]]:
    """A measure as a sum of measures in which each dose that a policy sets has a density, and not a point mass.

    Each comes with a number, which is kept apart so that sympy does not multiply it into a residual.
    """
    for slot in kernels:
        natural = natural_dose(kernels, slot)
        if slot not in latent and natural is not None and natural in latent:
            point, law = kernels[slot], kernels[natural]
            assert isinstance(point, Point) and isinstance(law, Draw)
            for source, jacobian in pieces(point.value, natural, slot):
                binding, (number, jacobian) = {natural: source}, jacobian.as_coeff_Mul()
                rest = {
                    other: kernel.replace(binding) for other, kernel in kernels.items() if other != natural
                }
                rest[slot] = Moved(source, law)
                for inner, moved, product in changed(rest, jacobian * replaced(factor, binding), latent):
                    yield number * inner, moved, product
            return
    yield sp.S.One, kernels, factor


def by_parts(kernels: Kernels, factor: sp.Expr, slot: Slot, own: Collection[Slot]) -> tuple[Kernels, sp.Expr]:
    """The measure -dm/dv, against which a function has the integral that its derivative has against m."""
    if natural := natural_dose(kernels, slot):
        (number, kernels, factor), *others = changed(kernels, factor, {natural} - set(own))
        if others:
            raise _steps(slot)
        factor *= number
    moved = kernels[slot]
    if isinstance(moved, Moved):
        factor *= law_at(slot, moved.source, moved.law) / law_at(slot, slot, moved.law)
        kernels = kernels | {slot: moved.law}
    elif isinstance(moved, Point):
        raise at_one_dose(slot)
    if any(isinstance(kernel, Point) and slot in kernel.parents for kernel in kernels.values()):
        raise EifkitError(
            f"A derivative in {slot.title} cannot be averaged while another variable is set by a rule of "
            f"{slot.title}. Set that variable first, and differentiate the result."
        )
    laws = {other: kernel for other, kernel in kernels.items() if isinstance(kernel, Draw)}
    return kernels, minus_slope(laws, factor, slot)


def minus_slope(laws: Mapping[Slot, Draw], factor: sp.Expr, slot: Slot) -> sp.Expr:
    """-d(factor x p) / dv, over p, where p is the product of some laws."""
    densities = [p for other, law in laws.items() if slot in slots_in(p := law_at(other, other, law))]
    if any(steps_in(formula, slot) for formula in (factor, *densities)):
        raise _steps(slot)
    return -(
        differentiated(factor, slot) + sp.Add(*(factor * differentiated(p, slot) / p for p in densities))
    )


def _steps(slot: Slot) -> EifkitError:
    return EifkitError(
        f"A derivative in {slot.title} is averaged with a weight that steps at a value of {slot.title}. That leaves "
        "the mean at that one value, which has no influence function. Use a smooth weight, such as "
        f"1 / (1 + exp(-{slot.title})) in place of {slot.title} > 0."
    )
