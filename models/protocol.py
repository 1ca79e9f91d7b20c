"""What the estimators ask of a model: prepare a problem once, fit it many times, evaluate the law.

Arrays. Every value is float64; a text or categorical column holds the codes 0, 1, ... of its labels.
The arrays passed to a law broadcast against each other and may have any number of axes. The last axis
runs over rows and the one before it over posterior draws: a law that holds draws puts them there,
and its inputs have length one or the number of draws on that axis. Integrals add axes on the left.
A result need only broadcast to the common shape.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from scipy.special import ndtr

Array = Any  # a numpy array, or a JAX one while a law is being differentiated
Values = Mapping[str, Array]


@dataclass(frozen=True)
class Column:
    """A column's name and, if it is discrete, its values (`levels`) and the `labels` that they code.

    Args:
        name: Its name.
        levels: The numbers that a discrete column takes.
        labels: The text that the numbers 0, 1, ... stand for.
        is_nominal: Whether its numbers are only names, and have no order.
        filled: The number that stands for a missing value, if one does.
        extent: Its least and greatest value in the whole of the data.

    >>> import eifkit as ek
    >>> ek.models.Column("arm", levels=(0.0, 1.0), labels=("usual", "new")).label(1.0)
    'new'
    """

    name: str
    levels: tuple[float, ...] | None = None
    labels: tuple[Hashable, ...] | None = None
    #: Whether its numbers are only names, as in a column of the dtype category.
    is_nominal: bool = False
    #: The number that stands for a missing value, and for no other. A model adds an indicator of it.
    filled: float | None = None
    #: The least and the greatest value in all the user's data, of which a subgroup may hold only some.
    extent: tuple[float, float] | None = None

    def label(self, value: float) -> Hashable:
        """A stored value as the user wrote it."""
        if self.labels is not None:
            return self.labels[int(value)]
        return int(value) if float(value).is_integer() else float(value)


@dataclass(frozen=True)
class Problem:
    """One response to model given some predictors, on all the rows that any fit may use.

    A block of columns is modelled one column at a time. `earlier` holds the block's previous columns,
    which the law also conditions on: a formula gains their main effects. `needs` is "mean" when only
    `Law.mean` will be called. The response of a nested regression differs between folds: it is then
    absent from `data` and passed to each fit.

    Args:
        response: The Column to model.
        predictors: The Columns that it is given.
        data: Each column's values, by name.
        rows: The number of rows.
        needs: "law" or "mean".
        earlier: The previous Columns of a block.
        clusters: Each row's cluster.
        treatments: The names of the predictors that an estimand sets.

    >>> import eifkit as ek, numpy as np
    >>> y, x = ek.models.Column("y"), ek.models.Column("x")
    >>> data = {"x": np.array([0.0, 1, 2, 3]), "y": np.array([0.0, 3, 3, 6])}
    >>> problem = ek.models.Problem(y, (x,), data, rows=4)
    >>> problem.response.name
    'y'
    """

    response: Column
    predictors: tuple[Column, ...]
    data: Mapping[str, np.ndarray]
    rows: int
    needs: Literal["mean", "law"] = "law"
    earlier: tuple[Column, ...] = ()
    #: Each row's cluster, which a model's own inner folds must keep whole. None if they may split any rows.
    clusters: np.ndarray | None = None
    #: The predictors that the estimand sets, whose effects a model should let vary and should not shrink.
    treatments: tuple[str, ...] = ()


def node_shape(given: Values) -> tuple[int, ...]:
    """The shape that puts the points of an integral on a new first axis."""
    return (-1,) + (1,) * max([2, *map(np.ndim, given.values())])


def gauss_probabilities(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points as probabilities, and their weights."""
    scores, weights = np.polynomial.hermite_e.hermegauss(size)
    return np.clip(ndtr(scores), 1e-15, 1 - 1e-15), weights / weights.sum()


