"""Folds, resamples and further fits of one shape compile nothing more, and small work compiles nothing."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import CASES
from studies import confounded, mediated

import eifkit as ek
from eifkit.estimate.scores import compiler
from eifkit.models import GLM, NumPyro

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
def test_compilations_are_capped(estimand, options, most, compilations, monkeypatch):
    monkeypatch.setattr(compiler, "WORTH_COMPILING", 0)
    # The folds differ in size, and each cap is too low for anything to be compiled in every fold.
    ek.fit(estimand, confounded(611, 0), **options)
    assert len(compilations) <= most, compilations
    compilations.clear()
    for seed in 1, 2:
        ek.fit(estimand, confounded(611, seed), seed=seed, **options)
    assert compilations == []


@pytest.mark.parametrize("name", ["mediation", "front_door"])
def test_numpy_and_compiled_code_give_one_result(name, compilations, monkeypatch):
    frame, models = mediated(211, curvature=0.3), {"Y": GLM("A + M + I(M**2) + X")}
    monkeypatch.setattr(compiler, "WORTH_COMPILING", np.inf)
    plain = ek.fit(CASES[name], frame, models, folds=1)
    assert compilations == []
    monkeypatch.setattr(compiler, "WORTH_COMPILING", 0)
    compiled = ek.fit(CASES[name], frame, models, folds=1)
    assert compilations
    np.testing.assert_allclose(plain.to_frame(), compiled.to_frame(), rtol=1e-10)


FIRST_FITS = """
import json, sys
from studies import confounded
import eifkit as ek
ate, frame = ek.catalog.ate("A", "Y", ["u", "v"]), confounded()
ek.fit(ate, frame, ek.models.GLM(prior=None)).summary()
heavy = "jax", "networkx", "sklearn", "matplotlib", "scipy.optimize", "scipy.stats"
loaded = [name for name in heavy if name in sys.modules]
from eifkit.estimate.scores import compiler
compiler.WORTH_COMPILING = {worth}
result = ek.fit(ate, frame, variance="{variance}")
print(json.dumps([loaded, result.estimate, result.std_error, sys.modules["jax"].config.jax_enable_x64]))
"""


@pytest.mark.parametrize(("worth", "variance"), [(0, "eif"), (2**22, "sandwich")])
def test_a_plain_fit_imports_little_and_jax_has_all_its_digits_when_it_comes_late(worth, variance):
    script, tests = FIRST_FITS.format(worth=worth, variance=variance), Path(__file__).parents[2]
    loaded, *numbers, is_double = json.loads(
        subprocess.check_output([sys.executable, "-c", script], cwd=tests)
    )
    here = ek.fit(ATE, confounded(), variance=variance)
    assert loaded == [] and not is_double
    np.testing.assert_allclose(numbers, [here.estimate, here.std_error], rtol=1e-12)


LATE_LEARNER = """
import numpy as np, eifkit as ek
from sklearn.linear_model import LinearRegression
from studies import confounded

class InJax(LinearRegression):
    def fit(self, x, y):
        import jax.numpy as jnp

        print(jnp.ones(1).dtype)
        return super().fit(x, y)

ek.fit(ek.catalog.ate("A", "Y", "u"), confounded(), {"Y": ek.models.Learner(InJax())}, "plug-in")
"""


def test_a_learner_that_is_the_first_to_import_jax_gets_float64():
    printed = subprocess.check_output(
        [sys.executable, "-c", LATE_LEARNER], cwd=Path(__file__).parents[2], text=True
    )
    assert set(printed.split()) == {"float64"}
