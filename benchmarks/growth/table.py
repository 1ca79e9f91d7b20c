"""What ten times the rows, columns, periods, mediators or time points costs, as a Markdown table.

Each size runs in a fresh process, with the default models and every check. A time covers stating the estimands,
fitting them and `summary()`. The later fit repeats the first in the same process. Memory is the peak of the first
fit, its data included, above that of the process once eifkit is imported. The growth that a job needs is that of its
largest part, so fixed costs keep a measured ratio below it. With no names, every row but periods-curves is run.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Row:
    """A function of `studies`, the smaller `size` that it gets first, and the growth that ten times that needs."""

    title: str
    study: str
    size: int
    time: int
    memory: int
    reason: str
    options: dict = field(default_factory=dict)


HISTORIES = "A model for each period, and its Gram matrix is quadratic in the history"
ROWS = {
    "rows": Row("Rows: average effect, 20 covariates", "by_rows", 100_000, 10, 10, "Each row is read"),
    "rows-survival": Row(
        "Rows: three survival curves at 20 times", "survival_by_rows", 10_000, 10, 10, "Each row is read"
    ),
    "columns": Row(
        "Columns: average effect, 20,000 rows",
        "by_columns",
        20,
        100,
        10,
        "A Gram matrix is quadratic in the columns",
    ),
    "periods-derived": Row(
        "Periods: printing a regime's influence function",
        "regime_derived",
        3,
        1000,
        1000,
        "A term for each period, with a factor for each earlier one, which names its history",
    ),
    "periods-regression": Row(
        "Periods: two regimes, regression form",
        "regime_fitted",
        3,
        1000,
        100,
        HISTORIES,
        {"form": "regression"},
    ),
    "periods-density": Row(
        "Periods: two regimes, density form",
        "regime_fitted",
        3,
        1000,
        100,
        "Each period's mean runs through the laws of all later ones, and each law reads its history",
        {"form": "density"},
    ),
    "periods-exits": Row(
        "Periods: survival to the last, with death and drop-out", "regime_with_exits", 3, 1000, 100, HISTORIES
    ),
    "periods-curves": Row(
        "Periods: survival through each, with death and drop-out",
        "regime_with_exits",
        2,
        10_000,
        1000,
        "All that again for each point of the curve",
        {"is_curve": True},
    ),
    "mediators-stated": Row(
        "Mediators: three effects of each, stated graph",
        "each_mediator",
        10,
        100,
        100,
        "Each one has a score, which reads all the others",
    ),
    "mediators-learned": Row(
        "Mediators: the same by least squares, graph learned by PC",
        "each_mediator",
        10,
        100,
        100,
        "A test for each pair, and for each one a score that reads them all",
        {"is_learned": True, "method": "least-squares"},
    ),
    "mediators-ordered": Row(
        "Mediators: a path through half of them, past the others",
        "ordered_mediators",
        10,
        1000,
        100,
        "A model for each, and its Gram matrix is quadratic in those before it",
    ),
    "times": Row(
        "Time points: three survival curves and their band, 25,000 rows",
        "survival_curves",
        20,
        100,
        10,
        "A score for each time, and the band needs the covariance of each pair",
    ),
}
#: It takes a quarter as long as all the others together, so it runs only when it is named.
SLOW = "periods-curves"
HEADINGS = [
    "Work",
    "Sizes",
    "First fit, s (CPU)",
    "Later fit, s (CPU)",
    "Memory, MB",
    "Time grows: first, later",
    "Memory grows",
    "The job needs: time, memory",
    "Why",
]


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def measure(row, size):
    # A process inherits the peak of the one that starts it, so only this one imports anything large.
    import studies

    import eifkit as ek

    _ = ek.fit, ek.catalog, ek.eif, ek.discover
    imported = peak_megabytes()
    # The checks still run. What they find in these simulated studies is beside the point.
    warnings.simplefilter("ignore", ek.EifkitWarning)
    analysis = getattr(studies, row.study)(size, **row.options)
    first, memory = timed(analysis), peak_megabytes() - imported
    return {"first": first, "later": timed(analysis), "memory": memory}


def in_a_fresh_process(name, size):
    return json.loads(subprocess.check_output([sys.executable, __file__, name, "--size", str(size)]))


def cells(row, small, large):
    def seconds(fit):
        return " → ".join(f"{wall:.2f} ({cpu:.2f})" for wall, cpu in (small[fit], large[fit]))

    # Under a megabyte, a peak says more about the allocator than about the work.
    memory = large["memory"] / max(small["memory"], 1.0)
    return [
        row.title,
        f"{row.size:,} → {10 * row.size:,}",
        seconds("first"),
        seconds("later"),
        f"{small['memory']:.0f} → {large['memory']:.0f}",
        ", ".join(f"×{large[fit][0] / small[fit][0]:.1f}" for fit in ("first", "later")),
        f"×{memory:.1f}",
        f"×{row.time:,}, ×{row.memory:,}",
        row.reason,
    ]


def print_line(texts):
    print(f"| {' | '.join(texts)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"rows, or the starts of their names, among: {', '.join(ROWS)}"
    )
    parser.add_argument("--size", type=int, help="measure one row at this size, in this process, as JSON")
    options = parser.parse_args()
    if unknown := [start for start in options.names if not any(name.startswith(start) for name in ROWS)]:
        parser.error(f"no row is named {unknown[0]}. The rows are {', '.join(ROWS)}.")
    starts = tuple(options.names or ROWS.keys() - {SLOW})
    chosen = {name: row for name, row in ROWS.items() if name.startswith(starts)}
    if options.size:
        if len(options.names) != 1 or options.names[0] not in ROWS:
            parser.error("--size needs the whole name of one row.")
        print(json.dumps(measure(ROWS[options.names[0]], options.size)))
        return
    print_line(HEADINGS)
    print_line(["---"] * len(HEADINGS))
    for name, row in chosen.items():
        print_line(cells(row, in_a_fresh_process(name, row.size), in_a_fresh_process(name, 10 * row.size)))


if __name__ == "__main__":
    main()
