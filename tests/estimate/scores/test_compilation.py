"""Folds, resamples and further fits of one shape compile nothing more."""

import jax
import numpyro
import numpyro.distributions as dist
import pytest
from studies import confounded

import eifkit as ek
from eifkit.models import NumPyro

ATE = ek.catalog.ate("A", "Y", ["u", "v"])
A, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("Y")
TREATED = ek.E(ek.E(Y, given=[A, ek.Variable("u")]).at({A: 1}))


def outcome(data, y=None):
    b = numpyro.sample("b", dist.Normal(0, 2).expand([3]))
    numpyro.sample("y", dist.Normal(b[0] + b[1] * data["A"] + b[2] * data["u"], 1.0), obs=y)


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x + 1)(1.0)
        assert names, "JAX no longer reports its compilations by this event"
        names.clear()
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("estimand", "options", "most"),
    [
        (ATE, {"folds": 10}, 2),
        (ATE, {"variance": "bootstrap", "resamples": 10}, 2),
        (ATE, {"variance": "sandwich"}, 2),
        (ek.quantile(TREATED, of=Y, q=[0.25, 0.5, 0.75]), {"folds": 10}, 9),
        (ATE, {"models": {"Y": NumPyro(outcome, "map")}, "folds": 10}, 9),
    ],
    ids=["one-step", "bootstrap", "sandwich", "quantiles", "numpyro"],
)
def test_compilations_are_capped(estimand, options, most, compilations):
    # The folds differ in size, and each cap is too low for anything to be compiled in every fold.
    ek.fit(estimand, confounded(611, 0), **options)
    assert len(compilations) <= most, compilations
    compilations.clear()
    for seed in 1, 2:
        ek.fit(estimand, confounded(611, seed), seed=seed, **options)
    assert compilations == []
