"""Posterior draws as ArviZ data: an InferenceData under ArviZ 0.x, and a DataTree under 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from eifkit.errors import EifkitError


def as_arviz(
    posterior: Mapping[str, np.ndarray], sample_stats: Mapping[str, np.ndarray] | None = None
) -> Any:
    """Each array has the axes (chains, draws, ...)."""
    try:
        with warnings.catch_warnings():
            # Importing ArviZ announces its next major version, which says nothing about these draws.
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
            import arviz
    except ImportError as error:
        raise EifkitError("Converting draws needs ArviZ, which comes with the extra 'arviz'.") from error
    is_tree = not arviz.__version__.startswith("0.")
    groups: dict[str, Any] = {"posterior": _under_safe_names(posterior, is_tree)}
    if sample_stats:
        groups["sample_stats"] = dict(sample_stats)
    return arviz.from_dict(groups) if is_tree else arviz.from_dict(**groups)


def _under_safe_names(arrays: Mapping[str, np.ndarray], is_tree: bool) -> dict[str, np.ndarray]:
    """ArviZ silently drops a variable that has the name of an axis, and a DataTree reads "/" as a path."""
    spelled = {name: name.replace("/", "÷") if is_tree else name for name in arrays}
    axes = {"chain", "draw"}
    for name, array in arrays.items():
        axes.update(f"{spelled[name]}_dim_{axis}" for axis in range(array.ndim - 2))
    renamed: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        new = spelled[name]
        while new in axes or (new != name and (new in arrays or new in renamed)):
            new += "_"
        renamed[new] = array
    return renamed
