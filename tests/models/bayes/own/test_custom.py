"""A user's NumPyro function as a law: draws, distributions that NumPyro leaves incomplete, and refusals."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, param, plate, sample
from scipy import stats

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bayes import distributions
from eifkit.models.bayes.own.custom import NumPyro
from eifkit.models.protocol import Column, Parametric, Problem

ROWS, ONES = 60, np.ones(60)
rng = np.random.default_rng(0)
x, site = rng.normal(size=ROWS), np.arange(ROWS) % 4.0
Y = x + site / 2 + rng.normal(size=ROWS)
SITE = Column("site", (0.0, 1.0, 2.0, 3.0), tuple("abcd"))


def problem_of(y=Y, levels=None, labels=None):
    return Problem(Column("y", levels, labels), (Column("x"), SITE), {"x": x, "site": site, "y": y}, ROWS)


def grouped(data, y=None):
    with plate("sites", data.levels["site"]):
        effects = sample("effects", dist.Normal(0, 1))
    mean = deterministic("mean", effects[data["site"]] + sample("slope", dist.Normal(0, 1)) * data["x"])
    with plate("rows", data.rows):
        sample("outcome", dist.Normal(mean, 1), obs=y)


@cache
def posterior_law():
    return (
        NumPyro(grouped, "laplace", draws=4000).prepare(problem_of()).fit(ONES + (site == 1) - (site == 3), 0)
    )


def test_group_effects_follow_the_conjugate_posterior():
    law, design = posterior_law(), np.column_stack([np.eye(4)[site.astype(int)], x])
    weighted = design.T * (ONES + (site == 1) - (site == 3))
    covariance = np.linalg.inv(weighted @ design + np.eye(5))
    means = law.mean({"x": 0.0, "site": np.arange(4.0)})
    assert means.shape == (4000, 4) and not isinstance(law, Parametric)
    np.testing.assert_allclose(means.mean(axis=0), (covariance @ weighted @ Y)[:4], atol=0.05)
    np.testing.assert_allclose(means.var(axis=0), np.diag(covariance)[:4], rtol=0.1)
    np.testing.assert_allclose(law.collapse().mean({"x": 0.0, "site": np.arange(4.0)}), means.mean(axis=0))


@pytest.mark.parametrize(
    ("inputs", "values"),
    [((7,), (2, 1, 1)), ((3, 5, 7), (2, 1, 1, 7)), ((2, 1, 7), (5, 1)), ((1, 20000), ())],
)
def test_arrays_broadcast_with_draws_before_rows(inputs, values):
    law, draws = posterior_law().select(slice(10, 15)), posterior_law().posterior.draws
    given, value = {"x": rng.normal(size=inputs), "site": np.full((1, 1), 2.0)}, rng.normal(size=values)
    mean = draws["effects"][10:15, 2:3] + draws["slope"][10:15, None] * given["x"]
    np.testing.assert_allclose(law.density(value, given), stats.norm.pdf(value, mean), strict=True)


def test_new_weights_data_and_chunks_of_draws_compile_nothing():
    def run(y, weights, draws, rows):
        law = NumPyro(grouped, "laplace", draws=4000).prepare(problem_of(y)).fit(weights, 0)
        law.select(draws).mean({"x": x[:rows], "site": site[:rows]})

    events = []

    def listen(event, duration, **_):
        events.append(event)

    run(Y, ONES, slice(0, 8), 40)
    jax.monitoring.register_event_duration_secs_listener(listen)
    run(Y + 1, 1.0 * (x > -1), slice(8, 15), 47)
    # JAX 0.8 has no public way to remove a listener.
    if hasattr(jax.monitoring, "unregister_event_duration_listener"):
        jax.monitoring.unregister_event_duration_listener(listen)
    assert events and not [event for event in events if "backend_compile" in event]


def test_a_changed_variable_of_the_function_takes_effect():
    def model(data, y=None):
        sample("y", dist.Normal(sample("mean", dist.Normal(0, scale)), 1), obs=y)

    for scale in (1.0, 0.1):
        law = NumPyro(model, "map").prepare(problem_of()).fit(ONES, 0)
        assert law.mean({"x": 0.0, "site": 0.0}) == pytest.approx(Y.sum() / (ROWS + scale**-2))


def test_a_mean_over_a_symmetry_is_not_used():
    def squared(data, y=None):
        sample("y", dist.Normal(sample("root", dist.Normal()) ** 2, 1), obs=y)

    law = NumPyro(squared, "laplace", draws=64).prepare(problem_of()).fit(ONES, 0)
    law.sites = {"root": law.sites["root"] * np.resize([1, -1], 64)}
    with pytest.warns(EifkitWarning, match="most central draw"):
        assert law.collapse().mean({"x": 0.0, "site": 0.0}) == pytest.approx(Y.mean(), abs=0.05)


def test_a_categorical_site_stands_for_the_levels():
    def shares(data, y=None):
        sample("y", dist.Categorical(sample("shares", dist.Dirichlet(jnp.ones(3)))), obs=y)

    y = np.repeat([-1.0, 2.0, 10.0], [10, 20, 30])
    law = NumPyro(shares, "map").prepare(problem_of(y, (-1.0, 2.0, 10.0))).fit(ONES, 0)
    masses = law.density(np.array([-1, 2, 10, 0]), {"x": 0.0, "site": 0.0})
    np.testing.assert_allclose(masses, np.array([11, 21, 31, 0]) / 63)
    with pytest.raises(EifkitError, match="must take exactly the values 0 to 3"):
        NumPyro(shares).prepare(problem_of(site, SITE.levels, SITE.labels))
    with pytest.raises(EifkitError, match="takes only"):
        NumPyro(shares).prepare(problem_of()).fit(ONES, 0)


@pytest.mark.parametrize("value", [0.5, 4.0, -1.0])
def test_an_index_is_never_rounded_or_clamped(value):
    with pytest.raises(EifkitError, match="as an index from 0 to 3"):
        posterior_law().mean({"x": 0.0, "site": value})


@pytest.mark.parametrize(
    ("make", "oracle"),
    [
        (lambda: dist.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (lambda: dist.FoldedDistribution(dist.Normal(1.0)), stats.foldnorm(1)),
        (lambda: dist.TruncatedNormal(low=-1.0, high=2.0), stats.truncnorm(-1, 2)),
        (lambda: dist.InverseGamma(5.0), stats.invgamma(5)),
        (
            lambda: dist.TransformedDistribution(
                dist.Exponential(), dist.transforms.AffineTransform(1.0, -1.0)
            ),
            stats.weibull_max(1, loc=1),
        ),
    ],
)
def test_continuous_distributions_equal_scipy(make, oracle):
    values, probability = np.array([[-3.0], [0.0], [0.7], [5.0]]), np.array([[0.001], [0.4], [0.999]])

    @jax.jit
    def run(values, probability):
        law = make()
        return (
            distributions.cdf(law, values),
            distributions.inverse_cdf(law, probability),
            distributions.mean(law, 0),
        )

    with jax.enable_x64(True):
        results = run(values, probability)
    for (result,), expected in zip(
        results, (oracle.cdf(values), oracle.ppf(probability), oracle.mean()), strict=True
    ):
        np.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize(("low", "high"), [(0.5, None), (None, -1.0), (19.0, None), (19.0, 20.0)])
def test_a_truncated_cdf_and_its_slope_equal_scipy_far_in_a_tail(low, high):
    values = np.array([-3.0, 0.7, 19.1, 19.5])

    def ours(loc):
        return distributions.cdf(dist.TruncatedNormal(loc, 2.0, low=low, high=high), values)[0]

    def theirs(loc):
        return stats.truncnorm.cdf(values, ((low or -np.inf) - loc) / 2, ((high or np.inf) - loc) / 2, loc, 2)

    with jax.enable_x64(True):
        cdf, slope = jax.jit(lambda loc: jax.jvp(ours, (loc,), (1.0,)))(1.0)
    np.testing.assert_allclose(cdf, theirs(1.0), rtol=1e-9)
    np.testing.assert_allclose(slope, (theirs(1.0001) - theirs(0.9999)) / 2e-4, atol=1e-7)


def test_a_missing_cdf_is_refused():
    with pytest.raises(EifkitError, match="CDFs or quantiles of VonMises"):
        jax.eval_shape(lambda value: distributions.inverse_cdf(dist.VonMises(0.0, 1.0), value), 0.5)


def unit(name, *shape):
    return sample(name, dist.Normal().expand(shape))


def observe(mean, y, name="y"):
    sample(name, dist.Normal(mean), obs=y)


REFUSED = [
    ("value for each row", lambda data, y=None: observe(unit("u", data.rows), y)),
    ("one independent number", lambda data, y=None: observe(unit("u", ROWS), y)),
    ("one independent number", lambda data, y=None: observe(unit("b") * x, y)),
    ("one independent number", lambda data, y=None: observe(unit("b") * data["x"][:, None], y)),
    (
        "depends on the other rows",
        lambda data, y=None: observe(unit("b") * (data["x"] - data["x"].mean()), y),
    ),
    ("depends on the rows", lambda data, y=None: observe(sample("b", dist.Normal(data["x"].max())), y)),
    ("depends on the rows", lambda data, y=None: [factor("f", (b := unit("b")) * data["x"]), observe(b, y)]),
    ("past the end", lambda data, y=None: observe(unit("u", 3)[data["site"]], y)),
    ("more than obs=y", lambda data, y=None: observe(unit("b") + (0 if y is None else y), y)),
    ("more than obs=y", lambda data, y=None: observe(unit("b") + y.mean(), y)),
    ("but 0 do", lambda data, y=None: observe(unit("b"), jnp.log(y))),
    ("but 2 do", lambda data, y=None: [observe(unit("b"), y), observe(0.0, y, "again")]),
    ("is discrete", lambda data, y=None: observe(sample("z", dist.Bernoulli(0.5)), y)),
    ("has no prior", lambda data, y=None: observe(param("b", 0.0), y)),
    ("masked or scaled", lambda data, y=None: handlers.scale(observe, 2.0)(unit("b"), y)),
    ("Did you mean 'site'", lambda data, y=None: observe(data["sites"], y)),
    ("whole numbers", lambda data, y=None: observe(unit("u", data.levels["x"]).sum(), y)),
    ("jax.numpy in place of numpy", lambda data, y=None: observe(unit("b") * np.exp(data["x"]), y)),
    ("support of its distribution", lambda data, y=None: sample("y", dist.LogNormal(unit("b")), obs=y)),
    ("nothing to fit", lambda data, y=None: observe(data["x"], y)),
]


@pytest.mark.parametrize(("message", "model"), REFUSED)
def test_refusals(message, model):
    with pytest.raises(EifkitError, match=message):
        NumPyro(model, "map").prepare(problem_of()).fit(ONES, 0)
