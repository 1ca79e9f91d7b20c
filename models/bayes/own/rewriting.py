"""Handlers that show a user's function as one whose unknowns are all continuous sites that the rows share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from eifkit.errors import EifkitError
from eifkit.models.bayes.distributions import unwrap
from eifkit.models.bayes.own.row_checks import masked_or_scaled
from eifkit.models.bayes.responses import FiniteResponse, response_of
from eifkit.models.bayes.site import ModelData
from eifkit.models.protocol import Array

#: The function runs once for each component of a mixture.
MOST_COMPONENTS = 32


class RandomModules(Messenger):
    """Hide the `param` site of a network's weights, which `random_flax_module` only reads the shapes of."""

    def __init__(self) -> None:
        self._weights: dict[str, Any] = {}
        self._is_starting = False
        super().__init__()

    def __enter__(self) -> RandomModules:
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" and msg["name"].endswith("$params"):
            msg["stop"] = True
        elif msg["type"] == "prng_key" and self._is_starting:
            msg.update(value=jax.random.key(0), stop=True)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" and msg["name"].endswith("$params"):
            self._weights[msg["name"]], self._is_starting = msg["value"], msg["value"] is None

    def check_priors(self) -> None:
        """NumPyro puts an empty node in the place of each weight that it gives a prior."""
        for name, weights in self._weights.items():
            if left := [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(weights)]:
                raise EifkitError(
                    f"The weights {left[0]} of the network {name.removesuffix('$params')!r} have no prior. "
                    "Use random_flax_module or random_nnx_module, with a prior for every weight."
                )


class _Component(Messenger):
    """Run a function with each row's discrete sites at the same `values`, and keep their laws and the response's."""

    def __init__(self, y: Array, values: Mapping[str, int]) -> None:
        self.y, self.values = y, values
        self.classes: dict[str, range] = {}
        self.log_share: Array = 0.0
        self.response: list[dict[str, Any]] = []
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "deterministic" and self.classes:
            # It may differ between the components, so no one value of it may be recorded or replayed.
            msg["stop"] = True
        if msg["type"] != "sample":
            return
        if msg["value"] is self.y:
            self.response.append(msg)
            msg["stop"] = True
        elif msg["value"] is None and msg["fn"].support.is_discrete:
            name, kind = msg["name"], response_of(unwrap(msg["fn"]))
            is_by_row = msg["cond_indep_stack"] and msg["fn"].shape() == self.y.shape
            if not (is_by_row and isinstance(kind, FiniteResponse)) or msg["scale"] is not None:
                raise EifkitError(
                    f"The latent site {name!r} is discrete, and only a Bernoulli or Categorical site in a plate "
                    "over the rows can be summed out. Sum it out yourself, as with dist.MixtureSameFamily; if "
                    "it is the response, give it obs=y."
                )
            self.classes[name] = range(kind.first, kind.first + len(kind.values))
            value = jnp.full(self.y.shape, self.values.get(name, kind.first))
            self.log_share = self.log_share + msg["fn"].log_prob(value)
            msg.update(value=value, stop=True)


@dataclass(frozen=True)
class Summed:
    """A function with each row's discrete latent sites summed out, so that its response is a mixture."""

    function: Callable[..., Any]

    def __call__(self, data: ModelData, y: Array = None) -> None:
        marker = jnp.zeros(data.rows) if y is None else y
        with handlers.trace() as sites, (first := _Component(marker, {})):
            self.function(data, marker)
        if len(first.response) != 1:
            raise EifkitError(f"Exactly one site must have obs=y, but {len(first.response)} do.")
        if prod(map(len, first.classes.values())) > MOST_COMPONENTS:
            raise EifkitError(
                f"The discrete sites {list(first.classes)} make over {MOST_COMPONENTS} components. Sum them "
                "out with dist.MixtureSameFamily."
            )
        shared = {name: s["value"] for name, s in sites.items() if s["type"] in ("sample", "deterministic")}
        runs = [first]
        for values in list(product(*first.classes.values()))[1:]:
            runs.append(_Component(marker, dict(zip(first.classes, values, strict=True))))
            with handlers.block(), handlers.substitute(data=shared), runs[-1]:
                self.function(data, marker)
        site, laws = first.response[0], [unwrap(run.response[0]["fn"]) for run in runs]
        if site["scale"] is not None or isinstance(laws[0], dist.MaskedDistribution):
            raise masked_or_scaled(site["name"])
        shares = dist.Categorical(logits=jnp.stack([run.log_share for run in runs], axis=-1))
        parts = [law.expand(jnp.broadcast_shapes(law.batch_shape, marker.shape)) for law in laws]
        numpyro.sample(site["name"], dist.MixtureGeneral(shares, parts, support=laws[0].support), obs=y)
