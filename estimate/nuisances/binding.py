"""How the nodes of one score are computed: from which fitted laws, by regression, or as plain averages."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import sympy as sp

from eifkit.derive.core.nodes import Apply, Definition, Mean, Near, Slot, applications
from eifkit.derive.core.walks import definitions, is_empirical, partial, parts_under, variables
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import Pins, columns_of
from eifkit.estimate.nuisances.kernels import Smoother
from eifkit.estimate.nuisances.tasks import Task


@dataclass(frozen=True, eq=False)
class Binding:
    """The tasks behind the formulas of one overall mean. No other mean has a say in it."""

    table: Table
    smoother: Smoother | None
    #: The laws that a density multiplies or a mean integrates over, each with the slot of its column.
    chains: Mapping[Definition, Sequence[tuple[Slot, Task]]]
    #: The means that are fitted directly.
    regressions: Mapping[Definition, Task]
    #: A regression with free discrete slots, as a sum of one regression for each of their levels.
    expansions: Mapping[Definition, sp.Expr]
    #: The means with no free variable that the score takes under a fitted law, not over the sample.
    integrated_numbers: frozenset[Apply]
    #: The means whose value goes through a non-linear function before it is averaged.
    curved: frozenset[Definition]
    #: Every combination of levels that a formula conditions on.
    arms: Sequence[Pins]
    #: Each task once. Those of a regression's response come before it.
    tasks: Sequence[Task]
    _identities: dict[sp.Expr, Hashable] = field(default_factory=dict, init=False)

    @classmethod
    def joined(cls, bindings: Sequence[Binding]) -> Binding | None:
        """One binding for the formulas of several, unless they compute some node in two ways."""
        first = bindings[0]
        whole = cls(
            Table.joined(binding.table for binding in bindings),
            first.smoother,
            {node: chain for binding in bindings for node, chain in binding.chains.items()},
            {node: task for binding in bindings for node, task in binding.regressions.items()},
            {node: terms for binding in bindings for node, terms in binding.expansions.items()},
            frozenset().union(*(binding.integrated_numbers for binding in bindings)),
            frozenset().union(*(binding.curved for binding in bindings)),
            [arm for binding in bindings for arm in binding.arms],
            list(dict.fromkeys(task for binding in bindings for task in binding.tasks)),
        )
        agrees = all(b._fits_of(node) == whole._fits_of(node) for b in bindings for node in b.nodes)
        return whole if agrees else None

    @cached_property
    def nodes(self) -> frozenset[Definition]:
        """The definitions that have a model behind them."""
        return frozenset([*self.chains, *self.regressions, *self.expansions])

    def provides(self, formula: sp.Expr) -> bool:
        """Whether a formula needs no nuisance beyond these."""
        unbound = (use for use in applications(formula) if use.definition not in self.nodes)
        return all(is_empirical(use) and all(map(self.provides, use.definition.formulas)) for use in unbound)

    def identity(self, formula: sp.Expr) -> Hashable:
        """What decides a formula's value here. Bindings that agree on it may share that value."""
        if formula not in self._identities:
            expanded = [self.expansions[node] for node in definitions(formula) if node in self.expansions]
            nodes = definitions(formula, *expanded)
            has_kernel = self.smoother is not None and parts_under(Near, formula)
            self._identities[formula] = (
                frozenset((node, self._fits_of(node), node in self.curved) for node in nodes),
                frozenset(self.table.readings[name] for name in columns_of(variables(formula))),
                tuple(self.smoother.bandwidths.items()) if self.smoother and has_kernel else (),
            )
        return self._identities[formula]

    def _fits_of(self, node: Definition) -> Hashable:
        return tuple(task for _, task in self.chains.get(node, ())), self.regressions.get(node)


@lru_cache(maxsize=4096)
def curved_means(integrated: tuple[Definition, ...]) -> frozenset[Definition]:
    """The means under some integrals whose value goes through a non-linear function before it is averaged."""
    curved: set[Definition] = set()
    for node in reversed(definitions(*(node() for node in integrated if isinstance(node, Mean)))):
        for formula in node.formulas:
            for child in applications(formula):
                if node in curved or applications(partial(formula, child)):
                    curved.add(child.definition)
    return frozenset(curved)
