"""The terms of a design, and the coding of their categories."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

from eifkit.errors import EifkitError
from eifkit.models.design.factors import Category, DesignFactor, Linear, Missing, inputs, main_effect
from eifkit.models.protocol import Problem


def terms_of(formula: str | None, problem: Problem) -> list[list[Any]]:
    """The factors of each term of a formula, or of main effects. The intercept is the term that has none."""
    return _with_indicators(_stated(formula, problem), problem)


def _stated(formula: str | None, problem: Problem) -> list[list[Any]]:
    if formula is None:
        return [[], *([main_effect(column, problem)] for column in inputs(problem).values())]
    if not isinstance(formula, str) or not formula.strip():
        raise EifkitError(
            f'A formula is text such as "age + sex", or "1" for no predictors, not {formula!r}.'
        )
    from eifkit.models.design import formulas

    terms = formulas.read_formula(formula, problem)
    present = {term[0].name for term in terms if len(term) == 1 and isinstance(term[0], Linear | Category)}
    return terms + [
        [main_effect(column, problem)] for column in problem.earlier if column.name not in present
    ]


def _with_indicators(terms: list[list[Any]], problem: Problem) -> list[list[Any]]:
    """Each filled column that is used gains its indicator, unless that is already a level of its main effect."""
    factors = [f.source if isinstance(f, Category) else f for term in terms for f in term]
    used = {name for factor in factors for name in factor.columns}
    sources = [term[0].source for term in terms if len(term) == 1 and isinstance(term[0], Category)]
    filled = [
        column for name, column in inputs(problem).items() if column.filled is not None and name in used
    ]
    return terms + [[Missing(column)] for column in filled if Linear(column.name) not in sources]


def coded(terms: Sequence[Sequence[Any]]) -> list[list[DesignFactor]]:
    """Code the categories so that each term adds only what earlier ones do not span, as R and formulaic do.

    A product of categories spans one piece for each subset of them: the product of that subset's contrasts.
    A piece, and the same with one more category, make up that category with a column for every level.
    """
    spanned: set[frozenset[Any]] = set()
    result = []
    for term in terms:
        categories = [factor for factor in term if isinstance(factor, Category)]
        pieces: list[dict[Category, bool]] = []
        for size in range(len(categories) + 1):
            for subset in combinations(categories, size):
                if (key := frozenset(term) - set(categories) | set(subset)) not in spanned:
                    spanned.add(key)
                    _absorb(pieces, dict.fromkeys(subset, True))
        for piece in pieces:
            kept = [factor for factor in term if factor in piece or factor not in categories]
            if kept:
                result.append([factor.coded(piece[factor]) if factor in piece else factor for factor in kept])
    return result


def _absorb(pieces: list[dict[Category, bool]], piece: dict[Category, bool]) -> None:
    """Add a piece, which says of each of its categories whether it is reduced to contrasts."""
    for other in pieces:
        extra = [category for category in piece if category not in other]
        if len(extra) == 1 and piece[extra[0]] and other.items() <= piece.items():
            pieces.remove(other)
            _absorb(pieces, {**piece, extra[0]: False})
            return
    pieces.append(piece)
