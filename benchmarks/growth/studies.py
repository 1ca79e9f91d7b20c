"""Simulated studies of any size. Each returns the analysis, as a function that does all that a user would wait for."""

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek

PEOPLE = 5000


def reported(estimands, frame, **options):
    result = ek.fit(estimands, frame, **options)
    str(result.summary())
    return result


def baseline(rows, columns, rng):
    """Covariates and a treatment, their names, and a risk whose spread does not depend on their number."""
    frame = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    covariates, risk = list(frame), frame.sum(axis=1) / (2 * np.sqrt(columns))
    return frame.assign(a=rng.binomial(1, expit(risk))), covariates, risk


def average_effect(rows, columns):
    rng = np.random.default_rng(0)
    frame, covariates, risk = baseline(rows, columns, rng)
    frame["y"] = frame["a"] + risk + rng.normal(size=rows)
    return lambda: reported(ek.catalog.ate("a", "y", covariates), frame)


def by_rows(rows):
    return average_effect(rows, 20)


def by_columns(columns):
    return average_effect(20_000, columns)


def visits(periods):
    """A wide frame in which most people keep to their first treatment, so that some follow each regime to the end."""
    rng, columns = np.random.default_rng(0), {}
    sick, drug = rng.normal(size=PEOPLE), rng.binomial(1, 0.5, PEOPLE)
    for period in range(1, periods + 1):
        columns[f"sick_{period}"], columns[f"drug_{period}"] = sick, drug
        columns[f"died_{period}"] = rng.binomial(1, expit(-4 + 0.4 * sick - 0.4 * drug))
        columns[f"left_{period}"] = rng.binomial(1, expit(-4 + 0.3 * sick))
        sick = 0.5 * sick - 0.3 * drug + rng.normal(size=PEOPLE)
        drug = rng.binomial(1, expit(7 * drug - 3.5 + 0.3 * sick))
    return pd.DataFrame(columns).assign(y=sick)


def regime(periods):
    treatments, covariates = ([f"{name}_{t + 1}" for t in range(periods)] for name in ("drug", "sick"))
    return ek.catalog.regime_effect(treatments, "y", covariates, [1] * periods, [0] * periods)


def regime_derived(periods):
    return lambda: str(ek.eif(regime(periods)["effect"]))


def regime_fitted(periods, form):
    frame = visits(periods)
    return lambda: reported(regime(periods), frame, form=form)


def regime_with_exits(periods, is_curve=False):
    frame = visits(periods).drop(columns="y")
    gone = np.zeros(PEOPLE, bool)
    for column in frame:
        frame[column] = frame[column].mask(gone)
        if column.startswith(("died", "left")):
            gone |= (frame[column] == 1).to_numpy()

    def analysis():
        timing = {"dropouts": "left", "periods": range(1, periods + 1), "at": None if is_curve else periods}
        return reported(ek.catalog.regime_survival("drug", "died", "sick", 1, 0, **timing), frame)

    return analysis


def mediated(size):
    """The data, the roles, and a graph with about one edge for each mediator. The treatment moves five directly."""
    rng = np.random.default_rng(size)

    def slopes(*shape):
        return rng.uniform(0.3, 0.6, shape) * rng.choice([-1, 1], shape)

    names = [f"m{i:03}" for i in range(size)]
    among = np.triu(rng.random((size, size)) < 2 / (size - 1), 1) * slopes(size, size)
    paths = np.linalg.inv(np.eye(size) - among)
    treated, onward = slopes(size) * (rng.permutation(size) < 5), slopes(size)
    x = rng.normal(size=(PEOPLE, 2))
    a = rng.random(PEOPLE) < expit(x @ [0.4, -0.3])
    m = (x @ slopes(2, size) + np.outer(a, treated) + rng.normal(size=(PEOPLE, size))) @ paths
    y = x.sum(axis=1) + 0.5 * a + m @ onward + rng.normal(size=PEOPLE)
    frame = pd.DataFrame(m, columns=names).assign(x1=x[:, 0], x2=x[:, 1], a=a.astype(int), y=y)
    roles = {"treatment": "a", "outcome": "y", "covariates": ["x1", "x2"], "mediators": names}
    return frame, roles, "; ".join(f"{names[i]} -> {names[j]}" for i, j in np.argwhere(among))


def each_mediator(size, is_learned=False, method="one-step"):
    frame, roles, stated = mediated(size)

    def analysis():
        graph = ek.discover(frame, **roles) if is_learned else stated
        return reported(ek.catalog.mediator_effects(**roles, graph=graph), frame, method=method)

    return analysis


def ordered_mediators(size):
    """The path through the later half of the mediators, past the earlier half."""
    frame, roles, _ = mediated(size)
    names = roles["mediators"]
    roles |= {"confounders": names[: size // 2], "mediators": names[size // 2 :]}
    return lambda: reported(ek.catalog.path_specific(**roles), frame)


def survival_curves(times, rows=25_000):
    rng = np.random.default_rng(0)
    frame, covariates, risk = baseline(rows, 10, rng)
    event = rng.exponential(size=rows) / np.exp(risk - 0.5 * frame["a"])
    end = rng.exponential(size=rows) / np.exp(risk / 2 - 1)
    frame["t"], frame["d"] = np.minimum(event, end), 1 * (event <= end)

    def analysis():
        curves = ek.catalog.survival_curves("a", "t", "d", covariates, at=np.arange(1, times + 1) * 2 / times)
        result = reported(curves, frame)
        result.conf_int(simultaneous=True)
        return result

    return analysis


def survival_by_rows(rows):
    return survival_curves(20, rows)
