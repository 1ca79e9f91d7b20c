"""The catalog's families under awkward designs, with default fits whose models are right.

A run is fine if its 95% interval covers the truth, or if the fit warns or refuses. A cell gets more runs while
its rate is near the target: 40, then 120, then 400.
"""

import argparse
import warnings
import zlib
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from eifkit import catalog

SIZES = (100, 500, 5000)
#: After so many runs, a cell stops if this share of them is fine.
STAGES = {40: 0.95, 120: 0.925, 400: 0.0}
LEVELS = 0.6 ** np.arange(12) / (0.6 ** np.arange(12)).sum()
LEVEL_EFFECTS = np.random.default_rng(0).normal(scale=0.5, size=12)


@dataclass(frozen=True)
class Design:
    intercept: float = 0.0
    slope: float = 0.5
    rare_outcome: bool = False
    rare_levels: bool = False
    few_clusters: bool = False
    nested: bool = False
    weighted: bool = False

    @property
    def covariates(self) -> list[str]:
        return ["x", "group"] if self.rare_levels or self.nested else ["x"]

    @property
    def options(self) -> dict[str, str]:
        if self.weighted:
            return {"weights": "weight"}
        return {"cluster": "group"} if self.few_clusters or self.nested else {}


DESIGNS = {
    "clean": Design(),
    "rare outcome": Design(rare_outcome=True),
    "rare arm": Design(intercept=-3),
    "rare levels": Design(rare_levels=True),
    "few clusters": Design(few_clusters=True),
    "nested clusters": Design(nested=True),
    "uneven weights": Design(weighted=True),
    "poor overlap": Design(slope=2.5),
}
FAMILIES = {
    "average": lambda x: catalog.ate("a", "y", x),
    "treated": lambda x: catalog.att("a", "y", x),
    "risk ratio": lambda x: catalog.risk_ratio("a", "event", x),
    "missing mean": lambda x: catalog.missing_mean("y", "a", x),
    "instrument": lambda x: catalog.late("took", "y_took", "a", x),
    "quantile": lambda x: catalog.quantile_effect("a", "y", x),
    "mediation": lambda x: catalog.natural_effects("a", "y_m", "m", x)["indirect"],
    "mediators": lambda x: catalog.mediator_effects("a", "y_k", x, ["m", "k"], "m -> k")["m", "direct"],
    "regime": lambda x: catalog.regime_effect(["a", "b"], "y_b", [x, "m"], (1, 1), (0, 0))["effect"],
    "survivors": lambda x: catalog.survivor_effect("a", "y", "s", x)["effect"],
    "dose": lambda x: catalog.dose_response("dose", "y_dose", [0.5], x)[0.5],
    "controls": lambda x: catalog.negative_control("a", "y_h", x, control_exposure="z", control_outcome="w")[
        "ate"
    ],
}
#: With a binary outcome these have no right main-effect model, or no density at the median. A dose has no arms.
LEFT_OUT = {("instrument", "rare outcome"), ("quantile", "rare outcome"), ("controls", "rare outcome")}
LEFT_OUT |= {("dose", "rare arm")}


