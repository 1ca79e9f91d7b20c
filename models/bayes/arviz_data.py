"""Posterior draws as ArviZ data: an InferenceData under ArviZ 0.x, and a DataTree under 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.protocol import Law, Values

#: The most draws times rows for which a log likelihood and predictive draws are made, which is 400 MB each.
MOST_CELLS = 50_000_000


@dataclass(frozen=True, eq=False)
class Observed:
    """A response and its predictors, of which a law was fitted to the `rows`."""

    name: str
    values: np.ndarray
    given: Values
    rows: np.ndarray | slice


def as_arviz(
    posterior: Mapping[str, np.ndarray],
    sample_stats: Mapping[str, np.ndarray] | None = None,
    laws: Sequence[tuple[Law, Observed]] = (),
) -> Any:
    """Each array has the axes (chains, draws, ...), and each law holds those draws, one chain after another."""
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
    shape, rng = next(iter(posterior.values())).shape[:2], np.random.default_rng(0)
    by_response = {observed.name: _by_row(law, observed, shape, rng) for law, observed in laws}
    names = _under_safe_names(dict.fromkeys(by_response, np.empty((0, 0, 0))), is_tree)
    for name, arrays in zip(names, by_response.values(), strict=True):
        for group, array in arrays.items():
            groups.setdefault(group, {})[name] = array
    return arviz.from_dict(groups) if is_tree else arviz.from_dict(**groups)


def _by_row(
    law: Law, observed: Observed, shape: tuple[int, ...], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """What cross-validation and predictive checks need, by group. A law may lack a density or quantiles."""
    values = observed.values[observed.rows]
    given = {name: column[observed.rows] for name, column in observed.given.items()}
    groups, cells = {"observed_data": values}, (law.draws, len(values))
    if law.draws * len(values) > MOST_CELLS:
        warnings.warn(
            f"The log likelihood and predictive draws of {observed.name} are left out, since draws times rows "
            f"exceed {MOST_CELLS:,}. Use fewer draws.",
            EifkitWarning,
            stacklevel=4,
        )
        return groups
    with suppress(EifkitError), np.errstate(divide="ignore"):
        groups["log_likelihood"] = np.log(np.broadcast_to(law.density(values, given), cells)).reshape(
            *shape, -1
        )
    with suppress(EifkitError):
        groups["posterior_predictive"] = np.reshape(
            law.quantile(rng.uniform(size=cells), given), (*shape, -1)
        )
    return groups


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
