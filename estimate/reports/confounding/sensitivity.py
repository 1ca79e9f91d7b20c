"""Bounds on each estimate under an unmeasured confounder, and its robustness values."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
from scipy.special import ndtri, stdtrit

from eifkit.checks import check_finite, check_number
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.reports.confounding import benchmarks
from eifkit.estimate.reports.confounding.bounds import Bound
from eifkit.estimate.reports.confounding.moments import Moments, linear_part, moments_of, ratio_means
from eifkit.estimate.reports.confounding.ratios import RatioBound
from eifkit.estimate.reports.layouts import averaged
from eifkit.estimate.reports.rendering import Section, Tables
from eifkit.estimate.scores.combination import Combination

#: Each of a confounder's two shares, unless another is stated.
SHARE = 0.03


@dataclass(frozen=True)
class Confounder:
    """The arguments of `result.sensitivity`."""

    outcome: float
    treatment: float
    correlation: float
    level: float
    null: float | None
    benchmark: Sequence[str] | None
    times: float

    def __post_init__(self) -> None:
        check_number("outcome", self.outcome, "a share from 0 to 1", lambda x: 0 <= x <= 1)
        check_number("treatment", self.treatment, "a share from 0 to below 1", lambda x: 0 <= x < 1)
        check_number(
            "correlation", self.correlation, "between -1 and 1, and not 0", lambda x: 0 < abs(x) <= 1
        )
        check_number("level", self.level, "from 0.5 to below 1", lambda x: 0.5 <= x < 1)
        check_finite("times", self.times, above=0)
        if self.null is not None:
            check_finite("null", self.null)
        if self.benchmark is None and self.times != 1:
            raise EifkitError(
                "times= multiplies the strength of a covariate, so it needs benchmark= to name one."
            )
        if self.benchmark is not None and (self.outcome, self.treatment) != (SHARE, SHARE):
            raise EifkitError("benchmark= measures the confounder's two shares, so do not give them as well.")

    def strength(self, outcome: Any, treatment: Any) -> Any:
        return abs(self.correlation) * np.sqrt(outcome * treatment / (1 - treatment))

    def __str__(self) -> str:
        if self.benchmark is None:
            return (
                f"that explains {100 * self.outcome:.3g}% of the outcome's residual variance and "
                f"{100 * self.treatment:.3g}% of the weights' second moment"
            )
        multiple = "" if self.times == 1 else f"{self.times:g} times "
        return (
            f"{multiple}as strong as {' with '.join(self.benchmark)}, which explains the shares below of the outcome's "
            "residual variance and of the weights' second moment"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Tables):
    """How far a confounder of a stated strength could move each estimate."""

    _bounds: dict[Hashable, Bound | RatioBound]
    #: For each estimand, the shares that the confounder explains of the outcome and of the weights.
    _shares: list[tuple[float, float]]
    _confounder: Confounder
    #: The critical value of a two-sided interval.
    _critical: float
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimand: the bounds, their one-sided limits, the robustness values, and any E-values."""
        confounder, rows = self._confounder, []
        for bound, shares in zip(self._bounds.values(), self._shares, strict=True):
            strength = confounder.strength(*shares)
            row = {"estimate": bound.estimate}
            row["lower"], lower_limit = bound.at(strength, -1)
            row["upper"], upper_limit = bound.at(strength, 1)
            row |= {"lower_limit": lower_limit, "upper_limit": upper_limit}
            values = (_equal_share(least / abs(confounder.correlation)) for least in bound.to_reach())
            row["robustness_value"], row["robustness_value_limit"] = values
            if confounder.benchmark is not None:
                row["outcome_share"], row["treatment_share"] = shares
            if isinstance(bound, RatioBound):
                row["e_value"], row["e_value_limit"] = bound.e_values(self._critical)
            rows.append(row)
        return pd.DataFrame(rows, pd.Index(list(self._bounds)))

    def plot(self) -> Any:
        """A matplotlib Figure: contours of the bound nearer the null, over both strengths of the confounder."""
        from eifkit.estimate.reports.confounding.contours import plot_sensitivity

        confounder, values = self._confounder, self.to_frame()["robustness_value"]
        name = "stated confounder"
        if confounder.benchmark is not None:
            name = f"{confounder.times:g} × {', '.join(confounder.benchmark)}"
        return plot_sensitivity(self._bounds, values, confounder.strength, self._shares, name)

    def _sections(self) -> Iterator[Section]:
        confounder, frame = self._confounder, self.to_frame()
        nulls = {bound.null for bound in self._bounds.values()}
        null = f"{nulls.pop():g}" if len(nulls) == 1 else "no effect"
        yield (
            "Sensitivity to unmeasured confounding",
            f"The bounds allow a confounder {confounder}, with a correlation of {confounder.correlation:g} between "
            f"the two. Each limit is one-sided, at {100 * confounder.level:g}%. One that explains the robustness "
            f"value of both could bring a bound, or its limit, to {null}.",
        )
        yield "", frame.filter(regex="^(?!e_value)")
        if "e_value" in frame:
            yield (
                "E-values",
                "To bring the ratio of the arms' means to 1, a confounder needs a risk ratio of at least the E-value "
                "with both the treatment and the outcome. The limit is the same for its two-sided interval.",
            )
            yield "", frame[["e_value", "e_value_limit"]].dropna()
        yield "Notes", "\n".join(self.notes)


