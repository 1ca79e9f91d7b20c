"""What the built-in Bayesian models share: a formula, a prior scale and a way to be fitted."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from eifkit.checks import check_finite
from eifkit.errors import EifkitError
from eifkit.models.bayes.samplers import Posterior, Sampling
from eifkit.models.design.matrices import Design
from eifkit.models.protocol import Prepared, Problem, Traits, Values

if TYPE_CHECKING:
    from eifkit.models.bayes.responses import Response
    from eifkit.models.bayes.site import ModelData
    from eifkit.models.bayes.site_laws import Constants, SiteTraining


@dataclass(frozen=True)
class BuiltIn(Sampling):
    """A function of `eifkit.models.bayes.stock.programs` on the design matrix of a formula."""

    formula: str | None = None
    _: KW_ONLY
    prior: float = 2.5
    inference: str = "map"

    #: The acceptance rate that NUTS aims for, unless `target_accept` is given.
    _accept = 0.9

    def __post_init__(self) -> None:
        check_finite("prior", self.prior, above=0)
        self.settings(self.inference)

    @property
    def traits(self) -> Traits:
        return Traits(
            parametric=True, sampled=self.inference != "map", names_predictors=self.formula is not None
        )

    def _assemble(
        self,
        problem: Problem,
        program: str,
        response: Response,
        features: Mapping[str, Callable[[Values], np.ndarray]],
        is_affine: Callable[[Collection[str]], bool] | None = None,
        solve: Callable[[SiteTraining], tuple[Constants, Posterior]] | None = None,
        detail: str = "",
        **options: Hashable,
    ) -> Prepared:
        from eifkit.models.bayes.site import Site
        from eifkit.models.bayes.site_laws import PreparedSite
        from eifkit.models.bayes.stock import programs

        parts = [self.formula or "main effects", detail, self.inference]
        description = f"{type(self).__name__}({'; '.join(filter(None, parts))})"
        site = Site(getattr(programs, program), options=tuple(options.items()))
        encode, settings = partial(_encode, features), self.settings(self.inference, self._accept)
        return PreparedSite(
            description, problem, site, response, encode, settings, solve or self._solve, is_affine
        )

    def _solve(self, training: SiteTraining) -> tuple[Constants, Posterior]:
        constants = self._constants(training)
        return constants, training.infer(constants)

    def _constants(self, training: SiteTraining) -> Constants:
        """The prior scale, and the response's mean and deviation in the training rows."""
        centre, spread = 0.0, 1.0
        if not training.owner.response.is_discrete:
            if np.ptp(training.y) == 0:
                raise EifkitError(
                    f"The response of {training.owner.label} is constant in the training rows, so it has no "
                    "continuous law. Use GLM or Known for it."
                )
            centre = np.average(training.y, weights=training.weights)
            spread = np.sqrt(np.average((training.y - centre) ** 2, weights=training.weights))
        return as_arrays(prior=self.prior, centre=centre, spread=spread)


def design_of(formula: str | None, problem: Problem) -> Design:
    design = Design(formula, problem)
    if not design.intercept:
        raise EifkitError(
            f"This model always has an intercept, which {formula!r} removes. Keep it, or use GLM."
        )
    return design


def as_arrays(**constants: Any) -> Constants:
    """Constants as arrays, which compiled code takes as inputs rather than compiling again."""
    return {name: np.asarray(value, dtype=float) for name, value in constants.items()}


def normal_or_bernoulli(problem: Problem) -> Response:
    from eifkit.models.bayes.responses import FiniteResponse, Response

    column = problem.response
    if column.levels is not None and len(column.levels) == 2 and column.name in problem.data:
        return FiniteResponse(column.levels)
    return Response()


def _encode(features: Mapping[str, Callable[[Values], np.ndarray]], given: Values, rows: int) -> ModelData:
    from eifkit.models.bayes.site import ModelData

    # A design takes the number of rows from its inputs, and a law may have no predictors.
    sized = given or {"": np.zeros(rows)}
    return ModelData({name: feature(sized) for name, feature in features.items()}, rows)
