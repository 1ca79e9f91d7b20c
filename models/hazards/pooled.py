"""A GLM of a hazard that is pooled over the steps, fitted without a row for each person and step.

On the scale of its link, the hazard is the crude one of its step, plus a polynomial in the share of rows that
have left, plus the terms of the predictors. The crude hazard carries any spikes, such as visits or the end of a
study. The polynomial is the smooth way in which the risk set drifts from the sample.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import expit, logit

from eifkit.deferred import linalg
from eifkit.errors import EifkitError
from eifkit.models.bayes.samplers import DRAWS
from eifkit.models.design.matrices import Design
from eifkit.models.glm.model import GLM
from eifkit.models.glm.priors import INTERCEPT_PRIOR, SlopePrior
from eifkit.models.hazards.risk_sets import CrudeLaw, RiskSets, StepLaw, on_first_axis
from eifkit.models.newton import NoSolution, Proposal, damped_newton
from eifkit.models.protocol import Values
from eifkit.models.threads import threads_for

#: The degree of the baseline's polynomial, and the scale of the prior on its coefficients.
DEGREE, BASELINE_PRIOR = 3, 2.5
#: The same scale for a treatment's own polynomial, and the most columns of treatments that each get one.
BY_ARM_PRIOR, MOST_BY_ARM = 0.5, 5
#: The most pairs of a row and a step that are in memory at once.
PAIRS_AT_ONCE = 2**16

#: The log likelihood, its gradient, and its curvature.
Climb = tuple[float, np.ndarray, np.ndarray]


@dataclass(eq=False)
class PreparedPooled:
    model: GLM
    risks: RiskSets
    design: Design

    @property
    def is_logistic(self) -> bool:
        """The other link, the complementary log-log, is that of proportional hazards in continuous time."""
        return self.model.link == "logit" or not self.risks.grid.is_continuous

    @cached_property
    def by_arm(self) -> Design:
        """The columns that have a polynomial of their own: a constant, and without a formula the treatments."""
        problem = self.risks.problem
        treatments = tuple(column for column in problem.predictors if column.name in problem.treatments)
        design = Design(None, replace(problem, predictors=treatments))
        if self.model.formula is None and len(design.names) <= MOST_BY_ARM:
            return design
        return Design(None, replace(problem, predictors=()))

    @property
    def description(self) -> str:
        model, arms = self.model, self.by_arm.columns
        parts = [
            f"pooled {'logit' if self.is_logistic else 'cloglog'}: {self.design}",
            f"smooth baseline by {', '.join(arms)}" if arms else "smooth baseline",
            "no prior on the slopes" if model.prior is None else f"prior {model.prior:g}",
        ]
        if model.inference != "map":
            parts.append(model.inference)
        return f"GLM({'; '.join(parts)})"

    def fit(self, weights: np.ndarray, seed: int) -> StepLaw:
        crude, informs = self.risks.crude(weights)
        if not informs.any():
            return CrudeLaw(crude)
        offset = logit(crude[informs]) if self.is_logistic else np.log(-np.log1p(-crude[informs]))
        at_risk = np.add(*self.risks.counts(weights))[informs]
        gone = (at_risk[0] - at_risk) / (np.ptp(at_risk) or 1.0)
        basis = legvander(2 * gone - 1, min(DEGREE, len(gone) - 1))
        likelihood = _Likelihood(self, weights, informs, offset, basis)
        try:
            with threads_for(1):
                mode, curvature = _mode(likelihood, self._precision(basis.shape[1]))
        except (NoSolution, np.linalg.LinAlgError):
            raise EifkitError(
                f"The fit of {self.risks.name} by {self.description} did not converge, as when a predictor "
                "separates those who leave from the others. Use a prior such as prior=2.5, or fewer terms."
            ) from None
        law = PooledLaw(self, crude, informs, offset, basis, mode[None])
        if self.model.inference == "map":
            return law
        noise = np.random.default_rng(seed).standard_normal((len(mode), self.model.draws or DRAWS))
        points = mode + linalg.solve_triangular(np.linalg.cholesky(curvature).T, noise).T
        return replace(law, points=points, draws=len(points))

    def _precision(self, terms: int) -> np.ndarray:
        """Of each polynomial's coefficients in turn, and then of the slopes."""
        scales = np.full((len(self.by_arm.names) + 1, terms), BY_ARM_PRIOR)
        scales[0] = BASELINE_PRIOR
        # A treatment's constant is its slope, which the design has.
        scales[:, 0], scales[0, 0] = 1e-6, INTERCEPT_PRIOR
        first = int(self.design.intercept)
        if self.model.prior is None:
            slopes = 1e-8 * np.eye(len(self.design.names))
        else:
            prior = SlopePrior(self.design, SimpleNamespace(predictors=1))
            slopes = prior.stated(self.model.prior, False)[first:, first:]
        return linalg.block_diag(np.diag(scales.ravel() ** -2), slopes)


