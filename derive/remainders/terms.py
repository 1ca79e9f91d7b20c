"""The terms of a remainder: integrals of a coefficient times errors, under true conditional laws."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from eifkit.derive.calculus.kernels import Draw, law_at
from eifkit.derive.calculus.measures import Measure
from eifkit.derive.core.nodes import Apply, Equals, Fitted, Slot, fingerprint, slots_in
from eifkit.derive.core.products import replaced, times
from eifkit.derive.effort import spend
from eifkit.derive.remainders.differences import WrongSide
from eifkit.derive.remainders.substitution import at_observed_doses

#: The law of each slot, after those of the slots that it is given.
Draws = Mapping[Slot, Draw]
#: The steps of effort that one law or factor of a term is worth.
STEPS_PER_PIECE = 6


@dataclass(frozen=True, eq=False)
class Term:
    """The integral of `coefficient` times the `errors` of some estimates, over the slots of `laws`."""

    laws: Draws
    errors: tuple[Fitted | WrongSide, ...]
    coefficient: sp.Expr

    @property
    def parts(self) -> tuple[sp.Expr, ...]:
        return sp.Add.make_args(self.coefficient)

    @property
    def differences(self) -> list[sp.Expr]:
        """Each estimate less its true value."""
        return [e.written_out if isinstance(e, WrongSide) else e - Apply(*e.args) for e in self.errors]

    @cached_property
    def density(self) -> sp.Expr:
        return sp.Mul(*(law_at(slot, slot, law) for slot, law in self.laws.items()))

    @cached_property
    def expr(self) -> sp.Expr:
        """The term in the language, as nested true means."""
        integrand = sp.Mul(self.coefficient, *self.differences)
        return Measure(dict(self.laws), integrand).integrated(set(self.laws)).factor


class _Sum:
    """Like terms, added up when they are read. sympy would sort the whole sum again at each addition."""

    def __init__(self) -> None:
        #: The parts of the coefficient, each under its product without a number.
        self.parts: dict[sp.Expr, sp.Expr] = {}

    def add(self, term: Term) -> None:
        self._latest = term
        vars(self).pop("term", None)
        for part in term.parts:
            product = part.as_coeff_Mul()[1]
            total = part + self.parts.pop(product) if product in self.parts else part
            if total != 0:
                self.parts[product] = total

    @cached_property
    def term(self) -> Term:
        return Term(self._latest.laws, self._latest.errors, sp.Add(*self.parts.values()))


class Terms:
    """A sum of terms, in which those with the same laws and errors are merged."""

    def __init__(self, settings: Mapping[Slot, Collection[sp.Expr]]) -> None:
        self._settings = settings
        self._sums: dict[object, _Sum] = {}

    def __iter__(self) -> Iterator[Term]:
        return iter([total.term for total in self._sums.values()])

    def add(self, laws: Draws, errors: Iterable[Fitted], coefficient: sp.Expr) -> None:
        for integral in at_observed_doses(dict(laws), tuple(errors), coefficient):
            self._add(*integral)

    def _add(self, laws: Draws, errors: tuple[Fitted, ...], coefficient: sp.Expr) -> None:
        for part in sp.Add.make_args(coefficient):
            spend(STEPS_PER_PIECE * (len(laws) + len(sp.Mul.make_args(part))))
            term = _renamed(_pruned(self._without_gates(Term(laws, errors, part))))
            total = self._sums.setdefault(_likeness(term), _Sum())
            total.add(term)
            if not total.parts:
                self.remove(term)

    def remove(self, term: Term) -> None:
        del self._sums[_likeness(term)]

    def _without_gates(self, term: Term) -> Term:
        """A sum over a of 1(a = level) p(a | w) f(a) is p(level | w) f(level)."""
        while gate := self._first_gate(term):
            spend(2 * len(term.laws))
            slot, value = gate
            binding = {slot: value}
            laws = {other: law.replace(binding) for other, law in term.laws.items() if other != slot}
            coefficient = times(replaced(term.coefficient, binding), law_at(slot, value, term.laws[slot]))
            term = Term(laws, tuple(replaced(error, binding) for error in term.errors), coefficient)
        return term

    def _first_gate(self, term: Term) -> tuple[Slot, sp.Expr] | None:
        gates = [factor.args for factor in sp.Mul.make_args(term.coefficient) if isinstance(factor, Equals)]
        earlier: set[Slot] = set()
        if not gates:
            return None
        for slot in term.laws:
            for left, value in gates:
                if left == slot and slots_in(value) <= earlier and self._is_level(slot, value):
                    return slot, value
            earlier.add(slot)
        return None

    def _is_level(self, slot: Slot, value: sp.Expr) -> bool:
        """Conditioning on any other value might condition on an event with no mass."""
        plain = replaced(value, {other: other.variable for other in slots_in(value)})
        return value in (slot.levels or ()) or plain in self._settings.get(slot.variable, ())


def _likeness(term: Term) -> object:
    return term.errors, frozenset(term.laws.items())


def _pruned(term: Term) -> Term:
    """Without the laws that integrate to one."""
    needed = set(slots_in(term.coefficient)).union(*map(slots_in, term.errors))
    for slot, law in reversed(list(term.laws.items())):
        if slot in needed:
            needed |= law.parents
    return Term(
        {slot: law for slot, law in term.laws.items() if slot in needed}, term.errors, term.coefficient
    )


def _renamed(term: Term) -> Term:
    """With primes given out in the order in which the errors use the slots, so that like terms meet."""
    if any(slot.primes for slot in term.laws):
        estimates = (error for error in term.errors if isinstance(error, Fitted))
        errors = sorted(estimates, key=lambda error: error.definition.digest)
        used = [argument for error in errors for argument in error.args if isinstance(argument, Slot)]
        names: dict[Slot, Slot] = {}
        copies = Counter[str]()
        for slot in dict.fromkeys([*used, *term.laws]):
            if slot.primes != copies[slot.title]:
                names[slot] = slot.primed(copies[slot.title])
            copies[slot.title] += 1
        laws = {names.get(slot, slot): law.replace(names) for slot, law in term.laws.items()}
        term = Term(
            laws, tuple(replaced(error, names) for error in errors), replaced(term.coefficient, names)
        )
    return Term(term.laws, tuple(sorted(term.errors, key=fingerprint)), term.coefficient)