class Law(ABC):
    """A fitted conditional law of one column. `given` maps each predictor's name to its values.

    >>> import eifkit as ek, numpy as np
    >>> y, x = ek.models.Column("y"), ek.models.Column("x")
    >>> data = {"x": np.array([0.0, 1, 2, 3]), "y": np.array([0.0, 3, 3, 6])}
    >>> problem = ek.models.Problem(y, (x,), data, rows=4)
    >>> law = ek.models.GLM(prior=None).prepare(problem).fit(np.ones(4), seed=0)
    >>> round(law.mean({"x": np.array([[4.0]])}).item(), 3)
    7.5
    """

    #: The values that the response can take, when they are finitely many.
    support: tuple[float, ...] | None = None
    #: The number of posterior draws held; 0 for a point estimate.
    draws: int = 0
    #: The number of equally long chains in which those draws lie, one after another.
    chains: int = 1
    #: What the fit measured about itself, such as divergences, R-hat and effective sample size.
    diagnostics: Mapping[str, float] = {}

    @abstractmethod
    def mean(self, given: Values) -> Array:
        """The conditional mean."""

    @abstractmethod
    def density(self, value: Array, given: Values) -> Array:
        """The density, or the mass where the law has an atom."""

    @abstractmethod
    def cdf(self, value: Array, given: Values) -> Array:
        """The probability of a response at or below `value`."""

    @abstractmethod
    def quantile(self, probability: Array, given: Values) -> Array:
        """The smallest value whose CDF reaches `probability`."""

    def draw(self, given: Values, rng: np.random.Generator) -> Array:
        """One response for each element of the common shape."""
        shape = np.broadcast_shapes(np.shape(self.mean(given)), *(np.shape(v) for v in given.values()))
        return self.quantile(rng.uniform(size=shape), given)

    def nodes(self, given: Values, size: int) -> tuple[Array, Array]:
        """Points and weights, along a new first axis, that integrate a smooth function against the law.

        Both have one axis more than the inputs, which count as having at least two. A finite support
        is enumerated. Otherwise `size` Gauss-Hermite points are mapped through the quantile function.
        """
        shape = node_shape(given)
        if self.support is not None:
            points = np.reshape(self.support, shape)
            return points, self.density(points, given)
        probability, weights = gauss_probabilities(size)
        return self.quantile(probability.reshape(shape), given), weights.reshape(shape)

    def is_affine(self, columns: Collection[str]) -> bool:
        """Whether the mean is known to be jointly affine in these predictors, whatever the others are."""
        return False

    def is_smooth(self, columns: Collection[str]) -> bool:
        """Whether the law is known to have no step or kink in these predictors, as Gauss quadrature needs."""
        return self.is_affine(columns)

    def select(self, draws: slice) -> Law:
        """The law with only these posterior draws. A point estimate is its own every draw."""
        return self

    def collapse(self) -> Law:
        """One point estimate in place of the draws: the law at the posterior mean of its parameters."""
        return self

    def to_arviz(self) -> Any:
        """The posterior draws as ArviZ data."""
        raise NotImplementedError


@runtime_checkable
class Parametric(Protocol):
    """A point estimate that solves sum of weight * equations + penalty = 0, as the sandwich needs.

    After `with_parameters`, the law's `mean`, `density`, `cdf`, `equations` and `penalty` can be traced
    by JAX in the parameters, and `equations` in `value` too. `given` is never traced.

    >>> import eifkit as ek, numpy as np
    >>> y, x = ek.models.Column("y"), ek.models.Column("x")
    >>> data = {"x": np.array([0.0, 1, 2, 3]), "y": np.array([0.0, 3, 3, 6])}
    >>> problem = ek.models.Problem(y, (x,), data, rows=4)
    >>> law = ek.models.GLM(prior=None).prepare(problem).fit(np.ones(4), seed=0)
    >>> isinstance(law, ek.models.Parametric)
    True
    """

    @property
    def parameters(self) -> np.ndarray:
        """A flat vector, on a scale with no constraints."""

    def with_parameters(self, parameters: Array) -> Any:
        """The same law at other parameters."""

    def equations(self, value: Array, given: Values) -> Array:
        """Each row's estimating function, of shape (parameters, rows), from inputs of shape (rows,)."""

    def penalty(self) -> Array:
        """The gradient of the log prior."""


@runtime_checkable
class InvertsItself(Protocol):
    """A `Parametric` law that may have too many parameters for the sandwich to write out its Jacobian."""

    @property
    def is_large(self) -> bool:
        """Whether the two methods below are to be used."""

    def summed_equations(self, value: Array, given: Values, weights: Array) -> Array:
        """`equations` times the rows' weights, which JAX can trace."""

    def inverse_slope(self, vector: np.ndarray) -> np.ndarray:
        """A vector times the inverse of the Jacobian of its equations and penalty, at the fit."""


class Prepared(Protocol):
    """A model whose levels, design and family are fixed.

    >>> import eifkit as ek, numpy as np
    >>> y, x = ek.models.Column("y"), ek.models.Column("x")
    >>> data = {"x": np.array([0.0, 1, 2, 3]), "y": np.array([0.0, 3, 3, 6])}
    >>> problem = ek.models.Problem(y, (x,), data, rows=4)
    >>> ek.models.GLM(prior=None).prepare(problem).description
    'GLM(normal: x; maximum likelihood)'
    """

    @property
    def description(self) -> str:
        """One line for a summary, such as "GLM(bernoulli: age + sex; prior 2.5)"."""

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Any:
        """The `Law` fitted to the rows, each counted `weights` times; a weight of zero leaves its row out."""


