"""A hazard from any model of a binary response, which is given a row for each person and step at risk."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logit

from eifkit.models.design.factors import inputs
from eifkit.models.hazards.risk_sets import CrudeLaw, ReadFromLaw, RiskSets, StepLaw, on_first_axis
from eifkit.models.protocol import Column, Model, Values

#: The steps in which people stay are sampled down to this many in all, or to the second number for each person.
MOST_STAYS, FEWEST_EACH = 50_000, 3
#: The name of the predictor that holds the log odds of a step's crude hazard.
CRUDE = "crude hazard"


class PreparedPersonSteps:
    """The model's predictors are the given columns, the step's time under the time's name, and its crude hazard."""

    def __init__(self, model: Model, risks: RiskSets) -> None:
        problem = risks.problem
        self.risks, self.time = risks, problem.response.name
        self.crude, self.informs = risks.crude(np.ones(problem.rows))
        self.log_odds = logit(np.where(self.informs, self.crude, 0.5))
        self._people, steps, self._leaves, self._shares = _person_steps(risks, self.informs)
        response = Column(risks.name, levels=(0.0, 1.0))
        data = {name: problem.data[name][self._people] for name in inputs(problem)}
        data |= {self.time: risks.grid.times[steps], CRUDE: self.log_odds[steps], response.name: self._leaves}
        stacked = replace(
            problem,
            response=response,
            predictors=(*problem.predictors, Column(self.time)),
            earlier=(Column(CRUDE),),
            data=data,
            rows=len(steps),
            # A model's inner folds must keep a person's steps together.
            clusters=self._people if problem.clusters is None else problem.clusters[self._people],
        )
        self._prepared = model.prepare(stacked) if self.informs.any() else None

    @property
    def description(self) -> str:
        if self._prepared is None:
            return "the crude hazard"
        kind = "sampled person-steps" if (self._shares > 1).any() else "person-steps"
        return f"{self._prepared.description} of {len(self._people):,} {kind}"

    def fit(self, weights: np.ndarray, seed: int) -> StepLaw:
        stacked = weights[self._people] * self._shares
        if self._prepared is None or not stacked @ self._leaves:
            return CrudeLaw(self.risks.crude(weights)[0])
        return _PersonStepLaw(self, self._prepared.fit(stacked, seed))


def _person_steps(risks: RiskSets, informs: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each stacked row: its person, its step, whether they leave in it, and how many steps it stands for."""
    informative = np.flatnonzero(informs)
    leavers = np.flatnonzero(risks.leaves & informs[risks.last])
    stays = np.searchsorted(informative, risks.last - risks.leaves, "right")
    kept = stays
    if stays.sum() > MOST_STAYS:
        kept = np.minimum(stays, max(FEWEST_EACH, MOST_STAYS // len(stays)))
    people = np.repeat(np.arange(len(stays)), kept)
    rank, shares = np.arange(len(people)) - (kept.cumsum() - kept)[people], stays[people] / kept[people]
    # Evenly spaced from a random start, so that each of a person's steps is as likely to be kept.
    starts = np.random.default_rng(0).uniform(size=len(stays))[people]
    steps = informative[((rank + starts) * shares).astype(int)]
    return (
        np.append(people, leavers),
        np.append(steps, risks.last[leavers]),
        np.append(np.zeros(len(people)), np.ones(len(leavers))),
        np.append(shares, np.ones(len(leavers))),
    )


class _PersonStepLaw(ReadFromLaw[PreparedPersonSteps]):
    def hazards(self, given: Values, count: int) -> np.ndarray:
        owner = self._owner
        steps = np.flatnonzero(owner.informs[:count])
        shape = np.broadcast_shapes((max(1, self.draws), 1), *map(np.shape, given.values()))
        values = np.broadcast_to(on_first_axis(owner.crude[:count], given), (count, *shape)).copy()
        if len(steps):
            clock = {owner.time: owner.risks.grid.times[steps], CRUDE: owner.log_odds[steps]}
            stacked = {name: array[None] for name, array in given.items()}
            stacked |= {name: on_first_axis(array, given) for name, array in clock.items()}
            values[steps] = self._law.mean(stacked)
        return values
