"""The effect of a treatment with a hidden confounder, from a pair of negative controls (Shi et al.)."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.assuming import assuming
from eifkit.derive.bridges import bridge
from eifkit.derive.identification.graph import Graph, several_nodes
from eifkit.derive.language import E, Expression, P, Variable, constant, indicator, inverse
from eifkit.derive.roles import Name, Names, arms, check_roles, entry, group, single, versus
from eifkit.errors import EifkitError

#: The most levels of a control, since the estimand inverts a matrix of that size.
MOST_CONTROL_LEVELS = 16


@assuming(
    "{treatment} is as good as randomised given {covariates} and one hidden confounder.",
    "Given those and {treatment}, {control_exposure} is unrelated to {outcome} and to {control_outcome}.",
    "{treatment} does not affect {control_outcome}, and both controls vary enough with the hidden confounder.",
)
def negative_control(
    treatment: Name,
    outcome: Name,
    covariates: Names = (),
    *,
    control_exposure: Names,
    control_outcome: Names,
    contrast: Sequence[Any] = (1, 0),
    rank: int | None = None,
    graph: Any = None,
    confounder: Names = None,
) -> dict[str, Expression]:
    """The average effect "ate", as the "confounded" effect given Z and X less its "bias" (Lemma 2).

    The controls Z and W are Variables with levels, or names of columns that hold 0 and 1. `rank` is the
    number of levels of the hidden confounder: by default, that of the control with fewer. A `graph` is
    checked against the assumptions; it draws the hidden `confounder` as an ordinary node.

    A list of columns, or a Variable without levels, is a control that may be continuous. The effect is then the
    mean of a bridge, E[h(W, 1, X) - h(W, 0, X)], and `rank` does not apply.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        control_exposure: The negative control exposure: a proxy of the confounder that does not affect the outcome.
        control_outcome: The negative control outcome: a proxy of the confounder that the treatment does not affect.
        contrast: The treatment's level, and the reference level that it is compared with.
        rank: The number of levels of the confounder.
        graph: A graph to check against the assumptions.
        confounder: The hidden confounder's node in that graph.

    Returns:
        A mapping of estimands by name.

    >>> import eifkit as ek
    >>> list(ek.catalog.negative_control("a", "y", "age", control_exposure="z", control_outcome="w"))
    ['ate', 'confounded', 'bias']
    """
    if not all(map(_has_levels, (control_exposure, control_outcome))):
        if rank is not None:
            raise EifkitError("rank= counts the levels of a confounder, for controls with levels. Drop it.")
        return _by_bridge(
            treatment, outcome, covariates, control_exposure, control_outcome, contrast, graph, confounder
        )
    treated, untreated = arms(contrast)
    A, Y = _treatment(treatment, contrast), single(outcome, "outcome")
    Z, W = control(control_exposure, "control exposure"), control(control_outcome, "control outcome")
    X = group(covariates, "X", A, Y, Z, W)
    order = [*X, Z, A, W, Y]
    # The roles are checked first, since a column with two of them would fail below for an obscure reason.
    check_roles(order)
    if large := [V.name for V in (Z, W) if len(V.levels or ()) > MOST_CONTROL_LEVELS]:
        raise EifkitError(
            f"The control {large[0]} has over {MOST_CONTROL_LEVELS} levels. Merge some of them."
        )
    rank = check_rank(rank, Z, W)
    (z0, *exposures), (_, *outcomes) = Z.levels or (), W.levels or ()

    mean_y = E(Y, given=[A, Z, *X])
    chances = [P(W, given=[A, Z, *X]).at({W: w}) for w in outcomes]
    mean_w = [E(W, given=[A, Z, *X])] if W.levels == (0, 1) else chances

    def delta(mean: Expression) -> Expression:
        return mean.at({A: treated}) - mean.at({A: untreated})

    def xi(means: Sequence[Expression], a: Any) -> np.ndarray:
        return np.array([[m.at({A: a, Z: z}) - m.at({A: a, Z: z0}) for z in exposures] for m in means])

    square = rank == len(exposures) + 1 == len(outcomes) + 1

    def ratio(a: Any) -> np.ndarray:
        matrix = xi(mean_w, a)
        return xi([mean_y], a)[0] @ (inverse(matrix) if square else _pseudo_inverse(matrix, rank - 1))

    # The paper's R(1 - A, X), for any two labels.
    other_ratio = ratio(treated) * indicator(A, untreated) + ratio(untreated) * indicator(A, treated)
    confounded = E(delta(mean_y))
    bias = E(other_ratio @ np.array([delta(mean) for mean in mean_w]))

    if not square:
        note = (
            f"With {rank} levels of the confounder, the controls restrict the law of the data. The influence "
            "function is valid, but may not be the most efficient one."
        )
        matrices = tuple((sp.ImmutableMatrix(xi(mean_w, a).tolist()), rank - 1) for a in contrast)
        bias = bias._with_context(notes=(note,), pseudo_inverted=matrices)
    if graph is not None or confounder is not None:
        _check_graph(graph, confounder, A, Y, [Z], [W], X)
    parts = {"ate": confounded - bias, "confounded": confounded, "bias": bias}
    return {label: entry(part, label, versus(A, contrast), order) for label, part in parts.items()}


def _has_levels(name: Names) -> bool:
    return isinstance(name, str) or (isinstance(name, Variable) and name.levels is not None)


def _by_bridge(
    treatment: Name,
    outcome: Name,
    covariates: Names,
    exposures: Names,
    outcomes: Names,
    contrast: Sequence[Any],
    graph: Any,
    confounder: Names,
) -> dict[str, Expression]:
    """The proximal g-formula of Miao, Geng and Tchetgen Tchetgen."""
    A, Y = single(treatment, "treatment", "discrete"), single(outcome, "outcome")
    Z = group(exposures, "Z", A, Y)
    W = group(outcomes, "W", A, Y, *Z)
    X = group(covariates, "X", A, Y, *Z, *W)
    if not (Z and W):
        raise EifkitError("Name at least one control exposure and one control outcome.")
    order, (treated, untreated) = [*X, *Z, A, *W, Y], arms(contrast)
    check_roles(order)
    if graph is not None or confounder is not None:
        _check_graph(graph, confounder, A, Y, Z, W, X)
    h, mu = bridge(Y, of=[*W, A, *X], given=[*Z, A, *X]), E(Y, given=[*Z, A, *X])
    ate, confounded = (E(f.at({A: treated}) - f.at({A: untreated})) for f in (h, mu))
    parts = {"ate": ate, "confounded": confounded, "bias": confounded - ate}
    return {label: entry(part, label, versus(A, contrast), order) for label, part in parts.items()}


def control(name: Names, role: str) -> Variable:
    """A control with its levels, which fix the size of the matrix before any data are seen."""
    if isinstance(name, str):
        return Variable(name, levels=(0, 1))
    if not isinstance(name, Variable) or name.levels is None:
        raise EifkitError(
            f"The {role} must be a Variable with levels, or the name of a column of 0 and 1; got {name!r}. "
            "Cut a measurement into levels, and join several columns with ek.controls.combine."
        )
    return name


def check_rank(rank: Any, Z: Variable, W: Variable) -> int:
    """The number of levels of the confounder."""
    most = min(len(Z.levels or ()), len(W.levels or ()))
    if rank is not None and (not isinstance(rank, Integral) or not 2 <= int(rank) <= most):
        raise EifkitError(
            f"rank is the number of levels of the confounder. It must be at least 2, and at most {most}, the "
            f"levels of the smaller control; got {rank!r}. With no hidden confounder, use catalog.ate."
        )
    return most if rank is None else int(rank)


def _treatment(name: Name, contrast: Sequence[Any]) -> Variable:
    A = single(name, "treatment", "discrete")
    if A.expr.nature == "continuous" or (A.levels and {*A.expr.levels} != {*map(constant, contrast)}):
        raise EifkitError(
            f"The treatment {A.name} must have just the two levels of the contrast {tuple(contrast)}. Set "
            "contrast=, or keep the rows of two arms, which gives the effect among those rows."
        )
    return Variable(A.name, levels=contrast, columns=A.columns)


def _pseudo_inverse(matrix: np.ndarray, rank: int) -> np.ndarray:
    """The Moore-Penrose inverse of a matrix of this rank, by Decell's formula.

    It is a ratio of polynomials, so it is in the language, and it stays smooth where noise raises the rank.
    """
    if len(matrix) > len(matrix.T):
        return _pseudo_inverse(matrix.T, rank).T
    gram, identity = matrix @ matrix.T, np.eye(len(matrix), dtype=object)
    adjugate, product = identity, gram
    for step in range(1, rank):
        adjugate = identity * (np.trace(product) / step) - product
        product = gram @ adjugate
    return matrix.T @ adjugate * (rank / np.trace(product))


def _check_graph(
    source: Any,
    confounder: Names,
    A: Variable,
    Y: Variable,
    Z: Sequence[Variable],
    W: Sequence[Variable],
    X: Sequence[Variable],
) -> None:
    """Refuse a graph that does not imply the independences from which Lemma 1 follows."""
    if source is None or not several_nodes(confounder):
        raise EifkitError('graph= and confounder= go together, as in graph="U -> A; ...", confounder="U".')
    graph = Graph(source)
    if any(getattr(node, "name", node) in graph.hidden for node in several_nodes(confounder)):
        raise EifkitError(
            "The assumptions hold given the confounder, so draw it as a node that is not hidden."
        )

    def nodes(variables: Sequence[Variable], role: str) -> set[str]:
        names = ([V.name] if V.name in graph.nodes else V.columns for V in variables)
        return {graph._node(name, role) for own in names for name in own}

    a, y = (graph._node(variable, "the estimand") for variable in (A, Y))
    exposures, outcomes, seen = nodes(Z, "the estimand"), nodes(W, "the estimand"), nodes(X, "covariates")
    z, w = ", ".join(sorted(exposures)), ", ".join(sorted(outcomes))
    hidden = {graph._node(node, "confounder") for node in several_nodes(confounder)}
    if twice := hidden & {a, y, *exposures, *outcomes, *seen}:
        raise EifkitError(f"{min(twice)} is given two roles. The confounder is what the data lack.")
    mixed, given = graph._mixed, seen | hidden
    later = sorted(given & mixed.descendants([a]))
    assumptions = {
        f"{a} must not affect {', '.join(later)}": not later,
        f"the confounder and the covariates must block every back-door path from {a} to {y}": (
            mixed.without_effects({a}).separated([a], [y], given)
        ),
        f"{z} must be independent of {y}, given {a}, the confounder and the covariates": (
            mixed.separated(exposures, [y], given | {a})
        ),
        f"{w} must be independent of {a} and {z}, given the confounder and the covariates": (
            mixed.separated(outcomes, [a, *exposures], given)
        ),
        f"{z} and {w} must be associated through the confounder, given {a} and the covariates": (
            not mixed.separated(exposures, outcomes, seen | {a})
        ),
    }
    if broken := [assumption for assumption, holds in assumptions.items() if not holds]:
        raise EifkitError(
            f"In this graph {z} and {w} are not a valid pair of negative controls: {'; '.join(broken)}. "
            "Choose other controls or covariates."
        )
