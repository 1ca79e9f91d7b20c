"""The response families of a GLM: the likelihood that a fit climbs, and the law that results.

`eta` is the linear predictor. In the likelihood it has shape (predictors, rows), where only a categorical
response has more than one predictor, and `target` is the response as `encode` gives it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from eifkit.models.base_laws import numerics
from eifkit.models.protocol import Array

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Normal:
    """A normal law of the response or of its log, which is standardised by `centre` and `spread`."""

    log: bool = False
    centre: float = 0.0
    spread: float = 1.0
    predictors = 1

    @property
    def name(self) -> str:
        return "lognormal" if self.log else "normal"

    def encode(self, value: Array) -> Array:
        if self.log:
            xp, _ = numerics(value)
            value = xp.log(xp.where(value > 0, value, 1.0))
        return (value - self.centre) / self.spread

    def decode(self, target: Array) -> Array:
        value = self.centre + self.spread * target
        return numerics(value)[0].exp(value) if self.log else value


@dataclass(frozen=True)
class Bernoulli:
    """Two levels. The likelihood also takes fractions between them, as a quasi-likelihood."""

    levels: tuple[float, ...] = (0.0, 1.0)
    probit: bool = False
    predictors = 1
    name = "bernoulli"

    def encode(self, value: Array) -> Array:
        return ((value - self.levels[0]) / (self.levels[1] - self.levels[0]))[None]

    def link(self, mean: np.ndarray) -> np.ndarray:
        return ndtri(mean) if self.probit else np.log(mean) - np.log1p(-mean)

    def is_degenerate(self, mean: np.ndarray) -> bool:
        return not 1e-14 < mean[0] < 1 - 1e-14

    def masses(self, eta: Array) -> list[Array]:
        # Each mass has its own formula, since 1 - p has no digits left when p is near 1.
        return [self.chance(-eta[0]), self.chance(eta[0])]

    def chance(self, eta: Array) -> Array:
        """The mass of the higher level, which is that of the lower one at minus `eta`."""
        if not self.probit and isinstance(eta, np.ndarray) and eta.ndim:
            return _expit(eta)
        special = numerics(eta)[1]
        return special.ndtr(eta) if self.probit else special.expit(eta)

    def score(self, eta: Array, target: Array) -> Array:
        if not self.probit:
            return target - self.chance(eta)
        xp, special = numerics(eta)
        height = -(eta**2) / 2 - LOG_ROOT_TWO_PI
        log_cdf = special.log_ndtr
        if xp is not np:
            import jax

            # Bare, its derivative rule is a new object in each trace, and a sandwich would compile again.
            log_cdf = jax.jit(log_cdf)
        above, below = (xp.exp(height - log_cdf(sign * eta)) for sign in (1, -1))
        return target * above - (1 - target) * below

    def information(self, eta: np.ndarray, target: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Minus the slope of a `score` that is at hand. It is exact only to the rounding of that score."""
        if self.probit:
            return self.climb(eta, target)[2][0]
        chance = target - score
        return chance * (1 - chance)

    def climb(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's log likelihood, score and information. The last is of shape (predictors, predictors, rows)."""
        if self.probit:
            high, low, height = log_ndtr(eta), log_ndtr(-eta), -(eta**2) / 2 - LOG_ROOT_TWO_PI
            above, below = np.exp(height - high), np.exp(height - low)
            information = target * above * (above + eta) + (1 - target) * below * (below - eta)
            score = target * above - (1 - target) * below
            return (target * high + (1 - target) * low)[0], score, np.maximum(information, 0)[None]
        # If m is the likelier level, 0 or 1, the log likelihood is (target - m) eta + log(larger) and the chance is
        # m - sign(eta) smaller. So the score keeps its digits where the chance is near 0 or 1.
        odds = np.exp(-np.abs(eta))
        larger = 1 / (1 + odds)
        smaller, from_likelier = odds * larger, target - ~np.signbit(eta)
        return (
            (from_likelier * eta + np.log(larger))[0],
            from_likelier + np.copysign(smaller, eta),
            (smaller * larger)[None],
        )


@dataclass(frozen=True)
class Categorical:
    """Several levels, each with its log odds against the first."""

    levels: tuple[float, ...]
    #: Whether the levels are a score. The prior then expects each predictor's effect to be near a trend in them.
    is_ordered: bool = False
    name = "categorical"

    @property
    def predictors(self) -> int:
        return len(self.levels) - 1

    def encode(self, value: Array) -> Array:
        return 1.0 * (value == np.array(self.levels[1:])[:, None])

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean / (1 - mean.sum()))

    def is_degenerate(self, mean: np.ndarray) -> bool:
        return bool(min(mean.min(), 1 - mean.sum()) < 1e-12)

    def masses(self, eta: Array) -> Array:
        return numerics(eta)[0].exp(_log_masses(eta))

    def score(self, eta: Array, target: Array) -> Array:
        return target - self.masses(eta)[1:]

    def climb(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        logs = _log_masses(eta)
        masses = np.exp(logs[1:])
        information = masses[:, None] * (np.eye(len(masses))[..., None] - masses)
        return (target * eta).sum(axis=0) + logs[0], target - masses, information


def _log_masses(eta: Array) -> Array:
    xp, _ = numerics(eta)
    logits = xp.concatenate([xp.zeros_like(eta[:1]), eta])
    logits = logits - logits.max(axis=0)
    return logits - xp.log(xp.exp(logits).sum(axis=0))


@dataclass(frozen=True)
class Poisson:
    """Counts, with a log link. The likelihood takes any value that is not negative."""

    predictors = 1
    name = "poisson"

    def encode(self, value: Array) -> Array:
        return value[None]

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def is_degenerate(self, mean: np.ndarray) -> bool:
        return not mean[0] > 0

    def score(self, eta: Array, target: Array) -> Array:
        return target - numerics(eta)[0].exp(eta)

    def information(self, eta: np.ndarray, target: np.ndarray, score: np.ndarray) -> np.ndarray:
        return target - score

    def climb(self, eta: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return (target * eta - rate)[0], target - rate, rate[None]


DiscreteFamily = Bernoulli | Categorical | Poisson


def _expit(eta: np.ndarray) -> np.ndarray:
    """scipy's function, in place and with numpy's exponential, which takes several numbers at once."""
    chance = np.negative(eta, dtype=float)
    with np.errstate(over="ignore"):
        np.exp(chance, out=chance)
    chance += 1
    return np.reciprocal(chance, out=chance)
