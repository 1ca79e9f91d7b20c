"""A weight that is learned whole: the node that stands for it, and the model that fits it.

For a weight t x g(V), where t is the indicator or kernel of its arm, E[t g(V) f(V)] = E[s f(V)] for every f. Here s
is the weight of the step before, so both sides are averages over observed rows. That is the first-order condition
of a Riesz regression under any Bregman loss. Under the logistic one, g is the odds of a weighted classifier of
the two sides, so any model of a binary response can fit it. For the weight of a policy, the second average
takes f at the doses that the policy gives.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Mean, Slot, fingerprint, slots_in
from eifkit.errors import EifkitError
from eifkit.models.base_laws import MeanOnly
from eifkit.models.protocol import Array, Column, Law, Model, Prepared, Problem, Traits, Values, traits_of

Moves = tuple[tuple[Slot, sp.Expr], ...]


class Ratio(Mean):
    """E[`integrand` | given] / E[`arm` | given], which times `arm` is the weight `derived`.

    It has the structure of a mean, but only the binding of a score may give it a meaning.
    """

    arm: sp.Expr
    derived: sp.Expr
    #: The policies that move some of the variables `given` in the rows of `integrand`.
    moves: Moves

    def __new__(
        cls, integrand: sp.Expr, arm: sp.Expr, given: Iterable[Slot], derived: sp.Expr, moves: Moves = ()
    ) -> Ratio:
        given = set(given)
        self: Any = super().__new__(cls, integrand, (slots_in(integrand) | slots_in(arm)) - given, given)
        self.arm, self.derived, self.moves = arm, derived, moves
        sides = fingerprint((arm, *moves) if moves else arm)
        self.digest = sha256(f"ratio {self.digest} {sides}".encode()).hexdigest()[:32]
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.integrand, self.arm, self.given, self.derived, self.moves

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return self.integrand, self.arm


@dataclass(frozen=True, eq=False)
class RatioModel:
    """Fits a `Ratio` with a `classifier` of two copies of the rows: one for each of its formulas."""

    classifier: Model
    #: The columns that differ in the first copy.
    moved: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def traits(self) -> Traits:
        return traits_of(self.classifier)

    def prepare(self, problem: Problem) -> Prepared:
        side = Column("the side of a learned weight", levels=(0.0, 1.0))
        data = {
            name: np.concatenate([self.moved.get(name, values), values])
            for name, values in problem.data.items()
        }
        data[side.name] = np.repeat([1.0, 0.0], problem.rows)
        # A model's inner folds must not part a row from its copy.
        units = np.arange(problem.rows) if problem.clusters is None else problem.clusters
        doubled = replace(
            problem, response=side, data=data, rows=2 * problem.rows, needs="law", clusters=np.tile(units, 2)
        )
        return _PreparedRatio(self.classifier.prepare(doubled))


@dataclass(frozen=True, eq=False)
class _PreparedRatio:
    classifier: Prepared

    @property
    def description(self) -> str:
        return f"Riesz regression by {self.classifier.description}"

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        """`response` has a row for each formula of the ratio."""
        assert response is not None
        sides = response * weights
        totals = sides.sum(axis=1)
        if not totals.all():
            raise EifkitError("A weight cannot be learned: no training row is in its arm. Use fewer folds.")
        # Each side counts as many rows as the arm does, whatever the units of a kernel.
        size = totals[1] / response[1].max()
        law = self.classifier.fit((sides * size / totals[:, None]).ravel(), seed)
        return _Odds(law.collapse(), float(totals[0] / totals[1]))


class _Odds(MeanOnly):
    def __init__(self, law: Law, scale: float) -> None:
        self._law, self._scale, self.diagnostics = law, scale, law.diagnostics

    def mean(self, given: Values) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._scale * self._law.density(1.0, given) / self._law.density(0.0, given)
