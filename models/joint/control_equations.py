"""The working models for double negative controls, and the equations that fit them (Shi et al.).

Arrays have rows on the last axis. Level 0 of each variable is its reference. With k + 1 levels,

    P(W = w | a, z, x) = control_baseline(x)[w] + effects[w] . basis(a, z, x)          (7), (30)
    E[Y | a, z, x]     = outcome_baseline(a, x) + ratio(a, x) . xi(a, x)[:, z]         (9), (31)

where xi is the change in P(W = w) from Z = 0 to z. Every function takes numpy or jax.numpy as `xp`, so
that the sandwich differentiates the very equations that were solved.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.newton import NoSolution, Proposal, damped_newton
from eifkit.models.protocol import Array

Arrays = Mapping[str, Array]

#: For each estimator, its stages in the order of fitting, each with the parts that it fits.
STAGES: dict[str, tuple[tuple[str, ...], ...]] = {
    "multiply robust": (
        ("propensity",),
        ("exposure",),
        ("outcome_baseline",),
        ("control_baseline",),
        ("effects",),
        ("ratio",),
    ),
    # Its effects serve only to measure the strength of the controls.
    "g-estimation": (("propensity",), ("exposure",), ("effects",), ("ratio",)),
    "inverse weighting": (("propensity",), ("exposure",), ("effects",)),
    "outcome regression": (("control_baseline", "effects"), ("outcome_baseline",), ("ratio",)),
    "likelihood": (("control_baseline", "effects"), ("outcome_baseline", "outcome_effects")),
}
#: Stands for an effect of Z on W of zero, at which the ratio would be 0 / 0. A power of two divides exactly.
VANISHING = 2.0**-100


class StageEquations(NamedTuple):
    """The equations sum_k instruments[:, k] * residuals[k]. `slopes` is minus the residuals' derivative."""

    instruments: Array
    residuals: Array
    slopes: Array

    def by_row(self) -> Array:
        return (self.instruments * self.residuals).sum(axis=1)


def tables(xp: Any, parts: Arrays, designs: Arrays, binary: bool, abridged: bool) -> dict[str, Array]:
    """Each law at every level. The axes are the response's level, then A and Z where they are given."""
    result = {}
    if "propensity" in parts:
        joint = _joint(xp, parts, designs)
        arms, exposures = joint.sum(axis=1), joint.sum(axis=0)
        result = {
            "A": arms,
            "Z": exposures,
            "A|Z": joint / exposures,
            "Z|A": xp.swapaxes(joint, 0, 1) / arms,
        }
    control = _control_chances(xp, parts, designs)
    if abridged:
        steps = np.eye(len(control) + 1)[1:, None, :, None]
        control = xp.broadcast_to(VANISHING * steps, control.shape)
    outcome = _outcome_baseline(xp, parts, designs, binary)[:, None] + xp.zeros(control.shape[1:])
    if "ratio" in parts:
        ratio = _by_arm(xp, parts["ratio"], designs["ratio"])
        outcome = outcome + (ratio[:, :, None] * (control - control[:, :, :1])).sum(axis=0)
    if "outcome_effects" in parts:
        changes = xp.swapaxes(_by_arm(xp, parts["outcome_effects"], designs["ratio"]), 0, 1)
        outcome = outcome + xp.concatenate([0 * changes[:, :1], changes], axis=1)
    return result | {"W|AZ": _with_reference(xp, control), "Y|AZ": outcome}


def regression(name: str, data: Arrays) -> tuple[Array, Array]:
    """The response of a part that is a regression, and the indicator of the rows that it describes."""
    A, Z = data["A"], data["Z"]
    return {
        "propensity": (A[1:], 1.0),
        "exposure": (Z[1:], 1.0),
        "outcome_baseline": (data["Y"][None], Z[0]),
        "control_baseline": (data["W"][1:], A[0] * Z[0]),
    }[name]


def moments(
    xp: Any, stage: tuple[str, ...], parts: Arrays, designs: Arrays, data: Arrays, binary: bool
) -> Callable[[Arrays], StageEquations]:
    """A stage's equations in its own parts, given the `parts` before it. `data` has Y and indicators of A, Z, W."""
    A, Z, W, Y = data["A"], data["Z"], data["W"][1:], data["Y"][None]
    basis = (designs["effects"] * (A[:, None] * Z)[:, :, None]).sum(axis=(0, 1))

    def in_arm(values: Array) -> Array:
        return values[0] * A[0] + values[1] * A[1]

    if stage == ("effects",):
        centre = (designs["effects"] * _joint(xp, parts, designs)[:, :, None]).sum(axis=(0, 1))
        response = W - _control_baseline(xp, parts, designs)
        instruments, slopes = (_by_level(xp, len(W), columns) for columns in (basis - centre, basis))
        return lambda own: StageEquations(instruments, response - own["effects"] @ basis, slopes)
    if stage == ("ratio",):
        design = in_arm(designs["ratio"])
        response = Y - in_arm(_outcome_baseline(xp, parts, designs, binary))
        excess, exposed = W, Z[1:]
        if "control_baseline" in parts:
            excess = W - in_arm(xp.swapaxes(_control_chances(xp, parts, designs)[:, :, 0], 0, 1))
        if "exposure" in parts:
            exposed = exposed - _softmax(xp, parts["exposure"] @ in_arm(designs["exposure"]))
        instruments, slopes = _crossed(exposed, design)[:, None], _crossed(excess, design)[:, None]
        return lambda own: StageEquations(instruments, response - own["ratio"].ravel() @ slopes[:, 0], slopes)

    name = stage[0]
    design = designs[name] if designs[name].ndim == 2 else in_arm(designs[name])
    response, rows = regression(name, data)
    categorical = binary or name != "outcome_baseline"
    added = basis if name == "control_baseline" else _crossed(Z[1:], in_arm(designs["ratio"]))

    def scores(own: Arrays) -> StageEquations:
        mean, columns = own[name] @ design, _by_level(xp, len(response), design)
        slopes = columns
        if categorical:
            mean = _softmax(xp, mean)
            slopes = mean * (columns - (columns * mean).sum(axis=1, keepdims=True))
        if len(stage) == 1:
            return StageEquations(columns * rows, response - mean, slopes)
        mean = mean + own[stage[1]].reshape(len(response), -1) @ added
        slopes = xp.concatenate([slopes, _by_level(xp, len(response), added)])
        if not categorical:
            return StageEquations(slopes, response - mean, slopes)
        # The multinomial score. Outside the simplex there is no likelihood, and the solver steps back.
        chances = _with_reference(xp, mean)
        chances = xp.where(chances > 0, chances, xp.nan)
        weighted = slopes / chances[1:] + slopes.sum(axis=1, keepdims=True) / chances[0]
        return StageEquations(weighted, response - mean, slopes)

    return scores


