"""The average effect under BART: the plain posterior, the corrected ones and the one-step estimate, from the same fits.

"smooth" and "steps" are designs for choosing settings, so that the public benchmarks need not be used for that. Each
fit's numbers go to the standard error stream as they come. Times are those of the default corrected posterior, and
the first includes compiling the sampler.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from accuracy import Case, generators, kang_schafer
from common import show
from public_data import acic, ihdp
from scipy.special import expit

import eifkit as ek
from eifkit.models.protocol import Law, Prepared, Problem

RUNS = {"ihdp": 100, "kang-schafer": 50, "acic": 10, "smooth": 20, "steps": 20}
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


class Remembered:
    """A model that makes each fit of one data set once, so that all the estimators cost little more than one."""

    def __init__(self, model: ek.models.BART) -> None:
        self.model, self.traits = model, model.traits
        self.laws: dict[tuple, Law] = {}

    def prepare(self, problem: Problem) -> Prepared:
        prepared = self.model.prepare(problem)

        def fit(weights: np.ndarray, seed: int) -> Law:
            key = problem.response.name, weights.tobytes(), seed
            if key not in self.laws:
                self.laws[key] = prepared.fit(weights, seed)
            return self.laws[key]

        return SimpleNamespace(description=prepared.description, fit=fit)


def estimates_of(case: Case, model: ek.models.BART, seed: int, folds: int) -> pd.DataFrame:
    """A row for each estimator: its error, its standard deviation, and whether its 95% interval covers."""
    effect, truth = ek.catalog.ate("a", "y", case.covariates), case.truths["effect"]
    fit = partial(ek.fit, effect, case.frame, Remembered(model), seed=seed, form="density")
    cpu, wall = time.process_time(), time.perf_counter()
    results = {"corrected": fit("posterior", folds)}
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    results["corrected without folds"] = whole = fit("posterior", 1)
    if folds > 1:
        results["one-step"] = fit("one-step", folds)
    plain = whole.plain_draws
    rows = {"plain": (plain.mean(), plain.std(), *plain.quantile([0.025, 0.975]))}
    for name, result in results.items():
        rows[name] = (result.estimate, result.std_error, *result.conf_int())
    table = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "std_dev", "lower", "upper"])
    return table.assign(
        error=table.estimate - truth,
        covered=(table.lower <= truth) & (truth <= table.upper),
        r_hat=whole.sampling.r_hat.max(),
        cpu_seconds=cpu,
        wall_seconds=wall,
    ).drop(columns=["estimate", "lower", "upper"])


def measure(cases: Iterable[Case], model: ek.models.BART, folds: int) -> pd.DataFrame:
    tables = []
    for seed, case in enumerate(cases):
        tables.append(estimates_of(case, model, seed, folds))
        print(tables[-1].to_csv(header=False, float_format="%.4g"), end="", file=sys.stderr, flush=True)
    return summarised(pd.concat(tables))


def summarised(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.groupby(level=0, sort=False).agg(
        runs=("error", "size"),
        bias=("error", "mean"),
        mean_abs_error=("error", lambda errors: errors.abs().mean()),
        rmse=("error", lambda errors: np.sqrt((errors**2).mean())),
        mean_std_dev=("std_dev", "mean"),
        coverage=("covered", "mean"),
        r_hat=("r_hat", "median"),
        cpu_seconds=("cpu_seconds", "median"),
        wall_seconds=("wall_seconds", "median"),
    )


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(RUNS), default=list(RUNS)[:3])
    parser.add_argument("--runs", type=int, help="at most this many data sets in each part")
    parser.add_argument("--folds", type=int, default=5, help="as in fit")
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
