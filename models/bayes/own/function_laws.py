"""The law that a plain Python function gives at each draw. It is called draw by draw, on numpy arrays."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from scipy import stats

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bayes import distributions as operations
from eifkit.models.bayes.own.draws import Draws
from eifkit.models.bayes.own.inspection import encoder_for, with_levels
from eifkit.models.bayes.own.row_checks import across_rows
from eifkit.models.bayes.responses import Counts, FiniteResponse, Response
from eifkit.models.bayes.samplers import Posterior
from eifkit.models.bayes.site import ModelData, Operation, Site
from eifkit.models.bayes.site_laws import PreparedSite, SiteLaw
from eifkit.models.design.factors import inputs
from eifkit.models.protocol import Array, Column, Problem, Values


@dataclass(frozen=True)
class _Means:
    values: np.ndarray

    def mean(self) -> np.ndarray:
        return self.values


@dataclass(frozen=True)
class _Masses:
    """The probabilities of the values 0, 1, ..., of shape (rows, values)."""

    values: np.ndarray

    def mean(self) -> np.ndarray:
        return self.values @ np.arange(self.values.shape[1])

    def logpmf(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(sum(mass * (value == code) for code, mass in enumerate(self.values.T)))


@dataclass(frozen=True, eq=False)
class _Checked:
    """A user's function, whose result comes back with the methods of a scipy distribution."""

    function: Callable[..., Any]
    column: Column

    def __call__(self, draw: Values, data: ModelData) -> Any:
        try:
            result = self.function(draw, data)
            is_frozen = isinstance(getattr(result, "dist", None), stats.rv_continuous | stats.rv_discrete)
            parts = [*result.args, *result.kwds.values()] if is_frozen else [np.asarray(result, dtype=float)]
            shape = np.broadcast_shapes(*map(np.shape, parts))
        except EifkitError:
            raise
        except Exception as error:
            raise EifkitError(
                "The function must take one draw and the predictors, and return an array or a frozen scipy.stats "
                f"distribution. That failed with {type(error).__name__}: {error}"
            ) from error
        is_matrix = len(shape) == 2 and shape[0] == data.rows and shape[1] > 1
        if is_matrix and not is_frozen and self.column.levels:
            return _masses(parts[0])
        if shape not in ((), (data.rows,)):
            raise EifkitError(
                f"The function must give one value for each row, but for {data.rows} rows its result has the "
                f"shape {shape}. Take every predictor from data, and put the chains of a mapping one after "
                "another on its first axis."
            )
        if is_frozen:
            return result
        means = np.broadcast_to(parts[0], data.rows)
        if self.column.levels == (0.0, 1.0):
            return _masses(np.column_stack([1 - means, means]))
        if len(self.column.levels or ()) == 2:
            raise EifkitError(
                f"One number for a column with the values {list(self.column.levels or ())} could be a mean or a "
                "probability. Return a matrix with the probability of each value."
            )
        return _Means(means)


def _masses(values: np.ndarray) -> _Masses:
    if not (np.all(values >= 0) and np.allclose(values.sum(axis=1), 1, rtol=0, atol=1e-5)):
        raise EifkitError(
            "For a discrete column the function must return probabilities, which lie between 0 and 1 and sum to "
            "1 over its levels. Apply the inverse link, such as scipy.special.expit."
        )
    return _Masses(values)


def _operate(law: Any, operation: Operation, value: np.ndarray) -> np.ndarray:
    if operation is operations.mean:
        return law.mean()
    if isinstance(law, _Means):
        raise _only_a_mean()
    if operation is operations.log_density:
        is_continuous = isinstance(getattr(law, "dist", None), stats.rv_continuous)
        return law.logpdf(value) if is_continuous else law.logpmf(value)
    return law.cdf(value) if operation is operations.cdf else law.ppf(value)


def _only_a_mean() -> EifkitError:
    return EifkitError(
        "The function returns only a mean, and the whole law is needed. Return a distribution, such as "
        'scipy.stats.norm(mean, draw["sigma"]).'
    )


