"""The models of an analysis of many mediators: one joint model of them, and one formula for the outcome."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from eifkit.derive.catalog.many_mediators import Mediation, studies_in
from eifkit.derive.core.context import Context
from eifkit.derive.core.nodes import Slot
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import law_key
from eifkit.estimate.findings import Finding, note
from eifkit.estimate.nuisances.choices import Choices, check_model
from eifkit.models import GLM, Mediators
from eifkit.models.joint.mediators import MOST_CELLS, MediatorsOf
from eifkit.models.protocol import JointModel, Model, traits_of

#: The key of `models` for all the mediators' laws.
KEY = "mediators"


class MediatorChoices(Choices):
    """A mediator's law takes its own key, then the key "mediators", then `...`, and otherwise `Mediators()`."""

    _table: Table

    def __init__(self, models: Any, slots: Sequence[Slot], sampled: bool) -> None:
        if models is None:
            models = {}
        elif isinstance(models, Mediators):
            models = {KEY: models}
        elif not isinstance(models, Mapping):
            models = {...: models}
        is_column = any(KEY in slot.columns for slot in slots)
        self._stated = None if is_column else models.get(KEY)
        models = {key: model for key, model in models.items() if is_column or key != KEY}
        if any(isinstance(model, Mediators) for model in models.values()):
            raise EifkitError(f'Mediators is the model of them all, so its key is "{KEY}".')
        if self._stated is not None and not isinstance(self._stated, Mediators):
            check_model(self._stated)
            if traits_of(self._stated).names_predictors:
                raise EifkitError(
                    "The mediators' laws have different conditioning sets, and a model that names its own "
                    "predictors cannot serve them all. Use ek.models.Mediators(formula)."
                )
        super().__init__(models, slots, sampled)
        # A posterior needs a model that has draws.
        is_open = ... not in models and not sampled
        self._shared: Any = Mediators() if self._stated is None and is_open else self._stated
        self._studies: list[Mediation] = []
        self._joints: dict[Hashable, Any] = {}
        #: The same models as one view has found them, since it asks once for each column of each law.
        self._of_study: dict[Mediation, Any] = {}
        self._findings: list[Finding] = []

    def within(self, context: Context, table: Table) -> Choices:
        """A view for one mean, which only its own study bears on. It shares the record of what was used."""
        view = copy(self)
        view._studies, view._table, view._of_study = studies_in(context), table, {}
        return view

    def findings(self) -> list[Finding]:
        return self._findings

    def for_law(self, variable: Slot, given: Sequence[Slot], column: str) -> Model:
        own = law_key(variable, given)
        key = next((key for key in (own, (column,), variable.columns) if key in self._models), None)
        conditions = {name for slot in given for name in slot.columns}
        for study in self._studies:
            roles = study.roles
            if key == own or not {*roles.covariates} <= conditions <= {*roles.baseline, *roles.mediators}:
                continue
            if key is None and column in roles.mediators and self._shared is not None:
                if study not in self._of_study:
                    self._of_study[study] = self._joint(study)
                return self._of_study[study]
            model = self._models.get(key)
            if column == roles.outcome and isinstance(model, GLM) and model.formula is not None:
                from eifkit.models.design.formulas import without

                self._used.setdefault(key, set()).add(own)
                absent = set(roles.mediators) - conditions
                return replace(model, formula=without(model.formula, roles.columns[:-1], absent))
        return super().for_law(variable, given, column)

    def has_law(self, variable: Slot) -> bool:
        is_mediator = any(variable.columns[0] in study.roles.mediators for study in self._studies)
        return super().has_law(variable) or (is_mediator and self._stated is not None)

    def unused(self) -> list[Any]:
        is_idle = self._stated is not None and not self._joints
        return [*super().unused(), KEY] if is_idle else super().unused()

    def _joint(self, study: Mediation) -> Any:
        names = tuple(name for name in study.roles.mediators if name in self._table.columns)
        key = study.fitted_as, names
        if key not in self._joints:
            self._joints[key] = (
                self._bound(study, names) if isinstance(self._shared, Mediators) else self._shared
            )
        return self._joints[key]

    def _bound(self, study: Mediation, names: Sequence[str]) -> Any:
        roles = study.roles
        propensity = super().for_law(study.A.expr, [variable.expr for variable in study.C], roles.treatment)
        columns = tuple(self._table.as_response(name, "law") for name in names)
        if isinstance(propensity, JointModel):
            raise EifkitError(
                "The mediators' joint model needs a model of the treatment alone, such as GLM()."
            )
        joint = MediatorsOf(self._shared, columns, roles.treatment, roles.covariates, propensity)
        if self._stated is None and joint.cells > MOST_CELLS:
            text = (
                f"The discrete mediators have over {MOST_CELLS:,} combinations of levels, too many for one joint "
                "model, so each of their laws is modelled apart."
            )
            self._findings.append(note(text))
            return self.default
        return joint
