"""Walk the formulas of one score, and decide for each node what is fitted and what is integrated."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import sympy as sp

from eifkit.derive.core.bridges import Solution
from eifkit.derive.core.doses.rates import Rate
from eifkit.derive.core.follow_up import Followed, FollowUp, Martingale, Prospect
from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Density,
    Equals,
    Indicator,
    Mean,
    Slot,
    applications,
    listed_titles,
    unknown_node,
)
from eifkit.derive.core.parameters import Unknown, unknowns
from eifkit.derive.core.restrictions import is_regressed_weight
from eifkit.derive.core.ties import is_tied, tied_laws
from eifkit.derive.core.walks import is_empirical, is_regression, settings
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import Pins, columns_of, fixed_slots, law_key, rows_that_count
from eifkit.estimate.nuisances.binding import Binding, curved_means
from eifkit.estimate.nuisances.bridge_models import PosedModel
from eifkit.estimate.nuisances.choices import Choices
from eifkit.estimate.nuisances.hazard_models import HazardModel, check_follow_up
from eifkit.estimate.nuisances.kernels import Smoother
from eifkit.estimate.nuisances.ratios import Ratio, RatioModel
from eifkit.estimate.nuisances.tasks import Requirement, Task, Tasks
from eifkit.models.protocol import Model


@dataclass(frozen=True)
class Setting:
    """What one overall mean is bound under."""

    table: Table
    order: tuple[Slot, ...]
    choices: Choices
    form: str
    smoother: Smoother | None
    #: The thresholds at which a mean that depends on one of these unknowns, and on no other, is regressed.
    grids: Mapping[Unknown, np.ndarray]
    #: The classifier that learns weights, if they are to be learned.
    riesz: Model | None
    #: The value of a function of the data alone at every row.
    at_rows: Callable[[sp.Expr], np.ndarray]


def bind(mean: Apply, formulas: Sequence[sp.Expr], setting: Setting, shared: Tasks) -> Binding:
    """The binding of the formulas that an estimator of a mean evaluates at every row."""
    treatments = list(settings(mean))
    walk = _Walk(setting, treatments, tied_laws(mean, formulas, setting.form))
    for formula in formulas:
        walk.require(formula, True)
        walk.visit(formula, {})
    # A number at a dose is read off its regression, if the score has one.
    at_doses = {
        use for use in walk.numbers_at_doses if use.definition in walk.chains or use.definition in walk.needs
    }
    chains: dict[Definition, list[tuple[Slot, Task]]] = {}
    regressions: dict[Definition, Task] = {}
    tasks: list[Task] = []
    binding = Binding(
        setting.table,
        setting.smoother,
        chains,
        regressions,
        walk.expansions,
        frozenset(walk.integrated_numbers | at_doses),
        curved_means(tuple(walk.chains)),
        list({frozenset(arm.items()): arm for arm in walk.arms}.values()),
        tasks,
    )
    served = {
        key: shared.serving(need, setting.table, treatments, None)
        for key, need in walk.needs.items()
        if need.column is not None
    }
    chains |= {node: [(slot, served[key]) for slot, key in chain] for node, chain in walk.chains.items()}
    for node, chain in chains.items():
        if isinstance(node, FollowUp):
            chain[0][1].payoffs.setdefault(node.payoff, None)
    for key, need in walk.needs.items():
        if need.column is None:
            # The walk has put the regressions under this one before it.
            response = binding.identity(sp.Tuple(*need.node.formulas))
            served[key] = regressions[need.node] = shared.serving(need, setting.table, treatments, response)
        tasks.append(served[key])
    return binding


class _Walk:
    def __init__(self, setting: Setting, treatments: Sequence[Slot], tied: Collection[Density]) -> None:
        self._setting, self._treatments, self._tied = setting, treatments, tied
        self._table, self._choices = setting.table, setting.choices
        self.needs: dict[Hashable, Requirement] = {}
        #: For each node, the slot and the key in `needs` of each law that it is made from.
        self.chains: dict[Definition, list[tuple[Slot, Hashable]]] = {}
        self.expansions: dict[Definition, sp.Expr] = {}
        self.arms: list[Pins] = []
        self.integrated_numbers: set[Apply] = set()
        self.numbers_at_doses: set[Apply] = set()
        self._visited: set[object] = set()
        self._parents: dict[Definition, Definition] = {}

    def visit(self, formula: sp.Expr, pins: Pins) -> None:
        for application in applications(formula):
            node, fixed = application.definition, fixed_slots(application, pins)
            if (application, frozenset(fixed.items())) in self._visited:
                continue
            self._visited.add((application, frozenset(fixed.items())))
            arm = {slot: fixed[slot] for slot in node.given if slot in fixed and slot.nature == "discrete"}
            self.arms.append(arm)
            match node:
                case Ratio():
                    self._visit_ratio(node)
                case Solution():
                    self._visit_solution(node)
                case Rate():
                    self.visit(node.of(), fixed)
                case FollowUp():
                    self._visit_follow_up(node, arm)
                case Mean():
                    self._visit_mean(application, node, fixed, arm)
                case Density():
                    self._visit_density(application, node, fixed, arm)
                case _:
                    raise unknown_node(node, "the binding of models")

    def require(self, formula: sp.Expr, rows: np.ndarray | bool, among: Sequence[Slot] | None = None) -> None:
        """Refuse missing values, except where a factor of zero switches their term off."""
        table = self._table
        if not table.missing:
            return
        if formula.is_Mul:
            rows = rows & rows_that_count(formula, table, among)
        if formula.is_Add or formula.is_Mul:
            for part in formula.args:
                self.require(part, rows, among)
        else:
            slots = [slot for slot in formula.free_symbols if among is None or slot in among]
            table.require([column for slot in slots for column in slot.columns], rows)

    def _visit_ratio(self, node: Ratio) -> None:
        for formula in node.formulas:
            self.require(formula, True)
            self._table.require(columns_of(node.given), rows_that_count(formula, self._table))
            self.visit(formula, {})
        assert self._setting.riesz is not None
        moved = {slot.columns[0]: self._setting.at_rows(policy) for slot, policy in node.moves}
        self.needs.setdefault(node, Requirement(node, RatioModel(self._setting.riesz, moved)))

    def _visit_follow_up(self, node: FollowUp, arm: Pins) -> None:
        check_follow_up(node, arm, self._table)
        both = node.event_hazard, node.censoring_hazard
        models = {hazard: self._choices.for_hazard(hazard, hazard in node.hazards) for hazard in both}
        for hazard in node.hazards:
            need = Requirement(hazard, HazardModel.of(hazard, models), node.time.columns[0], needs_law=True)
            self.needs.setdefault(hazard, need).uses.append(arm)
        self.chains[node] = [(node.time, hazard) for hazard in node.hazards]
        if isinstance(node, Martingale):
            # The diagnostics read the censoring weight.
            self.chains[node.related(Followed).definition] = self.chains[node][1:]

    def _visit_solution(self, node: Solution) -> None:
        self._table.require(columns_of([*node.given, *node.over]))
        for formula in node.formulas:
            self.visit(formula, {})
        model = PosedModel(self._choices.for_solution(node), node, self._table, self._setting.at_rows)
        if unknowns(node()) and self._thresholds(node) is None:
            raise EifkitError("A bridge may depend on one parameter or root at most.")
        self.needs.setdefault(node, Requirement(node, model, thresholds=self._thresholds(node)))

    def _visit_density(self, application: Apply, node: Density, fixed: Pins, arm: Pins) -> None:
        (variable,) = node.over
        if variable in fixed and variable.nature == "discrete":
            self.arms.append({variable: fixed[variable]})
        if is_empirical(application):
            self._require_average(node, variable, arm)
        else:
            self._add_laws(node, arm)

    def _visit_mean(self, application: Apply, node: Mean, fixed: Pins, arm: Pins) -> None:
        if is_empirical(application):
            body = node.integrand.xreplace({slot: fixed[slot] for slot in node.given if slot in fixed})
            self._require_average(node, body, arm)
            self.visit(body, fixed)
            if len(arm) < len(node.given) and not application.free_symbols:
                self.numbers_at_doses.add(application)
            if is_tied(node, self._tied) and len(node.over) == 1 and not application.free_symbols:
                self.integrated_numbers.add(application)
                self._add_laws(node, arm)
                self.visit(node.integrand, fixed)
        elif not self._regresses(node):
            self._add_laws(node, arm)
            self.visit(node.integrand, fixed)
        elif node.free:
            self.visit(self._expand(node), fixed)
        else:
            self.visit(node.integrand, fixed)
            model = self._choices.for_regression(self._parents.get(node, node), _is_probability(node))
            need = Requirement(node, model, thresholds=self._thresholds(node))
            self.needs.setdefault(node, need).uses.append(arm)

    def _require_average(self, node: Definition, body: sp.Expr, arm: Pins) -> None:
        rows = np.ones(self._table.size, dtype=bool)
        # A row that has already left the arm needs no later value.
        for slot in sorted(node.given, key=self._setting.order.index):
            self._table.require(slot.columns[:1], rows)
            if slot in arm:
                rows &= self._table.rows_with({slot: [arm[slot]]})
        self.require(body, rows, node.over)

    def _thresholds(self, node: Definition) -> np.ndarray | None:
        held = unknowns(node())
        return self._setting.grids.get(held[0]) if len(held) == 1 else None

    def _regresses(self, node: Mean) -> bool:
        if unknowns(node()) and self._thresholds(node) is None:
            if self._choices.regresses(self._parents.get(node, node)):
                raise EifkitError(
                    "A mean can be regressed along one parameter with between=, or one quantile, and this one holds "
                    f"others. Give a model for the law of {listed_titles(node.over)} instead."
                )
            return False
        possible = all(slot.nature == "discrete" for slot in node.free) and not is_tied(node, self._tied)
        if self._choices.regresses(self._parents.get(node, node)):
            if not possible:
                raise EifkitError(
                    "This mean cannot be fitted by regression: the score needs it to agree with an integral. "
                    f"Give a model for the law of {listed_titles(node.over)} instead."
                )
            return True
        if possible and is_regressed_weight(node, self._setting.order):
            return True
        has_laws = all(slot in self._treatments or self._choices.has_law(slot) for slot in node.over)
        return self._setting.form == "regression" and possible and not node.is_plain and not has_laws

    def _expand(self, node: Mean) -> sp.Expr:
        terms = []
        for levels in product(*(self._table.levels(slot) for slot in node.free)):
            special = node(*node.given, *levels)
            if isinstance(special, Apply):
                self._parents[special.definition] = node
            terms.append(sp.Mul(*map(Equals, node.free, levels), special))
        self.expansions[node] = sp.Add(*terms)
        return self.expansions[node]

    def _add_laws(self, node: Definition, pins: Pins) -> None:
        if node not in self.chains:
            self.chains[node], given = [], list(node.given)
            for slot in sorted(node.over, key=self._setting.order.index):
                law, conditions = Density(slot, given), law_key(slot, given)
                for index, column in enumerate(slot.columns):
                    model = self._choices.for_law(slot, given, column)
                    self.needs.setdefault(
                        (conditions, column), Requirement(law, model, column, slot.columns[:index])
                    )
                    self.chains[node].append((slot, (conditions, column)))
                given.append(slot)
        needs_law = not needs_only_a_mean(node)
        for _, key in self.chains[node]:
            self.needs[key].uses.append(pins)
            self.needs[key].needs_law |= needs_law


@lru_cache(maxsize=4096)
def needs_only_a_mean(node: Definition) -> bool:
    """Whether a node is the mean of a function that is affine in one column."""
    if not (isinstance(node, Mean) and is_regression(node)) or len(node.over) != 1:
        return False
    slot = node.over[0]
    return slot not in node.integrand.diff(slot).free_symbols and not any(
        slot in part.free_symbols for part in node.integrand.atoms(sp.Function)
    )


def by_bayes(mean: Apply, order: Sequence[Slot], choices: Choices, form: str) -> frozenset[Slot]:
    """The variables whose density ratios come from classifiers."""
    return frozenset(
        slot
        for slot in set(order) - set(settings(mean))
        if choices.has_classifier(slot, order) or (form == "regression" and not choices.has_law(slot))
    )


def _is_probability(node: Definition) -> bool:
    """Whether a mean is that of an indicator, or of another such mean, perhaps times the chances of some levels."""
    if not isinstance(node, Mean):
        return isinstance(node, Prospect) and node.payoff.kind != "time"
    inner = sp.Mul(
        *(factor for factor in sp.Mul.make_args(node.integrand) if not _is_chance_of_a_level(factor))
    )
    return isinstance(inner, Indicator) or (isinstance(inner, Apply) and _is_probability(inner.definition))


def _is_chance_of_a_level(factor: sp.Expr) -> bool:
    node = getattr(factor, "definition", None)
    return isinstance(node, Density) and node.over[0].nature == "discrete" and factor.args[1].is_number
