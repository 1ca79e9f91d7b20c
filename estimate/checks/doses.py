"""Whether the doses in the data bear out what a policy or a derivative assumes of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from eifkit.derive.core.doses.policies import cases, is_policy
from eifkit.derive.core.nodes import Apply, Slot, applications, slots_in
from eifkit.derive.core.parameters import unknowns
from eifkit.derive.core.walks import bodies, partial
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.planning.continuous import data_at_rows
from eifkit.estimate.scores.combination import Score

#: The share of the rows at one dose from which a density cannot describe them.
HEAP = 0.1
#: The width of the zone at each end of a dose's range, in standard deviations.
EDGE = 0.1
#: The most rows that a dose's regression on its covariates is fitted to.
MOST_ROWS = 5000


@dataclass(frozen=True)
class _Use:
    """A mean or a density in which a dose is moved or varied."""

    table: Table
    dose: Slot
    application: Apply
    #: What the dose is set to, and what multiplies the application.
    policy: sp.Expr
    factor: sp.Expr

    @property
    def is_derivative(self) -> bool:
        return self.dose in self.application.definition.varied

    @cached_property
    def rows(self) -> np.ndarray:
        return (self.table.weights > 0) & ~self.table.incomplete(
            columns_of(self.application.definition.slots)
        )

    @cached_property
    def natural(self) -> np.ndarray:
        return self.table.values[self.dose.columns[0]][self.rows]

    @cached_property
    def moves(self) -> np.ndarray:
        return data_at_rows(self.table, self.policy)[self.rows] - self.natural

    @cached_property
    def scales(self) -> dict[str, np.ndarray]:
        """The dose, and what is left of it by a linear regression on the other variables, each with its words."""
        others = columns_of(slot for slot in self.application.definition.given if slot != self.dose)
        design = np.vstack([np.ones(self.table.size), *map(self.table.coded, others)]).T[self.rows]
        some = slice(None, None, -(-len(design) // MOST_ROWS))
        if not others or 5 * design.shape[1] > len(design[some]):
            return {"": self.natural}
        left = self.natural - design @ np.linalg.lstsq(design[some], self.natural[some])[0]
        return {"": self.natural, " at like values of the covariates": left}

    def share(self, chosen: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
        masses = self.table.weights[self.rows] * weights
        return float(masses[chosen].sum() / (masses.sum() or 1.0))

    @property
    def size(self) -> float:
        return effective_size(self.table.weights[self.rows])


def moved_doses(fit: Fit) -> Iterator[Finding]:
    for score in fit.plan.scores:
        for use in _uses(score):
            yield from _of_the_law(fit, score, use)
            if use.policy != use.dose:
                yield from _support(use)
            if use.is_derivative and fit.plan.options.recipe.has_weights:
                yield from _ends(use)
                if fit.plan.options.riesz is not None:
                    yield note(
                        f"The weight of a derivative is not learned: it is made from {use.dose}'s density."
                    )


def _uses(score: Score) -> Iterator[_Use]:
    for body in bodies(score.mean):
        for application in applications(body):
            for slot in application.definition.shown:
                value = application.binding[slot]
                if is_policy(slot, value) or slot in application.definition.varied:
                    own = {other: other.variable for other in slots_in(body)}
                    factor = partial(body, application).xreplace(own)
                    yield _Use(score.binding.table, slot, application, value.xreplace(own), factor)


def _support(use: _Use) -> Iterator[Finding]:
    shares = {
        where: use.share(_is_unseen(values + use.moves, values)) for where, values in use.scales.items()
    }
    where = max(shares, key=shares.__getitem__)
    said = f"The policy takes {shares[where]:.1%} of the rows away from every value of {use.dose} that is seen{where}"
    # From 1 / sqrt(n), an error of one standard deviation in those rows is as large as a standard error.
    if shares[where] * np.sqrt(use.size) > 1:
        yield caution(
            f"{said}. The estimate there is the models' extrapolation, which no weight corrects. Move the dose "
            f"less, or leave those rows as they are, as in {use.dose} + 1 * ({use.dose} <= 9) for doses up to 10."
        )
    elif shares[where]:
        yield note(f"{said}, where the models extrapolate.")


def _is_unseen(new: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Which values lie beyond all that are seen, or in a gap between them that rounding does not explain."""
    values, hair = np.unique(seen), 1e-9 * seen.std()
    above = np.clip(np.searchsorted(values, new), 1, len(values) - 1)
    distance = np.minimum(new - values[above - 1], values[above] - new)
    return (distance < -hair) | (distance > max(2 * EDGE * seen.std(), np.median(np.diff(values))))


