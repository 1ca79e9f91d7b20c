"""Bias and coverage of estimands with kinks, roots and copies: python benchmarks/language/coverage.py.

Its arguments are the number of data sets, 200 by default, and then words that pick some of the estimands.

X and e are N(0, 1), A ~ expit(0.6 X), and Y = A X + X + e. Z = Y + A is seen where S = 1, which has probability
0.6 + 0.2 A. So Z(1) is N(1, 5) and Z(0) is N(0, 2).
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import eifkit as ek

ROWS = 1000
A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
mu = ek.E(Y, given=[A, X])
tau = mu.at({A: 1}) - mu.at({A: 0})
a, b = ek.Parameter("a"), ek.Parameter("b")
CASES = {
    "the effect's variance": (ek.E(tau**2) - ek.E(tau) ** 2, 1.0),
    "the effect's slope": (ek.root([ek.E(tau - a - b * X), ek.E(X * (tau - a - b * X))], [a, b])[1], 1.0),
    "the best rule's value": (ek.E(ek.maximum(mu.at({A: 1}), mu.at({A: 0}))), norm.pdf(0)),
    "Mann-Whitney": (ek.catalog.mann_whitney("A", "Z", "X"), norm.cdf(7**-0.5)),
    "expected shortfall": (
        ek.catalog.expected_shortfall("A", "Z", "X"),
        1 + 5**0.5 * norm.pdf(norm.ppf(0.9)) / 0.1,
    ),
    "Lee's lower bound": (
        ek.catalog.lee_bounds("A", "Z", "S", "X")["lower"],
        1 - 5**0.5 * norm.pdf(norm.ppf(0.75)) / 0.75,
    ),
}


def study(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=ROWS)
    treated = rng.binomial(1, expit(0.6 * x))
    y = treated * x + x + rng.normal(size=ROWS)
    return pd.DataFrame(
        {"X": x, "A": treated, "Y": y, "Z": y + treated, "S": rng.binomial(1, 0.6 + 0.2 * treated)}
    )


def main(count: int, words: list[str]) -> None:
    for name, (estimand, truth) in CASES.items():
        if words and not any(word in name for word in words):
            continue
        models = {
            "Y" if "effect's" in name or "rule" in name else "Z": ek.models.GLM("A * X"),
            ...: ek.models.GLM(),
        }
        errors, sizes, warned = [], [], 0
        for seed in range(count):
            with warnings.catch_warnings(record=True) as heard:
                warnings.simplefilter("always", ek.EifkitWarning)
                result = ek.fit(estimand, study(seed), models, seed=seed)
            errors.append(result.estimate - truth)
            sizes.append(result.std_error)
            warned += any(warning.category is ek.EifkitWarning for warning in heard)
        covered = np.mean(np.abs(errors) < norm.ppf(0.975) * np.array(sizes))
        print(
            f"{name}: truth {truth:.4f}, bias {np.mean(errors):.4f}, spread {np.std(errors):.4f}, "
            f"standard error {np.mean(sizes):.4f}, covered {covered:.1%}, warned {warned / count:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:])
