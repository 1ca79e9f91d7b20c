"""`BART`: its settings, its priors' scales, and how well its chains agree."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from math import ceil

import numpy as np
from scipy.special import ndtri

from eifkit.checks import check_count
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bart.forest import Bins, Forest
from eifkit.models.bart.laws import Inputs, Surface, TreeNormal, TreeProbit
from eifkit.models.bart.line import LinearTerm
from eifkit.models.checks import check_draws, training
from eifkit.models.design.factors import response_levels
from eifkit.models.learners.learned_laws import class_codes
from eifkit.models.learners.scikit import Features
from eifkit.models.protocol import Column, Law, Prepared, Problem, Traits

#: The default warmup and thinning. A probit's noise is as large as its signal, so its trees move more freely.
CONTINUOUS_CHAIN, BINARY_CHAIN = (200, 2), (60, 1)
#: A treatment's slope has this many times the prior spread of the others, so that it is hardly shrunk.
TREATMENT_SPREAD = 10.0
#: A propensity is only a feature, so one short chain serves: its warmup, draws and thinning.
FEATURE_CHAIN = 50, 20, 5
#: Among many columns, a treatment or its propensity is offered for a split as often as this share of them.
TREATMENT_SHARE = 1 / 8
#: The most training rows at which the chains are compared one by one, and the most in one step of an average.
PROBES, BATCH = 200, 2000
LARGEST_R_HAT = 1.2


@dataclass(frozen=True, kw_only=True)
class BART:
    """Bayesian additive regression trees, for a continuous or a binary response. It needs the extra `bart`.

    The mean, or the probit, is a sum of trees (Chipman, George and McCulloch, 2010) plus a linear term. The package
    bartz samples the trees.

    Args:
        trees: The number of trees in the sum.
        draws: The number of draws kept, over all chains together.
        chains: The number of chains, which run in threads.
        warmup: The sweeps that each chain makes before its first draw: by default 200, or 60 for a binary response.
        thin: The sweeps from one draw to the next: by default 2, or 1 for a binary response.
        propensity: Whether a model with a treatment among its predictors also gets that treatment's fitted mean
            given the others, as Hahn, Murray and Carvalho (2020) advise.
        linear: Whether there is a linear term. Its slopes share a normal prior, whose scale is learned.
        sparse: Whether the trees learn which columns to split on, under Linero's (2018) Dirichlet prior.

    Returns:
        A model for the `models` of `fit`, or for the `learners` of `Auto`.

    Example:
        >>> import eifkit as ek
        >>> models = {"y": ek.models.BART(warmup=1000), ...: ek.models.BART()}
        >>> models["y"].traits.sampled
        True
    """

    trees: int = 50
    draws: int = 400
    chains: int = 4
    warmup: int | None = None
    thin: int | None = None
    propensity: bool = True
    linear: bool = True
    sparse: bool = True

    def __post_init__(self) -> None:
        for name in "trees", "draws", "chains":
            check_count(name, getattr(self, name), 1)
        for name in "warmup", "thin":
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        check_draws(self.draws, self.chains)
        for name in "propensity", "linear", "sparse":
            if not isinstance(getattr(self, name), bool):
                raise EifkitError(f"{name} is True or False, not {getattr(self, name)!r}.")
        if find_spec("bartz") is None:
            raise EifkitError("BART needs the package bartz, which comes with the extra 'bart'.")

    @property
    def traits(self) -> Traits:
        return Traits(flexible=True, sampled=True, self_tuning=True)

    def prepare(self, problem: Problem) -> Prepared:
        return _Prepared(self, problem)


class _Prepared:
    def __init__(self, model: BART, problem: Problem) -> None:
        self._model, self._problem, levels = model, problem, response_levels(problem)
        name, is_text = problem.response.name, problem.response.labels is not None
        if levels and len(levels) != 2 and (is_text or problem.needs == "law"):
            raise EifkitError(
                f"BART models a continuous or a binary response, and {name} has {len(levels)} levels. Give it a "
                f'model of its own, as in models={{{name!r}: "auto", ...: BART()}}.'
            )
        self._levels = levels if len(levels) == 2 else ()
        columns = (*problem.predictors, *problem.earlier)
        self._treatments = [column for column in columns if column.name in problem.treatments]
        covariates = [column for column in columns if column.name not in problem.treatments]
        self._features = Features([*self._treatments, *covariates], problem)
        self._set, self._covariates = Features(self._treatments, problem), Features(covariates, problem)
        self._has_propensity = model.propensity and bool(self._treatments and covariates)
        parts = ["probit" if self._levels else "normal", f"{model.trees} trees"]
        if self._has_propensity:
            parts.append(f"with the propensity of {', '.join(self._set.columns)}")
        self.description = f"BART({'; '.join(parts)})"

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        problem, model = self._problem, self._model
        weights, values = training(problem, weights, response)
        rows, name = weights > 0, problem.response.name
        given = {column: problem.data[column][rows] for column in self._features.columns}
        weights, values = weights[rows], values[rows]
        if self._levels:
            values = class_codes(name, self._levels, values).astype(float)
        elif problem.needs == "law" and not np.ptp(values):
            raise EifkitError(f"{name} is constant, so it has no density.")
        grower = _Grower(model, given, weights, problem.rows, np.random.default_rng(seed))
        inputs = Inputs(self._features, self._propensities(grower))
        warmup, thin = BINARY_CHAIN if self._levels else CONTINUOUS_CHAIN
        length = model.warmup or warmup, model.draws // model.chains, model.thin or thin
        surface, noise = grower(
            inputs, len(self._set.names), values, bool(self._levels), model.chains, length
        )
        monitored, pointwise = self._monitor(surface, given)
        diagnostics = _judge(monitored, pointwise, name)
        law: Law
        if self._levels:
            law = TreeProbit(surface, noise, monitored)
            law.support = self._levels
        else:
            law = TreeNormal(surface, noise, monitored | {"noise": noise.reshape(model.chains, -1)})
        law.diagnostics = diagnostics
        return law

    def _propensities(self, grower: _Grower) -> list[Surface]:
        """The posterior mean of each of the treatments' columns, given the covariates."""
        if not self._has_propensity:
            return []
        inputs, surfaces = Inputs(self._covariates), []
        for treatment in self._treatments:
            columns = Features([treatment], self._problem).points(grower.given)[0]
            if len(treatment.levels or ()) == 2:
                # Of two levels' indicators, either says all.
                columns = columns[-1:]
            for column in columns:
                is_binary = len(np.unique(column)) == 2
                values = (column == column.max()) * 1.0 if is_binary else column
                surfaces.append(grower(inputs, 0, values, is_binary, 1, FEATURE_CHAIN)[0].collapse())
        return surfaces

    def _monitor(self, surface: Surface, given: dict[str, np.ndarray]) -> tuple[dict, np.ndarray]:
        """By chain and draw: the surface's average and each treatment's average effect on it; and its values."""
        rows = len(next(iter(given.values()), [0]))
        values = surface({name: column[:: ceil(rows / PROBES)] for name, column in given.items()})
        monitored = {"average": _average(surface, given, {}, rows)}
        for column in self._treatments:
            ends = _ends(column, given[column.name])
            low, high = (_average(surface, given, {column.name: end}, rows) for end in ends)
            monitored[f"effect of {column.name}"] = high - low
        shape = self._model.chains, self._model.draws // self._model.chains
        return {name: draws.reshape(shape) for name, draws in monitored.items()}, values.reshape(*shape, -1)


