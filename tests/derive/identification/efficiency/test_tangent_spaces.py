"""The derived function against the tangent space of a structural model, hidden causes and all.

The space is spanned by changing the model's tables one at a time, so nothing here knows of pillows or of
conditional means. A function is the projection of the nonparametric influence function just if it lies in that
span, and their difference is orthogonal to it. Ranks are taken modulo a prime, so there is no rounding.
"""

import random
from collections import Counter
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from causal_models import causal_paths, random_graph, text

import eifkit as ek
from eifkit.derive.core.walks import variables
from eifkit.derive.finite.finite_law import FiniteLaw

PRIME = 2**31 - 1
#: Each table's entries are whole numbers with this sum, so that ten tables multiply within 64 bits.
TOTAL = 60
HIDDEN_LEVELS = 5


class Structure:
    def __init__(self, nodes, directed, bidirected, rng, known=()):
        self.nodes, self.rng, self.known = nodes, rng, known
        self.sizes = dict.fromkeys(nodes, 2) | dict.fromkeys(bidirected, HIDDEN_LEVELS)
        self.families = {edge: [edge] for edge in bidirected}
        for node in nodes:
            causes = [tail for tail, head in directed if head == node]
            self.families[node] = [*causes, *(edge for edge in bidirected if node in edge), node]
        self.tables = {name: self.table(name) for name in self.families}
        self.counts = self.joint(self.tables)

    def table(self, name):
        *shape, size = (self.sizes[member] for member in self.families[name])
        cuts = [sorted(self.rng.sample(range(1, TOTAL), size - 1)) for _ in range(int(np.prod(shape)))]
        return np.diff([[0, *row, TOTAL] for row in cuts]).reshape(*shape, size)

    def joint(self, tables):
        axis = {name: index for index, name in enumerate(self.sizes)}
        operands = [x for name, own in tables.items() for x in (own, [axis[m] for m in self.families[name]])]
        return np.einsum(*operands, [axis[node] for node in self.nodes]).ravel()

    def directions(self):
        moves = [
            self.joint(self.tables | {name: self.table(name)}) - self.counts
            for name, table in self.tables.items()
            if name not in self.known
            for _ in range(min(table.size, len(self.counts)))
        ]
        return np.array(moves)

    def known_law(self, node):
        """Its table as an expression."""
        *causes, _ = self.families[node]
        return sum(
            Fraction(int(self.tables[node][(*cell, 1)]), TOTAL)
            * np.prod(
                [1, *(ek.indicator(ek.Variable(cause), v) for cause, v in zip(causes, cell, strict=True))]
            )
            for cell in product((0, 1), repeat=len(causes))
        )

    def evaluate(self, estimand, form="density"):
        """An estimand's value, and its derived influence function in each cell."""
        cells = list(product(map(Fraction, (0, 1)), repeat=len(self.nodes)))
        total = int(self.counts.sum())
        masses = {cell: Fraction(int(count), total) for cell, count in zip(cells, self.counts, strict=True)}
        law = FiniteLaw([estimand.variables[node].expr for node in self.nodes], masses)
        score = ek.eif(estimand, form).expr
        return law.evaluate(estimand.expr), [law.evaluate(score, law.row(cell)) for cell in cells]


def modular(values):
    return np.array([v.numerator * pow(v.denominator, -1, PRIME) % PRIME for v in values])


def is_spanned(vector, rows):
    rows, vector = rows % PRIME, vector % PRIME
    while len(rows := rows[rows.any(axis=1)]):
        column = np.flatnonzero(rows[0])[0]
        pivot = rows[0] * pow(int(rows[0, column]), -1, PRIME) % PRIME
        rows = (rows - np.outer(rows[:, column], pivot)) % PRIME
        vector = (vector - vector[column] * pivot) % PRIME
    return not vector.any()


def moving(nodes, values):
    cells = np.array(values).reshape([2] * len(nodes))
    return {node for axis, node in enumerate(nodes) if np.diff(cells, axis=axis).any()}


