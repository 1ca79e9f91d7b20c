"""The plug-in: the estimand under the fitted laws."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from eifkit.derive.calculus.sweep import Step
from eifkit.estimate.methods.method import BOOTSTRAPS, Method
from eifkit.estimate.scores.components import Component, Estimate
from eifkit.estimate.scores.crossfit import CrossFit


class PlugIn:
    steps: Sequence[Step] = ()

    def __init__(self, component: Component) -> None:
        self._mean = component.mean
        self.formulas: Sequence[sp.Expr] = [component.mean]

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        return Estimate(fits.scalar(self._mean))


PLUG_IN = Method(
    "plug-in",
    PlugIn,
    options=("kernel", "form"),
    variances=("sandwich", *BOOTSTRAPS),
    has_weights=False,
    keeps_draws=True,
)
