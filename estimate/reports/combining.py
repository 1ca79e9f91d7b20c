"""One result from several fits: of repeated splits, of imputed frames, or of subgroups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eifkit.deferred import linalg
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.findings import Finding, cautions_last, note
from eifkit.estimate.inference.scales import LOG
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.answers import Answer, label_parts


def over_repeats(results: Sequence[Answer]) -> Answer:
    """The mean estimate, with the spread between splits added to the mean variance (Chernozhukov et al.).

    Unlike the median, the mean keeps the parts of a decomposition adding up.
    """
    parts, inferences = dict(enumerate(results)), [result.inference for result in results]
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
        scales=first.scales,
    )
    said = note(
        f"The estimate is the mean over {len(parts)} splits into folds, and any variance includes their spread. "
        "Folds, laws and weights are those of the first split, and result.parts holds them all."
    )
    return replace(results[0], inference=inference, findings=_said(parts, "Repeat {}", [said]), parts=parts)


def over_imputations(results: Sequence[Answer]) -> Answer:
    """Rubin's rules, with Barnard and Rubin's degrees of freedom where those of complete data are finite."""
    parts, inferences = dict(enumerate(results)), [result.inference for result in results]
    if any(list(r.estimands) != list(results[0].estimands) for r in results):
        raise EifkitError("The imputed frames must all have the same subgroups.")
    count, values = len(results), np.array([inference.values for inference in inferences])
    notes = [note(f"The estimate is the mean over {count} imputed frames, whose fits are in result.parts.")]
    # Ratios are pooled as logarithms, where their estimates are nearer to normal.
    scales = inferences[0].scales
    is_log = np.array([scale is LOG for scale in scales]) & (values > 0).all(axis=0)
    slopes = np.where(is_log, 1 / np.where(is_log, values, 1.0), 1.0)
    values = np.where(is_log, -np.log(slopes), values)
    back = np.exp(np.where(is_log, values.mean(axis=0), 0.0))
    inference = Inference(None, np.where(is_log, back, values.mean(axis=0)), scales=scales)
    if (within := _from_each(inferences, "covariance")) is not None:
        between = (1 + 1 / count) * np.atleast_2d(np.cov(values.T))
        total = np.mean(np.array(within) * slopes[:, None] * slopes[:, :, None], axis=0) + between
        share = np.diag(between) / np.where(np.diag(total) > 0, np.diag(total), 1.0)
        precision = share**2 / (count - 1)
        with np.errstate(divide="ignore"):
            if (complete := _from_each(inferences, "degrees")) is not None:
                degrees = np.min(complete, axis=0)
                precision += (degrees + 3) / ((degrees + 1) * degrees * (1 - share))
            inference = replace(
                inference, kind="rubin", covariance=total * np.outer(back, back), degrees=1 / precision
            )
        text = (
            f"Within a frame the variance is {inferences[0].kind!r}. Imputation makes up to {share.max():.0%} of "
            "the total."
        )
        notes.append(note(text))
    return _of_parts(parts, "imputed frame", inference, _said(parts, "Imputation {}", notes))


def over_subgroups(parts: dict[str, Answer], members: Sequence[np.ndarray], sample: Sample) -> Answer:
    """The subgroups' estimates side by side. They are independent, except through clusters that they share."""
    inferences = [part.inference for part in parts.values()]
    estimands = {
        _label_in_subgroup(name, label, part.is_scalar): estimand
        for name, part in parts.items()
        for label, estimand in part.estimands.items()
    }
    sizes = "; ".join(f"{name} ({part.sample.size:,} rows)" for name, part in parts.items())
    said = note(f"Each subgroup is fitted on its own rows: {sizes}. Their fits are in result.parts.")
    folds, influence = np.zeros(sample.size, dtype=int), None
    for rows, part in zip(members, parts.values(), strict=True):
        folds[rows] = part.folds
    if (own := _from_each(inferences, "influence")) is not None:
        blocks = np.zeros((len(own), len(own[0]), sample.size))
        for block, rows, values in zip(blocks, members, own, strict=True):
            block[:, rows] = values * sample.weights.sum() / sample.weights[rows].sum()
        influence = np.concatenate(list(blocks))
    covariances, degrees = _from_each(inferences, "covariance"), _from_each(inferences, "degrees")
    covariance = None if covariances is None else linalg.block_diag(*covariances)
    if covariance is not None and share_clusters(members, sample, inferences[0].draws is not None):
        assert influence is not None and degrees is not None
        # Each subgroup has its own number of clusters in the factor G / (G - 1).
        scale = np.sqrt((1 + 1 / np.concatenate(degrees)) / (1 + 1 / sample.units.max()))
        group = np.repeat(np.arange(len(parts)), len(inferences[0].values))
        covariance += sample.covariance(influence * scale[:, None]) * (group != group[:, None])
    inference = Inference(
        inferences[0].kind,
        np.concatenate([inference.values for inference in inferences]),
        covariance,
        influence,
        _side_by_side(inferences, "draws"),
        _side_by_side(inferences, "plain_draws"),
        _side_by_side(inferences, "pivots"),
        None if degrees is None else np.concatenate(degrees),
        scales=tuple(scale for inference in inferences for scale in inference.scales),
    )
    whole = _of_parts(parts, "subgroup", inference, _said(parts, "In {}", [said]))
    return replace(whole, estimands=estimands, is_scalar=False, sample=sample, folds=folds)


def share_clusters(members: Sequence[np.ndarray], sample: Sample, from_draws: bool) -> bool:
    """Whether a cluster has rows in two subgroups, which separate draws for each could not reflect."""
    shared = sum(len(np.unique(sample.units[rows])) for rows in members) > sample.units.max() + 1
    if shared and from_draws:
        raise EifkitError(
            "by= with clusters that span subgroups does not cover the bootstrap or a posterior. Use "
            'variance="eif" or "sandwich" with point estimates of the models, or fit each subgroup alone.'
        )
    return shared


def _of_parts(
    parts: Mapping[Any, Answer], kind: str, inference: Inference, findings: tuple[Finding, ...]
) -> Answer:
    """An answer that has no fit of its own, so that nothing about one part can pass for the whole."""
    reports = [
        part.conditioning.assign(matrix=f"{key}: " + part.conditioning["matrix"].astype(str))
        for key, part in parts.items()
    ]
    return replace(
        next(iter(parts.values())),
        inference=inference,
        findings=findings,
        conditioning=pd.concat(reports, ignore_index=True),
        parts=parts,
        part_kind=kind,
    )


def _said(parts: Mapping[Any, Answer], title: str, own: Sequence[Finding]) -> tuple[Finding, ...]:
    """What all the parts have to say. What is not true of them all names its part."""
    findings = []
    for key, part in parts.items():
        for finding in part.findings:
            is_common = all(finding in other.findings for other in parts.values())
            findings.append(
                finding if is_common else replace(finding, text=f"{title.format(key)}: {finding.text}")
            )
    return cautions_last([*findings, *own])


def _label_in_subgroup(subgroup: str, label: Hashable, alone: bool) -> Hashable:
    return subgroup if alone else (subgroup, *label_parts(label))


def _from_each(inferences: Sequence[Inference], name: str) -> list[np.ndarray] | None:
    arrays = [getattr(inference, name) for inference in inferences]
    return None if any(array is None for array in arrays) else arrays


def _side_by_side(inferences: Sequence[Inference], name: str) -> np.ndarray | None:
    """Independent draws, as many as the subgroup with the most failed resamples has."""
    arrays = _from_each(inferences, name)
    return None if arrays is None else np.hstack([array[: min(map(len, arrays))] for array in arrays])
