"""The derived weights of any estimand, and the checks on them that every fit runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.calculus.kernels import Draw, continues
from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.doses.rates import varied
from eifkit.derive.core.follow_up import Followed, Prospect
from eifkit.derive.core.nodes import Apply, Equals, Near, Slot
from eifkit.derive.core.walks import settings
from eifkit.derive.printing.spelled import spelled_out
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.findings import Finding, caution
from eifkit.estimate.methods.options import Options
from eifkit.estimate.methods.steady_weights import share_kept
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.planning.listing import told_apart
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.compiler import compile_formulas
from eifkit.estimate.scores.components import Component, propensities
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances

#: A row is near a dose while its kernel has this share of the largest: about two bandwidths for a Gaussian.
NEAR = 0.1
#: With fewer effective rows than this in an arm, a standard error is too noisy for a normal interval.
FEW_ROWS = 20
MEASURES = ["rows", "effective_rows", "mean", "largest", "largest_share", "least_propensity", "unmatched"]


@dataclass(frozen=True)
class Weight:
    """A weight that averages one under right models, and the indicator or kernel of its arm."""

    binding: Binding
    formula: sp.Expr
    arm: sp.Expr
    unclipped: sp.Expr
    #: For each variable that it reweights, the simpler weight that gives the variable the law aimed at.
    targets: dict[Slot, sp.Expr]
    #: Each probability or density of a treatment that it divides by, with the target of what that is given.
    chances: dict[Apply, sp.Expr]
    is_capped: bool


@dataclass(frozen=True, eq=False)
class Weights:
    """The distinct weights of a fit, with a row of `measures` for each."""

    each: Sequence[Weight]
    measures: pd.DataFrame
    #: The number of rows that are clipped in any of them.
    clipped: int

    @cached_property
    def names(self) -> list[str]:
        """Each with its densities spelled out, as in 1(A = 1) / p(A = 1 | X)."""
        return told_apart(spelled_out(weight.unclipped) for weight in self.each)


def measure_weights(plan: Plan, nuisances: Nuisances) -> Weights:
    weights, rows, counts = _weights_of(plan), [], []
    ever_clipped = np.zeros(plan.sample.size, dtype=bool)
    for weight in weights:
        row, clipped = _measures_of(weight, CrossFit(weight.binding, nuisances), plan.options)
        rows.append(row)
        counts.append(clipped.sum())
        ever_clipped |= clipped
    measures = pd.DataFrame(rows, columns=MEASURES, dtype=float).assign(clipped=np.array(counts, dtype=int))
    measures.attrs["clipped"] = int(ever_clipped.sum())
    return Weights(weights, measures, int(ever_clipped.sum()))


def _weights_of(plan: Plan) -> list[Weight]:
    """The distinct weights of the estimators, where the nuisances that they need are fitted anyway."""
    found: dict[Hashable, Weight] = {}
    for score in plan.scores:
        for component, step in score.weighted_steps():
            formula = component.weight(step)
            if formula != 1 and score.binding.provides(formula):
                key = formula, score.binding.identity(formula), component.stabilise
                if key not in found:
                    found[key] = _weight_of(component, step, score.binding)
    return [*found.values(), *_censoring_weights(plan)]


def _censoring_weights(plan: Plan) -> list[Weight]:
    """Each arm's weight times that of still being followed, at the latest horizon before which a row is censored."""
    latest: dict[Hashable, tuple[Component, Step, Binding]] = {}
    for score in plan.scores:
        for component, step in score.weighted_steps():
            if isinstance(node := step.node, Prospect) and node.payoff.horizon.is_number:
                key = component.weight(step), node.censoring_hazard
                if key not in latest or node.payoff.horizon > latest[key][1].node.payoff.horizon:
                    latest[key] = component, step, score.binding
    weights = []
    for component, step, binding in latest.values():
        times, codes = (binding.table.values[slot.columns[0]] for slot in step.node.over)
        followed = step.node.related(Followed).xreplace(step.adjoint.constants(step.node.given))
        formula, derived = component.weight(step) * followed, component.derived_weight(step) * followed
        if binding.provides(formula) and (times[codes == 0] < float(step.node.payoff.horizon)).any():
            weights.append(Weight(binding, formula, component.arm(step), derived, {}, {}, False))
    return weights


def _weight_of(component: Component, step: Step, binding: Binding) -> Weight:
    formula, unclipped = component.weight(step), component.derived_weight(step)
    arm = component.arm(step)
    gates = [factor for factor in sp.Mul.make_args(arm) if isinstance(factor, Equals)]
    targets = {slot: target for slot, target in _targets(component, step) if binding.provides(target)}
    # Under a rule, overlap is about the treatment that the rule gives a row, not the one that it had.
    rules, chances = {g.args[0]: g.args[1] for g in gates if g.args[1].free_symbols}, {}
    for chance in propensities(unclipped):
        if chance.definition.over[0] in settings(component.mean) and binding.provides(chance):
            given = [target for slot, target in targets.items() if chance.binding.get(slot) == slot]
            chances[chance.xreplace(rules)] = given[-1] if given else sp.S.One
    return Weight(binding, formula, arm, unclipped, targets, chances, component.stabilise == "capped")


