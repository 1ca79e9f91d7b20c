"""One fit, as the checks and the reports read it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from eifkit.estimate.inference.extensions import Extension
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.inference.weights import Weights
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.combination import Estimates
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.estimate.scores.training import Trained


@dataclass(frozen=True, eq=False)
class Fit:
    plan: Plan
    extension: Extension
    trained: Trained
    estimates: Estimates
    inference: Inference
    weights: Weights
    #: A row for each matrix that the estimands invert, with how far it is from singular.
    conditioning: pd.DataFrame
    #: What it was planned from, with the columns in use and none of their rows, which the plan holds.
    job: Job
    #: For a method that is not debiased, the one-step fit of some rows that it is checked against.
    companion: Fit | None = None

    @property
    def debiased(self) -> Fit | None:
        """The fit whose weights and scores the checks read: itself, or else its companion."""
        return self if self.plan.options.recipe.is_debiased else self.companion

    def under(self, binding: Binding) -> CrossFit:
        """The point estimates of the nuisances, as one score reads them."""
        return CrossFit(binding, self.trained.points)
