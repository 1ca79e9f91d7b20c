"""Read the `models` argument of `fit`: which model a nuisance gets, and which form that implies."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.context import Context
from eifkit.derive.core.follow_up import FollowUp, hazard_name
from eifkit.derive.core.nodes import Apply, Definition, Slot
from eifkit.derive.language import Expression, Variable
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of, law_key
from eifkit.estimate.findings import Finding
from eifkit.models import GLM
from eifkit.models.bridges.equations import SolvesMoments
from eifkit.models.bridges.model import counterpart
from eifkit.models.protocol import JointModel, Model, traits_of


class Choices:
    """A user's models by key. A nuisance's own key comes first, then its variable's, then the default."""

    def __init__(self, models: Any, slots: Sequence[Slot], sampled: bool) -> None:
        # With as many draws as a model was handed, none of those is left unused.
        draws = max((traits_of(model).given_draws for model in each_model(models)), default=0) or None
        self._built_in = self.default = GLM(inference="laplace", draws=draws) if sampled else GLM()
        self._models: dict[Hashable, Model] = {}
        self._written: dict[Hashable, Any] = {}
        self._used: dict[Hashable, set[Hashable]] = {}
        self._sampled = sampled
        self._for_bridges: SolvesMoments | None = None
        if models is None:
            return
        if not isinstance(models, Mapping):
            models = {...: models}
        for written, model in models.items():
            check_model(model)
            if written is ... and isinstance(model, SolvesMoments):
                self._for_bridges = model
                continue
            if written is ...:
                self.default = model
                continue
            key = _read_key(written, slots)
            if isinstance(model, SolvesMoments) and not (isinstance(key, tuple) and key[0] == "bridge"):
                raise EifkitError(
                    f"{type(model).__name__} is a model of a bridge, and {written} is none. Key it by the bridge, or "
                    "by ... for every bridge."
                )
            if key in self._models:
                raise EifkitError(f"models has two entries for {written}. Keep one.")
            self._models[key], self._written[key] = model, written

    def within(self, context: Context, table: Table) -> Choices:
        """The choices for one overall mean. Only an extension's depend on which it is."""
        return self

    def for_law(self, variable: Slot, given: Sequence[Slot], column: str) -> Model:
        """The model for one column of a variable."""
        return self._first_of([law_key(variable, given), (column,), variable.columns], variable, given)

    def for_hazard(self, node: FollowUp, is_needed: bool) -> Model:
        """The model for a hazard. That of the time's column is the event's."""
        if node.event.columns in self._models:
            raise EifkitError(
                f'{node.event.title} codes both the event and censoring. Key its model by "event hazard" or '
                '"censoring hazard".'
            )
        keys: list[Hashable] = [_hazard_key(node), hazard_name(node)]
        if node == node.event_hazard:
            keys.append(node.time.columns)
        if is_needed:
            return self._first_of(keys, node.time, node.given)
        return next((self._models[key] for key in keys if key in self._models), self.default)

    def _first_of(self, keys: Sequence[Hashable], variable: Slot, given: Sequence[Slot]) -> Model:
        for key in keys:
            if key in self._models:
                served = self._used.setdefault(key, set())
                served.add(law_key(variable, given))
                if len(served) > 1 and traits_of(self._models[key]).names_predictors:
                    raise EifkitError(
                        f"{variable.title} needs a model for each of several conditioning sets, and the one "
                        "given names its own predictors, so it cannot serve them all. Key a model by each "
                        f"nuisance, as in P({variable.title}, given=[...]); ek.plan lists them."
                    )
                return self._models[key]
        return self.default

    def for_regression(self, node: Definition, is_probability: bool) -> Model:
        """The model for a mean that is fitted directly."""
        if node in self._models:
            self._used[node] = {node}
            return self._models[node]
        if is_probability and self.default is self._built_in:
            return GLM(family="bernoulli", inference=self._built_in.inference)
        return self.default

    def for_solution(self, node: Solution) -> SolvesMoments:
        """The model for a bridge, which serves its duals too."""
        if self._sampled:
            raise EifkitError(
                'A bridge solves a moment, and has no posterior to draw from. Use method="one-step".'
            )
        key = _bridge_key(node)
        if key not in self._models:
            return self._for_bridges or counterpart(self.default)
        self._used[key], model = {key}, self._models[key]
        traits = traits_of(model)
        if not (isinstance(model, SolvesMoments) or traits.self_tuning or traits.by_cell):
            raise EifkitError(
                f"{type(model).__name__} fits a regression, and a bridge is none. Use ek.models.Bridge, "
                'ek.models.KernelBridge or "auto".'
            )
        return counterpart(model)

    def regresses(self, node: Definition) -> bool:
        return node in self._models

    def has_law(self, variable: Slot) -> bool:
        """Whether the user chose a model for any law of this variable."""
        heads = {
            key[0] if isinstance(key[0], tuple) else key for key in self._models if isinstance(key, tuple)
        }
        return bool(heads & {variable.columns, *((column,) for column in variable.columns)})

    def has_classifier(self, variable: Slot, order: Sequence[Slot]) -> bool:
        """Whether a key predicts an earlier variable from this one, as Bayes' rule needs."""
        position = order.index(variable)
        earlier = {slot.columns for slot in order[:position]}
        later = {column for slot in order[position + 1 :] for column in slot.columns}
        laws = [key for key in self._models if isinstance(key, tuple) and isinstance(key[0], tuple)]
        return any(
            head in earlier and variable.columns[0] in given and not later & given for head, given in laws
        )

    def unused(self) -> list[Any]:
        """The keys, as they were written, that no nuisance has asked for."""
        return [written for key, written in self._written.items() if key not in self._used]

    def findings(self) -> list[Finding]:
        """What a user should know of the choices that were made."""
        return []


