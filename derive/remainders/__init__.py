"""The remainder of the one-step estimator, its robust sets, and exact checks of both."""

from eifkit.derive.remainders.checks import check_remainder, check_robust
from eifkit.derive.remainders.result import remainder
from eifkit.derive.remainders.scheme import fitted

__all__ = ["check_remainder", "check_robust", "fitted", "remainder"]
