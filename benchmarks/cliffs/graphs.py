"""Time identification, fitting and `eifkit derive` on large graphs, and print each target."""

import cProfile
import io
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import judge, print_profile
from scipy.special import expit

import eifkit as ek

QUESTION = ["--outcome", "Y", "--do", "A=1", "--versus", "A=0"]


def show_profile(work: Callable[[], object]) -> None:
    profile = cProfile.Profile()
    with redirect_stdout(io.StringIO()), suppress(ek.EifkitError):
        profile.runcall(work)
    print_profile(profile)


def confounders(count: int) -> list[str]:
    return [f"X{index}" for index in range(count)]


def confounded(count: int) -> str:
    return f"{{{' '.join(confounders(count))}}} -> {{A Y}}; A -> Y"


def with_hidden_causes(arrows: float, hidden: float, seed: int, size: int = 300) -> str:
    """A random graph with about so many arrows and hidden causes for each node.

    A and Y share a hidden cause, so no adjustment serves. A's children share none, so the effect is identified.
    """
    rng, names, treatment = random.Random(seed), [f"V{index}" for index in range(size)], size // 2
    names[treatment], names[-1], mediator = "A", "Y", names[3 * size // 4]
    pairs = [pair for pair in combinations(names, 2) if pair != ("A", "Y")]
    directed = [pair for pair in pairs if rng.random() < 2 * arrows / size]
    directed += [("A", mediator), (mediator, "Y")]
    children = {head for tail, head in directed if tail == "A"}
    joined = [pair for pair in pairs if rng.random() < 2 * hidden / size and children.isdisjoint(pair)]
    return "\n".join([*names, *map(" -> ".join, directed), *map(" <-> ".join, joined), "A <-> Y"])


def study(count: int, rows: int = 2000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 2, (rows, count)), columns=confounders(count))
    risk = (frame - 0.5).sum(axis=1) / np.sqrt(count)
    treatment = rng.binomial(1, expit(risk))
    return frame.assign(A=treatment, Y=treatment + risk + rng.normal(size=rows))


def timed(fit: Callable[[int], Any], count: int) -> tuple[float, float, Any]:
    """The first time, the median of three more, and the result."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = fit(count)
        seconds.append(time.perf_counter() - start)
    return seconds[0], float(np.median(seconds[1:])), result


def graph_fit() -> None:
    """An effect from a graph with 55 binary confounders at 2,000 rows, beside the catalog's and beside 220."""
    frames = {count: study(count) for count in (55, 220)}
    # Left to itself, each would balance its folds on other variables.
    folds = np.arange(2000) % 5

    def from_catalog(count: int) -> Any:
        return ek.fit(ek.catalog.ate("A", "Y", confounders(count)), frames[count], folds=folds)

    def identified(count: int) -> Any:
        treated, control = (ek.identify(confounded(count), "Y", {"A": level}) for level in (1, 0))
        return treated - control

    def from_graph(count: int) -> Any:
        return ek.fit(identified(count), frames[count], folds=folds)

    def planned(count: int) -> Any:
        return ek.plan(identified(count), frames[count])

    _, catalog, expected = timed(from_catalog, 55)
    first, warm, result = timed(from_graph, 55)
    print(f"  catalog: warm {catalog:.3f} s. Graph: first {first:.3f} s, warm {warm:.3f} s")
    print(f"  => graph / catalog, warm: {warm / catalog:.3g}")
    gap = max(abs(result.estimate - expected.estimate), abs(result.std_error - expected.std_error))
    judge("the gap in the estimate and its standard error", gap, most=1e-9)
    if not judge("seconds to identify and fit, warm", warm, most=1):
        show_profile(lambda: from_graph(55))
    # The models' Gram matrices grow with the square of the columns, whoever states the estimand.
    for what, work in (
        ("identify and plan", planned),
        ("identify and fit", from_graph),
        ("catalog", from_catalog),
    ):
        few, many = (timed(work, count)[1] for count in frames)
        print(f"  => {what}, warm: {many:.3f} s at 220 / {few:.3f} s at 55 = {many / few:.2g} (4 is linear)")


def graph_derive() -> None:
    """`eifkit derive` in a new process, with 298 confounders and on 300 nodes with hidden causes."""
    from eifkit.commands.derive import derive

    graphs = {
        "298 confounders": confounded(298),
        "300 nodes, 3 arrows and 1 hidden cause each": with_hidden_causes(3, 1, seed=0),
        "300 nodes, 10 arrows and 1 hidden cause each": with_hidden_causes(10, 1, seed=0),
        "300 nodes, 30 arrows and 10 hidden causes each": with_hidden_causes(30, 10, seed=0),
    }
    for name, graph in graphs.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "graph.txt"
            path.write_text(graph)
            command = [sys.executable, "-c", "from eifkit.cli import main; main()", "derive", path, *QUESTION]
            start = time.perf_counter()
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            seconds = time.perf_counter() - start
        if "Traceback" in done.stderr:
            raise ChildProcessError(done.stderr)
        lines = done.stdout.splitlines()
        print(f"  {name}: {sum(line.startswith('Checked') for line in lines)} exact checks passed")
        for line in [*done.stderr.splitlines(), *(line for line in lines if line.startswith("Not "))]:
            print(f"    {line}")
        if not judge("seconds", seconds, most=10):
            show_profile(lambda graph=graph: derive(graph, "Y", ["A=1"], ["A=0"]))
