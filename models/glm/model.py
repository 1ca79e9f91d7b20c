"""Generalised linear models with a normal prior on the slopes."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from eifkit.checks import check_choice
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bayes.arviz_data import Observed
from eifkit.models.bayes.samplers import DRAWS, LARGEST_EXCESS, Posterior, Sampling
from eifkit.models.checks import check_prior, training
from eifkit.models.design.factors import inputs
from eifkit.models.design.matrices import Design
from eifkit.models.glm import spans
from eifkit.models.glm.arrows import Arrow, Symmetric
from eifkit.models.glm.batches import MOST_COLUMNS, Batches, stacked
from eifkit.models.glm.compact.space import cheapest_space
from eifkit.models.glm.families import Normal
from eifkit.models.glm.family_choice import FAMILIES, check_values, choose_family
from eifkit.models.glm.glm_laws import GlmFit, LinearLaw, NormalLaw, law_class, no_density
from eifkit.models.glm.mode import discrete_mode, likelihood, normal_mode
from eifkit.models.glm.pooling import discrete_pooling, may_pool, normal_ridge
from eifkit.models.glm.priors import DEFAULT_PRIOR
from eifkit.models.glm.sampling import sampled_law
from eifkit.models.glm.spaces import DenseBasis, DenseSpace, Frame, Space
from eifkit.models.learners.known import Known
from eifkit.models.newton import NoSolution
from eifkit.models.protocol import Law, Prepared, Problem, Traits
from eifkit.models.threads import threads_for

#: The most coefficients of a categorical model, whose Hessian is dense.
MOST_COEFFICIENTS = 5000
#: The Laplace draws at which the posterior is compared with its approximation.
CHECKED_DRAWS = 32


@dataclass(frozen=True)
class GLM:
    """A generalised linear model.

    Args:
        formula: A right-hand side in formulaic's grammar, such as "age + I(age**2) + C(education)". It is
            run as code. Without one, every predictor has a main effect.
        family: "normal", "lognormal", "bernoulli", "categorical" or "poisson". By default a column with
            two levels is Bernoulli, one with more is categorical, and any other is normal.
        prior: The scale of a normal prior on the slopes: per standard deviation of a number, per step of a
            dummy, and with a continuous response standardised. Where the rows are too few for the columns, a
            narrower scale is learned from them. None is maximum likelihood, or a flat prior.
        inference: "map" for the mode; "laplace", "svi" or "nuts" for posterior draws.
        link: "logit" (the default) or "probit", for a Bernoulli response.
        draws: The number of posterior draws, over all chains together; 1,000 by default.
        chains, warmup, target_accept: The settings of NUTS; 4, 500 and 0.9 by default.
        dense_mass, max_tree_depth, init_strategy: Passed to NumPyro's NUTS.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.GLM("a * x + I(x**2)")}
    >>> round(ek.fit(ek.catalog.ate("a", "y", "x"), frame, models).estimate)
    2
    """

    formula: str | None = None
    family: str | None = None
    prior: float | None = DEFAULT_PRIOR
    inference: str = "map"
    _: KW_ONLY
    link: str | None = None
    draws: int | None = None
    chains: int | None = None
    warmup: int | None = None
    target_accept: float | None = None
    dense_mass: Any = None
    max_tree_depth: int | None = None
    init_strategy: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str | None):
            raise EifkitError(f'A formula is text such as "age + sex", not {self.formula!r}.')
        check_choice("family", self.family, (None, *FAMILIES))
        check_prior(self.prior)
        takes_link = self.family in (None, "bernoulli")
        if self.link not in (None, "logit", "probit") or (self.link and not takes_link):
            raise EifkitError(
                f'link is "logit" or "probit", for the family "bernoulli" only, not {self.link!r}.'
            )
        self._settings()

    def _settings(self) -> dict[str, Any]:
        sampling = Sampling(**{field.name: getattr(self, field.name) for field in fields(Sampling)})
        return sampling.settings(self.inference)

    @property
    def traits(self) -> Traits:
        return Traits(
            parametric=True,
            sampled=self.inference != "map",
            names_predictors=self.formula is not None,
            without_jax=self.inference in ("map", "laplace"),
        )

    def prepare(self, problem: Problem) -> Prepared:
        family, design = choose_family(self.family, self.link, problem), Design(self.formula, problem)
        if not family.predictors:
            return Known({problem.response.label(family.levels[0]): 1.0}).prepare(
                replace(problem, response=replace(problem.response, levels=family.levels))
            )
        if family.predictors > 1 and family.predictors * design.size > MOST_COEFFICIENTS:
            raise EifkitError(
                f"A categorical model of {problem.response.name} would have over {MOST_COEFFICIENTS:,} "
                "coefficients. Group its levels, or use fewer terms."
            )
        return PreparedGLM(self, problem, design, family)


@dataclass(eq=False)
class PreparedGLM:
    model: GLM
    problem: Problem
    design: Design
    family: Any

    @property
    def description(self) -> str:
        model = self.model
        family = f"{self.family.name}, probit" if model.link == "probit" else self.family.name
        parts = [f"{family}: {self.design}"]
        if model.prior is not None:
            parts.append(f"prior {model.prior:g}")
        elif model.inference == "map":
            parts.append("maximum likelihood")
        else:
            parts.append("flat prior")
        if model.inference != "map":
            parts.append(model.inference)
        return f"GLM({'; '.join(parts)})"

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        if not isinstance(self.family, Normal) and self._batches is not None:
            weights, values = self._checked(weights, response)
            mode = self._modes(weights[None], values[None])[0]
            if np.isfinite(mode).all():
                return law_class(self.family)(self._regular, mode)
        return self._fit(weights, seed, response, None)

    def fit_along(self, weights: np.ndarray, seed: int, responses: np.ndarray) -> list[Law]:
        """The fits of responses that change little from one to the next, so that each starts where the last ended."""
        laws: list[LinearLaw] = []
        for response in responses:
            laws.append(self._fit(weights, seed, response, laws[-1] if laws else None))
        return [*laws]

    def fit_each(self, weights: np.ndarray, seed: int, responses: np.ndarray | None = None) -> Law | None:
        if self.model.inference != "map" or self.design.size > MOST_COLUMNS or self._space is not self._dense:
            return None
        if responses is None:
            each, values = weights, self._checked(weights.mean(axis=0), None)[1][None]
        else:
            each = np.broadcast_to(weights, responses.shape)
            values = np.stack([self._checked(*pair)[1] for pair in zip(each, responses, strict=True)])
        modes = self._modes(weights, values)
        others = [
            self._fit(each[index], seed, None if responses is None else responses[index], None)
            for index in np.flatnonzero(np.isnan(modes).any(axis=1))
        ]
        return stacked(self._regular, modes, others)

    def _modes(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The modes of those fits that are regular, and NaN for the others."""
        if self._batches is None:
            count = max(len(weights), len(values))
            size = self.family.predictors * self.design.size + isinstance(self.family, Normal)
            return np.full((count, size), np.nan)
        with threads_for(self.design.size):
            return self._batches.modes(weights, values)

    @cached_property
    def _batches(self) -> Batches | None:
        prior, design, family = self.model.prior, self.design, self.family
        if (
            self.model.inference != "map"
            or not Batches.serve(design, family)
            or self._space is not self._dense
        ):
            return None
        pools = None if prior is None else partial(may_pool, self._dense.prior, prior, family)
        return Batches(design, family, self._dense.stated(False), pools)

    @cached_property
    def _regular(self) -> GlmFit:
        """What every regular fit fixes besides its parameters."""
        size, has_prior = self.design.size, self.model.prior is not None
        null = self._dense.unobserved if has_prior else np.zeros((size, 0))
        return GlmFit(
            self.problem.response,
            self.design,
            self.family,
            DenseBasis(size),
            self._dense.stated(False),
            null,
            has_prior,
            has_scale=isinstance(self.family, Normal),
        )

    def _checked(self, weights: np.ndarray, response: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        weights, values = training(self.problem, weights, response)
        if response is not None:
            check_values(self.family, values, self.problem)
        return weights, values

    def _fit(
        self, weights: np.ndarray, seed: int, response: np.ndarray | None, near: LinearLaw | None
    ) -> LinearLaw:
        weights, values = self._checked(weights, response)
        try:
            with threads_for(self._space.dense_columns):
                if isinstance(self.family, Normal):
                    law = self._fit_normal(weights, values, seed)
                else:
                    law = self._fit_discrete(weights, values, seed, near)
        except (NoSolution, np.linalg.LinAlgError) as error:
            name = self.problem.response.name
            if getattr(error, "unbounded", False):
                raise EifkitError(
                    f"Maximum likelihood has no solution for {name}: the predictors separate its values perfectly "
                    "in some of the training rows, or it never takes one of them there. Use a prior such as "
                    "prior=2.5, or fewer terms."
                ) from None
            raise EifkitError(
                f"The fit of {name} by {self.description} did not converge. Use a firmer prior or fewer terms, "
                "and look for extreme values."
            ) from error
        if not law.draws:
            return law
        given = {name: self.problem.data[name] for name in inputs(self.problem)}
        return replace(law, observed=Observed(self.problem.response.name, values, given, weights > 0))

    def _fit_normal(self, weights: np.ndarray, values: np.ndarray, seed: int) -> LinearLaw:
        values, total = self.family.encode(values), weights.sum()
        centre = values @ weights / total if self.design.intercept else 0.0
        spread = np.sqrt((values - centre) ** 2 @ weights / total)
        if spread <= 1e-14 * abs(centre) or (self.design.intercept and not np.ptp(values)):
            spread = abs(centre) or 1.0
        space, family = self._space, replace(self.family, centre=centre, spread=spread)
        target, products, stated = (values - centre) / spread, space.gram(weights), space.stated(False)
        frame, ridge = space.frame(weights, products), None
        fit = self._fixed(frame, family, stated)
        if self.model.prior is not None:
            ridge = normal_ridge(
                space.prior, self.model.prior, space.x, target[None], weights, self._count_distinct
            )
        if ridge is not None:
            fit = replace(fit, ridge=replace(ridge, matrix=frame.matrix(ridge.matrix, 1)))
        if frame.x is not space.x:
            products = spans.gram(frame.x, weights)
        mode, precision = normal_mode(frame.x, target, weights, fit.penalty, products, fit.ridge)
        if precision is None:
            return self._exact(NormalLaw(_curved(fit, products), mode), frame, target, weights)
        law = NormalLaw(_curved(replace(fit, has_scale=True), precision), mode)
        if self.model.inference == "map":
            return law
        pooled = stated if ridge is None else stated + ridge.matrix * np.exp(-2 * mode[-1])
        if self.model.inference != "laplace":
            return self._sample(law, target[None], weights, seed, pooled)
        rng = np.random.default_rng(seed)
        return self._with_draws(law, frame.draws(precision, self._draws, rng), space, pooled, rng)

    def _count_distinct(self, weights: np.ndarray) -> int:
        """Rows with the same predictors count once, if the predictors are so many that they fit any response."""
        rows, names = np.flatnonzero(weights), self.design.columns
        mixture = np.zeros(len(rows))
        for index, name in enumerate(names):
            values = self.problem.data[name][rows]
            mixture += np.cos(index**2) * values / (np.abs(values).max() or 1.0)
        count = len(np.unique(mixture))
        # A factor's few cells are not copies: a response that is constant in each does show that it has no noise.
        return count if count <= len(names) else len(rows)

    def _exact(self, law: LinearLaw, frame: Frame, target: np.ndarray, weights: np.ndarray) -> LinearLaw:
        """Without noise the rows outweigh any prior, except in the directions that they leave open."""
        is_sampled = self.model.inference != "map"
        if self.problem.needs == "law" or (is_sampled and np.count_nonzero(weights) <= frame.rank):
            raise no_density(self.problem.response.name)
        if self.model.prior is not None:
            flat = self._flat.frame(weights)
            products = spans.gram(flat.x, weights)
            mode = normal_mode(flat.x, target, weights, 0.0 * products, products, None)[0][: len(flat.x)]
            fit = replace(law.fit, basis=flat.basis, penalty=0.0 * products, ridge=None)
            law = NormalLaw(_curved(fit, products), mode)
        if not is_sampled:
            return law
        points = np.tile(law.values, (self._draws, 1))
        return replace(law, values=points, posterior=Posterior(self.model.inference, {}, points, {}))

    def _fit_discrete(
        self, weights: np.ndarray, values: np.ndarray, seed: int, near: LinearLaw | None
    ) -> LinearLaw:
        family, target = self.family, self.family.encode(values)
        mean = target @ weights / weights.sum()
        is_degenerate = self.design.intercept and family.is_degenerate(mean)
        if is_degenerate and self.model.prior is None:
            raise NoSolution(unbounded=True)
        space = self._dense if is_degenerate and not self._space.holds_intercept else self._space
        start = np.zeros((family.predictors, len(space.x)))
        if self.design.intercept and not is_degenerate:
            start[:, 0] = family.link(mean)
        prior, start = space.stated(is_degenerate), start.ravel()
        if self.model.prior is not None:
            prior, start = discrete_pooling(
                space.prior, self.model.prior, space.x, target, weights, family, prior, start
            )
        frame = space.frame(weights)
        fit, start = self._fixed(frame, family, prior), frame.parameters(start.reshape(family.predictors, -1))
        climb, mode = partial(discrete_mode, frame.x, target, weights, fit.penalty, family), None
        if near is not None and not near.draws and near.values.size == start.size:
            # A start where the rows are nearly separated can fail, and must not decide whether there is a mode.
            with suppress(NoSolution, np.linalg.LinAlgError):
                mode = climb(near.values)
        if mode is None:
            mode = climb(start.ravel())
        if isinstance(fit.penalty, Arrow):
            fit = _curved(fit, likelihood(frame.x, target, weights, family, mode, True)[2] + fit.penalty)
        law = law_class(family)(fit, mode)
        if self.model.inference == "map":
            return law
        if self.model.inference != "laplace":
            return self._sample(law, target, weights, seed, prior)
        rng = np.random.default_rng(seed)
        shifts, excess = self._laplace(law, frame, target, weights, rng)
        return replace(
            self._with_draws(law, shifts, space, prior, rng), diagnostics={"laplace_excess": excess}
        )

    def _laplace(
        self, law: LinearLaw, frame: Frame, target: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Normal shifts of the mode of a discrete family, and how far its posterior is from normal, with a warning."""
        family, mode, prior = self.family, law.values, law.fit.penalty
        measure = partial(likelihood, frame.x, target, weights, family)
        height, _, curvature = measure(mode, True)
        shifts = frame.draws(curvature + prior, self._draws, rng)
        # Near separation the posterior is one-sided, and falls far faster than its normal approximation says.
        some = shifts[:CHECKED_DRAWS]
        with np.errstate(all="ignore"):
            falls = height - np.array([measure(mode + shift, False)[0] for shift in some])
        expected = ((some @ curvature) * some).sum(axis=1) / 2 - some @ (prior @ mode)
        excess = float(np.mean(falls - expected)) / max(1, family.predictors * frame.rank)
        if not excess <= LARGEST_EXCESS:
            warnings.warn(
                f"The posterior of the model of {self.problem.response.name} is far from normal, as when predictors "
                'separate its values, so Laplace draws fall where it has little mass. Use inference="nuts".',
                EifkitWarning,
                stacklevel=5,
            )
        return shifts, excess

    def _with_draws(
        self, law: LinearLaw, shifts: np.ndarray, space: Space, prior: Symmetric, rng: np.random.Generator
    ) -> LinearLaw:
        """Laplace draws. `prior` is the precision of the prior in the space's coordinates."""
        points, fit = law.values + shifts, law.fit
        if space.leaves_out:
            linear, scales = np.split(points, [points.shape[1] - fit.has_scale], axis=1)
            linear = fit.basis.apply(linear.reshape(len(points), fit.family.predictors, -1))
            linear += space.rest(prior, len(points), rng)
            points = np.column_stack([linear.reshape(len(points), -1), scales])
            # Only a mode has estimating equations, so the draws need no dense precision.
            fit = replace(fit, basis=DenseBasis(self.design.size), penalty=None, ridge=None, curvature=None)
        return replace(law, fit=fit, values=points, posterior=Posterior("laplace", {}, points, {}))

    def _fixed(self, frame: Frame, family: Any, prior: Symmetric) -> GlmFit:
        penalty, has_prior = frame.matrix(prior, family.predictors), self.model.prior is not None
        return GlmFit(self.problem.response, self.design, family, frame.basis, penalty, frame.null, has_prior)

    @property
    def _draws(self) -> int:
        return self.model.draws or DRAWS

    @cached_property
    def _space(self) -> Space:
        """A sampler's program takes a dense design."""
        if self.model.inference in ("map", "laplace"):
            return cheapest_space(self._dense, self.problem)
        return self._dense

    @cached_property
    def _dense(self) -> DenseSpace:
        return DenseSpace(self.design, self.family, self.model.prior)

    @cached_property
    def _flat(self) -> Space:
        return cheapest_space(DenseSpace(self.design, self.family, None), self.problem)

    def _sample(
        self, law: LinearLaw, target: np.ndarray, weights: np.ndarray, seed: int, prior: np.ndarray
    ) -> LinearLaw:
        return sampled_law(law, self._dense, target, weights, prior, seed=seed, **self.model._settings())


def _curved(fit: GlmFit, curvature: Symmetric) -> GlmFit:
    return replace(fit, curvature=curvature if isinstance(curvature, Arrow) else None)
