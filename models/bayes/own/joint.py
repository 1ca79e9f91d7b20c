"""One NumPyro function for several columns, whose sites serve as their conditional laws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from eifkit.models.bayes.own.calls import calls_of
from eifkit.models.bayes.own.custom import OwnFunction, naming
from eifkit.models.protocol import Column, Prepared, Traits


@dataclass(frozen=True)
class JointNumPyro(OwnFunction):
    """A NumPyro function that observes several columns, such as a treatment, mediators and an outcome.

    Each site with `obs=` a column serves as that column's conditional law, and all come from one posterior,
    so they may share parameters. The function's arguments are named after the columns, or it takes one
    mapping `data`. The other arguments are those of `NumPyro`.
    """

    @property
    def traits(self) -> Traits:
        """It checks for itself which conditioning sets a site can serve."""
        return replace(super().traits, names_predictors=False)

    def prepare_joint(self, columns: Mapping[str, Column], data: Mapping[str, np.ndarray]) -> Prepared:
        from eifkit.models.bayes.own.joint_laws import prepare_program

        settings = self.settings(self.inference) if self.posterior is None else {}
        with naming(self._description):
            calls = calls_of(self.model, self.columns, list(columns), None)
            return prepare_program(calls, columns, data, self._description, settings, self.posterior)

    def check_use(self, method: str, variance: str | None, alone: bool) -> None:
        """It is an ordinary likelihood, which serves every method."""
