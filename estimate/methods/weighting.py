"""Weighting: some means of the estimand are replaced by their derived weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.nodes import Mean
from eifkit.derive.core.parameters import rewritten
from eifkit.derive.core.walks import definitions, is_regression
from eifkit.errors import EifkitError
from eifkit.estimate.methods.method import BOOTSTRAPS, Method
from eifkit.estimate.methods.plug_in import PlugIn
from eifkit.estimate.scores.components import Component, Estimate, Estimator, inner_means
from eifkit.estimate.scores.crossfit import CrossFit


class Weighting:
    """The component as E[weight x integrand] at some of its nodes, with each weight scaled to mean one.

    This is an identity when the component is affine in those nodes. What is left of it when they are
    zero is estimated by plug-in.
    """

    def __init__(self, component: Component, nodes: Sequence[Mean | Prospect]) -> None:
        self.steps: Sequence[Step] = [step for step in component.inner_steps if step.node in nodes]
        beside = [formula for step in self.steps for formula in (step.adjoint.factor, _response(step.node))]
        if not set(nodes).isdisjoint(definitions(*beside)):
            raise EifkitError(
                "Weighting needs an estimand that is linear in the means that it replaces, and this one "
                'multiplies or nests them. Name one of them with through=, or use method="one-step".'
            )
        self._rest = rewritten(component.mean, replacements=dict.fromkeys(nodes, sp.S.Zero))
        self._totals = [component.weighted(step, _response(step.node)) for step in self.steps]
        self._weights = [component.weight(step) for step in self.steps]
        self.formulas: Sequence[sp.Expr] = [self._rest, *self._totals, *self._weights]

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        means = [fits.mean(values) for values in fits.at_rows(*self._totals, *self._weights)]
        count = len(self._totals)
        with np.errstate(invalid="ignore"):
            ratios = [total / weight for total, weight in zip(means[:count], means[count:], strict=True)]
        return Estimate(sum(ratios, fits.combine([self._rest]).T))


def _response(node: Mean | Prospect) -> sp.Expr:
    return node.reweighted if isinstance(node, Prospect) else node.integrand


def _weighting(component: Component) -> Estimator:
    nodes: Sequence[Mean | Prospect] | None = component.through
    if nodes is None:
        nodes = tuple(
            node for node in inner_means(component) if is_regression(node) or isinstance(node, Prospect)
        )
    return Weighting(component, nodes) if nodes else PlugIn(component)


WEIGHTING = Method(
    "weighting",
    _weighting,
    options=("through", "clip", "kernel", "riesz", "form"),
    variances=("sandwich", *BOOTSTRAPS),
)
