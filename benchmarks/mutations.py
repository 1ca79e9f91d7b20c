"""Alter the derived influence function of every catalog estimand and of random ones, and verify each mutant."""

import sys
from collections import Counter
from pathlib import Path

import pandas as pd
from common import arguments

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from entries import ENTRIES, SMOOTHED, estimands_of
from mutants import MUTATIONS, awkward_estimand, outcome


def cases(runs):
    for name in sorted(set(ENTRIES) - SMOOTHED):
        for label, estimand in estimands_of(name).items():
            yield "catalog", label, estimand, ()
    for seed in range(runs):
        yield "random", f"seed {seed}", *awkward_estimand(seed)


if __name__ == "__main__":
    counts = Counter()
    for seed, (source, label, estimand, points) in enumerate(cases(arguments(__doc__, runs=40).runs)):
        for mutation in MUTATIONS:
            if (found := outcome(estimand, mutation, seed, points)) is None:
                continue
            is_different, report = found
            status = report.status.split()[0]
            counts[source, mutation.__name__, "different" if is_different else "same", status] += 1
            if is_different != (status == "failed") or status == "undecided":
                print(f"{label}, {mutation.__name__}: different is {is_different}, and {status}", flush=True)
    print(pd.Series(counts).unstack([2, 3], fill_value=0))
    sys.exit(any(key[2] == "different" and key[3] not in ("failed", "undecided") for key in counts))