def _average(surface: Surface, given: dict[str, np.ndarray], fixed: dict, rows: int) -> np.ndarray:
    """Each draw's mean over all the rows. Over only some, it would keep the chains' quarrels about single rows."""
    parts = ({name: column[i : i + BATCH] for name, column in given.items()} for i in range(0, rows, BATCH))
    return np.sum([surface(part | fixed).sum(axis=1) for part in parts], axis=0) / rows


def _ends(treatment: Column, values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0, 1] if treatment.levels else [0.25, 0.75], method="lower")


@dataclass(frozen=True)
class _Grower:
    """Fits forests to one set of training rows."""

    model: BART
    given: dict[str, np.ndarray]
    weights: np.ndarray
    room: int
    rng: np.random.Generator

    def __call__(
        self,
        inputs: Inputs,
        treated: int,
        values: np.ndarray,
        is_binary: bool,
        chains: int,
        length: tuple[int, int, int],
    ) -> tuple[Surface, np.ndarray]:
        """Draws of the surface and of the noise. The treatments fill the first `treated` columns."""
        from eifkit.models.bart.sampler import TreeProblem, sample

        model, weights, own = self.model, self.weights, len(inputs.features.names)
        chances, spreads = np.ones((2, own + len(inputs.propensities)))
        chances[:treated] = chances[own:] = max(1.0, TREATMENT_SHARE * len(chances))
        spreads[:treated] = TREATMENT_SPREAD
        points = np.broadcast_to(inputs(self.given)[0], (len(chances), len(values)))
        bins, lines = Bins.of(points), LinearTerm.basis(points, weights, spreads)
        if not model.linear:
            lines = lines.select(slice(0))
        mean = float(np.average(values, weights=weights))
        if is_binary:
            least = 1 / (2 + weights.sum())
            centre, unit = float(ndtri(np.clip(mean, least, 1 - least))), 1.0
        else:
            centre, unit = mean, float(np.ptp(values)) / 4
            values = (values - centre) / (unit or 1.0)
        offset = centre if is_binary else None
        target = TreeProblem(bins(points), lines(points), chances, values, weights, offset, self.room)
        trace = sample(target, model.trees, model.sparse, chains, length, self.rng)
        forest = Forest.of(trace.columns, trace.splits, trace.leaves)
        line = lines.combined(trace.coefficients)
        return Surface(inputs, bins, forest, line, centre, unit), unit * trace.noise.astype(float)


def _judge(monitored: dict[str, np.ndarray], pointwise: np.ndarray, name: str) -> dict[str, float]:
    """Chains of trees seldom agree at single points, so only the averages that estimands are made of can warn."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    averages = np.stack(list(monitored.values()), axis=-1)
    total = averages[..., 0].size
    # What is the same in every draw, such as the effect of a treatment that no tree uses, has nothing to explore.
    with np.errstate(all="ignore"):
        r_hat, at_points = (np.nan_to_num(split_gelman_rubin(x), nan=1.0) for x in (averages, pointwise))
        sizes = np.nan_to_num(effective_sample_size(averages), nan=total)
    if r_hat.max() > LARGEST_R_HAT:
        # The text has no figure, so that the folds make one warning.
        warnings.warn(
            f"BART's chains for {name} have not mixed: an R-hat in result.sampling is above {LARGEST_R_HAT}. A "
            "cross-fitted correction does not need them to, but anything else is rough. Longer chains fit better, "
            "as in BART(warmup=1200, thin=12), though R-hat can stay high where there is little noise.",
            EifkitWarning,
            stacklevel=3,
        )
    return {
        "r_hat": float(r_hat.max()),
        "effective_sample_size": float(np.where(sizes < 0, total, sizes).min()),
        "pointwise_r_hat": float(np.median(at_points)),
    }
