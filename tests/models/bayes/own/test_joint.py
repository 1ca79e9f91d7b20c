"""A joint program's sites as the laws of a mediation analysis."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import plate, sample
from numpyro.infer import MCMC, NUTS
from scipy import special

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.errors import EifkitError
from eifkit.models import Column, JointNumPyro, NumPyro

ROWS = 90
rng = np.random.default_rng(1)
x = rng.normal(size=ROWS)
a = rng.binomial(1, special.expit(x / 2))
m = 0.6 * a + x / 2 + rng.normal(size=ROWS)
y = a + m + x / 2 + rng.normal(size=ROWS)
FRAME = pd.DataFrame({"x": x, "a": a, "m": m, "y": y})
X, A, M, Y = Variable("x"), Variable("a", levels=(0, 1)), Variable("m"), Variable("y")
NESTED = E(E(Y, given=[A, M, X]).at({A: 1}), given=[A, X])
INDIRECT = E(NESTED.at({A: 1}) - NESTED.at({A: 0}))


def program(x, a=None, m=None, y=None):
    """The slope of x is shared by all three sites."""
    b = sample("b", dist.Normal(0, 2).expand([5]))
    with plate("rows", len(x)):
        a = sample("treated", dist.Bernoulli(logits=b[0] * x), obs=a)
        m = sample("mediator", dist.Normal(b[0] * x + b[1] * a), obs=m)
        sample("outcome", dist.Normal(b[0] * x + b[2] * a + (b[3] + b[4] * a) * m), obs=y)


@cache
def mcmc():
    sampler = MCMC(NUTS(program, dense_mass=True), num_warmup=200, num_samples=240, progress_bar=False)
    sampler.run(jax.random.key(0), x, a, m, y)
    return sampler


def test_the_plain_draws_are_those_of_the_users_own_fit():
    b = np.array(mcmc().get_samples()["b"], dtype=float)
    result = ek.fit(INDIRECT, FRAME, JointNumPyro(program, posterior=mcmc()), "posterior")
    np.testing.assert_allclose(result.plain_draws, b[:, 1] * (b[:, 3] + b[:, 4]), rtol=0, atol=1e-10)
    one_step = ek.fit(INDIRECT, FRAME, JointNumPyro(program, posterior=mcmc()))
    assert abs(result.estimate - one_step.estimate) < 0.3 * one_step.std_error


def test_a_weighted_fit_is_the_mode_of_the_joint_density():
    from scipy.optimize import minimize

    weights = np.arange(ROWS) % 3.0

    def potential(b):
        squares = (m - b[0] * x - b[1] * a) ** 2 + (y - b[0] * x - b[2] * a - (b[3] + b[4] * a) * m) ** 2
        return weights @ (squares / 2 + np.logaddexp(0, b[0] * x) - a * b[0] * x) + b @ b / 8

    b = minimize(potential, np.zeros(5)).x
    columns = {name: Column(name, (0.0, 1.0) if name == "a" else None) for name in FRAME}
    values = {name: FRAME[name].to_numpy(float) for name in FRAME}
    fitted = JointNumPyro(program, "map").prepare_joint(columns, values).fit(weights, 0)
    at = {"x": 1.0, "a": 1.0, "m": 2.0}
    assert fitted.conditional("a", ["x"]).mean(at) == pytest.approx(special.expit(b[0]), abs=1e-5)
    assert fitted.conditional("y", list(at)).mean(at) == pytest.approx(b @ [1, 0, 1, 2, 2], abs=1e-5)


def test_a_discrete_mediator_may_index_and_each_fold_has_its_own_fit():
    def joint(data):
        shares, means = sample("shares", SHARES), sample("means", MEANS)
        mediator = sample("m", dist.Bernoulli(shares[data["a"]]), obs=data["m"])
        sample("y", dist.Normal(means[data["a"], mediator]), obs=data["y"])

    def mediator(a, m=None):
        sample("m", dist.Bernoulli(sample("shares", SHARES)[a]), obs=m)

    def outcome(a, m, y=None):
        sample("y", dist.Normal(sample("means", MEANS)[a, m]), obs=y)

    frame = FRAME.assign(m=1 * (m > 0))
    together = ek.fit(INDIRECT, frame, dict.fromkeys("my", JointNumPyro(joint, "map")), folds=2)
    apart = ek.fit(INDIRECT, frame, {"m": NumPyro(mediator, "map"), "y": NumPyro(outcome, "map")}, folds=2)
    assert (together.estimate, together.std_error) == pytest.approx((apart.estimate, apart.std_error))


SHARES, MEANS = dist.Beta(np.ones(2), np.ones(2)), dist.Normal(np.zeros((2, 2)), 3.0)


def normal(name, mean, value):
    return sample(name, dist.Normal(mean), obs=value)


def slope():
    return sample("b", dist.Normal())


@pytest.mark.parametrize(
    ("message", "function"),
    [
        ("'m' comes after it|also depends on 'y'", lambda m, y: normal("m", normal("y", slope(), y), m)),
        ("column itself", lambda m, y: [normal("m", slope() * y, m), normal("y", m, y)]),
        ("no site with obs= the column 'm'", lambda m, y: normal("y", slope() * m, y)),
        ("exactly one site", lambda m, y: normal("y", slope() * m, jnp.log(y))),
        ("other rows", lambda m, y: [normal("m", slope(), m), normal("y", m - m.mean(), y)]),
        ("A prior", lambda m, y: [normal("m", normal("b", y.mean(), None), m), normal("y", m, y)]),
        ("'u' has a value for each row", lambda x, y, u=None: normal("y", normal("u", x, u), y)),
        ("'u' is discrete", lambda y, u=None: normal("y", sample("u", dist.Bernoulli(0.5), obs=u), y)),
        ("takes 'z'", lambda z, y: None),
    ],
)
def test_a_program_that_lacks_the_laws_is_refused_before_it_is_fitted(message, function):
    with pytest.raises(EifkitError, match=message):
        ek.plan(INDIRECT, FRAME, dict.fromkeys("my", JointNumPyro(function)))


def test_a_site_is_not_its_columns_law_given_a_later_one():
    def without_m(x, a):
        sample("a", dist.Bernoulli(logits=slope() * x), obs=a)

    classifier = P(A, given=[M, X])
    for message, function in ("'m' comes after it", program), ("with and without 'm'", without_m):
        with pytest.raises(EifkitError, match=message):
            ek.plan(INDIRECT, FRAME, dict.fromkeys(["a", classifier], JointNumPyro(function)))
