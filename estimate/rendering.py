"""Reports as text at a prompt and as HTML in a notebook. Names from the data always stay text."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from html import escape
from textwrap import fill

import pandas as pd

#: A heading, which may be empty, and the text or the table under it.
Section = tuple[str, str | pd.DataFrame]
#: Notebooks typeset what lies between dollar signs, except under these classes.
_INERT = "tex2jax_ignore mathjax_ignore"


class Report(ABC):
    """Something that shows as a few titled tables."""

    @abstractmethod
    def _sections(self) -> Iterable[Section]: ...

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{title}\n" * bool(title) + _as_text(body) for title, body in self._sections() if len(body)
        )

    def _repr_html_(self) -> str:
        parts = [
            f"<p><b>{escape(title)}</b></p>" * bool(title) + _as_html(body)
            for title, body in self._sections()
            if len(body)
        ]
        return inert("".join(parts))


def inert(html: str) -> str:
    return f'<div class="{_INERT}">{html}</div>'


def html_table(frame: pd.DataFrame, digits: int = 4) -> str:
    with pd.option_context("display.max_colwidth", None):
        return frame.to_html(
            escape=True, float_format=f"{{:.{digits}g}}".format, na_rep="", index=_has_labels(frame), border=0
        )


def _as_text(body: str | pd.DataFrame) -> str:
    if isinstance(body, str):
        return "\n".join(fill(line, 110, subsequent_indent="  ") for line in body.splitlines())
    return body.to_string(float_format="{:.4g}".format, na_rep="-", index=_has_labels(body))


def _as_html(body: str | pd.DataFrame) -> str:
    if isinstance(body, str):
        return "".join(f"<p>{escape(line)}</p>" for line in body.splitlines())
    return html_table(body)


def _has_labels(frame: pd.DataFrame) -> bool:
    return not isinstance(frame.index, pd.RangeIndex)
