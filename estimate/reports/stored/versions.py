"""The versions that decide a result's digits."""

import platform
from importlib.metadata import version

from eifkit.release import VERSION

PACKAGES = ("jax", "jaxlib", "numpy", "numpyro", "pandas", "scipy", "sympy", "formulaic", "scikit-learn")


def versions() -> dict[str, str]:
    return {
        "python": platform.python_version(),
        "eifkit": VERSION,
        **{name: version(name) for name in PACKAGES},
    }
