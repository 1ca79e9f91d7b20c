"""Reports as tables, as text at a prompt and as HTML in a notebook. Names from the data always stay text."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

from eifkit.estimate.inference.uncertainty import Inference

#: A heading, which may be empty, and the text or the table under it.
Section = tuple[str, str | pd.DataFrame]
#: Notebooks typeset what lies between dollar signs, except under these classes.
_INERT = "tex2jax_ignore mathjax_ignore"
_NUMBER = "{:.4g}".format


class Tables(ABC):
    """Something that shows as a few titled tables."""

    @abstractmethod
    def _sections(self) -> Iterable[Section]: ...

    def __repr__(self) -> str:
        sections = [(title, _as_text(body)) for title, body in self._sections() if len(body)]
        return "\n\n".join(f"{title}\n{text}" if title else text for title, text in sections)

    def _repr_html_(self) -> str:
        sections = [(escape(title), _as_html(body)) for title, body in self._sections() if len(body)]
        return inert("".join(f"<p><b>{title}</b></p>{html}" if title else html for title, html in sections))


def estimate_table(inference: Inference, level: float, simultaneous: bool = False) -> pd.DataFrame:
    """A row for each estimate, with its standard error and interval."""
    lower, upper = inference.interval(level, simultaneous)
    return pd.DataFrame(
        {"estimate": inference.values, "std_error": inference.std_errors, "lower": lower, "upper": upper}
    )


def rounded(estimate: float, lower: float, upper: float) -> list[str]:
    """An estimate and its limits, to the same decimals: enough for two digits of the width, and three of each."""
    sizes = [size for size in (10 * (upper - lower), max(abs(estimate), upper - lower)) if 0 < size < np.inf]
    decimals = max([0, *(2 - int(np.floor(np.log10(size))) for size in sizes)])
    if decimals > 8 or abs(estimate) >= 1e12:
        return [f"{value:.3g}" for value in (estimate, lower, upper)]
    return [f"{value:z,.{decimals}f}" for value in (estimate, lower, upper)]


def inert(html: str) -> str:
    return f'<div class="{_INERT}">{html}</div>'


def _as_text(body: str | pd.DataFrame) -> str:
    if isinstance(body, str):
        return "\n".join(fill(line, 110, subsequent_indent="  ") for line in body.splitlines())
    return body.to_string(float_format=_NUMBER, na_rep="-", index=has_labels(body))


def _as_html(body: str | pd.DataFrame) -> str:
    if isinstance(body, str):
        return "".join(f"<p>{escape(line)}</p>" for line in body.splitlines())
    with pd.option_context("display.max_colwidth", None):
        return body.to_html(escape=True, float_format=_NUMBER, na_rep="", index=has_labels(body), border=0)


def has_labels(frame: pd.DataFrame) -> bool:
    return not isinstance(frame.index, pd.RangeIndex)
