"""Any model as one of a hazard: the choice of its grid, and of the way in which it is fitted."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from eifkit.checks import check_count
from eifkit.errors import EifkitError
from eifkit.models.bayes.own.custom import NumPyro
from eifkit.models.design.matrices import Design
from eifkit.models.glm.model import GLM
from eifkit.models.hazards.cells import PreparedCells
from eifkit.models.hazards.grid import TimeGrid, time_grid
from eifkit.models.hazards.person_steps import PreparedPersonSteps
from eifkit.models.hazards.pooled import PreparedPooled
from eifkit.models.hazards.risk_sets import RiskSets, StepLaw
from eifkit.models.learners.known import Known
from eifkit.models.learners.saturated import Saturated
from eifkit.models.protocol import Column, Model, Prepared, Problem, Traits, Values, traits_of

#: The most times that are each a step, and the number of groups beyond that. A flexible model is slow to predict.
GRID, FLEXIBLE_GRID = (128, 100), (24, 20)


@dataclass(frozen=True)
class Hazard:
    """A model with a choice of the grid of times on which it fits a hazard. For any other nuisance it is `model`.

    Args:
        model: Any model. The default is `GLM()`.
        grid: The most steps. With more distinct times of events than this, the times are grouped.

    >>> import eifkit as ek
    >>> coarse = ek.models.Hazard(ek.models.Saturated(), grid=50)
    """

    model: Any = field(default_factory=GLM)
    _: KW_ONLY
    grid: int

    def __post_init__(self) -> None:
        check_count("grid", self.grid, 2)
        if isinstance(self.model, type | Hazard) or not isinstance(self.model, Model):
            raise EifkitError(f"Hazard takes a model, such as GLM() or Auto(), and not {self.model!r}.")

    @property
    def traits(self) -> Traits:
        return traits_of(self.model)

    def prepare(self, problem: Problem) -> Prepared:
        return self.model.prepare(problem)


def grid_size(models: Sequence[Any]) -> tuple[float, int]:
    """The arguments of `time_grid` for the models of an event's and of its censoring's hazard, which share it."""
    stated = {model.grid for model in models if isinstance(model, Hazard)}
    if len(stated) > 1:
        raise EifkitError(
            f"The two hazards share one grid of times, but their models ask for {sorted(stated)} steps."
        )
    if stated:
        return min(stated), min(stated)
    traits = [traits_of(model) for model in models]
    if any(trait.flexible for trait in traits):
        return FLEXIBLE_GRID
    return (inf, 0) if all(trait.by_cell for trait in traits) else GRID


class PreparedHazards:
    """The hazard of each of some `codes`, for a problem whose response is a time and whose data hold the `event`."""

    def __init__(
        self, model: Any, problem: Problem, event: str, size: tuple[float, int], of_censoring: bool
    ) -> None:
        times, codes = problem.data[problem.response.name], problem.data[event]
        self.grid = time_grid(times, codes, *size)
        self.codes = (0.0,) if of_censoring else tuple(np.unique(codes[codes != 0]).tolist())
        self.risks = [RiskSets(problem, event, self.grid, code) for code in self.codes]
        #: In order. A first step that has no events has its own time.
        self.event_times = np.sort(times[codes != 0])
        if self.grid.ends[0] < self.event_times[0]:
            self.event_times = np.append(self.grid.ends[0], self.event_times)
        inner = model.model if isinstance(model, Hazard) else model
        self._parts = [_prepared(inner, risks) for risks in self.risks]

    @property
    def description(self) -> str:
        each = f" for each of {len(self.codes)} causes" if len(self.codes) > 1 else ""
        return f"{self._parts[0].description}{each}, on {self.grid}"

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> HazardLaw:
        if not weights.any():
            raise EifkitError(f"There is no row to fit {self.risks[0].name} on. Use fewer folds.")
        laws = [part.fit(weights, seed + index) for index, part in enumerate(self._parts)]
        crude = 1 - np.prod([1 - risks.crude(weights)[0] for risks in self.risks], axis=0)
        return HazardLaw(self.grid, self.codes, laws, crude)


def _prepared(model: Any, risks: RiskSets) -> Any:
    problem = risks.problem
    if isinstance(model, Saturated):
        return PreparedCells(risks, model.prepare(problem))
    if isinstance(model, NumPyro):
        from eifkit.models.hazards.programs import PreparedCensored

        return PreparedCensored(model, risks)
    if isinstance(model, Known) and risks.grid.is_continuous:
        raise EifkitError(
            f"Known gives {risks.name} at each of a few times, but {problem.response.name} is continuous. Use GLM()."
        )
    if not isinstance(model, GLM):
        return PreparedPersonSteps(model, risks)
    if model.family not in (None, "bernoulli"):
        raise EifkitError(
            f'A hazard is a chance in each step of time, so its GLM cannot have the family "{model.family}".'
        )
    time = Column(problem.response.name)
    predictors = problem.predictors if model.formula is None else (*problem.predictors, time)
    design = Design(model.formula, replace(problem, response=Column(risks.name), predictors=predictors))
    if time.name in design.columns or model.link == "probit" or model.inference not in ("map", "laplace"):
        return PreparedPersonSteps(model, risks)
    return PreparedPooled(model, risks, design)


@dataclass(frozen=True, eq=False)
class HazardLaw:
    """The fitted hazards of some `codes` in each step of a `grid`."""

    grid: TimeGrid
    codes: tuple[float, ...]
    _laws: Sequence[StepLaw]
    #: The share of the training rows at risk that leave by any of the codes, in each step.
    crude: np.ndarray
    #: As for a `Law`. The times that it can give are not listed.
    support = None

    @property
    def draws(self) -> int:
        return max(law.draws for law in self._laws)

    @property
    def chains(self) -> int:
        return max(law.chains for law in self._laws)

    @property
    def diagnostics(self) -> Mapping[str, float]:
        return self._laws[0].diagnostics

    def hazards(self, given: Values, count: int | None = None) -> np.ndarray:
        """An array of shape (codes, steps, ...), for the first `count` steps or for all."""
        axes = max([2, *map(np.ndim, given.values())])
        given = {name: np.asarray(v, float)[(None,) * (axes - np.ndim(v))] for name, v in given.items()}
        first, *others = (
            law.hazards(given, len(self.grid) if count is None else count) for law in self._laws
        )
        if not others:
            return first[None]
        # Each cause acts on those whom the earlier ones spare, so the hazards sum to at most one.
        causes, spared = [first], 1 - first
        for own in others:
            causes.append(spared * own)
            spared = spared * (1 - own)
        return np.stack(np.broadcast_arrays(*causes))

    def is_smooth(self, columns: Collection[str]) -> bool:
        return all(law.is_smooth(columns) for law in self._laws)

    def select(self, draws: slice) -> HazardLaw:
        return replace(self, _laws=[law.select(draws) for law in self._laws])

    def collapse(self) -> HazardLaw:
        return replace(self, _laws=[law.collapse() for law in self._laws])
