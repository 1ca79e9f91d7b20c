"""Fit rows that the workers could not hold, on a Dask cluster on this machine's loopback.

It writes them as Parquet to a temporary folder, and prints the estimate, the time and each process's peak memory.

    python benchmarks/partitions/larger_than_memory.py [--rows 50000000] [--sample 200000] [--cluster]
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client
from scipy.special import expit

import eifkit as ek

NAMES, FILE_ROWS, TRUTH = [f"x{index}" for index in range(8)], 250_000, 1.0
#: With --cluster, so many rows share a cluster on average, wherever they lie.
CLUSTER_ROWS = 5


def write(folder, rows, has_clusters):
    """Returns the bytes that the rows take in memory."""
    size = 0
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        rng, count = np.random.default_rng([0, number]), min(FILE_ROWS, rows - start)
        x = rng.normal(size=(count, len(NAMES)))
        a = rng.binomial(1, expit(0.3 * x[:, :4].sum(axis=1)))
        y = TRUTH * a + 0.5 * x.sum(axis=1) + rng.normal(size=count)
        frame = pd.DataFrame(x, columns=NAMES).assign(a=a, y=y)
        if has_clusters:
            frame["unit"] = rng.integers(rows // CLUSTER_ROWS, size=count)
            frame["y"] += np.sin(frame["unit"])
        frame.to_parquet(
            Path(folder, f"part.{number}.parquet"), index=False, compression=None, use_dictionary=False
        )
        size += frame.memory_usage(index=False).sum()
    return size


def usage():
    """This process's peak resident gigabytes, and its CPU seconds."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak / 1e9, time.process_time()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--sample", type=int, default=200_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--limit", type=float, default=1.5, help="each worker's gigabytes")
    parser.add_argument("--cluster", action="store_true", help="give the rows clusters that span the files")
    options = parser.parse_args()
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with tempfile.TemporaryDirectory() as folder:
        size = write(folder, options.rows, options.cluster)
        limit = int(options.limit * 1e9)
        print(
            f"{options.rows:,} rows: {size / 1e9:.2f} GB in memory, for {options.workers} workers of {options.limit} GB"
        )
        with Client(n_workers=options.workers, threads_per_worker=1, memory_limit=limit, **local) as client:
            started, start, cpu = set(client.run(usage)), time.perf_counter(), time.process_time()
            result = ek.fit(
                ek.catalog.ate("a", "y", NAMES),
                dd.read_parquet(folder),
                sample=options.sample,
                cluster="unit" if options.cluster else None,
            )
            seconds, workers = time.perf_counter() - start, client.run(usage)
    gap = (result.estimate - TRUTH) / result.std_error
    print(
        f"estimate {result.estimate:.6f}, standard error {result.std_error:.6f}, truth {TRUTH:g} ({gap:+.2f} errors)"
    )
    print(*result.notes, sep="\n")
    print(f"time {seconds:.1f} s, with {len(set(workers) - started)} workers restarted")
    for number, (peak, used) in enumerate(workers.values(), 1):
        print(f"worker {number}: peak {peak:.2f} GB, {used:.0f} CPU s")
    print(f"client and scheduler: peak {usage()[0]:.2f} GB, {usage()[1] - cpu:.0f} CPU s")


if __name__ == "__main__":
    main()
