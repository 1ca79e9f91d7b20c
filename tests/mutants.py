"""Altered influence functions, and a judge of whether one is a different function.

The judge has its own interpreter and its own laws. It knows where each alteration bites, which the verifier
must find for itself.
"""

import random
from collections import defaultdict
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import mpmath
import sympy as sp
from expressions import random_estimand, random_function

import eifkit as ek
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Density,
    Equals,
    InverseEntry,
    Label,
    Slot,
    fingerprint,
    parts_in,
)
from eifkit.derive.core.parameters import Root, Slope, Unknown, rewritten
from eifkit.derive.core.vocabulary.functions import Kink, Largest
from eifkit.derive.core.walks import bodies, parts_under, settings, variables
from eifkit.derive.finite.product_integrals import follow_up_value
from eifkit.derive.verify.counterexamples import Examiner

#: The judge's digits, the least difference that it believes, and its value of a root.
DIGITS, LEAST_DIFFERENCE, ROOT = 300, 1e-150, 2


class Mutant(NamedTuple):
    expr: sp.Expr
    #: Values of the data at which it may differ.
    points: tuple = ()


def larger(one, other):
    return (one + other + sp.sqrt((one - other) ** 2)) / 2


def _parts(score, kind):
    return sorted(parts_under(kind, score), key=fingerprint)


def _with(score, old, new):
    return rewritten(score, lambda body: body.xreplace({old: new}))


def _with_a_term_times(score, rng, factor):
    """A term of any sum, be it the whole, a residual or an integrand."""
    total = rng.choice([score, *(part for part in _parts(score, sp.Add) if parts_in(part, Apply))])
    term = rng.choice(sorted(sp.Add.make_args(total), key=fingerprint))
    changed = total + (factor - 1) * term
    return changed if total == score else _with(score, total, changed)


def dropped(score, rng):
    return Mutant(_with_a_term_times(score, rng, 0))


def scaled(score, rng):
    excess = rng.choice([1, sp.Rational(1, 10**9), sp.Rational(1, 10**60)])
    return Mutant(_with_a_term_times(score, rng, 1 + excess))


def clipped(score, rng):
    """A floor under a probability that divides, or else a cap on a node."""
    inverses = [p for p in parts_in(score, sp.Pow) if p.exp.is_negative and _is_probability(p.base)]
    if not inverses:
        node = rng.choice(sorted(parts_in(score, Apply), key=fingerprint))
        cap = sp.Rational(999, 1000) if _is_probability(node) else sp.Integer(1000)
        return Mutant(score.xreplace({node: -larger(-node, -cap)}), (10**4,))
    weight = rng.choice(sorted(inverses, key=fingerprint))
    floor = sp.Rational(1, 10 ** rng.choice([1, 2, 6]))
    return Mutant(score.xreplace({weight: larger(weight.base, floor) ** weight.exp}))


def _is_probability(expr):
    return isinstance(expr, Apply) and isinstance(expr.definition, Density)


def moved(score, rng):
    """A threshold is shifted. A formula with none gets one, as if it were brought in from infinity."""
    shift = rng.choice([1, sp.Rational(1, 1000), sp.Rational(1, 10**12)])
    times = {node.definition.time for node in _parts(score, Apply) if isinstance(node.definition, FollowUp)}
    # A horizon between the same two times is the same horizon.
    if comparisons := [step for step in _parts(score, AtMost) if step.args[0] not in times]:
        left, right = (old := rng.choice(comparisons)).args
        edge = right if right.is_Rational else sp.Integer(ROOT)
        return Mutant(_with(score, old, AtMost(left, right + shift)), (edge + shift / 2,))
    far = sp.Integer(10) ** rng.choice([1, 3, 9])
    numeric = [
        slot
        for slot in sorted(parts_in(score, Slot), key=fingerprint)
        if slot.nature in ("any", "continuous")
    ]
    if not numeric:
        return scaled(score, rng)
    return Mutant(_with_a_term_times(score, rng, AtMost(rng.choice(numeric), far)), (2 * far,))


MUTATIONS = (dropped, scaled, clipped, moved)


def mutant_of(estimand, mutation, seed):
    """The altered function, unless every try divides by zero."""
    score, rng = ek.eif(estimand).expr, random.Random(f"{mutation.__name__} {seed}")
    for _ in range(5 if parts_in(score, Apply) else 0):
        mutant = mutation(score, rng)
        if not any(body.has(sp.zoo, sp.nan, sp.I) for body in bodies(mutant.expr)):
            return mutant
    return None


def awkward_estimand(seed, depth=3):
    """A random estimand. Every other one adds a kink or a step, which may lie far from any usual value."""
    estimand, rng = random_estimand(seed, depth), random.Random(-seed)
    if seed % 2 == 0:
        return estimand, ()
    place = rng.choice([0, 3, 140, 10**6])
    inner = ek.E(ek.Variable("Y", kind="continuous") + random_function(rng, 0), given=[ek.Variable("X")])
    gap = (inner - place).expr
    return estimand + ek.E(rng.choice([larger(gap, 0), 1 / (1 + sp.exp(-gap)), sp.tanh(gap)])), (place,)


