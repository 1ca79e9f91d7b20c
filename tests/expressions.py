"""Seeded random estimands that use every construct of the language."""

import random

import eifkit as ek
from eifkit import E, P, Variable

A, B = Variable("A", levels=(0, 1)), Variable("B", levels=(0, 1))
X, Y = Variable("X"), Variable("Y", kind="continuous")
VARIABLES = [A, B, X, Y]


def _free(expression):
    return [v for v in VARIABLES if v.expr in expression.expr.free_symbols]


def _some(rng, items, chance=0.5):
    return [item for item in items if rng.random() < chance]


def random_function(rng, depth, smooth=True):
    if depth == 0:
        variable = rng.choice(VARIABLES)
        others = [v for v in VARIABLES if v != variable]
        return rng.choice(
            [
                variable,
                variable * rng.choice(others),
                E(variable, given=_some(rng, others, 0.7)),
                E(Y, given=_some(rng, [A, B, X], 0.8)),
                P(variable, given=_some(rng, others)),
                rng.choice([ek.indicator(A, 1), Y <= 2]),
            ]
        )
    inner = random_function(rng, depth - 1, smooth)
    free = _free(inner)
    move = rng.choice(["mean", "mean", "partial", "at", "at", "sum", "product", "function"])
    if move == "mean":
        return E(inner, given=_some(rng, VARIABLES))
    if move == "partial" and free:
        over = _some(rng, free) or free[:1]
        return E(inner, over=over, given=_some(rng, [v for v in VARIABLES if v not in over]))
    if move == "at" and (settable := [v for v in free if v.levels]):
        values = {
            v: rng.choice([0, 1, 1 - v, A, B, 1 - B, X > 3]) for v in _some(rng, settable) or settable[:1]
        }
        return inner.at(values)
    if move == "function":
        functions = [inner**2, 1 / (1 + inner**2)]
        return rng.choice(functions + [ek.log(1 + inner**2), ek.exp(1 / (2 + inner**2))] * smooth)
    other = random_function(rng, rng.randrange(depth), smooth)
    return inner * other if move == "product" else inner - rng.randint(1, 3) * other


def random_estimand(seed, depth=4, smooth=True):
    """An estimand with at least one node; `smooth=False` keeps it rational."""
    rng = random.Random(seed)
    while True:
        function = random_function(rng, depth, smooth)
        estimand = E(function, given=[A]).at({A: 1}) if rng.random() < 0.2 else E(function)
        if not estimand.expr.is_number:
            return estimand
