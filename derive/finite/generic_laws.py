"""Random finite laws with no special structure, on which a formula that is wrong will show it."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import cycle, product
from math import log10, prod
from operator import eq
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.ranges import span
from eifkit.derive.effort import cells_allowed, spend
from eifkit.derive.finite.arithmetic import Precision
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.intervals import Imprecise, Undefined
from eifkit.derive.finite.margins import Cell
from eifkit.derive.finite.supports import BROAD, HUNDREDS, NEGATIVE, POSITIVE, SIGNED, UNIT, Supports
from eifkit.errors import EifkitError

#: The most cells of a generic law, and the size up to which a small one is widened.
MOST_LAW_CELLS = 20_000
WIDE_CELLS = 400
#: The odds against one value of each variable, in the laws that have rare events.
RARE, VERY_RARE = 30, 10**6


def normalised(weights: Mapping[Cell, Any]) -> dict[Cell, Fraction]:
    total = sum(weights.values())
    return {cell: Fraction(weight, total) for cell, weight in weights.items()}


def random_masses(cells: Sequence[Cell], rng: random.Random) -> dict[Cell, Fraction]:
    """Masses from a wide range, since coarse ones agree by accident."""
    return normalised({cell: rng.randint(50, 1000) for cell in cells})


def generic_laws(
    expressions: Sequence[sp.Expr], rng: random.Random, estimand: sp.Expr = sp.S.Zero
) -> Iterator[FiniteLaw]:
    """Random laws with full support on the variables of some formulas, without end.

    They cycle through ranges of values. From the third on, every other law has more points, and masses
    far from uniform. Every fourth has probabilities near 0 and 1. A range is used only
    for those variables where it leaves `estimand` with a value.
    """
    supports, digits = Supports(expressions), Precision(span(*expressions)).digits
    failures: list[Undefined] = []
    most = int(min(MOST_LAW_CELLS, cells_allowed()))

    def draw(ranges: Mapping[Slot, range], wide: bool, rarity: int) -> FiniteLaw | None:
        values = supports.draw(ranges, (), rng)
        if (size := prod(map(len, values))) > most:
            raise EifkitError(
                f"An exact check needs a law with {in_figures(size)} cells, over the limit of {most:,}. "
                "Group covariates in one block, or check a version with fewer periods."
            )
        spend(4 * size)
        widened = rng.sample(supports.open, len(supports.open))
        if wide:
            room = min(max(2 * size, WIDE_CELLS), MOST_LAW_CELLS)
            for count in range(1, len(widened) + 1):
                wider = supports.draw(ranges, widened[:count], rng)
                if prod(map(len, wider)) > room:
                    break
                values = wider
        masses = random_masses(list(product(*values)), rng)
        if rarity > 1:
            masses = _tilted(masses, values, rarity, rng)
        law = FiniteLaw(supports.slots, masses, digits)
        try:
            law.evaluate(estimand)
        except Imprecise:
            # More digits, or a law that is steered from this one, may give it a value.
            return law
        except Undefined as error:
            failures.append(error)
            return None
        return law

    def search(wanted: range, wide: bool, rarity: int) -> FiniteLaw:
        if law := draw(dict.fromkeys(supports.open, wanted), wide, rarity):
            return law
        for more, safe in product((wide, True), (POSITIVE, UNIT, SIGNED, HUNDREDS, NEGATIVE)):
            ranges = dict.fromkeys(supports.open, safe)
            odds = RARE if more else 1
            if law := draw(ranges, more, odds):
                for slot in supports.open:
                    if closer := draw(ranges | {slot: wanted}, more, odds):
                        law, ranges[slot] = closer, wanted
                return law
        raise EifkitError(
            f"The estimand has no value on any law that was tried. {failures[0]} "
            "Declare levels for its variables at which it has one."
        )

    for index, wanted in enumerate(cycle((SIGNED, POSITIVE, BROAD, UNIT))):
        wide = index > 0 and index % 2 == 0
        rarity = RARE if wide else 1
        yield search(wanted, wide, VERY_RARE if wanted is UNIT else rarity)


def least_cells(*expressions: sp.Expr) -> int:
    """The size of the first generic law for some formulas."""
    supports = Supports(expressions)
    return prod(map(len, supports.draw(dict.fromkeys(supports.open, SIGNED), (), random.Random(0))))


def in_figures(count: int) -> str:
    return f"{count:,}" if count < 10**12 else f"about 10^{round(log10(count))}"


def _tilted(
    masses: Mapping[Cell, Fraction], values: Sequence[Sequence[Any]], rarity: int, rng: random.Random
) -> dict[Cell, Fraction]:
    """Independent masses give every marginal near uniform, so one value of each variable is made rare."""
    rare = [rng.choice(support) for support in values]
    return normalised({cell: mass / rarity ** sum(map(eq, cell, rare)) for cell, mass in masses.items()})
