"""Each entry says what it assumes, in the user's own names."""

import pytest
from entries import ENTRIES, estimands_of

import eifkit as ek


@pytest.mark.parametrize("name", ENTRIES)
def test_every_entry_states_its_assumptions(name):
    assert all(estimand._context.assumptions for estimand in estimands_of(name).values())


def test_assumptions_name_the_columns_and_survive_arithmetic():
    block = ek.Variable("X", columns=["age", "{sex}"])
    both = ek.catalog.ate("a", "y", iter([block, "bmi"])) - ek.catalog.late("a", "y", "z")
    first, second, *_ = both._context.assumptions
    assert first.startswith("a is as good as randomised given age, {sex}, bmi:")
    assert second == "z is as good as randomised given nothing else."
