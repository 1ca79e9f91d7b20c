"""Conditional laws and regressions. Nothing here knows an estimand."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from eifkit.models.custom import NumPyro
from eifkit.models.glm import GLM
from eifkit.models.hurdle import Hurdle
from eifkit.models.known import Known
from eifkit.models.learner import Learner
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

if TYPE_CHECKING:
    from eifkit.models.mediators import Mediators
    from eifkit.models.negative_controls import NegativeControl

__all__ = [
    "GLM",
    "Column",
    "Heteroskedastic",
    "Horseshoe",
    "Hurdle",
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

#: Loaded on first use, so that importing the others never imports JAX.
_LAZY = {"Mediators": "mediators", "NegativeControl": "negative_controls"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
