"""The simulations of Wei, Cai, Shi and Song, Sections 8.1 and 8.2: three mediators, n = 1,000.

The paper does not publish its coefficients. These are from the first seed at which the chosen mediator
causes another, so that it has an indirect effect. True values come from the definitions, without eifkit.

Estimators with no analytic interval are given the percentile bootstrap's. To measure its coverage
cheaply, each run draws two resamples, and their errors are pooled over the runs.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, count, permutations, product

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from scipy.stats import qmc

import eifkit as ek
from benchmarks.common import arguments, show
from eifkit.models import GLM, Mediators

ROWS, NAMES, KINDS = 1000, ["m1", "m2", "m3"], ["direct", "indirect"]
ROLES = {"treatment": "a", "outcome": "y", "covariates": ["c1", "c2"], "mediators": NAMES}
PROBIT = GLM(link="probit", prior=None)


def power(x):
    """x to the power 2/3, as the square of the real cube root."""
    return np.cbrt(x) ** 2


def colliders(dag):
    pairs = combinations(sorted(dag), 2)
    return {(a, b, j) for (a, j), (b, k) in pairs if j == k and (a, b) not in dag and (b, a) not in dag}


@dataclass(frozen=True)
class Design:
    """Functions of the treatment a, the true covariates z and the mediators m, each with a row for each unit."""

    chosen: list
    among: np.ndarray
    deviations: np.ndarray
    propensity: Callable
    means: Callable
    outcome: Callable
    seen: Callable = lambda z: z
    binary: bool = False

    @property
    def mixing(self):
        """Turns independent standard normals into the mediators' errors."""
        return self.deviations[:, None] * np.linalg.inv(np.eye(3) - self.among)

    @property
    def dags(self):
        true = {(int(i), int(j)) for i, j in np.argwhere(self.among)}
        ordered = {frozenset(tuple(sorted(e, key=o.index)) for e in true) for o in permutations(range(3))}
        return [dag for dag in ordered if colliders(dag) == colliders(true)]

    @property
    def graph(self):
        shared = frozenset.intersection(*self.dags)
        edges = [
            f"{NAMES[i]} {'->' if (i, j) in shared else '--'} {NAMES[j]}" for i, j in np.argwhere(self.among)
        ]
        return "; ".join(NAMES + edges)

    def sample(self, rng):
        z = rng.normal(size=(ROWS, 2))
        a = (rng.random(ROWS) < self.propensity(z)).astype(int)
        m = self.means(a[:, None], z) + rng.normal(size=(ROWS, 3)) @ self.mixing
        m = (rng.random((ROWS, 3)) < expit(m)).astype(int) if self.binary else m
        y = self.outcome(a[:, None], z, m) + rng.normal(size=ROWS)
        return pd.DataFrame(np.column_stack([self.seen(z), a, m, y]), columns=["c1", "c2", "a", *NAMES, "y"])

    def truth(self):
        """Definition 3.2, averaged over the listed DAGs and over the chosen mediators."""
        zeta, rho, kappa = self._binary_means() if self.binary else self._normal_means()
        direct = np.mean([zeta(j, 1) - zeta(j, 0) for j in self.chosen])
        parents = [(j, [i for i, k in dag if k == j]) for j in self.chosen for dag in self.dags]
        total = kappa(1) - kappa(0) - np.mean([rho(j, some, 1) - rho(j, some, 0) for j, some in parents])
        return {"direct": direct, "indirect": total - direct}

    def _normal_means(self):
        uniform = qmc.Sobol(12, seed=0).random(2**18)
        z, (first, second, third) = (
            ndtri(uniform[:, :2]),
            (ndtri(uniform[:, i : i + 3]) @ self.mixing for i in (2, 5, 8)),
        )
        covariance, treated = self.mixing.T @ self.mixing, uniform[:, 11:] < self.propensity(z)[:, None]

        def zeta(j, a):
            m = np.where(np.arange(3) == j, self.means(a, z) + first, self.means(0, z) + second)
            return self.outcome(1, z, m).mean()

        def rho(j, parents, a):
            m = np.where(np.arange(3) == j, self.means(treated, z) + first, self.means(a, z) + second)
            # The other mediators are drawn from their normal law given these.
            held, fresh = [j, *parents], self.means(a, z) + third
            slopes = np.linalg.solve(covariance[np.ix_(held, held)], covariance[held])
            return self.outcome(a, z, fresh + (m - fresh)[:, held] @ slopes).mean()

        return zeta, rho, lambda a: self.outcome(a, z, self.means(a, z) + first).mean()

    def _binary_means(self):
        z, errors = (ndtri(qmc.Sobol(size, seed=0).random(2**11)) for size in (2, 3))
        cells = np.array(list(product((0, 1), repeat=3)))
        chances = [expit(self.means(a, z)[:, None] + errors @ self.mixing) for a in (0, 1)]
        # Arrays by treatment, cell and covariate.
        mass = np.array([[np.where(m, p, 1 - p).prod(axis=2).mean(axis=1) for m in cells] for p in chances])
        mu = np.array([[self.outcome(a, z, np.tile(m, (len(z), 1))) for m in cells] for a in (0, 1)])
        observed = mass[0] + self.propensity(z) * (mass[1] - mass[0])

        def margin(values, columns):
            return (cells[:, None, columns] == cells[:, columns]).all(axis=2) @ values

        def zeta(j, a):
            others = [k for k in range(3) if k != j]
            return (mu[1] * margin(mass[a], [j]) * margin(mass[0], others)).sum(axis=0).mean()

        def rho(j, parents, a):
            rest = mass[a] / margin(mass[a], [j, *parents])
            return (mu[a] * rest * margin(mass[a], parents) * margin(observed, [j])).sum(axis=0).mean()

        return zeta, rho, lambda a: (mu[a] * mass[a]).sum(axis=0).mean()


