"""Random laws with densities and no special structure, on which a formula that is wrong will show it."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count, product
from math import prod
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.doses.policies import policies
from eifkit.derive.core.nodes import AtMost, Slot, slots_in
from eifkit.derive.core.parameters import unknowns
from eifkit.derive.core.walks import parts_under, variables
from eifkit.derive.finite.intervals import Undefined
from eifkit.derive.finite.supports import UNIT, Supports
from eifkit.derive.smooth.axes import Axis, Levels, WholeLine, is_level
from eifkit.derive.smooth.smooth_law import Point, SmoothLaw, TooLarge, smooth_variables

COMPONENTS = 4
#: The most scales from its centre that a line may reach before a density underflows.
MOST_REACH = 300
#: The ranges, in tenths, of the variables with levels.
RANGES = (range(-15, 15), range(5, 25), UNIT)
_WIDE = np.sinh(np.linspace(-17, 17, 1000))


@dataclass(frozen=True, eq=False)
class LogisticMixture:
    """A mixture of products, so that every margin is in closed form.

    Each factor with a density is logistic, and all have one scale. So the ratio of two mixtures is bounded.
    """

    weights: np.ndarray
    #: For each variable and component, the masses of its levels, or the centre of its density.
    parameters: Mapping[Slot, np.ndarray]

    @classmethod
    def random(cls, axes: Mapping[Slot, Axis], seed: int | Sequence[int]) -> LogisticMixture:
        rng, parameters = np.random.default_rng(seed), {}
        for slot, axis in axes.items():
            if isinstance(axis, Levels):
                masses = rng.uniform(0.2, 1, (COMPONENTS, len(axis.values)))
                parameters[slot] = masses / masses.sum(axis=1, keepdims=True)
            else:
                centres = rng.permutation(np.linspace(-0.6, 0.6, COMPONENTS))
                parameters[slot] = centres + rng.uniform(-0.2, 0.2, COMPONENTS)
        return cls(rng.dirichlet(np.full(COMPONENTS, 8.0)), parameters)

    def towards(self, other: LogisticMixture, share: float) -> LogisticMixture:
        """(1 - share) times this law, plus share times another."""
        parameters = {
            slot: np.concatenate([own, other.parameters[slot]]) for slot, own in self.parameters.items()
        }
        return LogisticMixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]), parameters
        )

    def margin(self, law: SmoothLaw, point: Point) -> Any:
        factors = [self._factors(law.axes[slot], slot, np.asarray(value)) for slot, value in point.items()]
        return sum(prod((own[k] for own in factors), start=weight) for k, weight in enumerate(self.weights))

    def _factors(self, axis: Axis, slot: Slot, value: np.ndarray) -> np.ndarray:
        """One variable's density in each component, along a new first axis."""
        parameters = self.parameters[slot]
        if isinstance(axis, Levels):
            return np.moveaxis(is_level(value[..., None], axis.values) @ parameters.T, -1, 0)
        assert isinstance(axis, WholeLine)
        z = axis.standard(value) - parameters.reshape(-1, *[1] * value.ndim)
        return np.where(axis.is_positive & (value <= 0), 0.0, 0.5 / np.cosh(z) ** 2 / axis.stretch(value))


def smooth_laws(formulas: Sequence[sp.Expr], rng: random.Random) -> Iterator[SmoothLaw]:
    """Random laws on which the first formula has a value, without end. Only the variables that must have densities."""
    smooth, supports = smooth_variables(*formulas), Supports(formulas)
    for index in count():
        failure = Undefined("")
        ranges = [*RANGES[index % 2 :], *RANGES[: index % 2]]
        for tenths, is_positive in product(ranges, (False, True)):
            values = supports.draw(dict.fromkeys(supports.open, tenths), (), rng)
            axes: dict[Slot, Axis] = {
                slot: WholeLine() if slot in smooth else Levels.of(own)
                for slot, own in zip(variables(*formulas), values, strict=True)
            }
            law = SmoothLaw(axes, LogisticMixture.random(axes, rng.getrandbits(32)), formulas)
            try:
                law = replace(law, axes=axes | {slot: _line(law, slot, is_positive) for slot in smooth})
                law.solved().evaluate(formulas[0])
            except TooLarge:
                raise
            except Undefined as error:
                failure = error
            else:
                yield law
                break
        else:
            raise failure


def _line(law: SmoothLaw, slot: Slot, is_positive: bool) -> WholeLine:
    """A line with mass on both sides of each threshold, that is wide beside a policy's moves and reaches their ends."""
    line = WholeLine(0.0, 0.3 if is_positive else 1.0, is_positive)
    steps = [
        step for step in parts_under(AtMost, *law.formulas) if slot in slots_in(step) and not unknowns(step)
    ]
    edges = [edge for step in steps for edge in law.crossings(step.args[0] - step.args[1], slot, _WIDE)]
    if edges := [float(line.standard(edge)) for edge in edges if edge > 0 or not is_positive]:
        low, high = min(edges), max(edges)
        line = replace(
            line, centre=line.scale * (low + high) / 2, scale=line.scale * max(1, (high - low) / 4)
        )
    moves = np.abs(_images(law, slot, line, np.zeros(1)))
    line = replace(line, scale=line.scale * max(1, moves.max(initial=0)))
    reach = np.abs(_images(law, slot, line, np.array([-line.reach, line.reach]))).max(initial=line.reach)
    if not reach <= MOST_REACH:
        raise Undefined(f"The policy for {slot.title} moves doses too far for quadrature to follow.")
    return replace(line, reach=float(reach))


def _images(law: SmoothLaw, slot: Slot, line: WholeLine, z: np.ndarray) -> np.ndarray:
    """Where the policies take some points of a line, with any other dose at the centre of its own."""
    found = [np.zeros(0)]
    for policy in policies(law.formulas[0]).get(slot, ()):
        doses = {other: 0.5 for other in slots_in(policy) if not isinstance(law.axes[other.variable], Levels)}
        for cell in law.cells(slots_in(policy) - set(doses)):
            with np.errstate(all="ignore"):
                found.append(line.standard(law.evaluate(policy, {**cell, **doses, slot: line.value(z)})))
    return np.concatenate(found)
