"""One result from several fits: of repeated splits, of imputed frames, or of subgroups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.results import Result
from eifkit.estimate.scores.plans import Analysis


class Combined(Result):
    """A result that has no fit of its own. Its `parts` have them."""

    def _sampler_rows(self) -> dict[tuple[str, int], dict[str, float]]:
        return {
            (f"{key}: {name}", fold): row
            for key, part in self.parts.items()
            for (name, fold), row in part._sampler_rows().items()
        }


class _NoFit:
    """Stands where a result keeps its fit, so that nothing about one part can pass for the whole."""

    def __init__(self, analysis: Analysis, folds: np.ndarray, parts: Mapping[Any, Result], each: str) -> None:
        self.analysis, self.folds, self._each, self._first = analysis, folds, each, next(iter(parts))
        reports = [
            p.conditioning.assign(matrix=f"{key}: " + p.conditioning["matrix"].astype(str))
            for key, p in parts.items()
        ]
        self.conditioning = pd.concat(reports, ignore_index=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise EifkitError(
            f"Each {self._each} has its own fit. Ask one of result.parts, such as result.parts[{self._first!r}]."
        )


def over_repeats(results: Sequence[Result]) -> Result:
    """The mean estimate, with the spread between splits added to the mean variance (Chernozhukov et al.).

    Unlike the median, the mean keeps the parts of a decomposition adding up.
    """
    parts, inferences = dict(enumerate(results)), [result._inference for result in results]
    first, values = inferences[0], np.array([inference.values for inference in inferences])
    spread = values - values.mean(axis=0)
    within, influence, draws, pivots = (
        _from_each(inferences, n) for n in ("covariance", "influence", "draws", "pivots")
    )
    inference = Inference(
        first.kind,
        values.mean(axis=0),
        None if within is None else np.mean(within, axis=0) + spread.T @ spread / len(values),
        None if influence is None else np.mean(influence, axis=0),
        None if draws is None else np.concatenate(draws),
        pivots=None if pivots is None else np.concatenate(pivots),
        degrees=first.degrees,
    )
    run = copy(results[0]._run)
    run.analysis = _merged(parts, "Repeat {}")
    run.analysis.notes.append(
        f"The estimate is the mean over {len(parts)} splits into folds, and any variance includes their spread. "
        "Folds, laws and weights are those of the first split, and result.parts holds them all."
    )
    result = Result(run, inference)
    result.parts = parts
    return result


def over_imputations(results: Sequence[Result]) -> Result:
    """Rubin's rules, with Barnard and Rubin's degrees of freedom where those of complete data are finite."""
    parts, inferences = dict(enumerate(results)), [result._inference for result in results]
    if any(list(r._analysis.estimands) != list(results[0]._analysis.estimands) for r in results):
        raise EifkitError("The imputed frames must all have the same subgroups.")
    count, values = len(results), np.array([inference.values for inference in inferences])
    analysis = _merged(parts, "Imputation {}")
    analysis.notes.append(
        f"The estimate is the mean over {count} imputed frames, whose fits are in result.parts."
    )
    inference = Inference(None, values.mean(axis=0))
    if (within := _from_each(inferences, "covariance")) is not None:
        between = (1 + 1 / count) * np.atleast_2d(np.cov(values.T))
        total = np.mean(within, axis=0) + between
        share = np.diag(between) / np.where(np.diag(total) > 0, np.diag(total), 1.0)
        precision = share**2 / (count - 1)
        with np.errstate(divide="ignore"):
            if (complete := _from_each(inferences, "degrees")) is not None:
                degrees = np.min(complete, axis=0)
                precision += (degrees + 3) / ((degrees + 1) * degrees * (1 - share))
            inference = Inference("rubin", inference.values, total, degrees=1 / precision)
        analysis.notes.append(
            f"Within a frame the variance is {results[0].variance!r}. Imputation makes up to {share.max():.0%} of "
            "the total."
        )
    return _combined(parts, analysis, results[0]._run.folds, inference, "imputed frame")


def over_subgroups(parts: dict[str, Result], members: Sequence[np.ndarray], table: Table) -> Result:
    """The subgroups' estimates side by side. They are independent, except through clusters that they share."""
    inferences = [part._inference for part in parts.values()]
    analysis = _merged(parts, "In {}")
    analysis.estimands = {
        _label(name, label, part._analysis.is_scalar): estimand
        for name, part in parts.items()
        for label, estimand in part._analysis.estimands.items()
    }
    analysis.formulas = [estimand.expr for estimand in analysis.estimands.values()]
    analysis.order = tuple(dict.fromkeys(slot for part in parts.values() for slot in part._analysis.order))
    analysis.is_scalar, analysis.table = False, table
    sizes = "; ".join(f"{name} ({part.n:,} rows)" for name, part in parts.items())
    analysis.notes.append(
        f"Each subgroup is fitted on its own rows: {sizes}. Their fits are in result.parts."
    )
    folds, influence = np.zeros(table.size, dtype=int), None
    for rows, part in zip(members, parts.values(), strict=True):
        folds[rows] = part._run.folds
    if (own := _from_each(inferences, "influence")) is not None:
        blocks = np.zeros((len(own), len(own[0]), table.size))
        for block, rows, values in zip(blocks, members, own, strict=True):
            block[:, rows] = values * table.weights.sum() / table.weights[rows].sum()
        influence = np.concatenate(list(blocks))
    covariances, degrees = _from_each(inferences, "covariance"), _from_each(inferences, "degrees")
    covariance = None if covariances is None else block_diag(*covariances)
    if covariance is not None and share_clusters(members, table, inferences[0].draws is not None):
        assert influence is not None and degrees is not None
        # Each subgroup has its own number of clusters in the factor G / (G - 1).
        scale = np.sqrt((1 + 1 / np.concatenate(degrees)) / (1 + 1 / table.units.max()))
        group = np.repeat(np.arange(len(parts)), len(inferences[0].values))
        covariance += table.covariance(influence * scale[:, None]) * (group != group[:, None])
    inference = Inference(
        inferences[0].kind,
        np.concatenate([inference.values for inference in inferences]),
        covariance,
        influence,
        _side_by_side(inferences, "draws"),
        _side_by_side(inferences, "plain_draws"),
        _side_by_side(inferences, "pivots"),
        None if degrees is None else np.concatenate(degrees),
    )
    return _combined(parts, analysis, folds, inference, "subgroup")


