"""Derive, verify and estimate with efficient influence functions."""

from importlib import import_module
from typing import Any

# Names load on first use, so that deriving never imports jax.
_HOMES = {
    "errors": ("EifkitError", "EifkitWarning"),
    "derive.language": ("E", "P", "Variable", "indicator", "inverse"),
    "derive.functions": ("exp", "expit", "log", "logit", "maximum", "minimum", "sqrt"),
    "derive.bridges": ("bridge",),
    "derive.influence": ("eif",),
    "derive.roots": ("Parameter", "quantile", "root"),
    "derive.survival": ("incidence", "restricted_mean", "survival"),
    "derive.core.smoothing": ("Kernel",),
    "derive.evaluation": ("exact",),
    "derive.verify.verification": ("verify",),
    "derive.identification": ("Graph", "NotIdentified", "assuming", "identify", "with_ordinary"),
    "derive.remainders": ("fitted", "remainder"),
    "drawing": ("plot_mediators",),
    "estimate.mediators.discovery": ("discover",),
    "estimate.data.long_frames": ("widen",),
    "estimate.fitting": ("fit", "plan"),
    "estimate.reports.stored.archives": ("load",),
    "estimate.heterogeneity.projection": ("project",),
    "estimate.heterogeneity.row_effects": ("row_effects",),
    "estimate.simulation": ("simulate",),
}
_MODULES = ("catalog", "controls", "models")
_NAMES = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_NAMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"eifkit.{name}")
    if name in _NAMES:
        return getattr(import_module(f"eifkit.{_NAMES[name]}"), name)
    raise AttributeError(f"module 'eifkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
