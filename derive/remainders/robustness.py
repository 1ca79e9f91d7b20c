"""From the products of errors in a remainder to the minimal sets of nuisances that must be right."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence, Set
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

from eifkit.deferred import networkx as nx
from eifkit.errors import EifkitError

#: The most sets that are listed in print, and that one group of related nuisances may have.
MOST_PRINTED_SETS = 12
MOST_CHOICES = 5000


class RobustSets(Set[frozenset[str]]):
    """The minimal sets of nuisances, by name, that leave no bias when they are right.

    A set is robust if it meets every product of errors. Nuisances that no chain of products links are
    chosen independently, so `len`, `in` and printing never list the combinations.
    """

    def __init__(self, products: Iterable[Iterable[str]], names: Sequence[str]) -> None:
        self._rank = {name: index for index, name in enumerate(names)}
        edges = {frozenset(errors) for errors in products}
        self._edges = sorted((e for e in edges if not any(other < e for other in edges)), key=self._key)

    @classmethod
    def _from_iterable(cls, sets: Iterable[Any]) -> Any:
        return set(sets)

    def __contains__(self, names: object) -> bool:
        if isinstance(names, str) or not isinstance(names, Iterable):
            return False
        chosen = frozenset(names)
        hits = [edge & chosen for edge in self._edges]
        return all(hits) and all({name} in hits for name in chosen)

    def __iter__(self) -> Iterator[frozenset[str]]:
        return (frozenset().union(*choice) for choice in product(*self._choices))

    def __len__(self) -> int:
        return prod(map(len, self._choices))

    def __repr__(self) -> str:
        try:
            count = prod(map(len, self._choices))
        except EifkitError:
            return "Too many to list: the least sets that hold a nuisance from each product of errors."
        if count <= MOST_PRINTED_SETS:
            return "\n".join(map(self._braced, sorted(self, key=self._key)))
        if len(self._choices) == 1:
            return f"{count:,} sets: the least ones that hold a nuisance from each product of errors."
        lines = [f"{count:,} sets, made by one choice from each line:"]
        for choices in self._choices:
            shown = " or ".join(map(self._braced, choices[:MOST_PRINTED_SETS]))
            if len(choices) > MOST_PRINTED_SETS:
                shown += f" or {len(choices) - MOST_PRINTED_SETS:,} others"
            lines.append(shown)
        return "\n".join(lines)

    @cached_property
    def _choices(self) -> list[list[frozenset[str]]]:
        """For each group of linked nuisances, its minimal hitting sets, by Berge's algorithm."""
        graph = nx.Graph()
        for edge in self._edges:
            nx.add_path(graph, edge)
        choices = []
        for group in sorted(
            nx.connected_components(graph), key=lambda g: min(map(self._rank.__getitem__, g))
        ):
            sets: list[frozenset[str]] = [frozenset()]
            for edge in (edge for edge in self._edges if edge <= group):
                kept = [chosen for chosen in sets if chosen & edge]
                grown = [chosen | {name} for chosen in sets if not chosen & edge for name in edge]
                sets = kept + [chosen for chosen in grown if not any(other <= chosen for other in kept)]
                if len(sets) > MOST_CHOICES:
                    raise EifkitError(
                        "There are too many robust sets to list. Test one with `in`, or read .pairs."
                    )
            choices.append(sorted(sets, key=self._key))
        return choices

    def _key(self, names: Iterable[str]) -> tuple[int, list[int]]:
        ranks = sorted(self._rank[name] for name in names)
        return len(ranks), ranks

    def _braced(self, names: Iterable[str]) -> str:
        return "{" + "; ".join(sorted(names, key=self._rank.__getitem__)) + "}"
