"""Estimands that `fit` reaches by way of others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from eifkit.estimate.planning.jobs import Job


class Staged(ABC):
    @abstractmethod
    def staged(
        self, job_of: Callable[[Any], Job], by: Sequence[str] | None
    ) -> tuple[Job, Callable[[Any], Any]]:
        """The job to run, and what makes the result from its answer. `job_of` makes the job of any estimands."""
