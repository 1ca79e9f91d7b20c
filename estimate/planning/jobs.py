"""All that one fit depends on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.core.nodes import applications
from eifkit.derive.language import Expression, as_estimand
from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding
from eifkit.estimate.methods.options import Options
from eifkit.estimate.nuisances.choices import with_words_read
from eifkit.estimate.planning.blanks import check_blanks, is_over_periods
from eifkit.models.protocol import traits_of


@dataclass(frozen=True)
class Job:
    """A fit depends on its job alone, so that jobs may run in any order or process."""

    estimands: Mapping[Hashable, Expression]
    #: Whether the user gave one estimand, and not a collection of them.
    is_scalar: bool
    frame: pd.DataFrame
    models: Any
    options: Options
    #: A number, or each row's fold.
    folds: Any = 1
    #: Whether the user left the folds to us.
    has_default_folds: bool = False
    #: The covariates whose missing values are marked by indicators.
    indicated: tuple[str, ...] = ()
    #: The range of each numeric column in the data that the frame is a part of, if it is one.
    extents: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, estimands: Any, frame: pd.DataFrame, models: Any, options: Options) -> Job:
        is_scalar = not isinstance(estimands, Mapping | list | tuple)
        models, options = with_words_read(models), replace(options, riesz=with_words_read(options.riesz))
        labelled = _by_label(estimands)
        check_blanks(labelled.values(), frame)
        # A curve over periods nests too many means to integrate them.
        prefers_regression = all(map(is_over_periods, labelled.values()))
        return cls(labelled, is_scalar, frame, models, options.for_models(models, prefers_regression))

    @property
    def is_in_sample(self) -> bool:
        """Whether cross-fitting is turned off."""
        return not isinstance(self.folds, np.ndarray) and self.folds == 1

    @property
    def needs_jax(self) -> bool:
        """Whether some model may call JAX. The default ones do only if a method wants their draws."""
        given = self.models.values() if isinstance(self.models, Mapping) else [self.models]
        models = [model for model in (*given, self.options.riesz) if model is not None]
        return self.options.recipe.needs_draws or not all(traits_of(model).without_jax for model in models)

    def at_rows(self, rows: np.ndarray) -> Job:
        folds = self.folds[rows] if isinstance(self.folds, np.ndarray) else self.folds
        return replace(self, frame=self.frame[rows], folds=folds)

    def saying(self, *findings: Finding) -> Job:
        return replace(self, findings=(*self.findings, *findings))


def _by_label(estimands: Any) -> dict[Hashable, Expression]:
    if isinstance(estimands, Mapping):
        labelled = {label: as_estimand(estimand) for label, estimand in estimands.items()}
    elif isinstance(estimands, list | tuple):
        items = [as_estimand(estimand) for estimand in estimands]
        labels: Sequence[Hashable] = [item.label for item in items]
        distinct = None not in labels and len(set(labels)) == len(labels)
        labelled = dict(zip(labels if distinct else range(len(items)), items, strict=True))
    else:
        estimand = as_estimand(estimands)
        labelled = {estimand.label or "estimand": estimand}
    if not any(applications(estimand.expr) for estimand in labelled.values()):
        raise EifkitError("There is nothing to estimate: no estimand here depends on the data.")
    return labelled