def solve_stage(
    equations: Callable[[np.ndarray], StageEquations],
    precision: np.ndarray,
    weights: np.ndarray,
    what: str,
    stratum: Callable[[int], str],
) -> np.ndarray:
    """The root of the weighted equations less `precision` times the parameters, by damped scoring from zero.

    `what` names the parts for a refusal, and `stratum` a row.
    """

    def total(point: np.ndarray) -> tuple[StageEquations, np.ndarray]:
        at = equations(point)
        return at, at.by_row() @ weights - precision @ point

    def propose(point: np.ndarray, state: tuple[StageEquations, np.ndarray]) -> Proposal:
        at, value = state
        left, right = (array.reshape(len(point), -1) for array in (at.instruments * weights, at.slopes))
        slope = left @ right.T + precision
        sizes = np.linalg.svd(slope, compute_uv=False)
        if not sizes[-1] > 1e-11 * max(sizes[0], weights.sum()):
            if point is not start:
                raise NoSolution
            moved = np.abs(np.linalg.svd(slope)[2][-1] @ right).reshape(-1, len(weights)).max(axis=0)
            where = f", as in the stratum {stratum(int(moved.argmax()))}" if moved.max() > 1e-6 else ""
            raise EifkitError(
                f"The data do not determine {what}: the equations are singular{where}. Terms are collinear on "
                "the rows that fit them, a cell has no rows, or the controls are unrelated. Use fewer terms."
            )
        inverse = np.linalg.inv(slope)
        step = inverse @ value
        if np.abs(step).max() < 1e-10 * (1 + np.abs(point).max()):
            return Proposal(step)

        def attempt(trial: np.ndarray) -> tuple[StageEquations, np.ndarray] | None:
            there = total(trial)
            return there if np.linalg.norm(inverse @ there[1]) < np.linalg.norm(step) else None

        return Proposal(step, attempt)

    start = np.zeros(len(precision))
    try:
        return damped_newton(propose, start, total(start), halvings=30)
    except NoSolution:
        raise EifkitError(
            f"The fit of {what} does not converge: a fitted probability tends to 0 or 1. Use fewer terms or "
            "levels, a prior, or the multiply robust estimator, which fits the additive terms without a "
            "likelihood."
        ) from None


def _by_arm(xp: Any, coefficients: Array, design: Array) -> Array:
    """Coefficients (levels, p) times a design (arms, p, rows), as (levels, arms, rows)."""
    return xp.swapaxes(coefficients @ design, 0, 1)


def _softmax(xp: Any, logits: Array) -> Array:
    """The probabilities of all the levels but the reference, whose logit is zero."""
    top = xp.maximum(logits.max(axis=0), 0.0)
    odds = xp.exp(logits - top)
    return odds / (xp.exp(-top) + odds.sum(axis=0))


def _with_reference(xp: Any, chances: Array) -> Array:
    return xp.concatenate([1 - chances.sum(axis=0, keepdims=True), chances])


def _joint(xp: Any, parts: Arrays, designs: Arrays) -> Array:
    arms = _with_reference(xp, _softmax(xp, parts["propensity"] @ designs["propensity"]))
    exposures = _with_reference(xp, _softmax(xp, _by_arm(xp, parts["exposure"], designs["exposure"])))
    return xp.swapaxes(exposures * arms, 0, 1)


def _control_baseline(xp: Any, parts: Arrays, designs: Arrays) -> Array:
    if "control_baseline" not in parts:
        return np.zeros((1, 1))
    return _softmax(xp, parts["control_baseline"] @ designs["control_baseline"])


def _control_chances(xp: Any, parts: Arrays, designs: Arrays) -> Array:
    changes = xp.moveaxis(parts["effects"] @ designs["effects"], 2, 0)
    return _control_baseline(xp, parts, designs)[:, None, None] + changes


def _outcome_baseline(xp: Any, parts: Arrays, designs: Arrays, binary: bool) -> Array:
    if "outcome_baseline" not in parts:
        return np.zeros((2, 1))
    predictor = _by_arm(xp, parts["outcome_baseline"], designs["outcome_baseline"])
    return (_softmax(xp, predictor) if binary else predictor)[0]


def _crossed(factors: Array, design: Array) -> Array:
    """Every factor times every column."""
    return (factors[:, None] * design).reshape(-1, design.shape[-1])


def _by_level(xp: Any, levels: int, design: Array) -> Array:
    """The design of several responses, each with coefficients of its own: (levels * p, levels, rows)."""
    blocks = np.eye(levels)[:, None, :, None] * design[:, None]
    return xp.reshape(blocks, (-1, levels, design.shape[-1]))
