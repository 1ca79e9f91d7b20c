"""Check a remainder or a robustness claim against the definition of the remainder, on finite laws."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import pandas as pd
import sympy as sp

from eifkit.derive.core.follow_up import FollowUp, hazard_name
from eifkit.derive.core.grammar import check_variables
from eifkit.derive.core.nodes import Apply, Density, Fitted, Slot, by_name, fingerprint, parts_in
from eifkit.derive.core.ranges import span
from eifkit.derive.core.walks import definitions, parts_under, variables
from eifkit.derive.finite.arithmetic import Dual, Precision, agree
from eifkit.derive.finite.finite_law import FiniteLaw, is_rational
from eifkit.derive.finite.intervals import Undefined, as_float
from eifkit.derive.finite.search.drafts import Draft
from eifkit.derive.finite.search.examination import Examination
from eifkit.derive.finite.verdicts import Verdict, law_table
from eifkit.derive.language import Expression, lift
from eifkit.derive.remainders.differences import Divided, mapping
from eifkit.derive.remainders.display import RemainderNotation
from eifkit.derive.remainders.estimated_law import FittedLaw, evaluated_by, laws_for, smaller
from eifkit.derive.remainders.result import Remainder, nuisance_names
from eifkit.derive.remainders.scheme import Estimation, ModelPart, Scheme
from eifkit.derive.remainders.smooth.checks import smooth_remainder, smooth_robustness
from eifkit.derive.remainders.trials import NudgedLaw, Trial
from eifkit.derive.roles import several
from eifkit.derive.smooth.smooth_law import smooth_variables
from eifkit.errors import EifkitError

#: The difference between the two sides of a claim on a law with estimates, and what to say if it is not zero.
Test = Callable[[FittedLaw], tuple[Any, list[str]]]
#: A law with estimates, from a draft and a number of digits.
FitOfDraft = Callable[[Draft, int], FittedLaw]


def check_remainder(estimand: Expression, candidate: Any, form: str, laws: int, seed: int) -> Verdict:
    """Whether a formula, written with `fitted`, equals psi(P^) + E_P[EIF(P^)] - psi(P)."""
    scheme = Scheme(estimand, form)
    claimed, claim = _formula(candidate), f"the candidate is the remainder in the {form} form"
    if smooth_variables(scheme.psi):
        return smooth_remainder(claim, scheme, claimed, laws, seed)
    free = _free_scalars(scheme)

    def sides(fit: FittedLaw) -> tuple[Any, Any]:
        return sum(fit.one_step(scheme.psi)) - fit.evaluate(scheme.psi), fit.evaluate(claimed)

    def test(fit: FittedLaw) -> tuple[Any, list[str]]:
        actual, value = sides(fit)
        if agree(actual, value):
            return actual - value, []
        problems = [f"The remainder is {as_float(actual):.6g}, and the candidate is {as_float(value):.6g}."]
        if agree(actual, -value):
            problems.append("The sign is reversed: the remainder is psi(P^) + E_P[EIF(P^)] - psi(P).")
        elif free and _agree_at_plug_ins(sides, fit):
            problems.append(
                "They agree only while each mean with no free variable is at its plug-in value. "
                "Write its estimate as ek.fitted(E(...)), which may take any value."
            )
        return actual - value, problems

    verdict = _on_laws(
        claim, scheme, claimed, partial(FittedLaw.of, scheme=scheme, free=free), test, laws, seed
    )
    if any(scheme.kind(node.definition) is Estimation.FREQUENCY for node in parts_under(Fitted, claimed)):
        note = "Frequencies need no model, so their estimates were taken to be true."
        verdict = replace(verdict, notes=(note, *verdict.notes))
    if verdict.problems or isinstance(candidate, Remainder):
        return verdict
    return replace(verdict, untested=(*verdict.untested, *_errors_held_at_zero(scheme, claimed, free)))


def _agree_at_plug_ins(sides: Callable[[FittedLaw], tuple[Any, Any]], fit: FittedLaw) -> bool:
    try:
        return agree(*sides(fit.with_numbers({})))
    except Undefined:
        return False


def _errors_held_at_zero(scheme: Scheme, claimed: sp.Expr, free: Collection[Fitted]) -> Iterator[str]:
    """A term in the error of an estimate that is never wrong here could be anything."""

    def is_true(node: Apply) -> bool:
        under = definitions(node)
        return not any(scheme.models(d) or any(d == scalar.definition for scalar in free) for d in under)

    without_hats = mapping(lambda node: Apply(*node.args) if is_true(node) else node)
    for total in sorted(parts_under(sp.Add, claimed), key=fingerprint):
        remaining = [term for term in sp.Add.make_args(without_hats(total)) if term != 0]
        if len(remaining) < len(total.args) - 1:
            estimates = sorted(filter(is_true, parts_in(total, Fitted)), key=fingerprint)
            names = ", ".join(map(RemainderNotation(scheme, estimates), estimates))
            yield (
                f"The candidate has a term in the error of {names}. That needs no model and is taken to be "
                "true, so the term was zero on every law. Leave it out to check the rest."
            )


def check_robust(estimand: Expression, nuisances: Any, form: str, laws: int, seed: int) -> Verdict:
    """Whether the one-step estimator is consistent when these nuisances are right and all others are wrong.

    A nuisance is a name from `remainder`, a mean or a density (with `.at` for one arm), or a Variable,
    which stands for all the models of that variable. A regression of data stands for the law behind it.
    """
    scheme = Scheme(estimand, form)
    right = {nuisance for item in several(nuisances) for nuisance in _named_by(item, scheme)}

    def test(fit: FittedLaw) -> tuple[Any, list[str]]:
        limit, true = fit.limit(), fit.evaluate(scheme.psi)
        if agree(limit, true):
            return limit - true, []
        wrong = [
            name for nuisance, name in nuisance_names(scheme, by_level=False).items() if nuisance not in right
        ]
        return limit - true, [
            f"The estimand is {as_float(true):.6g}, and the estimator tends to {as_float(limit):.6g}.",
            f"These models were wrong, in whole or in part: {'; '.join(wrong)}.",
        ]

    notation = RemainderNotation(scheme, [])
    names = "; ".join(scheme.name(nuisance, notation) for nuisance in sorted(right, key=scheme.position))
    claim = f"the estimator in the {form} form is consistent when only {{{names}}} are right"
    if smooth_variables(scheme.psi):
        return smooth_robustness(claim, scheme, right, laws, seed)
    return _on_laws(
        claim, scheme, sp.S.Zero, partial(FittedLaw.of, scheme=scheme, right=right), test, laws, seed
    )


def _on_laws(
    claim: str, scheme: Scheme, claimed: sp.Expr, fit: FitOfDraft, test: Test, laws: int, seed: int
) -> Verdict:
    own = variables(scheme.psi)
    for slot in (slot for slot in variables(claimed) if slot not in own):
        for other in own:
            check_variables([other, slot])
    rng, formulas = random.Random(seed), [*evaluated_by(scheme), claimed]
    precision = Precision(span(*formulas))

    def problems_on(draft: Draft) -> tuple[list[str], FittedLaw]:
        def compare(digits: int) -> tuple[Any, tuple[list[str], FittedLaw]]:
            gap, problems = test(law := fit(draft, digits))
            return gap, (problems, law)

        return precision.decided(compare)

    generic = (Draft.of(law, rng.getrandbits(32)) for law in laws_for(scheme, rng, claimed))
    examination = Examination(formulas, lambda draft: fit(draft, precision.digits), generic, laws)
    verdict, failure = Verdict(claim, 0, is_rational(*formulas), notes=scheme.caveats), None
    for draft in examination:
        try:
            problems, law = problems_on(draft)
        except Undefined as error:
            failure = error
            continue
        if problems:
            problems, law = next(_on_smaller_laws(problems_on, law, scheme, rng), (problems, law))
            table = _table_of_estimates(law, scheme)
            return replace(
                verdict, laws=examination.answered + 1, problems=tuple(problems), counterexample=table
            )
        examination.held(draft)
    if not examination.answered:
        raise EifkitError(f"The claim has no value on any law that was tried. {failure}")
    return replace(verdict, laws=examination.answered, untested=examination.untested(scheme.order))


def _on_smaller_laws(
    problems_on: Callable[[Draft], tuple[list[str], FittedLaw]],
    law: FiniteLaw,
    scheme: Scheme,
    rng: random.Random,
) -> Iterator[tuple[list[str], FittedLaw]]:
    for _ in range(3):
        with suppress(Undefined):
            problems, fit = problems_on(Draft.of(smaller(law, scheme, rng), rng.getrandbits(32)))
            if problems:
                yield problems, fit


def _formula(candidate: Any) -> sp.Expr:
    if isinstance(candidate, Remainder):
        expr = candidate.expr
    elif isinstance(candidate, sp.Expr) and parts_under(Divided, candidate):
        expr = candidate
    else:
        expr = lift(candidate).expr
    if expr.free_symbols:
        names = ", ".join(map(str, by_name(expr.free_symbols)))
        raise EifkitError(
            f"A remainder is a number, but this is a function of {names}. Average it with E(...)."
        )
    return expr


def _free_scalars(scheme: Scheme) -> list[Fitted]:
    """The scalars whose estimates may take any value: at the truth, R has slope zero in each on every law.

    Any other centres a term of the score, which it does only at its plug-in value.
    """
    trial = Trial(scheme, needed=2)
    free: list[Fitted] = []

    def slopes(scalar: Fitted, sample: NudgedLaw) -> list[Any]:
        plain = FittedLaw(sample.law, scheme, 0)
        numbers = {other: plain.evaluate(Apply(*other.args)) for other in [*free, scalar]}
        numbers[scalar] = Dual(numbers[scalar], Fraction(1))
        fit = FittedLaw(sample.law, scheme, 0, scheme.nuisances(by_level=False), numbers=numbers)
        values = fit.one_step(scheme.psi)
        return [value.slope for value in values if isinstance(value, Dual)]

    for scalar in reversed(scheme.scalars):
        if trial.never_differs(partial(slopes, scalar)):
            free.append(scalar)
    return free


def _named_by(item: Any, scheme: Scheme) -> Collection[ModelPart]:
    whole = nuisance_names(scheme, by_level=False)
    expr = item.expr if isinstance(item, Expression) else item
    found: list[ModelPart] = []
    if isinstance(expr, str):
        names = whole if expr in whole.values() else nuisance_names(scheme, by_level=True)
        found = [nuisance for nuisance, name in names.items() if name == expr]
    if isinstance(expr, str) and not found:
        found = [
            part for part in whole if isinstance(part.model, FollowUp) and hazard_name(part.model) == expr
        ]
    if isinstance(expr, str | Slot) and not found:
        laws = [nuisance for nuisance in whole if not nuisance.model.children]
        found = [law for law in laws if [slot.title for slot in law.model.over] == [str(expr)]]
    elif isinstance(expr, Apply):
        node, binding = expr.definition, expr.binding
        levels = tuple((slot, binding[slot]) for slot in node.given if binding[slot] != slot)
        if any(level.free_symbols for _, level in levels):
            raise EifkitError(
                "One arm of a nuisance is named by a constant, as in .at({A: 1}), not by a rule."
            )
        if isinstance(node, Density) and binding[node.over[0]] != node.over[0]:
            raise EifkitError(f"Name the whole law of {node.over[0]}, without setting {node.over[0]}.")
        if scheme.kind(node) is not Estimation.INTEGRAL and all(
            ModelPart(m) in whole for m in scheme.models(node)
        ):
            found = [ModelPart(model, levels) for model in scheme.models(node)]
    if not found:
        shown = repr(item) if isinstance(item, str) else str(item).splitlines()[0]
        raise EifkitError(
            f"{shown} is not a modelled nuisance of this estimand in the {scheme.form} form. "
            f"Those are: {'; '.join(whole.values()) or 'none'}."
        )
    return found


def _table_of_estimates(fit: FittedLaw, scheme: Scheme) -> pd.DataFrame:
    """The law, with a column for the estimate of each nuisance that a cell determines."""
    notation, columns = RemainderNotation(scheme, []), {}
    for node in sorted(scheme.nodes, key=notation.position):
        estimate = Fitted(node, *node.slots)
        if (scheme.models(node) or estimate in fit.free) and not any(slot.primes for slot in node.slots):
            try:
                columns[notation(estimate)] = {c: fit.evaluate(estimate, fit.row(c)) for c in fit.masses}
            except Undefined:
                continue
    return law_table(fit, columns)
