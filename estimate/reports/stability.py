"""How a result moves with the bandwidth and with clipping, under the nuisances that are already fitted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.core.nodes import Near, bodies
from eifkit.errors import EifkitError
from eifkit.estimate.inference.uncertainty import Inference, Run
from eifkit.estimate.inference.weight_checks import clipping_cautions
from eifkit.estimate.methods.options import Options
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.reports.rendering import Report, Section, estimate_table
from eifkit.estimate.scores.plans import Analysis

#: The default bandwidths, as multiples of the fit's own.
SCALES = (0.5, 0.7, 1.0, 1.4, 2.0)
#: The default floors for a probability, or for the density of a standardised dose.
CLIPS = (0.01, 0.05, 0.1)


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Report):
    """The estimates at each bandwidth and floor."""

    _table: pd.DataFrame
    _original: pd.DataFrame
    _analysis: Analysis
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimand and setting, with the least effective sample size and the rows clipped."""
        return self._table.copy()

    def plot(self) -> Any:
        """A matplotlib Figure of the estimates under each setting."""
        from eifkit.estimate.reports.report_plots import plot_stability

        return plot_stability(self)

    @property
    def _own_setting(self) -> dict[str, Any]:
        return _setting_of(self._analysis)

    def _sections(self) -> Iterator[Section]:
        if len(self._original) == 1:
            yield "The estimate at each setting", self._table.drop(columns="estimand")
        else:
            values = self._table["estimate"].to_numpy().reshape(-1, len(self._original))
            ranges = self._original[["estimate", "std_error"]].assign(
                least=values.min(0), greatest=values.max(0)
            )
            yield f"The range of each estimate over {len(values)} settings, which to_frame() lists", ranges
        yield "Notes", "\n".join(self.notes)


def stability(run: Run, original: pd.DataFrame, bandwidths: Any, clips: Any, level: float) -> Stability:
    analysis, tables, notes = run.analysis, [], []
    options, smoother = analysis.options, analysis.binding.smoother
    if not run.weights:
        raise EifkitError(
            f'This fit by method="{analysis.method}" has no weights, so neither a bandwidth nor clipping moves it.'
        )
    if smoother is None and bandwidths is not None:
        raise EifkitError("bandwidths= is for a result with a continuous treatment and a kernel.")
    if any(body.has(Near) for task in analysis.binding.tasks.values() for body in bodies(task.response)):
        raise EifkitError("A nuisance of this fit depends on the bandwidth. Fit again with each one.")
    own = smoother.bandwidths if smoother else {}
    if bandwidths is None:
        bandwidths = (
            [{name: scale * width for name, width in own.items()} for scale in SCALES] if own else [None]
        )
    if clips is None:
        unit = prod(analysis.table.values[name].std() for name in own)
        floors = {float(f"{clip / unit:.2g}") for clip in CLIPS} | {options.clip or 1}
        clips = [None, *sorted(floor for floor in floors if floor < 1)]
    if options.is_bootstrap:
        options = replace(options, variance=None, resamples=None, relearn=False)
        notes.append("A bootstrap would refit, so these intervals are the method's default, if it has one.")
    if not (has_interval := analysis.binding.allows(options.method, options.interval)):
        notes.append(
            'That default is not valid for these models. For intervals, fit with variance="sandwich".'
        )
    bandwidths, clips = _listed("bandwidths", bandwidths), _listed("clips", clips)
    kernels = [options.kernel and replace(options.kernel, bandwidth=bandwidth) for bandwidth in bandwidths]
    for setting in [replace(options, kernel=kernel, clip=clip) for kernel in kernels for clip in clips]:
        other = _retuned(run, setting)
        notes += clipping_cautions(other.analysis)
        inference = other.infer(np.random.default_rng(options.seed).spawn(2)[1])
        if not has_interval:
            inference = Inference(None, inference.values)
        columns: dict[str, Any] = {"estimand": list(analysis.estimands)}
        columns |= {name: [value] * len(original) for name, value in _setting_of(other.analysis).items()}
        columns |= dict(estimate_table(inference, level).items())
        columns["effective_rows"] = other.weight_table["effective_rows"].min()
        columns["clipped"] = other.weight_table.attrs["clipped"]
        tables.append(pd.DataFrame(columns))
    notes.append("Smoothing and clipping trade variance for a bias, which no interval here allows for.")
    return Stability(pd.concat(tables, ignore_index=True), original, analysis, tuple(dict.fromkeys(notes)))


def _setting_of(analysis: Analysis) -> dict[str, Any]:
    smoother, clip = analysis.binding.smoother, {"clip": analysis.options.clip or 0.0}
    if smoother is None:
        return clip
    widths = tuple(smoother.bandwidths.values())
    return {"bandwidth": widths if widths[1:] else widths[0], **clip}


def _retuned(run: Run, options: Options) -> Run:
    other = copy(run)
    other.analysis = run.analysis.retuned(options)
    binding = other.analysis.binding
    # A remembered integral may hold a kernel of the old bandwidth.
    other.fits, other.point_fits = (
        replace(fits, binding=binding, laws=[Laws(laws) for laws in fits.laws])
        for fits in (run.fits, run.point_fits)
    )
    return other


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (items := list(values)):
        raise EifkitError(f"{name} takes a list of one or more settings; got {values!r}.")
    # The table shows no clipping as 0, so 0 is taken back as that.
    return [
        None if name == "clips" and isinstance(item, int | float) and item == 0 else item for item in items
    ]
