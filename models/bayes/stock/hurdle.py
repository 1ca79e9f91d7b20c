"""A law for values that pile up at a bound."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from eifkit.checks import check_finite
from eifkit.errors import EifkitError
from eifkit.models.bayes.samplers import Posterior
from eifkit.models.bayes.stock.builtin import BuiltIn, as_arrays, design_of
from eifkit.models.protocol import Prepared, Problem

if TYPE_CHECKING:
    from eifkit.models.bayes.site_laws import Constants, SiteTraining

#: An extreme value is taken for a bound when at least this share of the rows, and at least 3, are at it.
PILE = 0.01


@dataclass(frozen=True)
class Hurdle(BuiltIn):
    """Atoms at `lower`, `upper` or both, with a continuous law inside.

    Which part a row falls in is a multinomial logit. Inside, the distance from a single bound is gamma
    with a log-linear mean, and the position between two bounds is beta with a logit-linear mean. With
    neither bound given, they are the column's extremes where its values pile up.

    Values pile up where at least 3 rows and 1% of the rows sit. If one bound is given, the other side is open. The
    density at an atom is the atom's mass.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        lower: The least value, at which rows pile up.
        upper: The same for the greatest.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> frame["y"] = frame["y"].clip(lower=0)
    >>> models = {"y": ek.models.Hurdle(lower=0)}
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, models)["model"][0])
    Hurdle(main effects; from 0 to inf; map)
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is not None:
                check_finite(name, bound)
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise EifkitError(f"lower must be below upper, but they are {self.lower} and {self.upper}.")

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.responses import Atoms

        name = problem.response.name
        if name not in problem.data:
            raise EifkitError(
                "Hurdle models a column, not a nested regression. Give that nuisance another model."
            )
        values = problem.data[name]
        lower, upper = self._bounds(name, values)
        atoms = bool(lower in values), bool(upper in values)
        bounded = bool(np.isfinite(upper - lower))
        return self._assemble(
            problem,
            "hurdle",
            Atoms("beta" if bounded else "gamma"),
            {"x": design_of(self.formula, problem).in_steps},
            solve=partial(self._solve_within, lower, upper),
            detail=f"from {lower:g} to {upper:g}",
            atoms=atoms,
            bounded=bounded,
        )

    def _bounds(self, name: str, values: np.ndarray) -> tuple[float, float]:
        lower, upper = self.lower, self.upper
        if lower is None and upper is None:
            fewest = max(3, PILE * len(values))
            lower, upper = (
                end if np.sum(values == end) >= fewest else None for end in (values.min(), values.max())
            )
            if lower is None and upper is None:
                raise EifkitError(
                    f"The values of {name!r} do not pile up at either end. Give Hurdle lower= or upper=, "
                    "or use another model."
                )
        lowest = -np.inf if lower is None else float(lower)
        highest = np.inf if upper is None else float(upper)
        return lowest, highest

    def _solve_within(
        self, lower: float, upper: float, training: SiteTraining
    ) -> tuple[Constants, Posterior]:
        y, label = training.y, training.owner.label
        if y.min() < lower or y.max() > upper:
            raise EifkitError(
                f"The response of {label} runs from {y.min():g} to {y.max():g}. Widen the bounds."
            )
        inside = (y > lower) & (y < upper)
        if len(np.unique(y[inside])) < 2:
            raise EifkitError(
                f"{label} has fewer than 2 distinct values between its bounds. Use a discrete model."
            )
        origin = lower if np.isfinite(lower) else upper
        span = upper - lower
        if np.isinf(span):
            span = float(np.average(y[inside] - origin, weights=training.weights[inside]))
        constants = as_arrays(prior=self.prior, edges=[lower, upper, origin, span])
        return constants, training.infer(constants)
