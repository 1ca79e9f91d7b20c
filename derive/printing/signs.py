"""The signs that text and LaTeX spell differently."""

from __future__ import annotations

from dataclasses import dataclass

DIGITS, SUBSCRIPTS = "0123456789", "₀₁₂₃₄₅₆₇₈₉"


@dataclass(frozen=True)
class Signs:
    latex: bool

    def pick(self, text: str, latex: str) -> str:
        return latex if self.latex else text

    @property
    def times(self) -> str:
        return self.pick(" · ", r"\,")

    @property
    def one(self) -> str:
        """The sign of an indicator."""
        return self.pick("1", r"\mathbf{1}")

    @property
    def at_most(self) -> str:
        return self.pick("≤", r"\le")

    @property
    def at_least(self) -> str:
        return self.pick("≥", r"\ge")

    def given(self, conditions: str) -> str:
        """A bar and the conditions, or nothing if there are none."""
        return self.pick(" | ", r" \mid ") + conditions if conditions else ""

    def bracket(self, formula: str) -> str:
        return self.pick(f"({formula})", rf"\left\{{{formula}\right\}}")

    def partial(self, variable: str) -> str:
        return self.pick(f"∂_{variable} ", rf"\partial_{{{variable}}} ")

    def command(self, function: str) -> str:
        """The name of a function that LaTeX has a command for, such as log."""
        return self.pick(function, f"\\{function}")

    def words(self, text: str) -> str:
        return self.pick(text, rf"\text{{{text}}}")


def lowered(number: int) -> str:
    return str(number).translate(str.maketrans(DIGITS, SUBSCRIPTS))
