"""The plain and the corrected posterior of the average effect under BART, from the same fits.

"smooth" and "steps" are designs for choosing settings, so that the public benchmarks need not be used for that.
Times are CPU seconds a fit, as a median, which leaves out the first fit's compilation.
"""

import argparse
import time
import warnings
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import Case, generators, kang_schafer
from common import show
from public_data import acic, ihdp
from scipy.special import expit

import eifkit as ek

RUNS = {"ihdp": 100, "kang-schafer": 100, "acic": 10, "smooth": 100, "steps": 100}
SETTINGS = ("trees", "draws", "chains", "warmup", "thin")


def simulated(name: str, rng: np.random.Generator) -> Case:
    x, noise = rng.normal(size=(8, 1000)), rng.normal(size=1000)
    if name == "smooth":
        risk = x[0] + 0.6 * x[1] - 0.5 * x[2]
        a = rng.binomial(1, expit(0.8 * risk))
        y = a * (1 + 0.3 * x[3]) + 2 * risk + np.sin(2 * x[0]) + x[1] * x[3] + 0.5 * noise
    else:
        risk = (x[0] > 0) + np.abs(x[1]) - 1.3 + 0.5 * x[2]
        a = rng.binomial(1, expit(1.2 * risk - 0.7))
        y = a * (1 + 0.5 * x[0]) + 1.5 * risk + np.exp(x[3] / 2) + noise
    covariates = pd.DataFrame(x.T).add_prefix("x")
    return Case(covariates.assign(a=a, y=y), list(covariates), {"effect": 1.0})


def cases_of(part: str, options: argparse.Namespace) -> Iterable[Case]:
    if part in ("ihdp", "acic"):
        instances = ihdp(options.ihdp) if part == "ihdp" else acic(options.acic)
        return (Case(frame, covariates, {"effect": truth}) for frame, covariates, truth in instances)
    return map(kang_schafer if part == "kang-schafer" else partial(simulated, part), generators())


def measure(cases: Iterable[Case], model: ek.models.BART, folds: int | None) -> pd.DataFrame:
    rows = []
    for seed, case in enumerate(cases):
        start = time.process_time()
        result = ek.fit(
            ek.catalog.ate("a", "y", case.covariates), case.frame, model, "posterior", folds, seed
        )
        seconds, r_hat = time.process_time() - start, result.sampling.r_hat.max()
        for kind, draws in ("plain", result.plain_draws), ("corrected", result.draws):
            errors = draws - case.truths["effect"]
            covered = errors.quantile(0.025) <= 0 <= errors.quantile(0.975)
            rows.append((kind, errors.mean(), errors.std(), covered, r_hat, seconds))
    runs = pd.DataFrame(rows, columns=["posterior", "error", "std_dev", "covered", "r_hat", "seconds"])
    return runs.groupby("posterior", sort=False).agg(
        runs=("error", "size"),
        bias=("error", "mean"),
        mean_abs_error=("error", lambda errors: errors.abs().mean()),
        rmse=("error", lambda errors: np.sqrt((errors**2).mean())),
        mean_std_dev=("std_dev", "mean"),
        coverage=("covered", "mean"),
        r_hat=("r_hat", "median"),
        seconds=("seconds", "median"),
    )


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(RUNS), default=list(RUNS)[:3])
    parser.add_argument("--runs", type=int, help="at most this many data sets in each part")
    parser.add_argument("--folds", type=int, help="as in fit")
    for name in SETTINGS:
        parser.add_argument(f"--{name}", type=int, default=getattr(ek.models.BART, name), help="as in BART")
    parser.add_argument("--ihdp", type=Path, help="the path of ihdp_100.npz")
    parser.add_argument("--acic", type=Path, help="the path of causallib's datasets/data/acic_challenge_2016")
    options = parser.parse_args()
    for part in {"ihdp", "acic"}.intersection(options.parts):
        if getattr(options, part) is None:
            parser.error(f"--{part} is needed for that part")
    return options


if __name__ == "__main__":
    options = read_options()
    warnings.simplefilter("ignore", ek.EifkitWarning)
    model = ek.models.BART(**{name: getattr(options, name) for name in SETTINGS})
    for part in options.parts:
        show(part, measure(islice(cases_of(part, options), options.runs or RUNS[part]), model, options.folds))
