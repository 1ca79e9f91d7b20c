"""What the benchmarks share."""

import argparse
import cProfile
import math
import pstats

import pandas as pd

COLUMNS = [
    "runs",
    "failed",
    "bias",
    "bias_mcse",
    "rmse",
    "std_dev",
    "mean_std_error",
    "coverage",
    "coverage_mcse",
]


def arguments(
    description: str | None, runs: int, data: str | None = None, selectable: bool = False
) -> argparse.Namespace:
    """The command line of a replication: the number of runs, and the path of its data if it has any."""
    parser = argparse.ArgumentParser(description=description)
    if runs:
        parser.add_argument("--runs", type=int, default=runs)
    if selectable:
        parser.add_argument("--only", default="", help="run only the scenarios whose names hold this text")
    if data:
        parser.add_argument("data", help=f"the path of {data}")
    return parser.parse_args()


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table, or the usual columns of a simulation's summary."""
    table = table[COLUMNS] if set(COLUMNS) <= set(table.columns) else table
    print(f"\n{title}\n{table.to_string(float_format='{:.4f}'.format)}", flush=True)


def judge(what: str, ratio: float, least: float = 0.0, most: float = math.inf) -> bool:
    is_met, target = least <= ratio <= most, f"at least {least:g}" if least else f"at most {most:g}"
    print(f"  => {what}: {ratio:.3g} (target {target}): {'met' if is_met else 'FALLS SHORT'}", flush=True)
    return is_met


def print_profile(profile: cProfile.Profile) -> None:
    pstats.Stats(profile).strip_dirs().sort_stats("tottime").print_stats(8)
