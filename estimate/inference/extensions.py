"""What a family of estimands may add to `fit`. General code calls these hooks, and names no family."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from eifkit.derive.core.nodes import Apply
from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.planning.hooks import PlanningHooks
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.plans import Plan


class Replanner(Protocol):
    """States the estimands anew in each resample, where they rest on something that was learned from the data."""

    def __call__(self, counts: np.ndarray, record: list[Any]) -> Plan:
        """The plan for a resample that has each row `counts` times. It may add to `record`, and then fail."""

    def findings(self, records: list[Any]) -> list[Finding]:
        """What to say of all that the resamples recorded."""


class Extension(PlanningHooks):
    """As it stands here, it changes nothing."""

    def replanner(self, job: Job, plan: Plan) -> Replanner:
        """Serves relearn=True."""
        raise EifkitError(
            "relearn=True needs estimands that rest on something learned from the data, such as a graph from "
            "ek.discover."
        )

    def widened(
        self, plan: Plan, inference: Inference, means: Mapping[Apply, Any], rng: np.random.Generator
    ) -> Inference:
        """The inference with any error that the rows do not show, given the estimate of each overall mean."""
        return inference