def share_clusters(members: Sequence[np.ndarray], table: Table, from_draws: bool) -> bool:
    """Whether a cluster has rows in two subgroups, which separate draws for each could not reflect."""
    shared = sum(len(np.unique(table.units[rows])) for rows in members) > table.units.max() + 1
    if shared and from_draws:
        raise EifkitError(
            "by= with clusters that span subgroups does not cover the bootstrap or a posterior. Use "
            'variance="eif" or "sandwich" with point estimates of the models, or fit each subgroup alone.'
        )
    return shared


def _combined(
    parts: Mapping[Any, Result], analysis: Analysis, folds: np.ndarray, inference: Inference, each: str
) -> Result:
    stand_in: Any = _NoFit(analysis, folds, parts, each)
    result = Combined(stand_in, inference)
    result.parts = parts
    return result


def _merged(parts: Mapping[Any, Result], title: str) -> Analysis:
    """The first part's analysis, with what all have to say. What is not true of them all names its part."""
    analysis = copy(next(iter(parts.values()))._analysis)
    for kind in "notes", "cautions":
        said = {key: getattr(part._analysis, kind) for key, part in parts.items()}
        lines = (
            line if all(line in others for others in said.values()) else f"{title.format(key)}: {line}"
            for key, own in said.items()
            for line in own
        )
        setattr(analysis, kind, list(dict.fromkeys(lines)))
    return analysis


def _label(subgroup: str, label: Hashable, alone: bool) -> Hashable:
    return subgroup if alone else (subgroup, *(label if isinstance(label, tuple) else (label,)))


def _from_each(inferences: Sequence[Inference], name: str) -> list[np.ndarray] | None:
    arrays = [getattr(inference, name) for inference in inferences]
    return None if any(array is None for array in arrays) else arrays


def _side_by_side(inferences: Sequence[Inference], name: str) -> np.ndarray | None:
    """Independent draws, as many as the subgroup with the most failed resamples has."""
    arrays = _from_each(inferences, name)
    return None if arrays is None else np.hstack([array[: min(map(len, arrays))] for array in arrays])
