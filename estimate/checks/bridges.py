"""Whether the proxies or instruments of a bridge are strong, and whether its working models have the right form."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.nodes import Slot
from eifkit.errors import EifkitError
from eifkit.estimate.checks.leftovers import EVIDENT
from eifkit.estimate.checks.misfit import FEWEST_ROWS
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import WEAK, Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.nuisances.tasks import Task
from eifkit.models.bridges.model import KernelBridge
from eifkit.models.bridges.solving import MomentSolver
from eifkit.models.protocol import traits_of

#: The most rows of a fit whose bridges are fitted again with kernels.
MOST_ROWS = 50_000
#: The most rows in which a proxy is regressed on the covariates.
SOME_ROWS = 3000


def bridges(fit: Fit) -> Iterator[Finding]:
    tasks = [task for task in fit.plan.tasks if isinstance(task.node, Solution)]
    if not tasks:
        return
    for sides in dict.fromkeys(frozenset([task.node.given, task.node.tests]) for task in tasks):
        yield from _variation(fit.plan.table, *sorted(sides, key=str))
    yield from _strength(fit, tasks)
    yield from _overlap(fit, tasks)
    options = fit.plan.options
    if options.riesz is not None or options.clip is not None or options.stabilise is not None:
        yield note(
            "The dual of a bridge solves its own equation. riesz=, clip= and stabilise= leave it as it is."
        )
    if fit.debiased is not None and fit.inference.kind is not None and fit.plan.sample.size >= FEWEST_ROWS:
        # The kernel's own fit may fail where the user's did not, and then it shows nothing.
        with suppress(EifkitError):
            yield from _form(fit.debiased)


def _strength(fit: Fit, tasks: list[Task]) -> Iterator[Finding]:
    folds = fit.trained.points.laws
    strengths = {
        task: float(np.mean([laws[task].diagnostics["strength"] for laws in folds])) for task in tasks
    }
    bridge = min(tasks, key=lambda task: (isinstance(task.node, DualBridge), strengths[task]))
    weakest = min(tasks, key=strengths.__getitem__)
    said = f"{_relation(bridge)} has a strength of F = {strengths[bridge]:.3g}"
    if weakest is not bridge:
        said += f", and of {strengths[weakest]:.3g} in the rows of its weakest dual"
    if folds[0][bridge].diagnostics["correlation"] > 1 - 1e-7:
        yield caution(
            f"{_relation(bridge)} has no term that is not also an instrument, so it is a plain regression, and "
            "removes no hidden confounding. Give its formula a term in each proxy."
        )
    elif strengths[weakest] >= WEAK**2:
        yield note(f"{said}.")
    else:
        yield caution(
            f"{said}. Below {WEAK**2:.0f} it is weak: the estimate leans towards the confounded one, its errors have "
            "heavy tails, and the interval may mislead. Use stronger proxies or instruments, or fewer terms in them."
        )


def _variation(table: Table, first: tuple[Slot, ...], second: tuple[Slot, ...]) -> Iterator[Finding]:
    """A proxy or an instrument must vary given the variables on both sides, or only a formula tells it from them."""
    some = slice(None, None, -(-table.size // SOME_ROWS))
    shared = columns_of(slot for slot in first if slot in second)
    linear = np.vstack([np.ones(table.size), *map(table.coded, shared)])[:, some]
    numbers = [table.values[name][some] for name in shared if table.columns[name].levels is None]
    scores = [(values - values.mean()) / (values.std() or 1.0) for values in numbers]
    curves = [
        *(s**power for s in scores for power in (2, 3, 4)),
        *(a * b for a, b in combinations(scores[:8], 2)),
    ]
    names = columns_of(slot for slot in (*first, *second) if (slot in first) != (slot in second))
    for design, least in (linear, 1e-12), (np.vstack([linear, *curves]), 0.01):
        if 3 * len(design) > design.shape[1]:
            return
        for name in names:
            coded = table.coded(name)[:, some].T
            left = coded - design.T @ np.linalg.lstsq(design.T, coded)[0]
            varies, spread = np.ptp(table.values[name]) > 0, np.sum((coded - coded.mean(axis=0)) ** 2)
            if varies and np.sum(left**2) > least * spread:
                continue
            what = "a function of the treatment and the covariates" if varies else "constant"
            said = f"{name} is {what}, so it says nothing"
            if design is linear:
                raise EifkitError(
                    f"{said} of a hidden confounder. A bridge needs a proxy or instrument that does."
                )
            yield caution(
                f"{said} of a hidden confounder, or nearly so. The estimate rests on the bridge's form."
            )
            return


def _overlap(fit: Fit, tasks: list[Task]) -> Iterator[Finding]:
    for task in tasks:
        share, rows = (
            np.mean([laws[task].diagnostics[name] for laws in fit.trained.points.laws])
            for name in ("unmatched", "rows")
        )
        # The rule is that of the weights: chance alone leaves about 1 / rows unmatched.
        if isinstance(task.node, DualBridge) and share * np.sqrt(rows) > 2:
            arm = " and ".join(f"{slot.title} = {level}" for slot, level in task.node.arms.items())
            yield caution(
                f"No row with {arm} is like {share:.1%} of the population. The arms overlap poorly, so the bridge's "
                "dual does not exist there, and the estimate is its model's extrapolation. Restrict the population."
            )
            return


def _relation(task: Task) -> str:
    node = task.node
    assert isinstance(node, Solution)
    own, tests = (
        ", ".join(s.title for s in side if s not in node.shared) for side in (node.given, node.tests)
    )
    if isinstance(node, DualBridge):
        own, tests = tests, own
    return f"The bridge from {tests} to {own}"


def _form(fit: Fit) -> Iterator[Finding]:
    """A wrong dual does no harm beside a right bridge, so both are made flexible, and the estimates compared."""
    plan, nuisances = fit.plan, fit.trained.points
    rigid = [
        task for task in plan.tasks if isinstance(task.node, Solution) and traits_of(task.model).parametric
    ]
    if not rigid:
        return
    if plan.sample.size > MOST_ROWS:
        yield note(f"The form of the bridge was not checked, since there are over {MOST_ROWS:,} rows.")
        return
    prepared = {
        task: KernelBridge().prepare_moments(task.prepared.problem)
        for task in rigid
        if isinstance(task.prepared, MomentSolver)
    }
    own = plan.estimate(nuisances)
    other = plan.estimate(plan.training.refitted(nuisances, prepared))
    assert own.influence is not None and other.influence is not None
    count = len(plan.estimands)
    moves = (other.values - own.values)[:count, 0]
    noise, errors = (
        np.sqrt(np.diag(plan.sample.covariance(rows[:count])))
        for rows in (other.influence - own.influence, own.influence)
    )
    for label, move, chance, error in zip(plan.estimands, moves, noise, errors, strict=True):
        # The kernel's penalty has a bias of its own, so a smaller move shows nothing.
        if abs(move) > max(EVIDENT * chance, error):
            yield caution(
                f"A more flexible bridge would move {label!r} by about {move:+.3g}, which is {abs(move) / error:.2g} "
                'standard errors. Its form looks wrong. Use models="auto", or give Bridge the terms that it lacks.'
            )
            return