class _Likelihood:
    """Sums over the informative steps, for a few rows at a time. Rows are sorted, so that each part is a full block."""

    def __init__(
        self,
        owner: PreparedPooled,
        weights: np.ndarray,
        informs: np.ndarray,
        offset: np.ndarray,
        basis: np.ndarray,
    ) -> None:
        risks, self._offset, self._basis, self._is_logistic = owner.risks, offset, basis, owner.is_logistic
        last = np.searchsorted(np.flatnonzero(informs), risks.last, "right") - 1
        rows = np.flatnonzero((weights > 0) & (last >= 0))
        rows = rows[np.argsort(-last[rows], kind="stable")]
        self._last, self._weights = last[rows], weights[rows]
        self._leaves = (risks.leaves & informs[risks.last])[rows]
        self._x, self._z = owner.design.matrix[rows], owner.by_arm.stacked[:, rows]
        self.size = len(self._z) * basis.shape[1] + self._x.shape[1]

    def __call__(self, point: np.ndarray) -> Climb:
        basis, (arms, rows), (steps, terms) = self._basis, self._z.shape, self._basis.shape
        baselines = basis @ point[: arms * terms].reshape(arms, terms).T
        baselines[:, 0] += self._offset
        linear, height, start = self._x @ point[arms * terms :], 0.0, 0
        by_row = np.empty((rows, 1 + terms))
        by_step, pairs = np.zeros((steps, arms)), np.zeros((steps, arms**2))
        while start < rows:
            count = self._last[start] + 1
            part = slice(start, start + max(1, PAIRS_AT_ONCE // count))
            z = self._z[:, part]
            own, slope, bend = self._cells(baselines[:count] @ z + linear[part], part)
            height += own
            by_row[part, 0], by_row[part, 1:] = slope.sum(axis=0), bend.T @ basis[:count]
            by_step[:count] += slope @ z.T
            pairs[:count] += bend @ (z[:, None] * z).reshape(arms**2, -1).T
            start = part.stop
        size = arms * terms
        within = np.einsum("kgh,ka,kb->gahb", pairs.reshape(steps, arms, arms), basis, basis).reshape(
            size, size
        )
        across = (self._z.T[:, :, None] * by_row[:, None, 1:]).reshape(rows, size).T @ self._x
        # The first term of the basis is constant.
        curvature = np.block([[within, across], [across.T, (self._x.T * by_row[:, 1]) @ self._x]])
        return height, np.append(by_step.T @ basis, by_row[:, 0] @ self._x), curvature

    def _cells(self, predictor: np.ndarray, part: slice) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood of some rows, and for each step and row its slope and minus its second derivative."""
        last, weights, leaving = self._last[part], self._weights[part], np.flatnonzero(self._leaves[part])
        exits = last[leaving], leaving
        rate = np.exp(np.minimum(predictor, 30.0))
        own, at_exits = rate[exits], weights[leaving]
        exposure = (np.arange(len(rate))[:, None] <= last) * weights
        if self._is_logistic:
            height = at_exits @ predictor[exits] - np.vdot(exposure, np.log1p(rate))
            spared = 1 / (1 + rate)
            slope = -rate * spared * exposure
            bend = -slope * spared
            slope[exits] += at_exits
            return height, slope, bend
        exposure[exits] = 0.0
        bend, chance = rate * exposure, -np.expm1(-own)
        height, slope, rise = at_exits @ np.log(chance) - bend.sum(), -bend, own * np.exp(-own) / chance
        slope[exits], bend[exits] = at_exits * rise, at_exits * rise * (rise + own - 1)
        return height, slope, bend


def _mode(likelihood: _Likelihood, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's mode, and its curvature there."""
    curvatures: list[np.ndarray] = []

    def posterior(point: np.ndarray) -> Climb:
        with np.errstate(all="ignore"):
            height, gradient, curvature = likelihood(point)
        return height - point @ precision @ point / 2, gradient - precision @ point, curvature + precision

    def propose(_: np.ndarray, state: Climb) -> Proposal[Climb]:
        height, gradient, curvature = state
        curvatures[:] = [curvature]
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < 1e-6:
            return Proposal(step)
        return Proposal(step, lambda trial: new if (new := posterior(trial))[0] > height else None)

    start = np.zeros(likelihood.size)
    mode = damped_newton(propose, start, posterior(start), halvings=30)
    return mode, curvatures[0]


@dataclass(frozen=True, eq=False)
class PooledLaw(StepLaw):
    owner: PreparedPooled
    crude: np.ndarray
    #: The steps that the model covers, with the crude hazard on the link's scale and the basis in each of them.
    informs: np.ndarray
    offset: np.ndarray
    basis: np.ndarray
    #: A row of parameters for each draw, or one for the mode.
    points: np.ndarray
    draws: int = 0

    def hazards(self, given: Values, count: int) -> np.ndarray:
        design, by_arm, draws = self.owner.design, self.owner.by_arm, len(self.points)
        polynomials, slopes = np.split(self.points, [self.points.shape[1] - len(design.names)], axis=1)
        baselines = np.zeros((len(self.crude), draws, 1 + len(by_arm.names)))
        baselines[self.informs] = np.einsum(
            "kt,dat->kda", self.basis, polynomials.reshape(draws, -1, self.basis.shape[1])
        )
        baselines[self.informs, :, 0] += self.offset[:, None]
        slopes = np.pad(slopes, ((0, 0), (int(design.intercept), 0)))
        predictor = by_arm.predict(baselines[:count], given) + design.predict(slopes[None], given)
        if self.owner.is_logistic:
            values = expit(predictor)
        else:
            values = -np.expm1(-np.exp(np.minimum(predictor, 30.0)))
        others = ~self.informs[:count]
        values[others] = on_first_axis(self.crude[:count][others], given)
        return values

    def is_smooth(self, columns: Collection[str]) -> bool:
        return self.owner.design.is_smooth(columns)

    def select(self, draws: slice) -> StepLaw:
        return replace(self, points=self.points[draws], draws=len(self.points[draws])) if self.draws else self

    def collapse(self) -> StepLaw:
        return replace(self, points=self.points.mean(axis=0, keepdims=True), draws=0)
