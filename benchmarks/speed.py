"""Time eifkit beside its peers, and print each target with its ratio.

Every piece of work runs in a process of its own, one at a time. Its first run there is cold: it pays for
imports, derivation and compilation. Warm is the median of the later runs. Making the data is not timed.
"""

from __future__ import annotations

import argparse
import cProfile
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from common import judge, print_profile
from speed_work import EFFECT, nhefs, study

#: The processes of each side in a race.
ROUNDS = 3


@dataclass(frozen=True)
class Work:
    """A function of a frame, run once on each seed's data. A size of zero is NHEFS."""

    name: str
    size: int
    seeds: tuple[int, ...]
    width: int = 20
    module: str = "speed_work"


@dataclass(frozen=True)
class Timing:
    work: Work
    seconds: list[float]
    results: list[dict[str, Any]]
    peak: float
    data: float
    #: The runs of which these are the medians, if there were several.
    rounds: tuple[Timing, ...] = ()

    @property
    def cold(self) -> float:
        return self.seconds[0]

    @property
    def warm(self) -> float:
        return float(np.median(self.seconds[1:]))

    @property
    def squared_errors(self) -> np.ndarray:
        """The mean squared error of each run."""
        return np.array([np.mean((np.array(r["estimate"]) - EFFECT) ** 2) for r in self.results])

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.squared_errors.mean()))


def perform(work: Work, profiled: bool) -> None:
    """The child's side: its last line of output is the measurements."""
    function, seconds, results = getattr(import_module(work.module), work.name), [], []
    frame, made, profile = None, None, cProfile.Profile()
    for index, seed in enumerate(work.seeds):
        if seed != made:
            frame, made = study(work.size, work.width, seed) if work.size else nhefs(), seed
        start, is_last = time.perf_counter(), index == len(work.seeds) - 1
        results.append(profile.runcall(function, frame) if profiled and is_last else function(frame))
        seconds.append(time.perf_counter() - start)
    if profiled:
        print_profile(profile)
    # macOS counts bytes, and Linux kibibytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print("\n" + json.dumps([seconds, results, peak, int(frame.memory_usage().sum())]))


def _child(work: Work, python: str = sys.executable, profiled: bool = False) -> list[str]:
    command = [python, __file__, "--perform", json.dumps([vars(work), profiled])]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ChildProcessError(f"{work.name} failed: {done.stderr.strip().splitlines()[-1:]}")
    return done.stdout.splitlines()


def timed(work: Work, python: str = sys.executable) -> Timing:
    timing = Timing(work, *json.loads(_child(work, python)[-1]))
    first = {key: value for key, value in timing.results[0].items() if np.ndim(value) == 0}
    parts = [f"cold {timing.cold:.3f} s", *([f"warm {timing.warm:.3f} s"] if work.seeds[1:] else [])]
    parts += [f"{key} {value:.6f}" for key, value in first.items()]
    parts += [f"RMSE {timing.rmse:.4f}"] if len(set(work.seeds)) > 1 else []
    print(f"  {work.name}, n = {work.size or 'NHEFS'}: {', '.join(parts)}", flush=True)
    return timing


def typical(*works: Work) -> list[Timing]:
    """The median times of several processes each, which take turns in case the machine drifts."""
    rounds = [[timed(work) for work in works] for _ in range(ROUNDS)]
    medians = [
        replace(same[0], seconds=np.median([timing.seconds for timing in same], axis=0).tolist(), rounds=same)
        for same in zip(*rounds, strict=True)
    ]
    for timing in medians:
        print(f"  median of {timing.work.name}: cold {timing.cold:.3f} s, warm {timing.warm:.3f} s")
    return medians


def show_profile(work: Work, cold: bool = False) -> None:
    lines = _child(Work(work.name, work.size, (0,) if cold else (0, 0), work.width), profiled=True)[:-1]
    print("\n".join(f"  | {line}" for line in lines if line.strip()), flush=True)


