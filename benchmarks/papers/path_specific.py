"""Miles et al., Section 5: four estimators of a path-specific mean in four scenarios, and their Figure 2."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

import eifkit as ek
from benchmarks.common import arguments, show
from eifkit import P, Variable
from eifkit.models import GLM

TRUTH = 2.678
C0, A, M, Y = Variable("C0"), Variable("A", levels=(0, 1)), Variable("M"), Variable("Y")
C1 = Variable("C1", columns=["C11", "C12", "C13"])
BETA = ek.catalog.path_specific(A, Y, M, C1, C0)["mean"]
BLOCK = "(C11 + C12 + C13)"
GIVEN_C1 = f"C0 * {BLOCK} + I(C0**2)"
glm = partial(GLM, prior=None)

# The paper's working models, right and then wrong. Its wrong propensity, a probit, is barely wrong,
# so a last scenario replaces it with a constant.
MODELS = {
    "A": {P(A, given=[C0]): (glm("C0"), glm("C0", link="probit"))},
    "B": {Y: (glm(f"C0 + {BLOCK} + A * M"), glm(f"C0 + {BLOCK} + A + M"))},
    "C1": {C1: (glm("C0 * A"), glm("C0 + A")), P(A, given=[C1, C0]): (glm(GIVEN_C1), glm(f"C0 + {BLOCK}"))},
    "M": {
        M: (glm(f"C0 + {BLOCK} + A * C11"), glm(f"C0 + {BLOCK} + A")),
        P(A, given=[M, C1, C0]): (
            glm(f"{GIVEN_C1} + I(C11**2) + C11:C12 + C11:C13 + M * C11"),
            glm(f"C0 + {BLOCK} + M"),
        ),
    },
}
SCENARIOS = {
    "all right": "A B C1 M",
    "(a) M, A right": "M A",
    "(b) B, C1, A right": "B C1 A",
    "(c) B, C1, M right": "B C1 M",
    "(c), constant propensity": "B C1 M constant",
}
ESTIMATORS = {
    "mle": {"method": "plug-in"},
    "a": {"method": "weighting"},
    "b": {"method": "weighting", "through": M},
    "mr": {"stabilise": "logit-shift"},
}


def design(rng: np.random.Generator, size: int = 5000) -> pd.DataFrame:
    c0 = rng.uniform(0, 2, size)
    a = rng.binomial(1, expit(0.9 + 0.3 * c0))
    slopes = [[0.8, 0.6, -0.3], [1, 0.1, 0.2], [0.5, -0.4, 0.5], [-0.1, 0.8, -0.2]]
    c1 = np.column_stack([np.ones(size), c0, a, c0 * a]) @ slopes + rng.normal(size=(size, 3))
    m = -0.5 - 0.2 * c0 + 0.3 * a + c1 @ [-0.2, 0.1, 0.5] + 0.4 * a * c1[:, 0] + rng.normal(size=size)
    y = 0.2 + 0.2 * c0 + 0.6 * a + c1 @ [1, 0.7, 0.3] - 0.9 * m - 0.8 * a * m + rng.normal(size=size)
    return pd.DataFrame(c1, columns=C1.columns).assign(C0=c0, A=a, M=m, Y=y)


def estimators(right: str) -> dict[str, partial]:
    models = {
        key: pair[part not in right.split()] for part, keys in MODELS.items() for key, pair in keys.items()
    }
    if "constant" in right:
        models[P(A, given=[C0])] = glm("1")
    return {
        name: partial(ek.fit, BETA, models=models, folds=1, **options) for name, options in ESTIMATORS.items()
    }


if __name__ == "__main__":
    runs = arguments(__doc__, 500).runs
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for axes, (title, right) in zip(
        figure.subplots(1, len(SCENARIOS), sharey=True), SCENARIOS.items(), strict=True
    ):
        study = ek.simulate(design, estimators(right), TRUTH, runs)
        show(title, study.summary())
        estimates = study.runs.dropna(subset="estimate").groupby("estimator", sort=False)["estimate"]
        axes.boxplot(
            [values for _, values in estimates], tick_labels=list(ESTIMATORS), flierprops={"marker": "."}
        )
        axes.axhline(TRUTH, color="grey", linewidth=0.8)
        axes.set_title(title)
    figure.savefig(Path(__file__).parents[2] / "docs" / "path-specific.png", dpi=90)
