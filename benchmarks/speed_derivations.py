"""Time the derivations of the catalog's estimands, each in a fork of a process that has only imported."""

import cProfile
import pstats
import runpy
import sys
import time
from collections.abc import Callable, Hashable, Mapping
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import eifkit as ek
from eifkit import eif, remainder
from eifkit.derive.core.walks import settings

arguments = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_catalog.py"))["arguments"]
THREE_LEVELS = "negative_control with three levels"
PERIODS = 20


def _estimands(name: str) -> Mapping[Hashable, Any]:
    if name == THREE_LEVELS:
        Z, W = (ek.Variable(control, levels=(0, 1, 2)) for control in "ZW")
        return ek.catalog.negative_control("A", "Y", "X", control_exposure=Z, control_outcome=W)
    made = getattr(ek.catalog, name)(**arguments(name))
    return made if isinstance(made, Mapping) else {name: made}


def _labels(name: str) -> list[Hashable]:
    return list(_estimands(name))


def _derive(name: str, label: Hashable) -> float:
    start, estimand = time.perf_counter(), _estimands(name)[label]
    is_dose = any(slot.nature != "discrete" for slot in settings(estimand.expr))
    str(eif(estimand, kernel="gaussian") if is_dose else eif(estimand))
    str(remainder(estimand))
    return time.perf_counter() - start


def _derive_regime(form: str) -> float:
    start, periods = time.perf_counter(), range(1, PERIODS + 1)
    treatments, covariates = ([f"{letter}{t}" for t in periods] for letter in "AL")
    estimands = ek.catalog.regime_effect(treatments, "Y", covariates, [1] * PERIODS, [0] * PERIODS)
    str(remainder(estimands["regime"], form=form))
    return time.perf_counter() - start


def _profile(name: str, label: Hashable) -> None:
    profile = cProfile.Profile()
    profile.runcall(_derive, name, label)
    pstats.Stats(profile).sort_stats("cumtime").print_stats("remainders", 10)
    sys.stdout.flush()


def _forked(function: Callable[..., Any], *values: Any) -> Any:
    with get_context("fork").Pool(1) as pool:
        return pool.apply(function, values)


def seconds_by_estimand() -> dict[tuple[str, Hashable], float]:
    """The median of three forks, since the largest of many single times would be mostly noise."""
    return {
        (name, label): median(_forked(_derive, name, label) for _ in range(3))
        for name in [*ek.catalog.__all__, THREE_LEVELS]
        for label in _forked(_labels, name)
    }


def seconds_of_a_regime(form: str) -> float:
    return median(_forked(_derive_regime, form) for _ in range(3))


def show_profile_of(name: str, label: Hashable) -> None:
    _forked(_profile, name, label)
