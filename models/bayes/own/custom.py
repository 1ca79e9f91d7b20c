"""A user's own NumPyro function as a conditional law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from eifkit.errors import EifkitError
from eifkit.models.bayes.samplers import Posterior, Sampling
from eifkit.models.design.factors import check_not_filled
from eifkit.models.protocol import Prepared, Problem, Traits

if TYPE_CHECKING:
    from eifkit.models.bayes.own.row_checks import RowCheck
    from eifkit.models.bayes.site_laws import Constants, SiteTraining


@dataclass(frozen=True)
class NumPyro(Sampling):
    """The law of the one site with `obs=y` in `model(data, y=None)`.

    `data` maps each predictor's name to a 1-D array; text and whole numbers come as integers.
    `data.rows` is the number of rows, and `data.levels[name]` the size of an array that a column can
    index. For a discrete column, the site's values 0, 1, ... stand for its levels in order. A row's
    distribution may depend on that row and on parameters that all rows share, and on nothing else.
    """

    model: Callable[..., Any]
    inference: str = "nuts"

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise EifkitError(f"NumPyro takes a function model(data, y=None), not {self.model!r}.")
        self.settings(self.inference)

    @property
    def traits(self) -> Traits:
        return Traits(parametric=True, sampled=self.inference != "map", names_predictors=True)

    def prepare(self, problem: Problem) -> Prepared:
        from eifkit.models.bayes.own.inspection import inspect
        from eifkit.models.bayes.site_laws import PreparedSite

        check_not_filled(problem, "NumPyro")
        description = (
            f"NumPyro({getattr(self.model, '__name__', type(self.model).__name__)}; {self.inference})"
        )
        try:
            found = inspect(_Function(self.model), problem)
        except EifkitError as error:
            raise EifkitError(f"{description} for {problem.response.name!r}: {error}") from error.__cause__
        settings, solve = self.settings(self.inference), partial(_infer_and_check, found.check)
        return PreparedSite(
            description,
            problem,
            found.site,
            found.response,
            found.encoder,
            settings,
            solve,
            by_row=found.by_row,
        )


@dataclass(frozen=True, eq=False)
class _Function:
    """A callable that is compared by identity, so that one without a hash can key compiled code."""

    model: Callable[..., Any]

    def __call__(self, data: Any, y: Any) -> None:
        self.model(data, y=y)

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and other.model is self.model


def _infer_and_check(check: RowCheck, training: SiteTraining) -> tuple[Constants, Posterior]:
    posterior = training.infer({})
    try:
        check.after_fit(posterior.unconstrained[0], training.data, training.y)
    except EifkitError as error:
        raise EifkitError(f"{training.owner.label}: {error}") from error.__cause__
    return {}, posterior
