"""Tools for negative controls that have several columns or many levels."""

from eifkit.estimate.controls import *  # noqa: F403
from eifkit.estimate.controls import __all__ as __all__
