"""Time the average effect on wide designs, with every check on and its summary, and print each target.

The plain shapes each run cold, in a new process.
"""

import cProfile
import io
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import judge, print_profile

import eifkit as ek

MOST_SECONDS = 10
GLM = ek.models.GLM


@dataclass(frozen=True)
class Case:
    """A study whose effect is 1, or for a binary outcome about 0.27. `options` go to `ek.fit`."""

    rows: int
    numbers: int = 3
    levels: int = 0
    is_binary: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def study(self) -> tuple[pd.DataFrame, list[str]]:
        rng = np.random.default_rng(0)
        frame = pd.DataFrame(rng.normal(size=(self.rows, self.numbers))).add_prefix("x")
        signal = frame.iloc[:, :3].sum(axis=1).to_numpy() / 2
        if self.levels:
            site = rng.permutation(max(self.rows, self.levels))[: self.rows] % self.levels
            frame["site"] = pd.Categorical.from_codes(site, [f"s{level}" for level in range(self.levels)])
            signal = signal + rng.normal(size=self.levels)[site] / 2
        a = rng.binomial(1, 1 / (1 + np.exp(-signal / 2)))
        y = a + signal + rng.normal(size=self.rows)
        others = {"A": a, "Y": 1 * (y > 0.5) if self.is_binary else y, "w": rng.uniform(0.5, 1.5, self.rows)}
        return frame.assign(**others, group=np.arange(self.rows) // 3), list(frame)


SANDWICH = {"method": "plug-in", "variance": "sandwich"}
FIXED_EFFECTS = {"models": {"Y": GLM(prior=None)}, "cluster": "site", **SANDWICH}
FORMULAS = {"models": {"Y": GLM("A * site + x0 + x1 + x2"), "A": GLM("C(site) + x0 + x1 + x2")}}

SHAPES = {
    "300 rows, 2,000 covariates": Case(300, 2000),
    "300 rows, 2,000 covariates, binary outcome": Case(300, 2000, is_binary=True),
    "300 rows, 1,900 declared levels": Case(300, levels=1900),
    "3,000 rows, 1,900 levels": Case(3000, levels=1900),
    "100,000 rows, 1,900 levels, 20 covariates": Case(100_000, 20, 1900),
    "300 rows, 2,000 covariates and 1,900 declared levels": Case(300, 2000, 1900),
}
VARIANTS = {
    "2,000 covariates, weights and clusters": Case(300, 2000, options={"weights": "w", "cluster": "group"}),
    "2,000 covariates, Laplace draws": Case(300, 2000, options={"models": GLM(inference="laplace")}),
    "2,000 covariates, sandwich": Case(300, 2000, options=SANDWICH),
    "2,000 covariates, no prior": Case(300, 2000, options={"models": GLM(prior=None)}),
    "1,900 levels, binary outcome": Case(20_000, levels=1900, is_binary=True),
    "1,900 levels, weights and clusters": Case(20_000, 3, 1900, options={"weights": "w", "cluster": "site"}),
    "1,900 levels, A * site and C(site)": Case(20_000, levels=1900, options=FORMULAS),
    "1,900 levels, Laplace draws": Case(20_000, levels=1900, options={"models": GLM(inference="laplace")}),
    "1,900 fixed effects, sandwich": Case(100_000, levels=1900, options=FIXED_EFFECTS),
    "1,900 levels, 100 resamples": Case(
        3000, levels=1900, options={"method": "plug-in", "variance": "bootstrap", "resamples": 100}
    ),
}
LIMITS = {
    "2,000 covariates, 20 resamples": Case(
        300, 2000, options={"method": "plug-in", "variance": "bootstrap", "resamples": 20}
    ),
    "1,000 rows, 2,000 covariates": Case(1000, 2000),
    '2,000 covariates, models="auto"': Case(300, 2000, options={"models": "auto"}),
}


def answer(case: Case, frame: pd.DataFrame, covariates: list[str]) -> str:
    with warnings.catch_warnings(action="ignore"):
        try:
            result = ek.fit(ek.catalog.ate("A", "Y", covariates), frame, **case.options)
        except ek.EifkitError as error:
            return f"refused: {str(error)[:50]}"
        result.summary()
    return f"estimate {result.estimate:.4f}, standard error {result.std_error:.4f}"


def run(name: str, case: Case) -> None:
    study = case.study()
    start, used = time.perf_counter(), time.process_time()
    found = answer(case, *study)
    seconds = time.perf_counter() - start
    print(f"  {name}: {found}; {time.process_time() - used:.1f} CPU seconds")
    if not judge("seconds", seconds, most=MOST_SECONDS):
        profile = cProfile.Profile()
        with redirect_stdout(io.StringIO()):
            profile.runcall(answer, case, *study)
        print_profile(profile)


def run_command(name: str, case: Case) -> None:
    frame, covariates = case.study()
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "study.csv", index=False)
        command = [sys.executable, "-c", "from eifkit.cli import main; main()", "estimate", path]
        command += ["--treatment", "A", "--outcome", "Y", "--covariates", ",".join(covariates)]
        start = time.perf_counter()
        subprocess.run(command, capture_output=True, check=True)
        seconds = time.perf_counter() - start
    print(f"  eifkit estimate, with its start and its diagnostics, on {name}")
    judge("seconds", seconds, most=MOST_SECONDS)


def wide_designs() -> None:
    """300 rows with 2,000 covariates, and a factor of 1,900 levels: the default fit and summary, each in a process."""
    for name in SHAPES:
        subprocess.run([sys.executable, "-m", "cliffs.wide", name], check=True)


def wide_variants() -> None:
    """The same shapes with other outcomes, models and variances, in one process, and through the command."""
    for name, case in VARIANTS.items():
        run(name, case)
    for name in "300 rows, 2,000 covariates", "100,000 rows, 1,900 levels, 20 covariates":
        run_command(name, SHAPES[name])


def wide_limits() -> None:
    """Wide fits that are still slow. They take minutes."""
    for name, case in LIMITS.items():
        run(name, case)


if __name__ == "__main__":
    run(sys.argv[1], SHAPES[sys.argv[1]])
