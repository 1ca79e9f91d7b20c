"""The nuisances of an analysis as a table, with the model behind each."""

from __future__ import annotations

import pandas as pd

from eifkit.derive.core.nodes import Definition, Mean
from eifkit.derive.language import Expression
from eifkit.derive.printing.notation import Notation
from eifkit.estimate.nuisances.binding import Task
from eifkit.estimate.nuisances.choices import is_plain
from eifkit.estimate.scores.plans import Analysis


def notation_of(analysis: Analysis) -> Notation:
    """Names for the estimands' nodes and for every nuisance that is fitted or integrated."""
    binding = analysis.binding
    nodes = [*binding.chains, *map(node_of, binding.tasks.values())]
    return Notation([*analysis.formulas, *(node() for node in nodes)], analysis.order)


def node_of(task: Task) -> Definition:
    """What a task provides: a conditional mean if that is all that is asked of it, and otherwise a law."""
    if task.column is None or task.needs_law:
        return task.node
    return Mean(task.node.over[0], task.node.over, task.node.given)


def names_of(analysis: Analysis) -> dict[Task, str]:
    """Each task's nuisance in words, with its column if it is one of a block."""
    notation = notation_of(analysis)
    return {
        task: notation.meaning(node_of(task))
        + (f" [{task.column}]" if task.column and task.node.over[0].nature == "block" else "")
        for task in analysis.binding.tasks.values()
    }


def nuisance_table(analysis: Analysis) -> pd.DataFrame:
    binding, notation, names = analysis.binding, notation_of(analysis), names_of(analysis)
    rows = []
    for task, name in names.items():
        where = f", on the {len(analysis.table.weights[task.rows]):,} rows with {task.restriction}"
        rows.append(
            (
                notation.position(node_of(task)),
                name,
                task.prepared.description + where * bool(task.restriction),
                node_of(task),
            )
        )
    for node, chain in binding.chains.items():
        if not is_plain(node):
            laws = " and ".join(dict.fromkeys(notation.meaning(node_of(task)) for _, task in chain))
            rows.append((notation.position(node), notation.meaning(node), f"integrated, with {laws}", node))
    rows.sort(key=lambda row: row[0])
    return pd.DataFrame(
        [(notation.name(node), name, model, Expression(node())) for _, name, model, node in rows],
        columns=["name", "nuisance", "model", "key"],
    )
