"""Seeded random estimands that use every construct of the language."""

import random

import eifkit as ek
from eifkit import E, P, Variable

A, B = Variable("A", levels=(0, 1)), Variable("B", levels=(0, 1))
X, Y = Variable("X"), Variable("Y", kind="continuous")
VARIABLES = [A, B, X, Y]
BLOCK = Variable("W", columns=["U", "V"])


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


def _kink(rng, function):
    # X is unbounded, so some law lies on each side.
    other = E(Y, given=_some(rng, [A, X]))
    return E(rng.choice([ek.maximum, ek.minimum, lambda f, g: abs(f - g)])(function, other + X))


def _column(rng, function):
    return E(function * E(Y * (BLOCK["V"] > 1), given=[A, BLOCK]).at({A: 1}) * BLOCK["U"])


def _link(rng, function):
    return E(ek.expit(function / 20) * ek.logit(P(A, given=_some(rng, [B, X])).at({A: 1})))


def _copy(rng, function):
    variable = rng.choice([X, Y, Y])
    other = variable.copy()
    pair = rng.choice([other < variable, abs(other - variable), other * variable**2])
    inner = E(pair, over=[other], given=_some(rng, [A, B]))
    if A in _free(inner) and rng.random() < 0.5:
        inner = inner.at({A: 0})
    return E(E(inner * function, given=_some(rng, [A, B])))


def _system(rng, function):
    a, b = ek.Parameter("a"), ek.Parameter("b")
    residual = function + Y - a - b * B
    return rng.choice(ek.root([E(residual), E(B * residual)], [a, b]))


def _root_in_a_mean(rng, function):
    theta = ek.Parameter()
    centre = ek.root(E(function + Y - theta * (1 + B)), theta)
    return E(E((Y - centre) ** 2, given=[A, *_some(rng, [B, X])]).at({A: 1}))


LAST_STEPS = (_kink, _column, _link, _copy, _system, _root_in_a_mean)


def wider_estimand(seed, depth=2):
    """A random function under a kink, a column of a block, a link, a copy or a root, each in turn."""
    rng = random.Random(seed)
    return LAST_STEPS[seed % len(LAST_STEPS)](rng, random_function(rng, depth, smooth=False))
