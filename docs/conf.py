"""The manual as a searchable site, by `make docs`. It needs no network: mathematics becomes MathML as it is built."""

import re
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import eifkit as ek
from eifkit.derive.core.doses.policies import fixed_doses

project = html_title = "eifkit"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "docs", "docs/*.md"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
# A browser lets no local file fetch another, as the excerpts under search results would.
html_show_search_summary = False
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False


def _with_contents(readme: str) -> str:
    """The README is the first page, and its tables of pages are the site's navigation."""
    trees = []
    for section in re.split(r"^#{2,3} ", readme[readme.index("\n## Manual") :], flags=re.MULTILINE)[1:]:
        pages = "\n".join(
            f"{title} <{page}>"
            for title, page in re.findall(r"^\| \[(.*?)\]\((docs/\S+)\.md\)", section, re.MULTILINE)
        )
        if pages:
            trees.append(f"```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n{pages}\n```")
    return "\n\n".join([readme, *trees])


def _typeset(catalog: str) -> str:
    """The catalog with its formulas as mathematics. In the repository they are text, which reads anywhere."""
    arguments = runpy.run_path(str(Path(__file__).with_name("make_catalog.py")))["arguments"]
    for name in ek.catalog.__all__:
        made = getattr(ek.catalog, name)(**arguments(name))
        for estimand in made.values() if isinstance(made, Mapping) else [made]:
            kernel = "gaussian" if fixed_doses(estimand.expr) else None
            for formula in estimand, ek.eif(estimand, kernel=kernel):
                notes = [line for line in str(formula).splitlines() if line.startswith("Note: ")]
                typeset = "\n\n".join([f"```math\n{formula.latex()}\n```", *notes])
                catalog = catalog.replace(f"```text\n{formula}\n```", typeset)
    return catalog


def _read(app: Any, name: str, source: list[str]) -> None:
    if name == "README":
        source[0] = _with_contents(source[0])
    elif name == "docs/catalog":
        source[0] = _typeset(source[0])


def _mathml(writer: Any, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{split}")
    markup = convert(latex, display="block" if is_block else "inline")
    # Chromium does not read the attribute that aligns a column.
    markup = re.sub(
        r'<mtd columnalign="(\w+)"', r'\g<0> style="text-align: -webkit-\1; padding: 0.3ex 0.1em"', markup
    )
    writer.body.append(f'<div style="overflow-x: auto; margin: 1em 0">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def _index(app: Any, error: Exception | None) -> None:
    if error is None:
        (Path(app.outdir) / "index.html").write_bytes((Path(app.outdir) / "README.html").read_bytes())


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _read)
    app.connect("build-finished", _index)
