"""Every block of the manual runs, or is listed here with the reason why it need not.

A page's blocks run in order, in one folder and one namespace. A text or JSON block that directly follows
code is what that code prints. A page that starts with its released examples is held to their numbers too.
"""

import json
import re
import runpy
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pytest
from command_line import command
from manual import GUARD, blocks, commands, is_code, is_eifkit
from released import agreement, examples

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

#: Shell commands that these tests do not run, as patterns of the whole command.
RUN_ELSEWHERE = {
    r"make (demo|docs|test)": "They install the package, build the site and run these tests.",
    r"\.venv/bin/python benchmarks/[\w/]+\.py( [\w/.-]+)*": "A benchmark takes minutes, and needs an idle machine.",
    r"python3 -m venv build/peers && build/peers/bin/pip install( [\w=.]+)+": "It installs a benchmark's peers.",
}
#: Blocks that are neither code nor its output, by their page and how they start.
NOT_OUTPUT = {
    ("architecture.md", "derive/"): "A diagram.",
    ("architecture.md", "Job ->"): "A diagram.",
    ("api.md", ">>> "): "The page is generated, and test_docstrings.py runs its examples.",
    ("catalog.md", ""): "The page is generated, and test_catalog_page.py checks that it is current.",
    ("scale.md", '{"format"'): "A checkpoint, which is held to a real one when its page runs.",
}


def run_shell(block, recorder):
    for words in commands(block):
        if is_eifkit(words):
            code, out, err = command(*words[1:])
            assert (code, err) == (0, ""), shlex.join(words)
            recorder.add_output(words[1:], out)
            print(out, end="")
            continue
        line = " ".join(words)
        assert any(re.fullmatch(pattern, line) for pattern in RUN_ELSEWHERE), f"Nothing runs: {line}"
        assert all((ROOT / word).exists() for word in words if word.endswith(".py")), line
        assert words[0] != "make" or f"\n{words[1]}:" in (ROOT / "Makefile").read_text(encoding="utf-8")


def run_page(name, text, released=()):
    """Run a page, and return the records of the `released` blocks that it starts with."""
    found = blocks(text)
    for block in found:
        is_listed = any(page == name and block.text.startswith(start) for page, start in NOT_OUTPUT)
        assert is_code(block) or block.language == "math" or is_listed, f"Nothing checks: {block.text}"
    if any(GUARD in block.text for block in found):
        run_script([block for block in found if is_code(block)])
        return {}
    namespace, recorder = {"__name__": "example"}, examples.Recorder(name, released)
    for block in filter(is_code, found):
        with redirect_stdout(StringIO()) as printed, recorder.watching(block, namespace):
            if block.language == "sh":
                run_shell(block, recorder)
            else:
                exec(compile(block.text, name, "exec"), namespace)
        assert block.output is None or printed.getvalue() == block.output, (
            f"It prints something else: {block.text}"
        )
    return recorder.records


def run_script(code):
    """New processes import the main module, so a page that starts any runs as one real script."""
    assert all(block.language == "python" and block.output is None for block in code)
    Path("example.py").write_text("\n".join(block.text for block in code), encoding="utf-8")
    script = [sys.executable, "-W", "error::UserWarning", "example.py"]
    done = subprocess.run(script, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode(errors="replace")


def check_checkpoint(shown, written):
    """The header is the real one, and a run has the real fields. The numbers are only for illustration."""
    header, run, *_ = map(json.loads, shown.splitlines())
    real_header, real_run, *_ = map(json.loads, written.splitlines())
    assert header == real_header
    assert list(run) == list(real_run)
    (row,), (real_row,) = run["rows"], real_run["rows"]
    assert list(row) == list(real_row)
    assert row["estimand"] == real_row["estimand"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    if examples.is_continued(page.name, text):
        agreement.check(page.name, run_page(page.name, text, examples.pages()[page.name]))
    else:
        run_page(page.name, text)
    if page.name == "scale.md":
        (shown,) = [block.text for block in blocks(text) if block.language == "json"]
        check_checkpoint(shown, Path("study.jsonl").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("```sh\nls\n```", "Nothing runs"),
        ("```sh\nmake test && ls\n```", "Nothing runs"),
        ("```sh\n.venv/bin/python benchmarks/absent.py\n```", "absent.py"),
        ("```sh\neifkit derive A->Y --outcome Y --do A=1\n```", "eifkit derive"),
        ("```bash\neifkit demo\n```", "Nothing checks"),
        ("Prose.\n\n```text\n2\n```", "Nothing checks"),
        ("```python\nprint(1)\n```\n\n```text\n2\n```", "prints something else"),
        (f"```python\n{GUARD}\n    raise SystemExit('it ran')\n```", "it ran"),
    ],
)
def test_a_wrong_or_unchecked_block_fails(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError, match=message):
        run_page("page.md", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "Run python docs/make_api.py."
