"""Fit a NumPyro model by its mode, a normal approximation or NUTS, and say how well that went."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np

from eifkit.checks import check_choice, check_count
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bayes.arviz_data import Observed, as_arviz
from eifkit.models.checks import check_draws
from eifkit.models.protocol import Law

INFERENCES = ("map", "laplace", "svi", "nuts")
#: The posterior draws of a model that does not say how many.
DRAWS = 1000
NO_DRAWS = 'A mode has no draws to convert. Use inference="laplace", "svi" or "nuts".'
#: Beyond these, the draws of NUTS cannot be taken for the posterior.
LARGEST_R_HAT, SMALLEST_EFFECTIVE_SIZE = 1.05, 100
#: The log density that a normal approximation may overstate, for each parameter, in a quarter of its draws.
LARGEST_EXCESS = 1.0


@dataclass(frozen=True)
class Posterior:
    """Draws by site, with the chains one after another on the first axis. A mode is one draw.

    `draws` has every latent site, and each deterministic one that is no larger than all of those
    together. `unconstrained` holds the same draws as flat vectors, with the sites in sorted order.
    """

    method: str
    draws: Mapping[str, np.ndarray]
    unconstrained: np.ndarray
    diagnostics: Mapping[str, float]
    chains: int = 1
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The curvature of the negative log posterior at the mode, where one was found.
    precision: np.ndarray | None = None
    #: The negative log posterior there.
    height: float = np.nan

    def to_arviz(self, law: Law | None = None, observed: Observed | None = None) -> Any:
        """The draws and the sampler's statistics as ArviZ data, chain by chain, with what their law predicts."""
        if self.method == "map":
            raise EifkitError(NO_DRAWS)
        laws = [(law, observed)] if law and observed else []
        return as_arviz(self._by_chain(self.draws), self._by_chain(self.statistics), laws)

    def _by_chain(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: array.reshape(self.chains, -1, *array.shape[1:]) for name, array in arrays.items()}


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The settings of `fit_posterior` that a model takes by keyword. `None` leaves one at its default."""

    draws: int | None = None
    chains: int | None = None
    warmup: int | None = None
    target_accept: float | None = None
    dense_mass: bool | Sequence[Sequence[str]] | None = None
    max_tree_depth: int | None = None
    init_strategy: Callable[..., Any] | None = None

    def settings(self, method: str, target_accept: float = 0.9) -> dict[str, Any]:
        """Keywords for `fit_posterior`. A setting that the method would not use is refused."""
        chosen = {f.name: value for f in fields(Sampling) if (value := getattr(self, f.name)) is not None}
        settings = {"method": method, "target_accept": target_accept, **chosen}
        check_settings(**settings)
        used = {"map": (), "nuts": tuple(chosen)}.get(method, ("draws",))
        if unused := [name for name in chosen if name not in used]:
            raise EifkitError(f'inference={method!r} has no use for {unused[0]}=. Remove it, or use "nuts".')
        return settings


def check_settings(
    method: str,
    draws: int = DRAWS,
    chains: int = 4,
    warmup: int = 500,
    target_accept: float = 0.9,
    dense_mass: Any = None,
    max_tree_depth: int = 10,
    init_strategy: Any = None,
) -> None:
    """Refuse settings that `fit_posterior` cannot honour."""
    check_choice("inference", method, INFERENCES)
    for name, count in (
        ("draws", draws),
        ("chains", chains),
        ("warmup", warmup),
        ("max_tree_depth", max_tree_depth),
    ):
        check_count(name, count, 1)
    if max_tree_depth > 30:
        raise EifkitError(
            f"A tree has up to 2 ** max_tree_depth steps, so it can be at most 30, not {max_tree_depth}."
        )
    is_blocks = isinstance(dense_mass, list | tuple) and all(
        isinstance(b, list | tuple) and b for b in dense_mass
    )
    if not (is_blocks or isinstance(dense_mass, bool | None)):
        raise EifkitError(
            f'dense_mass is True, False or blocks of sites, as in [("b", "sigma")], not {dense_mass!r}.'
        )
    if not (init_strategy is None or callable(init_strategy)):
        raise EifkitError(
            f"init_strategy is one of NumPyro's, such as init_to_median, not {init_strategy!r}."
        )
    if not isinstance(target_accept, Real) or not 0 < target_accept < 1:
        raise EifkitError(f"target_accept must lie strictly between 0 and 1, not {target_accept!r}.")
    if method == "nuts":
        check_draws(draws, chains)


def fit_posterior(
    model: Callable[..., Any],
    arguments: Mapping[str, Any],
    method: str,
    seed: int,
    *,
    draws: int = DRAWS,
    chains: int = 4,
    warmup: int = 500,
    target_accept: float = 0.9,
    dense_mass: bool | Sequence[Sequence[str]] | None = None,
    max_tree_depth: int = 10,
    init_strategy: Callable[..., Any] | None = None,
    start: Mapping[str, Any] | None = None,
    label: str = "the model",
) -> Posterior:
    """The posterior of `model(**arguments)`, with `draws` draws over all chains together.

    Arrays among the arguments are traced and all else must be hashable. Calls with an equal model, equal
    shapes and equal other arguments share their compiled code, so pass data as arguments, not in a closure.

    The mode is that of the density of the unconstrained parameters (the log of a scale, say), Jacobian
    included. `start` gives starting values for some sites, and `label` names the model in messages.
    """
    check_settings(method, draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy)
    import jax

    from eifkit.models.bayes import approximations, objective

    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        target = objective.Objective(model, arguments, label)
        statistics: dict[str, np.ndarray] = {}
        precision, height = None, np.nan
        if method == "nuts":
            if init_strategy is None:
                starts = [target.initial(start, rng, 0.1 if start else 2.0) for _ in range(chains)]
            else:
                starts = [target.initial_by(init_strategy, rng) for _ in range(chains)]
            shape = objective.Chain(warmup, draws // chains, target.mass(dense_mass), max_tree_depth)
            runs = [target.chain(shape, point, rng, target_accept) for point in starts]
            statistics = {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
            points = statistics.pop("position")
            diagnostics = judge_chains(
                points.reshape(chains, -1, target.size), statistics["diverging"], label
            )
        elif method == "svi":
            centre, root, diagnostics = approximations.variational(
                target, target.initial(start, rng, 0.1), rng
            )
            points = centre + rng.standard_normal((draws, target.size)) @ root.T
        else:
            is_close = set(start or ()) == set(target.program.shapes)
            point = target.initial(start, rng, 0.0 if is_close else 0.01)
            centre, precision, root = approximations.mode(target, point, is_close)
            points, diagnostics, height = centre[None], {}, target.slope(centre)[0]
            if method == "laplace":
                noise = rng.standard_normal((draws, target.size))
                points = centre + noise @ root.T
                rises = np.array([target.slope(point)[0] for point in points[:64]]) - height
                diagnostics = _judge_normal(rises, noise[:64], label)
        sites = target.constrain(points)
    return Posterior(
        method, sites, points, diagnostics, chains if method == "nuts" else 1, statistics, precision, height
    )


def judge_chains(chains: np.ndarray, diverging: np.ndarray, label: str) -> dict[str, float]:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    with np.errstate(all="ignore"):
        # A chain that never moved has no variance, and must count as the worst case.
        r_hat = float(np.nan_to_num(split_gelman_rubin(chains), nan=np.inf, posinf=np.inf).max())
        sizes = np.nan_to_num(effective_sample_size(chains), nan=0.0)
    # The estimate is negative for a chain so antithetic that it beats independent draws.
    size = float(np.where(sizes < 0, diverging.size, sizes).min())
    divergences = int(diverging.sum())
    found = []
    if divergences:
        found.append(f"{divergences} of {diverging.size} draws diverged (raise target_accept)")
    if r_hat > LARGEST_R_HAT:
        found.append(f"the largest R-hat is {r_hat:.3g} (raise warmup and draws)")
    if size < SMALLEST_EFFECTIVE_SIZE:
        found.append(f"the smallest effective sample size is {size:.0f} (raise draws)")
    if found:
        warnings.warn(
            f"NUTS may not have explored the posterior of {label}: {'; '.join(found)}. Standardised "
            "predictors, non-centred group effects and firmer priors also help.",
            EifkitWarning,
            stacklevel=3,
        )
    return {"divergences": divergences, "r_hat": r_hat, "effective_sample_size": size}


def _judge_normal(rises: np.ndarray, noise: np.ndarray, label: str) -> dict[str, float]:
    """Under a normal posterior, the log density falls from the mode by half the squared noise."""
    excess = float(np.quantile(rises - (noise**2).sum(axis=1) / 2, 0.75, method="lower")) / noise.shape[1]
    if excess > LARGEST_EXCESS:
        warnings.warn(
            f"The posterior of {label} is far from normal, so Laplace draws fall where it has little mass. "
            'Use inference="nuts".',
            EifkitWarning,
            stacklevel=3,
        )
    return {"laplace_excess": excess}