def sensitivity(fit: Fit, confounder: Confounder) -> Sensitivity:
    plan, inference, notes = fit.plan, fit.inference, []
    formulas = {label: linear_part(plan, label) for label in plan.estimands}
    if not plan.options.recipe.is_debiased or inference.influence is None:
        raise EifkitError(
            f'Sensitivity needs both nuisances and the influence function, which method="{plan.options.method}" '
            'does not give. Use method="one-step" or "tmle".'
        )
    reduced = None if confounder.benchmark is None else benchmarks.without(fit, confounder.benchmark)
    bounds, shares = dict[Hashable, Bound | RatioBound](), []
    for index, (label, formula) in enumerate(formulas.items()):
        moments = moments_of(plan, fit.trained.points, label, formula)
        if moments.fault:
            warnings.warn(moments.fault, EifkitWarning, stacklevel=3)
            notes.append(moments.fault)
        if ratio_means(plan, label):
            bounds[label] = _ratio_bound(fit, label, moments, confounder)
        else:
            bounds[label] = _linear_bound(fit, index, moments, confounder)
        if reduced is None:
            shares.append((confounder.outcome, confounder.treatment))
        else:
            shares.append(benchmarks.shares(moments, moments_of(*reduced, label, formula), confounder.times))
    for part, values in zip(("the outcome's fit", "the weights"), zip(*shares, strict=True), strict=True):
        if reduced is not None and not all(values):
            notes.append(
                f"Beside the other covariates, the benchmark adds nothing to {part}, so a confounder like it would "
                "not move the estimate. That is no evidence against a stronger one."
            )
    if inference.kind != "eif":
        notes.append("The limits come from influence functions, and assume that every model is right.")
    if plan.options.clip is not None:
        notes.append("The bounds use the propensities before clipping, since clipping would narrow them.")
    return Sensitivity(bounds, shares, confounder, _critical(fit, (1 + confounder.level) / 2), tuple(notes))


def _critical(fit: Fit, level: float) -> float:
    degrees = fit.plan.sample.degrees(1)
    return float(ndtri(level) if degrees is None else stdtrit(degrees[0], level))


def _linear_bound(fit: Fit, index: int, moments: Moments, confounder: Confounder) -> Bound:
    assert fit.inference.influence is not None
    scale = float(np.sqrt(moments.noise * moments.size))
    of_scale = _of_product(moments, moments) / (2 * scale or np.inf)
    covariance = fit.plan.sample.covariance(np.stack([fit.inference.influence[index], of_scale]))
    null = fit.inference.nulls[index] if confounder.null is None else confounder.null
    return Bound(
        float(fit.inference.values[index]), scale, covariance, _critical(fit, confounder.level), null
    )


def _ratio_bound(fit: Fit, label: Hashable, both: Moments, confounder: Confounder) -> RatioBound:
    """`both` has the moments of the two means' sum, which less their own leaves twice their cross moment."""
    plan, formula = fit.plan, fit.plan.formula_of(label)
    if plan.options.trim is not None:
        raise EifkitError("Sensitivity of a ratio needs the two means that it is made of. Fit without trim=.")
    if confounder.null is not None:
        check_finite("null", confounder.null, above=0)
    scores: dict[Any, Any] = {
        symbol: plan.combination.parts[symbol] for symbol in plan.combination.slopes(formula)
    }
    means = Combination(list(scores), scores)(fit.trained.points, plug_in=False, influence=True)
    assert means.influence is not None
    first, second = (moments_of(plan, fit.trained.points, label, score.mean) for score in scores.values())
    outcome = plan.table.observed(averaged(ratio_means(plan, label)[0]).columns[0])
    top = 1.0 if np.isin(outcome, (0, 1)).all() else np.inf
    if outcome.min() < 0 or not ((means.values > 0) & (means.values < top)).all():
        raise EifkitError(
            f"Sensitivity of the ratio {label!r} needs an outcome that is never negative, and means inside its "
            "range. Fit the difference in its place."
        )
    # From the moments of the first mean, the sum and the second, to S11, S12 and S22.
    mixing, each = np.array([[1, 0, 0], [-0.5, 0.5, -0.5], [0, 0, 1]]), (first, both, second)
    products = mixing @ [both.noise * moments.size for moments in each]
    influence = np.vstack([means.influence[:, 0], mixing @ [_of_product(both, moments) for moments in each]])
    dummies = {symbol: sp.Dummy() for symbol in scores}
    return RatioBound(
        sp.lambdify(list(dummies.values()), formula.xreplace(dummies), "numpy"),
        np.concatenate([means.values[:, 0], products]),
        plan.sample.covariance(influence),
        _critical(fit, confounder.level),
        top,
        1.0 if confounder.null is None else confounder.null,
    )


def _of_product(noisy: Moments, sized: Moments) -> np.ndarray:
    """Each row's influence on the noise of one times the size of the other."""
    return noisy.noise * sized.of_size + sized.size * noisy.of_noise


def _equal_share(strength: float) -> float:
    """The share r with r / sqrt(1 - r) = strength."""
    return float(2 / (1 + np.sqrt(1 + 4 / strength**2))) if strength else 0.0
