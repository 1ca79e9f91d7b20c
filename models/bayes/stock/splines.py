"""An additive model of penalised natural cubic splines."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from eifkit.checks import check_count
from eifkit.errors import EifkitError
from eifkit.models.bayes.samplers import Posterior
from eifkit.models.bayes.stock.builtin import BuiltIn, as_arrays, design_of, normal_or_bernoulli
from eifkit.models.design.matrices import Design
from eifkit.models.protocol import Prepared, Problem, Values

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

    from eifkit.models.bayes.site_laws import Constants, SiteTraining

#: A column of the design with fewer distinct values than this stays linear.
FEWEST_VALUES = 5


@dataclass(frozen=True)
class Splines(BuiltIn):
    """A normal or logistic regression with a smooth curve in each numeric column of the formula.

    Curves have up to `knots` knots, at quantiles, and are straight beyond the data. Each has its own
    roughness. NUTS and SVI learn it with the other parameters. A joint mode would hardly smooth at all,
    so "map" and "laplace" first set it to the mode of its marginal posterior and then hold it fixed.

    A column needs 5 distinct values for a curve. The roughness has a half-Cauchy prior. Where it is held fixed,
    Laplace draws and the sandwich treat it as known.

    Args:
        formula: The terms, as in `GLM`, such as "a * age + sex". The default is main effects.
        knots: The most knots of a curve.
        draws, chains, warmup, target_accept, dense_mass, max_tree_depth, init_strategy: The sampler's settings, as
            in `GLM`.
        prior: The scale of the prior on the slopes, as in `GLM`.
        inference: "map" for the mode, or "laplace", "svi" or "nuts" for posterior draws.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.Splines(knots=6)}
    >>> print(ek.plan(ek.catalog.ate("a", "y", "x"), frame, models)["model"][0])
    Splines(main effects; 1 curves; map)
    """

    knots: int = 12
    _accept = 0.97

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("knots", self.knots, 3)

    def prepare(self, problem: Problem) -> Prepared:
        design, response = design_of(self.formula, problem), normal_or_bernoulli(problem)
        curves, binary = _Curves(design, problem, int(self.knots)), response.is_discrete
        features = {"x": design.in_steps, "curves": curves.evaluate}
        detail = f"{len(curves.bases)} curves"
        is_affine = None if binary else curves.is_affine
        return self._assemble(problem, "splines", response, features, is_affine, detail=detail, binary=binary)

    def _solve(self, training: SiteTraining) -> tuple[Constants, Posterior]:
        constants = self._constants(training)
        _, terms, size = training.data["curves"].shape
        if not terms or self.inference not in ("map", "laplace"):
            return constants, training.infer(constants)
        roughness, start = np.full(terms, 0.5), None
        for _ in range(200):
            constants |= as_arrays(roughness=roughness)
            mode = training.mode(constants, start)
            assert mode.precision is not None
            # The curves come last in the flat vector, whose sites are in sorted order.
            variances = np.diag(np.linalg.inv(mode.precision))[-terms * size :].reshape(terms, size)
            freedom = size - variances.sum(axis=1)
            squares = (mode.draws["standard_curves"][0] ** 2).sum(axis=1)
            # MacKay's fixed point for Laplace's marginal density of log roughness, with its half-Cauchy prior.
            factor = np.sqrt((squares + 1) / (freedom + 2 * roughness**2 / (1 + roughness**2)))
            start = {name: draws[0] for name, draws in mode.draws.items() if name != "curves"}
            if np.abs(np.log(factor)).max() < 0.005:
                return constants, mode if self.inference == "map" else training.infer(constants, start)
            roughness = roughness * factor
            start["standard_curves"] = start["standard_curves"] / factor[:, None]
        raise EifkitError(f'The smoothing of {training.owner.label} did not converge. Use inference="nuts".')


class _Curves:
    """A basis for the departure from a straight line of each column of a design that has many values."""

    def __init__(self, design: Design, problem: Problem, knots: int) -> None:
        self.design, self.size, self.bases = design, knots - 2, {}
        self.row = {name: problem.data[name][:1] for name in design.columns}
        for index, values in enumerate(design.matrix.T):
            if len(distinct := np.unique(values.round(9))) >= FEWEST_VALUES:
                places = np.quantile(distinct, np.linspace(0, 1, min(knots, len(distinct))))
                self.bases[index] = _basis(places, values)

    def evaluate(self, given: Values) -> np.ndarray:
        matrix = self.design.evaluate(given)
        result = np.zeros((len(matrix), len(self.bases), self.size))
        for term, (index, basis) in enumerate(self.bases.items()):
            inside = np.clip(matrix[:, index], basis.x[0], basis.x[-1])
            beyond = (matrix[:, index] - inside)[:, None]
            result[:, term, : len(basis.x) - 2] = basis(inside) + beyond * basis(inside, 1)
        return result

    def is_affine(self, names: Collection[str]) -> bool:
        if not self.design.is_affine(names):
            return False
        # A NaN spreads to exactly the columns of the design that depend on these predictors.
        marked = self.design.evaluate(
            {k: np.full(1, np.nan) if k in names else v for k, v in self.row.items()}
        )
        return not np.isnan(marked[..., list(self.bases)]).any()


def _basis(knots: np.ndarray, values: np.ndarray) -> CubicSpline:
    """Natural splines whose integrated squared second derivative is a multiple of the coefficients' squares.

    They are orthogonal to straight lines over `values`, and their variances there sum to one.
    """
    from scipy.interpolate import CubicSpline

    cardinal, widths = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), np.diff(knots)
    # The second derivative is piecewise linear, so its Gram matrix at the inner knots is tridiagonal.
    gram = np.diag(widths[:-1] + widths[1:]) / 3 + (np.diag(widths[1:-1], 1) + np.diag(widths[1:-1], -1)) / 6
    heights = np.linalg.pinv(np.linalg.cholesky(gram).T @ cardinal(knots[1:-1], 2))
    line = np.linalg.lstsq(np.vander(values, 2), cardinal(values) @ heights)[0]
    heights -= np.vander(knots, 2) @ line
    # On principal axes the coefficients are nearly independent in the posterior too, which helps NUTS.
    _, spreads, axes = np.linalg.svd(cardinal(values) @ heights / np.sqrt(len(values)), full_matrices=False)
    return CubicSpline(knots, heights @ axes.T / np.linalg.norm(spreads), bc_type="natural")
