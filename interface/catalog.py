"""Common estimands, each stated in the language."""

from eifkit.derive.catalog import *  # noqa: F403
from eifkit.derive.catalog import __all__ as __all__
