"""The accuracy of models="auto": on public benchmarks beside DoubleML, and on simulated designs beside GLMs.

Every estimator gets the same data sets, five folds and one thread. Times are CPU seconds a fit. Each fit's numbers go
to the standard error stream as they come.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import show
from public_data import acic, ihdp
from scipy.special import expit
from threadpoolctl import threadpool_limits

import eifkit as ek

#: Each part, and how many data sets it runs on by default.
RUNS = {"ihdp": 100, "acic": 10, "kang-schafer": 100, "lalonde": 1, "large": 1}
RUNS |= {
    f"{name}{twin}": 100 for name in ("natural", "regime", "quantile", "dose") for twin in ("", "-linear")
}
ROWS = 2000
BASELINE = ["x1", "x2", "x3", "x4"]


class Case(NamedTuple):
    frame: pd.DataFrame
    covariates: list[str]
    #: The true value of each estimand, by label.
    truths: dict[Any, float]


#: From a case and a seed, the estimate and standard error of each estimand, by label.
Estimator = Callable[[Case, int], dict[Any, tuple[float, float]]]


def kang_schafer(rng: np.random.Generator) -> Case:
    """Kang and Schafer's design, with only its distorted covariates. The treatment has no effect."""
    z1, z2, z3, z4 = rng.normal(size=(4, 1000))
    seen = [np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2]
    frame = pd.DataFrame(dict(zip(BASELINE, seen, strict=True)))
    frame["a"] = rng.binomial(1, expit(-z1 + z2 / 2 - z3 / 4 - z4 / 10))
    frame["y"] = 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + rng.normal(size=1000)
    return Case(frame, BASELINE, {"effect": 0.0})


def large(rng: np.random.Generator) -> Case:
    """100,000 rows with 20 covariates, for time and memory."""
    frame = pd.DataFrame(rng.normal(size=(100_000, 20))).add_prefix("x")
    covariates, risk = list(frame), frame.x0.abs() + np.tanh(frame.x1 * frame.x2) + frame.x3 / 2 - 0.8
    frame["a"] = rng.binomial(1, expit(0.7 * risk))
    frame["y"] = frame.a + risk + frame[covariates[4:10]].sum(axis=1) / 3 + rng.normal(size=len(frame))
    return Case(frame, covariates, {"effect": 1.0})


def lalonde() -> Case:
    """Lalonde's trainees with the CPS controls. The truth is the estimate of the experiment."""
    from causaldata import cps_mixtape, nsw_mixtape

    trial, controls = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data
    frame = pd.concat([trial[trial.treat == 1], controls], ignore_index=True).drop(columns="data_id")
    frame = frame.astype(float).rename(columns={"treat": "a", "re78": "y"})
    return Case(frame, [name for name in frame if name not in ("a", "y")], {"effect": 1794.0})


class World:
    """Simulated people, whose treatments can be set. If `linear`, every main-effect GLM is right."""

    def __init__(self, rng: np.random.Generator, rows: int, linear: bool) -> None:
        self.linear, self.x = linear, rng.normal(size=(4, rows))
        self.noise, self.luck = rng.normal(size=(4, rows)), rng.logistic(size=(3, rows))
        x1, x2, x3, _ = self.x
        self.risk = x1 if linear else 1.3 * (np.abs(x1) - 0.8) + np.tanh(x2 * x3)

    def frame(self, **columns: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(BASELINE, self.x, strict=True)) | columns)

    def treated(self, period: int, score: np.ndarray, level: int | None) -> np.ndarray:
        return 1 * (score > self.luck[period]) if level is None else np.full(len(score), level)

    def natural(self, level: int | None = None, mediator_level: int | None = None) -> pd.DataFrame:
        a = self.treated(0, 0.6 * self.risk - 0.3 * self.x[3], level)
        m = 0.6 * (a if mediator_level is None else mediator_level) + 0.6 * self.risk + self.noise[0]
        effect = a + m if self.linear else a + m + 0.3 * m**2 + 0.4 * a * m
        return self.frame(a=a, m=m, y=effect + self.risk + 0.5 * self.x[3] + self.noise[1])

    def regime(self, level: int | None = None) -> pd.DataFrame:
        columns, risk, y = {}, self.risk, 0.5 * self.x[3] + self.noise[3]
        for period in range(3):
            columns[f"a{period + 1}"] = a = self.treated(period, 0.5 * risk, level)
            y = y + 0.5 * a + 0.7 * risk
            if period < 2:
                columns[f"l{period + 2}"] = state = 0.4 * risk - 0.4 * a + self.noise[period]
                risk = state if self.linear else 1.3 * (np.abs(state) - 0.9) + 0.7 * (state > 0.5)
        return self.frame(**columns, y=y)

    def quantile(self, level: int | None = None) -> pd.DataFrame:
        a = self.treated(0, 0.7 * self.risk - 0.3 * self.x[3], level)
        error = self.noise[0] if self.linear else np.exp(0.3 * self.x[1]) * 2 * np.expm1(0.4 * self.noise[0])
        return self.frame(a=a, y=a + 1.5 * self.risk + 0.5 * self.x[3] + error)

    def dose(self, level: float | None = None) -> pd.DataFrame:
        a = 0.5 * self.risk + 0.2 * self.x[3] + self.noise[0] if level is None else level
        effect = a if self.linear else a + 0.5 * np.sin(a) + 0.3 * a * self.x[1]
        return self.frame(a=a, y=effect + 1.5 * self.risk + 0.5 * self.x[3] + self.noise[1])


