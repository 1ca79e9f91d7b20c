"""A forward search for the few steps and interactions that an additive fit has missed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from eifkit.models.arrays import whitening
from eifkit.models.auto.encoding import EncodedRows
from eifkit.models.auto.targets import Target

#: How often the residuals are screened, how many products each screening offers, and how many it may take.
PASSES, OFFERED, TAKEN = 5, 24, 8
#: The most factors in a product.
DEGREE = 3
#: A product must explain this much more, in units of the noise, than the best useless one is expected to.
HURDLE = 6.0
#: The quantiles at which a column is cut while screening, and once a product has been chosen.
COARSE, FINE = np.linspace(0.1, 0.9, 5), np.linspace(0.02, 0.98, 65)


class Ingredient(NamedTuple):
    """A warped column if `side` is 0, or the indicator that it is above (1) or below (-1) the cut."""

    column: int
    side: int = 0
    cut: float = 0.0

    def at(self, points: EncodedRows) -> np.ndarray:
        values = points.warped[:, self.column]
        if not self.side:
            return values
        return (values > self.cut if self.side > 0 else values <= self.cut).astype(float)


Interaction = tuple[Ingredient, ...]


class Products:
    """Some products, as a source of terms."""

    def __init__(self, products: Sequence[Interaction]) -> None:
        self.products, self.mixing = products, np.eye(len(products))

    def raw(self, points: EncodedRows) -> np.ndarray:
        result = np.ones((len(self.products), len(points)))
        for row, factors in zip(result, self.products, strict=True):
            for factor in factors:
                row *= factor.at(points)
        return result.T


def find_products(
    sample: Target, design: np.ndarray, scores: np.ndarray, columns: np.ndarray
) -> tuple[list[Interaction], float]:
    """The products that add most to a design whose fit has these scores, and the freedom spent in finding them."""
    search = _Search(sample, design, scores, columns)
    for _ in range(PASSES):
        if not search.take_from(search.screen()):
            break
    return search.found, search.freedom


class _Search:
    def __init__(self, sample: Target, design: np.ndarray, scores: np.ndarray, columns: np.ndarray) -> None:
        self.found: list[Interaction] = []
        self.freedom, self._clusters = 0.0, sample.cluster_sums()
        self._points, self._is_binary = sample.points, sample.encoding.is_binary
        steps, curvature = sample.link.newton(sample.values, scores)
        self._roots = np.sqrt(sample.weights * curvature)
        rooted = design.T * self._roots
        #: Orthonormal rows that span the design and the products found, and what they leave of the response.
        self._span = whitening(rooted @ rooted.T, 1e-10).T @ rooted
        self._residuals = self._apart((scores + steps) * self._roots)
        self._least = 1e-9 * np.sum(((scores + steps) * self._roots) ** 2)
        self._factors: list[Interaction] = [
            (factor,) for column in columns.tolist() for factor in self._factors_of(column)
        ]
        self._centred = self._centre(self._factors)
        self._parents, self._parent_values = list(self._factors), self._centred
        # An effect may vary with a pair of columns that has no effect of its own to be found by.
        for gate in range(1, min(3, self._points.gates.shape[1])):
            treatment = self._factors_of(gate - 1)[0]
            self._parents += [(treatment, *factors) for factors in self._factors]
            gated = self._centred * self._points.gates[:, gate].astype(np.float32)
            self._parent_values = np.concatenate([self._parent_values, gated])
        self._hurdle = HURDLE + 4 * np.log(2 * len(self._factors))

    def _factors_of(self, column: int) -> list[Ingredient]:
        if self._is_binary[column]:
            return [Ingredient(column, 1)]
        return [Ingredient(column), *(Ingredient(column, 1, cut) for cut in self._cuts(column, COARSE))]

    def _cuts(self, column: int, probabilities: np.ndarray) -> list[float]:
        ordered = np.sort(self._points.warped[:, column])
        return np.unique(ordered[(probabilities * len(ordered)).astype(int)]).tolist()

    def _centre(self, products: Sequence[Interaction]) -> np.ndarray:
        values = Products(products).raw(self._points).T
        return (values - values.mean(axis=1, keepdims=True)).astype(np.float32)

    def _apart(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self._span.T @ self._span

    def screen(self) -> list[Interaction]:
        """The most promising products. One of centred factors is nearly orthogonal to an additive fit."""
        grown = [factors for factors in self.found if len(factors) < DEGREE]
        parents, values = [*self._parents, *grown], np.concatenate([self._parent_values, self._centre(grown)])
        pulls = (values * (self._residuals * self._roots).astype(np.float32)) @ self._centred.T
        sizes = (values**2 * (self._roots**2).astype(np.float32)) @ (self._centred**2).T
        gains = pulls**2 / (sizes + 1e-3)
        offers: dict[tuple[int, ...], Interaction] = {}
        best = np.argpartition(-gains.ravel(), min(gains.size, 20 * OFFERED) - 1)[: 20 * OFFERED]
        for place in best[np.argsort(-gains.ravel()[best], kind="stable")].tolist():
            factors = parents[place // len(self._factors)] + self._factors[place % len(self._factors)]
            offers.setdefault(tuple(sorted(factor.column for factor in factors)), factors)
            if len(offers) == OFFERED:
                break
        steps = [
            factors for factors in self._factors if factors[0].side and not self._is_binary[factors[0].column]
        ]
        return [*steps, *(variant for factors in offers.values() for variant in _either_side(factors))]

    def take_from(self, offers: Sequence[Interaction]) -> bool:
        """Add the best offers in turn while they clear the hurdle, and say whether any did."""
        before, rows = len(self.found), self._rows(offers)
        for _ in range(TAKEN):
            gains = self._gains(rows)
            # A cut in the wrong place hides much of a step, so the hurdle is met after it is moved.
            for place in np.argsort(-gains)[:3].tolist():
                if gains[place] > self._hurdle / 3 and (best := self._sharpened(offers[place])):
                    break
            else:
                break
            (row,) = self._rows([best])
            # A product that only just clears the hurdle may be luck, and one far above it has only had its cuts tuned.
            self.freedom += 2 + 0.6 * self._hurdle * (self._hurdle / self._gains(row[None])[0]) ** 2
            row /= np.linalg.norm(row)
            self.found.append(best)
            self._span = np.concatenate([self._span, row[None]])
            self._residuals -= row * (row @ self._residuals)
            rows -= np.outer(rows @ row, row)
        return len(self.found) > before

    def _rows(self, products: Sequence[Interaction]) -> np.ndarray:
        return self._apart(Products(products).raw(self._points).T * self._roots)

    def _gains(self, rows: np.ndarray) -> np.ndarray:
        """What each row would explain, in units of the noise. Where its own rows are noisier, theirs counts."""
        spare = len(self._residuals) - len(self._span)
        if spare < 10:
            return np.zeros(len(rows))
        noise = max(self._residuals @ self._residuals, self._least) / spare
        pulls = rows * self._residuals
        if self._clusters is not None:
            pulls = pulls @ self._clusters.T
        plain = noise * (np.einsum("ij,ij->i", rows, rows) + 1e-6)
        robust = np.einsum("ij,ij->i", pulls, pulls)
        # The robust variance holds the signal too, so it would hide a large effect in a few rows if it counted fully.
        return pulls.sum(axis=1) ** 2 / np.maximum(plain, robust / 2)

    def _sharpened(self, factors: Interaction) -> Interaction | None:
        """A product with each cut in its best place, if it then clears the hurdle."""
        for place, factor in enumerate(factors):
            if factor.side and not self._is_binary[factor.column]:
                share = np.mean(self._points.warped[:, factor.column] <= factor.cut)
                cuts = [factor.cut, *self._cuts(factor.column, FINE[np.abs(FINE - share) < 0.16])]
                moved = [(*factors[:place], factor._replace(cut=cut), *factors[place + 1 :]) for cut in cuts]
                factors = moved[int(self._gains(self._rows(moved)).argmax())]
        return factors if self._gains(self._rows([factors]))[0] > self._hurdle else None


def _either_side(factors: Interaction) -> Iterator[Interaction]:
    sides = [(1, -1) if factor.side else (0,) for factor in factors]
    for chosen in product(*sides):
        yield tuple(factor._replace(side=side) for factor, side in zip(factors, chosen, strict=True))
