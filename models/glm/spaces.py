"""The coordinates in which a GLM is fitted: a space for all its fits, and within it a frame for each fit's rows.

The plain space has the standardised design's own coefficients. `compact/` has the one for wide designs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from eifkit.models.design.matrices import Design
from eifkit.models.glm import spans
from eifkit.models.glm.arrows import Symmetric, normal_draws
from eifkit.models.glm.priors import WIDEST_MODERATE, SlopePrior, congruent
from eifkit.models.protocol import Array


class ParameterBasis(Protocol):
    """A linear map from one linear predictor's parameters to its standardised coefficients, which JAX can trace."""

    @property
    def size(self) -> int:
        """The number of parameters."""

    def apply(self, vectors: Array) -> Array:
        """The image of each vector along the last axis."""

    def pull(self, vectors: Array) -> Array:
        """The same for the transpose."""


@dataclass(frozen=True, eq=False)
class DenseBasis:
    """A `matrix` of None is the identity."""

    size: int
    matrix: np.ndarray | None = None

    def apply(self, vectors: Array) -> Array:
        return vectors if self.matrix is None else vectors @ self.matrix.T

    def pull(self, vectors: Array) -> Array:
        return vectors if self.matrix is None else vectors @ self.matrix


@dataclass(frozen=True, eq=False)
class Frame:
    """Parameters that some rows and the prior determine well. This plain frame has the space's own coordinates."""

    x: spans.Rows
    basis: ParameterBasis
    #: Directions of the standardised coefficients that the rows say nothing about.
    null: np.ndarray
    #: The number of each linear predictor's coefficients that the rows or the prior determine.
    rank: int

    def matrix(self, matrix: Symmetric, predictors: int) -> Symmetric:
        """A precision in the space's coordinates, in those of the frame."""
        return matrix

    def parameters(self, points: np.ndarray) -> np.ndarray:
        """Parameters that give the rows the same linear predictors as each of these points of the space does."""
        return points

    def draws(self, precision: Symmetric, count: int, rng: np.random.Generator) -> np.ndarray:
        return normal_draws(precision, rng.standard_normal((count, len(precision))))


@dataclass(frozen=True, eq=False)
class _TurnedFrame(Frame):
    turn: np.ndarray

    def matrix(self, matrix: np.ndarray, predictors: int) -> np.ndarray:
        return congruent(matrix, np.eye(predictors), self.turn)

    def parameters(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.turn, points.T)[0].T


class Space(ABC):
    """`scale` is that of the prior, or None without one."""

    def __init__(self, design: Design, family: Any, scale: float | None) -> None:
        self.design, self.family, self.scale = design, family, scale

    @property
    @abstractmethod
    def x(self) -> spans.Rows:
        """The design in these coordinates."""

    @cached_property
    def prior(self) -> SlopePrior:
        return SlopePrior(self.design, self.family)

    @property
    @abstractmethod
    def dense_columns(self) -> int: ...

    @abstractmethod
    def stated(self, holds_intercept: bool) -> Symmetric:
        """The precision of the prior as it was stated."""

    @abstractmethod
    def frame(self, weights: np.ndarray, products: Symmetric | None = None) -> Frame:
        """`products` is what `gram` gave, for a normal law."""

    @abstractmethod
    def gram(self, weights: np.ndarray) -> Symmetric | None:
        """The Gram matrix, if `frame` has a use for it."""

    @property
    def holds_intercept(self) -> bool:
        """Whether the first coordinate is the intercept of the centred design, and so can be given its prior."""
        return True

    @property
    def leaves_out(self) -> bool:
        """Whether some directions of the coefficients have a prior, and no coordinate."""
        return False

    def rest(self, precision: Symmetric, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the coefficients in those directions, from the prior's `precision` in the space's coordinates."""
        raise NotImplementedError

    def _needs_turning(self, is_normal: bool) -> bool:
        """A moderate prior keeps a Hessian well conditioned, but a normal law's fades as its noise does."""
        return self.scale is None or self.scale > WIDEST_MODERATE or is_normal


class DenseSpace(Space):
    @property
    def x(self) -> spans.Blockwise:
        return self.design.blockwise

    @property
    def dense_columns(self) -> int:
        return self.design.size

    def stated(self, holds_intercept: bool) -> np.ndarray:
        if self.scale is None:
            return np.zeros((self.family.predictors * self.design.size,) * 2)
        return self.prior.stated(self.scale, holds_intercept)

    def frame(self, weights: np.ndarray, products: np.ndarray | None = None) -> Frame:
        design, size = self.design, self.design.size
        span = spans.Span(None, np.zeros((size, 0)))
        if self._needs_turning(is_normal=products is not None):
            products = self.gram(weights) if products is None else products
            span = spans.column_span(self.x, weights, design.intercept, products)
        null = span.null if self.scale is None else self.unobserved
        if span.basis is None:
            return Frame(self.x, DenseBasis(size), null, size)
        turn, x = span.basis, span.basis.T @ design.stacked
        if self.scale is not None:
            turn, x = np.column_stack([turn, span.null]), np.pad(x, ((0, span.null.shape[1]), (0, 0)))
        return _TurnedFrame(x, DenseBasis(len(x), turn), null, len(x), turn)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """A fold's Gram matrix is that of all the rows, less that of the few which it leaves out."""
        left_out = weights != 1
        if 2 * np.count_nonzero(left_out) >= len(weights) or (left_out & (weights != 0)).any():
            return spans.gram(self.x, weights)
        # Digits are lost only where the kept rows barely determine a direction, which `span` then remeasures.
        return self._whole_gram - spans.gram(self.x, 1 - weights)

    @cached_property
    def _whole_gram(self) -> np.ndarray:
        return spans.gram(self.x, np.ones(self.x.shape[1]))

    @cached_property
    def unobserved(self) -> np.ndarray:
        """The directions that no row at all informs. A prior is meant to fill those that only a fold lacks."""
        x, has_intercept = self.x, self.design.intercept
        if x.shape[1] <= len(x):
            return np.zeros((len(x), 0))
        sample = x[:, :: x.shape[1] // 5000 + 1]
        null = spans.column_span(sample, np.ones(sample.shape[1]), has_intercept).null
        return spans.column_span(x, np.ones(x.shape[1]), has_intercept).null if null.size else null