@runtime_checkable
class FitsAlong(Protocol):
    """A prepared model that fits a sequence of similar responses faster together than apart."""

    def fit_along(self, weights: np.ndarray, seed: int, responses: np.ndarray) -> list[Law]:
        """A law for each row of `responses`. Unlike separate fits, they may share what they learn."""


@runtime_checkable
class FitsEach(Protocol):
    """A prepared model that fits many resamples, or many responses, faster together than apart."""

    def fit_each(self, weights: np.ndarray, seed: int, responses: np.ndarray | None = None) -> Law | None:
        """A law with a point estimate as its draw for each row of `weights` and `responses`, or None if it cannot.

        One row of weights may serve all the responses.
        """


@dataclass(frozen=True)
class Traits:
    """What a model says of itself, in its attribute `traits`. The estimators never ask for its class."""

    #: Its shape adapts to the data, so an interval is valid only with cross-fitting and debiasing.
    flexible: bool = False
    #: It has a fixed form with a few parameters, which may be wrong.
    parametric: bool = False
    #: Its laws hold posterior draws.
    sampled: bool = False
    #: It names its own predictors, so it cannot serve a variable under two conditioning sets.
    names_predictors: bool = False
    #: Each cell of the predictors is fitted from its own rows alone.
    by_cell: bool = False
    #: Unless the user says otherwise, `fit` is to regress nested means where it can, and to steady the weights.
    self_tuning: bool = False
    #: The number of posterior draws that it was handed, if any. Its law is then the same whatever the rows.
    given_draws: int = 0
    #: It is a known function, which learns nothing from the rows.
    fixed: bool = False
    #: It runs no code of the user's, and calls JAX only while it is differentiated. For any other model a fit
    #: imports JAX first, since it can be put in float64 only once it is loaded.
    without_jax: bool = False


def traits_of(model: Any) -> Traits:
    """A model's traits. Of one that states none, only its having a `formula` is known."""
    stated = getattr(model, "traits", None)
    if isinstance(stated, Traits):
        return stated
    return Traits(names_predictors=getattr(model, "formula", None) is not None)


@runtime_checkable
class Model(Protocol):
    """A recipe for a conditional law. It holds no data, and can serve many problems.

    It may have an attribute `traits`.

    >>> import eifkit as ek
    >>> isinstance(ek.models.GLM(), ek.models.Model)
    True
    """

    def prepare(self, problem: Problem) -> Prepared:
        """Check the problem, and do the work that all its fits share."""


class JointLaw(ABC):
    """One fit that provides the laws of several columns, so that they agree with each other.

    It may be `Parametric`. Its `equations` then get None as the value and every column as `given`.
    """

    draws: int = 0
    #: Whether it has `density` and `means`, which treat several columns at once in place of their chain.
    has_blocks: bool = False

    @abstractmethod
    def conditional(self, response: str, given: Sequence[str]) -> Law:
        """The law of one column given some others. One that the fit does not provide is refused."""

    def density(self, values: Values, given: Values) -> Array:
        """The joint density of some columns."""
        raise NotImplementedError

    def means(self, responses: Sequence[str], given: Values) -> dict[str, Array]:
        """The mean of each of some columns, given none of the others."""
        raise NotImplementedError

    def select(self, draws: slice) -> JointLaw:
        """As for a `Law`."""
        return self

    def collapse(self) -> JointLaw:
        """As for a `Law`."""
        return self

    def unabridged(self) -> JointLaw:
        """The fit to diagnose, if this one sets some of its parts to zero."""
        return self


@runtime_checkable
class ChecksProblems(Protocol):
    """A prepared joint model that can tell, before it is fitted, whether it provides the laws that are needed."""

    def check_problems(self, problems: Sequence[Problem]) -> None:
        """Refuse these laws, if its fits would not provide them all."""


@runtime_checkable
class JointModel(Protocol):
    """A model that is fitted once, however many nuisances it is given for."""

    def prepare_joint(self, columns: Mapping[str, Column], data: Mapping[str, np.ndarray]) -> Prepared:
        """Like `Model.prepare`, from all the estimands' columns. The fits are `JointLaw`s."""

    def check_use(self, method: str, variance: str | None, alone: bool) -> None:
        """Refuse a method or a variance that the fit is not valid for. `alone` if no other model is used."""
