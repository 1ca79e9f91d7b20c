"""The posterior of a GLM by NUTS or SVI, which start from its mode."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from eifkit.models.bayes.samplers import fit_posterior
from eifkit.models.glm.families import Bernoulli
from eifkit.models.glm.glm_laws import GlmFit, LinearLaw
from eifkit.models.glm.priors import INTERCEPT_PRIOR
from eifkit.models.glm.spaces import DenseBasis, DenseSpace


def sampled_law(
    law: LinearLaw,
    space: DenseSpace,
    target: np.ndarray,
    weights: np.ndarray,
    prior_precision: np.ndarray,
    **settings: Any,
) -> LinearLaw:
    """`prior_precision` is that of the standardised coefficients. The `settings` go to `fit_posterior`."""
    from eifkit.models.bayes.stock import programs

    design, first = space.design, int(space.design.intercept)
    fit, count = law.fit, len(target)
    mode = law.values[: len(law.values) - fit.has_scale].reshape(count, -1)
    slopes, root, intercept_prior = mode[:, first:], None, None
    if space.scale is not None:
        # What is sampled has independent priors of the stated scale, and `root` makes it the slopes.
        is_slope, mode = space.prior.is_slope, fit.basis.apply(mode)
        whitening = space.scale * np.linalg.cholesky(prior_precision[np.ix_(is_slope, is_slope)]).T
        root, slopes = np.linalg.inv(whitening), (whitening @ mode[:, first:].ravel()).reshape(count, -1)
        fit = replace(fit, basis=DenseBasis(mode.shape[1]), penalty=prior_precision, ridge=None)
        if first and prior_precision[0, 0]:
            intercept_prior = INTERCEPT_PRIOR
    start = {"intercept": mode[:, :first], "slopes": slopes}
    start = {name: value for name, value in start.items() if value.size}
    arguments = {
        "design": fit.basis.pull(design.stacked.T).T[first:],
        "target": target,
        "weights": weights,
        "family": _likelihood_name(fit),
        "prior": space.scale,
        "intercept_prior": intercept_prior,
        "has_intercept": design.intercept,
        "root": root,
    }
    scale = {"log_scale": law.values[-1]} if fit.has_scale else {}
    label = f"the model of {fit.response.name}"
    posterior = fit_posterior(programs.glm, arguments, start=start | scale, label=label, **settings)
    size = len(posterior.unconstrained)
    linear = np.concatenate([np.zeros((size, count, 0)), *(posterior.draws[name] for name in start)], axis=-1)
    if root is not None:
        mixed = linear[..., first:].reshape(size, len(root)) @ root.T
        linear[..., first:] = mixed.reshape(size, *slopes.shape)
    points = np.column_stack([linear.reshape(size, -1), *(posterior.draws[name] for name in scale)])
    return replace(law, fit=fit, values=points, posterior=posterior, diagnostics=posterior.diagnostics)


def _likelihood_name(fit: GlmFit) -> str:
    """The family as the sampled program knows it. A log-normal response is normal once it is encoded."""
    if fit.has_scale:
        return "normal"
    if isinstance(fit.family, Bernoulli):
        return "probit" if fit.family.probit else "logit"
    return fit.family.name
