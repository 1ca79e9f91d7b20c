"""Check a claim on laws with densities, since a finite law cannot show a Jacobian, a derivative or a density."""

from __future__ import annotations

import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import sympy as sp

from eifkit.derive.core.kinks import kink_caveats
from eifkit.derive.finite.intervals import Undefined
from eifkit.derive.finite.verdicts import Verdict
from eifkit.derive.printing.notation import Notation
from eifkit.derive.smooth.mixtures import LogisticMixture, smooth_laws
from eifkit.derive.smooth.smooth_law import ORDERS, SmoothLaw, TooLarge, derivative
from eifkit.errors import EifkitError

#: The digits to which the two sides of a claim must agree.
DIGITS = 6


@dataclass(frozen=True)
class Sides:
    """Two numbers that a claim says are equal, a size to judge them by, and a sentence with a place for each."""

    left: float
    right: float
    size: float
    sentence: str

    @property
    def gap(self) -> float:
        return self.left - self.right

    @property
    def agree(self) -> bool:
        return abs(self.gap) <= 10.0**-DIGITS * (abs(self.left) + abs(self.right) + abs(self.size))


#: The sides of a claim on a law, with a seed for whatever else is random.
Comparison = Callable[[SmoothLaw, int], list[Sides]]


def smooth_influence(claim: str, psi: sp.Expr, score: sp.Expr, laws: int, seed: int) -> Verdict:
    """The derivative of the estimand from P towards another law Q must be the mean of the candidate under Q."""

    def compare(law: SmoothLaw, seed: int) -> list[Sides]:
        law, own, other = law.solved(), law.joint, LogisticMixture.random(law.axes, seed)
        assert isinstance(own, LogisticMixture)

        def along(share: float) -> float:
            moved = replace(law, joint=own.towards(other, share), formulas=[psi], values={})
            return moved.solved().evaluate(psi)

        centre, size, elsewhere = law.means(score, other)
        sentence = "Along a smooth path of laws the estimand has the derivative {:.6g}, and the candidate gives {:.6g}."
        return [
            Sides(centre, 0.0, size, "It is not mean zero: its mean on a smooth law is {:.6g}."),
            Sides(derivative(along, 1e-4), elsewhere - centre, size, sentence),
        ]

    return on_smooth_laws(claim, [psi, score], compare, laws, seed, kink_caveats(psi, Notation([psi], ())))


def on_smooth_laws(
    claim: str, formulas: Sequence[sp.Expr], compare: Comparison, laws: int, seed: int, notes: tuple[str, ...]
) -> Verdict:
    rng, verdict = random.Random(seed), Verdict(claim, 0, rational=False, notes=notes, smooth_digits=DIGITS)
    try:
        for law in islice(smooth_laws(formulas, rng), laws):
            problems = _problems(law, compare, rng.getrandbits(32))
            if problems is None:
                return replace(verdict, untested=("Quadrature did not settle, so it could not tell.",))
            verdict = replace(verdict, laws=verdict.laws + 1, problems=problems)
            if problems:
                break
    except TooLarge:
        raise EifkitError(
            "A check by quadrature needs too many points for this estimand. Group covariates in one block, or check "
            "a version with fewer periods."
        ) from None
    except Undefined as error:
        return replace(verdict, untested=(str(error),))
    return verdict


def _problems(law: SmoothLaw, compare: Comparison, seed: int) -> tuple[str, ...] | None:
    """A gap counts only once a finer rule leaves it as it is. None if no rule could tell."""
    before = compare(law, seed)
    with suppress(TooLarge):
        for order in ORDERS[1:]:
            if all(sides.agree for sides in before):
                break
            after = compare(replace(law, order=order), seed)
            pairs = zip(before, after, strict=True)
            if wrong := [
                new for old, new in pairs if not new.agree and abs(new.gap - old.gap) < abs(new.gap) / 100
            ]:
                return tuple(sides.sentence.format(sides.left, sides.right) for sides in wrong)
            before = after
    return () if all(sides.agree for sides in before) else None
