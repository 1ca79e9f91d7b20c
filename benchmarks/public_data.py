"""Public benchmarks whose outcomes are simulated, so that the average effect is known.

Each loader yields (frame, covariates, truth). The treatment is the column "a" and the outcome is "y".
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

Instance = tuple[pd.DataFrame, list[str], float]


def ihdp(path: str | Path) -> Iterator[Instance]:
    """Hill's replications on the Infant Health and Development Program, from arrays `x`, `a`, `y` and `ate`."""
    with np.load(path) as arrays:
        x, treatments, outcomes, truths = (arrays[name] for name in ("x", "a", "y", "ate"))
    covariates = pd.DataFrame(x, columns=[f"x{index + 1}" for index in range(x.shape[1])])
    for a, y, truth in zip(treatments, outcomes, truths, strict=True):
        yield covariates.assign(a=a.astype(int), y=y), list(covariates), float(truth)


def acic(folder: str | Path) -> Iterator[Instance]:
    """The instances of the ACIC 2016 challenge in causallib's `datasets/data/acic_challenge_2016`."""
    covariates = pd.read_csv(Path(folder) / "x.csv")
    for path in sorted(Path(folder).glob("zymu_*.csv"), key=lambda path: int(path.stem.split("_")[1])):
        instance = pd.read_csv(path)
        frame = covariates.assign(a=instance.z, y=np.where(instance.z == 1, instance.y1, instance.y0))
        yield frame, list(covariates), float((instance.mu1 - instance.mu0).mean())
