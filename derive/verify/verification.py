"""Check a claim about an estimand against exact arithmetic on finite laws."""

from __future__ import annotations

import numbers
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any

import sympy as sp

from eifkit.checks import check_count
from eifkit.derive.core.grammar import check_differentiable, check_form, check_variables
from eifkit.derive.core.nodes import AtMost, Fitted, Slot, by_name, parts_under, variables
from eifkit.derive.finite.arithmetic import Undefined, agree
from eifkit.derive.finite.finite_law import FiniteLaw, value_at
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.finite.supports import comparisons
from eifkit.derive.finite.verdicts import Verdict
from eifkit.derive.influence import InfluenceFunction, eif
from eifkit.derive.language import Expression, as_estimand, lift
from eifkit.derive.printing.notation import Notation
from eifkit.derive.remainders.checks import check_remainder, check_robust
from eifkit.derive.remainders.result import Remainder
from eifkit.derive.verify.counterexamples import Examiner, Faults
from eifkit.derive.verify.proofs import provably_equal
from eifkit.errors import EifkitError


def verify(
    estimand: Any,
    candidate: Any = None,
    *,
    remainder: Any = None,
    robust: Any = None,
    form: str | None = None,
    laws: int = 4,
    seed: int = 0,
) -> Verdict:
    """Check one claim: a `candidate` influence function, a `remainder`, or a `robust` set of nuisances.

    With no claim, the derived influence function is checked. The report is true if the claim held, and
    otherwise shows a counterexample. `form` is "density" (the default) or "regression".
    """
    estimand = as_estimand(estimand)
    if sum(claim is not None for claim in (candidate, remainder, robust)) > 1:
        raise EifkitError("verify checks one claim at a time: a candidate, remainder= or robust=.")
    check_count("laws", laws, 1)
    if not isinstance(seed, numbers.Integral):
        raise EifkitError(f"seed must be a whole number, not {seed!r}.")
    laws, seed = int(laws), int(seed)
    check_form("density" if form is None else form)
    if isinstance(candidate, Remainder):
        candidate, remainder = None, candidate
    if robust is not None:
        return check_robust(estimand, robust, form or "density", laws, seed)
    if remainder is not None:
        own = remainder.form if isinstance(remainder, Remainder) else None
        if form and own and form != own:
            raise EifkitError(
                f"This remainder is in the {own} form, so it cannot be checked in the {form} form."
            )
        return check_remainder(estimand, remainder, form or own or "density", laws, seed)
    # On a finite law every estimand has a derivative, so no law could reveal that there is none.
    check_differentiable(estimand.expr)
    if candidate is None:
        candidate = eif(estimand, form or "density")
    elif form is not None:
        raise EifkitError("An influence function is the same in either form: leave out form=.")
    return _check_influence(estimand, lift(candidate), laws, random.Random(seed))


def _check_influence(estimand: Expression, candidate: Expression, laws: int, rng: random.Random) -> Verdict:
    psi, score = estimand.expr, candidate.expr
    if parts_under(Fitted, score):
        raise EifkitError("An influence function holds no ek.fitted(...). Pass a remainder as remainder=.")
    try:
        check_variables(variables(psi))
    except EifkitError as error:
        raise EifkitError(
            f"{error} Check each mean or effect that the estimand combines on its own."
        ) from None
    slots = variables(psi, score)
    try:
        check_variables(slots)
    except EifkitError as error:
        raise EifkitError(f"{error} Build the estimand and the candidate from the same Variables.") from None
    examiner = Examiner(psi, score, tuple(dict.fromkeys([*estimand._order(), *slots])), rng)
    tried: list[tuple[FiniteLaw, Faults]] = []
    for law in islice(generic_laws([psi, score], rng, psi), 4 * laws):
        try:
            tried.append((law, faults := examiner.faults(law)))
        except Undefined:
            continue
        # "Merely uncentred" is a claim about every law, so that fault alone does not end the search.
        if faults.undefined or faults.parts or len(tried) == laws:
            break
    if not tried:
        raise EifkitError(
            "The estimand has no derivative on the laws that were tried, as with a root of zero."
        )

    derived = isinstance(candidate, InfluenceFunction) and candidate.estimand == estimand
    subject = "the derived formula" if derived else "the candidate"
    report = Verdict(f"{subject} is the efficient influence function", len(tried), examiner.rational)
    if failed := [(law, faults) for law, faults in tried if faults]:
        law, faults = failed[-1]
        is_estimand = not (faults.undefined or faults.parts) and all(
            agree(examiner.mean(law), law.evaluate(psi), examiner.rational) for law, _ in tried
        )
        law = examiner.shrunk(law, faults)
        problems = tuple(_problems(examiner, law, faults, is_estimand))
        return replace(
            report, problems=problems, counterexample=examiner.table(law), notes=tuple(_undeclared(law))
        )
    notes = tuple(_never_switched([psi, score], [law for law, _ in tried]))
    return replace(report, proved=not derived and _equals_derived(estimand, score), notes=notes)


def _equals_derived(estimand: Expression, score: sp.Expr) -> bool:
    try:
        derived = eif(estimand).expr
    except EifkitError:
        return False
    return provably_equal(score, derived, estimand._order())


def _problems(examiner: Examiner, law: FiniteLaw, faults: Faults, mean_is_estimand: bool) -> Iterator[str]:
    if faults.undefined:
        yield f"It is undefined on a law where the estimand has a derivative. {faults.undefined}"
    if faults.off_centre:
        sentence = f"It is not mean zero: its mean on this law is {float(examiner.mean(law)):.6g}."
        remedy = "the estimand" if mean_is_estimand else "its mean"
        yield sentence if faults.parts else f"{sentence} It is merely uncentred: subtract {remedy}."
    for slot in faults.parts:
        if slot not in variables(examiner.estimand):
            yield f"It depends on {slot.title}, which the estimand does not involve."
            continue
        past = ", ".join(earlier.title for earlier in reversed(examiner.order[: examiner.order.index(slot)]))
        conditional = f"p({slot.title} | {past})" if past else f"p({slot.title})"
        yield f"Its derivative is wrong in {slot.title}'s part of the score, where {conditional} changes."


def _undeclared(law: FiniteLaw) -> Iterator[str]:
    for slot in law.slots:
        values = {law.row(cell)[slot] for cell in law.masses}
        if slot.nature == "discrete" and slot.levels is None and not values <= {0, 1}:
            yield (
                f"{slot.title} has no declared levels, so it may take any value. If the candidate is meant "
                f"for certain levels only, declare them, as in Variable({slot.title!r}, levels=(0, 1))."
            )


def _never_switched(formulas: Sequence[sp.Expr], laws: Sequence[FiniteLaw]) -> Iterator[str]:
    """Say where the laws have left one side of a threshold untested."""
    for comparison in comparisons(*formulas):
        slots: tuple[Slot, ...] = by_name(comparison.free_symbols)
        outcomes = {
            value_at(comparison, dict(zip(slots, cell, strict=True)))
            for law in laws
            for cell in product(*({law.row(cell)[slot] for cell in law.masses} for slot in slots))
        }
        if isinstance(comparison, AtMost) and len(outcomes - {None}) < 2 and not all(s.levels for s in slots):
            yield f"{Notation([comparison], ())(comparison)} never switched, so only one side of it was checked."
