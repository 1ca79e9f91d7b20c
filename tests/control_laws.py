"""Finite laws with a hidden confounder U and two negative controls, whose true effect is known."""

from itertools import product

import numpy as np
import pandas as pd

from eifkit import Variable


def latent_law(confounder=2, exposures=None, outcomes=None, seed=0):
    """The observed cells with their masses, and E[Y(1) - Y(0)]. Every part depends on the covariate x."""
    rng, exposures, outcomes = np.random.default_rng(seed), exposures or confounder, outcomes or confounder

    def proxy(levels, *shape):
        distance = np.subtract.outer(np.linspace(0, 1, confounder), np.linspace(0, 1, levels))
        odds = 12 * np.exp(-3 * (confounder - 1) * np.abs(distance)) + rng.uniform(
            0.5, 2, (*shape, *distance.shape)
        )
        return odds / odds.sum(axis=-1, keepdims=True)

    xu = rng.uniform(1, 2, (2, confounder))
    xu /= xu.sum()
    treated, risk = rng.uniform(0.25, 0.75, (2, confounder)), rng.uniform(0.1, 0.9, (2, 2, confounder))
    z_law, w_law = proxy(exposures, 2, 2), proxy(outcomes, 2)
    rows = []
    for x, u, a, z, w, y in product(*map(range, (2, confounder, 2, exposures, outcomes, 2))):
        mass = xu[x, u] * (treated[x, u] if a else 1 - treated[x, u]) * z_law[x, a, u, z] * w_law[x, u, w]
        rows.append((x, a, z, w, y, mass * (risk[x, a, u] if y else 1 - risk[x, a, u])))
    cells = pd.DataFrame(rows, columns=[*"xAZWY", "mass"]).groupby([*"xAZWY"], as_index=False).sum()
    return cells, float(np.sum(xu * (risk[:, 1] - risk[:, 0])))


def roles(exposures=2, outcomes=None):
    return {
        "treatment": "A",
        "outcome": "Y",
        "covariates": "x",
        "control_exposure": Variable("Z", levels=range(exposures)),
        "control_outcome": Variable("W", levels=range(outcomes or exposures)),
    }


def sample(cells, n, seed=0):
    rows = np.random.default_rng(seed).choice(len(cells), n, p=cells["mass"] / cells["mass"].sum())
    return cells.iloc[rows].drop(columns="mass").reset_index(drop=True)


def expanded(cells, n):
    """Rows whose frequencies are the masses, to the nearest row."""
    counts = np.rint(cells["mass"] * n).astype(int)
    return cells.loc[cells.index.repeat(counts)].drop(columns="mass").reset_index(drop=True)
