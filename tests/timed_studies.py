"""Small studies of a time to an event, and the exact references for them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek

T, D, X, A = ek.Variable("T"), ek.Variable("D"), ek.Variable("X"), ek.Variable("A", levels=(0, 1))
FUNCTIONS = {
    "survival": ek.survival(T, D, given=[A, X], at=2),
    "restricted_mean": ek.restricted_mean(T, D, given=[A, X], at=3),
    "incidence": ek.incidence(T, D, given=[A, X], at=2, cause=1),
}


def reference(name):
    """An estimand, a finite law with its influence function in the column eif, and its value there."""
    case = json.loads(Path(__file__).with_name("survival.json").read_text(encoding="utf-8"))[name]
    table = pd.DataFrame(case["rows"], columns=case["columns"]).rename(columns={"count": "mass"})
    return ek.E(FUNCTIONS[name].at({A: 1})), table, case["value"]


def timed_study(rows, seed=0, causes=1, ticks=None):
    """Exponential times with the log rate X - A / 2 for X in 0, 1, and censoring with the log rate X - 1.

    With `ticks`, times are rounded up to that many in a unit of time.
    """
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=rows)
    a = rng.binomial(1, expit(x - 0.5))
    event, end = rng.exponential(np.exp(a / 2 - x)), np.minimum(rng.exponential(np.exp(1 - x)), 2)
    if ticks:
        event, end = np.ceil(event * ticks) / ticks, np.ceil(end * ticks) / ticks
    codes = (event <= end) * rng.integers(1, causes + 1, rows)
    return pd.DataFrame({"X": x, "A": a, "T": np.minimum(event, end), "D": codes})


def true_survival(a, time):
    return np.exp(-time * np.exp(np.arange(2) - a / 2)).mean()
