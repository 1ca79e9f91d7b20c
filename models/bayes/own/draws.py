"""Posterior draws that a user brings: from an MCMC, ArviZ data or a mapping."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from eifkit.checks import check_count
from eifkit.errors import EifkitError
from eifkit.models.bayes.samplers import Sampling, judge_chains
from eifkit.models.protocol import Problem

_SOURCES = (
    "posterior= takes a NumPyro MCMC that has run, ArviZ data, or a mapping from names to arrays of draws"
)


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays by name, with the chains one after another on the first axis. None if the chains are not known."""

    values: Mapping[str, np.ndarray] = field(repr=False)
    chains: int | None
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def diagnostics(self, points: np.ndarray, label: str) -> dict[str, float]:
        """Those of the chains, from a flat vector for each draw."""
        points = points[:, np.isfinite(points).all(axis=0) & (points != points[0]).any(axis=0)]
        if self.chains is None or len(self) < 4 * self.chains or not points.size:
            return {}
        diverging = self.statistics.get("diverging", np.zeros(len(self), bool))
        found = judge_chains(points.reshape(self.chains, -1, points.shape[1]), diverging, label)
        return {
            name: x for name, x in found.items() if name != "divergences" or "diverging" in self.statistics
        }


def read_draws(posterior: Any, chains: int | None = None) -> Draws:
    if isinstance(posterior, Draws):
        return posterior
    if hasattr(posterior, "get_samples"):
        try:
            arrays, extra = posterior.get_samples(True), posterior.get_extra_fields(True)
        except (AssertionError, AttributeError, TypeError):
            raise EifkitError(f"{_SOURCES}. Call mcmc.run first.") from None
        return _from_chains(arrays, extra, chains)
    group = getattr(posterior, "posterior", posterior)
    if hasattr(group, "data_vars"):
        return _from_chains(_variables(group), _variables(getattr(posterior, "sample_stats", None)), chains)
    values = _numbers(posterior)
    lengths = {len(array) if array.ndim else 0 for array in values.values()}
    if len(lengths) > 1 or min(lengths) < 2:
        shapes = {name: array.shape for name, array in values.items()}
        raise EifkitError(
            f"Each array of posterior= needs the same number of draws, at least 2, on its first axis, but the "
            f"shapes are {shapes}. Put any chains one after another, and leave out what is not a draw."
        )
    if chains is not None:
        check_count("chains", chains, 1)
        if min(lengths) % chains:
            raise EifkitError(f"{min(lengths)} draws do not divide into chains={chains}.")
    return Draws(values, chains)


def draws_for(model: Sampling, posterior: Any, inference: str) -> Draws:
    """The draws of a model that could also have sampled, and must not have been told how."""
    unused = [f.name for f in fields(Sampling) if getattr(model, f.name) is not None and f.name != "chains"]
    if inference != "nuts":
        unused.append("inference")
    if unused:
        raise EifkitError(f"With posterior= nothing is sampled, so {unused[0]}= has no use. Remove it.")
    return read_draws(posterior, model.chains)


def check_is_column(problem: Problem, description: str) -> None:
    if problem.response.name not in problem.data:
        raise EifkitError(
            f"{description} holds draws for a column, so it cannot be fitted to {problem.response.name}. Key it "
            'by its column, as in models={"y": model}, and let other models serve the rest.'
        )


def _variables(group: Any) -> dict[str, np.ndarray]:
    variables = getattr(group, "data_vars", {})
    if not all({"chain", "draw"} <= set(array.dims) for array in variables.values()):
        raise EifkitError("ArviZ data needs its axes chain and draw. Pass it before stacking or extracting.")
    return {str(name): array.transpose("chain", "draw", ...).values for name, array in variables.items()}


def _from_chains(arrays: Any, statistics: Mapping[str, Any], stated: int | None) -> Draws:
    values = _numbers(arrays)
    chains = len(next(iter(values.values())))
    if stated not in (None, chains):
        raise EifkitError(f"The posterior has {chains} chains, not chains={stated}. Remove chains=.")
    kept = {name: np.ravel(statistics[name]) for name in ("diverging", "energy") if name in statistics}
    joined = {
        name: array.reshape(chains * array.shape[1], *array.shape[2:]) for name, array in values.items()
    }
    return Draws(read_draws(joined).values, chains, kept)


def _numbers(arrays: Any) -> dict[str, np.ndarray]:
    """Copies, in double precision unless they are whole numbers."""
    try:
        values = {str(name): np.array(array) for name, array in arrays.items()}
        values = {name: a if a.dtype.kind in "biu" else a.astype(float) for name, a in values.items()}
    except (AttributeError, TypeError, ValueError):
        values = {}
    if not values:
        raise EifkitError(f"{_SOURCES}, and this {type(arrays).__name__} holds none.")
    return values
