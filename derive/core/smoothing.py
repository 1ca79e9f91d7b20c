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

    Args:
        shape: "gaussian" or "epanechnikov".
        bandwidth: A rule or a width.
        residual: "own" or "target".

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> curve = ek.catalog.dose_response("x", "y", [0.0], "a")
    >>> round(ek.fit(curve, frame, kernel=ek.Kernel(bandwidth=0.5)).estimate[0.0])
    1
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
