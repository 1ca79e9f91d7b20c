"""Efficient influence functions on seeded random graphs, each held to the exact projection on the tangent space."""

import argparse
import runpy
import sys
import time
from collections import Counter
from pathlib import Path

TESTS = Path(__file__).parents[2] / "tests"
sys.path.insert(0, str(TESTS))
compared = runpy.run_path(str(TESTS / "derive/identification/efficiency/test_tangent_spaces.py"))["compared"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=200, help="supported graphs for interventions; the rest get a quarter"
    )
    runs = parser.parse_args().runs
    for kind in ("intervention", "conditional", "paths", "known"):
        for hidden in (False, True):
            start, count = time.process_time(), runs if kind == "intervention" else runs // 4
            cases = Counter()
            while cases.total() - cases["some constraint unused"] < count:
                cases[compared(cases.total(), hidden, kind)] += 1
            name = "hidden causes" if hidden else "DAGs"
            print(
                f"{cases.total()} {name}, {kind}: {dict(cases)} in {time.process_time() - start:.0f} CPU s",
                flush=True,
            )
