"""Bias and coverage of survival curves, with each robust set right and the other models wrong.

"curves" has Weibull times and censoring that depends on the covariates. "regime" has five periods, with death
and drop-out in each, and compares always treating with treating the sick.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from eifkit.models import GLM

TIMES = [0.25, 0.5, 0.75, 1, 1.25, 1.5]
PERIODS = range(1, 6)


def log_rate(a, x, z):
    return -0.2 - 0.5 * a + 0.6 * x + 0.4 * z


def continuous_study(rng, rows=1000):
    x, z = rng.normal(size=rows), rng.integers(2, size=rows)
    a = rng.binomial(1, expit(0.6 * x - 0.4 * z))
    event = (rng.exponential(size=rows) / np.exp(log_rate(a, x, z))) ** (1 / 1.3)
    end = np.minimum(rng.exponential(size=rows) / np.exp(-0.9 + 0.5 * x + 0.3 * a), 2.5)
    return pd.DataFrame({"x": x, "z": z, "a": a, "t": np.minimum(event, end), "d": 1 * (event <= end)})


def true_survival(a, t):
    x, masses = np.polynomial.hermite_e.hermegauss(60)
    return np.mean(
        [np.average(np.exp(-(t**1.3) * np.exp(log_rate(a, x, z))), weights=masses) for z in (0, 1)]
    )


def curves():
    estimands = ek.catalog.survival_curves("a", "t", "d", ["x", "z"], at=TIMES)
    truth = [[true_survival(a, t) for t in TIMES] for a in (1, 0)]
    outcome, weights = {"event hazard": GLM("a")}, {"censoring hazard": GLM("a"), "a": GLM("1")}
    return continuous_study, estimands, truth, {}, outcome, weights


def chance_of_death(sick, a):
    return expit(-2.4 + 1.2 * sick - 0.6 * a)


def chance_of_sickness(sick, a):
    return expit(-0.6 + 1.8 * sick - 0.7 * a)


def study_in_periods(rng, rows=2000):
    sick, a, followed, parts = rng.binomial(1, 0.5, rows), np.full(rows, 0.5), np.ones(rows, bool), []
    for period in PERIODS:
        a = rng.binomial(1, expit(-0.7 + 1.8 * sick + 0.8 * a))
        died = rng.binomial(1, chance_of_death(sick, a))
        parts.append(
            pd.DataFrame({"id": range(rows), "period": period, "sick": sick, "a": a, "died": died})[followed]
        )
        followed &= (died == 0) & (rng.uniform(size=rows) > expit(-3 + 1.2 * sick - 0.3 * a))
        sick = rng.binomial(1, chance_of_sickness(sick, a))
    return ek.widen(pd.concat(parts), "id", "period", event="died")


def survival_under(rule):
    sick, masses, curve = np.arange(2), np.full(2, 0.5), []
    for _ in PERIODS:
        masses = masses * (1 - chance_of_death(sick, rule))
        curve.append(masses.sum())
        worse = masses @ chance_of_sickness(sick, rule)
        masses = np.array([masses.sum() - worse, worse])
    return curve


def regime():
    estimands = ek.catalog.regime_survival(
        "a", "died", "sick", 1, ek.Variable("sick"), dropouts="dropout", periods=PERIODS
    )
    truth = [survival_under(np.ones(2)), survival_under(np.arange(2))]
    right, outcome = {}, {f"died_{k}": GLM(f"a_{k}") for k in PERIODS}
    for key in ek.plan(estimands, study_in_periods(np.random.default_rng(0))).query(
        "name.str.startswith('η')"
    )["key"]:
        k = sum(slot.title.startswith("a_") for slot in key.expr.definition.given)
        if f"sick_{k + 1}" in [slot.title for slot in key.expr.definition.over]:
            right[key], outcome[key] = GLM(f"sick_{k} * a_{k}", "bernoulli"), GLM("1", "bernoulli")
    weights = {f"a_{k}": GLM("1") for k in PERIODS} | {f"dropout_{k}": GLM("1") for k in PERIODS[:-1]}
    return study_in_periods, estimands, truth, right, outcome, weights


def report(title, study, estimands, truth, models, runs):
    start, errors, covers, bands = time.process_time(), [], [], []
    truth = pd.Series(np.concatenate([*truth, np.subtract(*truth)]), pd.Index(list(estimands)))
    names = truth.index.unique(0)
    for run in range(runs):
        result = ek.fit(estimands, study(np.random.default_rng([18, run])), models, seed=run)
        errors.append(result.estimate - truth)
        covers.append(truth.between(*result.conf_int().T.to_numpy()))
        limits = [result.conf_int(simultaneous=True, among=name) for name in names]
        bands.append([truth[own.index].between(own["lower"], own["upper"]).all() for own in limits])
    errors = pd.DataFrame(errors)
    columns = {"bias": errors.mean(), "bias_mcse": errors.sem(), "coverage": pd.DataFrame(covers).mean()}
    print(f"\n{title}: {runs} runs, {(time.process_time() - start) / runs:.2f} CPU seconds each")
    print(pd.DataFrame(columns).to_string(float_format="{:.4f}".format))
    print(
        "simultaneous:", dict(zip(names, np.mean(bands, axis=0).round(3).tolist(), strict=True)), flush=True
    )


def report_one(title, frame, estimands, truth, models):
    """The errors in one large sample, which shows a bias sooner than many small ones."""
    result = ek.fit(estimands, frame, models, folds=1)
    errors = (result.estimate - np.concatenate([*truth, np.subtract(*truth)])).abs()
    worst = (errors / result.std_error).max()
    print(f"{title}: errors of up to {errors.max():.4f}, and {worst:.1f} standard errors", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("design", choices=["curves", "regime"])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--rows", type=int, help="fit one sample of this size in place of the runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ek.EifkitWarning)
    study, estimands, truth, right, outcome, weights = {"curves": curves, "regime": regime}[
        arguments.design
    ]()
    for title, wrong, share in (
        ("All right", {}, 1),
        ("Only the models of the event right", weights, 5),
        ("Only those of treatment and censoring right", outcome, 5),
        ("None right", outcome | weights, 25),
    ):
        if arguments.rows:
            report_one(
                title, study(np.random.default_rng(18), arguments.rows), estimands, truth, right | wrong
            )
        else:
            report(title, study, estimands, truth, right | wrong, max(2, arguments.runs // share))
