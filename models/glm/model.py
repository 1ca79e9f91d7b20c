"""Generalised linear models with a normal prior on the slopes."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from eifkit.checks import check_choice
from eifkit.deferred import linalg
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bayes.arviz_data import Observed
from eifkit.models.bayes.samplers import LARGEST_EXCESS, Posterior, Sampling, fit_posterior
from eifkit.models.checks import check_prior, training
from eifkit.models.design.factors import inputs
from eifkit.models.design.matrices import Blockwise, Design
from eifkit.models.glm import spans
from eifkit.models.glm.batches import MOST_COLUMNS, Batches, stacked
from eifkit.models.glm.families import Normal
from eifkit.models.glm.family_choice import FAMILIES, check_values, choose_family
from eifkit.models.glm.glm_laws import GlmFit, LinearLaw, NormalLaw, law_class, no_density
from eifkit.models.glm.mode import discrete_mode, likelihood, normal_mode
from eifkit.models.glm.pooling import discrete_pooling, may_pool, normal_ridge
from eifkit.models.glm.priors import DEFAULT_PRIOR, INTERCEPT_PRIOR, WIDEST_MODERATE, SlopePrior, congruent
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
        if self.link not in (None, "logit", "probit") or (
            self.link and self.family not in (None, "bernoulli")
        ):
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
        if family.predictors > 1 and family.predictors * len(design.blockwise) > MOST_COEFFICIENTS:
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
        if response is None and not isinstance(self.family, Normal):
            mode = self._modes(training(self.problem, weights, None)[0][None], None)[0]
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
        if self.model.inference != "map" or len(self.design.blockwise) > MOST_COLUMNS:
            return None
        each = weights
        if responses is not None:
            each = np.broadcast_to(weights, responses.shape)
            responses = np.stack([self._checked(*pair)[1] for pair in zip(each, responses, strict=True)])
        modes = self._modes(weights, responses)
        others = [
            self._fit(each[index], seed, None if responses is None else responses[index], None)
            for index in np.flatnonzero(np.isnan(modes).any(axis=1))
        ]
        return stacked(self._regular, modes, others)

    def _modes(self, weights: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """The modes of those fits that are regular, and NaN for the others."""
        if self._batches is None:
            count = max(len(weights), 0 if values is None else len(values))
            size = self.family.predictors * len(self.design.blockwise) + isinstance(self.family, Normal)
            return np.full((count, size), np.nan)
        with threads_for(len(self.design.blockwise)):
            return self._batches.modes(weights, values)

    @cached_property
    def _batches(self) -> Batches | None:
        prior, design, family = self.model.prior, self.design, self.family
        if self.model.inference != "map" or not Batches.serve(design, family):
            return None
        pools = None if prior is None else partial(may_pool, self._prior, prior, family)
        return Batches(
            design, family, self._stated(False), pools, self.problem.data.get(self.problem.response.name)
        )

    @cached_property
    def _regular(self) -> GlmFit:
        """What every regular fit fixes besides its parameters."""
        size, has_prior = len(self.design.blockwise), self.model.prior is not None
        null = self._unobserved if has_prior else np.zeros((size, 0))
        return GlmFit(
            self.problem.response,
            self.design,
            self.family,
            np.eye(size),
            self._stated(False),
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
            with threads_for(len(self.design.blockwise)):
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
        target, products = (values - centre) / spread, self._gram(weights)
        family, stated, ridge = replace(self.family, centre=centre, spread=spread), self._stated(False), None
        if self.model.prior is not None:
            ridge = normal_ridge(self._prior, self.model.prior, self.design.blockwise, target[None], weights)
        x, fit = self._frame(family, weights, products, stated)
        if x is not self.design.blockwise:
            products = spans.gram(x, weights)
        if ridge is not None:
            fit = replace(fit, ridge=replace(ridge, matrix=fit.basis.T @ ridge.matrix @ fit.basis))
        mode, precision = normal_mode(x, target, weights, fit.penalty, products, fit.ridge)
        if precision is not None:
            law = NormalLaw(replace(fit, has_scale=True), mode)
            pooled = stated if ridge is None else stated + ridge.matrix * np.exp(-2 * mode[-1])
            return self._sample(law, precision, target[None], weights, seed, pooled)
        # Without noise the rows outweigh any prior, except in the directions that they leave open.
        is_sampled, name = self.model.inference != "map", self.problem.response.name
        if self.problem.needs == "law" or (is_sampled and np.count_nonzero(weights) <= len(x)):
            raise no_density(name)
        span = spans.column_span(self.design.blockwise, weights, self.design.intercept)
        basis = fit.basis
        if span.basis is not None:
            basis = span.basis
            mode = np.linalg.lstsq(np.column_stack([basis, span.null]), fit.basis @ mode)[0]
        size = basis.shape[1]
        law = NormalLaw(replace(fit, basis=basis, penalty=np.zeros((size, size))), mode[:size])
        if not is_sampled:
            return law
        points = np.tile(law.values, (self.model.draws or 1000, 1))
        return replace(law, values=points, posterior=Posterior(self.model.inference, {}, points, {}))

    def _fit_discrete(
        self, weights: np.ndarray, values: np.ndarray, seed: int, near: LinearLaw | None
    ) -> LinearLaw:
        family, target = self.family, self.family.encode(values)
        mean = target @ weights / weights.sum()
        is_degenerate = self.design.intercept and family.is_degenerate(mean)
        if is_degenerate and self.model.prior is None:
            raise NoSolution(unbounded=True)
        start = np.zeros((family.predictors, len(self.design.blockwise)))
        if self.design.intercept and not is_degenerate:
            start[:, 0] = family.link(mean)
        precision, start = self._stated(is_degenerate), start.ravel()
        if self.model.prior is not None:
            precision, start = discrete_pooling(
                self._prior,
                self.model.prior,
                self.design.blockwise,
                target,
                weights,
                family,
                precision,
                start,
            )
        x, fit = self._frame(family, weights, None, precision)
        if x is not self.design.blockwise:
            start = np.linalg.lstsq(fit.basis, start.reshape(family.predictors, -1).T)[0].T.ravel()
        climb, mode = partial(discrete_mode, x, target, weights, fit.penalty, family), None
        if near is not None and not near.draws:
            # A start where the rows are nearly separated can fail, and must not decide whether there is a mode.
            with suppress(NoSolution, np.linalg.LinAlgError):
                mode = climb(near.values)
        if mode is None:
            mode = climb(start)
        law = law_class(family)(fit, mode)
        if self.model.inference != "laplace":
            return self._sample(law, None, target, weights, seed, precision)
        return self._laplace(law, x, target, weights, seed)

    def _laplace(
        self, law: LinearLaw, x: Blockwise, target: np.ndarray, weights: np.ndarray, seed: int
    ) -> LinearLaw:
        """Normal draws about the mode of a discrete family, with a warning if its posterior is far from normal."""
        family, mode, prior = self.family, law.values, law.fit.penalty
        height, _, curvature = likelihood(x, target, weights, family, mode, True)
        sampled = self._sample(law, curvature + prior, target, weights, seed)
        # Near separation the posterior is one-sided, and falls far faster than its normal approximation says.
        points = sampled.values[:CHECKED_DRAWS]
        with np.errstate(all="ignore"):
            falls = height - np.array([likelihood(x, target, weights, family, p, False)[0] for p in points])
        shifts = points - mode
        expected = ((shifts @ curvature) * shifts).sum(axis=1) / 2 - shifts @ prior @ mode
        excess = float(np.mean(falls - expected)) / max(1, len(mode))
        if not excess <= LARGEST_EXCESS:
            warnings.warn(
                f"The posterior of the model of {self.problem.response.name} is far from normal, as when predictors "
                'separate its values, so Laplace draws fall where it has little mass. Use inference="nuts".',
                EifkitWarning,
                stacklevel=5,
            )
        return replace(sampled, diagnostics={"laplace_excess": excess})

    def _frame(
        self, family: Any, weights: np.ndarray, products: np.ndarray | None, precision: np.ndarray
    ) -> tuple[Blockwise, GlmFit]:
        """The design in coordinates where these rows and the prior determine every parameter well."""
        design, prior, x = self.design, self.model.prior, self.design.blockwise
        basis, null = np.eye(len(x)), np.zeros((len(x), 0))
        # A moderate prior keeps a Hessian well conditioned, but a normal law's fades as its noise does.
        if prior is None or prior > WIDEST_MODERATE or products is not None:
            span = spans.column_span(
                x, weights, design.intercept, self._gram(weights) if products is None else products
            )
            if span.basis is not None:
                basis, null, x = span.basis, span.null, span.basis.T @ design.stacked
        if prior is not None:
            if null.size:
                basis, x = np.column_stack([basis, null]), np.pad(x[:, :], ((0, null.shape[1]), (0, 0)))
            null = self._unobserved
        if x is not design.blockwise:
            precision = congruent(precision, np.eye(family.predictors), basis)
        return x, GlmFit(self.problem.response, design, family, basis, precision, null, prior is not None)

    @cached_property
    def _prior(self) -> SlopePrior:
        return SlopePrior(self.design, self.family)

    def _stated(self, holds_intercept: bool) -> np.ndarray:
        """The precision of the prior as it was stated, on the standardised coefficients."""
        if self.model.prior is None:
            return np.zeros((self.family.predictors * len(self.design.blockwise),) * 2)
        return self._prior.stated(self.model.prior, holds_intercept)

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        """A fold's Gram matrix is that of all the rows, less that of the few which it leaves out."""
        x, left_out = self.design.blockwise, weights != 1
        if 2 * np.count_nonzero(left_out) >= len(weights) or weights.any(where=left_out):
            return spans.gram(x, weights)
        # Digits are lost only where the kept rows barely determine a direction, which `span` then remeasures.
        return self._whole_gram - spans.gram(x, 1 - weights)

    @cached_property
    def _whole_gram(self) -> np.ndarray:
        return spans.gram(self.design.blockwise, np.ones(self.problem.rows))

    @cached_property
    def _unobserved(self) -> np.ndarray:
        """The directions that no row at all informs. A prior is meant to fill those that only a fold lacks."""
        x, has_intercept = self.design.blockwise, self.design.intercept
        if x.shape[1] <= len(x):
            return np.zeros((len(x), 0))
        sample = x[:, :: x.shape[1] // 5000 + 1]
        null = spans.column_span(sample, np.ones(sample.shape[1]), has_intercept).null
        return spans.column_span(x, np.ones(x.shape[1]), has_intercept).null if null.size else null

    def _sample(
        self,
        law: LinearLaw,
        precision: np.ndarray | None,
        target: np.ndarray,
        weights: np.ndarray,
        seed: int,
        prior_precision: np.ndarray | None = None,
    ) -> LinearLaw:
        """The posterior about a mode.

        Laplace draws need the `precision` there, and samplers that of the prior on the standardised coefficients.
        """
        model, first = self.model, int(self.design.intercept)
        if model.inference == "map":
            return law
        if model.inference == "laplace":
            assert precision is not None
            noise = np.random.default_rng(seed).standard_normal((model.draws or 1000, len(precision)))
            points = law.values + linalg.solve_triangular(np.linalg.cholesky(precision).T, noise.T).T
            return replace(law, values=points, posterior=Posterior("laplace", {}, points, {}))
        from eifkit.models.bayes.stock import programs

        fit, count = law.fit, len(target)
        mode = law.values[: len(law.values) - fit.has_scale].reshape(count, -1)
        slopes, root, intercept_prior = mode[:, first:], None, None
        if model.prior is not None:
            assert prior_precision is not None
            # What is sampled has independent priors of the stated scale, and `root` makes it the slopes.
            is_slope, mode = self._prior.is_slope, mode @ fit.basis.T
            whitening = model.prior * np.linalg.cholesky(prior_precision[np.ix_(is_slope, is_slope)]).T
            root, slopes = np.linalg.inv(whitening), (whitening @ mode[:, first:].ravel()).reshape(count, -1)
            fit = replace(fit, basis=np.eye(mode.shape[1]), penalty=prior_precision, ridge=None)
            if first and prior_precision[0, 0]:
                intercept_prior = INTERCEPT_PRIOR
        start = {"intercept": mode[:, :first], "slopes": slopes}
        start = {name: value for name, value in start.items() if value.size}
        family = "normal" if fit.has_scale else fit.family.name.replace("bernoulli", model.link or "logit")
        arguments = {
            "design": (fit.basis.T @ self.design.stacked)[first:],
            "target": target,
            "weights": weights,
            "family": family,
            "prior": model.prior,
            "intercept_prior": intercept_prior,
            "has_intercept": self.design.intercept,
            "root": root,
        }
        scale = {"log_scale": law.values[-1]} if fit.has_scale else {}
        label = f"the model of {self.problem.response.name}"
        posterior = fit_posterior(
            programs.glm, arguments, seed=seed, start=start | scale, label=label, **model._settings()
        )
        size = len(posterior.unconstrained)
        linear = np.concatenate(
            [np.zeros((size, count, 0)), *(posterior.draws[name] for name in start)], axis=-1
        )
        if root is not None:
            mixed = linear[..., first:].reshape(size, len(root)) @ root.T
            linear[..., first:] = mixed.reshape(size, *slopes.shape)
        points = np.column_stack([linear.reshape(size, -1), *(posterior.draws[name] for name in scale)])
        return replace(law, fit=fit, values=points, posterior=posterior, diagnostics=posterior.diagnostics)
