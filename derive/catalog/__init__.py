"""Common estimands. Each is stated in the language, as a user would, and gets all else from the engine."""

from eifkit.derive.catalog.adjustment import (
    ate,
    att,
    counterfactual_mean,
    late,
    missing_mean,
    odds_ratio,
    risk_ratio,
)

__all__ = ["ate", "att", "counterfactual_mean", "late", "missing_mean", "odds_ratio", "risk_ratio"]
