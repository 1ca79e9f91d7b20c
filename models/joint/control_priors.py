"""The prior of a negative-control part that is a regression: that of a GLM of its response, on its rows."""

from __future__ import annotations

import numpy as np

from eifkit.models.design.matrices import Design
from eifkit.models.glm.families import Bernoulli, Categorical
from eifkit.models.glm.pooling import discrete_pooling, normal_ridge
from eifkit.models.glm.priors import SlopePrior
from eifkit.models.newton import NoSolution
from eifkit.models.threads import threads_for


class PartPrior:
    """For a part with `count` linear predictors. One that is not logistic is fitted by least squares."""

    def __init__(self, design: Design, count: int, is_logistic: bool, scale: float) -> None:
        self._design, self._is_logistic, self._scale = design, is_logistic, scale
        self._family = Bernoulli() if count == 1 else Categorical(tuple(range(count + 1)))
        self._prior = SlopePrior(design, self._family)

    def precision(self, response: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The stated precision, and whatever pooling adds for this response on these rows."""
        prior, x, family = self._prior, self._design.blockwise, self._family
        stated, mean = prior.stated(self._scale, holds_intercept=False), response @ weights / weights.sum()
        with threads_for(len(x)):
            if not self._is_logistic:
                centred = response - mean if self._design.intercept else response
                ridge = normal_ridge(prior, self._scale, x, centred, weights)
                return stated if ridge is None else stated + ridge.matrix
            # Where there is no mode to learn about, the part's own equations fail too, and they say why.
            if family.is_degenerate(mean):
                return stated
            start = np.zeros((len(response), len(x)))
            if self._design.intercept:
                start[:, 0] = family.link(mean)
            try:
                return discrete_pooling(
                    prior, self._scale, x, response, weights, family, stated, start.ravel()
                )[0]
            except (NoSolution, np.linalg.LinAlgError):
                return stated
