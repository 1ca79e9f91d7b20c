"""The verdict on a claim about an estimand: an influence function, a remainder or a robust set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from math import lcm
from typing import Any

import pandas as pd

from eifkit.derive.finite.arithmetic import AGREED_DIGITS
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.intervals import as_float
from eifkit.derive.finite.margins import Cell

#: The most rows of a counterexample that a report prints.
MOST_PRINTED_CELLS = 24


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """True if the claim held. It failed if there are `problems`, and is undecided if a part is `untested`."""

    #: What was claimed, as a clause: "the candidate is the efficient influence function".
    claim: str
    #: The number of laws on which the claim was evaluated.
    laws: int
    #: Whether the arithmetic was rational throughout, with no rounding.
    rational: bool = True
    #: Whether the claim was also shown by algebra, for every law.
    proved: bool = False
    #: What went wrong, a sentence each.
    problems: tuple[str, ...] = ()
    #: A law on which the claim is false, as `law_table` makes it.
    counterexample: pd.DataFrame | None = None
    #: Sentences that qualify the verdict.
    notes: tuple[str, ...] = ()
    #: The parts of the claim that no law put to the test, a sentence each.
    untested: tuple[str, ...] = ()
    #: If the laws had densities, the digits to which quadrature checked the claim.
    smooth_digits: int | None = None

    def __bool__(self) -> bool:
        return not self.problems and not self.untested

    @property
    def status(self) -> str:
        """One of "proved", "checked exactly on N laws", "checked to D digits on N laws", "undecided" or "failed"."""
        if self.problems:
            return "failed"
        if self.untested:
            return "undecided"
        if self.proved:
            return "proved"
        precision = "exactly" if self.rational else f"to {AGREED_DIGITS} digits"
        noun = "law" if self.laws == 1 else "laws"
        if self.smooth_digits:
            precision, noun = f"to {self.smooth_digits} digits", f"smooth {noun}"
        return f"checked {precision} on {self.laws} {noun}"

    def __repr__(self) -> str:
        verdict = self.claim
        if self.problems:
            verdict = f"it is not true that {self.claim}"
        elif self.untested:
            verdict = f"no law refuted that {self.claim}, but part of it was never tested"
        reasons = self.problems or self.untested
        lines = [f"{self.status.capitalize()}: {verdict}.", *(f"- {reason}" for reason in reasons)]
        if self.counterexample is not None:
            table = self.counterexample.to_string(
                index=False, max_rows=MOST_PRINTED_CELLS, float_format="{:.6g}".format
            )
            lines += ["Counterexample, with masses as counts:", *(f"  {row}" for row in table.splitlines())]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def law_table(law: FiniteLaw, columns: Mapping[str, Mapping[Cell, Any]] | None = None) -> pd.DataFrame:
    """A law as `ek.exact` reads it, with whole numbers for masses, and more `columns` of values by cell."""
    cells = [cell for cell, mass in law.masses.items() if mass]
    table: dict[str, Any] = {}
    for index, slot in enumerate(law.slots):
        points = [cell[index] for cell in cells]
        for position, name in enumerate(slot.columns):
            # A block with no column in use only labels a stratum, so each of its columns can repeat the label.
            table[name] = _exact_column([v[position] if isinstance(v, tuple) else v for v in points])
    scale = lcm(*(law.masses[cell].denominator for cell in cells))
    extra: dict[str, Any] = {"mass": [int(law.masses[cell] * scale) for cell in cells]}
    for name, values in (columns or {}).items():
        extra[name] = [float("nan") if (value := values[cell]) is None else as_float(value) for cell in cells]
    for name, column in extra.items():
        while name in table:
            name += "_"
        table[name] = column
    return pd.DataFrame(table)


def _exact_column(values: list[Any]) -> list[Any]:
    """Plain numbers where they print without loss, and fractions otherwise."""
    if not all(isinstance(value, Fraction) for value in values):
        return values
    if all(value.denominator == 1 for value in values):
        return [int(value) for value in values]
    if all(Fraction(f"{float(value):.6g}") == value for value in values):
        return [float(value) for value in values]
    return values
