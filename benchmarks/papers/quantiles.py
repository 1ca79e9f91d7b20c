"""Cheng and Li's examples 1 to 3, a time-varying treatment and a front-door quantile, with parametric models."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import norm

import eifkit as ek
from benchmarks.common import arguments, show
from eifkit import E, P, Variable
from eifkit.models import GLM, Heteroskedastic

Q = [0.25, 0.5, 0.75]
NAMES = ["L1", "L2", "L3", "L4"]
L, A, Y = Variable("L", columns=NAMES), Variable("A", levels=(0, 1)), Variable("Y")
M = Variable("M", columns=["M1", "M2"])
RIGHT = " + ".join(NAMES)
WRONG = "np.exp(L1 / 2) + I(L2 / (1 + L1)) + I((L2 * L3 / 25 + 0.6)**3) + I((L2 + L4 + 20)**2)"
SURVIVAL = np.array([1, -0.8, 0.6, -1])


def baseline(rng: np.random.Generator, size: int = 1000) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    x = rng.normal(size=(size, 4))
    a = rng.binomial(1, expit(x @ [-1, 0.5, -0.25, -0.1]))
    y = 1.5 * a + x @ [10, 5, 5, 5] + np.exp(1 + a / 2) * rng.normal(size=size)
    return pd.DataFrame(x, columns=NAMES).assign(A=a, Y=y), x, a


def point_treatment(rng: np.random.Generator) -> pd.DataFrame:
    return baseline(rng)[0]


def mediation(rng: np.random.Generator) -> pd.DataFrame:
    frame, x, a = baseline(rng)
    noise = rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], len(a))
    m1, m2 = 0.5 * a + x @ [2, 1, 1, 1] + noise[:, 0], a - x.sum(axis=1) + noise[:, 1]
    return frame.assign(M1=m1, M2=m2, Y=frame.Y + 2 + m1 + m2)


def truncation(rng: np.random.Generator) -> pd.DataFrame:
    frame, x, a = baseline(rng)
    alive = rng.binomial(1, expit(-1 + 2 * a + x @ SURVIVAL))
    return frame.assign(S=alive, Y=(frame.Y + 1).where(alive == 1))


def survivor_quantile(arm: int, q: float) -> float:
    """By quadrature over the one direction of L that survival depends on; the rest of Y is normal."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    length = np.linalg.norm(SURVIVAL)
    along = SURVIVAL @ [10, 5, 5, 5] / length
    weights, spread = weights * expit(-1 + length * z), np.sqrt(175 - along**2 + np.exp(2 + arm))
    return brentq(
        lambda t: np.average(norm.cdf(t, 1 + 1.5 * arm + along * z, spread), weights=weights) - q, -50, 50
    )


def two_periods(rng: np.random.Generator, size: int = 1000) -> pd.DataFrame:
    """Under the regime (a1, a2), Y is N(1.5 a1 + a2, 4.25)."""
    l1 = rng.normal(size=size)
    a1 = rng.binomial(1, expit(0.5 * l1))
    l2 = 0.5 * l1 + 0.5 * a1 + rng.normal(size=size)
    a2 = rng.binomial(1, expit(0.5 * l2 - 0.3 * a1))
    return pd.DataFrame(
        {"L1": l1, "A1": a1, "L2": l2, "A2": a2, "Y": l1 + l2 + a1 + a2 + rng.normal(size=size)}
    )


def front_door(rng: np.random.Generator, size: int = 1000) -> pd.DataFrame:
    """A hidden cause shifts Y by A + N(0, 1) / 2. Under do(A = 1), Y is half N(1, 2.25) and half N(2, 2.25)."""
    a = rng.binomial(1, 0.5, size)
    m = a + rng.normal(size=size)
    return pd.DataFrame({"A": a, "M": m, "Y": m + a + rng.normal(size=size) / 2 + rng.normal(size=size)})


