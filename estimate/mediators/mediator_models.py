"""The models of an analysis of many mediators: one joint model of them, and one formula for the outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from eifkit.derive.catalog.many_mediators import Mediation
from eifkit.derive.core.nodes import Apply, Mean, Slot, applications, definitions
from eifkit.derive.mediators.mediator_graph import Roles
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.nuisances.choices import Choices, check_model, law_key, names_its_predictors
from eifkit.models import GLM, Mediators
from eifkit.models.joint.mediators import MOST_CELLS, MediatorsOf
from eifkit.models.protocol import JointModel, Model

#: The key of `models` for all the mediators' laws.
KEY = "mediators"


class MediatorChoices(Choices):
    """A mediator's law takes its own key, then the key "mediators", then `...`, and otherwise `Mediators()`."""

    def __init__(
        self,
        models: Any,
        slots: Sequence[Slot],
        sampled: bool,
        studies: Sequence[Mediation],
        table: Table,
        notes: list[str],
    ) -> None:
        if not isinstance(models, Mapping):
            models = {} if models is None else {KEY if isinstance(models, Mediators) else ...: models}
        is_column = any(KEY in slot.columns for slot in slots)
        self._stated = None if is_column else models.get(KEY)
        models = {key: model for key, model in models.items() if is_column or key != KEY}
        if any(isinstance(model, Mediators) for model in models.values()):
            raise EifkitError(f'Mediators is the model of them all, so its key is "{KEY}".')
        if self._stated is not None and not isinstance(self._stated, Mediators):
            check_model(self._stated)
            if names_its_predictors(self._stated):
                raise EifkitError(
                    "The mediators' laws have different conditioning sets, and a model that names its own "
                    "predictors cannot serve them all. Use ek.models.Mediators(formula)."
                )
        super().__init__(models, slots, sampled)
        # A posterior needs a model that has draws.
        is_open = ... not in models and not sampled
        self._shared: Any = Mediators() if self._stated is None and is_open else self._stated
        self._studies, self._table, self._notes = studies, table, notes
        self._joints: dict[Roles, Any] = {}

    def for_law(self, variable: Slot, given: Sequence[Slot], column: str) -> Model:
        own = law_key(variable, given)
        key = next((key for key in (own, (column,), variable.columns) if key in self._models), None)
        conditions = {name for slot in given for name in slot.columns}
        for study in self._studies:
            roles = study.roles
            if key == own or not {*roles.covariates} <= conditions <= {*roles.baseline, *roles.mediators}:
                continue
            if key is None and column in roles.mediators and self._shared is not None:
                return self._joint(study)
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
        return super().unused() + [KEY] * (self._stated is not None and not self._joints)

    def _joint(self, study: Mediation) -> Any:
        if study.roles not in self._joints:
            is_joint = isinstance(self._shared, Mediators)
            self._joints[study.roles] = self._bound(study) if is_joint else self._shared
        return self._joints[study.roles]

    def _bound(self, study: Mediation) -> Any:
        roles, table = study.roles, self._table
        propensity = super().for_law(study.A.expr, [variable.expr for variable in study.C], roles.treatment)
        columns = tuple(table.as_response(name, "law") for name in roles.mediators if name in table.columns)
        if isinstance(propensity, JointModel):
            raise EifkitError(
                "The mediators' joint model needs a model of the treatment alone, such as GLM()."
            )
        joint = MediatorsOf(self._shared, columns, roles.treatment, roles.covariates, propensity)
        if self._stated is None and joint.cells > MOST_CELLS:
            self._notes.append(
                f"The discrete mediators have over {MOST_CELLS:,} combinations of levels, too many for one joint "
                "model, so each of their laws is modelled apart."
            )
            return self.default
        return joint


def declared(slots: Sequence[Slot], studies: Sequence[Mediation]) -> list[Slot]:
    """The slots, and the mediators inside their blocks, so that those keep their declared kinds and levels."""
    columns = {name for slot in slots for name in slot.columns}
    return [*slots, *(m.expr for study in studies for m in study.M if m.columns[0] in columns)]


def strategy(through: Any, studies: Sequence[Mediation]) -> dict[Apply, list[Mean]]:
    """For each overall mean, the means under it that a named strategy replaces by weights."""
    if not (isinstance(through, str) and through in ("other mediators", "own mediator")):
        return {}
    is_own = through == "own mediator"
    # Below a mean come the outcome's regression, then the means over mediators, innermost first.
    return {
        mean: [node for node in definitions(mean)[1:-1] if (node.over == (mediator.expr,)) == is_own]
        for study in studies
        for mediator in study.M
        for kind in ("direct", "total")
        for mean in applications(
            study.effects[mediator.name, kind].expr - study.overall.expr * int(kind == "total")
        )
    }
