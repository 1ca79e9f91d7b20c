"""Check an influence function against the exact derivative of its estimand."""

from __future__ import annotations

import random
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from typing import Any

from eifkit.derive.finite import Undefined, agree, generic_laws, is_rational, random_masses
from eifkit.derive.influence import eif
from eifkit.derive.language import as_estimand, lift
from eifkit.errors import EifkitError


@dataclass(frozen=True)
class Report:
    passed: bool
    laws: int

    def __bool__(self) -> bool:
        return self.passed


def verify(estimand: Any, candidate: Any = None, *, laws: int = 3, seed: int = 0) -> Report:
    """Check a candidate influence function, or the derived one."""
    psi = as_estimand(estimand).expr
    score = (eif(estimand) if candidate is None else lift(candidate)).expr
    rng, rational, checked = random.Random(seed), is_rational(psi, score), 0
    for law in islice(generic_laws([psi, score], rng), 6 * laws):
        try:
            values = {cell: law.evaluate(score, law.row(cell)) for cell in law.masses}
            few = len(values) <= 100 and not checked
            directions = (
                [{cell: Fraction(1)} for cell in values] if few else [random_masses(list(values), rng)]
            )
            for towards in directions:
                claimed = sum((mass * values[cell] for cell, mass in towards.items()), Fraction(0))
                if not agree(claimed, law.derivative(psi, towards), rational):
                    return Report(False, checked + 1)
        except Undefined:
            continue
        checked += 1
        if checked == laws:
            return Report(True, checked)
    raise EifkitError("The formulas are undefined on the laws that were tried.")
