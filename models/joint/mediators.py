"""One model of all the mediators, fitted once for every marginal and conditional law of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.design.matrices import Design
from eifkit.models.glm.families import Normal
from eifkit.models.glm.model import GLM
from eifkit.models.glm.pooling import normal_ridge
from eifkit.models.glm.priors import DEFAULT_PRIOR, SlopePrior
from eifkit.models.joint.mediator_laws import Gaussian, MediatorsLaw
from eifkit.models.protocol import Column, Model, Prepared, Problem, Traits, traits_of
from eifkit.models.threads import threads_for

#: The most combinations of the discrete mediators' levels, which every marginal law sums over.
MOST_CELLS = 1024


@dataclass(frozen=True)
class Mediators:
    """A joint model of the mediators given the treatment and the covariates, for `catalog.mediator_effects`.

    The continuous mediators are jointly normal with one covariance, and their means are fitted by least
    squares, pooled as a GLM's are where the rows are too few for the columns. Discrete mediators come first:
    each is modelled given those whose names sort before its own, and they all shift the continuous ones' means.

    Args:
        formula: The terms of the means, in the treatment and the covariates. The default is main effects.
        discrete: The model of each discrete mediator. The default is `GLM(formula)`.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> a, (e1, e2, e3) = np.arange(400) % 2, np.random.default_rng(0).normal(size=(3, 400))
    >>> frame = pd.DataFrame({"a": a, "m1": a / 2 + e1, "m2": e1 / 4 + e2, "y": a + 2 * e1 + e3})
    >>> effects = ek.catalog.mediator_effects("a", "y", mediators=["m1", "m2"], graph="m1 -> m2")
    >>> round(ek.fit(effects, frame, {"mediators": ek.models.Mediators("a")}).estimate["m1", "total"])
    1
    """

    formula: str | None = None
    discrete: Model | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str | None):
            raise EifkitError(f'A formula is text such as "a * age + sex", not {self.formula!r}.')
        if self.discrete is not None and (
            isinstance(self.discrete, type) or not isinstance(self.discrete, Model)
        ):
            raise EifkitError(f"discrete takes a model such as GLM(link='probit'), not {self.discrete!r}.")
        if traits_of(self.discrete).given_draws:
            raise EifkitError(
                "discrete is fitted to each discrete mediator, so it cannot be a model with given draws."
            )

    @property
    def traits(self) -> Traits:
        """The discrete mediators' model may adapt to the data. Draws of it are reduced to a point."""
        if self.discrete is None:
            return Traits(parametric=True, names_predictors=self.formula is not None)
        inner = traits_of(self.discrete)
        names_predictors = self.formula is not None or inner.names_predictors
        return replace(inner, sampled=False, names_predictors=names_predictors)


@dataclass(frozen=True, eq=False)
class MediatorsOf:
    """The model of some named columns. A law that is not given the treatment averages over `propensity`."""

    model: Mediators
    mediators: tuple[Column, ...]
    treatment: str
    covariates: tuple[str, ...]
    propensity: Model

    @property
    def traits(self) -> Traits:
        """Those of the mediators' model. It serves every conditioning set, whatever its formula names."""
        return replace(self.model.traits, names_predictors=False)

    @property
    def cells(self) -> int:
        return int(np.prod([len(column.levels or (0,)) for column in self.mediators], dtype=float))

    def check_use(self, method: str, variance: str | None, alone: bool) -> None:
        """It is an ordinary likelihood, which serves every method."""

    def prepare_joint(self, columns: Mapping[str, Column], data: Mapping[str, np.ndarray]) -> Prepared:
        if self.cells > MOST_CELLS:
            raise EifkitError(
                f"The discrete mediators have {self.cells:,} combinations of levels, and a joint model sums over "
                f'at most {MOST_CELLS:,}. Model each law apart, with models={{"mediators": GLM()}}.'
            )
        covariates, rows = tuple(columns[name] for name in self.covariates), len(data[self.treatment])
        baseline = (*covariates, columns[self.treatment])
        mediators = sorted(self.mediators, key=lambda column: column.name)
        discrete = tuple(column for column in mediators if column.levels is not None)
        continuous = tuple(column.name for column in mediators if column.levels is None)

        def problem(response: Column, predictors: tuple[Column, ...], earlier: tuple[Column, ...]) -> Problem:
            names = [column.name for column in (response, *predictors, *earlier)]
            own = {name: data[name] for name in names}
            treatments = () if response.name == self.treatment else (self.treatment,)
            return Problem(response, predictors, own, rows, "law", earlier, treatments=treatments)

        if self.model.discrete is not None and not discrete:
            raise EifkitError("Mediators has a model for discrete mediators, but none is discrete. Drop it.")
        model = self.model.discrete or GLM(self.model.formula)
        chain = {self.treatment: self.propensity.prepare(problem(baseline[-1], covariates, ()))}
        chain |= {c.name: model.prepare(problem(c, baseline, discrete[:i])) for i, c in enumerate(discrete)}
        design = None
        if continuous:
            design = Design(self.model.formula, problem(Column(continuous[0]), baseline, discrete))
        responses = np.array([data[name] for name in continuous])
        return PreparedMediators(self, chain, design, continuous, responses)


