"""Check a claim about an estimand: exactly on finite laws, or by quadrature where it needs densities."""

from __future__ import annotations

import numbers
import random
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from eifkit.checks import check_count
from eifkit.derive.core.grammar import check_differentiable, check_form, check_variables
from eifkit.derive.core.kinks import kink_caveats
from eifkit.derive.core.nodes import Fitted
from eifkit.derive.core.walks import parts_under, variables
from eifkit.derive.finite.arithmetic import MOST_SPARE_DIGITS, agree
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.finite.intervals import Imprecise, Undefined
from eifkit.derive.finite.search.drafts import Draft
from eifkit.derive.finite.search.examination import Examination
from eifkit.derive.finite.verdicts import Verdict
from eifkit.derive.influence import InfluenceFunction, eif
from eifkit.derive.language import Expression, as_estimand, lift
from eifkit.derive.printing.notation import Notation
from eifkit.derive.remainders.claims import check_remainder, check_robust
from eifkit.derive.remainders.result import Remainder
from eifkit.derive.smooth.comparisons import smooth_influence
from eifkit.derive.smooth.smooth_law import smooth_variables
from eifkit.derive.verify.complaints import off_centre, undefined, wrong_part
from eifkit.derive.verify.counterexamples import Examiner, Faults
from eifkit.derive.verify.in_a_model import check_in_model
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

    Args:
        estimand: An expression with no free variable.
        candidate: An influence function.
        remainder: A remainder, written with `fitted`.
        robust: The nuisances that are claimed to be enough.
        form: "density" or "regression", as in `fit`.
        laws: The number of random laws to try.
        seed: Decides those laws.

    Returns:
        A report, which is true if the claim held.

    >>> import eifkit as ek
    >>> Y = ek.Variable("Y")
    >>> bool(ek.verify(ek.E(Y) ** 2, 2 * ek.E(Y) * (Y - ek.E(Y)))), bool(ek.verify(ek.E(Y) ** 2, Y - ek.E(Y)))
    (True, False)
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
    derived = isinstance(candidate, InfluenceFunction) and candidate.estimand == estimand
    subject = "the derived formula" if derived else "the candidate"
    if (model := estimand._context.restriction_on(psi)) is not None:
        return check_in_model(psi, score, model, subject, laws, rng)
    claim = f"{subject} is the efficient influence function"
    if smooth_variables(psi, score):
        return smooth_influence(claim, psi, score, laws, rng.getrandbits(32))
    examiner = Examiner(psi, score, tuple(dict.fromkeys([*estimand._order(), *slots])), rng)
    generic = map(Draft.of, generic_laws([psi, score], rng, psi))
    examination = Examination([psi, score], lambda d: d.law(examiner.precision.digits), generic, laws)
    tried = _examined(examiner, examination)
    if any(faults for _, faults in tried):
        return _refutation(claim, examiner, tried)
    verdict = Verdict(claim, examination.telling or examination.answered, examiner.rational)
    untested, notes = examination.untested(examiner.order), kink_caveats(psi, Notation([psi], examiner.order))
    if not tried and not untested:
        untested = ("Rounding hid the answer on every law.",)
    elif not examination.telling:
        flat = ("The derivative is zero on every law that was tried, so they show nothing about the rest.",)
        if examination.has_regions and not (derived and provably_equal(score, sp.S.Zero, examiner.order)):
            untested += flat
        else:
            notes += ("The estimand is constant: its derivative is zero on every law.",)
    if not derived and _equals_derived(estimand, score):
        # Algebra covers every region, so those that no law reached rest on the derivation alone.
        return replace(verdict, proved=True, notes=notes + untested)
    return replace(verdict, notes=notes, untested=untested)


def _examined(examiner: Examiner, examination: Examination) -> list[tuple[FiniteLaw, Faults]]:
    """The faults on each law that gave an answer, up to one that is plain to see."""
    tried: list[tuple[FiniteLaw, Faults]] = []
    is_defined = False
    for draft in examination:
        try:
            law = draft.law(examiner.precision.digits)
            faults = examiner.faults(law)
        except Undefined as error:
            is_defined |= isinstance(error, Imprecise)
            continue
        tried.append((law, faults))
        # "Merely uncentred" is a claim about every law, so that fault alone does not end the search.
        if faults.undefined or (faults.parts and not faults.faint):
            break
        examination.is_refuted |= bool(faults.parts)
        examination.held(draft, faults.flat)
    if not tried and not is_defined:
        raise EifkitError(
            "The estimand has no derivative on the laws that were tried, as with a root of zero."
        )
    return tried


def _refutation(claim: str, examiner: Examiner, tried: list[tuple[FiniteLaw, Faults]]) -> Verdict:
    def gravity(outcome: tuple[FiniteLaw, Faults]) -> tuple[bool, bool]:
        faults = outcome[1]
        return bool(faults.undefined or faults.parts), not faults.faint

    law, faults = max((outcome for outcome in tried if outcome[1]), key=gravity)
    is_estimand = not (faults.undefined or faults.parts) and all(
        agree(examiner.mean(law), law.with_digits(law.digits + MOST_SPARE_DIGITS).evaluate(examiner.estimand))
        for law, _ in tried
    )
    law = examiner.shrunk(law, faults)
    problems = tuple(_problems(examiner, law, faults, is_estimand))
    table, notes = examiner.table(law), tuple(_undeclared(law))
    return Verdict(claim, len(tried), examiner.rational, problems=problems, counterexample=table, notes=notes)


def _equals_derived(estimand: Expression, score: sp.Expr) -> bool:
    try:
        derived = eif(estimand).expr
    except EifkitError:
        return False
    return provably_equal(score, derived, estimand._order())


def _problems(examiner: Examiner, law: FiniteLaw, faults: Faults, mean_is_estimand: bool) -> Iterator[str]:
    if faults.undefined:
        yield undefined(faults.undefined)
    if faults.off_centre:
        sentence = off_centre(examiner.mean(law))
        remedy = "the estimand" if mean_is_estimand else "its mean"
        yield sentence if faults.parts else f"{sentence} It is merely uncentred: subtract {remedy}."
    for slot in faults.parts:
        if slot not in variables(examiner.estimand):
            yield f"It depends on {slot.title}, which the estimand does not involve."
            continue
        yield wrong_part(slot, examiner.order[: examiner.order.index(slot)])


def _undeclared(law: FiniteLaw) -> Iterator[str]:
    for slot in law.slots:
        values = {law.row(cell)[slot] for cell in law.masses}
        if slot.nature == "discrete" and slot.levels is None and not values <= {0, 1}:
            yield (
                f"{slot.title} has no declared levels, so it may take any value. If the candidate is meant "
                f"for certain levels only, declare them, as in Variable({slot.title!r}, levels=(0, 1))."
            )
