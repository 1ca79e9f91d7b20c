"""Semi-linear studies of mediators, and classes of DAGs listed the slow way."""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import pandas as pd
from scipy.special import expit


def colliders(dag):
    return {
        (frozenset((a, b)), middle)
        for (a, middle), (b, other) in combinations(dag, 2)
        if middle == other and (a, b) not in dag and (b, a) not in dag
    }


def equivalent_dags(dag, keeping=()):
    """Every DAG with the same edges and colliders, and with the arrows `keeping`."""
    nodes = {node for edge in dag for node in edge}
    ordered = {
        frozenset(tuple(sorted(edge, key=order.index)) for edge in dag) for order in permutations(nodes)
    }
    return [other for other in ordered if colliders(other) == colliders(dag) and set(keeping) <= other]


def random_dag(rng, names, chance):
    return {edge for edge in combinations(map(str, rng.permutation(names)), 2) if rng.random() < chance}


@dataclass
class SemiLinear:
    """Linear equations for the mediators and the outcome, with normal errors. `edges` has the slopes."""

    names: list
    edges: dict
    from_treatment: np.ndarray
    from_covariates: np.ndarray
    to_outcome: np.ndarray

    @classmethod
    def random(cls, rng, size, dag=None):
        def slopes(*shape, least=0.3, most=0.7):
            return rng.uniform(least, most, shape) * rng.choice([-1, 1], shape)

        names = [f"m{i + 1}" for i in range(size)]
        edges = {
            edge: float(slopes()) for edge in sorted(random_dag(rng, names, 0.5) if dag is None else dag)
        }
        return cls(names, edges, slopes(size, most=0.5), slopes(2, size), slopes(size, least=0.5, most=1))

    @property
    def roles(self):
        return {"treatment": "a", "outcome": "y", "covariates": ["x1", "x2"], "mediators": self.names}

    @property
    def text(self):
        return "; ".join([*self.names, *(" -> ".join(edge) for edge in self.edges)])

    @property
    def paths(self):
        """The effect of each mediator's error on each mediator."""
        slopes = np.array([[self.edges.get((a, b), 0.0) for b in self.names] for a in self.names])
        return np.linalg.inv(np.eye(len(slopes)) - slopes)

    def sample(self, rng, n):
        x = rng.normal(size=(n, 2))
        a = rng.binomial(1, expit(x @ [0.4, -0.3]))
        errors = rng.normal(size=(n, len(self.names)))
        m = (x @ self.from_covariates + np.outer(a, self.from_treatment) + errors) @ self.paths
        y = x @ [0.5, 0.5] + 0.6 * a + m @ self.to_outcome + rng.normal(size=n)
        return pd.DataFrame(
            {"x1": x[:, 0], "x2": x[:, 1], "a": a, **dict(zip(self.names, m.T, strict=True)), "y": y}
        )

    def truth(self):
        """The effects under the true DAG, as sums over paths, which use no regression on parents."""
        shift = self.from_treatment @ self.paths
        direct, total = shift * self.to_outcome, shift * (self.paths @ self.to_outcome)
        effects = {"direct": direct, "indirect": total - direct, "total": total}
        return pd.Series({(m, kind): effects[kind][j] for j, m in enumerate(self.names) for kind in effects})
