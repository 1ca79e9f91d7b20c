"""Weighting: some means of the estimand are replaced by their derived weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.bridges import BridgeMoment
from eifkit.derive.core.doses.rates import undifferentiated
from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.nodes import Mean, expectation, slots_in
from eifkit.derive.core.parameters import rewritten
from eifkit.derive.core.walks import definitions, is_regression
from eifkit.errors import EifkitError
from eifkit.estimate.methods.method import BOOTSTRAPS, Method
from eifkit.estimate.methods.normalisers import normaliser
from eifkit.estimate.methods.plug_in import PlugIn
from eifkit.estimate.scores.components import Component, Estimate, Estimator, inner_means
from eifkit.estimate.scores.crossfit import CrossFit


class Weighting:
    """The component as E[weight x integrand] at some of its nodes, with each weight scaled to mean one.

    This is an identity when the component is affine in those nodes. What is left of it when they are
    zero is estimated by plug-in.
    """

    def __init__(self, component: Component, replaced: Sequence[Mean | Prospect]) -> None:
        self.steps: Sequence[Step] = [step for step in component.inner_steps if step.node in replaced]
        nodes = [step.subject for step in self.steps]
        beside = [formula for step in self.steps for formula in (step.adjoint.factor, _response(step.node))]
        if not set(nodes).isdisjoint(definitions(*beside)):
            raise EifkitError(
                "Weighting needs an estimand that is linear in the means that it replaces, and this one "
                'multiplies or nests them. Name one of them with through=, or use method="one-step".'
            )
        # The weight of a derivative averages zero, and cannot be scaled. So its response is centred.
        sloped = {undifferentiated(node) for node in definitions(component.mean) if node.varied}
        centres = {node: _overall(node.response) if node in sloped else sp.S.Zero for node in nodes}
        self._rest = rewritten(component.mean, replacements=centres)
        self._totals = [
            component.weighted(step, _response(step.node) - centres[step.subject]) for step in self.steps
        ]
        self._weights = [normaliser(component, step) for step in self.steps]
        self.formulas: Sequence[sp.Expr] = [self._rest, *self._totals, *self._weights]

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        means = [fits.mean(values) for values in fits.at_rows(*self._totals, *self._weights)]
        count = len(self._totals)
        with np.errstate(invalid="ignore"):
            ratios = [total / weight for total, weight in zip(means[:count], means[count:], strict=True)]
        return Estimate(sum(ratios, fits.combine([self._rest]).T))


def _overall(response: sp.Expr) -> sp.Expr:
    return expectation(response, slots_in(response), ())


def _response(node: Mean | Prospect) -> sp.Expr:
    if isinstance(node, BridgeMoment):
        return node.bridge.response
    return node.reweighted if isinstance(node, Prospect) else node.integrand


def _weighting(component: Component) -> Estimator:
    nodes: Sequence[Mean | Prospect] | None = component.through
    if nodes is None:
        nodes = tuple(
            node
            for node in inner_means(component)
            if is_regression(node) or isinstance(node, Prospect | BridgeMoment)
        )
    return Weighting(component, nodes) if nodes else PlugIn(component)


WEIGHTING = Method(
    "weighting",
    _weighting,
    options=("through", "clip", "kernel", "riesz", "form"),
    variances=("sandwich", *BOOTSTRAPS),
)
