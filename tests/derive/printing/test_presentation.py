import random
import re
import shutil
import subprocess

import pytest
import sympy as sp
from cases import CASES, A, X, Y, mu
from expressions import random_estimand

import eifkit as ek
from eifkit import E, Variable
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.printing.layout import over_common_denominator, tidied

needs_pdflatex = pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
ODDS_RATIO = ek.catalog.odds_ratio("A", "Y", "X")


def test_a_ratio_prints_its_denominator_once():
    score = ek.eif(ek.catalog.risk_ratio("A", "Y", "X"))
    assert str(score).splitlines()[:4] == [
        "EIF = φ / ψ₂",
        "  φ = 1(A = 1) / π(1 | X) · (Y - μ(1, X))",
        "    - ψ · 1(A = 0) / π(0 | X) · (Y - μ(0, X))",
        "    + μ(1, X) - ψ · μ(0, X)",
    ]
    assert r"\mathrm{EIF} &= \frac{\varphi}{\psi_{2}}" in score.latex()
    assert str(ek.eif(ODDS_RATIO)).startswith("EIF = φ / (ψ₁ · (1 - ψ₂))\n")


@pytest.mark.parametrize(
    "estimand",
    [
        ODDS_RATIO,
        *(CASES[name] for name in ("att", "late", "napkin")),
        *(random_estimand(s, 2, False) / (1 - random_estimand(s + 50, 2, False) / 7) ** 2 for s in range(8)),
    ],
    ids=range(12),
)
def test_layout_keeps_the_sum(estimand):
    score = ek.eif(estimand)
    terms, denominator = over_common_denominator([tidied(term) for term in score._terms])
    law = next(generic_laws([score.expr, estimand.expr], random.Random(0), estimand.expr))
    for row in map(law.row, list(law.masses)[::5]):
        assert law.evaluate(sp.Add(*terms), row) / law.evaluate(denominator) == law.evaluate(score.expr, row)


def test_steps_show_each_node_with_its_adjoint_and_term():
    steps = ek.eif(CASES["mediation"]).steps()
    assert [(line.node, line.adjoint) for line in steps] == [
        ("ψ", "1"),
        ("η(A, X)", "1(A = 0) · p(X)"),
        ("μ(M, A, X)", "p(M | A = 0, X) · 1(A = 1) · p(X)"),
    ]
    assert all(line.term in str(ek.eif(CASES["mediation"])) and line.term in str(steps) for line in steps)
    assert str(steps).endswith("f(M | A, X) = p(M | A, X)")
    assert r"p(M \mid A = 0, X)" in steps._repr_latex_()


def test_steps_show_signs_and_what_is_integrated_out():
    assert "-1(A = 0) · p(X)" in [line.adjoint for line in ek.eif(CASES["ate"]).steps()]
    assert list(ek.eif(E(mu.at({A: 1 - A}))).steps())[-1].adjoint == "∫ 1(A = 1 - A') · p(A' | X) · p(X) dA'"


def compiled(document, folder):
    """The log of a run that had no error, no missing character and no line past the margin."""
    (folder / "appendix.tex").write_text(document, encoding="ascii")
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "-halt-on-error", "appendix.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", timeout=120)
    assert run.returncode == 0, run.stdout
    log = (folder / "appendix.log").read_text(errors="replace")
    assert not re.findall(r"Overfull \\hbox.*|Missing character.*", log)
    return log


def test_an_appendix_has_every_part():
    document = ek.eif(CASES["mediation"], form="regression").appendix()
    assert re.findall(r"\\section\{(.*)\}", document) == [
        "Estimand",
        "Derivation",
        "Efficient influence function",
        "Remainder",
        "Robust sets",
    ]
    assert document.count(r"\textbf{Step") == 3
    assert "In the regression form" in document
    assert "A given X; A given M, X" in document


def long_formulas():
    """A sum, a fraction and a matrix, each wider than the page."""
    W = Variable("a_covariate_with_quite_a_long_name")
    moments = [E(Y**k, given=[W]) for k in range(1, 9)]
    matrix = [
        [sum(E(Y * k + 1, given=[W]) for k in range(1, 4)), 1 + X],
        [X, sum(k * W**k for k in range(6))],
    ]
    return E(sum(moments) / (1 + W**2)) + E(ek.inverse(matrix)[0, 0])


@needs_pdflatex
@pytest.mark.parametrize(
    "estimand", [E(Y), ek.log(ODDS_RATIO), CASES["front_door"], long_formulas()], ids=range(4)
)
def test_an_appendix_compiles_within_the_margins(estimand, tmp_path):
    compiled(ek.eif(estimand).appendix(), tmp_path)


@needs_pdflatex
def test_names_stay_inert_text(tmp_path):
    (tmp_path / "trap.tex").write_text(r"\typeout{SPRUNG}")
    covariates = ["年齢", "café^^5cinput{trap}~#&{", 'βąß"`', "two\n\nlines", r"\frac{, \,\left\{", "[x]\\"]
    contrast = (r"}\input{trap}", r"\end{document}")
    estimand = ek.catalog.att(r"a_b%$\input", "Годовой_доход_семьи_в_рублях", covariates, contrast)
    document = ek.eif(estimand.named(r"$\input{trap} % effect")).appendix()
    assert "SPRUNG" not in compiled(document, tmp_path)
    assert r"\input" not in document
    assert document.count(r"\end{document}") == 1
    assert r"\codepoint{5E74}" in document


@pytest.mark.parametrize(
    ("number", "text", "latex"),
    [
        (1e-5, "1e-05", r"1 \times 10^{-5}"),
        (2.5e-12, "2.5e-12", r"2.5 \times 10^{-12}"),
        (1 / 3, "1/3", r"\frac{1}{3}"),
        (0.123456789012, "0.123456789012", "0.123456789012"),
        (sp.Rational("0.3333333333333333") ** 2, "1/9", r"\frac{1}{9}"),
        (sp.Rational("1.6487212707001282") ** 2, "2.7182818284590455", "2.7182818284590455"),
        (sp.Rational(2, 77), "2/77", r"\frac{2}{77}"),
    ],
)
def test_a_number_prints_as_it_would_be_written(number, text, latex):
    assert (str(Y * number), (Y * number).latex()) == (f"{text} · Y", rf"{latex}\,Y")


def test_a_name_that_reads_as_arithmetic_is_quoted():
    assert str(ek.eif(E(Variable("dose-1")))).startswith("EIF = `dose-1` - ψ")
