"""Check a remainder or a robustness claim on laws with densities."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import sympy as sp

from eifkit.derive.core.nodes import Apply, Fitted
from eifkit.derive.finite.verdicts import Verdict
from eifkit.derive.remainders.scheme import ModelPart, Scheme
from eifkit.derive.remainders.smooth.estimates import SmoothFit
from eifkit.derive.smooth.comparisons import Sides, on_smooth_laws
from eifkit.derive.smooth.smooth_law import SmoothLaw


def smooth_remainder(claim: str, scheme: Scheme, claimed: sp.Expr, laws: int, seed: int) -> Verdict:
    def compare(law: SmoothLaw, seed: int) -> list[Sides]:
        fit = SmoothFit.on(law, scheme, seed=seed)
        fit = replace(fit, free=list(_free_scalars(fit)))
        terms = [*fit.one_step(scheme.psi), -fit.evaluate(scheme.psi)]
        sentence = "The remainder is {:.6g}, and the candidate is {:.6g}."
        return [Sides(sum(terms), fit.evaluate(claimed), sum(map(abs, terms)) / 100, sentence)]

    return on_smooth_laws(claim, [*scheme.formulas, claimed], compare, laws, seed, scheme.caveats)


def smooth_robustness(
    claim: str, scheme: Scheme, right: Collection[ModelPart], laws: int, seed: int
) -> Verdict:
    def compare(law: SmoothLaw, seed: int) -> list[Sides]:
        fit = SmoothFit.on(law, scheme, seed=seed, right=right)
        size = sum(map(abs, fit.one_step(scheme.psi)))
        sentence = "The estimand is {:.6g}, and the estimator tends to {:.6g}."
        return [Sides(fit.evaluate(scheme.psi), fit.limit(), size, sentence)]

    return on_smooth_laws(claim, scheme.formulas, compare, laws, seed, scheme.caveats)


def _free_scalars(fit: SmoothFit) -> Iterator[Fitted]:
    """The scalars in which R has no slope at the truth. Any other centres a term, and only at its plug-in value."""
    scheme = fit.scheme
    fit = replace(fit, right=scheme.nuisances(by_level=False))
    for scalar in scheme.scalars:
        true = fit.evaluate(Apply(*scalar.args))
        above, below = (
            fit.with_numbers({scalar: true + change}).one_step(scheme.psi) for change in (1e-5, -1e-5)
        )
        changes = [high - low for high, low in zip(above, below, strict=True)]
        if abs(sum(changes)) <= 1e-4 * sum(map(abs, changes)):
            yield scalar
