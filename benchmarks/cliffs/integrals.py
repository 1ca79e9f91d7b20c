"""Time a small sandwich and the divergences between two counterfactual densities, each against its target.

Every fit runs in a fresh process. Cold is the import of eifkit and the first fit, which loads JAX if it needs it.
Making the data is not timed.
"""

import cProfile
import json
import subprocess
import sys
import time
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import judge, print_profile

EFFECT, SLOPES = 0.8, (0.6, 0.4)
_VARIANCE = 1 + np.dot(SLOPES, SLOPES)
#: The counterfactual laws are normal, with one variance.
TRUTHS = {
    "KL": EFFECT**2 / (2 * _VARIANCE),
    "Hellinger": 1 - np.exp(-(EFFECT**2) / (8 * _VARIANCE)),
    "L2": (1 - np.exp(-(EFFECT**2) / (4 * _VARIANCE))) / np.sqrt(np.pi * _VARIANCE),
}


def framing(size: int = 265) -> pd.DataFrame:
    """The shape of the framing experiment: a randomised story, a score of anxiety, and a binary response."""
    rng = np.random.default_rng(0)
    treat, income = rng.binomial(1, 0.26, size), rng.integers(1, 20, size)
    emo = np.clip(np.round(7.3 + 1.4 * treat - 0.03 * income + rng.normal(0, 2.5, size)), 3, 12)
    return pd.DataFrame(
        {
            "age": rng.integers(18, 86, size),
            "educ": rng.choice(["none", "school", "college", "degree"], size, p=[0.1, 0.35, 0.25, 0.3]),
            "gender": rng.choice(["female", "male"], size),
            "income": income,
            "treat": treat,
            "emo": emo,
            "writes": 1 * (0.2 * emo + 0.05 * treat + rng.normal(size=size) > 1.9),
        }
    )


def shifted(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    u, v, noise = rng.normal(size=(3, size))
    a = rng.binomial(1, 1 / (1 + np.exp(-0.5 * u)))
    return pd.DataFrame({"u": u, "v": v, "A": a, "Y": EFFECT * a + np.dot(SLOPES, [u, v]) + noise})


def mediation(ek: Any, frame: pd.DataFrame, **options: Any) -> Any:
    mediator, covariates = ek.Variable("emo", kind="continuous"), ["age", "educ", "gender", "income"]
    effects = ek.catalog.natural_effects("treat", "writes", mediator, covariates)
    models = {"writes": ek.models.GLM(link="probit", prior=None), ...: ek.models.GLM(prior=None)}
    return ek.fit(effects, frame, models, "plug-in", **options)


def divergences(ek: Any, frame: pd.DataFrame) -> Any:
    X, A, Y = ek.Variable("X", columns=["u", "v"]), ek.Variable("A", levels=(0, 1)), ek.Variable("Y")
    p1, p0 = (ek.E(ek.P(Y, given=[A, X]).at({A: arm}), over=[X]) for arm in (1, 0))

    def under(function: Any, arm: int) -> Any:
        return ek.E(ek.E(function, given=[A, X]).at({A: arm}))

    estimands = {
        "KL": under(ek.log(p1 / p0), 1),
        "Hellinger": 1 - under(ek.sqrt(p0 / p1), 1),
        "L2": under(p1 - p0, 1) - under(p1 - p0, 0),
    }
    return ek.fit(estimands, frame)


WORK = {
    "the sandwich": (framing, partial(mediation, variance="sandwich")),
    "200 bootstrap refits": (framing, partial(mediation, variance="bootstrap", resamples=200)),
    "three divergences, n = 2,000": (partial(shifted, 2000), divergences),
}


def perform(name: str, profiled: bool) -> None:
    """The child's side: its last line of output is the measurements."""
    make, analyse = WORK[name]
    frame = make()
    with cProfile.Profile() if profiled else nullcontext() as profile:
        start, start_of_cpu = time.perf_counter(), time.process_time()
        import eifkit as ek

        # A name's modules are loaded on its first use.
        assert all([ek.fit, ek.catalog, ek.models])
        imported = time.perf_counter()
        result = analyse(ek, frame)
        seconds = [imported - start, time.perf_counter() - imported, time.process_time() - start_of_cpu]
    if profile:
        print_profile(profile)
    print(json.dumps([*seconds, result.estimate.to_dict(), result.std_error.to_dict()]))


def _child(*arguments: str) -> list[str]:
    command = [sys.executable, "-m", "cliffs.integrals", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()


def timed(name: str, most: float | None = None) -> None:
    importing, fitting, cpu, estimates, errors = json.loads(_child(name)[-1])
    cold = importing + fitting
    print(
        f"  {name}: cold {cold:.3f} s ({cpu:.3f} of CPU): import {importing:.3f} s, first fit {fitting:.3f} s"
    )
    for label, estimate in estimates.items():
        truth = f", truth {TRUTHS[label]:.4f}" if label in TRUTHS else ""
        print(f"    {label}: {estimate:.4f} ({errors[label]:.4f}){truth}", flush=True)
    if most is not None and not judge(f"{name}, cold seconds", cold, most=most):
        profile = _child(name, "--profiled")[:-1]
        print("\n".join(f"  | {line}" for line in profile if line.strip()), flush=True)


def sandwich() -> None:
    """The sandwich for a probit mediation on 265 rows, beside 200 bootstrap refits."""
    for _ in range(3):
        timed("the sandwich", most=2)
    timed("200 bootstrap refits")


def divergence() -> None:
    """The KL, Hellinger and L2 divergences between two counterfactual densities, at 2,000 rows."""
    timed("three divergences, n = 2,000", most=10)


if __name__ == "__main__":
    perform(sys.argv[1], "--profiled" in sys.argv)