def _thins_out(distances: np.ndarray) -> bool:
    """Whether the rows nearest to an end lie further apart than the next, as where a density falls steeply to zero."""
    count = int(np.sqrt(len(distances)))
    near, far = np.sort(distances)[[count, min(4 * count, len(distances) - 1)]]
    return bool(near > (1 + 2.5 / np.sqrt(count)) * (far - near) / 3)


def _ends(use: _Use) -> Iterator[Finding]:
    is_data = not applications(use.factor) and not unknowns(use.factor)
    weights = np.abs(data_at_rows(use.table, use.factor)[use.rows]) if is_data else 1.0
    for where, values in use.scales.items():
        for end, edge in ("lower", values.min()), ("upper", values.max()):
            share = use.share(np.abs(values - edge) <= EDGE * values.std(), weights)
            # A density that falls to zero leaves a row or two there, however many rows there are.
            if share * use.size > max(6, np.sqrt(use.size) / 4) and not _thins_out(np.abs(values - edge)):
                yield caution(
                    f"The density of {use.dose} does not fall to zero at the {end} end of its range{where}: "
                    f"{share:.1%} of the rows lie at it. The average derivative then rests on the outcome's model "
                    "alone. Multiply the derivative by a smooth weight that is zero at the ends, or estimate the "
                    "effect of a small policy."
                )
                return


def _of_the_law(fit: Fit, score: Score, use: _Use) -> Iterator[Finding]:
    """A Jacobian or a slope is that of a density, so the dose's model must have one, unless whole units are added."""
    tasks = [task for task in score.binding.tasks if task.column == use.dose.columns[0] and task.needs_law]
    if not tasks or not fit.plan.options.recipe.has_weights:
        return
    if any(_has_atoms(fit, task) for task in tasks):
        if use.is_derivative or not _adds_whole_units(use):
            raise EifkitError(
                f"The model of {use.dose} gives some doses a probability of their own, so it has no density to scale, "
                "to shift by a fraction or to differentiate. Give it a continuous family, such as "
                'GLM(family="normal"), or learn a policy\'s weight with riesz="auto".'
            )
        return
    values, counts = np.unique(use.natural, return_counts=True)
    if counts.max() > max(HEAP * len(use.natural), 10) and not use.is_derivative:
        yield caution(
            f"{counts.max() / len(use.natural):.0%} of the rows have {use.dose} = {values[counts.argmax()]:g}, which "
            "no density describes. The weights are then wrong, and the estimate rests on the outcome's model. Learn "
            'them with riesz="auto", under a policy that moves rows only to doses that occur.'
        )


def _has_atoms(fit: Fit, task: Task) -> bool:
    law, values = fit.trained.points.laws[0][task], task.table.values
    doses = values[task.column or ""][task.rows]
    rows = np.argsort(doses)[np.linspace(0, len(doses) - 1, 50).astype(int)]
    given = {name: values[name][task.rows][None, rows] for name in task.predictors}
    below, at = (law.cdf(doses[None, rows] - hair, given) for hair in (1e-9 * np.std(doses), 0.0))
    return law.support is not None or np.max(at - below) > 1e-4


def _adds_whole_units(use: _Use) -> bool:
    is_shift = all(branch.diff(use.dose) == 1 for branch, _ in cases(use.policy, use.dose))
    return is_shift and not (use.natural % 1).any() and not (use.moves % 1).any()
