"""Read the argument `known`: laws that the design fixes, such as a trial's propensity."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Slot, applications, slots_in
from eifkit.derive.core.restrictions import KnownLaw
from eifkit.derive.identification.efficiency.factor_model import titles
from eifkit.derive.identification.mixed_graph import Mixed
from eifkit.derive.identification.parsing import listed, node_text
from eifkit.derive.language import Expression, constant, lift, plain
from eifkit.errors import EifkitError


def read_laws(known: Mapping[str, Any], graph: Mixed, slots: Mapping[str, Slot]) -> dict[str, KnownLaw]:
    """Each known law, as a function of the variables that `slots` gives the nodes."""
    laws = {}
    for node, stated in known.items():
        if graph.siblings[node]:
            raise EifkitError(
                f"The law of {node_text(node)} is said to be known, but a hidden cause joins it to "
                f"{listed(graph.siblings[node])}. A variable that is drawn from a known law has no hidden cause."
            )
        chances = _by_level(slots[node], stated)
        law = tuple((level, _of_parents(node, chance, graph, slots)) for level, chance in chances.items())
        if sp.expand(sp.Add(*(chance for _, chance in law))) != 1:
            raise EifkitError(
                f"The known probabilities of {node_text(node)} must sum to exactly 1. Write a third as "
                "fractions.Fraction(1, 3), or the last as 1 less the others."
            )
        laws[node] = law
    return laws


def check_levels(node: str, law: KnownLaw, used: Iterable[sp.Expr]) -> None:
    """Refuse a law that gives no probability to a level that the estimand sets."""
    levels = [level for level, _ in law]
    if stray := [plain(value) for value in used if not value.free_symbols and value not in levels]:
        raise EifkitError(
            f"The known law of {node_text(node)} is for the levels {list(map(plain, levels))}, and the estimand uses "
            f"{stray}. Give known= a mapping from each level to its probability, as in "
            f"{{{node!r}: {{{stray[0]!r}: 0.5, ...}}}}."
        )


def inputs_of(law: KnownLaw) -> frozenset[str]:
    return titles(slot for _, chance in law for slot in slots_in(chance))


def _by_level(slot: Slot, stated: Any) -> dict[sp.Expr, sp.Expr]:
    name = node_text(slot.title)
    if slot.nature in ("block", "continuous"):
        raise EifkitError(
            f"Only the law of a discrete variable can be known, and {name} is declared otherwise."
        )
    if isinstance(stated, Mapping):
        chances = {constant(level): _chance(name, chance) for level, chance in stated.items()}
    else:
        *others, higher = slot.levels or (sp.S.Zero, sp.S.One)
        if len(others) > 1:
            raise EifkitError(
                f"{name} has over two levels, so known= needs a mapping from each to its probability."
            )
        chances = {others[0]: 1 - _chance(name, stated), higher: _chance(name, stated)}
    if slot.levels and set(chances) != set(slot.levels):
        raise EifkitError(
            f"known= gives probabilities for {list(map(plain, chances))}, but {name} has the levels "
            f"{list(map(plain, slot.levels))}."
        )
    return dict(sorted(chances.items(), key=lambda item: str(item[0])))


def _chance(name: str, stated: Any) -> sp.Expr:
    if not isinstance(stated, Expression | sp.Expr) and (callable(stated) or hasattr(stated, "prepare")):
        raise EifkitError(
            f"The known law of {name} enters the formula, so it is a number or an expression in Variables, such as "
            f'0.3 + 0.4 * ek.indicator(G, "f"), and not a {type(stated).__name__}.'
        )
    chance = lift(stated).expr
    if applications(chance):
        raise EifkitError(
            f"The known law of {name} must be a function of the data, with no mean or density in it."
        )
    if chance.is_number and not 0 < chance < 1:
        raise EifkitError(
            f"A known probability of {name} must lie strictly between 0 and 1; got {float(chance):g}."
        )
    return chance


def _of_parents(node: str, chance: sp.Expr, graph: Mixed, slots: Mapping[str, Slot]) -> sp.Expr:
    parents = graph.parents[node]
    own = {slot: slots[slot.title] for slot in slots_in(chance) if slot.title in parents}
    if stray := [slot for slot in slots_in(chance) if slot not in own or own[slot].columns != slot.columns]:
        raise EifkitError(
            f"The known law of {node_text(node)} depends on {listed(titles(stray))}, but may depend only on the "
            f'variables that cause it: {listed(parents) or "none"}. A column of a block X is X["name"].'
        )
    return chance.xreplace(own)
