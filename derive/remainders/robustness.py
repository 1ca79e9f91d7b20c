"""From the products of errors in a remainder to the minimal sets of nuisances that must be right."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import networkx as nx

from eifkit.derive.finite import FiniteLaw
from eifkit.derive.nodes import Apply, applications, definitions, partial
from eifkit.derive.remainders.cancellation import Trial
from eifkit.derive.remainders.expansion import MOST_ERRORS, Expansion
from eifkit.derive.remainders.laws import FittedLaw
from eifkit.derive.remainders.scheme import Nuisance, Scheme
from eifkit.errors import EifkitError

#: A product of errors, as the power of each nuisance's.
Product = Counter[Nuisance]

#: The most sets that are listed in print, and that one group of related nuisances may have.
MOST_SHOWN = 12
MOST_CHOICES = 5000


def bias_products(scheme: Scheme, trial: Trial, remainder: Expansion, by_level: bool) -> list[Product]:
    """The least products of errors in the bias of the estimator that debiases each number, then combines them."""
    top = applications(scheme.psi)
    linear = not any(applications(partial(scheme.psi, node)) for node in top)
    nested = any(scalar.definition in definitions(node)[:-1] for scalar in scheme.scalars for node in top)
    known: dict[Apply, list[Product]] = {}

    def of(source: Hashable) -> list[Product]:
        """The error of a debiased number is its own remainder."""
        if not isinstance(source, Apply):
            assert isinstance(source, Nuisance)
            return [Counter([source])]
        number = Apply(*source.args)
        if number not in known:
            inner = definitions(number)[:-1]
            scalars = [scalar for scalar in scheme.scalars if scalar.definition in inner]
            own = Expansion(scheme, trial, number, scalars, by_level)
            known[number] = within(own)
        return known[number]

    def within(expansion: Expansion) -> list[Product]:
        choices = (
            choice for term in expansion.terms for choice in product(*map(of, expansion.sources(term)))
        )
        return least(sum(choice, Counter()) for choice in choices)

    whole = linear and not nested and not remainder.tied
    products = within(remainder) if whole else least(errors for node in top for errors in of(node))
    # Otherwise each product has a leading coefficient that is not zero, which proves that it does harm.
    in_doubt = nested or (top[1:] and not whole) or any(errors.total() >= MOST_ERRORS for errors in products)
    return _confirmed(scheme, trial, products, by_level) if in_doubt else products


def _confirmed(scheme: Scheme, trial: Trial, products: list[Product], by_level: bool) -> list[Product]:
    """The biases of two numbers may cancel. Nuisances that do no harm together give way to their supersets."""
    everything = scheme.nuisances(by_level)

    def harmless(wrong: Product) -> bool:
        def summands(law: FiniteLaw) -> list[Any]:
            right = [nuisance for nuisance in everything if nuisance not in wrong]
            fit = FittedLaw(law, scheme, 0, right)
            return [fit.limit(), -fit.evaluate(scheme.psi)]

        return trial.always_cancels(summands)

    confirmed: list[Product] = []
    while products:
        errors, *products = sorted(products, key=len)
        if any(lower.keys() <= errors.keys() for lower in confirmed) or not harmless(errors):
            confirmed.append(errors)
        else:
            wider = [errors + Counter([nuisance]) for nuisance in everything if nuisance not in errors]
            products = least([*confirmed, *products, *wider])
            products = [candidate for candidate in products if candidate not in confirmed]
    return least(confirmed)


def least(products: Iterable[Product]) -> list[Product]:
    """The products that no other divides."""
    kept: list[Product] = []
    lower: list[Product] = []
    for errors in sorted({frozenset(p.items()): p for p in products}.values(), key=Counter.total):
        if kept and errors.total() > kept[-1].total():
            lower = list(kept)
        if not any(other <= errors for other in lower):
            kept.append(errors)
    return kept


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
        if count <= MOST_SHOWN:
            return "\n".join(map(self._braced, sorted(self, key=self._key)))
        if len(self._choices) == 1:
            return f"{count:,} sets: the least ones that hold a nuisance from each product of errors."
        lines = [f"{count:,} sets, made by one choice from each line:"]
        for choices in self._choices:
            shown = " or ".join(map(self._braced, choices[:MOST_SHOWN]))
            lines.append(shown + f" or {len(choices) - MOST_SHOWN:,} others" * (len(choices) > MOST_SHOWN))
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
