"""The functions that the language adds to sympy's: a column of a block, expit, and those with a kink.

A kink is linear once its side is known, so each states its `sides`, and that is its whole calculus.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations

import sympy as sp

from eifkit.derive.core.nodes import Apply, AtMost, Indicator, Slot, parts_in, slots_in
from eifkit.derive.core.parameters import without_roots


class BlockColumn(sp.Function):
    """The column of a block at a position, as a function of the row."""

    is_number = False

    @property
    def block(self) -> Slot:
        return self.args[0]

    @property
    def position(self) -> int:
        return int(self.args[1])

    @property
    def title(self) -> str:
        return self.block.columns[self.position]

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class expit(sp.Function):
    """1 / (1 + exp(-x)). Written out, its derivative would overflow where it is flat."""

    is_number = False

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return 1 / (1 + sp.exp(-argument)) if argument.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self * (1 - self)


class Largest(Indicator):
    """Largest(position, *options): 1 where that option is the largest. A tie goes to the later one.

    Unlike the other indicators it may compare means, so it belongs in scores and never in an estimand.
    """

    @classmethod
    def eval(cls, position: sp.Expr, *options: sp.Expr) -> sp.Expr | None:
        gaps = [option - options[0] for option in options]
        if not all(gap.is_number for gap in gaps):
            return None
        return sp.Integer(position == max(range(len(gaps)), key=lambda index: (gaps[index], index)))

    @property
    def position(self) -> int:
        return int(self.args[0])

    @property
    def options(self) -> tuple[sp.Expr, ...]:
        return self.args[1:]

    @property
    def lead(self) -> sp.Expr:
        """How far its option is above all the others."""
        others = list(self.options)
        return others.pop(self.position) - Maximum(*others)

    @property
    def written_out(self) -> sp.Expr:
        """The same in comparisons of two options."""
        own = self.options[self.position]
        earlier = (AtMost(other, own) for other in self.options[: self.position])
        later = (1 - AtMost(own, other) for other in self.options[self.position + 1 :])
        return sp.Mul(*earlier, *later)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Kink(sp.Function):
    """A function that equals one of its `options`, chosen by comparing them."""

    is_number = False

    @property
    def options(self) -> tuple[sp.Expr, ...]:
        return self.args

    @property
    def sides(self) -> tuple[sp.Expr, ...]:
        """For each option, the indicator that it is the one."""
        raise NotImplementedError

    @property
    def written_out(self) -> sp.Expr:
        return sp.Add(*(side * option for side, option in zip(self.sides, self.options, strict=True)))

    @property
    def gaps(self) -> list[sp.Expr]:
        """The formulas at whose zeros it may change sides."""
        return [one - other for one, other in combinations(self.options, 2)]

    @property
    def margin(self) -> sp.Expr:
        """A formula whose size is the distance from changing sides."""
        if len(self.gaps) == 1:
            return self.gaps[0]
        return sp.Add(*(side * side.lead for side in self.sides if isinstance(side, Largest)))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.sides[argindex - 1]


class Maximum(Kink):
    @classmethod
    def eval(cls, *options: sp.Expr) -> sp.Expr | None:
        return _decided(options, _sides(options))

    @property
    def sides(self) -> tuple[sp.Expr, ...]:
        return _sides(self.args)


class Minimum(Kink):
    @classmethod
    def eval(cls, *options: sp.Expr) -> sp.Expr | None:
        return _decided(options, _sides(tuple(-option for option in options)))

    @property
    def sides(self) -> tuple[sp.Expr, ...]:
        if len(self.args) == 2:
            return _sides(self.args)[::-1]
        return _sides(tuple(-option for option in self.args))


class Absolute(Kink):
    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        if argument.is_number:
            return abs(argument)
        # The distance between two draws is then one function, whichever of them is averaged over.
        is_flipped = any(slot.primes for slot in slots_in(argument)) and argument.could_extract_minus_sign()
        return cls(-argument) if is_flipped else None

    @property
    def options(self) -> tuple[sp.Expr, ...]:
        return self.args[0], -self.args[0]

    @property
    def sides(self) -> tuple[sp.Expr, ...]:
        return _sides((self.args[0], sp.S.Zero))

    @property
    def gaps(self) -> list[sp.Expr]:
        return [self.args[0]]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        above, below = self.sides
        return above - below


@lru_cache(maxsize=4096)
def _sides(options: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    return tuple(Largest(position, *options) for position in range(len(options)))


def _decided(options: tuple[sp.Expr, ...], sides: tuple[sp.Expr, ...]) -> sp.Expr | None:
    return options[sides.index(1)] if 1 in sides else None


def at_most(left: sp.Expr, right: sp.Expr) -> sp.Expr:
    """1(left <= right). Data may be compared with a root, whose slope is then a density."""
    both = sp.Tuple(left, right)
    of_the_law = parts_in(without_roots(both) if slots_in(both) else both, Apply)
    return Largest(1, left, right) if of_the_law else AtMost(left, right)


def without_kinks(formula: sp.Expr) -> sp.Expr:
    """A function of the data with comparisons in place of its kinks."""
    with_sides = formula.replace(lambda part: isinstance(part, Kink), lambda kink: kink.written_out)
    return with_sides.replace(lambda part: isinstance(part, Largest), lambda side: side.written_out)
