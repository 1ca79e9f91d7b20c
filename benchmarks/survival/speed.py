"""The time and memory of two survival curves and their difference, each size in a process of its own."""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek

SIZES = [(25_000, 100), (50_000, 100), (100_000, 100), (100_000, 50), (100_000, 25)]


def measure(rows, times):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    covariates, risk = list(frame), frame.sum(axis=1) / 6
    frame["a"] = rng.binomial(1, expit(risk))
    event, end = (
        rng.exponential(size=rows) / np.exp(rate) for rate in (risk - 0.5 * frame["a"], risk / 2 - 1)
    )
    frame["t"], frame["d"] = np.minimum(event, end), 1 * (event <= end)
    cpu, wall = time.process_time(), time.perf_counter()
    estimands = ek.catalog.survival_curves("a", "t", "d", covariates, at=np.arange(1, times + 1) * 2 / times)
    ek.fit(estimands, frame).conf_int(simultaneous=True)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    print(
        f"{rows:,} rows, {times} times: {cpu:.1f} CPU seconds, {wall:.1f} elapsed, {memory:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*map(int, sys.argv[1:]))
    else:
        for size in SIZES:
            subprocess.run([sys.executable, __file__, *map(str, size)], check=True)
