"""Table 1 of Shi et al.: five estimators with double negative controls, under five sets of working models."""

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from benchmarks.common import arguments
from benchmarks.papers.compiled_controls import fit_compiled
from eifkit.estimate.parallel.progress import progress
from eifkit.models import NegativeControl

MAIN = [f"x{j}" for j in range(1, 9)]
ROLES = {
    "treatment": "A",
    "outcome": "Y",
    "covariates": [*MAIN, "x78"],
    "control_exposure": "Z",
    "control_outcome": "W",
}
NO_PRODUCT = " + ".join(["A", *MAIN])
SCENARIOS = {
    "all right": {},
    "M1 only": {"interaction": "0"},
    "M2 only": {"ratio": "1"},
    "M3 only": {"exposure": NO_PRODUCT},
    "none": {"exposure": NO_PRODUCT, "outcome_baseline": NO_PRODUCT},
}
METHODS = {
    "g-estimation": "one-step",
    "inverse weighting": "one-step",
    "outcome regression": "plug-in",
    "likelihood": "plug-in",
    "multiply robust": "one-step",
}
#: The paper's bias and variance, both times 1,000, and coverage.
PAPER = {
    ("all right", "g-estimation"): (-0.35, 0.45, 0.95),
    ("all right", "inverse weighting"): (-0.18, 0.49, 0.95),
    ("all right", "outcome regression"): (0.04, 0.14, 0.95),
    ("all right", "likelihood"): (-0.04, 0.15, 0.94),
    ("all right", "multiply robust"): (-0.29, 0.50, 0.95),
    ("M1 only", "inverse weighting"): (-7.30, 0.51, 0.94),
    ("M1 only", "outcome regression"): (-6.60, 0.16, 0.89),
    ("M1 only", "likelihood"): (-18.19, 20.73, 0.85),
    ("M1 only", "multiply robust"): (-0.13, 0.48, 0.94),
    ("M2 only", "g-estimation"): (-0.41, 0.50, 0.94),
    ("M2 only", "outcome regression"): (-6.44, 0.61, 0.95),
    ("M2 only", "multiply robust"): (0.87, 0.77, 0.94),
    ("M3 only", "g-estimation"): (-0.11, 0.45, 0.95),
    ("M3 only", "inverse weighting"): (-0.95, 0.50, 0.95),
    ("M3 only", "multiply robust"): (-0.24, 0.51, 0.95),
    ("none", "g-estimation"): (-0.26, 0.45, 0.95),
    ("none", "inverse weighting"): (-1.18, 0.50, 0.95),
    ("none", "outcome regression"): (-2.62, 0.14, 0.94),
    ("none", "likelihood"): (-1.66, 0.12, 0.93),
    ("none", "multiply robust"): (0.70, 0.51, 0.95),
}
#: These two have no outcome model, so they are the same fits as under "M3 only".
SAME = {("none", name): ("M3 only", name) for name in ("g-estimation", "inverse weighting")}


def covariates(rng, n):
    x = rng.uniform(size=(n, 8))
    x = np.column_stack([x, x[:, 6] * x[:, 7]])
    return x, -0.01 - 0.01 * x[:, :8].sum(axis=1) + 0.2 * x[:, 8]


def design(rng, n=2000):
    """Section 4. The paper lists eight entries of beta for nine covariates; all nine are -0.1 here."""
    x, logit = covariates(rng, n)
    a = rng.binomial(1, expit(logit))
    z = rng.binomial(1, expit(logit - 0.2 * a))
    u = rng.binomial(1, 0.4 * z + 0.4 * a * z)
    baseline = expit(-1 - 0.1 * x.sum(axis=1))
    w, y = rng.binomial(1, baseline + 0.5 * u), rng.binomial(1, baseline + 0.25 * a * u)
    return pd.DataFrame(x, columns=ROLES["covariates"]).assign(A=a, Z=z, W=w, Y=y)


def truth():
    """A quarter of E[U]."""
    logit = covariates(np.random.default_rng(0), 10**6)[1]
    return 0.25 * np.mean(0.4 * expit(-logit) * expit(logit) + 0.8 * expit(logit) * expit(logit - 0.2))


def measures(runs):
    errors = 1000 * runs["error"]
    return errors.mean(), errors.var() / 1000, (runs["error"].abs() <= 1.959964 * runs["std_error"]).mean()


def table(fits, ate):
    rows = {}
    for key, published in PAPER.items():
        runs = pd.DataFrame(fits[SAME.get(key, key)], columns=["error", "std_error"]) - [ate, 0]
        done = runs.dropna()
        # The paper drops 1% of its runs. Here that is half a percent from each tail.
        trimmed = done[done["error"].between(*done["error"].quantile([0.005, 0.995]))]
        noise = 1000 * done["error"].sem()
        rows[key] = [len(runs) - len(done), noise, *measures(done), *measures(trimmed), *published]
    columns = [(kind, name) for kind in ("all", "trimmed", "paper") for name in ("bias", "var", "coverage")]
    columns = pd.MultiIndex.from_tuples([("", "refused"), ("", "bias_mcse"), *columns])
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows)), columns)


def replicate(scenario, name, frames):
    """Each frame's estimate and standard error. The first is held to `ek.fit`, which is several times slower."""
    ate = ek.catalog.negative_control(**ROLES)["ate"]
    model = NegativeControl(**ROLES, **SCENARIOS[scenario], estimator=name, prior=None)
    fits = [fit_compiled(ate, frame, model, METHODS[name]) for frame in frames]
    result = ek.fit(ate, frames[0], model, METHODS[name], variance="sandwich")
    np.testing.assert_allclose(fits[0], [result.estimate, result.std_error], rtol=1e-8)
    return fits


if __name__ == "__main__":
    frames = [design(np.random.default_rng([0, run])) for run in range(arguments(__doc__, 500).runs)]
    fits = {key: replicate(*key, frames) for key in progress([*PAPER], "Table 1") if key not in SAME}
    print(f"{len(frames)} runs, ATE {truth():.5f}. Bias and variance are times 1,000.")
    print(table(fits, truth()).to_string(float_format="{:.3f}".format))
