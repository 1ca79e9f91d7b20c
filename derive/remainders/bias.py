"""The products of errors in the bias of the estimator that debiases each number of an estimand."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from itertools import product

from eifkit.derive.core.kinks import margins
from eifkit.derive.core.nodes import Apply, applications, slots_in
from eifkit.derive.core.walks import definitions, partial
from eifkit.derive.remainders.expansion import MOST_ERRORS, Expansion
from eifkit.derive.remainders.scheme import ModelPart, Scheme
from eifkit.derive.remainders.trials import Trial

#: A product of errors, as the power of each nuisance's.
Product = Counter[ModelPart]


def bias_products(scheme: Scheme, trial: Trial, remainder: Expansion, by_level: bool) -> list[Product]:
    """The least products of errors in the bias of the estimator that debiases each number, then combines them."""
    top = applications(scheme.psi)
    linear = not any(applications(partial(scheme.psi, node)) for node in top)
    nested = any(scalar.definition in definitions(node)[:-1] for scalar in scheme.scalars for node in top)
    known: dict[Apply, list[Product]] = {}

    def of(source: Hashable) -> list[Product]:
        """The error of a debiased number is its own remainder."""
        if not isinstance(source, Apply):
            assert isinstance(source, ModelPart)
            return [Counter([source])]
        number = Apply(*source.args)
        if number not in known:
            inner = definitions(number)[:-1]
            scalars = [scalar for scalar in scheme.scalars if scalar.definition in inner]
            own = Expansion(scheme, trial, number, scalars, by_level)
            known[number] = within(own)
        return known[number]

    def within(expansion: Expansion) -> list[Product]:
        sources = (some for term in expansion.terms for some in expansion.products(term))
        choices = (choice for some in sources for choice in product(*map(of, some)))
        return _least(sum(choice, Counter()) for choice in choices)

    whole = linear and not nested and not remainder.tied
    products = within(remainder) if whole else _least(errors for node in top for errors in of(node))
    # Otherwise each product has a leading coefficient that is not zero, which proves that it does harm.
    in_doubt = (
        nested or (len(top) > 1 and not whole) or any(errors.total() >= MOST_ERRORS for errors in products)
    )
    if products and in_doubt and any(map(slots_in, margins(scheme.psi))):
        # The laws of a trial are steered across a kink with every nuisance wrong, not with each choice of them.
        trial.gave_up = True
        return products
    return _confirmed(scheme, trial, products, by_level) if in_doubt else products


def _confirmed(scheme: Scheme, trial: Trial, products: list[Product], by_level: bool) -> list[Product]:
    """The biases of two numbers may cancel. Nuisances that do no harm together give way to their supersets."""
    everything = scheme.nuisances(by_level)

    def harmless(wrong: Product) -> bool:
        return trial.is_harmless([nuisance for nuisance in everything if nuisance not in wrong])

    confirmed: list[Product] = []
    while products:
        errors, *products = sorted(products, key=len)
        if any(lower.keys() <= errors.keys() for lower in confirmed) or not harmless(errors):
            confirmed.append(errors)
        else:
            wider = [errors + Counter([nuisance]) for nuisance in everything if nuisance not in errors]
            products = _least([*confirmed, *products, *wider])
            products = [candidate for candidate in products if candidate not in confirmed]
    return _least(confirmed)


def _least(products: Iterable[Product]) -> list[Product]:
    """The products that no other divides."""
    kept: list[Product] = []
    lower: list[Product] = []
    for errors in sorted({frozenset(p.items()): p for p in products}.values(), key=Counter.total):
        if kept and errors.total() > kept[-1].total():
            lower = list(kept)
        if not any(other <= errors for other in lower):
            kept.append(errors)
    return kept
