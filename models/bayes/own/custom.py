"""A user's own NumPyro function as a conditional law."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from eifkit.errors import EifkitError
from eifkit.models.bayes.own.calls import calls_of, read_columns, title
from eifkit.models.bayes.own.draws import check_is_column, draws_for
from eifkit.models.bayes.samplers import Posterior, Sampling
from eifkit.models.design.factors import check_not_filled, inputs
from eifkit.models.protocol import Prepared, Problem, Traits

if TYPE_CHECKING:
    from eifkit.models.bayes.own.row_checks import RowCheck
    from eifkit.models.bayes.site_laws import Constants, SiteTraining


@dataclass(frozen=True)
class OwnFunction(Sampling):
    """A user's function, with either a way to fit it or the draws of their own fit."""

    model: Callable[..., Any]
    inference: str = "nuts"
    _: KW_ONLY
    posterior: Any = None
    columns: Any = None

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise EifkitError(
                f"{type(self).__name__} takes a function model(data, y=None), not {self.model!r}. A fitted MCMC "
                "follows its function, as posterior=mcmc."
            )
        object.__setattr__(self, "columns", read_columns(self.columns))
        if self.posterior is None:
            self.settings(self.inference)
        else:
            object.__setattr__(self, "posterior", draws_for(self, self.posterior, self.inference))

    @property
    def traits(self) -> Traits:
        return Traits(
            parametric=True,
            sampled=self.inference != "map",
            names_predictors=True,
            given_draws=len(self.posterior or ()),
        )

    @property
    def _description(self) -> str:
        fit = self.inference if self.posterior is None else f"{len(self.posterior):,} given draws"
        return f"{type(self).__name__}({title(self.model)}; {fit})"


@dataclass(frozen=True)
class NumPyro(OwnFunction):
    """The law of the one site at which a NumPyro function observes the response.

    A row's distribution may depend on that row and on parameters that all rows share, and on nothing
    else. For a discrete column, the site's values 0, 1, ... stand for its levels in order.

    Whole numbers come as integers, ready for indexing. They come as floats when they exceed 1,000 and index
    nothing, and at values between or beyond those in the data, as inside an integral. An index at such a value is
    refused.

    A site with as many values as its column has levels stands for those levels in order. So `dist.Bernoulli` serves
    any column with two values, and `dist.Categorical` one with more. Other sites take the column's values as they
    are. In a subgroup that lacks some labels of a text response, a site with a value for every label keeps its
    codes, and its law is conditioned on the labels present. A group with no training row in a fold gets its effect
    from the prior.

    Latent sites may be in NumPyro's `scan`, or under `handlers.reparam`. `LocScaleReparam()` keeps its centring at
    0.5, as in NumPyro's own MCMC. Networks from `random_flax_module` or `random_nnx_module` need a prior on every
    weight. The Hilbert space Gaussian processes of `numpyro.contrib.hsgp` need a fixed `ell`. A Bernoulli or
    categorical latent site in a plate over the rows is summed out, so the law is a mixture, of at most 32
    components. That does not need funsor.

    Counts are summed until the mass left is negligible, up to the value 16,384. That sum is redone at each step of
    a quantile's solver, which takes minutes under 1,000 draws: prefer `inference="map"` there. A continuous
    distribution needs a CDF, unless the estimand uses only its mean and density; quantiles and a missing mean are
    then found numerically.

    Args:
        model: A function whose arguments are named after columns, or `model(data, y=None)`. `data` maps
            each predictor's name to a 1-D array; text and whole numbers come as integers. `data.rows` is
            the number of rows, and `data.levels[name]` the size of an array that a column can index.
        inference: "nuts", "svi", "laplace" or "map".
        posterior: The draws of your own fit, as an MCMC, ArviZ data or a mapping. Nothing is then sampled.
        columns: For an argument that is not named after a column, the column, or a list of them for a matrix.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.

    >>> import numpyro, numpyro.distributions as dist
    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> def line(a, x, y=None):
    ...     b = numpyro.sample("b", dist.Normal(0, 5).expand([3]))
    ...     numpyro.sample("y", dist.Normal(b[0] + b[1] * a + b[2] * x, 1), obs=y)
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, {"y": ek.models.NumPyro(line)})["model"][0])
    NumPyro(line; nuts)
    """

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.own.inspection import inspect_first
        from eifkit.models.bayes.own.matching import matched

        check_not_filled(problem, "NumPyro")
        name = problem.response.name
        label = f"{self._description} for {name!r}"
        if self.posterior is not None:
            check_is_column(problem, self._description)
        with naming(label):
            calls = calls_of(self.model, self.columns, list(inputs(problem)), name)
            found = inspect_first(calls, problem, refits=self.posterior is None)
        if self.posterior is None:
            solve = partial(_infer_and_check, found.check)
            return found.prepared(self._description, problem, self.settings(self.inference), solve)
        prepared = found.prepared(self._description, problem)
        prepared.check_support(problem.data[name])
        y = found.response.code(problem.data[name])
        arguments = {"data": prepared.data, "y": y.astype(int) if found.response.is_discrete else y}
        with naming(label):
            posterior = matched(self.posterior, found.site.shown, arguments, found.by_row, label)
            found.check.after_fit(posterior.unconstrained[0], prepared.data, y)
        return prepared.holding(posterior)


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Say which model a refusal is about."""
    try:
        yield
    except EifkitError as error:
        raise EifkitError(f"{label}: {error}") from error.__cause__


def _infer_and_check(check: RowCheck, training: SiteTraining) -> tuple[Constants, Posterior]:
    posterior = training.infer({})
    with naming(training.owner.label):
        check.after_fit(posterior.unconstrained[0], training.data, training.y)
    return {}, posterior
