"""Models of a hazard, against fits to a row for each person and step."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from jax import numpy as jnp
from sklearn.tree import DecisionTreeClassifier
from timed_studies import timed_study

import eifkit as ek
from eifkit.models import GLM, Column, Known, Learner, NumPyro, Problem, Saturated
from eifkit.models.hazards import person_steps, pooled
from eifkit.models.hazards.model import PreparedHazards

CELLS = {"A": np.array([[0.0, 0, 1, 1]]), "X": np.array([[0.0, 1, 0, 1]])}


def prepared(model, frame, size=(128, 100), of_censoring=False):
    data = {name: frame[name].to_numpy(dtype=float) for name in frame}
    predictors = Column("A", (0.0, 1.0)), Column("X", (0.0, 1.0))
    return PreparedHazards(model, Problem(Column("T"), predictors, data, len(frame)), "D", size, of_censoring)


def hazards(model, frame, **options):
    return prepared(model, frame, **options).fit(np.ones(len(frame)), 0).hazards(CELLS)[0, :, 0]


@pytest.mark.parametrize("ticks", [2, None])
@pytest.mark.parametrize("of_censoring", [False, True])
def test_the_pooled_glm_is_the_weighted_fit_to_person_steps(ticks, of_censoring, monkeypatch):
    monkeypatch.setattr(pooled, "BASELINE_PRIOR", 1e4)
    monkeypatch.setattr(pooled, "INTERCEPT_PRIOR", 1e4)
    monkeypatch.setattr(pooled, "PAIRS_AT_ONCE", 300)
    frame, weights = timed_study(500, ticks=ticks), np.random.default_rng(0).integers(3, size=500) * 1.0
    # With at most four steps, the cubic gives each its own baseline.
    own = prepared(GLM("A + X", prior=None), frame, (4, 3), of_censoring)
    steps, leaves = (
        own.grid.steps(frame["T"].to_numpy(), frame["D"].to_numpy()),
        (frame["D"] == 0) == of_censoring,
    )
    stacked = pd.concat(
        frame.assign(step=k, y=leaves & (steps == k), w=weights)[steps - (of_censoring & ~leaves) >= k]
        for k in range(len(own.grid))
    ).query("w > 0")
    stacked = stacked[stacked.groupby("step")["y"].transform("nunique") == 2]
    link = sm.families.links.Logit() if ticks else sm.families.links.CLogLog()
    design = pd.get_dummies(stacked[["A", "X", "step"]], columns=["step"], dtype=float)
    oracle = sm.GLM(stacked["y"] * 1.0, design, sm.families.Binomial(link), freq_weights=stacked["w"]).fit()
    found = own.fit(weights, 0).hazards(CELLS)[0, :, 0]
    np.testing.assert_allclose(
        found[stacked["step"], 2 * stacked["A"] + stacked["X"]], oracle.predict(), rtol=1e-5
    )


@pytest.mark.parametrize("ticks", [None, 20])
def test_grouping_the_times_leaves_no_bias_of_the_order_of_a_step(ticks):
    frame = timed_study(60_000, ticks=ticks).query("A == 0 and X == 1")
    coarse = prepared(Saturated(), frame, (8, 16))
    fine = SurvivalAt(prepared(Saturated(), frame, (np.inf, 0)), frame)
    ends = coarse.grid.ends[coarse.grid.ends < 1]
    assert np.abs(SurvivalAt(coarse, frame)(ends) - fine(ends)).max() < 0.004


class SurvivalAt:
    def __init__(self, own, frame):
        self.ends = own.grid.ends
        self.curve = np.cumprod(1 - own.fit(np.ones(len(frame)), 0).hazards(CELLS)[0, :, 0, 1])

    def __call__(self, times):
        return self.curve[np.searchsorted(self.ends, times)]


def test_a_learner_sees_each_person_and_step_or_a_fair_sample_of_them(monkeypatch):
    frame, tree = timed_study(4000, ticks=4), Learner(DecisionTreeClassifier())
    frequencies = hazards(Saturated(), frame)[:5]
    np.testing.assert_allclose(hazards(tree, frame)[:5], frequencies, atol=2e-3)
    monkeypatch.setattr(person_steps, "MOST_STAYS", 100)
    assert "sampled" in prepared(tree, frame).description
    # Without their weights, the sampled steps would make the hazards too large.
    assert (hazards(tree, frame)[:5] / frequencies).mean() == pytest.approx(1, abs=0.03)


def law_of(A, X):
    b = numpyro.sample("b", dist.Normal(0, 100).expand([3]))
    return dist.Exponential(jnp.exp(b[0] + b[1] * A + b[2] * X))


def uncensored(A, X, T=None):
    numpyro.sample("T", law_of(A, X), obs=T)


def with_a_factor(A, X, D, T):
    law = law_of(A, X)
    with numpyro.handlers.mask(mask=D == 1):
        numpyro.sample("T", law, obs=T)
    numpyro.factor("censored", (D - 1) * law.rate * T)


@pytest.mark.parametrize(("program", "of_censoring"), [(with_a_factor, False), (uncensored, True)])
def test_a_censored_program_is_poisson_regression(program, of_censoring):
    frame = timed_study(300)
    own = prepared(NumPyro(program, "map"), frame, (8, 8), of_censoring)
    leaves, design = 1.0 * ((frame["D"] == 0) == of_censoring), sm.add_constant(frame[["A", "X"]])
    slopes = sm.GLM(leaves, design, sm.families.Poisson(), exposure=frame["T"]).fit().params
    rates = np.exp(slopes["const"] + slopes["A"] * CELLS["A"] + slopes["X"] * CELLS["X"])
    until = own.grid.times[5] if of_censoring else own.grid.ends[4]
    spared = (1 - own.fit(np.ones(300), 0).hazards(CELLS, 5)[0]).prod(axis=0)
    np.testing.assert_allclose(spared, np.exp(-rates * until), rtol=1e-3)


def test_a_program_that_takes_the_event_for_a_covariate_is_refused():
    def mistaken(A, D, T):
        numpyro.sample("T", law_of(A, D), obs=T)

    with pytest.raises(ek.EifkitError, match="is no censored likelihood"):
        hazards(NumPyro(mistaken, "map"), timed_study(60))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Known(0.1), "T is continuous"),
        (GLM(family="poisson"), "cannot have the family"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ek.EifkitError, match=message):
        hazards(model, timed_study(200))
