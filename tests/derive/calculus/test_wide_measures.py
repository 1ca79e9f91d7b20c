"""The short cuts that keep a measure on hundreds of variables cheap give what the long way gives."""

import copy
import pickle
import random
from collections import Counter

import sympy as sp

from eifkit import Variable
from eifkit.derive.calculus.kernels import Draw
from eifkit.derive.calculus.measures import conditional

SLOTS = [Variable(f"v{index}").expr for index in range(12)]


def joint(values, order):
    slots = [slot for slot in order if slot in values]
    return [(slot, values[slot], Draw.of({s: values[s] for s in slots[:i]})) for i, slot in enumerate(slots)]


def test_a_conditional_is_the_ratio_of_two_joint_densities():
    rng = random.Random(0)
    for _ in range(200):
        order = rng.sample(SLOTS, 11)
        slot, *others = rng.sample(SLOTS, rng.randint(1, 6))
        given = {other: rng.choice([other, other.primed(1), sp.S.One]) for other in others}
        ratio = Counter(joint(given | {slot: slot}, order))
        ratio.subtract(joint(given, order))
        assert conditional(slot, slot, Draw.of(given), order) == ratio


def test_a_laws_parents_are_the_slots_in_its_values():
    a, b, c, d, e = SLOTS[:5]
    law = Draw.of({a: a, b: sp.S.One, c: c.primed(1), d: e + a})
    assert law.parents == {a, c.primed(1), e}
    assert law.replace({a: sp.S.One}) == Draw.of({a: sp.S.One, b: sp.S.One, c: c.primed(1), d: e + 1})


def test_equal_slots_are_one_object_however_they_are_made():
    slot = Variable("v", levels=(0, 1)).expr
    copies = Variable("v", levels=(0, 1)).expr, pickle.loads(pickle.dumps(slot)), copy.deepcopy(slot)
    assert all(other is slot for other in (*copies, slot.primed(2).variable))
    assert slot not in (Variable("v").expr, Variable("v", levels=("0", "1")).expr, sp.Symbol("v"), 0)