@dataclass(eq=False)
class PreparedMediators:
    model: MediatorsOf
    #: The treatment's model, and then the discrete mediators'.
    chain: dict[str, Prepared]
    design: Design | None
    continuous: tuple[str, ...]
    responses: np.ndarray

    @property
    def description(self) -> str:
        _, *discrete = self.chain.values()
        parts = []
        if self.continuous:
            parts.append(f"{len(self.continuous)} jointly normal: {self.design}")
        if discrete:
            parts.append(f"{len(discrete)} discrete, from {discrete[0].description}")
        return f"Mediators({'; '.join(parts)})"

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> MediatorsLaw:
        chain = {name: prepared.fit(weights, seed).collapse() for name, prepared in self.chain.items()}
        gaussian = None if self.design is None else self._fit_gaussian(self.design, weights)
        return MediatorsLaw(self.model.covariates, chain, gaussian)

    @cached_property
    def _prior(self) -> SlopePrior:
        assert self.design is not None
        return SlopePrior(self.design, Normal())

    def _fit_gaussian(self, design: Design, counts: np.ndarray) -> Gaussian:
        weights = counts / counts.sum()
        centre = self.responses @ weights if design.intercept else np.zeros(len(self.responses))
        scale = np.sqrt((self.responses - centre[:, None]) ** 2 @ weights)
        scale = np.where(scale > 1e-13 * np.abs(centre), scale, np.inf)
        targets, root = (self.responses - centre[:, None]) / scale[:, None], np.sqrt(weights)
        middle = weights @ design.matrix if design.intercept else np.zeros(len(design.names))
        columns = design.matrix - middle
        columns, responses = columns * root[:, None], targets * root
        with threads_for(len(design.blockwise)):
            ridge = normal_ridge(self._prior, DEFAULT_PRIOR, design.blockwise, targets, counts)
        if ridge is not None:
            # A ridge is the Gram matrix of further rows, in which every response is zero.
            sizes, axes = np.linalg.eigh(ridge.matrix[design.intercept :, design.intercept :] / counts.sum())
            columns = np.concatenate([columns, (axes * np.sqrt(np.maximum(sizes, 0.0))).T])
            responses = np.pad(responses, ((0, 0), (0, len(sizes))))
        solution, _, rank, _ = np.linalg.lstsq(columns, responses.T, rcond=1e-10)
        if rank < len(solution):
            # The shortest solution in the prior's coordinates gives a level that the rows lack the others' mean.
            axes = self._prior.column_root[design.intercept :, design.intercept :]
            solution = axes @ np.linalg.lstsq(columns @ axes, responses.T, rcond=1e-10)[0]
        slopes = solution.T
        residuals = responses - slopes @ columns.T
        covariance = residuals @ residuals.T
        if ridge is not None:
            covariance /= 1 - ridge.lost / counts.sum()
        values, vectors = np.linalg.eigh(covariance)
        if values[0] < 1e-11:
            tied = [
                name for name, share in zip(self.continuous, vectors[:, 0], strict=True) if abs(share) > 1e-4
            ]
            raise EifkitError(
                f"The mediators have no joint density: in the training rows, nothing is left of the variation in "
                f"{', '.join(tied[:8])} given the other columns. Drop a mediator that is constant or is a sum of "
                "others, or use more rows."
            )
        coefficients = np.column_stack([-slopes @ middle, slopes]) if design.intercept else slopes
        return Gaussian(self.continuous, design, centre, scale, coefficients, covariance, ridge)
