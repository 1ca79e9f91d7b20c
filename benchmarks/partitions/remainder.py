"""Does a fit on partitions say when its sample is too small?

Each run's actual remainder is its estimate less the mean score under the nuisances that the models tend to, on the same
rows. The table sets that beside what the fit measured, both as root mean squares in standard errors.

    python benchmarks/partitions/remainder.py [--runs 40] [--only "right GLMs"]
"""

import argparse
import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit

import eifkit as ek

ROWS, NAMES = 100_000, [f"x{index}" for index in range(5)]
TREES = {
    "y": ek.models.Learner(LGBMRegressor(n_estimators=40, learning_rate=0.25, num_leaves=8, verbose=-1)),
    "a": ek.models.Learner(LGBMClassifier(n_estimators=40, learning_rate=0.15, num_leaves=4, verbose=-1)),
}
#: The models, the weight of curves in both nuisances, the effect's slope in x0, and the sizes of the sample.
DESIGNS = {
    "right GLMs": (None, 0.0, 0.0, (400, 1500, 6000)),
    "a wrong outcome GLM": (None, 0.0, 3.0, (6000,)),
    "boosted trees": (TREES, 1.0, 0.0, (2000, 20_000)),
}


def study(rng, curved, slope):
    """Rows whose average effect is 1, and the mean of their score under the models' limits."""
    x = rng.normal(size=(ROWS, len(NAMES)))
    curve = curved * (np.sin(2 * x[:, 0]) + np.abs(x[:, 1]) - 0.8)
    chance = expit(0.4 * x[:, :3].sum(axis=1) + 0.5 * curve)
    a = rng.binomial(1, chance)
    mean = a * (1 + slope * x[:, 0]) + 0.5 * x.sum(axis=1) + 2 * curve
    y, effect = mean + rng.normal(size=ROWS), 1.0
    if slope:
        design = np.column_stack([a, np.ones(ROWS), x])
        slopes = np.linalg.lstsq(design, y)[0]
        mean, effect = design @ slopes, slopes[0]
    ideal = effect + np.mean((a / chance - (1 - a) / (1 - chance)) * (y - mean))
    return pd.DataFrame(x, columns=NAMES).assign(a=a, y=y), ideal


def one_run(seed, models, curved, slope, sample):
    frame, ideal = study(np.random.default_rng(seed), curved, slope)
    with warnings.catch_warnings(action="ignore", category=ek.EifkitWarning):
        result = ek.fit(
            ek.catalog.ate("a", "y", NAMES), dd.from_pandas(frame, 2), models, sample=sample, seed=seed
        )
    said = " ".join(result.notes)
    measured = re.search(r"remainder .*? about (\S+) standard errors", said)
    lower, upper = result.conf_int()
    return {
        "actual": (result.estimate - ideal) / result.std_error,
        "measured": float(measured[1]) if measured else np.nan,
        "warned": "too small" in said or "unlike any" in said,
        "covered": lower < 1 < upper,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--only", choices=DESIGNS, action="append")
    options = parser.parse_args()
    print("| Models | Sample | Runs | Actual | Measured | Warned | Covered | Missed with no warning |")
    print("|---|---|---|---|---|---|---|---|")
    for name in options.only or DESIGNS:
        *design, samples = DESIGNS[name]
        for sample in samples:
            runs = pd.DataFrame([one_run(seed, *design, sample) for seed in range(options.runs)])
            actual, measured = np.sqrt((runs[["actual", "measured"]] ** 2).mean())
            counts = runs.warned.sum(), runs.covered.sum(), (~runs.covered & ~runs.warned).sum()
            cells = [
                name,
                f"{sample:,}",
                str(len(runs)),
                f"{actual:.2f}",
                f"{measured:.2f}",
                *map(str, counts),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
