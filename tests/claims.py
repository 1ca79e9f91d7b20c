"""The properties that every derived remainder must have."""

import eifkit as ek


def assert_exact_and_minimal(estimand, form="density", by_level=False):
    """R equals its definition; each robust set leaves no bias, and none does without one of its members."""
    result = ek.remainder(estimand, form=form, by_level=by_level)
    assert ek.verify(estimand, result, laws=1)
    for names in result.robust_sets:
        assert ek.verify(estimand, robust=names, form=form, laws=1), names
    # A smaller set that was robust, or one that was missed, would lie outside one of the products.
    for wrong in dict.fromkeys(map(frozenset, result.pairs)):
        assert not ek.verify(estimand, robust=set(result.nuisances) - wrong, form=form, laws=2), wrong
    return result
