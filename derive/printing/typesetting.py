"""LaTeX for pdflatex: inert text, and formulas that break across lines."""

from __future__ import annotations

import re
import unicodedata

PREAMBLE = r"""\documentclass{article}
\usepackage[margin=25mm]{geometry}
\usepackage{amsmath,graphicx}
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\raggedright
% A formula is a paragraph, so that it breaks at signs and commas and across pages.
\newenvironment{formula}
  {\par\leftskip=4.5em \lineskiplimit=4pt \lineskip=4pt
   \binoppenalty=0 \relpenalty=800 \noindent\hspace*{-3em}$\displaystyle}
  {$\par}
% What cannot break is shrunk to the line.
\newcommand{\fit}[1]{{\sbox0{$#1$}\ifdim\wd0>.8\linewidth\resizebox{.8\linewidth}{!}{\usebox0}\else#1\fi}}
% A fraction that is too wide is written with a slash, which can break.
\newcommand{\ratio}[2]{\begingroup\sbox0{$\displaystyle\frac{#1}{#2}$}%
  \ifdim\wd0>.7\linewidth\endgroup\bigl\{#1\bigr\}\big/\penalty100\bigl\{#2\bigr\}%
  \else\endgroup\frac{#1}{#2}\fi}
% A character that pdflatex has no font for is shown by its Unicode number.
\newcommand{\codepoint}[1]{\mbox{\scriptsize[#1]}\allowbreak}"""

_SPECIAL = {
    **{character: "\\" + character for character in "%#&_"},
    **{"\\": r"$\backslash$", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$", "|": "$|$"},
    # In math mode these need no font beyond Computer Modern.
    **{character: f"$\\{character}$" for character in "{}$"},
    **{'"': "''", "`": "{`}"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK_ALPHABET = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_SYMBOLS = {
    **{chr(ord("α") + i): "\\" + name for i, name in enumerate(_GREEK_ALPHABET.split(" "))},
    **{chr(ord("₀") + i): f"_{{{i}}}" for i in range(10)},
    **{"·": r"\cdot", "×": r"\times", "≤": r"\le", "²": "^2", "√": r"\surd", "Δ": r"\Delta"},
}
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "ø": "o", "Ø": "O", "œ": "oe", "Œ": "OE"}


def prose(words: str) -> str:
    """Any text as inert LaTeX, outside math mode."""
    return "".join(_SPECIAL.get(c, c) if c.isprintable() else " " for c in words)


def formula(math: str) -> str:
    """One formula as `Notation` writes it, set so that no part runs off the page."""
    math = re.sub(r"\\mathrm\{(?:\\.|[^\\{}]|\{[^{}]*\})*\}", _fitted, math)
    for plain, breakable in {
        r"\left\{": r"\bigl\{",
        r"\right\}": r"\bigr\}",
        r"\frac{": r"\ratio{",
        r"\,": r"\,\penalty500 ",
        ", ": r",\penalty900 ",
        r"\begin{pmatrix}": r"\fit{\begin{pmatrix}",
        r"\end{pmatrix}": r"\end{pmatrix}}",
    }.items():
        math = math.replace(plain, breakable)
    return f"\\begin{{formula}}{math}\\end{{formula}}"


def formulas(block: str) -> list[str]:
    """Each row of an `aligned` environment as a formula of its own."""
    inside = block.removeprefix("\\begin{aligned}\n").removesuffix("\n\\end{aligned}")
    if inside == block:
        return [formula(block)]
    rows = [re.sub(r"(?<!\\)&", "{}", row, count=1) for row in inside.split(" \\\\\n")]
    where = r"\text{where}\quad "
    paragraphs = []
    for row in rows:
        lead = "where\n" if row.startswith(where) else ""
        paragraphs.append(lead + formula(row.removeprefix(where)))
    return paragraphs


def document(paragraphs: list[str]) -> str:
    """A whole document in ASCII, which compiles whatever the characters of the names."""
    body = unicodedata.normalize("NFC", "\n\n".join(paragraphs))
    return f"{PREAMBLE}\n\\begin{{document}}\n\n{''.join(map(_ascii, body))}\n\n\\end{{document}}\n"


def _fitted(name: re.Match[str]) -> str:
    return rf"\fit{{{name[0]}}}" if len(name[0]) > 40 else name[0]


def _ascii(character: str) -> str:
    if character.isascii():
        return character
    if character in _SYMBOLS:
        return rf"\ensuremath{{{_SYMBOLS[character]}}}"
    if character in _LETTERS:
        return f"{{\\{_LETTERS[character]}}}"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return rf"\codepoint{{{ord(character):04X}}}"
