"""Check a remainder or a robustness claim against the definition of the remainder, on finite laws."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Iterator, Sequence
from fractions import Fraction
from itertools import islice
from typing import Any

import pandas as pd
import sympy as sp

from eifkit.derive.core.grammar import check_variables
from eifkit.derive.core.nodes import (
    Apply,
    Density,
    Fitted,
    Slot,
    by_name,
    parts_under,
    variables,
)
from eifkit.derive.finite.arithmetic import Dual, Undefined
from eifkit.derive.finite.finite_law import FiniteLaw, is_rational
from eifkit.derive.finite.verdicts import Verdict, law_table
from eifkit.derive.language import Expression, lift
from eifkit.derive.remainders.differences import Divided
from eifkit.derive.remainders.display import RemainderNotation
from eifkit.derive.remainders.estimated_law import FittedLaw, laws_for, smaller
from eifkit.derive.remainders.result import Remainder, nuisance_names
from eifkit.derive.remainders.scheme import Estimation, ModelPart, Scheme
from eifkit.derive.remainders.sums import cancel
from eifkit.derive.roles import several
from eifkit.errors import EifkitError

#: Says what is wrong with a claim on a law, with these random estimates; or gives None.
Test = Callable[[FiniteLaw, int], tuple[list[str], FittedLaw] | None]


def check_remainder(estimand: Expression, candidate: Any, form: str, laws: int, seed: int) -> Verdict:
    """Whether a formula, written with `fitted`, equals psi(P^) + E_P[EIF(P^)] - psi(P)."""
    scheme = Scheme(estimand, form)
    claimed = _formula(candidate)
    rational = is_rational(*scheme.formulas, claimed)

    def test(law: FiniteLaw, draw: int) -> tuple[list[str], FittedLaw] | None:
        def compare(fit: FittedLaw) -> tuple[bool, Fraction, Fraction]:
            actual = [*fit.one_step(scheme.psi), -fit.evaluate(scheme.psi)]
            value = fit.evaluate(claimed)
            return _is_zero([*actual, -value], rational), sum(actual), value

        free = _free_scalars(law, scheme)
        fit = FittedLaw(law, scheme, draw, free=free)
        equal, actual, value = compare(fit)
        if equal:
            return None
        problems = [f"The remainder is {float(actual):.6g}, and the candidate is {float(value):.6g}."]
        if _is_zero([value, actual], rational):
            problems.append("The sign is reversed: the remainder is psi(P^) + E_P[EIF(P^)] - psi(P).")
        elif free and compare(FittedLaw(law, scheme, draw))[0]:
            problems.append(
                "They agree only while each mean with no free variable is at its plug-in value. "
                "Write its estimate as ek.fitted(E(...)), which may take any value."
            )
        return problems, fit

    shares = any(
        scheme.kind(node.definition) is Estimation.FREQUENCY for node in parts_under(Fitted, claimed)
    )
    notes = ("Frequencies need no model, so their estimates were taken to be true.",) if shares else ()
    return _on_laws(
        f"the candidate is the remainder in the {form} form", scheme, claimed, test, laws, seed, notes
    )


def check_robust(estimand: Expression, nuisances: Any, form: str, laws: int, seed: int) -> Verdict:
    """Whether the one-step estimator is consistent when these nuisances are right and all others are wrong.

    A nuisance is a name from `remainder`, a mean or a density (with `.at` for one arm), or a Variable,
    which stands for all the models of that variable. A regression of data stands for the law behind it.
    """
    scheme = Scheme(estimand, form)
    right = {nuisance for item in several(nuisances) for nuisance in _named_by(item, scheme)}
    rational = is_rational(*scheme.formulas)

    def test(law: FiniteLaw, draw: int) -> tuple[list[str], FittedLaw] | None:
        fit = FittedLaw(law, scheme, draw, right)
        limit, true = fit.limit(), fit.evaluate(scheme.psi)
        if _is_zero([limit, -true], rational):
            return None
        wrong = [name for nuisance, name in nuisance_names(scheme, False).items() if nuisance not in right]
        return [
            f"The estimand is {float(true):.6g}, and the estimator tends to {float(limit):.6g}.",
            f"These models were wrong, in whole or in part: {'; '.join(wrong)}.",
        ], fit

    notation = RemainderNotation(scheme, [])
    names = "; ".join(scheme.name(nuisance, notation) for nuisance in sorted(right, key=scheme.position))
    claim = f"the estimator in the {form} form is consistent when only {{{names}}} are right"
    return _on_laws(claim, scheme, sp.S.Zero, test, laws, seed)


def _on_laws(
    claim: str,
    scheme: Scheme,
    claimed: sp.Expr,
    test: Test,
    laws: int,
    seed: int,
    notes: tuple[str, ...] = (),
) -> Verdict:
    own = variables(scheme.psi)
    for slot in (slot for slot in variables(claimed) if slot not in own):
        for other in own:
            check_variables([other, slot])
    notes += scheme.caveats
    rng, rational = random.Random(seed), is_rational(*scheme.formulas, claimed)
    checked, failure = 0, None
    for law in islice(laws_for(scheme, rng, claimed), 8 * laws):
        try:
            outcome = test(law, rng.getrandbits(32))
        except Undefined as error:
            failure = error
            continue
        checked += 1
        if outcome:
            problems, fit = next(_on_smaller_laws(test, law, scheme, rng), outcome)
            return Verdict(
                claim, checked, rational, False, tuple(problems), _table_of_estimates(fit, scheme), notes
            )
        if checked == laws:
            break
    if not checked:
        raise EifkitError(f"The claim has no value on any law that was tried. {failure}")
    return Verdict(claim, checked, rational, notes=notes)


def _on_smaller_laws(
    test: Test, law: FiniteLaw, scheme: Scheme, rng: random.Random
) -> Iterator[tuple[list[str], FittedLaw]]:
    for _ in range(3):
        try:
            if outcome := test(smaller(law, scheme, rng), rng.getrandbits(32)):
                yield outcome
        except Undefined:
            continue


def _is_zero(summands: Sequence[Fraction], rational: bool) -> bool:
    return sum(summands) == 0 if rational else cancel(summands)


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


def _free_scalars(law: FiniteLaw, scheme: Scheme) -> list[Fitted]:
    """The scalars whose estimates may take any value: at the truth, R has slope zero in each.

    Any other centres a term of the score, which it does only at its plug-in value.
    """
    exact = FittedLaw(law, scheme, 0)
    true = {scalar: exact.evaluate(Apply(*scalar.args)) for scalar in scheme.scalars}
    free: list[Fitted] = []
    for scalar in reversed(scheme.scalars):
        numbers = {other: true[other] for other in free} | {scalar: Dual(true[scalar], Fraction(1))}
        values = FittedLaw(law, scheme, 0, scheme.nuisances(False), numbers=numbers).one_step(scheme.psi)
        if cancel([value.slope for value in values if isinstance(value, Dual)]):
            free.append(scalar)
    return free


def _named_by(item: Any, scheme: Scheme) -> Collection[ModelPart]:
    whole = nuisance_names(scheme, by_level=False)
    expr = item.expr if isinstance(item, Expression) else item
    found: list[ModelPart] = []
    if isinstance(expr, str):
        names = whole if expr in whole.values() else nuisance_names(scheme, by_level=True)
        found = [nuisance for nuisance, name in names.items() if name == expr]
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
