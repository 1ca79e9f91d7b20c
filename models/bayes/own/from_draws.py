"""Draws from any sampler as a conditional law, through a function of one draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from eifkit.errors import EifkitError
from eifkit.models.bayes.own.calls import title
from eifkit.models.bayes.own.custom import naming
from eifkit.models.bayes.own.draws import check_is_column, read_draws
from eifkit.models.design.factors import check_not_filled
from eifkit.models.protocol import Prepared, Problem, Traits


@dataclass(frozen=True, eq=False)
class FromDraws:
    """A posterior from PyMC, Stan or any other sampler.

    Args:
        function: `function(draw, data)`, where `draw` maps each parameter's name to its value in one draw, and
            `data` each predictor's name to a 1-D numpy array. It returns each row's mean, a frozen
            `scipy.stats` distribution of the rows, or the probabilities of a discrete column's levels as a
            matrix with a row for each row.
        posterior: ArviZ data, an MCMC, or a mapping from names to arrays with the draws on their first axis.
        chains: For a mapping, the number of chains that lie one after another in it.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> draws = {"effect": np.linspace(1.8, 2.2, 50)}
    >>> model = ek.models.FromDraws(lambda draw, data: draw["effect"] * data["a"] + data["x"], draws)
    >>> round(ek.fit(ek.catalog.ate("a", "y", "x"), frame, {"y": model}, method="posterior").estimate)
    2
    """

    function: Callable[..., Any]
    posterior: Any
    _: KW_ONLY
    chains: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise EifkitError(f"FromDraws takes a function(draw, data) first, not {self.function!r}.")
        object.__setattr__(self, "posterior", read_draws(self.posterior, self.chains))

    @property
    def traits(self) -> Traits:
        return Traits(parametric=True, sampled=True, names_predictors=True, given_draws=len(self.posterior))

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.own.function_laws import prepare_function

        description = f"FromDraws({title(self.function)}; {len(self.posterior):,} given draws)"
        check_not_filled(problem, "FromDraws")
        check_is_column(problem, description)
        with naming(f"{description} for {problem.response.name!r}"):
            return prepare_function(self.function, self.posterior, problem, description)
