"""How a result moves with the bandwidth and with clipping, under the nuisances that are already fitted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.core.nodes import Near
from eifkit.derive.core.walks import bodies
from eifkit.errors import EifkitError
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.inference.variances import infer, point_estimates
from eifkit.estimate.inference.weights import clipped_estimand, measure_weights
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.reports.layouts import EstimateLayout
from eifkit.estimate.reports.rendering import Section, Tables, estimate_table

#: The default bandwidths, as multiples of the fit's own.
SCALES = (0.5, 0.7, 1.0, 1.4, 2.0)
#: The default floors for a probability, or for the density of a standardised dose.
CLIPS = (0.01, 0.05, 0.1)


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Tables):
    """The estimates at each bandwidth and floor."""

    _table: pd.DataFrame
    _original: pd.DataFrame
    _plan: Plan
    _layout: EstimateLayout
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimand and setting, with the least effective sample size and the rows clipped."""
        return self._table.copy()

    def plot(self) -> Any:
        """A matplotlib Figure of the estimates under each setting."""
        from eifkit.estimate.reports.pictures.stability import plot_stability

        return plot_stability(self._table, self._original, self._layout, _setting_of(self._plan))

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


def stability(
    fit: Fit, original: pd.DataFrame, layout: EstimateLayout, bandwidths: Any, clips: Any, level: float
) -> Stability:
    plan, tables, notes = fit.plan, [], []
    options, own = plan.options, plan.bandwidths
    if not fit.weights.each:
        raise EifkitError(
            f'This fit by method="{options.method}" has no weights, so neither a bandwidth nor clipping moves it.'
        )
    if not own and bandwidths is not None:
        raise EifkitError("bandwidths= is for a result with a continuous treatment and a kernel.")
    if any(body.has(Near) for task in plan.tasks for body in bodies(task.response)):
        raise EifkitError("A nuisance of this fit depends on the bandwidth. Fit again with each one.")
    if bandwidths is None:
        bandwidths = (
            [{name: scale * width for name, width in own.items()} for scale in SCALES] if own else [None]
        )
    if options.riesz is not None:
        if clips is not None or not own:
            raise EifkitError(
                "riesz= learns each weight whole, so there is no propensity to clip. To see what the weights' "
                'extremes do, fit with stabilise="capped" and with "none".'
            )
        clips = [None]
    if clips is None:
        unit = prod(plan.table.values[name].std() for name in own)
        floors = {float(f"{clip / unit:.2g}") for clip in CLIPS}
        if options.clip is not None:
            floors.add(options.clip)
        clips = [None, *sorted(floor for floor in floors if floor < 1)]
    if options.is_bootstrap:
        options = replace(options, variance=None, resamples=None, relearn=False)
        notes.append("A bootstrap would refit, so these intervals are the method's default, if it has one.")
    if not (has_interval := plan.allows(options.interval)):
        notes.append(
            'That default is not valid for these models. For intervals, fit with variance="sandwich".'
        )
    bandwidths, clips = _settings_to_try("bandwidths", bandwidths), _settings_to_try("clips", clips)
    kernels = [options.kernel and replace(options.kernel, bandwidth=bandwidth) for bandwidth in bandwidths]
    for setting in [replace(options, kernel=kernel, clip=clip) for kernel in kernels for clip in clips]:
        other, rng = plan.retuned(setting), np.random.default_rng(options.seed).spawn(2)[1]
        notes += [finding.text for finding in clipped_estimand(other)]
        estimates = point_estimates(other, fit.trained)
        inference = fit.extension.widened(
            other, infer(other, fit.trained, estimates, rng), estimates.means, rng
        )
        weights = measure_weights(other, fit.trained.points)
        if not has_interval:
            inference = Inference(None, inference.values)
        columns: dict[str, Any] = {"estimand": list(plan.estimands)}
        columns |= {name: [value] * len(original) for name, value in _setting_of(other).items()}
        columns |= dict(estimate_table(inference, level).items())
        columns["effective_rows"] = weights.measures["effective_rows"].min()
        columns["clipped"] = weights.clipped
        tables.append(pd.DataFrame(columns))
    notes.append("Smoothing and clipping trade variance for a bias, which no interval here allows for.")
    return Stability(
        pd.concat(tables, ignore_index=True), original, plan, layout, tuple(dict.fromkeys(notes))
    )


def _setting_of(plan: Plan) -> dict[str, Any]:
    widths, clip = tuple(plan.bandwidths.values()), {"clip": plan.options.clip or 0.0}
    if not widths:
        return clip
    return {"bandwidth": widths if widths[1:] else widths[0], **clip}


def _settings_to_try(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (items := list(values)):
        raise EifkitError(f"{name} takes a list of one or more settings; got {values!r}.")
    # The table shows no clipping as 0, so 0 is taken back as that.
    return [
        None if name == "clips" and isinstance(item, int | float) and item == 0 else item for item in items
    ]
