"""What NumPyro lets a function do, and what a subgroup's rows lack, must not change how the function is read."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, param, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

from eifkit.errors import EifkitError
from eifkit.models import Column, NumPyro, Ordinal, Problem

ROWS, ONES = 40, np.ones(40)
GROUP = np.arange(ROWS) % 4.0
Y = np.array([0, 2, 3, 1])[GROUP.astype(int)] + np.random.default_rng(0).normal(size=ROWS)
EACH_GROUP = {"g": np.arange(4.0)}


def fit(model, y=Y, g=GROUP, column=None, response=None):
    problem = Problem(response or Column("y"), (column or Column("g"),), {"g": g, "y": y}, ROWS)
    return NumPyro(model, "map").prepare(problem).fit(ONES, 0)


def conjugate_means(covariance):
    """The posterior means of the four groups, under a normal prior about zero and noise of variance one."""
    design = np.eye(4)[GROUP.astype(int)]
    return np.linalg.solve(design.T @ design + np.linalg.inv(covariance), design.T @ Y)


def walk(length=4, **options):
    def step(last, _):
        level = sample("level", dist.Normal(last, 0.5))
        return level, level

    return scan(step, 0.0, None, length=length, **options)[1]


def observe(mean, y):
    sample("y", dist.Normal(mean, 1), obs=y)


def test_a_random_walk_in_a_scan_has_the_conjugate_posterior():
    law = fit(lambda data, y=None: observe(walk()[data["g"]], y))
    steps = np.arange(1, 5)
    np.testing.assert_allclose(law.mean(EACH_GROUP), conjugate_means(np.minimum.outer(steps, steps) / 4))


def test_a_constrained_site_in_a_scan_has_its_jacobian():
    def model(data, y=None):
        sizes = stepwise(lambda: sample("size", dist.LogNormal(0.0, 0.5).expand([2]).to_event()))
        observe(jnp.log(sizes).sum(axis=1)[data["g"]], y)

    np.testing.assert_allclose(fit(model).mean(EACH_GROUP), conjugate_means(np.eye(4) / 2))


def test_a_default_reparametrisation_leaves_the_posterior_as_it_was():
    def model(data, y=None):
        overall = sample("overall", dist.Normal(0, 1))
        with handlers.scope(prefix="group"), handlers.reparam(config={"mean": LocScaleReparam()}):
            means = sample("mean", dist.Normal(overall, 0.5).expand([4]).to_event())
        observe(means[data["g"]], y)

    np.testing.assert_allclose(fit(model).mean(EACH_GROUP), conjugate_means(1 + np.eye(4) / 4))


def slope():
    return sample("slope", dist.Normal())


def stepwise(draw):
    return scan(lambda *_: (None, draw()), None, None, length=4)[1]


@pytest.mark.parametrize(
    ("message", "mean"),
    [
        ("reverse=True", lambda data: walk(reverse=True)[data["g"]]),
        ("value for each row", lambda data: walk(data.rows)),
        ("scan within a scan", lambda data: stepwise(walk).sum()),
        ("'b' has no prior", lambda data: slope() + stepwise(lambda: param("b", 1.0)).sum()),
        ("'x_centered' has no prior", lambda data: slope() + param("x_centered", 0.5)),
    ],
)
def test_refusals(message, mean):
    with pytest.raises(EifkitError, match=message):
        fit(lambda data, y=None: observe(mean(data), y))


def in_units(unit, predictor):
    def model(data, y=None):
        b = unit * sample("b", dist.Normal(0, 1e9).expand([2]))
        sample("y", dist.Normal(b[0] + b[1] * predictor(data["g"]), 1e7 * unit), obs=y)

    return fit(model, 1e7 * unit * (500 + Y))


@pytest.mark.parametrize(
    ("unit", "predictor"), [(1.0, lambda g: g - g.mean()), (1e-12, lambda g: g > jnp.median(g))]
)
def test_a_look_across_rows_is_refused_in_any_units(unit, predictor):
    with pytest.raises(EifkitError, match="depends on the other rows"):
        in_units(unit, predictor)


def test_centring_by_a_fixed_number_passes_in_large_units():
    means = in_units(1.0, lambda g: g - 1.5).mean(EACH_GROUP)
    assert np.diff(means) / 1e7 == pytest.approx(np.polyfit(GROUP, Y, 1)[0], rel=1e-4)


def test_a_subgroup_has_the_codes_and_levels_of_the_whole_frame():
    def model(data, y=None):
        observe(slope() * jnp.linspace(0, 1, data.levels["g"])[data["g"]], y)

    g = 1 + GROUP % 2
    expected = (g / 4) @ Y / ((g / 4) @ (g / 4) + 1) * np.arange(5) / 4
    for column in Column("g", (1.0, 2.0), tuple("abcde")), Column("g", extent=(0.0, 4.0)):
        np.testing.assert_allclose(fit(model, g=g, column=column).mean({"g": np.arange(5.0)}), expected)


def test_a_response_keeps_its_codes_where_a_label_is_absent():
    def model(data, y=None):
        share = sample("share", dist.Uniform())
        sample("y", dist.Categorical(jnp.stack([share / 2, 0.5, (1 - share) / 2])), obs=y)

    law = fit(model, np.repeat([0.0, 2.0], [10, 30]), response=Column("y", (0.0, 2.0), tuple("abc")))
    assert law.support == (0, 2)
    np.testing.assert_allclose(law.density(np.arange(3.0), {"g": 0.0}), np.array([11, 0, 31]) / 42)
    assert law.mean({"g": 0.0}) == pytest.approx(2 * 31 / 42)


def test_an_order_may_list_a_label_that_a_subgroup_lacks():
    response = Column("y", (0.0, 1.0, 3.0), ("high", "low", "middle", "none"))
    problem = Problem(response, (), {"y": np.resize([0.0, 1.0, 3.0], ROWS)}, ROWS)
    assert (
        "none < low < high" in Ordinal(order=["none", "low", "middle", "high"]).prepare(problem).description
    )
    with pytest.raises(EifkitError, match="order lists"):
        Ordinal(order=["none", "low", "midle", "high"]).prepare(problem)
