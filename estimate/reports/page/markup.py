"""The pieces of a page. Each takes plain text and escapes it, so nothing from the data is ever markup."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from io import BytesIO
from numbers import Integral, Real
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from eifkit.estimate.reports.layouts import in_words
from eifkit.estimate.reports.rendering import has_labels

#: The browser is to run no script and fetch nothing, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 58rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.25; margin-bottom: .5rem }
h2 { font-size: 1.25rem; margin-top: 2.4rem; padding-bottom: .2rem; border-bottom: 1px solid #ccd3dc }
h3 { font-size: 1rem; margin: 1.5rem 0 .4rem }
h2, h3 { break-after: avoid }
nav a { margin-right: 1rem; color: #17609c; text-decoration: none; white-space: nowrap }
.answer { font-size: 1.1rem; background: #eef4fa; padding: .8rem 1rem; border-radius: 6px }
.warning { background: #fff5e3; border-left: 4px solid #c97a00; padding: .5rem .9rem }
.wide { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25rem .6rem; text-align: left; border-bottom: 1px solid #e1e6ec }
thead th { border-bottom: 2px solid #9aa5b1; vertical-align: bottom }
tbody th { font-weight: 500 }
.number { text-align: right }
dl { display: grid; grid-template-columns: 8rem minmax(0, 1fr); gap: .15rem 1rem }
dt { grid-column: 1; color: #566170 }
dd { grid-column: 2; margin: 0 }
pre { background: #f5f6f8; padding: .8rem; font-size: .85rem; white-space: pre-wrap; border-radius: 6px }
img { max-width: 100%; display: block; margin: 1rem 0 }
"""


def document(title: str, lead: str, sections: Mapping[str, Iterable[str]]) -> str:
    """`lead` and the sections' bodies are markup from this module."""
    links = " ".join(f'<a href="#part{n}">{escape(name)}</a>' for n, name in enumerate(sections))
    parts = (
        f'<h2 id="part{n}">{escape(name)}</h2>\n' + "\n".join(body)
        for n, (name, body) in enumerate(sections.items())
    )
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<title>{escape(title)}</title>\n<link rel="icon" href="data:,">\n<style>{_STYLE}</style>\n</head>\n<body>',
        f"<h1>{escape(title)}</h1>\n<nav>{links}</nav>",
        lead,
        *parts,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def paragraph(text: str, kind: str = "plain") -> str:
    return f'<p class="{escape(kind)}">{escape(text)}</p>'


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def verbatim(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def titled(lines: Mapping[str, Sequence[str]]) -> str:
    entries = (
        f"<dt>{escape(title)}</dt>" + "".join(f"<dd>{escape(line)}</dd>" for line in body)
        for title, body in lines.items()
        if body
    )
    return f"<dl>{''.join(entries)}</dl>"


def table(
    frame: pd.DataFrame, words: Sequence[str] = ("weight", "covariate", "estimand", "nuisance", "propensity")
) -> str:
    """The columns `words` are set to the left, and the others to the right."""
    sides = ["plain" if name in words else "number" for name in frame.columns]

    def row(tag: str, label: str, cells: Iterable[str]) -> str:
        first = f"<th>{escape(label)}</th>" if has_labels(frame) else ""
        rest = (
            f'<{tag} class="{side}">{escape(cell)}</{tag}>' for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{first}{''.join(rest)}</tr>"

    head = row("th", "", (name if " " in name else name.replace("_", " ") for name in frame.columns))
    body = "".join(row("td", in_words(label), map(_cell, cells)) for label, *cells in frame.itertuples())
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _cell(value: Any) -> str:
    if isinstance(value, Integral) or not isinstance(value, Real):
        return in_words(value)
    number = float(value)
    if pd.isna(number):
        return ""
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}"


def picture(figure: Figure, description: str) -> str:
    """As an image, in which a browser runs nothing. Its text takes the browser's fonts, which know more scripts."""
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "eifkit"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support|constrained_layout")
        figure.savefig(buffer := BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}">'
