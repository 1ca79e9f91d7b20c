"""Where an extension of `fit` has a say in its plan. As they stand here, the hooks change nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from eifkit.derive.core.context import Context
from eifkit.derive.core.nodes import Apply, Mean, Slot
from eifkit.estimate.nuisances.choices import Choices


class PlanningHooks:
    #: A name for the estimands, if their models are fitted to whole rows.
    needs_whole_rows: str | None = None

    def variables(self, context: Context, frame: pd.DataFrame) -> list[Slot]:
        """What the models of a mean with this context read, besides the mean's own variables."""
        return []

    def choices(self, models: Any, slots: Sequence[Slot], sampled: bool) -> Choices:
        """The reading of the argument `models`."""
        return Choices(models, slots, sampled)

    def through(self, mean: Apply, context: Context, through: Any) -> tuple[Mean, ...] | None:
        """The means under an overall one that `through` names, if it is a name that only the extension knows."""
        return None
