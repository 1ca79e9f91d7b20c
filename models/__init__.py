"""Conditional laws and regressions. Nothing here knows an estimand."""

from eifkit.models.custom import NumPyro
from eifkit.models.glm import GLM
from eifkit.models.hurdle import Hurdle
from eifkit.models.known import Known
from eifkit.models.learner import Learner
from eifkit.models.negative_controls import NegativeControl
from eifkit.models.protocol import Column, Law, Model, Parametric, Prepared, Problem
from eifkit.models.regressions import (
    Heteroskedastic,
    Horseshoe,
    MultivariateNormal,
    NormalMixture,
    Ordinal,
    StudentT,
)
from eifkit.models.saturated import Saturated
from eifkit.models.splines import Splines

__all__ = [
    "GLM",
    "Column",
    "Heteroskedastic",
    "Horseshoe",
    "Hurdle",
    "Known",
    "Law",
    "Learner",
    "Model",
    "MultivariateNormal",
    "NormalMixture",
    "NumPyro",
    "Ordinal",
    "Parametric",
    "Prepared",
    "Problem",
    "Saturated",
    "Splines",
    "StudentT",
]
