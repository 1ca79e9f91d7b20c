"""A function of one number as polynomials on stretches of the line, each halved until it is accurate.

A piece has nine knots. Its error is taken to be that of the polynomial through five of them, at the other four. That
is about right for a rough function, and far too large for a smooth one.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eifkit.errors import EifkitWarning
from eifkit.estimate.scores.compiler import namespace
from eifkit.models.protocol import Array

#: The error that a table is refined to, as a share of its values.
TOLERANCE = 2e-4
#: Up to this many distinct values, a function is evaluated at each.
FEW_POINTS = 256
#: The most values that are evaluated on their own for being repeated, as an atom of a law is.
MOST_ATOMS = 32
#: Chebyshev's points, which keep a polynomial near its function between them.
KNOTS = -np.cos(np.linspace(0, np.pi, 9))
#: From the values at the knots to the coefficients of the powers, and from the even knots' to the odd knots'.
POWERS = np.linalg.inv(np.vander(KNOTS, increasing=True))
_GUESS = np.vander(KNOTS[1::2], 5) @ np.linalg.inv(np.vander(KNOTS[::2]))

#: From some numbers to an array with a row for each.
Function = Callable[[np.ndarray], Array]


@dataclass(frozen=True)
class Pieces:
    """Stretches, with a function's `values` of shape (pieces, knots, ...). A single point is a stretch too."""

    lows: np.ndarray
    highs: np.ndarray
    values: Array

    @classmethod
    def of(cls, function: Function, lows: np.ndarray, highs: np.ndarray) -> Pieces:
        knots = lows[:, None] + (highs - lows)[:, None] * (KNOTS + 1) / 2
        knots[:, -1] = highs
        distinct, inverse = np.unique(knots, return_inverse=True)
        return cls(lows, highs, function(distinct)[inverse.reshape(knots.shape)])

    def __getitem__(self, chosen: np.ndarray) -> Pieces:
        return Pieces(self.lows[chosen], self.highs[chosen], self.values[chosen])

    def __add__(self, other: Pieces) -> Pieces:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Pieces(*map(np.concatenate, pairs))

    def places(self, points: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Where each point lies in its piece, from -1 to 1."""
        halves = (self.highs - self.lows) / 2
        return (points - (self.lows + halves)[index]) / np.where(halves > 0, halves, 1.0)[index]


def misses(values: np.ndarray) -> np.ndarray:
    """The error of each piece, in the units of its values."""
    guesses = np.einsum("oe,pe...->po...", _GUESS, values[:, ::2])
    return np.abs(guesses - values[:, 1::2]).max(axis=1)


def repeated(counts: np.ndarray) -> np.ndarray:
    """Which values are the most often repeated. A density is a mass at an atom, which no knot nearby would show."""
    most = np.argsort(-counts, kind="stable")[:MOST_ATOMS]
    return np.isin(np.arange(len(counts)), most) & (counts > counts.min())


def cover(
    function: Function,
    points: np.ndarray,
    starts: np.ndarray,
    judge: Callable[[Pieces, np.ndarray], np.ndarray],
    budget: int,
) -> tuple[Pieces, np.ndarray]:
    """Pieces in order over some sorted points, and the position of each one's first point.

    They begin at `starts`, and one is halved while `judge` gives it an error over the tolerance, until about `budget`
    knots are spent. A piece ends at points, and one with no more points than knots is just those points.
    """
    pieces, firsts = None, np.zeros(0, int)
    while True:
        sizes = np.diff(starts, append=len(points))
        is_short = np.repeat(sizes <= len(KNOTS), sizes)
        starts = np.union1d(starts, np.flatnonzero(is_short))
        lows, highs = points[starts], points[np.append(starts[1:], len(points)) - 1]
        is_new = ~np.isin(starts, firsts)
        new = Pieces.of(function, lows[is_new], highs[is_new])
        budget -= np.where(new.lows < new.highs, len(KNOTS), 1).sum()
        pieces = new if pieces is None else pieces + new
        pieces = pieces[np.argsort(pieces.lows)]
        with np.errstate(all="ignore"):
            errors = np.where(lows < highs, judge(pieces, starts), 0.0)
        pending = np.flatnonzero(~(errors <= TOLERANCE))
        worst = pending[np.argsort(-errors[pending], kind="stable")[: max(0, budget // (2 * len(KNOTS)))]]
        if not len(worst):
            return pieces, starts
        is_kept = ~np.isin(np.arange(len(starts)), worst)
        pieces, firsts = pieces[is_kept], starts[is_kept]
        starts = np.union1d(starts, np.searchsorted(points, (lows[worst] + highs[worst]) / 2, "right"))


def spread_starts(count: int) -> np.ndarray:
    """Where the first pieces begin, with as many points in each."""
    return np.unique(np.arange(8) * count // 8)


def check_error(error: float, rows: int, title: str) -> None:
    """Warn of an error that the budget of knots has left, if it could matter beside the sampling error."""
    limit = min(0.01, rows**-0.5)
    if not error <= limit:
        warnings.warn(
            f"An average over the rows changes too quickly with {title} to be followed: it may be off by over "
            f"{limit:.2%}, and the estimate with it. Raise points=, or use a smoother model.",
            EifkitWarning,
            stacklevel=2,
        )


@dataclass(frozen=True)
class Excerpt:
    """The pieces that serve some points. Where `signs`, of shape (pieces, draws), is not 0, they follow the log."""

    pieces: Pieces
    signs: np.ndarray
    #: The piece of each point, and the mean error over the points.
    index: np.ndarray
    error: float

    def of(self, function: Function) -> Excerpt:
        """The same for a function that is near this one, as it is while it is differentiated."""
        return replace(self, pieces=Pieces.of(function, self.pieces.lows, self.pieces.highs))

    def at(self, points: np.ndarray, chosen: np.ndarray) -> Array:
        """The function at `points[chosen]`, in the draw of each position."""
        values, signs, index = self.pieces.values, self.signs[:, None], self.index[chosen]
        xp, draws = namespace(values), np.arange(values.shape[-1])[:, None]
        values = xp.where(signs != 0, xp.log(xp.where(signs != 0, signs * values, 1.0)), values)
        # Less its first value, a constant is followed exactly, even if it is infinite.
        is_point = (self.pieces.lows == self.pieces.highs)[:, None, None]
        with np.errstate(invalid="ignore"):
            powers = POWERS @ xp.where(is_point, 0.0, values - values[:, :1])
        places, total = self.pieces.places(points, self.index)[chosen], 0.0
        for degree in reversed(range(len(KNOTS))):
            total = total * places + powers[:, degree][index, draws]
        total, sign = total + values[:, 0][index, draws], self.signs[index, draws]
        return xp.where(sign != 0, sign * xp.exp(xp.where(sign != 0, total, 0.0)), total)


class Piecewise:
    """A table whose error is a share of each value, however small, since its log or its inverse may be taken."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._known: Pieces | None = None

    def read(self, function: Function, points: np.ndarray, counts: np.ndarray) -> Excerpt:
        """Extend the table to some sorted, distinct points, each of which is needed `counts` times."""
        is_atom, known = repeated(counts), self._known
        gaps, is_new = np.zeros(len(points), int), ~is_atom
        if known is not None:
            gaps = np.searchsorted(known.lows, points, "right")
            is_new &= points > np.append(-np.inf, known.highs)[gaps]
        if is_new.any():
            starts = np.union1d(spread_starts(is_new.sum()), np.flatnonzero(np.diff(gaps[is_new])) + 1)
            left = self._budget - (0 if known is None else len(KNOTS) * len(known.lows))
            new, _ = cover(function, points[is_new], starts, _relative_errors, left)
            known = new if known is None else known + new
            known = known[np.argsort(known.lows)]
            self._known = known[known.lows < known.highs]
        assert known is not None
        index = np.searchsorted(known.lows, points, "right") - 1
        if is_atom.any():
            index[is_atom] = len(known.lows) + np.arange(is_atom.sum())
            known += Pieces.of(function, points[is_atom], points[is_atom])
        used, index = np.unique(index, return_inverse=True)
        pieces = known[used]
        signs, errors = _scales(pieces.values)
        # What is left of terms that cancel is rounding, which no table follows.
        matters = (pieces.lows < pieces.highs) & (np.abs(pieces.values).max(axis=(1, 2)) > 1e-12)
        errors = np.where(matters, np.fmin(errors.max(axis=1), 1.0), 0.0)
        return Excerpt(pieces, signs, index, float(np.average(errors[index], weights=counts)))


def _relative_errors(pieces: Pieces, _: np.ndarray) -> np.ndarray:
    return _scales(pieces.values)[1].max(axis=1)


def _scales(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each piece whose log is the easier to follow, or else 0, and its relative error."""
    with np.errstate(all="ignore"):
        least, most, sizes = values.min(axis=1), values.max(axis=1), np.abs(values)
        size = np.where((least < 0) & (most > 0), sizes.max(axis=1), sizes.min(axis=1))
        plain = np.where(least == most, 0.0, misses(values) / size)
        in_logs = misses(np.log(sizes))
    is_logged = ((least > 0) | (most < 0)) & (in_logs < plain)
    return np.where(is_logged, np.sign(most), 0.0), np.where(is_logged, in_logs, plain)