def each_model(models: Any) -> list[Any]:
    """The models in the argument `models`, whether it is one or a mapping."""
    return list(models.values()) if isinstance(models, Mapping) else [models]


def with_words_read(models: Any) -> Any:
    """The argument `models`, or one model, with `Auto()` wherever it says "auto"."""
    if isinstance(models, Mapping):
        return {key: with_words_read(model) for key, model in models.items()}
    if not isinstance(models, str):
        return models
    if models != "auto":
        raise EifkitError(f'{models!r} is not a model. The one word that stands for one is "auto".')
    from eifkit.models import Auto

    return Auto()


def check_model(model: Any) -> None:
    if isinstance(model, type) or not isinstance(model, Model | JointModel):
        if isinstance(model, type) and hasattr(model, "prepare"):
            hint = f"Call it: {model.__name__}()."
        else:
            hint = "Wrap a scikit-learn estimator in ek.models.Learner, and a NumPyro function in ek.models.NumPyro."
        raise EifkitError(f"{model!r} is not a model. {hint}")


def _bridge_key(node: Solution) -> Hashable:
    sides = (node.tests, node.given) if isinstance(node, DualBridge) else (node.given, node.tests)
    return "bridge", *(frozenset(columns_of(side)) for side in sides)


def _hazard_key(node: FollowUp) -> Hashable:
    return hazard_name(node), node.event.columns, law_key(node.time, node.given)


def _read_key(key: Any, slots: Sequence[Slot]) -> Hashable:
    columns = {column for slot in slots for column in slot.columns}
    known = ", ".join(dict.fromkeys(slot.title for slot in slots))
    if isinstance(key, str):
        found = [(key,)] if key in columns else [slot.columns for slot in slots if slot.title == key]
        if found:
            return found[0]
        if key in ("event hazard", "censoring hazard"):
            return key
    elif isinstance(key, Variable):
        if key.columns in {slot.columns for slot in slots} or key.columns in {(c,) for c in columns}:
            return key.columns
    elif isinstance(key, Expression) and isinstance(key.expr, Apply):
        node = key.expr.definition
        if key.expr != node():
            raise EifkitError(
                "A key of models is a whole nuisance, without .at: one model serves all its arms."
            )
        if isinstance(node, Solution):
            return _bridge_key(node)
        if isinstance(node, FollowUp):
            return _hazard_key(node.hazards[0])
        return law_key(node.over[0], node.given) if node.is_plain else node
    raise EifkitError(
        f"models has the key {key!r}, which is not a variable or a nuisance of the estimand. Its variables are "
        f"{known}; ek.plan lists its nuisances, and the key ... stands for all the others."
    )
