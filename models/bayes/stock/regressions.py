"""Built-in models whose response has a location that is linear in a formula."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logit

from eifkit.checks import check_count, check_finite
from eifkit.errors import EifkitError
from eifkit.models.bayes.samplers import Posterior
from eifkit.models.bayes.stock.builtin import BuiltIn, as_arrays, design_of, normal_or_bernoulli
from eifkit.models.protocol import Prepared, Problem

if TYPE_CHECKING:
    from eifkit.models.bayes.site_laws import Constants, SiteTraining

#: An ordinal model has a cutpoint for each level, and more levels than this make a continuous column.
MOST_ORDINAL_LEVELS = 50


@dataclass(frozen=True)
class MultivariateNormal(BuiltIn):
    """A block of columns that is jointly normal, with a linear mean and a free covariance.

    Each column is a normal regression on the formula and on the block's earlier columns. Those
    regressions are the Cholesky factor of the precision, so their product is the joint law.

    The priors are on those regressions.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> a, (e1, e2, e3) = np.arange(300) % 2, np.random.default_rng(0).normal(size=(3, 300))
    >>> frame = pd.DataFrame({"a": a, "m1": a + e1, "m2": a + e1 + e2, "y": a + e1 + e2 + e3})
    >>> effects = ek.catalog.natural_effects("a", "y", ["m1", "m2"])
    >>> print(ek.plan(effects, frame, {"M": ek.models.MultivariateNormal()})["model"].iloc[1])
    MultivariateNormal(main effects; map)
    """

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.responses import Response

        design = design_of(self.formula, problem)
        return self._assemble(problem, "normal", Response(), {"x": design.in_steps}, design.is_affine)


@dataclass(frozen=True)
class Heteroskedastic(BuiltIn):
    """A normal law whose log standard deviation is linear in the formula `scale`, by default the mean's.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        scale: The terms of the log standard deviation.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.Heteroskedastic("a + x", scale="a")}
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, models)["model"][0])
    Heteroskedastic(a + x; scale: a; map)
    """

    scale: str | None = None

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.responses import Response

        design = design_of(self.formula, problem)
        scale = design if self.scale is None else design_of(self.scale, problem)
        features = {"x": design.in_steps, "scale": scale.in_steps}
        detail = f"scale: {self.scale}" if self.scale else ""
        return self._assemble(
            problem, "heteroskedastic", Response(), features, design.is_affine, detail=detail
        )


@dataclass(frozen=True)
class StudentT(BuiltIn):
    """A linear mean with Student errors. The degrees of freedom `df` are learned unless they are given.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        df: The degrees of freedom.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.StudentT(df=4)}
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, models)["model"][0])
    StudentT(main effects; df 4; map)
    """

    df: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df is not None:
            check_finite("df", self.df, above=2)

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.responses import Tabulated

        design = design_of(self.formula, problem)
        detail = f"df {self.df:g}" if self.df else ""
        features = {"x": design.in_steps}
        return self._assemble(
            problem, "student", Tabulated("student"), features, design.is_affine, detail=detail
        )

    def _constants(self, training: SiteTraining) -> Constants:
        return super()._constants(training) | (as_arrays(df=self.df) if self.df else {})


@dataclass(frozen=True)
class NormalMixture(BuiltIn):
    """A mixture, in constant shares, of normal regressions with their own coefficients and scales.

    It keeps the best mode from five starts, and samplers start there. A better mode may exist.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        components: The number of regressions.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.NormalMixture(components=2)}
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, models)["model"][0])
    NormalMixture(main effects; 2 components; map)
    """

    components: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("components", self.components, 2)

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.responses import MixtureResponse

        design, count = design_of(self.formula, problem), int(self.components)
        features, detail = {"x": design.in_steps}, f"{count} components"
        return self._assemble(
            problem, "mixture", MixtureResponse(), features, design.is_affine, detail=detail, components=count
        )

    def _solve(self, training: SiteTraining) -> tuple[Constants, Posterior]:
        """The posterior has several modes, so the best of several is kept, and any sampler starts from it."""
        constants, count = self._constants(training), int(self.components)
        y = (training.y - constants["centre"]) / constants["spread"]
        root = np.sqrt(training.weights)
        x = np.column_stack([np.ones(len(y)), training.data["x"]])
        line = np.linalg.lstsq(x * root[:, None], y * root)[0]
        residuals, middles = y - x @ line, (np.arange(count) + 0.5) / count
        sigma = max(np.sqrt(np.average(residuals**2, weights=training.weights)), 1e-6)
        slopes, rng = line[1:, None] + np.zeros(count), np.random.default_rng(0)

        def shifted(probabilities: np.ndarray) -> dict[str, np.ndarray]:
            offsets = np.quantile(residuals, probabilities, weights=training.weights, method="inverted_cdf")
            return {"intercept": line[0] + offsets, "sigma": np.full(count, sigma / count), "slopes": slopes}

        starts = [shifted(middles), shifted(np.linspace(0.02, 0.98, count))]
        starts.append(shifted(np.full(count, 0.5)) | {"sigma": 2 * sigma * middles})
        for _ in range(2):
            noise = sigma * rng.standard_normal(slopes.shape) / np.sqrt(max(len(slopes), 1))
            starts.append(shifted(np.full(count, 0.5)) | {"slopes": slopes + noise})
        modes, failure = [], None
        for start in starts:
            try:
                modes.append(training.mode(constants, {name: v for name, v in start.items() if v.size}))
            except EifkitError as error:
                failure = error
        if failure and not modes:
            raise failure
        best = min(modes, key=lambda mode: mode.height)
        if self.inference == "map":
            return constants, best
        return constants, training.infer(constants, {name: draws[0] for name, draws in best.draws.items()})


@dataclass(frozen=True)
class Horseshoe(BuiltIn):
    """A normal or logistic regression in which about `expected` slopes are far from zero.

    The prior is the regularised horseshoe. Its joint mode does not shrink as its posterior does, so it
    is sampled: the default is NUTS, and "map" and "laplace" are refused.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        expected: A guess at the number of large slopes.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "nuts" or "svi".

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.Horseshoe(expected=1)}
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, models)["model"][0])
    Horseshoe(main effects; nuts)
    """

    expected: float | None = None
    inference: str = field(default="nuts", kw_only=True)
    _accept = 0.99

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inference in ("map", "laplace"):
            raise EifkitError(
                'The mode of a horseshoe does not stand for its posterior. Use "nuts" or "svi".'
            )
        if self.expected is not None:
            check_finite("expected", self.expected, above=0)

    def prepare(self, problem: Problem) -> Prepared:
        design, response = design_of(self.formula, problem), normal_or_bernoulli(problem)
        features, binary = {"x": design.evaluate}, response.is_discrete
        if (count := len(design.names)) <= (self.expected or 0):
            raise EifkitError(
                f"Horseshoe expects {self.expected or 'some'} slopes to matter, but the model for "
                f"{problem.response.name!r} has only {count}. Lower expected=, or use GLM."
            )
        return self._assemble(
            problem, "horseshoe", response, features, None if binary else design.is_affine, binary=binary
        )

    def _constants(self, training: SiteTraining) -> Constants:
        count = training.data["x"].shape[1]
        expected = self.expected or min(5, count / 2)
        # A Bernoulli row carries the information of a normal one whose deviation is about 2.
        noise = 2 if training.owner.response.is_discrete else 1
        sparsity = noise * expected / (count - expected) / np.sqrt(training.weights.sum())
        return super()._constants(training) | as_arrays(sparsity=sparsity)


@dataclass(frozen=True)
class Ordinal(BuiltIn):
    """The proportional-odds model. Numbers and categories have their own order; `order` lists another.

    Text in alphabetical order needs `order`.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        order: The levels, from the lowest.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> frame["y"] = pd.Categorical(np.digitize(frame["y"], [0, 2]))
    >>> models = {"y": ek.models.Ordinal()}
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, models)["model"][0])
    Ordinal(main effects; 0 < 1 < 2; map)
    """

    order: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            if not isinstance(self.order, list | tuple) or len(set(self.order)) < len(self.order):
                raise EifkitError(
                    f"order must list each level once, from lowest to highest, not {self.order!r}."
                )
            object.__setattr__(self, "order", tuple(self.order))

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.responses import FiniteResponse

        column = problem.response
        levels = column.levels or tuple(np.unique(problem.data.get(column.name, [])).tolist())
        if not 2 <= len(levels) <= MOST_ORDINAL_LEVELS:
            raise EifkitError(
                f"Ordinal needs a column with 2 to {MOST_ORDINAL_LEVELS} values, which {column.name!r} is not. "
                "Use a continuous model for it."
            )
        by_label = {column.label(level): level for level in sorted(levels)}
        if self.order is not None:
            # A subgroup may lack some of the column's labels.
            if not set(by_label) <= set(self.order) <= set(column.labels or by_label):
                raise EifkitError(
                    f"order lists {list(self.order)}, but {column.name!r} holds {list(by_label)}."
                )
            by_label = {label: by_label[label] for label in self.order if label in by_label}
        elif column.labels is not None and len(levels) > 2 and list(by_label) == sorted(by_label, key=str):
            raise EifkitError(
                f"The levels of {column.name!r} are in alphabetical order, {list(by_label)}, which may not be "
                "their own. State it with Ordinal(order=[...])."
            )
        features = {"x": design_of(self.formula, problem).in_steps}
        detail = " < ".join(map(str, by_label))
        response = FiniteResponse(tuple(by_label.values()))
        return self._assemble(problem, "ordinal", response, features, detail=detail, levels=len(levels))

    def _solve(self, training: SiteTraining) -> tuple[Constants, Posterior]:
        constants, levels = as_arrays(prior=self.prior), len(training.owner.response.support or ())
        counts = np.bincount(training.y.astype(int), training.weights, levels) + 0.5
        return constants, training.infer(constants, {"cutpoints": logit(counts.cumsum()[:-1] / counts.sum())})
