"""Random graphs, and structural models on them whose counterfactuals are found by enumeration."""

from fractions import Fraction
from functools import cache
from itertools import combinations, product

import networkx as nx
import numpy as np

from eifkit.derive.finite.finite_law import FiniteLaw

MOST_HIDDEN = 7


def text(nodes, directed, bidirected):
    return "; ".join([*nodes, *map(" -> ".join, directed), *map(" <-> ".join, bidirected)])


def random_graph(rng, sizes=(4, 5, 6, 7), confounding=(0.1, 0.25, 0.4)):
    """Nodes in causal order, arrows and hidden causes. Half are chains, where hard cases are common."""
    nodes = rng.sample("ABCDPQW", rng.choice(sizes))
    chain, hidden = rng.random() < 0.5, rng.choice(confounding)
    density = rng.choice([0.05, 0.2] if chain else [0.4, 0.6])
    pairs = list(combinations(range(len(nodes)), 2))
    directed = [(nodes[i], nodes[j]) for i, j in pairs if (chain and j == i + 1) or rng.random() < density]
    bidirected = [(nodes[i], nodes[j]) for i, j in pairs if rng.random() < hidden and j > i + chain]
    return nodes, directed, rng.sample(bidirected, min(len(bidirected), MOST_HIDDEN))


def causal_paths(nodes, directed, treatments, outcome):
    graph = nx.DiGraph([edge for edge in directed if edge[1] not in treatments])
    graph.add_nodes_from(nodes)
    return [tuple(path) for start in treatments for path in nx.all_simple_paths(graph, start, outcome)]


class Model:
    """Binary nodes, each a function of its parents, its hidden causes and a noise of its own.

    The noise picks one of four responses: 0, 1, the parity of the inputs, or a random table of them. So
    every cell has mass and every arrow matters. Each noise and hidden cause is one axis of the arrays.
    """

    def __init__(self, nodes, directed, bidirected, rng):
        self.nodes = nodes
        self.parents = {node: [tail for tail, head in directed if head == node] for node in nodes}
        axes = np.indices([4] * len(nodes) + [2] * len(bidirected), sparse=True, dtype=np.int16)
        self.noise = dict(zip(nodes, axes, strict=False))
        shared = dict(zip(bidirected, axes[len(nodes) :], strict=True))
        self.hidden = {node: [axis for edge, axis in shared.items() if node in edge] for node in nodes}
        # Whole numbers whose total stays below 2^53, so that sums of them in floats are exact.
        self.weight = np.ones(())
        for axis in axes:
            counts = rng.sample([1, 2, 3, 5, 7, 8] if axis.size == 4 else [1, 2, 5], axis.size)
            self.weight = self.weight * np.array(counts)[axis]
        assert self.weight.sum() < 2**53
        self.responses = {}
        for node in nodes:
            inputs = range(2 ** (len(self.parents[node]) + len(self.hidden[node])))
            rows = [(0, 1, cell.bit_count() % 2, rng.randint(0, 1)) for cell in inputs]
            self.responses[node] = np.array(rows, dtype=np.int16)

    def respond(self, node, parents):
        cell = 0
        for value in (*parents, *self.hidden[node]):
            cell = 2 * cell + value
        return self.responses[node][cell, self.noise[node]]

    def world(self, do):
        values = {}
        for node in self.nodes:
            inputs = [values[parent] for parent in self.parents[node]]
            values[node] = do[node] if node in do else self.respond(node, inputs)
        return values

    def along(self, outcome, do, reference, paths):
        """The nested counterfactual: a treatment has its `do` value at the start of a chosen path only."""

        @cache
        def value(path):
            node = path[0]
            if node in do:
                return do[node] if path in paths else reference[node]
            return self.respond(node, [value((parent, *path)) for parent in self.parents[node]])

        return value((outcome,))

    def mean(self, outcome, do, given=None, reference=None, paths=None):
        world, weight = self.world(do), self.weight
        for node, level in (given or {}).items():
            weight = weight * (world[node] == level)
        values = world[outcome] if reference is None else self.along(outcome, do, reference, set(paths))
        return Fraction(int((weight * values).sum()), int(weight.sum()))

    def evaluate(self, estimand):
        """An estimand's value on the observed law."""
        code = 0
        for values in self.world({}).values():
            code = 2 * code + values
        counts = np.bincount(np.broadcast_to(code, self.weight.shape).ravel(), self.weight.ravel())
        cells, total = product(map(Fraction, (0, 1)), repeat=len(self.nodes)), int(counts.sum())
        masses = {cell: Fraction(int(count), total) for cell, count in zip(cells, counts, strict=True)}
        slots = [estimand.variables[node].expr for node in self.nodes]
        return FiniteLaw(slots, masses).evaluate(estimand.expr)
