"""The settings of a fit, checked against each other. An option is honoured or refused, never ignored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from eifkit.checks import check_choice, check_count
from eifkit.derive.core.grammar import check_form
from eifkit.derive.core.smoothing import Kernel
from eifkit.errors import EifkitError
from eifkit.estimate.methods.inverse_cdf import INVERSE_CDF
from eifkit.estimate.methods.least_squares import LEAST_SQUARES
from eifkit.estimate.methods.method import BOOTSTRAPS, SPECIAL_OPTIONS, VARIANCES, Method
from eifkit.estimate.methods.one_step import ONE_STEP
from eifkit.estimate.methods.plug_in import PLUG_IN
from eifkit.estimate.methods.posterior import POSTERIOR
from eifkit.estimate.methods.tmle import TMLE
from eifkit.estimate.methods.weighting import WEIGHTING
from eifkit.models.protocol import traits_of

METHODS = {
    method.name: method
    for method in (ONE_STEP, PLUG_IN, WEIGHTING, TMLE, POSTERIOR, INVERSE_CDF, LEAST_SQUARES)
}
STABILISATIONS = ("hajek", "capped", "logit-shift", "regression", "none")
#: What each option that only some methods honour is for.
_PURPOSES = {
    "through": "chooses the means that weighting replaces",
    "stabilise": "changes the weights of the one-step estimator",
    "clip": "puts a floor under what weights divide by",
    "trim": "drops scores of the one-step estimator",
    "kernel": "smooths a continuous treatment",
    "riesz": "learns the weights",
    "form": "chooses between densities and regressions",
}


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` besides the estimands, the data and the models. None is the default."""

    method: str = "one-step"
    form: str | None = None
    variance: str | None = None
    resamples: int | None = None
    relearn: bool = False
    through: Any = None
    stabilise: str | None = None
    clip: float | None = None
    trim: float | None = None
    riesz: Any = None
    kernel: Kernel | None = None
    thresholds: int | None = None
    weights: str | None = None
    cluster: str | None = None
    sample: int | None = None
    points: int = 1024
    seed: int = 0
    #: Whether the cap was not asked for, and so holds only in the means whose own models want it.
    caps_by_model: bool = False
    #: Whether some model's posterior adapts its shape to the rows. It is read from the models.
    has_flexible_draws: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, tuple(METHODS))
        check_choice("variance", self.variance, (None, *VARIANCES))
        check_choice("stabilise", self.stabilise, (None, *STABILISATIONS))
        check_form("density" if self.form is None else self.form)
        check_count("seed", self.seed, 0)
        check_count("points", self.points, 16)
        for name in "resamples", "thresholds", "sample":
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 2)
        if self.clip is not None and not (isinstance(self.clip, Real) and 0 < self.clip < 1):
            raise EifkitError(f"clip is the least probability to divide by, such as 0.01; got {self.clip!r}.")
        if self.trim is not None and (
            self.trim is True or not (isinstance(self.trim, Real) and self.trim > 0)
        ):
            raise EifkitError(f"trim is the largest score to keep, such as log(n); got {self.trim!r}.")
        self._check_special_options()
        self._check_variance()
        self._check_riesz()

    def for_models(self, models: Any, prefers_regression: bool = False) -> Options:
        """With the form and the stabilisation that were left open settled, as these models ask."""
        keyed = models if isinstance(models, Mapping) else {...: models}
        form, stabilise = self.form, self.stabilise
        if form is None:
            # Draws pass exactly through an integral, and through a nested regression only by a linear approximation.
            # But a flexible model's integrals take hundreds of points in each row and draw.
            default = traits_of(keyed.get(...))
            may_regress = "form" in self.recipe.options and (default.sampled or not self.recipe.needs_draws)
            form = "regression" if may_regress and (prefers_regression or default.self_tuning) else "density"
        is_flexible = any(traits.flexible and traits.sampled for traits in map(traits_of, keyed.values()))
        settled = replace(self, form=form, has_flexible_draws=is_flexible)
        is_tuning = any(traits_of(model).self_tuning for model in (*keyed.values(), self.riesz))
        if stabilise is None and is_tuning and "stabilise" in self.recipe.options:
            return replace(settled, stabilise="capped", caps_by_model=isinstance(models, Mapping))
        return replace(settled, stabilise=None if stabilise == "none" else stabilise)

    @property
    def recipe(self) -> Method:
        """The record of the method."""
        return METHODS[self.method]

    @property
    def interval(self) -> str | None:
        """The variance that was asked for, or the default one where that is valid."""
        return self.variance or self.recipe.default_variance

    @property
    def is_bootstrap(self) -> bool:
        return self.variance in BOOTSTRAPS

    @property
    def needs_stacked_sandwich(self) -> bool:
        """Whether the rows' influence has to come from differentiating through the models."""
        if self.recipe.own_models:
            return False
        return self.variance == "sandwich" or (self.variance == "bootstrap-t" and not self.recipe.is_debiased)

    @property
    def default_folds(self) -> int:
        if self.recipe.needs_draws and self.has_flexible_draws:
            return ONE_STEP.folds
        return 1 if self.variance == "sandwich" or self.stabilise == "regression" else self.recipe.folds

    def _check_special_options(self) -> None:
        for name in SPECIAL_OPTIONS:
            if getattr(self, name) not in (None, "density", "none") and name not in self.recipe.options:
                others = ", ".join(
                    f'"{method.name}"' for method in METHODS.values() if name in method.options
                )
                raise EifkitError(
                    f'{name}= {_PURPOSES[name]}, so it cannot apply to method="{self.method}". '
                    f"Drop it, or use a method that has it: {others}."
                )
        # Weighted refits are made once, on all the rows, so they serve neither draws nor thresholds.
        if self.stabilise == "regression" and (self.recipe.keeps_draws or self.recipe.on_thresholds):
            raise EifkitError(
                f'stabilise="regression" refits the models, which method="{self.method}" cannot.'
            )

    def _check_variance(self) -> None:
        recipe, variance = self.recipe, self.variance
        if self.resamples is not None and not self.is_bootstrap:
            raise EifkitError('resamples= needs variance="bootstrap" or "bootstrap-t".')
        if self.relearn is not False and not (self.relearn is True and self.is_bootstrap):
            raise EifkitError(
                'relearn is True or False, and True needs variance="bootstrap" or "bootstrap-t".'
            )
        if variance == "sandwich" and (recipe.refits or self.stabilise == "regression"):
            raise EifkitError(
                'The sandwich does not cover targeting or weighted refits. Use variance="eif" or "bootstrap".'
            )
        if variance == "sandwich" and self.trim is not None:
            raise EifkitError(
                'trim= drops scores of method="one-step", and the sandwich does not cover that.'
            )
        if variance is None or variance in recipe.variances:
            return
        if recipe.needs_draws:
            raise EifkitError("A posterior gives its own intervals. Drop variance=.")
        raise EifkitError(
            f"The efficient influence function is not the influence function of the {self.method} estimator. "
            'Use variance="sandwich" or "bootstrap".'
        )

    def _check_riesz(self) -> None:
        if self.riesz is None:
            return
        if self.clip is not None or self.stabilise == "logit-shift":
            raise EifkitError(
                'riesz= learns each weight whole, so there is no propensity to clip or shift. Use stabilise="capped".'
            )
        if self.needs_stacked_sandwich:
            raise EifkitError('The sandwich does not cover learned weights. Use variance="bootstrap".')
