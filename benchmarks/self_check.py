"""How often the default fit warns: on Kang and Schafer's design, and where its models are right."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from accuracy import BASELINE, World, estimands_and_truths, kang_schafer
from common import arguments, show
from scipy.special import expit

import eifkit as ek

ATE = ek.catalog.ate("a", "y", BASELINE)


def undistorted(rng: np.random.Generator) -> pd.DataFrame:
    """Kang and Schafer's design with its true covariates, for which both main-effect models are right."""
    z1, z2, z3, z4 = covariates = rng.normal(size=(4, 1000))
    frame = pd.DataFrame(dict(zip(BASELINE, covariates, strict=True)))
    frame["a"] = rng.binomial(1, expit(-z1 + z2 / 2 - z3 / 4 - z4 / 10))
    return frame.assign(y=210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + rng.normal(size=1000))


def rates(
    design: Callable[[np.random.Generator], pd.DataFrame], estimands: object, runs: int, **options: object
) -> dict:
    said = []
    for run in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ek.fit(estimands, design(np.random.default_rng(run)), seed=run, **options)
        said.append([str(warning.message) for warning in caught])
    named = np.mean(['models="auto"' in "".join(texts) for texts in said])
    return {"warns": np.mean([bool(texts) for texts in said]), 'names "auto"': named}


if __name__ == "__main__":
    runs = arguments(__doc__, 200).runs
    table = {
        "Kang and Schafer": rates(lambda rng: kang_schafer(rng).frame, ATE, runs),
        "The same, undistorted": rates(undistorted, ATE, runs),
    }
    for name in ("natural", "regime", "quantile", "dose"):
        estimands, kernel = estimands_and_truths(name, True)[0], "gaussian" if name == "dose" else None
        for linear in (False, True):
            design = lambda rng: getattr(World(rng, 2000, linear), name)()  # noqa: B023, E731
            table[f"{name}, {'right' if linear else 'wrong'}"] = rates(
                design, estimands, runs // 2, kernel=kernel
            )
    show("The share of default fits that warn", pd.DataFrame(table).T)
