"""Check that a user's NumPyro function treats each row by itself.

The estimators evaluate a law at inputs that no row has. A function that looks across rows would then
return a wrong number, not an error, so each way of doing that is tested.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from numpyro import handlers

from eifkit.errors import EifkitError
from eifkit.models.bayes.distributions import log_density, unwrap
from eifkit.models.bayes.objective import split_by_site, trace_at
from eifkit.models.bayes.site import ModelData, Site
from eifkit.models.protocol import Array, Values

#: At fitted parameters, a row's log density that moves by less than this is rounding, whatever the units.
IMMATERIAL = 1e-4


@dataclass(frozen=True)
class RowCheck:
    """The checks of one site. `latent` has the unconstrained shape of each latent site."""

    site: Site
    latent: Mapping[str, tuple[int, ...]]
    #: Whether it will be fitted to some of the rows. Otherwise its priors do not matter.
    refits: bool = True

    def before_fits(self, data: ModelData, y: np.ndarray) -> None:
        for point in arbitrary_points(self.latent):
            self._check(point, data, y, 1e-9)

    def after_fit(self, unconstrained: np.ndarray, data: ModelData, y: np.ndarray) -> None:
        """Arbitrary parameters can be so far from the response's units that rounding hides a dependence."""
        with jax.enable_x64(True):
            self._check(split_by_site(unconstrained, self.latent), data, y, IMMATERIAL)

    def _check(self, point: Values, data: ModelData, y: np.ndarray, tolerance: float) -> None:
        def same(first: Array, second: Array, tolerance: float = tolerance) -> bool:
            return np.allclose(first, second, rtol=1e-7, atol=tolerance, equal_nan=True)

        def same_prior(first: Array, second: Array) -> bool:
            # A prior that was made outside the function is in single precision, and rounds accordingly.
            return not self.refits or same(first, second, IMMATERIAL)

        with explained("while its rows are checked"):
            outside, hidden, shown, alone, replayed = _probe(self.site, point, data, y)
        if message := outside.get():
            raise EifkitError(
                f"The model indexes past the end of an array, which JAX would hide: {message.strip()} "
                "Size group effects by data.levels[name]."
            )
        if moved := [name for name, values in replayed.items() if not same(*values)]:
            raise EifkitError(
                f"NumPyro does not replay the latent site {moved[0]!r} as it was drawn, as in a scan with "
                "reverse=True. Scan forwards, and flip the inputs and the result."
            )
        if not same(hidden[0], shown[0]) or not same_prior(hidden[1], shown[1]):
            raise EifkitError(
                "The model uses y for more than obs=y. Its priors and its distribution must not."
            )
        if not same_prior(hidden[1], alone[1]):
            raise prior_reads_rows()
        if not same(hidden[0], alone[0]):
            raise across_rows()


def arbitrary_points(latent: Mapping[str, tuple[int, ...]]) -> list[Values]:
    """Unconstrained parameters. Small ones keep the density finite when the predictors are large."""
    rng = np.random.default_rng(0)
    return [
        {name: rng.uniform(-radius, radius, shape) for name, shape in latent.items()}
        for radius in (1.0, 1e-2, 1e-5)
    ]


def prior_reads_rows() -> EifkitError:
    return EifkitError(
        "A prior, a factor or a further observed site of the model depends on the rows of data, so it could "
        "not leave out a fold. Use fixed numbers in priors, and pass each column to obs= as it is. A function "
        "that observes several columns is a JointNumPyro."
    )


def across_rows() -> EifkitError:
    return EifkitError(
        "The model's distribution at one row depends on the other rows, as when it centres or standardises a "
        "predictor, and would be wrong at counterfactual inputs. Standardise the column beforehand, or by "
        "fixed numbers."
    )


def masked_or_scaled(name: str) -> EifkitError:
    return EifkitError(f"The site {name!r} is masked or scaled. Remove that, and pass weights= to fit.")


@contextmanager
def explained(where: str) -> Iterator[None]:
    try:
        yield
    except EifkitError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise EifkitError(
            "The model needs the values of an array while it is being compiled. Use jax.numpy in place of "
            "numpy, and jnp.where in place of if. For the number of groups use a fixed number, or "
            f"data.levels[name]. ({type(error).__name__})"
        ) from error
    except Exception as error:
        raise EifkitError(f"The model fails {where}. It raised {type(error).__name__}: {error}") from error


def total_log_density(sites: Mapping[str, Any]) -> Array:
    return sum(jnp.sum(s["fn"].log_prob(s["value"])) for s in sites.values() if s["type"] == "sample")


def log_densities(site: Site, shown: bool, point: Values, data: ModelData, y: Array) -> tuple[Array, Array]:
    """The log density of each row's response and that of all other sites, with y `shown` or hidden."""
    model = handlers.condition(partial(site.function, data, y if shown else None), data={site.name: y})
    sites = trace_at(model, lambda name, bijection, _: bijection(point[name]))
    rows = log_density(unwrap(sites.pop(site.name)["fn"]), y)[0]
    return rows, total_log_density(sites)


@partial(jax.jit, static_argnums=0)
def _probe(site: Site, point: Values, data: ModelData, y: Array) -> tuple[Any, Any, Any, Any, Any]:
    def one_row(columns: list[Array], value: Array) -> tuple[Array, Array]:
        row = ModelData(
            {name: column[None] for name, column in zip(data, columns, strict=True)}, 1, data.levels
        )
        own, rest = log_densities(site, False, point, row, value[None])
        return own[0], rest

    def run(data: ModelData) -> Values:
        sites = trace_at(partial(site.function, data, y), lambda name, bijection, _: bijection(point[name]))
        return {name: sites[name]["value"] for name in point}

    outside, drawn = checkify.checkify(run, errors=checkify.index_checks)(data)
    again = trace_at(partial(site.function, data, y), lambda name, *_: drawn[name])
    replayed = {name: (value, again[name]["value"]) for name, value in drawn.items()}
    hidden, shown = (log_densities(site, shown, point, data, y) for shown in (False, True))
    return outside, hidden, shown, jax.vmap(one_row)(list(data.values()), y), replayed