def estimands_and_truths(name: str, linear: bool) -> tuple[dict[Any, Any], dict[Any, float]]:
    """The truths come from setting the treatments of two million people, with errors near 0.002."""
    world = World(np.random.default_rng(2**31), 2_000_000, linear)
    if name == "natural":
        treated, crossed, control = (world.natural(*levels).y.mean() for levels in [(1, 1), (1, 0), (0, 0)])
        estimands = ek.catalog.natural_effects("a", "y", "m", BASELINE)
        truths = {"direct": crossed - control, "indirect": treated - crossed}
    elif name == "regime":
        estimands = ek.catalog.regime_effect(
            ["a1", "a2", "a3"], "y", [BASELINE, "l2", "l3"], [1] * 3, [0] * 3
        )
        truths = {"effect": world.regime(1).y.mean() - world.regime(0).y.mean()}
    elif name == "quantile":
        estimands = ek.catalog.quantile_effect("a", "y", BASELINE, q=[0.25, 0.5, 0.75])
        truths = {q: world.quantile(1).y.quantile(q) - world.quantile(0).y.quantile(q) for q in estimands}
    else:
        estimands = ek.catalog.dose_response("a", "y", [-1.0, 1.0], BASELINE)
        truths = {dose: world.dose(dose).y.mean() for dose in estimands}
    return {label: estimands[label] for label in truths}, truths


def eifkit(
    estimands: Callable[[Case], dict[Any, Any]], models: str | None, case: Case, seed: int, **options: Any
) -> dict:
    result = ek.fit(estimands(case), case.frame, models=models, seed=seed, **options)
    return {label: (result.estimate[label], result.std_error[label]) for label in case.truths}


def doubleml(learner: str, score: str, case: Case, seed: int) -> dict:
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    if learner == "forests":
        options = {"min_samples_leaf": 5, "random_state": seed}
        learners = RandomForestRegressor(**options), RandomForestClassifier(**options)
    else:
        options = {"n_jobs": 1, "verbose": -1, "random_state": seed}
        learners = LGBMRegressor(**options), LGBMClassifier(**options)
    frame = pd.get_dummies(case.frame[[*case.covariates, "a", "y"]], dtype=float)
    np.random.seed(seed)
    fitted = DoubleMLIRM(DoubleMLData(frame, "y", "a"), *learners, score=score).fit()
    return {"effect": (fitted.coef[0], fitted.se[0])}


def public_part(part: str, options: argparse.Namespace) -> tuple[Iterable[Case], dict[str, Estimator]]:
    cases: Iterable[Case]
    if part == "lalonde":
        cases = [lalonde()]
    elif part == "large":
        cases = map(large, generators())
    elif part == "kang-schafer":
        cases = map(kang_schafer, generators())
    else:
        instances = ihdp(options.ihdp) if part == "ihdp" else acic(options.acic)
        cases = (Case(frame, covariates, {"effect": truth}) for frame, covariates, truth in instances)
    entry, score = (ek.catalog.att, "ATTE") if part == "lalonde" else (ek.catalog.ate, "ATE")
    estimators: dict[str, Estimator] = {
        "auto": partial(
            eifkit, lambda case: {"effect": entry("a", "y", case.covariates)}, "auto", riesz=options.riesz
        )
    }
    if not options.alone and part != "large":
        estimators |= {
            f"DoubleML, {name}": partial(doubleml, name, score) for name in ("forests", "LightGBM")
        }
    return cases, estimators


