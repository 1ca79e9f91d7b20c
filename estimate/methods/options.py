"""The settings of a fit, checked against each other. An option is honoured or refused, never ignored."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

from eifkit.checks import check_choice, check_count
from eifkit.derive.core.smoothing import Kernel
from eifkit.errors import EifkitError

METHODS = ("one-step", "plug-in", "weighting", "tmle", "posterior", "inverse-cdf", "least-squares")
#: The methods whose influence function is the efficient one.
DEBIASED = ("one-step", "tmle", "inverse-cdf")
VARIANCES = ("eif", "sandwich", "bootstrap", "bootstrap-t")
STABILISATIONS = ("hajek", "logit-shift", "regression")


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` besides the estimands, the data and the models. None is the default."""

    method: str = "one-step"
    form: str = "density"
    variance: str | None = None
    resamples: int | None = None
    relearn: bool = False
    through: Any = None
    stabilise: str | None = None
    clip: float | None = None
    trim: float | None = None
    kernel: Kernel | None = None
    thresholds: int | None = None
    weights: str | None = None
    cluster: str | None = None
    #: The covariates whose missing values are marked by indicators.
    indicated: tuple[str, ...] = ()
    points: int = 1024
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("variance", self.variance, (None, *VARIANCES))
        check_choice("stabilise", self.stabilise, (None, *STABILISATIONS))
        check_count("seed", self.seed, 0)
        check_count("points", self.points, 16)
        for name in "resamples", "thresholds":
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 2)
        if self.clip is not None and not (isinstance(self.clip, Real) and 0 < self.clip < 1):
            raise EifkitError(f"clip is the least probability to divide by, such as 0.01; got {self.clip!r}.")
        if self.trim is not None and (
            self.trim is True or not (isinstance(self.trim, Real) and self.trim > 0)
        ):
            raise EifkitError(f"trim is the largest score to keep, such as log(n); got {self.trim!r}.")
        for conflict, message in self._conflicts():
            if conflict:
                raise EifkitError(message)

    @property
    def interval(self) -> str | None:
        """The variance that was asked for, or the default one where that is valid."""
        if self.method == "least-squares":
            return self.variance or "sandwich"
        return self.variance or ("eif" if self.method in DEBIASED else None)

    @property
    def is_bootstrap(self) -> bool:
        return self.variance in ("bootstrap", "bootstrap-t")

    @property
    def default_folds(self) -> int:
        return (
            5
            if self.method in DEBIASED and self.variance != "sandwich" and self.stabilise != "regression"
            else 1
        )

    def _conflicts(self) -> list[tuple[bool, str]]:
        method, refits = self.method, self.method == "tmle" or self.stabilise == "regression"
        return [
            (
                self.resamples is not None and not self.is_bootstrap,
                'resamples= needs variance="bootstrap" or "bootstrap-t".',
            ),
            (
                self.variance == "eif" and method in ("plug-in", "weighting", "least-squares"),
                f"The efficient influence function is not the influence function of the {method} estimator. "
                'Use variance="sandwich" or "bootstrap".',
            ),
            (
                self.variance == "sandwich" and refits,
                'The sandwich does not cover targeting or weighted refits. Use variance="eif" or "bootstrap".',
            ),
            (
                self.relearn is not False and not (self.relearn is True and self.is_bootstrap),
                'relearn is True or False, and True needs variance="bootstrap" or "bootstrap-t".',
            ),
            (
                self.trim is not None and (method != "one-step" or self.variance == "sandwich"),
                'trim= drops scores of method="one-step", and the sandwich does not cover that.',
            ),
            (
                method == "least-squares" and bool(self.form != "density" or self.clip or self.kernel),
                "Least squares has no weights or densities, so form=, clip= and kernel= cannot apply.",
            ),
            (
                self.through is not None and method != "weighting",
                'through= chooses the means that method="weighting" replaces. Use it with that.',
            ),
            (
                self.stabilise is not None
                and method != "one-step"
                and (refits or method not in ("posterior", "inverse-cdf")),
                f'stabilise= changes the weights of the one-step estimator, and method="{method}" is not one.',
            ),
            (
                self.clip is not None and method == "plug-in",
                "The plug-in has no weights, so clip= cannot apply.",
            ),
        ]