def designs():
    for seed in count():
        rng = np.random.default_rng(seed)
        j, among = int(rng.integers(3)), np.triu(rng.random((3, 3)) < 0.5, 1) * rng.uniform(-1, 1, (3, 3))
        if among[j].any():
            break
    b_ac, b_mc, b_ma, b_yc, a_ya, b_ym = (rng.uniform(-1, 1, size) for size in (2, (2, 3), 3, 2, 1, 3))
    paths, is_j = np.linalg.inv(np.eye(3) - among), np.arange(3) == j

    def means(a, z):
        return (z @ b_mc + a * b_ma) @ paths

    def moved(a, m):
        return (a * a_ya + m @ b_ym[:, None])[:, 0]

    def linear(a, z, m):
        return z @ b_yc + moved(a, m)

    right = Design([j], among, np.ones(3), lambda z: ndtr(z @ b_ac), means, linear)
    every = replace(right, chosen=[0, 1, 2], deviations=np.sqrt(rng.uniform(0.5, 1, 3)))
    return {
        "8.1 all right": right,
        "8.1 M0 right": replace(right, propensity=lambda z: expit(z @ b_ac)),
        "8.1 M1 right": replace(right, outcome=lambda a, z, m: power(linear(a, z, m))),
        "8.1 M2 right": replace(right, means=lambda a, z: np.where(is_j, means(a, z), power(means(a, z)))),
        "8.1 M3 right": replace(right, means=lambda a, z: np.where(is_j, means(0.5, z), means(a, z))),
        "8.2 continuous": replace(
            every,
            outcome=lambda a, z, m: z @ b_yc + power(moved(a, m)),
            seen=lambda z: np.column_stack([np.exp(z[:, 0] / 2), z[:, 1] / (1 + np.exp(z[:, 0])) + 10]),
        ),
        "8.2 discrete": replace(
            every, binary=True, outcome=lambda a, z, m: linear(a, z, m) + (a * z) @ b_yc + (a * m) @ b_ym
        ),
    }


def estimators(design):
    models = {"a": PROBIT, "y": GLM(prior=None)} | (
        {"mediators": Mediators(discrete=PROBIT)} if design.binary else {}
    )
    resampled = {"models": models, "variance": "bootstrap", "resamples": 2}
    return {
        "M0": resampled | {"method": "plug-in"} if design.binary else {"method": "least-squares"},
        "M1": resampled | {"method": "weighting"},
        "M2": resampled | {"method": "weighting", "through": "other mediators"},
        "M3": resampled | {"method": "weighting", "through": "own mediator"},
        "QR": {"models": models, "folds": 1},
    }


def replicate(design, runs):
    truth, rows, estimands, found = design.truth(), [], {}, 0
    edges = {(NAMES[i], NAMES[j]) for i, j in np.argwhere(design.among)}
    for run in range(runs):
        frame = design.sample(np.random.default_rng([8, run]))
        graph = ek.discover(frame, **ROLES)
        found += {*graph.directed, *graph.undirected} == edges and graph.size == len(design.dags)
        if graph not in estimands:
            effects = ek.catalog.mediator_effects(**ROLES, graph=graph)
            means = (
                sum(effects[NAMES[j], kind] for j in design.chosen) / len(design.chosen) for kind in KINDS
            )
            estimands[graph] = dict(zip(KINDS, means, strict=True))
        for name, options in estimators(design).items():
            result = ek.fit(estimands[graph], frame, seed=run, **options)
            for kind, row in result.to_frame().iterrows():
                errors = (
                    result.draws[kind].to_numpy() - row.estimate if result.variance == "bootstrap" else None
                )
                rows.append(
                    {"estimator": name, "effect": kind, "truth": truth[kind], "errors": errors, **row}
                )
    return pd.DataFrame(rows).groupby(["effect", "estimator"]).apply(summarise), found / runs


def summarise(runs):
    lower, upper, errors = runs["lower"], runs["upper"], runs["estimate"] - runs["truth"]
    if runs["errors"].notna().all():
        lower, upper = (
            runs["estimate"] + q for q in np.quantile(np.concatenate([*runs["errors"]]), [0.025, 0.975])
        )
    coverage = runs["truth"].between(lower, upper).mean()
    measures = {
        "bias": errors.mean(),
        "bias_mcse": errors.sem(),
        "std_dev": errors.std(),
        "coverage": coverage,
    }
    return pd.Series({"truth": runs["truth"].iloc[0], **measures})


if __name__ == "__main__":
    runs, studies = arguments(__doc__, runs=200).runs, designs()
    # Poor overlap in a single run is part of what is being measured.
    warnings.simplefilter("ignore", ek.EifkitWarning)
    first = studies["8.1 all right"]
    print(f"Graph: {first.graph}. Chosen mediator: {NAMES[first.chosen[0]]}. Slopes among them:")
    print(first.among.round(2) + 0)
    for title, design in studies.items():
        table, found = replicate(design, runs)
        show(
            f"{title}; PC found the true class in {found:.1%} of runs ({time.process_time():.0f} CPU s so far)",
            table,
        )