def simulated_part(part: str, options: argparse.Namespace) -> tuple[Iterable[Case], dict[str, Estimator]]:
    name, linear = part.removesuffix("-linear"), part.endswith("-linear")
    estimands, truths = estimands_and_truths(name, linear)
    cases = (Case(getattr(World(rng, ROWS, linear), name)(), BASELINE, truths) for rng in generators())
    kernel = "gaussian" if name == "dose" else None
    estimators: dict[str, Estimator] = {
        "auto": partial(eifkit, lambda _: estimands, "auto", kernel=kernel, riesz=options.riesz)
    }
    if not options.alone:
        estimators["GLM"] = partial(eifkit, lambda _: estimands, None, kernel=kernel)
    return cases, estimators


def generators() -> Iterator[np.random.Generator]:
    return map(np.random.default_rng, range(2**31))


def measure(cases: Iterable[Case], estimators: dict[str, Estimator], peer_runs: float) -> pd.DataFrame:
    rows = []
    for seed, case in enumerate(cases):
        for name, estimator in estimators.items():
            if name.startswith("DoubleML") and seed >= peer_runs:
                continue
            start = time.process_time()
            results = estimator(case, seed)
            seconds = time.process_time() - start
            for label, (estimate, std_error) in results.items():
                error = estimate - case.truths[label]
                rows.append((seed, str(label), name, estimate, error, std_error, seconds))
                print(*rows[-1], sep="\t", file=sys.stderr, flush=True)
    runs = pd.DataFrame(
        rows, columns=["seed", "estimand", "estimator", "estimate", "error", "std_error", "seconds"]
    )
    if runs.estimator.str.startswith("DoubleML").any() and runs.seed.max() >= peer_runs:
        shared = runs[(runs.estimator == "auto") & (runs.seed < peer_runs)]
        runs = pd.concat([runs, shared.assign(estimator="auto, on DoubleML's runs")])
    runs["covered"] = runs.error.abs() <= 1.96 * runs.std_error
    return (
        runs.groupby(["estimand", "estimator"], sort=False)
        .agg(
            runs=("error", "size"),
            estimate=("estimate", "mean"),
            bias=("error", "mean"),
            mean_abs_error=("error", lambda errors: errors.abs().mean()),
            rmse=("error", lambda errors: np.sqrt((errors**2).mean())),
            mean_std_error=("std_error", "mean"),
            coverage=("covered", "mean"),
            seconds=("seconds", "mean"),
        )
        .sort_index(level=0, sort_remaining=False, kind="stable")
    )


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=list(RUNS), default=list(RUNS), metavar="PART", help=", ".join(RUNS)
    )
    parser.add_argument("--runs", type=int, help="at most this many data sets in each part")
    parser.add_argument("--peer-share", type=float, default=1, help="the share of them that DoubleML gets")
    parser.add_argument("--riesz", action="store_const", const="auto", help="learn each weight whole")
    parser.add_argument("--alone", action="store_true", help="leave out DoubleML and the GLMs")
    parser.add_argument("--ihdp", type=Path, help="the path of ihdp_100.npz")
    parser.add_argument("--acic", type=Path, help="the path of causallib's datasets/data/acic_challenge_2016")
    options = parser.parse_args()
    for part in ("ihdp", "acic"):
        if part in options.parts and not (getattr(options, part) and getattr(options, part).exists()):
            parser.error(f"give the path of its data with --{part}, or leave {part} out of --parts")
    return options


if __name__ == "__main__":
    options = read_options()
    # The GLMs are wrong on purpose, and DoubleML warns of each extreme propensity.
    warnings.simplefilter("ignore")
    for part in options.parts:
        make = public_part if part in ("ihdp", "acic", "kang-schafer", "lalonde", "large") else simulated_part
        cases, estimators = make(part, options)
        count = min(options.runs or RUNS[part], RUNS[part])
        with threadpool_limits(1):
            show(part, measure(islice(cases, count), estimators, round(options.peer_share * count) or 1))
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
