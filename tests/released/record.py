"""Write stored/ from a release. With the Python that has the release installed, in this checkout:

PYTHONPATH=tests python -m released.record path/to/the/release
"""

import inspect
import json
import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from manual import blocks
from released import examples, surface


def manual(pages):
    """The pages' Python blocks and `eifkit` commands, without their prose."""
    parts = ["# The released manual's examples\n\n`record.py` writes this copy. Never edit it.\n"]
    for name, text in pages.items():
        code = [block for block in blocks(text) if examples.is_example(block)]
        if code:
            parts.append(f"## {name}\n")
        for number, block in enumerate(code, 1):
            parts.append(f"{name}:{number}\n\n```{block.language}\n{block.text}```\n")
    return "\n".join(parts)


def names(pages):
    """Every name of a public module, and those attributes of classes and results that the manual names."""
    code = re.findall(r"```.*?```|`[^`\n]*`", "\n".join(pages.values()), flags=re.DOTALL)
    documented = set(re.findall(r"[`.](\w+)", " ".join(code)))
    found = {}
    for title, owner in surface.owners().items():
        if title == "eifkit.models.protocol":
            paths = _defined_in(owner)
        elif title == surface.LAW:
            paths = ["coefficients", "scale"]
        elif inspect.ismodule(owner):
            paths = owner.__all__
        else:
            paths = [name for name in dir(owner) if name in documented and not name.startswith("_")]
        found[title] = {path: surface.described(owner, path) for path in paths}
    return found


def _defined_in(module):
    paths = ["Array", "Values"]
    for name, item in vars(module).items():
        if getattr(item, "__module__", None) == module.__name__:
            paths.append(name)
            if inspect.isclass(item):
                members = {*dir(item), *getattr(item, "__dataclass_fields__", ())}
                paths += [f"{name}.{member}" for member in sorted(members) if not member.startswith("_")]
    return paths


def _write(name, content):
    text = json.dumps(content, indent=1, ensure_ascii=False)
    (examples.STORED / name).write_text(text + "\n", encoding="utf-8")


def main(release):
    paths = [release / "README.md", *sorted((release / "docs").glob("*.md"))]
    pages = {path.name: path.read_text(encoding="utf-8") for path in paths}
    (examples.STORED / "manual.md").write_text(manual(pages), encoding="utf-8")
    _write("surface.json", {"names": names(pages), "options": surface.options()})
    records = {}
    for page in examples.pages():
        with TemporaryDirectory() as folder, chdir(folder):
            records[page] = examples.run(page)
    _write("records.json", {"arithmetic": examples.arithmetic(), "pages": records})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
