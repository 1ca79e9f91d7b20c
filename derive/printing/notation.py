"""Formulas as a paper would print them: short names for the nuisances, and a legend."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from math import isqrt

import sympy as sp

from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.doses.rates import Rate
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Definition,
    Density,
    Equals,
    Fitted,
    Indicator,
    InverseEntry,
    Label,
    Mean,
    Near,
    Slot,
    applications,
    fingerprint,
    unknown_node,
)
from eifkit.derive.core.parameters import Root, Slope, Unknown, solutions, unknowns, written_slopes
from eifkit.derive.core.vocabulary.functions import Absolute, BlockColumn, Kink, Largest, expit
from eifkit.derive.core.walks import definitions, is_regression, parts_under, variables
from eifkit.derive.printing.bridge_equations import equation_of
from eifkit.derive.printing.hazard_sums import HazardSums, horizon_of, is_written_out, letter_of
from eifkit.derive.printing.layout import is_coefficient
from eifkit.derive.printing.math_mode import aligned, latex_name
from eifkit.derive.printing.numbers import in_decimals
from eifkit.derive.printing.signs import Signs, lowered

_GREEK = {"mu": "μ", "eta": "η", "pi": "π", "psi": "ψ", "theta": "θ"}


class Notation:
    """Names for the definitions under some expressions, and a printer that uses them.

    The definitions that only the `later` expressions use are named last, so they renumber no other.
    """

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        order: Sequence[Slot],
        latex: bool = False,
        later: Sequence[sp.Expr] = (),
    ) -> None:
        self.latex, self.signs = latex, Signs(latex)
        self._texts: dict[sp.Expr, str] = {}
        self._unknowns = sorted({*unknowns(*expressions, *later), *solutions(*expressions)}, key=fingerprint)
        expressions = _with_moments(expressions)
        first, expressions = set(definitions(*expressions)), [*expressions, *_with_moments(later)]
        self._rank = {
            slot: index for index, slot in enumerate(dict.fromkeys([*order, *variables(*expressions)]))
        }
        self._depth: dict[Definition, int] = {}
        for node in definitions(*expressions):
            self._depth[node] = 1 + max((self._depth[child.definition] for child in node.children), default=0)
        self._matrices = sorted(_matrices(expressions), key=fingerprint)
        # A derivative goes by the name of its function.
        named = [node for node in self._depth if not node.varied]
        nodes = sorted(named, key=lambda node: (node not in first, self.position(node)))
        totals, seen = Counter(map(_letter, first.intersection(named))), Counter[str]()
        self._names: dict[Definition, str] = {}
        for node in nodes:
            letter = _letter(node)
            seen[letter] += 1
            is_alone = node in first and totals[letter] == 1
            self._names[node] = self._symbol(letter, None if is_alone else seen[letter])

    def name(self, node: Definition) -> str:
        return self._names[node]

    def __call__(self, expr: sp.Expr) -> str:
        """One formula, with the short names. Sorting asks for each part many times, so texts are kept."""
        if expr not in self._texts:
            self._texts[expr] = self._text(expr)
        return self._texts[expr]

    def _text(self, expr: sp.Expr) -> str:
        match expr:
            case Slot():
                return self._word(expr.title) + "'" * expr.primes
            case Label():
                return self._word(expr.text) if self.latex else repr(expr.text)
            case Apply(definition=Rate() as rate):
                return self.signs.partial(self(rate.along)) + self(type(expr)(rate.of, *expr.args[1:]))
            case Fitted():
                letter, mark, index = self.name(expr.definition).partition("_")
                hatted = self.signs.pick(f"{letter[0]}\u0302{letter[1:]}", rf"\hat{{{letter}}}{mark}{index}")
                return self._call(hatted, expr)
            case Apply():
                return self._call(self.name(expr.definition), expr)
            case Unknown():
                return self._unknown(expr)
            case Root():
                return self._unknown(expr.solution)
            case Slope():
                return self._slope(expr)
            case BlockColumn():
                return self._word(expr.title) + "'" * expr.block.primes
            case Absolute():
                return self.signs.pick(f"|{self(expr.args[0])}|", rf"\lvert {self(expr.args[0])} \rvert")
            case Kink():
                name = self.signs.command(type(expr).__name__[:3].lower())
                return name + self.signs.bracket(", ".join(map(self, expr.args)))
            case Largest():
                return self._largest(expr)
            case expit():
                return self._word("expit") + self.signs.bracket(self(expr.args[0]))
            case Near():
                return f"K_h({self(expr.args[0] - expr.args[1])})"
            case Equals():
                return self._comparison(expr, "=")
            case AtMost():
                return self._comparison(expr, self.signs.at_most)
            case InverseEntry():
                name, entry = self._matrix_name(expr.args[2:]), f"{expr.args[0] + 1},{expr.args[1] + 1}"
                return self.signs.pick(f"{name}⁻¹[{entry}]", f"[{name}^{{-1}}]_{{{entry}}}")
            case sp.Add():
                return " ".join(self._signed(sorted(expr.args, key=self._term_order)))
            case sp.Mul():
                return self._product(expr)
            case sp.Pow():
                return self._product(expr) if _divides(expr) else self._power(expr)
            case sp.Function() if not isinstance(expr, Indicator):
                arguments = ", ".join(map(self, expr.args))
                return self.signs.command(type(expr).__name__) + self.signs.bracket(arguments)
            case sp.Rational() if (decimal := in_decimals(expr, self.latex)) is not None:
                return decimal
            case sp.Atom():
                return sp.latex(expr) if self.latex else str(expr)
            case _:
                raise unknown_node(expr, "the notation")

    def _slope(self, slope: Slope) -> str:
        owner, moving = slope.args[0], slope.args[-1]
        if owner == moving and len(owner.siblings) == 1:
            return f"g'({self(owner)})"
        moment = self(owner) if owner.equation.is_explicit else f"g({self(owner)})"
        return self.signs.partial(self(moving)) + moment

    def _largest(self, side: Largest) -> str:
        options, one = list(map(self, side.options)), self.signs.one
        if len(options) > 2:
            return (
                f"{one}({self._word('argmax')}{self.signs.bracket(', '.join(options))} = {side.position + 1})"
            )
        relation = self.signs.at_most if side.position else ">"
        return f"{one}({options[0]} {relation} {options[1]})"

    def _comparison(self, indicator: Indicator, relation: str) -> str:
        left, right = map(self, indicator.args)
        return self.signs.one + f"({left} {relation} {right})"

    def _power(self, expr: sp.Pow) -> str:
        base, power = self(expr.base), self(expr.exp)
        is_rate = isinstance(expr.base, Apply) and isinstance(expr.base.definition, Rate)
        if is_rate or not isinstance(expr.base, Slot | BlockColumn | Apply):
            base = self.signs.bracket(base)
        elif self.latex:
            base = f"{{{base}}}"
        if self.latex:
            return f"{base}^{{{power}}}"
        return f"{base}^{power}" if expr.exp.is_Integer else f"{base}^({power})"

    def meaning(self, node: Definition) -> str:
        """What a name stands for, such as E[Y | A, X]."""
        bar = self.signs.given(self._list(node.given))
        match node:
            case Mean():
                over = f"_{{{self._list(node.over)}}}" if node.free else ""
                opening, closing = self.signs.pick("[", r"\big["), self.signs.pick("]", r"\big]")
                return f"E{over}{opening}{self(node.integrand)}{bar}{closing}"
            case Density():
                return f"p({self(node.over[0])}{bar})"
            case Solution():
                return equation_of(node, self)
            case FollowUp():
                return self._hazards.meaning(node)
            case Rate():
                return self.signs.partial(self(node.along)) + self.meaning(node.of)
            case _:
                raise unknown_node(node, "the notation")

    def head(self, node: Definition) -> str:
        """A node as its row of a legend begins."""
        return self._hazards.head(node) if isinstance(node, FollowUp) else self(node())

    @property
    def _hazards(self) -> HazardSums:
        return HazardSums(self, self.name, self.latest_first, self.signs)

    def legend(self, *expressions: sp.Expr) -> list[tuple[str, str]]:
        """Pairs of a name and its meaning, for everything that these formulas use."""
        solved = [u for u in solutions(*expressions) if u.equation and not u.equation.is_explicit]
        slopes = written_slopes(*expressions)
        expressions = _with_moments(expressions)
        used = set(definitions(*expressions))
        named = [node for node in self._names if node in used and not is_written_out(node)]
        rows = [(self.head(node), self.meaning(node)) for node in named] + self._hazards.stars(named)
        matrices = _matrices(expressions)
        for entries in (entries for entries in self._matrices if entries in matrices):
            written = tuple(entry.xreplace(slopes) for entry in entries)
            rows.append((self._matrix_name(entries), self._matrix(written)))
        shown = {slope for entries in matrices for slope in written_slopes(*entries)}
        rows += [(self(slope), self(formula)) for slope, formula in slopes.items() if slope not in shown]
        rows += [(f"g({self(unknown)})", f"{self(unknown.moment)} = 0") for unknown in solved]
        for slot in variables(*expressions):
            if slot.columns != (slot.title,):
                rows.append((self(slot), f"({', '.join(map(self._word, slot.columns))})"))
        return rows

    def display(self, left: str, terms: Iterable[sp.Expr], legend: Sequence[tuple[str, str]]) -> str:
        """An equation with one term on each line, and then its legend."""
        rows = self.rows(left, terms, legend)
        return aligned(rows) if self.latex else "\n".join(rows)

    def rows(self, left: str, terms: Iterable[sp.Expr], legend: Sequence[tuple[str, str]]) -> list[str]:
        return self._laid_out(left, self._signed(terms), legend)

    def _laid_out(self, left: str, signed: Sequence[str], legend: Sequence[tuple[str, str]]) -> list[str]:
        first, *rest = signed or ["0"]
        if self.latex:
            lines = [f"{left} &= {first}", *(rf"&\quad {term}" for term in rest)]
            defined = [f"{name} &= {meaning}" for name, meaning in legend]
            if defined:
                defined[0] = r"\text{where}\quad " + defined[0]
            return lines + defined
        lines = [f"{left} = {first}", *(" " * (len(left) + 1) + term for term in rest)]
        if legend:
            lines += ["where", *(f"  {name} = {meaning}" for name, meaning in legend)]
        return lines

    def definition_of(self, expr: sp.Expr) -> str:
        """An expression spelled out, with the legend that it needs."""
        legend = self.legend(expr)
        if isinstance(expr, Apply) and expr == expr.definition() and not expr.definition.varied:
            legend = [row for row in legend if row[0] != self.head(expr.definition)]
            head = self.meaning(expr.definition)
        else:
            head = self(expr)
        if not legend:
            return head
        if self.latex:
            lines = [f"&{head}", *(rf"&\quad {a} = {b}" for a, b in legend)]
            return aligned(lines)
        return "\n".join([head, "where", *(f"  {a} = {b}" for a, b in legend)])

    def _unknown(self, unknown: Unknown) -> str:
        if unknown.equation and unknown.equation.is_explicit:
            return self(unknown.moment)
        namesakes = [other for other in self._unknowns if other.title == unknown.title]
        name = "theta" if unknown.title == "θ" else self._word(unknown.title)
        is_numbered = len(namesakes) > 1 and unknown in namesakes
        return self._symbol(name, namesakes.index(unknown) + 1 if is_numbered else None)

    def _word(self, name: str) -> str:
        return latex_name(name) if self.latex else name

    def _symbol(self, letter: str, index: int | None) -> str:
        if self.latex:
            name = f"\\{letter}" if letter in _GREEK else letter
            return f"{name}_{{{index}}}" if index else name
        name = _GREEK.get(letter, letter)
        return name + lowered(index) if index else name

    def position(self, node: Definition) -> tuple[object, ...]:
        """A key that sorts regressions first, then nested means, densities and numbers."""
        is_density = isinstance(node, Density)
        sign = 1 if is_density else -1
        ranks = [
            sorted(sign * self._rank[slot.variable] for slot in part) for part in (node.over, node.slots)
        ]
        children = [] if node.slots else node.children
        first = min((self.position(child.definition) for child in children), default=())
        return not node.slots, is_density, self._depth[node], first, ranks, horizon_of(node), node.digest

    def latest_first(self, slots: Iterable[Slot]) -> list[Slot]:
        return sorted(slots, key=lambda slot: (-self._rank[slot.variable], slot.primes))

    def _list(self, slots: Iterable[Slot]) -> str:
        return ", ".join(map(self, self.latest_first(slots)))

    def _call(self, name: str, application: Apply) -> str:
        node, binding = application.definition, application.binding

        def arguments(slots: Iterable[Slot]) -> str:
            return ", ".join(self(binding[slot]) for slot in self.latest_first(slots))

        match node:
            case Mean() | Solution():
                return f"{name}({arguments(node.slots)})" if node.slots else name
            case Density():
                return f"{name}({arguments(node.over)}{self.signs.given(arguments(node.given))})"
            case FollowUp():
                return self._hazards.call(name, application)
            case _:
                raise unknown_node(node, "the notation")

    def _term_order(self, term: sp.Expr) -> tuple[object, ...]:
        depth = max((self._depth[node.definition] for node in applications(term)), default=0)
        return term.as_coeff_Mul()[0].is_negative, depth, bool(term.is_number), self(term)

    def _signed(self, terms: Iterable[sp.Expr]) -> list[str]:
        parts: list[str] = []
        for term in terms:
            negative = term.as_coeff_Mul()[0].is_negative
            text = self.as_factor(-term) if negative else self(term)
            if not parts:
                parts.append("-" + text if negative else text)
            elif negative:
                parts.append(f"- {text}")
            elif text.startswith("-"):
                parts.append(f"- {text[1:]}")
            else:
                parts.append(f"+ {text}")
        return parts

    def as_factor(self, expr: sp.Expr) -> str:
        """A formula, in brackets if it is a sum."""
        return self.signs.bracket(self(expr)) if expr.is_Add else self(expr)

    def _product(self, expr: sp.Expr) -> str:
        coefficient, factors = expr.as_coeff_mul()
        constant, varying = sp.sift(factors, is_coefficient, binary=True)
        if not all(map(_divides, constant)) and set(map(_divides, varying)) == {True, False}:
            # What is the same in every row stands apart, so that a weight is seen whole.
            front = self._product(sp.Mul(coefficient, *constant, evaluate=False))
            return front + self.signs.times + self(sp.Mul(*varying))
        above, below, sums = [], [], []
        ordered = sorted(factors, key=lambda factor: (not isinstance(factor, Indicator), self._key(factor)))
        for factor in ordered:
            if _divides(factor):
                below.append(self.as_factor(factor.base**-factor.exp))
            elif factor.is_Add or is_written_out(factor):
                sums.append(self.as_factor(factor))
            else:
                above.append(self(factor))
        if abs(coefficient) != 1:
            above.insert(0, self(abs(coefficient)))
        if below:
            if not above:
                above, sums = sums, []
            above = [self._fraction(above, below)]
        sign = "-" if coefficient.is_negative else ""
        return sign + self.signs.times.join(above + sums)

    def _fraction(self, above: Sequence[str], below: Sequence[str]) -> str:
        times = self.signs.times
        top, bottom = times.join(above) or "1", times.join(below)
        if self.latex:
            return rf"\frac{{{top}}}{{{bottom}}}"
        return f"{top} / ({bottom})" if len(below) > 1 else f"{top} / {bottom}"

    def _key(self, factor: sp.Expr) -> str:
        return self(factor.base if factor.is_Pow else factor)

    def _matrix_name(self, entries: tuple[sp.Expr, ...]) -> str:
        return self._symbol("K", self._matrices.index(entries) + 1 if len(self._matrices) > 1 else None)

    def _matrix(self, entries: tuple[sp.Expr, ...]) -> str:
        size = isqrt(len(entries))
        rows = [
            self.signs.pick(", ", " & ").join(map(self, entries[i * size : (i + 1) * size]))
            for i in range(size)
        ]
        return self.signs.pick(
            f"[{'; '.join(rows)}]", r"\begin{pmatrix}" + r" \\ ".join(rows) + r"\end{pmatrix}"
        )


def _with_moments(expressions: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
    moments = (solution.moment for solution in solutions(*expressions))
    return (*expressions, *moments, *written_slopes(*expressions).values())


def _matrices(expressions: Sequence[sp.Expr]) -> set[tuple[sp.Expr, ...]]:
    return {entry.args[2:] for entry in parts_under(InverseEntry, *expressions)}


def _divides(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_negative)


def _letter(node: Definition) -> str:
    match node:
        case Mean() if not node.slots:
            return "psi"
        case Mean():
            return "mu" if is_regression(node) else "eta"
        case Density():
            return "pi" if node.over[0].nature == "discrete" else "f"
        case Solution():
            return "q" if isinstance(node, DualBridge) else "h"
        case FollowUp():
            return letter_of(node)
        case _:
            raise unknown_node(node, "the notation")