def study(design: Design, size: int, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """A frame with a few columns for each family, and each estimand's value among these rows."""
    group, shift, shared = np.zeros(size, dtype=int), np.zeros(size), np.zeros(size)
    if design.rare_levels:
        group = rng.choice(len(LEVELS), size, p=LEVELS)
        shift = LEVEL_EFFECTS[group]
    if design.nested:
        group = np.arange(size) % (40 if size <= SIZES[-1] else size)
        shift = rng.uniform(-1, 1, group.max() + 1)[group]
    if design.few_clusters:
        group = np.arange(size) % (12 if size <= SIZES[-1] else size)
        shared = rng.normal(scale=0.5, size=group.max() + 1)[group]
    x, noise = rng.normal(size=size), rng.normal(size=(5, size))
    base, draw = x + shift, rng.random(size)

    def coin(logit: np.ndarray | float) -> np.ndarray:
        return (rng.random(size) < expit(logit)) * 1

    def risk(linear: np.ndarray) -> np.ndarray:
        return expit(linear / 2 + shared - (4.5 if design.rare_outcome else 1))

    def mean(linear: np.ndarray) -> np.ndarray:
        return risk(linear + base) if design.rare_outcome else linear + base

    def outcome(linear: np.ndarray) -> np.ndarray:
        return (draw < mean(linear)) * 1.0 if design.rare_outcome else mean(linear) + shared + noise[0]

    a, hidden = coin(design.intercept + design.slope * x + shift), coin(0.0)
    m0 = x / 2 + noise[1]
    m, k0 = a + m0, m0 / 2 + noise[2]
    k, b, took = k0 + a / 2, coin(m / 2 - 0.25), coin(3 * a - 1.5 + noise[0] * (not design.rare_outcome))
    dose = design.slope * x + shift + noise[3]
    columns = {
        **{
            "x": x,
            "group": pd.Categorical(group),
            "weight": np.exp(noise[4]),
            "a": a,
            "m": m,
            "k": k,
            "b": b,
        },
        **{
            "took": took,
            "dose": dose,
            "s": coin(1 + a / 2),
            "z": coin(4 * hidden - 2),
            "w": coin(4 * hidden - 2),
        },
        "y": outcome(a),
        "event": (draw < risk(a + base)) * 1,
        "y_took": outcome(took),
        "y_m": outcome(a + 0.7 * m),
        "y_k": outcome(a + 0.7 * m + k / 2),
        "y_b": outcome(a + b + m / 2),
        "y_dose": outcome(dose),
        "y_h": outcome(a + hidden),
    }
    one, zero = np.ones(size), np.zeros(size)
    effect, others = mean(one) - mean(zero), x / 4 + rng.normal(scale=1.25**0.5, size=size)
    values = {
        "average": effect.mean(),
        "treated": effect[a == 1].mean() if a.any() else np.nan,
        "risk ratio": risk(1 + base).mean() / risk(base).mean(),
        "missing mean": mean(one).mean(),
        "mediation": (mean(1.7 + 0.7 * m0) - mean(1 + 0.7 * m0)).mean(),
        # The direct effect draws the mediator and the other one independently, given the covariates.
        "mediators": (mean(1.7 + 0.7 * m0 + others / 2) - mean(1 + 0.7 * m0 + others / 2)).mean(),
        "regime": (mean(2.5 + m0 / 2) - mean(m0 / 2)).mean(),
        "survivors": effect.mean(),
        "dose": mean(one / 2).mean(),
        **dict.fromkeys(["instrument", "quantile", "controls"], 1.0),
    }
    return pd.DataFrame(columns), values


@cache
def truths(design: Design) -> dict[str, float]:
    """From so many rows, each its own cluster, that their error is negligible."""
    return study(design, 2_000_000, np.random.default_rng(1))[1]


def cell(family: str, name: str, size: int) -> dict[str, float]:
    design, covers, warns = DESIGNS[name], [], []
    estimand, truth = FAMILIES[family](design.covariates), truths(design)[family]
    options = design.options | ({"kernel": "gaussian"} if family == "dose" else {})
    for runs, enough in STAGES.items():
        for run in range(len(covers), runs):
            frame = study(design, size, np.random.default_rng([zlib.crc32(name.encode()), size, run]))[0]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    lower, upper = ek.fit(estimand, frame, seed=run, **options).conf_int()
                except ek.EifkitError:
                    lower = upper = np.nan
            covers.append(bool(lower <= truth <= upper))
            warns.append(bool(np.isnan(lower)) or any(w.category is ek.EifkitWarning for w in caught))
        fine = np.mean(np.logical_or(covers, warns))
        if fine >= enough and not (name == "clean" and size >= 500 and np.mean(warns) > 0.02):
            break
    return {"runs": len(covers), "fine": fine, "covers": np.mean(covers), "warns": np.mean(warns)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--sizes", nargs="*", type=int, default=SIZES)
    chosen = parser.parse_args()
    print("family,design,n,runs,fine,covers,warns")
    for family in chosen.families:
        for name in chosen.designs:
            for size in chosen.sizes:
                if (family, name) not in LEFT_OUT:
                    row = ",".join(f"{value:.3g}" for value in cell(family, name, size).values())
                    print(f"{family},{name},{size},{row}", flush=True)
