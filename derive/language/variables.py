"""The variables of the data, as a user declares and lists them."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from itertools import islice
from typing import Any

import sympy as sp

from eifkit.derive.core.context import Context
from eifkit.derive.core.nodes import (
    Label,
    Slot,
    by_name,
)
from eifkit.derive.core.vocabulary.functions import BlockColumn
from eifkit.derive.language.constants import constant, plain
from eifkit.derive.language.expression import Expression
from eifkit.errors import EifkitError

MOST_DECLARED_LEVELS = 1000


class Variable(Expression):
    """A column of the data, or a block of `columns`, of which `X["age"]` is one as a number.

    `levels` makes it discrete. So does `kind="discrete"`, which leaves the levels to the data. Only a
    discrete variable can be set with `.at`. With neither, nor `kind="continuous"`, its column decides.

    Args:
        name: Its name, which is that of its column unless `columns` is given.
        levels: The values of a discrete variable.
        columns: The column or columns that it stands for.
        kind: "discrete" or "continuous".

    >>> import eifkit as ek
    >>> ek.Variable("X", columns=["age", "sex"]).columns
    ('age', 'sex')
    """

    def __init__(
        self,
        name: str,
        levels: Iterable[Any] | None = None,
        columns: Iterable[str] | None = None,
        kind: str | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise EifkitError(f"A variable's name must be a non-empty text, not {name!r}.")
        if kind not in (None, "discrete", "continuous"):
            raise EifkitError(f'The kind of {name} must be "discrete" or "continuous", not {kind!r}.')
        values = None if levels is None else _declared_levels(name, levels)
        if values is not None and kind == "continuous":
            raise EifkitError(f"{name} cannot be continuous and have levels.")
        if values is not None:
            kind = "discrete"
        names = (name,) if columns is None else _columns(name, columns)
        if len(names) > 1 and kind is not None:
            raise EifkitError(f"The block {name} takes no levels or kind: each of its columns has its own.")
        undeclared = "block" if len(names) > 1 else "any"
        slot = Slot(name, kind or undeclared, values, names)
        super().__init__(slot, Context(written=(slot,)))
        self.name, self.columns = name, names
        self.levels = None if values is None else tuple(map(plain, values))

    def __getitem__(self, column: str) -> Expression:
        """One column as a number. Conditioning on the block conditions on it too."""
        if not isinstance(column, str) or column not in self.columns:
            raise EifkitError(f"{self.name} has no column {column!r}. Its columns are {list(self.columns)}.")
        if len(self.columns) == 1:
            return self
        return Expression(BlockColumn(self.expr, self.columns.index(column)), self._context)

    def copy(self) -> Variable:
        """This variable in a second, independent row. Every call gives the same one, and its own copy is a third.

        >>> import eifkit as ek
        >>> Y = ek.Variable("Y")
        >>> print(ek.E(abs(Y - Y.copy())))
        E[μ(Y)]
        where
          μ(Y') = E_{Y}[|Y - Y'|]
        """
        other = copy.copy(self)
        Expression.__init__(other, self.expr.primed(self.expr.primes + 1), self._context)
        other.name = other.expr.name
        return other

    # Python would otherwise take a Variable for a sequence, and ask it for items by number.
    __iter__ = None

    def __str__(self) -> str:
        return self.name


def slots_listed(items: Any, role: str) -> tuple[Slot, ...]:
    """The slots of no Variable, one or several. `role` names the argument in a refusal."""
    if items is None:
        return ()
    if isinstance(items, Expression | str) or not isinstance(items, Iterable):
        items = [items]
    slots = []
    for item in items:
        slot = item.expr if isinstance(item, Expression) else item
        if isinstance(slot, BlockColumn):
            raise EifkitError(
                f"{role} takes whole Variables, and {slot.title} is a part of the block {slot.block.title}. "
                "Give it a Variable of its own, and leave it out of the block."
            )
        if not isinstance(slot, Slot):
            raise EifkitError(f"{role} takes Variables, not {item!r}. Name a column with Variable(...).")
        slots.append(slot)
    return by_name(slots) if isinstance(items, set | frozenset) else tuple(dict.fromkeys(slots))


def _declared_levels(name: str, levels: Iterable[Any]) -> tuple[sp.Expr, ...]:
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        raise EifkitError(f"The levels of {name} must be a list of values, such as (0, 1).")
    values = [constant(level) for level in islice(levels, MOST_DECLARED_LEVELS + 1)]
    if len(values) > MOST_DECLARED_LEVELS:
        raise EifkitError(f"{name} is declared with over {MOST_DECLARED_LEVELS:,} levels. Group them.")
    if len(set(values)) != len(values) or len(values) < 2:
        raise EifkitError(f"{name} needs two or more distinct levels; got {values}.")
    return tuple(sorted(values, key=lambda value: (isinstance(value, Label), plain(value))))


def _columns(name: str, columns: Iterable[str]) -> tuple[str, ...]:
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    if not names or len(set(names)) != len(names) or not all(isinstance(column, str) for column in names):
        raise EifkitError(f"The columns of {name} must be one or more distinct names; got {list(names)}.")
    return names
