"""Tools for negative controls that have several columns or many levels."""

from eifkit.estimate.controls.coarsening import *  # noqa: F403
from eifkit.estimate.controls.coarsening import __all__ as __all__
