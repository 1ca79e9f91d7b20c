"""What the rest of `fit` needs to know of a method. No other code compares a method's name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from eifkit.estimate.scores.components import Component, Estimator

BOOTSTRAPS = ("bootstrap", "bootstrap-t")
VARIANCES = ("eif", "sandwich", *BOOTSTRAPS)
#: The options that only some methods honour.
SPECIAL_OPTIONS = ("through", "stabilise", "clip", "trim", "kernel", "riesz", "form")


@dataclass(frozen=True)
class Method:
    name: str
    #: Makes the estimator of one overall mean.
    estimator: Callable[[Component], Estimator]
    #: Those of the special options that it honours.
    options: tuple[str, ...]
    #: The variances that are valid for it, and the one that it has unless another is asked for.
    variances: tuple[str, ...]
    default_variance: str | None = None
    #: The default number of folds, and whether it can have more than one.
    folds: int = 1
    cross_fits: bool = True
    #: Whether its estimators weight the rows, and so need rows in every combination of levels.
    has_weights: bool = True
    #: Whether it corrects the plug-in by the whole influence function, and so needs every nuisance.
    is_debiased: bool = False
    #: Whether a mean inside another's integrand is estimated first, so that the outer one can rely on it.
    debiases_inner_means: bool = False
    #: Whether it refits a nuisance by a rule of its own, which the sandwich cannot follow.
    refits: bool = False
    #: Whether posterior draws of the models pass through it, and whether it must have some.
    keeps_draws: bool = False
    needs_draws: bool = False
    #: Whether it reads quantiles off the CDF's values at some thresholds.
    on_thresholds: bool = False
    #: If it takes no models, what it has in their place. Its estimators then give the sandwich themselves.
    own_models: str | None = None

    def estimators(self, own: Component) -> list[tuple[Component, Estimator]]:
        """Those of any inner means that it estimates first, and last that of the component itself."""
        components = own.with_inner_numbers() if self.debiases_inner_means else [own]
        return [(component, self.estimator(component)) for component in components]
