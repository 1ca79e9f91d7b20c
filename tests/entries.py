"""Small arguments for every entry of the catalog."""

from collections.abc import Mapping

import eifkit as ek

ROLES = {"treatment": "A", "outcome": "Y", "covariates": "X"}
#: Two levels keep the law small where an entry has many variables.
STRATUM = ek.Variable("X", levels=(0, 1))
TIMED = {
    "treatment": "A",
    "time": ek.Variable("T", levels=(1, 2, 3)),
    "event": ek.Variable("D", levels=(0, 1)),
}

#: The arguments of each entry.
ENTRIES = {
    "ate": ROLES,
    "att": ROLES,
    "average_derivative": ROLES,
    "balke_pearl_bounds": {"treatment": "A", "outcome": "Y", "instrument": "Z"},
    "controlled_direct_effect": ROLES
    | {"mediator": "M", "level": 0, "confounders": "C", "covariates": STRATUM},
    "counterfactual_mean": ROLES,
    "cumulative_incidence": TIMED | {"event": ek.Variable("D", levels=(0, 1, 2)), "at": 2, "cause": 2},
    "did_cross_sections": ROLES | {"period": "T", "covariates": STRATUM},
    "did_panel": {"treatment": "A", "before": "Y0", "after": "Y1", "covariates": STRATUM},
    "did_staggered": {"cohort": "G", "outcomes": {1: "Y1", 2: "Y2"}, "cohorts": [2], "covariates": STRATUM},
    "dose_response": ROLES | {"doses": [1.5]},
    "expected_shortfall": ROLES,
    "incremental_effect": ROLES,
    "interventional_effects": ROLES | {"mediators": "M", "confounders": "C", "covariates": STRATUM},
    "late": ROLES | {"instrument": "Z"},
    "lee_bounds": ROLES | {"selected": "S", "covariates": STRATUM},
    "mann_whitney": ROLES,
    "manski_bounds": {"treatment": ek.Variable("A", levels=(0, 1)), "outcome": "Y"},
    "marginal_structural_model": {"treatments": "A", "outcome": "Y", "covariates": STRATUM},
    "median_survival": TIMED | {"q": 0.2},
    "mediation_surface": ROLES | {"mediators": "M", "doses": [4.5], "references": [6]},
    "mediator_effects": ROLES | {"mediators": ["M1", "M2"], "graph": "M1 -> M2", "covariates": STRATUM},
    "missing_mean": {"outcome": "Y", "observed": "R", "covariates": "X"},
    "natural_effects": ROLES | {"mediators": "M"},
    "negative_control": ROLES | {"control_exposure": "Z", "control_outcome": "W"},
    "odds_ratio": ROLES,
    "overlap_effect": ROLES,
    "pairwise": ROLES | {"estimand": ek.catalog.ate, "levels": ["a", "b"]},
    "partially_linear": ROLES,
    "path_specific": ROLES | {"mediators": "M", "confounders": "C", "covariates": STRATUM},
    "policy_effect": ROLES | {"shift": 0.5, "scale": 0.8, "limits": (-2, 1)},
    "quantile_effect": ROLES,
    "regime_effect": {
        "treatments": ["A1", "A2"],
        "outcome": "Y",
        "covariates": [(), "L"],
        "regime": (1, 1),
        "reference": (0, 0),
    },
    "regime_survival": {
        "treatments": ["A1", "A2"],
        "events": ["Y1", "Y2"],
        "covariates": [(), ()],
        "regime": 1,
        "reference": 0,
        "dropouts": ["C1"],
        "at": 2,
    },
    "restricted_mean_survival": TIMED | {"at": 2.5},
    "risk_ratio": ROLES,
    "share_mediated": ROLES | {"mediators": "M"},
    "survival_curves": TIMED | {"covariates": STRATUM, "at": 2},
    "survivor_effect": ROLES | {"survived": "S"},
    "transported_effect": ROLES | {"population": "S", "covariates": STRATUM},
}
#: Entries that set a continuous treatment, and so have a smoothed score in place of an influence function.
SMOOTHED = {"dose_response", "mediation_surface"}
#: Entries that have a meaning only on laws with densities.
WITH_DENSITIES = {"average_derivative", "expected_shortfall", "lee_bounds", "policy_effect"}
#: Entries whose estimands mirror each other, and are slow to check. The last stands for them all.
MIRRORED = {"balke_pearl_bounds", "lee_bounds", "marginal_structural_model"}


def estimands_of(name):
    """The estimands of an entry, by a label that begins with its name."""
    made = getattr(ek.catalog, name)(**ENTRIES[name])
    if not isinstance(made, Mapping):
        return {name: made}
    labels = list(made)[-1:] if name in MIRRORED else made
    return {f"{name} {label}": made[label] for label in labels}
