import os
import re
import shlex
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import pytest
from command_line import command

import eifkit as ek
from eifkit.derive.finite.verdicts import Verdict

BACK_DOOR = "X -> A; X -> Y; A -> Y"
MEDIATION = "X -> A; X -> M; X -> Y; A -> M -> Y; A -> Y"
NAPKIN = "W -> Z -> A -> Y; W <-> A; W <-> Y"


@pytest.fixture
def derive(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return lambda graph, options: command("derive", graph, "--outcome", "Y", *shlex.split(options))


def test_help_imports_nothing_slow():
    script = """
import sys
from eifkit.cli import main
for sys.argv[1:] in ["--help"], ["derive", "--help"], ["estimate", "--help"]:
    try:
        main()
    except SystemExit as stop:
        assert not stop.code
print([name for name in ("jax", "sympy", "pandas") if name in sys.modules])
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--outcome" in output
    assert output.endswith("[]\n")


def test_derive_does_it_all_from_a_file(derive):
    Path("graph.txt").write_text(BACK_DOOR.replace("; ", "\n"), encoding="utf-8-sig")
    code, out, err = derive("graph.txt", "--do A=1 --versus A=0 --steps --latex out.tex")
    assert (code, err) == (0, "")
    assert "1(A = 1) / π(1 | X) · (Y - μ(1, X))\n    - 1(A = 0) / π(0 | X) · (Y - μ(0, X))" in out
    assert out.count("under A = 1 is identified by adjustment for X") == 1
    assert all(part in out for part in ["adjoint:", "Positivity", "{A given X}", "{Y given A, X}"])
    assert out.count("Checked exactly") == 4
    assert "Positivity" in Path("out.tex").read_text()


@pytest.mark.parametrize(
    ("graph", "options", "expected"),
    [
        (BACK_DOOR, "--do A=1 --versus A=0 --ratio", "ψ₁ / ψ₂"),
        (BACK_DOOR, "--do A=yes --levels A=no,yes --block X=age,sex", "X = (age, sex)"),
        (BACK_DOOR, """--do A=1 --block 'X="weight, kg",age' """, "X = (weight, kg, age)"),
        (BACK_DOOR, "--do A=\"'1'\"", "μ('1', X)"),
        (BACK_DOOR, "--do A=1 --given X=0.5", "given X = "),
        (MEDIATION, "--do A=1 --versus A=0 --through M", "E[μ₁(M, 0, X) | A, X]"),
        (MEDIATION, "--do A=1 --reference A=0 --path 'A -> Y' --form regression", "p(A | M, X)"),
        ("U -> A; U -> Y; A -> M -> Y", "--do A=1 --hidden U", "front-door"),
        (NAPKIN, "--do A=1 --free Z=0", "is taken at Z = 0"),
        ("A -> L -> B -> Y; A -> Y; L -> Y", "--do A=1 --do B=0", "1(B = 0)"),
    ],
)
def test_options_reach_the_question(derive, graph, options, expected):
    code, out, _ = derive(graph, options + " --no-check")
    assert code == 0
    assert expected in out
    assert "Exact check" not in out


def test_many_confounders_are_written_and_checked_as_one_block(derive):
    names = [f"X{i}" for i in range(298)]
    code, out, _ = derive(f"{{{' '.join(names)}}} -> {{A Y}}; A -> Y", "--do A=1 --steps --latex out.tex")
    assert code == 0
    assert "1(A = 1) / π(1 | X) · (Y - μ(1, X))" in out
    assert f"X = ({', '.join(sorted(names))})" in out
    assert out.count("Checked exactly") == 4
    assert "Not checked" not in out
    assert "Robust sets" in Path("out.tex").read_text()


def test_a_graph_too_large_to_check_says_so(derive):
    nodes = [f"{letter}{t}" for t in range(4) for letter in "LA"] + ["Y"]
    graph = "; ".join(f"{early} -> {late}" for early, late in combinations(nodes, 2))
    code, out, _ = derive(graph, " ".join(f"--do A{t}=1" for t in range(4)))
    assert code == 0
    assert "Robust sets" in out
    assert "Checked" not in out
    assert "a law with 19,683 cells, over the limit of 2,500. With --effort 40" in out


def test_work_over_the_limit_is_named_and_more_effort_does_it(derive, monkeypatch):
    monkeypatch.setattr("eifkit.commands.limits.MOST_STEPS", 10)
    # The name is new, since a sweep that is remembered costs nothing.
    graph = "unswept -> {A M Y}; A -> {M Y}; M -> Y"
    question = "--do A=1 --reference A=0 --through M --levels A=0,1 --levels M=0,1"
    code, _, err = derive(graph, question)
    assert code == 1
    assert "its influence function takes over 10 steps" in err
    code, out, _ = derive(graph, f"{question} --effort 100000")
    assert out.count("Checked exactly") == 5
    code, out, _ = derive(graph, f"{question} --latex out.tex")
    assert code == 0
    assert "Not derived: the remainder takes over 10 steps. For more, add --effort 10" in out
    assert "Not checked: the influence function." in out
    assert "Not checked: the remainder and the robust sets" in out
    assert "Checked" not in out
    assert "Not derived" in Path("out.tex").read_text()


def test_a_failed_check_is_an_error(derive, monkeypatch):
    monkeypatch.setattr(
        ek, "verify", lambda *_, **__: Verdict("it holds", 1, problems=("No.",)), raising=False
    )
    code, out, err = derive(BACK_DOOR, "--do A=1")
    assert code == 1
    assert "Failed" in out
    assert "do not use it" in err


def test_names_and_values_are_never_run(derive):
    code = "open('ran', 'w')"
    status, out, _ = derive(
        f'"{code}" -> A -> Y; "{code}" -> Y', shlex.join(["--do", f"A={code}", "--no-check"])
    )
    assert status == 0
    assert code in out
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        ("A -> Y; A <-> Y", "--do A=1", "hedge"),
        ("A -> Y; Y -> A", "--do A=1", "cycle"),
        ("absent.txt", "--do A=1", "There is no file 'absent.txt'"),
        (".", "--do A=1", "Cannot read"),
        ("x" * 5000, "--do A=1", "There is no file"),
        (BACK_DOOR, "--do A=1 --effort 0", "--effort must be"),
        (BACK_DOOR, "--do B=1", "not a node"),
        (BACK_DOOR, "--do A", "NAME=VALUE"),
        (BACK_DOOR, "--do A=1 --do A=0", "twice"),
        (BACK_DOOR, "--do A=1 --levels A=0,,1", "empty"),
        (BACK_DOOR, "--do A=1 --block X=a,,b", "--block takes items"),
        (BACK_DOOR, "--do A=1e999", "finite"),
        (BACK_DOOR, "--do A=1 --ratio", "--versus"),
        (BACK_DOOR, "--do A=1 --versus X=0", "same nodes"),
        (BACK_DOOR, "--do A=1 --versus A=1.0", "nothing to contrast"),
        (BACK_DOOR, "--do A=1 --reference A=0", "needs --path"),
        (MEDIATION, "--do A=1 --through M", "need --reference"),
        (BACK_DOOR, "--do A=1 --form other", "form must be"),
        (BACK_DOOR, "--do A=1 --latex no/such/folder.tex", "Cannot write"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refusal_is_one_message_on_stderr(derive, graph, options, message):
    code, out, err = derive(graph, options)
    assert (code, out) == (1, "")
    assert re.fullmatch(f"Error: .*{re.escape(message)}.*\n", err)


def test_the_demo_covers_its_true_effect():
    code, out, err = command("demo")
    assert (code, err) == (0, "")
    lower, upper = re.search(r"^average treatment effect .* (\S+) +(\S+) +\S+$", out, re.MULTILINE).groups()
    assert float(lower) < 2 < float(upper)
    assert "The true effect is 2." in out


def test_a_console_without_greek_gets_escapes():
    script = "from eifkit.cli import main; main()"
    arguments = ["derive", "A -> Y", "--outcome", "Y", "--do", "A=1", "--no-check"]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    assert rb"\u03bc" in subprocess.check_output([sys.executable, "-c", script, *arguments], env=environment)
