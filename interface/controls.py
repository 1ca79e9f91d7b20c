"""Tools for negative controls with many levels, under the name that users import."""

from eifkit.estimate.controls import *  # noqa: F403
from eifkit.estimate.controls import __all__ as __all__
