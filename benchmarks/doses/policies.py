"""Three policies and the average derivative, with each model right and wrong.

D = X / 2 + e and Y = D + D^2 / 2 + X + e, with X and each e standard normal.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import eifkit as ek
from eifkit import E
from eifkit.models import GLM

D, X, Y = ek.Variable("D", kind="continuous"), ek.Variable("X"), ek.Variable("Y")
MU = E(Y, given=[D, X])
ESTIMANDS = {
    "shift": E(MU.at({D: D + 0.5})),
    "scaling": E(MU.at({D: 0.8 * D})),
    "piecewise": E(MU.at({D: D + 0.5 * (D <= 0.5)})),
    "derivative": E(MU.diff(D)),
}
# Below the threshold the mean gains 5/8 + D / 2.
SPREAD = np.sqrt(1.25)
PIECEWISE = 0.625 + 0.625 * norm.cdf(0.5 / SPREAD) - SPREAD * norm.pdf(0.5 / SPREAD) / 2
TRUTH = {"shift": 1.25, "scaling": 0.4, "piecewise": PIECEWISE, "derivative": 1.0}
RIGHT, WRONG = GLM("D + I(D**2) + X"), GLM("D")
#: The options of each fit, and the share of the runs that it gets.
SCENARIOS = {
    "both right": ({"models": {"Y": RIGHT}}, 1.0),
    "outcome wrong": ({"models": {"Y": WRONG}}, 0.4),
    "dose wrong": ({"models": {"Y": RIGHT, "D": GLM("1")}}, 0.4),
    "both wrong": ({"models": {"Y": WRONG, "D": GLM("1")}}, 0.1),
    "auto": ({"models": "auto"}, 0.1),
}


def design(rng, n=1000):
    x = rng.normal(size=n)
    d = x / 2 + rng.normal(size=n)
    return pd.DataFrame({"X": x, "D": d, "Y": d + d**2 / 2 + x + rng.normal(size=n)})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", ek.EifkitWarning)
    for name, (options, share) in SCENARIOS.items():
        fits = {name: lambda frame, options=options: ek.fit(ESTIMANDS, frame, **options)}
        table = ek.simulate(design, fits, TRUTH, max(2, round(share * runs))).summary()
        columns = ["runs", "bias", "bias_mcse", "std_dev", "mean_std_error", "coverage"]
        print(table[columns].to_string(float_format="{:.4f}".format), flush=True)


if __name__ == "__main__":
    main()