def beside(ours: Timing, peer: Timing, warm: float, cold: float = 0.0, always: float = 0.0) -> None:
    """How many times faster eifkit is, with its profile if that is too few. Every round is to reach `always`."""
    for when, least in ("warm", warm), ("cold", cold):
        what = f"{peer.work.name} / {ours.work.name}, {when}"
        pairs = zip(ours.rounds or [ours], peer.rounds or [peer], strict=True)
        ratios = [getattr(theirs, when) / getattr(own, when) for own, theirs in pairs]
        print(f"  => {what}, in each round: {', '.join(f'{ratio:.3g}' for ratio in ratios)}")
        is_met = not least or judge(f"{what}, median", float(np.median(ratios)), least)
        if always and when == "warm":
            is_met &= judge(f"{what}, worst round", min(ratios), always)
        if not is_met:
            show_profile(ours.work, cold=when == "cold")


def million() -> None:
    """The average effect with GLMs, 5 folds, 1,000,000 rows and 20 covariates."""
    works = (Work(name, 10**6, (0,) * 4) for name in ("glm_by_arm", "glm"))
    peer, *ours = typical(Work("doubleml_glm", 10**6, (0, 0)), *works)
    for timing in ours:
        beside(timing, peer, 15, always=10)


def small() -> None:
    """The same at 10,000 rows."""
    peer, *ours = typical(*(Work(name, 10**4, (0,) * 12) for name in ("doubleml_glm", "glm_by_arm", "glm")))
    for timing in ours:
        beside(timing, peer, 5, cold=2)


def quantiles() -> None:
    """19 quantile effects at 10,000 rows."""
    peer = timed(Work("doubleml_quantiles", 10**4, (0, 1, 2)))
    for name in "quantiles_logistic", "quantiles_normal":
        beside(timed(Work(name, 10**4, (0, 1, 2))), peer, 100)


def quantile_errors() -> None:
    """The RMSE of those effects, over them and over ten data sets."""
    seeds = tuple(range(10))
    peer = timed(Work("doubleml_quantiles", 10**4, seeds))
    for name in "quantiles_logistic", "quantiles_normal":
        ours = timed(Work(name, 10**4, seeds))
        judge(f"RMSE of {name} / DoubleML's", ratio := ours.rmse / peer.rmse, most=1)
        # The delta method, with the data sets paired.
        gaps = ours.squared_errors / ours.rmse**2 - peer.squared_errors / peer.rmse**2
        print(f"  => its Monte Carlo error: {ratio / 2 * gaps.std(ddof=1) / np.sqrt(len(seeds)):.2g}")


def learners() -> None:
    """The average effect with LightGBM at 30,000 rows, beside the same fits and predictions by hand."""
    bare, ours = typical(*(Work(name, 30_000, (0,) * 4) for name in ("boosted_by_hand", "boosted")))
    # Two processes can differ by as much as the target allows, and one clock within a run does not.
    own = timed(ours.work)
    shares = [seconds / result["learning"] for seconds, result in zip(own.seconds, own.results, strict=True)]
    judge("boosted / its own time in LightGBM, warm", np.median(shares[1:]), most=1.1)
    if not judge("boosted / boosted_by_hand, warm", ours.warm / bare.warm, most=1.1):
        show_profile(ours.work)
    if not judge("boosted / boosted_by_hand, cold", ours.cold / bare.cold, most=1.1):
        show_profile(ours.work, cold=True)


def bootstrap() -> None:
    """1,000 bootstrap refits of the doubly robust estimate on NHEFS."""
    beside(*typical(*(Work(name, 0, (0,) * 4) for name in ("bootstrap", "statsmodels_bootstrap"))), 5)


def posterior() -> None:
    """Correcting 1,000 draws of NUTS at 100,000 rows and 5 covariates."""
    ours = timed(Work("posterior", 10**5, (0,), width=5))
    judge("peak memory of the process, GB", ours.peak / 1e9, most=2)
    if not judge(
        "correcting / sampling", ours.results[0]["correcting"] / ours.results[0]["sampling"], most=0.25
    ):
        show_profile(ours.work, cold=True)


