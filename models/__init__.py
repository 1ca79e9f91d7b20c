"""Conditional laws and regressions. Nothing here knows an estimand."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from eifkit.models.bayes.own.custom import NumPyro
from eifkit.models.bayes.own.from_draws import FromDraws
from eifkit.models.bayes.own.joint import JointNumPyro
from eifkit.models.bayes.stock.hurdle import Hurdle
from eifkit.models.bayes.stock.regressions import (
    Heteroskedastic,
    Horseshoe,
    MultivariateNormal,
    NormalMixture,
    Ordinal,
    StudentT,
)
from eifkit.models.bayes.stock.splines import Splines
from eifkit.models.bridges.model import Bridge, KernelBridge
from eifkit.models.glm.model import GLM
from eifkit.models.hazards.model import Hazard
from eifkit.models.learners.known import Known
from eifkit.models.learners.learner import Learner
from eifkit.models.learners.saturated import Saturated
from eifkit.models.protocol import Column, Law, Model, Parametric, Prepared, Problem

if TYPE_CHECKING:
    from eifkit.models.auto.model import Auto
    from eifkit.models.bart.model import BART
    from eifkit.models.joint.mediators import Mediators
    from eifkit.models.joint.negative_controls import NegativeControl

__all__ = [
    "BART",
    "GLM",
    "Auto",
    "Bridge",
    "Column",
    "FromDraws",
    "Hazard",
    "Heteroskedastic",
    "Horseshoe",
    "Hurdle",
    "JointNumPyro",
    "KernelBridge",
    "Known",
    "Law",
    "Learner",
    "Mediators",
    "Model",
    "MultivariateNormal",
    "NegativeControl",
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

#: Loaded on first use, so that importing the others never imports JAX or scikit-learn.
_LAZY = {
    "BART": "bart.model",
    "Auto": "auto.model",
    "Mediators": "joint.mediators",
    "NegativeControl": "joint.negative_controls",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
