"""The correction that every debiased method is built on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.nodes import Mean
from eifkit.estimate.scores.components import Component, Estimate, gate
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.estimate.scores.evaluation import summand
from eifkit.models.protocol import Array


class OneStep:
    """The plug-in plus the mean of the estimated influence function."""

    def __init__(self, component: Component) -> None:
        self._mean, binding = component.mean, component.mean.binding
        self.steps: Sequence[Step] = component.inner_steps
        self._correction = sp.Add(*(component.term(step) for step in self.steps))
        arm = {slot: binding[slot] for slot in self._mean.definition.given if slot.nature == "discrete"}
        self._shift = _to_target(component)
        self._own = gate(arm) * (summand(self._mean) + self._shift)
        self.formulas: Sequence[sp.Expr] = [component.mean, self._correction, self._shift]

    @property
    def row_formulas(self) -> list[sp.Expr]:
        """What the component averages over its subgroup, and the other terms of its influence function."""
        return [self._own, self._correction]

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        if influence:
            plug_in, correction, rows = self.parts(fits)
            return Estimate(plug_in + correction, rows)
        values, corrections = self.at_rows(fits)
        return Estimate(fits.mean(values, fits.subgroup(self._mean)) + fits.mean(corrections))

    def at_rows(self, fits: CrossFit) -> list[Array]:
        return fits.at_rows(*self.row_formulas)

    def averages(self, fits: CrossFit) -> list[tuple[sp.Expr, np.ndarray]] | None:
        # A subclass does more to the rows than evaluate these formulas.
        if type(self) is not OneStep:
            return None
        return [(self._own, fits.subgroup(self._mean)), (self._correction, np.ones(1))]

    def parts(self, fits: CrossFit) -> tuple[Array, Array, Array]:
        """The plug-in, the mean correction, and the influence function centred at their sum."""
        (values, corrections), rows = self.at_rows(fits), fits.subgroup(self._mean)
        plug_in, correction = fits.mean(values, rows), fits.mean(corrections)
        influence = corrections + rows / fits.mean(rows) * (values - plug_in - correction)
        return plug_in, correction, influence


def _to_target(component: Component) -> sp.Expr:
    """For an average over the rows near a dose, what its regression says of moving each row to that dose."""
    mean = component.mean
    doses = [slot for slot in mean.definition.given if slot.nature != "discrete"]
    if component.residual != "own" or not doses or not isinstance(mean.definition, Mean):
        return sp.S.Zero
    return mean - mean.definition().xreplace(
        {slot: at for slot, at in mean.binding.items() if slot not in doses}
    )
