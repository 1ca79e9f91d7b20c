"""The library's messages in the command's terms: options in place of arguments, and words in place of tuples."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

_FIT_OPTIONS = (
    "models method variance resamples form folds repeats weights cluster missing by clip kernel bandwidth contrast "
    "stabilise benchmark sample"
)
_PHRASES = {
    r"\bresult\.(weights|diagnostics\(\))": "the diagnostics",
    r"\bresult\.sampling": "the lines under Sampling",
    r"\bresult\.nuisances": "--json",
    r" Their fits are in result\.parts\.": "",
    r", and result\.parts holds them all": "",
    r", or pass a list of imputed frames": "",
    r"Fit such an estimand alone: catalog\.ate, att or risk_ratio": "Use --estimand ate, att or risk-ratio",
    r"\buse catalog\.ate\b": "use --estimand ate",
    r"Fit fewer, or read to_frame\(\)": "Ask for fewer",
    r"\bbenchmark takes": "--benchmark takes",
}
_ITEM = r"""(?:'[^'\n]*'|-?\d[\d.e+-]*)"""
_COLLECTION = re.compile(rf"(?<!\S)[(\[]{_ITEM}(?:, {_ITEM})*,?[)\]]")
# A model's description, such as GLM(normal: a + x), is no advice.
_PYTHON = re.compile(
    r"\b(?:ek|eifkit|result|catalog|pandas)\.[A-Za-z]|(?<![\w-])[a-z_]+=(?!\d)|\b(?:GLM|BART|Variable)\((?!\w+:|\d)"
)


@dataclass(frozen=True)
class Wording:
    #: The option of each argument that is not one of `fit`'s.
    flags: Mapping[str, str]
    #: Text from the user's file, which stays as it is.
    names: Collection[str]
    by: str | None

    def of_output(self, text: str) -> str:
        """For any text, tables and formulas included."""
        return self._outside_names(text, is_message=False)

    def of_message(self, text: str) -> str:
        """For an error, a warning or a note. Advice that no option can follow is marked as being for Python."""
        return self._outside_names(text, is_message=True)

    def _outside_names(self, text: str, is_message: bool) -> str:
        names = sorted((name for name in self.names if re.search(r"[=.(\[]", name)), key=len, reverse=True)
        for number, name in enumerate(names):
            text = text.replace(name, f"\0{number}\0")
        text = self._with_flags(text)
        if is_message:
            text = _COLLECTION.sub(_in_words, text)
            text = " ".join(map(self._marked, re.split(r"(?<=\.) (?=[A-Z])", text)))
        return re.sub("\0(\\d+)\0", lambda match: names[int(match[1])], text) if names else text

    def _with_flags(self, text: str) -> str:
        flags = {name: f"--{name}" for name in _FIT_OPTIONS.split()} | dict(self.flags)

        def flag(match: re.Match[str]) -> str:
            name, word, digits = match.groups()
            # With --by method, "method=1" is the label of a subgroup.
            if name == self.by and digits:
                return match[0]
            value = word or digits
            if value and " " in value:
                value = f'"{value}"'
            return f"{flags[name]} {value}" if value else flags[name]

        text = re.sub(
            rf"""(?<![\w'"-])({"|".join(flags)})=(?:"([^"\n]+)"|(-?\d+)\b|(?=[\s,.]))""", flag, text
        )
        for pattern, words in _PHRASES.items():
            text = re.sub(pattern, words, text)
        # An error about an argument starts with its name.
        return re.sub(
            rf"^({'|'.join(flags)})(?= (?:must|is the|takes) )", lambda match: flags[match[1]], text
        )

    def _marked(self, sentence: str) -> str:
        plain = sentence.replace(f"{self.by}=", "")
        if _PYTHON.search(plain) and "Python" not in plain:
            return f"{sentence.removesuffix('.')} (in Python)."
        return sentence


def _in_words(match: re.Match[str]) -> str:
    try:
        parts = ast.literal_eval(match[0])
    except (ValueError, SyntaxError):
        return match[0]
    if isinstance(parts, list):
        return ", ".join(map(repr, parts))
    if isinstance(parts, tuple) and any(isinstance(part, str) for part in parts):
        return repr(", ".join(map(str, parts)))
    return ",".join(map(str, parts)) if isinstance(parts, tuple) else match[0]