def scenarios(
    estimand: object, models: dict[object, tuple[object, object]], names: list[str], **options: object
) -> dict:
    """An estimator with every model right, and one for each model wrong."""
    choices = {"all right": None} | {f"{name} wrong": key for name, key in zip(names, models, strict=True)}
    return {
        name: partial(
            ek.fit,
            estimand,
            models={key: pair[key is wrong] for key, pair in models.items()},
            folds=1,
            **options,
        )
        for name, wrong in choices.items()
    }


def glms(extra: str = "", **options: object) -> tuple[GLM, GLM]:
    return GLM(extra + RIGHT, **options), GLM(extra + WRONG, **options)


def outcomes(extra: str = "") -> tuple[Heteroskedastic, Heteroskedastic]:
    return Heteroskedastic(f"A + {extra}{RIGHT}", scale="A"), Heteroskedastic(
        f"A + {extra}{WRONG}", scale="A"
    )


ARMS = {
    (f"Y{a}", q): point
    for a in (0, 1)
    for q, point in ek.quantile(E(E(Y, given=[A, L]).at({A: a})), Y, Q).items()
}
ARM_TRUTH = {(f"Y{a}", q): norm.ppf(q, 1.5 * a, np.sqrt(175 + np.exp(2 + a))) for a in (0, 1) for q in Q}


def studies() -> dict[str, tuple]:
    crossed = ek.quantile(E(E(E(Y, given=[M, A, L]).at({A: 1}), given=[A, L]).at({A: 0})), Y, [*Q, 0.9])
    mediation_models = {
        P(A, given=[L]): glms(),
        P(A, given=[M, L]): glms("M1 + M2 + "),
        Y: outcomes("M1 + M2 + "),
        # The one other nuisance is the nested mean, which is a probit in each arm.
        ...: glms("A + ", family="bernoulli", link="probit"),
    }
    survivors = ek.catalog.survivor_effect(A, Y, "S", L, q=Q)
    survivors = {label: point for label, point in survivors.items() if label[0] != "effect"}
    regime = ek.catalog.regime_effect(["A1", "A2"], "Y", ["L1", "L2"], (1, 1), (0, 0), q=Q)
    door = ek.identify("A -> M -> Y; A <-> Y", outcome="Y", do={"A": 1}, levels={"A": (0, 1)})
    second = scenarios(
        crossed, mediation_models, ["A | L", "A | M, L", "F", "mu"], form="regression", thresholds=20
    )
    # The wrong covariates have heavy tails, so these fitted propensities are not bounded as the theory asks.
    second |= {
        f"{name}, clipped": partial(second[name], clip=0.01) for name in ("A | L wrong", "A | M, L wrong")
    }
    return {
        "Example 1": (point_treatment, scenarios(ARMS, {A: glms(), Y: outcomes()}, ["A", "F"]), ARM_TRUTH),
        "Example 2": (
            mediation,
            second,
            {q: norm.ppf(q, 3.5, np.sqrt(196 + 2.4 + np.exp(3))) for q in crossed},
        ),
        "Example 3": (
            truncation,
            scenarios(survivors, {A: glms(), "S": glms("A + "), Y: outcomes()}, ["A", "S", "F"]),
            {(name, q): survivor_quantile(name == "treated", q) for name, q in survivors},
        ),
        "Example 4": (
            two_periods,
            {"all right": partial(ek.fit, {q: regime["regime", q] for q in Q}, folds=1)},
            {q: norm.ppf(q, 2.5, np.sqrt(4.25)) for q in Q},
        ),
        "Front door": (
            front_door,
            {"all right": partial(ek.fit, ek.quantile(door, "Y", Q), folds=1)},
            {q: brentq(lambda t, q=q: norm.cdf(t, [1, 2], 1.5).mean() - q, -9, 9) for q in Q},
        ),
    }


if __name__ == "__main__":
    options = arguments(__doc__, 500, selectable=True)
    for title, (design, estimators, truth) in studies().items():
        if chosen := {name: fit for name, fit in estimators.items() if options.only in f"{title}, {name}"}:
            show(title, ek.simulate(design, chosen, truth, options.runs).summary())
