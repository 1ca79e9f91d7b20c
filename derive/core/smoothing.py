"""The kernel that stands in for the indicator of a continuous treatment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from eifkit.checks import check_choice
from eifkit.errors import EifkitError

SHAPES = ("gaussian", "epanechnikov")
RULES = ("silverman", "undersmooth")


@dataclass(frozen=True)
class Kernel:
    """K((A - a) / h) / h in place of 1(A = a). Several treatments get the product of their kernels.

    `bandwidth` is "silverman", "undersmooth", a number, or a mapping from each treatment's column to
    a number. It is the Gaussian's standard deviation, and the Epanechnikov's half-width.

    `residual` is "own" to take each row's residual at the dose that it had, so that a right regression leaves
    no bias. "target" takes it at the dose asked for, as Xu, Sani, Ghassami and Shpitser do.
    """

    shape: str = "gaussian"
    bandwidth: str | float | Mapping[str, float] = "silverman"
    residual: str = "own"

    def __post_init__(self) -> None:
        if self.shape not in SHAPES:
            raise EifkitError(f"A kernel's shape is one of {SHAPES}, not {self.shape!r}.")
        check_choice("residual", self.residual, ("own", "target"))
        widths = self.bandwidth.values() if isinstance(self.bandwidth, Mapping) else [self.bandwidth]
        if self.bandwidth not in RULES and not all(isinstance(h, Real) and 0 < h < math.inf for h in widths):
            raise EifkitError(f"A bandwidth is one of {RULES} or a positive number, not {self.bandwidth!r}.")


def residual_of(kernel: Kernel | None) -> str | None:
    """All that the sweep needs to know of a kernel."""
    return None if kernel is None else kernel.residual


def as_kernel(kernel: Any) -> Kernel | None:
    """A kernel, which may be given by the name of its shape."""
    return kernel if kernel is None or isinstance(kernel, Kernel) else Kernel(kernel)