class PlainLaw:
    """Sums over a list of rows, each with its mass."""

    def __init__(self, rows):
        self.rows, self._groups, self._known = rows, {}, {}

    def value(self, expr, row):
        if isinstance(expr, Slot):
            return row[expr]
        if isinstance(expr, Label):
            return expr.text
        if isinstance(expr, Slope) and expr.args[1:]:
            # Any other value keeps a matrix of slopes from being singular.
            return mpmath.mpf(random.Random(fingerprint(expr)).random())
        if isinstance(expr, Unknown | Root | Slope):
            return mpmath.mpf(ROOT)
        if expr.is_Atom:
            return mpmath.mpf(expr.p) / expr.q if expr.is_Rational else mpmath.mpf(expr.evalf(DIGITS))
        if isinstance(expr, Apply):
            return self._node(expr.definition, tuple(self.value(value, row) for value in expr.args[1:]))
        if isinstance(expr, Kink | Largest):
            return self.value(expr.written_out, row)
        values = [self.value(argument, row) for argument in expr.args]
        if isinstance(expr, InverseEntry):
            size = expr.size
            matrix = mpmath.matrix([values[2 + i * size : 2 + (i + 1) * size] for i in range(size)])
            return (matrix**-1)[int(values[0]), int(values[1])]
        if isinstance(expr, Equals | AtMost):
            left, right = values
            return mpmath.mpf(left == right if isinstance(expr, Equals) else left <= right)
        if expr.is_Add or expr.is_Mul:
            return mpmath.fsum(values) if expr.is_Add else mpmath.fprod(values)
        return mpmath.power(*values) if expr.is_Pow else getattr(mpmath, type(expr).__name__)(*values)

    def _node(self, node, values):
        if (node, values) not in self._known:
            at = dict(zip(node.slots, values, strict=True))
            masses = self._group(node)[tuple(at[slot] for slot in node.given)]
            if isinstance(node, FollowUp):
                # No mutation reaches inside these sums, so the judge needs no reading of its own.
                self._known[node, values] = follow_up_value(node, at, lambda *_: masses, self.value)
                return self._known[node, values]
            if isinstance(node, Density):
                total = masses.get((at[node.over[0]],), 0)
            else:
                points = ((at | dict(zip(node.over, cell, strict=True)), m) for cell, m in masses.items())
                total = mpmath.fsum(mass * self.value(node.integrand, point) for point, mass in points)
            self._known[node, values] = total / mpmath.fsum(masses.values())
        return self._known[node, values]

    def _group(self, node):
        if (key := (node.over, node.given)) not in self._groups:
            groups = self._groups[key] = defaultdict(lambda: defaultdict(int))
            for row, mass in self.rows:
                groups[tuple(row[slot] for slot in node.given)][tuple(row[slot] for slot in node.over)] += (
                    mass
                )
        return self._groups[key]


def _random_law(formulas, points, decades, rng):
    held, supports = settings(*formulas), {}
    for slot in variables(*formulas):
        levels = slot.levels or [value for value in held.get(slot, ()) if not value.free_symbols]
        supports[slot] = [PlainLaw([]).value(level, {}) for level in levels]
        if not slot.levels:
            texts = any(isinstance(value, str) for value in supports[slot])
            centre = mpmath.mpf(sp.N(rng.choice([0, *points]), DIGITS))
            more = [mpmath.mpf(rng.uniform(-3, 1)), centre + rng.uniform(0, 5), centre + rng.uniform(-5, 0)]
            if centre and not levels:
                more[rng.choice([0, 0, 2])] = centre
            supports[slot] += ["other"] if texts else more[: 1 if levels[1:] else 3]
    # A factor for each value makes a margin uneven, which one for each cell alone would seldom do.
    shares = {(slot, value): rng.uniform(0, decades) for slot in supports for value in supports[slot]}
    rows = [dict(zip(supports, cell, strict=True)) for cell in product(*supports.values())]
    sizes = [rng.uniform(0, decades / 2) + sum(map(shares.get, row.items())) / 2 for row in rows]
    return PlainLaw([(row, mpmath.mpf(10) ** size) for row, size in zip(rows, sizes, strict=True)])


def differs(score, mutant, points=(), tries=24):
    """Whether some row of some law tells the two apart. Masses range from even to very uneven."""
    rng = random.Random(0)
    with mpmath.workdps(DIGITS):
        for attempt in range(tries):
            law = _random_law([score, mutant.expr], [*points, *mutant.points], (1, 40, 12)[attempt % 3], rng)
            for row, _ in law.rows:
                try:
                    right = law.value(score, row)
                except ZeroDivisionError:
                    break
                try:
                    if abs(law.value(mutant.expr, row) - right) > LEAST_DIFFERENCE * (1 + abs(right)):
                        return True
                except ZeroDivisionError:
                    return True
    return False


def outcome(estimand, mutation, seed, points=()):
    """Whether a mutant is a different function, and the verifier's report on it. None if there is none."""
    mutant = mutant_of(estimand, mutation, seed)
    if mutant is None:
        return None
    # Most of the time of a failure goes into a small counterexample, after the verdict is known.
    with patch.multiple(Examiner, shrunk=lambda self, law, faults: law, table=lambda self, law: None):
        report = ek.verify(estimand, mutant.expr, seed=seed)
    return differs(ek.eif(estimand).expr, mutant, points), report
