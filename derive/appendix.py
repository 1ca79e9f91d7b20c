"""A derivation as a LaTeX document, for a paper's appendix."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from eifkit.derive.calculus.derivation import Derivation
from eifkit.derive.language import Expression
from eifkit.derive.printing.notation import Notation
from eifkit.derive.printing.typesetting import document, formula, formulas, prose
from eifkit.derive.remainders.result import Remainder

_SWEEP = (
    r"Each conditional mean or density $\nu$ has an adjoint measure $m$: a small change in $\nu$ alone moves "
    r"the estimand by $\int m\,\mathrm{d}\nu$. Adjoints pass from the estimand inwards by the chain rule, and "
    r"each product in an adjoint adds one term $D$ to the influence function."
)
_REMAINDER = (
    r"With hats on estimates, the bias of the one-step estimator is "
    r"$R = \psi(\hat P) + E_P[\mathrm{EIF}(\hat P)] - \psi(P)$. In the %s form it is exactly"
)


def appendix(
    estimand: Expression, notation: Notation, derivation: Derivation, influence: str, bias: Remainder | str
) -> str:
    """`influence` is the influence function in LaTeX, and `notation` holds the names that it uses.

    `bias` is the remainder, or the reason why it is left out.
    """
    return document([*_estimand(estimand, notation), *_steps(derivation, influence), *_bias(estimand, bias)])


def _estimand(estimand: Expression, notation: Notation) -> Iterator[str]:
    yield r"\section{Estimand}"
    if estimand.label:
        contrast = f", for {estimand.contrast}" if estimand.contrast else ""
        yield prose(f"The estimand is the {estimand.label}{contrast}.")
    legend = dict(notation.legend(estimand.expr))
    head = notation(estimand.expr)
    yield formula(rf"\psi(P) = {legend.pop(head, head)}")
    yield from _defined("where", legend.items())
    yield from map(prose, estimand._context.notes)
    if positivity := getattr(estimand, "positivity", ()):
        yield prose(f"Positivity: {'; '.join(positivity)}.")


def _steps(derivation: Derivation, influence: str) -> Iterator[str]:
    notation = derivation._notation(latex=True)
    lines = derivation._lines(notation)
    yield from (r"\section{Derivation}", _SWEEP)
    for number, line in enumerate(lines, 1):
        yield rf"\textbf{{Step {number}.}}\nopagebreak"
        yield formula(f"{line.node} = {line.meaning}")
        yield formula(f"m_{{{number}}} = {line.adjoint}")
        yield formula(f"D_{{{number}}} = {line.term}")
    yield from _defined("The steps also use", derivation._legend(notation))
    yield r"\section{Efficient influence function}"
    yield "In the nonparametric model, the efficient influence function is the sum of the terms:"
    yield from formulas(influence)


def _bias(estimand: Expression, result: Remainder | str) -> Iterator[str]:
    yield r"\section{Remainder}"
    if isinstance(result, str):
        yield prose(result)
        return
    yield from (_REMAINDER % result.form, *formulas(result.latex()))
    yield from (prose(note) for note in result._notes() if note not in estimand._context.notes)
    yield r"\section{Robust sets}"
    if not result.pairs:
        yield "No model's error enters the bias."
        return
    yield r"For efficiency, the product of the root mean squared errors on each line must be $o_P(n^{-1/2})$."
    yield _items(" × ".join(f"({name})" for name in names) for names in result.pairs)
    yield "The estimator is consistent if all the models of one set are right."
    yield _items(str(result.robust_sets).splitlines())


def _defined(lead: str, legend: Collection[tuple[str, str]]) -> list[str]:
    return [lead, *(formula(f"{name} = {meaning}") for name, meaning in legend)] if legend else []


def _items(lines: Iterable[str]) -> str:
    return "\n".join(
        [r"\begin{itemize}", *(rf"\item[$\bullet$] {prose(line)}" for line in lines), r"\end{itemize}"]
    )