def derivations() -> None:
    """The EIF and the remainder of each catalog estimand, printed, in a process that has derived nothing."""
    from speed_derivations import PERIODS, seconds_by_estimand, seconds_of_a_regime, show_profile_of

    seconds = sorted(seconds_by_estimand().items(), key=lambda item: -item[1])
    print(
        f"  {len(seconds)} estimands, median {np.median([value for _, value in seconds]):.3f} s. The slowest:"
    )
    for (name, label), value in seconds[:6]:
        print(f"  {name}[{label!r}]: {value:.3f} s")
    if not judge("the slowest, seconds", seconds[0][1], most=1):
        show_profile_of(*seconds[0][0])
    for form in "regression", "density":
        print(f"  a regime of {PERIODS} periods, {form} form: {seconds_of_a_regime(form):.2f} s")


def scale() -> None:
    """The average effect with GLMs at 10,000,000 rows, beside 1,000,000."""
    base, large = timed(Work("glm", 10**6, (0,) * 4)), timed(Work("glm", 10**7, (0, 0)))
    print(f"  peak {large.peak / 1e9:.2f} GB, of which the data is {large.data / 1e9:.2f} GB")
    judge("peak memory / data", large.peak / large.data, most=3)
    print(f"  => time at 10,000,000 / 1,000,000, cold: {large.cold / base.cold:.3g}")
    if not judge("time at 10,000,000 / 1,000,000, warm", large.warm / base.warm, most=12):
        show_profile(large.work)


def automatic(python: str | None = None) -> None:
    """The average effect by pydimple and ChiRho, at 1,000 rows and 5 covariates."""
    if python is None:
        print("  Not run: give --peers the Python of an environment that has pydimple and chirho.")
        return
    for name, ours, runs in ("chirho", "glm", 10), ("pydimple", "boosted", 3):
        seeds = tuple(range(runs))
        own = timed(Work(ours, 1000, seeds, 5))
        try:
            peer = timed(Work(name, 1000, seeds, 5, "speed_peers"), python)
        except ChildProcessError as error:
            print(f"  {error}")
        else:
            print(f"  => {name} / {ours}: warm {peer.warm / own.warm:.3g}, cold {peer.cold / own.cold:.3g}")


def cliff(module: str, name: str) -> Callable[[], None]:
    """A row of the folder `cliffs`. It has a process of its own, so that this one stays small for the next row."""

    def row() -> None:
        code = f"from cliffs.{module} import {name} as row; print(' ', row.__doc__, flush=True); row()"
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, check=True)

    row.__name__, row.__doc__ = name, f"See cliffs/{module}.py."
    return row


USUAL: list[Callable[..., None]] = [
    *(million, small, quantiles, bootstrap),
    *(cliff("graphs", "graph_fit"), cliff("graphs", "graph_derive"), cliff("wide", "wide_designs")),
    *(cliff("integrals", "sandwich"), cliff("integrals", "divergence")),
    *(learners, posterior, derivations, scale, cliff("wide", "wide_variants")),
]
ON_REQUEST: list[Callable[..., None]] = [quantile_errors, cliff("wide", "wide_limits"), automatic]
ROWS = {row.__name__: row for row in (*USUAL, *ON_REQUEST)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all but the last three"
    )
    parser.add_argument("--peers", help="the Python of an environment that has pydimple and chirho")
    parser.add_argument("--perform", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.perform:
        fields, profiled = json.loads(options.perform)
        perform(Work(**fields), profiled)
        sys.exit()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {unknown.pop()!r}: choose from {', '.join(ROWS)}")
    for name in options.rows or [row.__name__ for row in USUAL]:
        print(f"\n{name}: {ROWS[name].__doc__} (load {os.getloadavg()[0]:.1f})", flush=True)
        if name == "automatic":
            automatic(options.peers)
        else:
            ROWS[name]()
