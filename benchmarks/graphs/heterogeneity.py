"""The coverage of a projection's band and of a rule's value, and the size of the tests of no variation.

A ~ expit(0.6 X) and Y = A effect(X) + X + e, with X, a second covariate Z and e standard normal.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import eifkit as ek

ATE = ek.catalog.ate("A", "Y", ["X", "Z"])
SPLINE = ek.project(ATE, on="bs(X, df=5)")
#: Each effect, with the outcome's model. The sine is no spline, and its model is wrong.
EFFECTS = {
    "X": (lambda x: x, "A * X + Z"),
    "sin X": (np.sin, "A * X + Z"),
    "0": (np.zeros_like, "A + X + Z"),
}
GRID = np.linspace(-6, 6, 4001)


def one_run(name, size, run):
    rng, (effect, formula) = np.random.default_rng([run, *name.encode()]), EFFECTS[name]
    x, z = rng.normal(size=(2, size))
    a = rng.binomial(1, expit(0.6 * x))
    frame = pd.DataFrame({"X": x, "Z": z, "A": a, "Y": a * effect(x) + x + rng.normal(size=size)})
    result = ek.fit(SPLINE, frame, {"Y": ek.models.GLM(formula)}, seed=run)
    curve, effects = result.curve(), ek.row_effects(result.average, "X", ek.models.GLM())
    rule, truth = effects.rule(1), effect(curve["X"])
    gain = rule.value.loc["over treating no one"]
    value = np.average(effect(GRID) * rule.predict(pd.DataFrame({"X": GRID})), weights=norm.pdf(GRID))
    return {
        "band covers": ((curve["band_lower"] <= truth) & (truth <= curve["band_upper"])).all(),
        "variation rejects": result.variation()["p_value"] < 0.05,
        "groups reject": effects.check()["p_value"].iloc[-1] < 0.05,
        "rule's interval covers": gain["lower"] <= value <= gain["upper"],
        "rule's gain": value,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", ek.EifkitWarning)
    for name, size in (("X", 1000), ("sin X", 1000), ("0", 1000), ("X", 300), ("0", 300)):
        start = time.process_time()
        shares = pd.DataFrame([one_run(name, size, run) for run in range(runs)]).mean().round(3).to_dict()
        print(
            f"Effect {name}, {runs} runs of {size} rows, {time.process_time() - start:.0f} CPU s: {shares}",
            flush=True,
        )
