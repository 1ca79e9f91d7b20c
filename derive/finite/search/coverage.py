"""Which regions of some formulas a check has reached, and further laws to reach the rest."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, islice, product
from math import inf
from typing import Any, NamedTuple

import sympy as sp

from eifkit.derive.core.nodes import Slot, as_value, by_name, slots_in
from eifkit.derive.core.ranges import MOST_SPAN, span
from eifkit.derive.finite.finite_law import FiniteLaw, is_rational
from eifkit.derive.finite.intervals import Undefined, decades, sign
from eifkit.derive.finite.search.drafts import Draft, Places
from eifkit.derive.finite.search.regions import Need, Region, Regions, Side, anchored
from eifkit.derive.finite.search.steering import Steering
from eifkit.derive.finite.search.tracing import Trace, operands
from eifkit.derive.finite.supports import in_order, set_values
from eifkit.derive.printing.notation import Notation

#: The cells that the search for one required region may evaluate, for one other goal, and for all others.
REQUIRED_BUDGET, OPTIONAL_BUDGET, SHARED_BUDGET = 100_000, 15_000, 150_000
#: The most laws that are offered for one goal, and for all the optional ones.
MOST_OFFERS, MOST_OPTIONAL_LAWS = 8, 48
#: The most rows of one law at which a goal is looked for.
MOST_GOAL_ROWS = 200


class Goal(NamedTuple):
    """Regions that one row is to lie in at once, and the levels that some of its variables are to have."""

    regions: tuple[Region, ...]
    levels: tuple[tuple[Slot, Any], ...] = ()
    #: A variable along which the law is to lie on both sides, since centring removes what all rows share.
    along: Slot | None = None
    #: How many rows along it are to be in the region. On one, a truncated mean has no variation.
    rows: int = 1


class Coverage:
    """Follows a check of some `formulas`, the first of which is the estimand.

    The check `record`s each law on which it could tell that a claim holds. `view` makes the law that the
    formulas are evaluated on from a draft, and `first` is any such draft.
    """

    def __init__(self, formulas: Sequence[sp.Expr], view: Callable[[Draft], FiniteLaw], first: Draft) -> None:
        self._formulas, self._view, self._span = formulas, view, span(*formulas)
        self._regions, self._unfolded = Regions(formulas[0], formulas[1:]), view(first).unfolded
        self._within: dict[sp.Expr, dict[Region, Need]] = {}
        self._needs = _strictest([self._regions_within(formula) for formula in formulas])
        self._pinned = set_values(*formulas)
        self._steering = Steering(view, self._pinned, self._span)
        self._generic: list[Draft] = []
        self._laws: dict[Draft, FiniteLaw] = {}
        self._recorded: list[Draft] = []
        self._exercised: set[Region] = set()
        self._values: dict[object, Any] = {}
        self._rng = random.Random(0)

    @property
    def is_needed(self) -> bool:
        """False if any generic law exercises all of the formulas."""
        return any(need is not Need.GIVEN for need in self._needs.values())

    def start_from(self, draft: Draft) -> None:
        """Offer a generic law to the search, whether or not the check could use it."""
        self._generic.append(draft)

    def record(self, draft: Draft) -> None:
        self._recorded.append(draft)
        if missing := self._missing():
            trace = Trace(self._law(draft), self._regions, self._regions_within, set(missing), self._span)
            for formula in self._formulas:
                slots = by_name(slots_in(formula))
                for places in product(*(range(len(draft.supports[s.variable])) for s in slots)):
                    self._exercised |= trace.of(formula, draft.row(dict(zip(slots, places, strict=True))))

    def reaching(self) -> Iterator[Draft]:
        """Laws in the required regions. Each depends on which of the earlier ones were recorded."""
        for region in self._missing():
            yield from self._for_required(region)

    def refining(self) -> Iterator[Draft]:
        """Laws that straddle those regions, or lie in several at once, or in the optional ones."""
        if not self.is_needed:
            return
        for goal in self._unsplit():
            yield from self._until_met(goal, REQUIRED_BUDGET)
        shared, offered = SHARED_BUDGET, 0
        for goal in self._goals():
            if shared <= 0 or offered >= MOST_OPTIONAL_LAWS:
                break
            if self._is_met(goal):
                continue
            for draft in self._until_met(goal, OPTIONAL_BUDGET):
                yield draft
                offered += 1
            shared -= OPTIONAL_BUDGET - self._steering.budget
        # The laws that were found since may be better places to start from.
        yield from self.reaching()

    def again(self) -> Iterator[Draft]:
        """Other generic laws, steered into the required regions, for a check on which few have counted."""
        required = [region for region, need in self._needs.items() if need is Need.REQUIRED]
        for draft, region in product(reversed(self._generic), required):
            goal = Goal((region,))
            self._steering.budget = OPTIONAL_BUDGET
            found = self._steering.towards(draft, self._rng.choice(self._rows(draft, goal)), goal.regions)
            yield from (other for other in islice(found, 1) if other is not draft)

    def unexercised(self, order: Sequence[Slot]) -> tuple[str, ...]:
        """A sentence for each required region that no recorded law has reached."""
        sentences = []
        if self._span >= MOST_SPAN and not is_rational(*self._formulas):
            sentences.append(f"Its constants span over {MOST_SPAN:,} digits, so rounding may hide a term.")
        lacks = [(region.argument, f"is {region.side.value} where it matters") for region in self._missing()]
        lacks += [(goal.regions[0].argument, f"changes sign with {goal.along}") for goal in self._unsplit()]
        for argument, event in lacks:
            notation = Notation([self._formulas[0]], order, later=[argument])
            legend = "".join(f"; {name} = {meaning}" for name, meaning in notation.legend(argument))
            sentences.append(f"No law was found on which {notation(argument)} {event}{legend}.")
        return tuple(sentences)

    def _regions_within(self, expr: sp.Expr) -> dict[Region, Need]:
        """The regions of a formula and of all that is under it, inner ones first."""
        if expr not in self._within:
            parts = [*self._unfolded(expr), *operands(expr)]
            self._within[expr] = _strictest([*map(self._regions_within, parts), self._regions.of(expr)])
        return self._within[expr]

    def _missing(self) -> list[Region]:
        return [
            region
            for region, need in self._needs.items()
            if need is Need.REQUIRED
            and region not in self._exercised
            and region.is_possible(self._regions.positive)
        ]

    def _for_required(self, region: Region) -> Iterator[Draft]:
        for goal in self._by_level((region,)):
            if region in self._exercised:
                return
            for draft in islice(self._search(goal, REQUIRED_BUDGET), MOST_OFFERS):
                yield draft
                if region in self._exercised or self._is_met(goal):
                    break

    def _until_met(self, goal: Goal, budget: int) -> Iterator[Draft]:
        search = self._search if goal.along is None else self._search_for_a_split
        for draft in islice(search(goal, budget), MOST_OFFERS):
            yield draft
            if self._is_met(goal):
                return

    def _two_sided(self) -> list[Region]:
        """The required regions that were reached, and their opposites too."""
        signed = [region for region in self._needs if region.side in (Side.BELOW, Side.ABOVE)]
        return [region for region in signed if {region, region.opposite} <= self._exercised]

    def _unsplit(self) -> Iterator[Goal]:
        """Where a threshold or a kink has not yet passed between two rows that differ in one variable."""
        for region in self._two_sided():
            for slot in _slots_of([region]):
                goal = Goal((region,), along=slot)
                is_wanted = region.side is Side.ABOVE and slot.nature != "discrete"
                if is_wanted and self._varies(goal) and not self._is_met(goal):
                    yield goal

    def _varies(self, goal: Goal) -> bool:
        argument = goal.regions[0].argument
        for draft in self._generic:
            for line in self._lines(draft, goal):
                values = [self._value(draft, row, argument) for row in line]
                if None not in values and any(sign(value - values[0]) for value in values):
                    return True
        return False

    def _goals(self) -> Iterator[Goal]:
        """Each region, and then regions of different arguments together, where a formula may differ again."""
        for region, need in self._needs.items():
            if need is not Need.GIVEN:
                yield from self._by_level((region,))
        for region in self._two_sided():
            for goal, slot in product(self._by_level((region,)), _slots_of([region])):
                if slot.nature != "discrete":
                    yield goal._replace(along=slot, rows=2)
                elif len(goal.levels) == 1:
                    yield Goal((region,), along=slot)
        sides: dict[sp.Expr, list[Region]] = {}
        for region, need in self._needs.items():
            if need is not Need.OPTIONAL and region.argument not in self._regions.leads:
                sides.setdefault(region.argument, []).append(region)
        for size in (2, 3, 4):
            for group in combinations(sides.values(), size):
                for regions in product(*group):
                    if all(self._needs[region] is Need.GIVEN for region in regions):
                        continue
                    may_meet = self._may_meet(regions)
                    if may_meet:
                        yield from self._by_level(regions)
                    is_hidden = not set(regions).isdisjoint(self._missing())
                    if size == 2 and (is_hidden or not may_meet) and slots_in(regions[1].argument):
                        # No row may be in both, while a product of two means needs a row in each.
                        yield Goal((regions[0], regions[1].elsewhere))

    def _may_meet(self, regions: Sequence[Region]) -> bool:
        for one, other in combinations(regions, 2):
            sides = {one.side, other.side}
            if anchored(one.argument)[0] == anchored(other.argument)[0] and not _overlap(one, other):
                return False
            if sides == {Side.BELOW, Side.ABOVE} and self._are_equal(one.argument, other.argument):
                return False
        return True

    def _are_equal(self, one: sp.Expr, other: sp.Expr) -> bool:
        """As an estimate that is right is to the truth."""
        goal = Goal((Region(one, Side.TIE), Region(other, Side.TIE)))
        return all(
            self._value(draft, row, one) == self._value(draft, row, other)
            for draft in self._generic
            for row in self._rows(draft, goal)[:4]
        )

    def _by_level(self, regions: tuple[Region, ...]) -> Iterator[Goal]:
        """A formula may use a function in one arm only."""
        slots = [slot for slot in _slots_of(regions) if slot.nature == "discrete"]
        levels = {
            slot: [as_value(level) for level in slot.levels or ()]
            or in_order(self._pinned.get(slot.variable, set()))
            for slot in slots
        }
        choices = [[(slot, value) for value in values] for slot, values in levels.items() if values]
        return (Goal(regions, stratum) for stratum in islice(product(*choices), 8))

    def _rows(self, draft: Draft, goal: Goal) -> list[Places]:
        levels, slots = dict(goal.levels), _slots_of(goal.regions)
        choices = []
        for slot in slots:
            support = draft.supports[slot.variable]
            choices.append([support.index(levels[slot])] if slot in levels else range(len(support)))
        return [dict(zip(slots, places, strict=True)) for places in islice(product(*choices), MOST_GOAL_ROWS)]

    def _law(self, draft: Draft) -> FiniteLaw:
        if draft not in self._laws:
            self._laws[draft] = self._view(draft)
        return self._laws[draft]

    def _value(self, draft: Draft, row: Places, argument: sp.Expr) -> Any:
        key = (draft, argument, *(row[slot] for slot in slots_in(argument)))
        if key not in self._values:
            try:
                self._values[key] = self._law(draft).evaluate(argument, draft.row(row))
            except Undefined:
                self._values[key] = None
        return self._values[key]

    def _shortfall(self, draft: Draft, row: Places, goal: Goal) -> tuple[float, float]:
        """How many of a goal's regions a row is outside of, and how far."""
        values = [(region, self._value(draft, row, region.argument)) for region in goal.regions]
        if any(value is None for _, value in values):
            return inf, inf
        outside = [value for region, value in values if not region.holds(value)]
        return len(outside), max(map(decades, outside), default=0)

    def _lines(self, draft: Draft, goal: Goal) -> list[list[Places]]:
        """A goal's rows, in groups that differ only in the variable that it is along."""
        lines: dict[tuple[int, ...], list[Places]] = {}
        for row in self._rows(draft, goal):
            others = tuple(place for slot, place in row.items() if slot != goal.along)
            lines.setdefault(others, []).append(row)
        return list(lines.values())

    def _is_met(self, goal: Goal) -> bool:
        return any(self._meets(draft, goal) for draft in reversed(self._recorded))

    def _meets(self, draft: Draft, goal: Goal) -> bool:
        def inside(rows: list[Places], regions: tuple[Region, ...]) -> int:
            return sum(self._shortfall(draft, row, Goal(regions))[0] == 0 for row in rows)

        if goal.along is not None:
            opposite = (goal.regions[0].opposite,)
            lines = self._lines(draft, goal)
            return any(inside(line, goal.regions) >= goal.rows and inside(line, opposite) for line in lines)
        rows = self._rows(draft, goal)
        count = inside(rows, goal.regions)
        is_joint = len(goal.regions) > 1 and len(rows) > 1
        return 0 < count < len(rows) if is_joint else count > 0

    def _search_for_a_split(self, goal: Goal, budget: int) -> Iterator[Draft]:
        """Take one row barely across, which leaves behind those that were further from the threshold."""
        self._steering.budget = budget
        (region,) = goal.regions
        for draft in dict.fromkeys([*self._generic[:1], *self._recorded[-2:], *self._generic[1:]]):
            for row in self._lines(draft, goal)[0]:
                is_inside = self._shortfall(draft, row, goal)[0] == 0
                across = [region.opposite if is_inside else region]
                found = islice(self._steering.towards(draft, row, across, barely=True), MOST_OFFERS // 2)
                yield from (other for other in found if self._meets(other, goal))

    def _search(self, goal: Goal, budget: int) -> Iterator[Draft]:
        """From the laws that come closest, and then from generic ones, with the regions in either order."""
        self._steering.budget = budget
        closest = {
            draft: min(self._rows(draft, goal), key=lambda row: self._shortfall(draft, row, goal))
            for draft in dict.fromkeys([*self._generic, *self._recorded])
        }
        shortfalls = {draft: self._shortfall(draft, row, goal) for draft, row in closest.items()}
        ranked = sorted((d for d in closest if 0 < shortfalls[d][0] < inf), key=shortfalls.__getitem__)
        plain = [draft for draft in self._generic if draft in ranked]
        orders = dict.fromkeys([goal.regions, goal.regions[::-1]])
        for draft in dict.fromkeys([*ranked[:1], *plain[:2], *ranked[1:3]]):
            for regions in orders:
                found = self._steering.towards(draft, closest[draft], regions, barely=len(regions) > 1)
                yield from islice(found, MOST_OFFERS // 2)


def _strictest(needs: Sequence[dict[Region, Need]]) -> dict[Region, Need]:
    merged: dict[Region, Need] = {}
    for some in needs:
        for region, need in some.items():
            if region not in merged or need is Need.REQUIRED:
                merged[region] = need
    return merged


def _slots_of(regions: Sequence[Region]) -> tuple[Slot, ...]:
    return by_name({slot for region in regions for slot in slots_in(region.argument)})


def _overlap(one: Region, other: Region) -> bool:
    """Whether two regions of one core share a stretch of it."""
    if not {one.side, other.side} <= {Side.BELOW, Side.ABOVE}:
        return False
    floors: list[sp.Expr] = []
    ceilings: list[sp.Expr] = []
    for region in (one, other):
        _, threshold, direction = anchored(region.argument)
        (floors if (region.side is Side.ABOVE) == (direction > 0) else ceilings).append(threshold)
    return all(floor < ceiling for floor in floors for ceiling in ceilings)
