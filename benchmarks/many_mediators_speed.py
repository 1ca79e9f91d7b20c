"""Time and memory as the mediators grow in number, at n = 5,000, with the graph learned from the data.

The graph is sparse, with as many edges as mediators on average. The treatment moves five mediators
directly, and every mediator moves the outcome. Each size runs in a process of its own, imports included.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import show

ROWS = 5000


def study(size, rng):
    """The data, the true edges, and the true direct effects."""

    def slopes(*shape):
        return rng.uniform(0.3, 0.6, shape) * rng.choice([-1, 1], shape)

    names = [f"m{i:03}" for i in range(size)]
    among = np.triu(rng.random((size, size)) < 2 / (size - 1), 1) * slopes(size, size)
    paths = np.linalg.inv(np.eye(size) - among)
    treated, onward = slopes(size) * (rng.permutation(size) < 5), slopes(size)
    x = rng.normal(size=(ROWS, 2))
    a = rng.random(ROWS) < 1 / (1 + np.exp(-x @ [0.4, -0.3]))
    m = (x @ slopes(2, size) + np.outer(a, treated) + rng.normal(size=(ROWS, size))) @ paths
    y = x.sum(axis=1) + 0.5 * a + m @ onward + rng.normal(size=ROWS)
    frame = pd.DataFrame(m, columns=names).assign(x1=x[:, 0], x2=x[:, 1], a=a.astype(int), y=y)
    edges = {(names[i], names[j]) for i, j in np.argwhere(among)}
    return frame, edges, pd.Series(treated @ paths * onward, names)


def measure(size):
    start, seconds = time.perf_counter(), {}
    # Importing is counted in the totals, and not in the steps.
    import causallearn.utils.PCUtils.SkeletonDiscovery  # noqa: F401

    import eifkit as ek

    _ = ek.fit, ek.discover

    def timed(name, work):
        before = time.process_time()
        value = work()
        seconds[name] = time.process_time() - before
        return value

    frame, edges, truth = study(size, np.random.default_rng(size))
    roles = {"treatment": "a", "outcome": "y", "covariates": ["x1", "x2"], "mediators": list(truth.index)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ek.EifkitWarning)
        graph = timed("discover", lambda: ek.discover(frame, **roles))
        effects = timed("estimands", lambda: ek.catalog.mediator_effects(**roles, graph=graph))
        result = timed("one-step", lambda: ek.fit(effects, frame))
    for warning in caught:
        print(f"{size} mediators: {warning.message}", file=sys.stderr)
    seconds |= {"all, CPU": time.process_time(), "all, wall": time.perf_counter() - start}
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    timed("least squares", lambda: ek.fit(effects, frame, method="least-squares"))
    found = set(map(frozenset, graph.directed + graph.undirected))
    limits = result.conf_int().xs("direct", level=1)
    return seconds | {
        "peak GB": memory,
        "edges": len(edges),
        "wrong edges": len(found ^ set(map(frozenset, edges))),
        "DAGs": graph.size,
        "direct covered": truth.between(limits["lower"], limits["upper"]).mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[5, 10, 25, 50, 100])
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(options.one)))
    else:
        command = [sys.executable, __file__, "--one"]
        rows = {size: json.loads(subprocess.check_output([*command, str(size)])) for size in options.sizes}
        show("CPU seconds by the number of mediators", pd.DataFrame.from_dict(rows, orient="index"))
