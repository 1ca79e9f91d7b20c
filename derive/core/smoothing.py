"""The kernel that stands in for the indicator of a continuous treatment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from eifkit.errors import EifkitError

SHAPES = ("gaussian", "epanechnikov")
RULES = ("silverman", "undersmooth")


@dataclass(frozen=True)
class Kernel:
    """K((A - a) / h) / h in place of 1(A = a). Several treatments get the product of their kernels.

    `bandwidth` is "silverman", "undersmooth", a number, or a mapping from each treatment's column to
    a number. It is the Gaussian's standard deviation, and the Epanechnikov's half-width.
    """

    shape: str = "gaussian"
    bandwidth: str | float | Mapping[str, float] = "silverman"

    def __post_init__(self) -> None:
        if self.shape not in SHAPES:
            raise EifkitError(f"A kernel's shape is one of {SHAPES}, not {self.shape!r}.")
        widths = self.bandwidth.values() if isinstance(self.bandwidth, Mapping) else [self.bandwidth]
        if self.bandwidth not in RULES and not all(isinstance(h, Real) and 0 < h < math.inf for h in widths):
            raise EifkitError(f"A bandwidth is one of {RULES} or a positive number, not {self.bandwidth!r}.")


def as_kernel(kernel: Any) -> Kernel | None:
    """A kernel, which may be given by the name of its shape."""
    return kernel if kernel is None or isinstance(kernel, Kernel) else Kernel(kernel)
