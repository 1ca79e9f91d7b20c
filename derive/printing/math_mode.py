"""LaTeX for math mode: any name made inert, and rows of equations."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable

_ESCAPES = {
    **{character: "\\" + character for character in "{}%#&$_ "},
    **{"\\": r"\backslash{}", "^": r"{\wedge}", "~": r"{\sim}", "'": r"\text{'}", "-": r"\text{-}"},
    **{"<": r"{<}", ">": r"{>}"},
}
#: The Greek letters that LaTeX has a command for.
_COMMANDS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def latex_name(name: str) -> str:
    """Any text as inert LaTeX for math mode."""
    if len(name) == 1 and name.isascii() and name.isalpha():
        return name
    return rf"\mathrm{{{''.join(map(_latex_character, name))}}}"


def latex_letter(stem: str) -> str:
    """A name for math mode, in which a Greek letter is its command."""
    if len(stem) != 1 or stem not in _COMMANDS:
        return latex_name(stem)
    word = unicodedata.name(stem).split()[-1].lower().replace("lamda", "lambda")
    return "\\" + (word.capitalize() if stem.isupper() else word)


def aligned(rows: Iterable[str]) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def _latex_character(character: str) -> str:
    if not character.isprintable():
        return "?"
    if not character.isascii():
        return rf"\text{{{character}}}"
    return _ESCAPES.get(character, character)
