"""Match given draws to a NumPyro function, and check that they are its posterior on these rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bayes.objective import KeyedModel, Objective, trace_at, trace_at_zero, unconstrain
from eifkit.models.bayes.own.draws import Draws
from eifkit.models.bayes.samplers import Posterior
from eifkit.models.protocol import Array

#: The most draws at which the slope of the log posterior is taken.
MOST_SLOPES = 200


def matched(
    draws: Draws, model: Callable[..., Any], arguments: Mapping[str, Any], by_row: Collection[str], label: str
) -> Posterior:
    """The draws as the posterior of `model(**arguments)`. Its deterministic sites are computed afresh."""
    with jax.enable_x64(True):
        target = Objective(model, arguments, label)
        latent = _latent_draws(draws, target)
        points, derived = jax.tree.map(
            np.array, _completed(target.program, frozenset(by_row), latent, target.arrays)
        )
        names = np.repeat(
            list(target.program.shapes), [int(np.prod(s)) for s in target.program.shapes.values()]
        )
        if (outside := np.isnan(points).any(axis=0)).any():
            raise EifkitError(
                f"Some draws of {str(names[outside.argmax()])!r} lie outside the support of its prior. Pass "
                "them on the scale on which the function samples them."
            )
        _check_slopes(target, points[:: ceil(len(points) / MOST_SLOPES)], names)
    diagnostics = draws.diagnostics(points, label)
    return Posterior("given", latent | derived, points, diagnostics, draws.chains or 1, draws.statistics)


def _latent_draws(draws: Draws, target: Objective) -> dict[str, np.ndarray]:
    shapes = {}

    def run(arrays: list[Array]) -> None:
        sites = trace_at_zero(target.program.bind(arrays))[0]
        shapes.update({name: jnp.shape(site["value"]) for name, site in sites.items()})

    jax.eval_shape(run, target.arrays)
    if missing := [name for name in target.program.shapes if name not in draws.values]:
        raise EifkitError(
            f"The posterior has no draws of the latent sites {missing}, only of {list(draws.values)}. Pass the "
            "function that was fitted, inside any handlers.reparam, with all its draws."
        )
    # A guide's own sites start with an underscore.
    if extra := [name for name in draws.values if name not in shapes and not name.startswith("_")]:
        raise EifkitError(
            f"The posterior has draws of {extra}, which the function has no site for, so they may be another "
            "model's. Pass the function that was fitted, or a mapping without them."
        )
    for name in target.program.shapes:
        values = draws.values[name]
        if values.shape[1:] != shapes[name]:
            raise EifkitError(
                f"The site {name!r} has the shape {shapes[name]}, but each of its {len(values)} draws has "
                f"{values.shape[1:]}. Put the chains one after another on the first axis, and check that the "
                "frame has the groups that were fitted."
            )
        if not np.isfinite(values).all():
            raise EifkitError(f"Some draws of {name!r} are not finite.")
    return {name: draws.values[name].astype(float) for name in target.program.shapes}


@partial(jax.jit, static_argnums=(0, 1))
def _completed(
    program: KeyedModel, by_row: frozenset[str], latent: dict[str, Array], arrays: list[Array]
) -> tuple[Array, dict[str, Array]]:
    """Each draw as a flat, unconstrained vector, and the deterministic sites that the rows share."""

    def one_draw(values: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        sites = trace_at(program.bind(arrays), lambda name, *_: values[name])
        derived = {name: s["value"] for name, s in sites.items() if s["type"] == "deterministic"}
        return unconstrain(program, values, arrays), {k: v for k, v in derived.items() if k not in by_row}

    return jax.vmap(one_draw)(latent)


def _check_slopes(target: Objective, points: np.ndarray, names: np.ndarray) -> None:
    """Over draws of a posterior, the slope of its log density averages zero, as it does for a variational fit.

    Where the draws belong to other data, the mean slope in units of its own spread is about their distance
    from this posterior in its standard deviations.
    """
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 10:
        return
    heights, slopes = map(np.array, zip(*map(target.slope, points), strict=True))
    if np.isinf(heights).mean() > 0.5:
        raise EifkitError(
            "These rows have no density under the given draws. Check that the frame codes the response as the "
            "function expects it."
        )
    points, slopes = points[np.isfinite(heights)], slopes[np.isfinite(heights)]
    centred = points - points.mean(axis=0)
    # Slopes times the draws' covariance are Newton steps, which show a shift that collinearity hides.
    both = np.stack([slopes, slopes @ centred.T @ centred])
    distances = (np.abs(both.mean(axis=1)) / np.maximum(both.std(axis=1), 1e-300)).max(axis=0)
    if distances.max() > max(1.0, 6 / np.sqrt(len(points))):
        warnings.warn(
            f"The draws of {target.label} are not its posterior on these rows: {str(names[distances.argmax()])!r} "
            f"is about {distances.max():.2g} standard deviations off. Unless they were fitted to other rows on "
            "purpose, check that the frame holds each column as it was fitted: standardised alike, and with "
            "text in the same order of codes.",
            EifkitWarning,
            stacklevel=2,
        )
