"""The nuisances of a plan by name, with the model behind each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import pandas as pd
import sympy as sp

from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import Definition, Mean, listed_titles
from eifkit.derive.language import Expression
from eifkit.derive.printing.hazard_sums import hazard_title
from eifkit.derive.printing.notation import Notation
from eifkit.derive.printing.spelled import spelled_out
from eifkit.estimate.nuisances.ratios import Ratio
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.planning.plans import Plan


def notation_of(plan: Plan, others: Sequence[sp.Expr] = ()) -> Notation:
    """Names for the estimands' nodes and for every nuisance that is fitted or integrated."""
    integrated = [node for score in plan.scores for node in score.binding.chains]
    fitted = [node_of(task) for task in plan.tasks if not isinstance(task.node, Ratio)]
    nodes = dict.fromkeys([*integrated, *fitted])
    formulas = dict.fromkeys([*(estimand.expr for estimand in plan.estimands.values()), *others])
    return Notation([*formulas, *(node() for node in nodes)], plan.order)


def node_of(task: Task) -> Definition:
    """What a task provides: a conditional mean if that is all that is asked of it, and otherwise a law."""
    if task.column is None or task.needs_law:
        return task.node
    return Mean(task.node.over[0], task.node.over, task.node.given)


def task_names(plan: Plan) -> dict[Task, str]:
    """Each task's nuisance in words, with its column if it is one of a block."""
    notation, names = notation_of(plan), []
    for task in plan.tasks:
        if isinstance(task.node, Ratio):
            names.append(f"the weight {spelled_out(task.node.derived)}")
            continue
        if isinstance(task.node, FollowUp):
            given = listed_titles(notation.latest_first(task.node.given))
            names.append(hazard_title(task.node) + (f" given {given}" if given else ""))
            continue
        is_in_block = task.column and task.node.over[0].nature == "block"
        names.append(notation.meaning(node_of(task)) + (f" [{task.column}]" if is_in_block else ""))
    return dict(zip(plan.tasks, told_apart(names), strict=True))


def told_apart(names: Iterable[str]) -> list[str]:
    """Names with a number after each repeat, as when two estimands call different covariates X."""
    counts, distinct = Counter[str](), []
    for name in names:
        counts[name] += 1
        distinct.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return distinct


def nuisance_table(plan: Plan) -> pd.DataFrame:
    notation, rows = notation_of(plan), dict[tuple[str, str, Definition], None]()
    for task, name in task_names(plan).items():
        model = task.prepared.description
        if task.restriction:
            model += f", on the {len(plan.sample.weights[task.rows]):,} rows with {task.restriction}"
        rows[name, model, node_of(task)] = None
    for score in plan.scores:
        for node, chain in score.binding.chains.items():
            if not node.is_plain and not isinstance(node, FollowUp):
                laws = " and ".join(dict.fromkeys(notation.meaning(node_of(task)) for _, task in chain))
                rows[notation.meaning(node), f"integrated, with {laws}", node] = None
    named = sorted(
        (row for row in rows if not isinstance(row[2], Ratio)), key=lambda row: notation.position(row[2])
    )
    records: list[tuple[str, str, str, Expression | None]] = [
        (notation.name(node), name, model, Expression(node())) for name, model, node in named
    ]
    # A learned weight has no key, since riesz= gives it its model.
    records += [("", name, model, None) for name, model, node in rows if isinstance(node, Ratio)]
    return pd.DataFrame(records, columns=["name", "nuisance", "model", "key"])
