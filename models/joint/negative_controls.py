"""Variation-independent working models for double negative controls, as one joint model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from eifkit.checks import check_choice
from eifkit.errors import EifkitError
from eifkit.models.arrays import split_vector
from eifkit.models.checks import check_prior
from eifkit.models.design.matrices import Design
from eifkit.models.joint.control_equations import STAGES, StageEquations, moments, regression, solve_stage
from eifkit.models.joint.control_laws import ControlFit, Layout
from eifkit.models.joint.control_priors import PartPrior
from eifkit.models.protocol import Column, Problem, Traits, Values

EFFECTS = ("treatment_effect", "exposure_effect", "interaction")
#: The parts whose formula may name the treatment.
BY_ARM = ("exposure", "outcome_baseline", "ratio")
#: The parts that have a likelihood of their own, and so a prior.
REGRESSIONS = ("propensity", "exposure", "outcome_baseline", "control_baseline")


@dataclass(frozen=True)
class NegativeControl:
    """The laws of A, Z and W and the mean of Y, in the parts that make `catalog.negative_control` robust.

    The roles are those of the estimand. Each variable's lowest level is its reference, written 0 here.
    Each part takes a formula in the covariates X, and in A where it is given A. None is main effects.

    Args:
        treatment, outcome, covariates, control_exposure, control_outcome: As in `catalog.negative_control`.
        propensity: P(A | X), logistic.
        exposure: P(Z | A, X), multinomial logistic.
        outcome_baseline: E[Y | Z = 0, A, X], logistic if Y is 0 or 1, and otherwise linear.
        control_baseline: P(W | A = 0, Z = 0, X), multinomial logistic.
        treatment_effect: What A adds to P(W) at Z = 0 (delta), linear. "0" leaves it out.
        exposure_effect: What Z adds to P(W) at A = 0 (xi), linear.
        interaction: What A and Z add together (eta), linear. "0" leaves it out.
        ratio: Z's effect on Y over its effect on W (R), linear in A and X. None is a constant in each arm.
        estimator: "multiply robust"; "g-estimation" or "inverse weighting", which set some parts to zero
            in the one-step estimate; "outcome regression" or "likelihood", which are plug-ins.
        prior: The scale of a normal prior on the slopes of the first four parts, as in `GLM`, or None.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> u = rng.binomial(1, 0.5, 2000)
    >>> a, z, w = rng.binomial([[1], [2], [2]], 0.2 + 0.6 * u)
    >>> frame = pd.DataFrame({"a": a, "z": z, "w": w, "y": a + u + rng.normal(size=2000)})
    >>> roles = {"treatment": "a", "outcome": "y", "control_exposure": "z", "control_outcome": "w"}
    >>> frame[["z", "w"]] = (frame[["z", "w"]] > 0).astype(int)
    >>> result = ek.fit(ek.catalog.negative_control(**roles), frame, ek.models.NegativeControl(**roles))
    >>> round(result.estimate["ate"])
    1
    """

    treatment: Any
    outcome: Any
    covariates: Any = ()
    _: KW_ONLY
    control_exposure: Any
    control_outcome: Any
    propensity: str | None = None
    exposure: str | None = None
    outcome_baseline: str | None = None
    control_baseline: str | None = None
    treatment_effect: str | None = "1"
    exposure_effect: str | None = "1"
    interaction: str | None = "1"
    ratio: str | None = None
    estimator: str = "multiply robust"
    prior: float | None = 2.5

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, tuple(STAGES))
        check_prior(self.prior)
        names = [*self._roles().values(), *_column_names(self.covariates)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise EifkitError(f"{twice[0]} is given two roles. Each column may have one only.")

    @property
    def traits(self) -> Traits:
        return Traits(parametric=True)

    def prepare_joint(
        self, columns: Mapping[str, Column], data: Mapping[str, np.ndarray]
    ) -> PreparedControls:
        """Fix the levels and the designs."""
        return PreparedControls(self, columns, data)

    def check_use(self, method: str, variance: str | None, alone: bool) -> None:
        """Refuse what would turn an estimator that leaves parts out into a wrong answer."""
        if self.estimator == "multiply robust":
            return
        needed = "one-step" if ("propensity",) in STAGES[self.estimator] else "plug-in"
        from_eif = variance == "eif" or (variance, method) == ("bootstrap-t", "one-step")
        if method != needed or from_eif or not alone:
            raise EifkitError(
                f"estimator={self.estimator!r} fits only some of the parts. It must be the only model, with "
                f'method="{needed}" and variance="sandwich" or "bootstrap".'
            )

    def _roles(self) -> dict[str, str]:
        written = self.treatment, self.control_exposure, self.control_outcome, self.outcome
        for role in written:
            if len(_column_names(role)) != 1:
                raise EifkitError(
                    f"The treatment, the outcome and each control are one column, not {role!r}."
                )
        return {letter: _column_names(role)[0] for letter, role in zip("AZWY", written, strict=True)}


class PreparedControls:
    """The working models with their levels and designs."""

    def __init__(
        self, model: NegativeControl, columns: Mapping[str, Column], data: Mapping[str, np.ndarray]
    ) -> None:
        self.names, self.covariates = model._roles(), _column_names(model.covariates)
        if absent := [name for name in (*self.names.values(), *self.covariates) if name not in columns]:
            raise EifkitError(
                f"NegativeControl names {absent}, which the estimand does not use. Give both the same roles."
            )
        #: The values of A, Z and W, in the order of their labels, as the estimand has them.
        self.levels = {letter: _levels_by_label(columns[self.names[letter]]) for letter in "AZW"}
        arms, exposures, outcomes = map(len, self.levels.values())
        if arms != 2 or not 2 <= exposures == outcomes:
            raise EifkitError(
                "NegativeControl needs a treatment with two levels, and controls with equally many; the data "
                f"have {arms}, {exposures} and {outcomes}. Merge levels with ek.controls.coarsen."
            )
        outcome = data[self.names["Y"]]
        binary = bool(np.isin(outcome, (0, 1)).all())
        #: The outcome is fitted in this unit, so that no tolerance depends on its own.
        self.unit = 1.0 if binary else float(np.std(outcome)) or 1.0
        self._model, self._columns, self._data = model, columns, data
        self._designs = {name: self._design(name) for name in (*REGRESSIONS, *EFFECTS, "ratio")}
        self._latest: tuple[list[np.ndarray], dict[str, np.ndarray]] | None = None
        self._rows = self.designs(data, (len(outcome),)), self.observed(data)
        stages, designs = STAGES[model.estimator], self._rows[0]
        widths = {name: design.shape[-2] for name, design in designs.items()}
        widths["outcome_effects"] = widths["ratio"]
        single = ("propensity", "outcome_baseline")
        shapes = {name: (1 if name in single else exposures - 1, widths[name]) for s in stages for name in s}
        self.layout = Layout(stages, tuple(shapes.items()), binary)
        self.abridged = model.estimator == "g-estimation"
        self._priors = {}
        if model.prior is not None:
            self._priors = {
                name: PartPrior(
                    self._designs[name], shape[0], binary or name != "outcome_baseline", model.prior
                )
                for name, shape in shapes.items()
                if name in REGRESSIONS
            }

    @property
    def description(self) -> str:
        used = {name for name, _ in self.layout.shapes} | {*EFFECTS}
        if "outcome_effects" in used:
            used.add("ratio")
        parts = [f"{name}: {design}" for name, design in self._designs.items() if name in used]
        prior = "no prior" if self._model.prior is None else f"prior {self._model.prior:g}"
        return f"NegativeControl({'; '.join([self._model.estimator, *parts, prior])})"

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> ControlFit:
        kept = slice(None) if weights.all() else weights > 0
        designs, data = ({name: array[..., kept] for name, array in arrays.items()} for arrays in self._rows)
        self._check_cells(data)

        def stratum(position: int) -> str:
            row = np.flatnonzero(weights)[position]
            names = [self.names["A"], *self.covariates][:8]
            return ", ".join(f"{n} = {self._columns[n].label(self._data[n][row])!r}" for n in names)

        parts: dict[str, np.ndarray] = {}
        precisions = self._precisions(weights)
        for stage in self.layout.stages:
            shapes = [(name, shape) for name, shape in self.layout.shapes if name in stage]
            equations = partial(_at, moments(np, stage, parts, designs, data, self.layout.binary), shapes)
            precision = block_diag(*(precisions[name] for name in stage))
            what = " and ".join(stage).replace("outcome_effects", "ratio")
            what = what.replace("effects", "the effects on the control outcome")
            with np.errstate(all="ignore"):
                parts |= split_vector(solve_stage(equations, precision, weights[kept], what, stratum), shapes)
        parameters = np.concatenate([part.ravel() for part in parts.values()])
        return ControlFit(self, parameters, block_diag(*precisions.values()), self.abridged)

    def designs(self, given: Values, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Each part's columns at some covariates, flattened. A score asks for the same rows many times."""
        arrays = [np.broadcast_to(given[name], shape).ravel() for name in self.covariates]
        key, latest = [np.array(prod(shape)), *arrays], self._latest
        if latest is not None and all(map(np.array_equal, key, latest[0])):
            return latest[1]
        point, size = dict(zip(self.covariates, arrays, strict=True)), prod(shape)

        def matrix(name: str, arm: float) -> np.ndarray:
            return self._designs[name].with_intercept({**point, self.names["A"]: np.full(size, arm)}).T

        result = {
            name: np.stack([matrix(name, a) for a in self.levels["A"]]) if name in BY_ARM else matrix(name, 0)
            for name in self._designs
        }
        delta, xi, eta = (result.pop(name) for name in EFFECTS)
        steps = np.eye(len(self.levels["Z"]))[:, 1:]
        cells = [
            [np.concatenate([a * delta, *(s * xi for s in z), *(a * s * eta for s in z)]) for z in steps]
            for a in (0, 1)
        ]
        result["effects"] = np.array(cells)
        self._latest = [array.copy() for array in key], result
        return result

    def observed(self, given: Values) -> dict[str, np.ndarray]:
        """The outcome, and an indicator of each level of A, Z and W."""
        indicators = {
            letter: (levels[:, None] == given[self.names[letter]]).astype(float)
            for letter, levels in self.levels.items()
        }
        return indicators | {"Y": given[self.names["Y"]] / self.unit}

    def _design(self, name: str) -> Design:
        columns, data = self._columns, self._data
        formula, treatment = getattr(self._model, name), self.names["A"]
        predictors = [treatment, *self.covariates] if name in BY_ARM else self.covariates
        if name == "ratio" and formula is None:
            predictors = [treatment]
        problem = Problem(
            replace(columns[treatment], name=name),
            tuple(columns[p] for p in predictors),
            data,
            len(data[treatment]),
            treatments=(treatment,) if name in BY_ARM else (),
        )
        design = Design(formula, problem)
        if not len(design.stacked) and name not in ("treatment_effect", "interaction"):
            raise EifkitError(f'The formula of {name} has no terms. A constant is "1".')
        return design

    def _precisions(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The precision of each part's prior, in the order of the parameters."""
        precisions = {name: np.zeros((prod(shape), prod(shape))) for name, shape in self.layout.shapes}
        for name, prior in self._priors.items():
            response, rows = regression(name, self._rows[1])
            precisions[name] = prior.precision(response, weights * rows)
        return precisions

    def _check_cells(self, data: Mapping[str, np.ndarray]) -> None:
        if not (data["A"] @ data["Z"].T).all():
            raise EifkitError(
                f"Some combination of {self.names['A']} and {self.names['Z']} has no row to be fitted on. Merge "
                "levels, or use fewer folds."
            )


def _at(equations: Any, shapes: Sequence[tuple[str, tuple[int, int]]], point: np.ndarray) -> StageEquations:
    return equations(split_vector(point, shapes))


def _column_names(names: Any) -> list[str]:
    """The columns of names and Variables."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    try:
        return [column for item in getattr(names, "columns", names) for column in _column_names(item)]
    except TypeError:
        raise EifkitError(f"Expected column names or Variables, but got {names!r}.") from None


def _levels_by_label(column: Column) -> np.ndarray:
    if column.levels is None:
        raise EifkitError(f"NegativeControl needs {column.name} to be discrete. Declare its levels.")
    label: Any = column.label
    return np.array(sorted(column.levels, key=label))
