"""Bandwidths and kernel weights for continuous treatments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from eifkit.derive.core.smoothing import Kernel
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.data.table import Table

#: The Epanechnikov half-width that smooths as much as a Gaussian of standard deviation one.
EPANECHNIKOV_SCALE = (30 * np.sqrt(np.pi)) ** 0.2


class Smoother:
    """A kernel with its bandwidth for each continuous treatment."""

    def __init__(self, kernel: Kernel, table: Table, columns: Sequence[str]) -> None:
        self._shape, self._residual = kernel.shape, kernel.residual
        self.bandwidths = {name: _bandwidth(kernel, table, name, len(columns)) for name in columns}

    def __call__(self, name: str, distance: np.ndarray) -> np.ndarray:
        width = self.bandwidths[name]
        square = (distance / width) ** 2
        if self._shape == "gaussian":
            return np.exp(-square / 2) / (width * np.sqrt(2 * np.pi))
        return 0.75 * np.maximum(1 - square, 0) / width

    def __str__(self) -> str:
        widths = ", ".join(f"{width:.4g} for {name}" for name, width in self.bandwidths.items())
        unless = "Unless the regressions are right, the" if self._residual == "own" else "The"
        return (
            f"A {self._shape} kernel smooths the score, with bandwidth {widths}. {unless} estimate has a bias of "
            "the order of its square, which the interval does not allow for."
        )


def check_bandwidths(kernel: Kernel, columns: Sequence[str]) -> None:
    """Refuse a kernel that does not fit the continuous treatments of all the estimands."""
    if not columns:
        raise EifkitError("kernel= is for a continuous treatment, and these estimands set none.")
    if isinstance(kernel.bandwidth, Mapping) and set(kernel.bandwidth) != set(columns):
        raise EifkitError(f"The kernel needs a bandwidth for each of {list(columns)}, and for nothing else.")


def _bandwidth(kernel: Kernel, table: Table, name: str, treatments: int) -> float:
    column = table.columns[name]
    if column.levels is not None or not np.ptp(table.values[name]):
        raise EifkitError(f"{name} is discrete in these data, so it needs levels= and no kernel.")
    if not isinstance(kernel.bandwidth, str):
        return float(kernel.bandwidth[name] if isinstance(kernel.bandwidth, Mapping) else kernel.bandwidth)
    spread = np.sqrt(np.cov(table.values[name], aweights=table.weights))
    size = effective_size(table.weights)
    # Silverman's rate balances bias and variance. Any faster one makes the bias negligible in the limit.
    rate = 1 / (treatments + (4 if kernel.bandwidth == "silverman" else 3))
    gaussian = (4 / (treatments + 2)) ** (1 / (treatments + 4)) * spread * size**-rate
    return float(gaussian * (1 if kernel.shape == "gaussian" else EPANECHNIKOV_SCALE))
