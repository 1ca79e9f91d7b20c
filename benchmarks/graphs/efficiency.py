"""The gain from a graph's missing edges, and from a known propensity, against the bounds that promise it."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import eifkit as ek

X = ek.Variable("X")


def chain(rng, size, direct=0.0):
    """X -> A -> M -> Y; X -> Y, with an effect of 1/2 + `direct`."""
    x = rng.normal(size=size)
    a = rng.binomial(1, expit(0.6 * x))
    m = a + rng.normal(size=size)
    return pd.DataFrame({"X": x, "A": a, "M": m, "Y": m / 2 + x + direct * a + rng.normal(size=size)})


def chain_bounds():
    """The variances of the two influence functions, from their closed forms."""
    frame = chain(np.random.default_rng(0), 2_000_000)
    x, a, m, y = (frame[name].to_numpy() for name in "XAMY")
    chance, treated, control = expit(0.6 * x), norm.pdf(m - 1), norm.pdf(m)
    weight = (treated - control) / (chance * treated + (1 - chance) * control)
    efficient = weight * (y - m / 2 - x) + (2 * a - 1) * (m - a)
    ordinary = (a / chance - (1 - a) / (1 - chance)) * (y - a / 2 - x)
    return efficient.var(), ordinary.var()


def trial(rng, size):
    """A trial whose propensity is 0.3 or 0.7, and whose effect is 3 X."""
    x = rng.normal(size=size)
    a = rng.binomial(1, 0.3 + 0.4 * (x > 0))
    return pd.DataFrame({"X": x, "A": a, "Y": 3 * a * x + x + rng.normal(size=size)})


def trial_bounds(truth):
    frame = trial(np.random.default_rng(0), 2_000_000)
    x, a, y = (frame[name].to_numpy() for name in "XAY")
    chance = 0.3 + 0.4 * (x > 0)
    residuals = (a - (1 - a) * chance / (1 - chance)) * (y - 3 * a * x - x)
    return [(2 * (residuals + share * (3 * x - truth))).var() for share in (chance, a)]


def simulate(title, estimand, draw, truth, bounds, runs, size, models=None):
    both, start = ek.with_ordinary(estimand), time.process_time()
    results = (ek.fit(both, draw(np.random.default_rng(run), size), models, seed=run) for run in range(runs))
    tables = [result.to_frame() for result in results]
    estimates, errors, lower, upper = np.stack(tables).transpose(2, 0, 1)
    truths = np.array([truth, truth, 0.0])
    table = {
        "bias": estimates.mean(axis=0) - truths,
        "n x variance": size * estimates.var(axis=0),
        "n x estimated": size * (errors**2).mean(axis=0),
        "bound": [*bounds, np.nan],
        "coverage": ((lower <= truths) & (truths <= upper)).mean(axis=0),
    }
    print(f"\n{title}: {runs} runs of {size} rows, {time.process_time() - start:.0f} CPU s")
    print(pd.DataFrame(table, list(both)).round(3), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", ek.EifkitWarning)
    treated, control = (
        ek.identify("X -> A -> M -> Y; X -> Y", "Y", {"A": a}, efficient=True) for a in (1, 0)
    )
    simulate("The chain", treated - control, chain, 0.5, chain_bounds(), runs, 500)
    wrong = lambda rng, size: chain(rng, size, direct=0.3)  # noqa: E731
    simulate("With a direct effect of 0.3", treated - control, wrong, 0.8, [np.nan] * 2, runs // 5, 500)
    att, truth = ek.assuming(ek.catalog.att("A", "Y", X), known={"A": 0.3 + 0.4 * (X > 0)}), 2.4 * norm.pdf(0)
    simulate(
        "A trial's treated", att, trial, truth, trial_bounds(truth), runs, 500, {"Y": ek.models.GLM("A * X")}
    )