@dataclass(eq=False)
class FunctionLaw(SiteLaw):
    def _apply(self, sites: Mapping[str, Array], given: Values, operation: Operation, value: Array) -> Array:
        if not self.draws:
            return self._at_draw(_draw(sites, 0), given, operation, value)[None]
        results = []
        for index in range(self.draws):
            own = {name: self._of_draw(array, index) for name, array in given.items()}
            results.append(self._at_draw(_draw(sites, index), own, operation, self._of_draw(value, index)))
        return np.stack(list(map(np.atleast_1d, results)), axis=-2)[None]

    def _of_draw(self, array: Array, index: int) -> Array:
        if np.ndim(array) < 2:
            return array
        return np.broadcast_to(array, (*array.shape[:-2], self.draws, array.shape[-1]))[..., index, :]

    def _at_draw(self, draw: Values, given: Values, operation: Operation, value: Array) -> np.ndarray:
        inner = np.broadcast_shapes(*map(np.shape, given.values()))
        common = np.broadcast_shapes(inner, np.shape(value))
        # The function runs once for all the leading axes, along which only the value varies.
        shape = common[len(common) - len(inner) :]
        rows = int(np.prod(shape))
        flat = {name: np.broadcast_to(array, shape).flatten() for name, array in given.items()}
        law = self.owner.site.function(draw, self.owner.encode(flat, rows))
        values = np.broadcast_to(value, common).reshape(-1, rows)
        return np.broadcast_to(_operate(law, operation, values), values.shape).reshape(common)

    def _predictions(self, given: Values) -> Array:
        try:
            return super()._predictions(given)
        except EifkitError:
            return self.mean(given)


def _draw(sites: Mapping[str, Array], index: int) -> dict[str, Array]:
    """Copies, so that a function which computes in place cannot change the posterior."""
    return {name: values[index].copy() for name, values in sites.items()}


def prepare_function(
    function: Callable[..., Any], draws: Draws, problem: Problem, description: str
) -> PreparedSite:
    checked, first, columns = _Checked(function, problem.response), _draw(draws.values, 0), inputs(problem)
    given = {name: np.array(problem.data[name]) for name in columns}
    encoder = encoder_for(lambda data: checked(first, _copied(data)), columns, given, problem.rows)
    data = encoder(given, problem.rows)
    law = checked(first, _copied(data))
    if isinstance(law, _Means) and problem.needs == "law":
        raise _only_a_mean()
    response = with_levels(_response_of(law), problem.response)
    values = problem.data[problem.response.name]
    _check_rows(checked, _draw(draws.values, len(draws) - 1), data, response.code(values))
    label = f"{description} for {problem.response.name!r}"
    points = np.column_stack([array.reshape(len(draws), -1) for array in draws.values.values()])
    diagnostics = draws.diagnostics(points, label)
    posterior = Posterior("given", draws.values, points, diagnostics, draws.chains or 1, draws.statistics)
    prepared = PreparedSite(description, problem, Site(checked), response, encoder, kind=FunctionLaw)
    prepared = prepared.holding(posterior)
    some = prepared.fit(np.ones(problem.rows), 0).select(slice(0, None, ceil(len(draws) / 16)))
    _check_predictions(some.mean(given).mean(axis=0), values, label)
    return prepared


def _copied(data: ModelData) -> ModelData:
    return data.take(np.arange(data.rows))


def _response_of(law: Any) -> Response:
    if isinstance(law, _Masses):
        return FiniteResponse(tuple(map(float, range(law.values.shape[1]))))
    if isinstance(law, _Means) or isinstance(law.dist, stats.rv_continuous):
        return Response()
    if np.min(law.support()[0]) < 0:
        raise EifkitError("A discrete distribution must take the values 0, 1, 2, ... Recode the column.")
    return FiniteResponse((0.0, 1.0)) if law.dist.name == "bernoulli" else Counts(has_mean=True)


def _check_rows(function: _Checked, draw: Values, data: ModelData, y: np.ndarray) -> None:
    def at(rows: np.ndarray) -> np.ndarray:
        law = function(draw, data.take(rows))
        operation = operations.mean if isinstance(law, _Means) else operations.log_density
        return np.broadcast_to(_operate(law, operation, y[rows]), len(rows))

    together = at(np.arange(data.rows))
    if np.isnan(together).any():
        raise EifkitError(
            "The function is not a number at some rows. Check the draws, and that scales are positive."
        )
    for row in np.linspace(0, data.rows - 1, 32).astype(int):
        with np.errstate(all="ignore"):
            if not np.allclose(
                at(np.array([row])), together[row], rtol=1e-5, atol=1e-5 * np.abs(together[row])
            ):
                raise across_rows()


def _check_predictions(means: np.ndarray, values: np.ndarray, label: str) -> None:
    """The function's likelihood is not known, so only a gross mismatch can be seen."""
    excess = (values - means) ** 2 - (values - values.mean()) ** 2
    if not np.isfinite(excess).all():
        return
    if excess.mean() > 4 * excess.std() / np.sqrt(len(excess)) + values.var() / 20:
        warnings.warn(
            f"{label} predicts these rows worse than their mean does. Check that the function is that of the "
            "fitted model, and that the frame holds each column as it was fitted.",
            EifkitWarning,
            stacklevel=2,
        )
