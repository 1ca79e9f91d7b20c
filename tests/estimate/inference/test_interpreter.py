"""Traced functions in numpy, against the same functions compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from studies import confounded

import eifkit as ek
from eifkit.estimate.inference import interpreter, staging
from eifkit.models import GLM


def elementwise(x):
    names = ["abs", "sign", "floor", "square", "tanh", "sin", "cos", "exp", "expm1", "negative"]
    positive = jnp.sqrt, jnp.log, jnp.log1p, special.gammaln, special.digamma, lambda x: x**x
    chances = special.expit, lax.erf, lax.erfc
    tests = x == x[0], x != x[0], x < x[0], x <= x[0], x > x[0], x >= x[0], jnp.isfinite(1 / (x - x[0]))
    return [
        *(getattr(jnp, name)(x) for name in names),
        *(function(x**2) for function in positive),
        *(function(x) for function in chances),
        *tests,
        (x > 0) & ~(x > 1) | (x < -1),
        jnp.maximum(x, 0.3) - jnp.minimum(x, 0.1),
        lax.select_n((x > 0).astype(int) + (x > 1), x, 2 * x, 3 * x),
        lax.div((9 * x).astype(int), 2),
    ]


def shaping(x):
    return [
        lax.pad(x, 7.0, [(1, 2, 0), (-1, 1, 2), (0, -2, 1)]),
        lax.slice(x, (0, 1, 0), (2, 3, 4), (1, 1, 2))[:, ::-1],
        lax.reshape(x, (4, 6), (2, 0, 1)),
        lax.cumsum(x, 1, reverse=True) + jnp.cumsum(x, 2) + jnp.arange(4),
        lax.dot_general(x, x**2, (((0,), (0,)), ((2,), (2,)))),
        jnp.stack([x.max(axis=1), x.sum(axis=1)], axis=1),
        *jnp.split(jnp.concatenate([x, 2 * x], axis=2), [3], axis=2),
        *jnp.unstack(x, axis=1),
    ]


def indexed(x):
    rows, columns = np.array([[0, 2], [2, 2]]), np.array([3, -1])
    return [x[:, rows], x[:, rows, columns], x[np.array([1, 1]), :, columns], x[..., columns]]


def indexed_slope(x):
    return [jax.grad(lambda x: sum(jnp.sin(part).sum() for part in indexed(x)))(x)]


@pytest.mark.parametrize("function", [elementwise, shaping, indexed, indexed_slope])
def test_numpy_gives_what_compiled_code_does(function):
    x = np.random.default_rng(0).normal(size=(2, 3, 4))
    with jax.enable_x64(True):
        program = interpreter.runnable(function, x)
        assert isinstance(program, interpreter._Program)
        for found, compiled in zip(program(x), jax.jit(function)(x), strict=True):
            np.testing.assert_allclose(found, np.asarray(compiled), rtol=1e-11, strict=True)


def sandwich():
    frame = confounded(120, 0).assign(Y=lambda frame: 1 * frame.Y.gt(frame.Y.median()))
    ate = ek.catalog.ate("A", "Y", ["u", "v"])
    return ek.fit(ate, frame, GLM(), "weighting", variance="sandwich").influence


def test_a_sandwich_is_the_same_when_it_is_large_enough_to_compile(monkeypatch):
    interpreted = sandwich()
    monkeypatch.setattr(interpreter, "LARGE", 0)
    monkeypatch.setattr(staging, "_prepared", staging._prepared.__wrapped__)
    np.testing.assert_allclose(sandwich(), interpreted, atol=1e-11)


def test_a_function_may_read_a_constant_that_jax_computes():
    staged = staging.stage(lambda x: x * float(jnp.exp(np.float32(1))), np.ones(2, np.float32))
    (slope,) = staged.apply(lambda function, x: [jax.jacrev(function)(x)], np.ones(2, np.float32))
    np.testing.assert_allclose(slope, np.e * np.eye(2), rtol=1e-6)
