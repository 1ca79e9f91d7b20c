"""One NumPyro function for several columns, whose sites serve as their conditional laws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from eifkit.models.bayes.own.calls import calls_of
from eifkit.models.bayes.own.custom import OwnFunction, naming
from eifkit.models.protocol import Column, Prepared, Traits


@dataclass(frozen=True)
class JointNumPyro(OwnFunction):
    """A NumPyro function that observes several columns, such as a treatment, mediators and an outcome.

    Each site with `obs=` a column serves as that column's conditional law, and all come from one posterior,
    so they may share parameters. The function's arguments are named after the columns, or it takes one
    mapping `data`. The other arguments are those of `NumPyro`.

    Args:
        model: The NumPyro function.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        posterior, columns: As in `NumPyro`.

    >>> import numpyro, numpyro.distributions as dist
    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> def both(x, a, y):
    ...     b = numpyro.sample("b", dist.Normal(0, 5).expand([3]))
    ...     numpyro.sample("a", dist.Bernoulli(logits=b[0] * x), obs=a)
    ...     numpyro.sample("y", dist.Normal(b[1] * a + b[2] * x, 1), obs=y)
    >>> len(ek.plan(ek.catalog.ate("a", "y", "x"), frame, ek.models.JointNumPyro(both), method="posterior"))
    2
    """

    @property
    def traits(self) -> Traits:
        """It checks for itself which conditioning sets a site can serve."""
        return replace(super().traits, names_predictors=False)

    def prepare_joint(self, columns: Mapping[str, Column], data: Mapping[str, np.ndarray]) -> Prepared:
        from eifkit.models.bayes.own.joint_laws import prepare_program

        settings = self.settings(self.inference) if self.posterior is None else {}
        with naming(self._description):
            calls = calls_of(self.model, self.columns, list(columns), None)
            return prepare_program(calls, columns, data, self._description, settings, self.posterior)

    def check_use(self, method: str, variance: str | None, alone: bool) -> None:
        """It is an ordinary likelihood, which serves every method."""
