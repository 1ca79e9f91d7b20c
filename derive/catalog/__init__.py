"""Common estimands. Each is stated in the language, as a user would, and gets all else from the engine."""

from eifkit.derive.catalog.adjustment import (
    ate,
    att,
    counterfactual_mean,
    late,
    missing_mean,
    odds_ratio,
    quantile_effect,
    risk_ratio,
)
from eifkit.derive.catalog.bounds import balke_pearl_bounds, lee_bounds
from eifkit.derive.catalog.differences import did_cross_sections, did_panel, did_staggered
from eifkit.derive.catalog.doses import average_derivative, dose_response, mediation_surface, policy_effect
from eifkit.derive.catalog.longitudinal import regime_effect, regime_survival
from eifkit.derive.catalog.many_mediators import mediator_effects
from eifkit.derive.catalog.mediation import (
    controlled_direct_effect,
    natural_effects,
    pairwise,
    path_specific,
    share_mediated,
)
from eifkit.derive.catalog.negative_controls import negative_control
from eifkit.derive.catalog.redrawn import interventional_effects, transported_effect
from eifkit.derive.catalog.summaries import expected_shortfall, mann_whitney, marginal_structural_model
from eifkit.derive.catalog.survivors import survivor_effect
from eifkit.derive.catalog.time_to_event import (
    cumulative_incidence,
    median_survival,
    restricted_mean_survival,
    survival_curves,
)
from eifkit.derive.catalog.weighted import incremental_effect, manski_bounds, overlap_effect, partially_linear

__all__ = [
    "ate",
    "att",
    "average_derivative",
    "balke_pearl_bounds",
    "controlled_direct_effect",
    "counterfactual_mean",
    "cumulative_incidence",
    "did_cross_sections",
    "did_panel",
    "did_staggered",
    "dose_response",
    "expected_shortfall",
    "incremental_effect",
    "interventional_effects",
    "late",
    "lee_bounds",
    "mann_whitney",
    "manski_bounds",
    "marginal_structural_model",
    "median_survival",
    "mediation_surface",
    "mediator_effects",
    "missing_mean",
    "natural_effects",
    "negative_control",
    "odds_ratio",
    "overlap_effect",
    "pairwise",
    "partially_linear",
    "path_specific",
    "policy_effect",
    "quantile_effect",
    "regime_effect",
    "regime_survival",
    "restricted_mean_survival",
    "risk_ratio",
    "share_mediated",
    "survival_curves",
    "survivor_effect",
    "transported_effect",
]
