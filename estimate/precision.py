"""Work in float64 without changing the user's settings, and without importing JAX for a fit that never calls it."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def double_precision(needs_jax: bool = True) -> AbstractContextManager[Any]:
    """JAX's float64 mode, unless JAX is neither loaded nor needed. Code that may be the first to call it needs it."""
    if not needs_jax and "jax" not in sys.modules:
        return nullcontext()
    import jax

    return jax.enable_x64(True)
