"""What one call of `fit` found, whether by one fit or by several."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.findings import Finding
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.planning.listing import task_names
from eifkit.estimate.planning.plans import Plan


class Unavailable(EifkitError, AttributeError):
    """A result lacks this attribute, for the reason given. `hasattr` takes it for a no."""


@dataclass(frozen=True, eq=False)
class Answer:
    estimands: Mapping[Hashable, Expression]
    is_scalar: bool
    sample: Sample
    folds: np.ndarray
    inference: Inference
    findings: tuple[Finding, ...]
    conditioning: pd.DataFrame
    #: The first fit. Its plan names the method and the models of them all.
    first: Fit
    #: The answer of each imputed frame, or else of each subgroup, or else of each repeat.
    parts: Mapping[Any, Answer] = field(default_factory=dict)
    #: What a part is called, if the parts have other data, so that the first fit cannot stand for the whole.
    part_kind: str | None = None

    @classmethod
    def of(cls, fit: Fit, is_scalar: bool, findings: tuple[Finding, ...]) -> Answer:
        plan, folds = fit.plan, fit.trained.used.folds
        return cls(
            plan.estimands, is_scalar, plan.sample, folds, fit.inference, findings, fit.conditioning, fit
        )

    @property
    def plan(self) -> Plan:
        return self.first.plan

    @property
    def fit(self) -> Fit:
        """The fit that stands for the whole."""
        if self.part_kind is not None:
            raise Unavailable(
                f"Each {self.part_kind} has its own fit. Ask one of result.parts, such as "
                f"result.parts[{next(iter(self.parts))!r}]."
            )
        return self.first

    @property
    def labels(self) -> pd.Index:
        return pd.Index(list(self.estimands))

    def laws(self) -> dict[str, list[Any]]:
        originals = self.fit.trained.originals
        return {name: [laws[task] for laws in originals] for task, name in task_names(self.plan).items()}

    def sampler_rows(self) -> dict[tuple[str, int | str], dict[str, float]]:
        """What each sampled model measured, by its name and fold. Beside folds, "all" is the plain posterior's fit."""
        if self.part_kind is not None:
            return {
                (f"{key}: {name}", fold): row
                for key, part in self.parts.items()
                for (name, fold), row in part.sampler_rows().items()
            }
        trained = self.fit.trained
        fits: list[tuple[int | str, Any]] = list(enumerate(trained.originals))
        if trained.unsplit:
            fits.append(("all", trained.unsplit.laws[0]))
        return {
            (name, fold): dict(law.diagnostics)
            for task, name in task_names(self.plan).items()
            for fold, laws in fits
            if (law := laws[task]).draws and law.diagnostics
        }


def label_parts(label: Hashable) -> tuple[Any, ...]:
    """An estimand's label as a tuple, whether it has several parts or one."""
    return label if isinstance(label, tuple) else (label,)
