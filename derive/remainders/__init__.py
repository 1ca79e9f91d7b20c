"""The remainder of the one-step estimator, its robust sets, and exact checks of both."""

from eifkit.derive.remainders.result import remainder
from eifkit.derive.remainders.scheme import fitted

__all__ = ["fitted", "remainder"]
