"""The scales on which members are fitted and mixed, each with its loss."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import entr, expit, kl_div, logit


class Link(ABC):
    """Turns a member's output, its score, into a mean."""

    #: The furthest that one step of Newton's method is trusted to move a score.
    reach = 3.0

    @abstractmethod
    def mean(self, score: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def score(self, mean: np.ndarray) -> np.ndarray:
        """The inverse of `mean`, kept finite."""

    @abstractmethod
    def loss(self, values: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Half of each row's deviance, which is zero for a perfect fit."""

    @abstractmethod
    def newton(self, values: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step that each row asks of its score, and the expected curvature of its loss."""


class Identity(Link):
    reach = np.inf

    def mean(self, score: np.ndarray) -> np.ndarray:
        return score

    def score(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def loss(self, values: np.ndarray, score: np.ndarray) -> np.ndarray:
        return (values - score) ** 2 / 2

    def newton(self, values: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values - score, np.ones(len(values))


class Logit(Link):
    """For a response between 0 and 1."""

    def mean(self, score: np.ndarray) -> np.ndarray:
        return expit(np.clip(score, -30, 30))

    def score(self, mean: np.ndarray) -> np.ndarray:
        return logit(np.clip(mean, 1e-4, 1 - 1e-4))

    def loss(self, values: np.ndarray, score: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, score) - values * score - entr(values) - entr(1 - values)

    def newton(self, values: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(score)
        curvature = np.maximum(mean * (1 - mean), 1e-5)
        return (values - mean) / curvature, curvature


class Log(Link):
    """For a response that is not negative and averages one, with a variance like the mean to some power."""

    def __init__(self, power: int) -> None:
        self._power = power

    def mean(self, score: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(score, -12, 12))

    def score(self, mean: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(mean, 1e-4))

    def loss(self, values: np.ndarray, score: np.ndarray) -> np.ndarray:
        mean = self.mean(score)
        return kl_div(values, mean) if self._power == 1 else values / mean - np.log(values / mean) - 1

    def newton(self, values: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(score)
        return values / mean - 1, mean ** (2 - self._power)


IDENTITY, LOGIT, COUNT, SIZE = Identity(), Logit(), Log(1), Log(2)
