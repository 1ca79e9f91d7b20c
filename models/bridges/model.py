"""Models of a bridge. Each fits the bridge's duals too."""

from __future__ import annotations

from dataclasses import dataclass

from eifkit.checks import check_choice
from eifkit.errors import EifkitError
from eifkit.models.bridges.bases import Bumps, CellIndicators, FormulaTerms
from eifkit.models.bridges.equations import MomentProblem, SolvesMoments
from eifkit.models.bridges.solving import MomentSolver
from eifkit.models.protocol import Model, Prepared, Problem, Traits, traits_of


class _OfBridges:
    def prepare(self, problem: Problem) -> Prepared:
        raise EifkitError(
            f"{type(self).__name__} is a model of a bridge, and cannot fit the law or the regression of "
            f"{problem.response.name}. Give that a model such as GLM()."
        )


@dataclass(frozen=True)
class Bridge(_OfBridges):
    """Working models of a bridge and its dual. The terms of each are the instruments of the other.

    Args:
        formula: The bridge's terms, in the columns that it is a function of. The default is their main effects.
        dual: The dual's terms, in the columns that the bridge's moment is given. Each arm has its own coefficients.
        link: "identity", or "log" for a bridge that is the exponential of its terms.
        dual_link: The same for the dual. With "log", the dual of an arm's mean is 1 + exp(terms).

    >>> import eifkit as ek
    >>> ek.models.Bridge("w + a + x + a:x", dual="z + a + x + a:x", dual_link="log").link
    'identity'
    """

    formula: str | None = None
    dual: str | None = None
    link: str = "identity"
    dual_link: str = "identity"

    def __post_init__(self) -> None:
        for name in "link", "dual_link":
            check_choice(name, getattr(self, name), ("identity", "log"))

    @property
    def traits(self) -> Traits:
        return Traits(parametric=True, names_predictors=bool(self.formula or self.dual))

    def prepare_moments(self, problem: MomentProblem) -> Prepared:
        own, tests = (self.dual, self.formula) if problem.is_dual else (self.formula, self.dual)
        link = self.dual_link if problem.is_dual else self.link
        terms = FormulaTerms(own, problem.own)
        if not problem.is_dual and (absent := set(problem.own.treatments) - set(terms.design.columns)):
            raise EifkitError(
                f"The bridge's formula {terms} has no term in {min(absent)}, so it fixes that effect at zero. Add one."
            )
        return MomentSolver("Bridge", problem, terms, FormulaTerms(tests, problem.tests), link)


@dataclass(frozen=True)
class KernelBridge(_OfBridges):
    """A bridge and its dual as main effects plus a Gaussian kernel, whose penalty is chosen by held-out moments.

    It takes no arguments, and is what `models="auto"` gives a bridge.

    >>> import eifkit as ek
    >>> ek.models.KernelBridge().traits.flexible
    True
    """

    @property
    def traits(self) -> Traits:
        return Traits(flexible=True)

    def prepare_moments(self, problem: MomentProblem) -> Prepared:
        return MomentSolver("KernelBridge", problem, Bumps(problem.own), Bumps(problem.tests))


@dataclass(frozen=True)
class _SaturatedBridge(_OfBridges):
    @property
    def traits(self) -> Traits:
        return Traits(by_cell=True)

    def prepare_moments(self, problem: MomentProblem) -> Prepared:
        return MomentSolver("Saturated", problem, CellIndicators(problem.own), CellIndicators(problem.tests))


def counterpart(model: Model) -> SolvesMoments:
    """The model of a bridge that is most like a model of regressions."""
    if isinstance(model, SolvesMoments):
        return model
    traits = traits_of(model)
    if traits.by_cell:
        return _SaturatedBridge()
    return KernelBridge() if traits.flexible else Bridge()