def random_question(rng, hidden, kind):
    """A graph, and a question on it in which every treatment affects the outcome."""
    while True:
        nodes, directed, bidirected = random_graph(rng, (4, 5, 6), (0.15, 0.3) if hidden else (0,))
        outcome = rng.choice(nodes[-2:])
        treatments = rng.sample(nodes[: nodes.index(outcome)], rng.choice([1, 1, 2]))
        paths = causal_paths(nodes, directed, treatments, outcome)
        if {path[0] for path in paths} != set(treatments) or hidden != bool(bidirected) or bidirected[4:]:
            continue
        question = {"outcome": outcome, "do": {node: rng.randint(0, 1) for node in treatments}}
        others = [node for node in nodes if node not in (outcome, *treatments)]
        if kind == "conditional":
            question["given"] = {rng.choice(others): 1}
        if kind == "paths":
            question["reference"] = {node: 1 - value for node, value in question["do"].items()}
            question["paths"] = rng.sample(paths, rng.randint(1, len(paths)))
        question["levels"] = dict.fromkeys(nodes, (0, 1))
        try:
            return (
                nodes,
                directed,
                bidirected,
                question,
                ek.identify(text(nodes, directed, bidirected), **question),
            )
        except ek.EifkitError:
            continue


def compared(seed, hidden=False, kind="intervention"):
    """Holds one random question to the projection, and says what kind of case it was."""
    rng = random.Random(f"{seed} {hidden} {kind}")
    nodes, directed, bidirected, question, ordinary = random_question(rng, hidden, kind)
    free = [node for node in nodes if node != question["outcome"] and not any(node in e for e in bidirected)]
    known = rng.sample(free, min(1, len(free))) if kind == "known" else []
    structure, graph = Structure(nodes, directed, bidirected, rng, known), text(nodes, directed, bidirected)
    laws = {node: structure.known_law(node) for node in known}
    efficient = ek.identify(graph, **question, efficient=True, known=laws)
    value, usual = structure.evaluate(ordinary)
    own_value, derived = structure.evaluate(efficient, rng.choice(["density", "regression"]))
    directions, case = structure.directions(), (graph, question, known)

    assert own_value == value, case
    assert sum(int(count) * score for count, score in zip(structure.counts, derived, strict=True)) == 0, case
    gaps = (modular(usual) - modular(derived)) % PRIME
    assert not ((directions % PRIME * gaps % PRIME).sum(axis=1) % PRIME).any(), case
    is_tangent = is_spanned(structure.counts % PRIME * modular(derived), directions)
    if "is not used" in str(efficient):
        return "some constraint unused"
    assert is_tangent, case
    if kind == "intervention" and not hidden and len(question["do"]) == 1:
        # Every node that is kept moves the function, though on one law two entries of a table may happen to agree.
        idle = {slot.title for slot in variables(efficient.expr)} - moving(nodes, derived)
        for _ in range(3):
            if idle:
                idle -= moving(nodes, Structure(nodes, directed, [], rng).evaluate(efficient)[1])
        assert not idle, case
    return "the ordinary function" if derived == usual else "a smaller variance"


@pytest.mark.parametrize(
    ("hidden", "kind", "count"),
    [
        (False, "intervention", 20),
        (True, "intervention", 12),
        (False, "conditional", 5),
        (False, "paths", 5),
        (False, "known", 8),
    ],
)
def test_the_derived_function_is_the_projection_on_the_tangent_space(hidden, kind, count):
    cases = Counter(compared(seed, hidden, kind) for seed in range(count))
    assert cases["a smaller variance"]
    assert hidden or not cases["some constraint unused"]


def test_the_ordinary_function_is_outside_the_tangent_space():
    nodes, directed = list("XAMY"), [("X", "A"), ("A", "M"), ("M", "Y"), ("X", "Y")]
    structure = Structure(nodes, directed, [], random.Random(0))
    _, usual = structure.evaluate(ek.identify(text(nodes, directed, []), "Y", {"A": 1}))
    assert not is_spanned(structure.counts % PRIME * modular(usual), structure.directions())
