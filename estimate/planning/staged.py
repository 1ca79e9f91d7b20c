"""Estimands that `fit` reaches by way of others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from eifkit.errors import EifkitError
from eifkit.estimate.planning.jobs import Job


class Staged(ABC):
    @abstractmethod
    def staged(
        self, job_of: Callable[[Any], Job], by: Sequence[str] | None
    ) -> tuple[Job, Callable[[Any], Any]]:
        """The job to run, and what makes the result from its answer. `job_of` makes the job of any estimands."""


def check_alone(estimands: Any) -> None:
    """Refuse a staged estimand among others."""
    if isinstance(estimands, Mapping | list | tuple) and not isinstance(estimands, Staged):
        items = estimands.values() if isinstance(estimands, Mapping) else estimands
        if any(isinstance(item, Staged) for item in items):
            raise EifkitError(
                "A projection is fitted alone. To project several estimands, pass ek.project a mapping of them."
            )
