"""`eifkit derive`: from a graph to the estimand, its influence function, its remainder and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import eifkit as ek
from eifkit.checks import check_count
from eifkit.commands.arguments import (
    Texts,
    assignments,
    graph_text,
    items,
    level,
    level_list,
    option,
)
from eifkit.errors import EifkitError
from eifkit.writing import replacing

if TYPE_CHECKING:
    from eifkit.derive.identification.identified import Identified
    from eifkit.derive.language import Expression


def derive(
    graph: Annotated[
        str, typer.Argument(metavar="GRAPH", help='Text such as "X -> A; X -> Y; A -> Y", or a file.')
    ],
    outcome: Annotated[str, option("NODE", "The node whose mean is wanted.")],
    do: Annotated[list[str], option("NODE=VALUE", "The intervention. Repeat for several treatments.")],
    versus: Annotated[Texts, option("NODE=VALUE", "Contrast with this intervention.")] = None,
    ratio: Annotated[bool, typer.Option("--ratio", help="Contrast by a ratio, not a difference.")] = False,
    given: Annotated[Texts, option("NODE=VALUE", "Condition on this, under the intervention.")] = None,
    path: Annotated[Texts, option("PATH", 'Intervene only along this path, as in "A -> M -> Y".')] = None,
    through: Annotated[Texts, option("NODE", "Intervene only along the paths through this node.")] = None,
    reference: Annotated[Texts, option("NODE=VALUE", "The value on other paths; else --versus.")] = None,
    hidden: Annotated[Texts, option("NODE", "A node that is not measured.")] = None,
    levels: Annotated[Texts, option("NODE=A,B", "The levels of a discrete node.")] = None,
    block: Annotated[Texts, option("NODE=A,B", "The columns that a node stands for.")] = None,
    free: Annotated[Texts, option("NODE=VALUE", "Where to take a formula that holds at any value.")] = None,
    form: Annotated[str, option("FORM", "density (the default) or regression.")] = "density",
    steps: Annotated[bool, typer.Option("--steps", help="Show the derivation step by step.")] = False,
    check: Annotated[bool, typer.Option(help="Check the results in exact arithmetic.")] = True,
    latex: Annotated[Path | None, option("FILE", "Write a LaTeX appendix.")] = None,
    effort: Annotated[int, option("N", "Allow N times the usual work, for a large graph.")] = 1,
) -> None:
    """Identify an effect in a graph, and derive its influence function, remainder and robust sets."""
    # The help must not wait for sympy.
    from eifkit.commands import limits

    check_count("--effort", effort, 1)
    source = graph_text(graph)
    treated, control = assignments(do, "--do", level), assignments(versus, "--versus", level)
    if ratio and not control:
        raise EifkitError("--ratio needs a second intervention to divide by, as in --versus A=0.")
    if control and set(control) != set(treated):
        raise EifkitError(f"--versus must set the same nodes as --do: {', '.join(treated)}.")
    if control == treated:
        raise EifkitError("--do and --versus are the same intervention, so there is nothing to contrast.")
    elsewhere = assignments(reference, "--reference", level)
    if elsewhere and not (path or through):
        raise EifkitError("--reference needs --path or --through, to say where --do applies.")
    if (path or through) and not (elsewhere or control):
        raise EifkitError("--path and --through need --reference or --versus, for the other paths' value.")
    blocks = assignments(block, "--block", lambda text: items([text], "--block"))
    question: dict[str, Any] = {
        "given": assignments(given, "--given", level),
        "levels": assignments(levels, "--levels", level_list),
        "free_values": assignments(free, "--free", level),
    }
    if path or through:
        question |= {"paths": path or None, "through": through or None, "reference": elsewhere or control}

    variables = [ek.Variable(name, columns=columns) for name, columns in blocks.items()]
    drawn = ek.Graph(source, hidden=hidden or (), variables=variables)
    means = [ek.identify(drawn, outcome, setting, **question) for setting in (treated, control) if setting]
    estimand = limits.shortened(_contrast(means, ratio), drawn)
    influence = limits.influence_within(estimand, form, effort)
    remainder = limits.remainder_within(estimand, form, effort)
    if latex is not None:
        with replacing(latex) as stream:
            stream.write(limits.appendix_within(influence, remainder, effort).encode())

    notes = [f"Note: {note}" for note in estimand._context.notes]
    _print_section("Estimand", [estimand, *notes])
    if steps:
        _print_section("Derivation", [influence.steps()])
    _print_section("Efficient influence function", [influence], said=notes)
    _print_section("Remainder and robust sets", [remainder], said=notes)
    if check:
        verdicts = limits.checks_within(estimand, influence, remainder, effort)
        _print_section("Exact check", verdicts)
        if not all(verdicts):
            raise EifkitError(
                "A derived result failed its exact check, so do not use it. Please report this."
            )
    if latex is not None:
        print(f"Wrote {latex}.")


def _contrast(means: Sequence[Identified], ratio: bool) -> Expression:
    """One mean, or the difference or ratio of two, with the positivity that it needs among its notes."""
    first, last = means[0], means[-1]
    estimand: Expression = first
    if first is not last:
        compared = f"{first.contrast} versus {last.contrast}"
        if ratio:
            estimand = (first / last).named("ratio of counterfactual means", compared)
        else:
            estimand = (first - last).named("difference of counterfactual means", compared)
    needs = "; ".join(dict.fromkeys([*first.positivity, *last.positivity]))
    if not needs:
        return estimand
    return estimand._with_context(notes=(*estimand._context.notes, f"Positivity: {needs}."))


def _print_section(title: str, parts: Sequence[object], said: Sequence[str] = ()) -> None:
    lines = [line for part in parts for line in str(part).splitlines() if line not in said]
    print(title, "-" * len(title), *lines, "", sep="\n", flush=True)