def values_at_rows(fits: CrossFit, formulas: Sequence[sp.Expr]) -> list[np.ndarray]:
    """Formulas at each row, out of fold, and zero where they have no value. Nothing is compiled for them."""
    compiled = compile_formulas(*formulas)
    leaves = [values[0] for values in fits.at_rows(*compiled.leaves, within=False)] if compiled.leaves else []
    with np.errstate(all="ignore"):
        results = compiled(leaves, jit=False)
    finite = (r if np.isfinite(r).all() else np.where(np.isfinite(r), r, 0.0) for r in results)
    return [np.broadcast_to(values, fits.binding.table.size) for values in finite]


def _measures_of(weight: Weight, fits: CrossFit, options: Options) -> tuple[tuple[float, ...], np.ndarray]:
    sampling, clip = fits.binding.table.weights, options.clip
    values, arm, *others = values_at_rows(
        fits, [weight.formula, weight.arm, *sum(weight.chances.items(), ())]
    )
    used, clipped = sampling > 0, np.zeros(len(sampling), dtype=bool)
    arm = arm if used.all() else arm * used
    least, unmatched = [], []
    for chance, target in zip(others[::2], others[1::2], strict=True):
        least.append(np.where(used & (target > 0), chance, np.inf).min())
        unmatched.append(overlap_of(chance, arm, target * sampling)[1])
        if clip:
            # Beyond this the kernel leaves a row no say, whatever it divides by.
            clipped |= (chance < clip) & (arm > 1e-3 * arm.max())
    if weight.is_capped:
        clipped |= share_kept(values[None], arm[None], sampling[None], sampling)[0] < 1
    total = values * sampling
    largest = np.where(used, values, 0.0).max(initial=0.0), total.max() / (total.sum() or 1.0)
    overlap = min(least, default=np.nan), max(unmatched, default=np.nan)
    return (effective_size(arm), effective_size(total), total.mean(), *largest, *overlap), clipped


def overlap_of(chance: np.ndarray, arm: np.ndarray, population: np.ndarray) -> tuple[float, float]:
    """The least propensity in an arm, and the share of the population's mass that lies below it."""
    least = chance.compress(arm > NEAR * arm.max()).min(initial=np.inf)
    return least, population[chance < least].sum() / (population.sum() or 1.0)


def poor_weights(weights: Weights) -> Iterator[Finding]:
    """What is wrong with the weights, in words. Only the first kind of fault is given, for its worst case."""
    table = weights.measures
    columns = dict(zip(table.columns, table.to_numpy(float).T, strict=True))
    rows, size, mean = columns["rows"], columns["effective_rows"], columns["mean"]
    is_kernel = np.array([weight.arm.has(Near) for weight in weights.each], dtype=bool)
    # A smaller arm has a warning of its own, whatever its weights.
    enough = rows >= FEW_ROWS
    is_uneven = (columns["largest_share"] > 0.25) | (size < np.maximum(rows / 50, FEW_ROWS))
    faults = {
        "has an effective sample size of {effective_rows:.3g} near that dose": is_kernel & (size < FEW_ROWS),
        "leaves an effective sample size of {effective_rows:.3g} from {rows:.0f} rows, with {largest_share:.0%} of "
        "the weight on one": enough & is_uneven,
        # Chance alone leaves about 1 / rows unmatched. From about 1 / sqrt(rows), an error of one standard
        # deviation in extrapolating to them outweighs the standard error.
        "has no row to stand for {unmatched:.1%} of the population, whose propensity is below any in that arm": (
            columns["unmatched"] * np.sqrt(rows) > 2
        ),
        "averages {mean:.3g} where it should average 1": enough & ((mean < 0.5) | (mean > 2)),
    }
    for sentence, faulty in faults.items():
        if faulty.any():
            worst = int(np.argmin(np.where(faulty, size, np.inf)))
            others = np.any(list(faults.values()), axis=0).sum() - 1
            verb = "is" if others == 1 else "are"
            more = f" (and {others} more {verb} poor)" if others else ""
            yield caution(
                f"The weight {weights.names[worst]} {sentence.format(**table.iloc[worst])}{more}. The arms "
                "overlap poorly or a model is wrong, so the interval may mislead: see result.diagnostics()."
            )
            return


def clipped_estimand(plan: Plan) -> Iterator[Finding]:
    """A caution if `clip` reaches a propensity that the estimand itself divides by, which is no derived weight."""
    if plan.options.clip is None:
        return
    for component, step in (pair for score in plan.scores for pair in score.weighted_steps()):
        for chance in propensities(step.adjoint.factor):
            if chance.definition.over[0] in varied(component.mean):
                yield caution(
                    f"The weight of a derivative divides by {spelled_out(chance)}. Clipping raises that in rows that "
                    "are not counted, and the estimate then rests on the outcome's model there. Drop clip=."
                )
                return
            if chance.definition.over[0] in settings(component.mean):
                yield caution(
                    f"The estimand itself divides by {spelled_out(chance)}. Clipping raises that in some terms of "
                    "the score and not in others, and those rows may not be counted. Drop clip=, or state the "
                    "estimand with a regression."
                )
                return


def _targets(component: Component, step: Step) -> Iterator[tuple[Slot, sp.Expr]]:
    aim, kernels, last = component.aim(step), step.adjoint.kernels, None
    for slot in component.order:
        if slot in step.node.given and isinstance(kernels.get(slot), Draw):
            # The variables of one joint law share a weight, however many they are.
            if last is None or not continues(kernels, slot, last):
                before = aim.at_draw(slot)
                target = before.weight
                if component.learns_weights:
                    target = before.with_learned_weight(target)
            yield slot, target
            last = slot
