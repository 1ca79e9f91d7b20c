"""The proximal effect with each bridge right and wrong, and with --support, on the SUPPORT study.

A ~ expit(0.8 U + 0.3 X), Z = U + A / 2 + e, W = U + X / 2 + e and Y = 2 A + 1.5 U + X + e. The effect is 2.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from eifkit.models import Bridge

EFFECT = ek.catalog.negative_control("A", "Y", "X", control_exposure=["Z"], control_outcome=["W"])["ate"]
# The bridge is linear, and the dual is one plus an exponential.
WRONG_BRIDGE, WRONG_DUAL = "I(W > 0) + A + X", "I(Z > 0) + A + X"
#: The options of each fit, and the share of the runs that it gets.
SCENARIOS = {
    "both right": ({"models": Bridge(dual_link="log")}, 1.0),
    "bridge wrong": ({"models": Bridge(WRONG_BRIDGE, dual_link="log"), "folds": 1}, 0.6),
    "dual wrong": ({"models": Bridge(dual=WRONG_DUAL), "folds": 1}, 0.6),
    "both wrong": ({"models": Bridge("A + X", "A + X"), "folds": 1}, 0.1),
    "default": ({}, 0.4),
    "kernel": ({"models": "auto"}, 0.4),
}


def design(rng, n=2000):
    x, u, *e = rng.normal(size=(5, n))
    a = rng.binomial(1, expit(0.8 * u + 0.3 * x))
    return pd.DataFrame(
        {"X": x, "A": a, "Z": u + a / 2 + e[0], "W": u + x / 2 + e[1], "Y": 2 * a + 1.5 * u + x + e[2]}
    )


def support(path):
    frame = pd.read_csv(path)
    controls = {"control_exposure": ["pafi1", "paco21"], "control_outcome": ["ph1", "hema1"]}
    covariates = frame.columns.difference(
        ["RHC", "Y", "survival", "t3d30", *np.ravel(list(controls.values()))]
    )
    effect = ek.catalog.negative_control("RHC", "Y", list(covariates), **controls)["ate"]
    for options in {"method": "plug-in", "variance": "sandwich"}, {}:
        print(options, ek.fit(effect, frame, **options).to_frame(), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--support", help="the path of rhc_proximal.csv")
    arguments = parser.parse_args()
    if arguments.support:
        support(arguments.support)
        return
    warnings.simplefilter("ignore", ek.EifkitWarning)
    for name, (options, share) in SCENARIOS.items():
        fits = {name: lambda frame, options=options: ek.fit(EFFECT, frame, **options)}
        table = ek.simulate(design, fits, 2.0, max(2, round(share * arguments.runs))).summary()
        columns = ["runs", "failed", "bias", "bias_mcse", "std_dev", "mean_std_error", "coverage"]
        print(table[columns].to_string(float_format="{:.4f}".format), flush=True)


if __name__ == "__main__":
    main()
