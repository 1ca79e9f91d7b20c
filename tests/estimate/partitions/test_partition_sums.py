"""Sums over partitions give what a hand computation gives, and what a fit in memory gives on the same folds."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from partitioned import ATE, PLAIN, from_parts, pieces, quiet_fit, split, study
from sklearn.tree import DecisionTreeRegressor

import eifkit as ek
from eifkit import E, Variable
from eifkit.estimate.partitions import blocks, scoring, sums
from eifkit.models import Learner

FRAME = study()
X = ["u", "v"]


@pytest.fixture
def folds_used(monkeypatch):
    """The fold that scores each row, by its position."""
    found, terms = {}, blocks.Block.terms

    def recording(block, models, ledger):
        if block.size < len(block.weights) and len(models) == 1:
            for number in block.numbers:
                found.setdefault(number, frozenset(np.flatnonzero(models[0].weights)))
        return terms(block, models, ledger)

    monkeypatch.setattr(blocks.Block, "terms", recording)
    return found


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"weights": "w", "cluster": "c"}], ids=str)
def test_it_equals_a_hand_computation(design, folds_used):
    result = quiet_fit(ATE, split(FRAME, 6), PLAIN, folds=3, sample=900, **design)
    sample, w = result.folds, FRAME.w if design else pd.Series(1.0, FRAME.index)
    learned_from = pd.Series(folds_used).sort_index()
    assert learned_from.index.equals(FRAME.index) and learned_from.nunique() == 3
    scores = pd.Series(np.nan, FRAME.index)
    for positions in learned_from.unique():
        train, test = FRAME.loc[sample.index[sorted(positions)]], FRAME[learned_from == positions]
        assert len(train) == pytest.approx(600, rel=0.1) and train.index.intersection(test.index).empty
        assert "cluster" not in design or not set(train.c) & set(test.c)
        own = w[train.index]
        outcome = sm.WLS(train.Y, sm.add_constant(train[["A", *X]]), own).fit()
        chance = sm.GLM(train.A, sm.add_constant(train[X]), sm.families.Binomial(), var_weights=own).fit(
            tol=1e-13
        )
        p = chance.predict(sm.add_constant(test[X]))
        residual = test.Y - outcome.predict(sm.add_constant(test[["A", *X]]))
        scores[test.index] = outcome.params["A"] + (test.A / p - (1 - test.A) / (1 - p)) * residual
    estimate = np.average(scores, weights=w)
    totals, factor = w * (scores - estimate), 1.0
    if "cluster" in design:
        totals = totals.groupby(FRAME.c).sum()
        factor = len(totals) / (len(totals) - 1)
        assert result.degrees_of_freedom == len(totals) - 1
        assert FRAME.c.isin(FRAME.c[sample.index]).sum() == len(sample) <= 900
        assert (learned_from.groupby(FRAME.c).nunique() == 1).all()
    else:
        assert len(sample) == 900
    assert result.n == len(FRAME)
    assert result.estimate == pytest.approx(estimate, rel=1e-7)
    assert result.std_error == pytest.approx(np.sqrt(factor * (totals**2).sum()) / w.sum(), rel=1e-7)


def variance_of_effects():
    A, Y, U = Variable("A", levels=(0, 1)), Variable("Y"), Variable("u")
    mean = E(Y, given=[A, U]).at({A: 1})
    return E((mean - E(mean)) ** 2)


SEVERAL = {
    "att": ek.catalog.att("A", "Y", X),
    "ratio": ek.catalog.risk_ratio("A", "D", X),
    "variance": variance_of_effects(),
}
MEDIATED = ek.catalog.natural_effects("A", "Y", "M", X)
STEEP = FRAME.assign(A=((FRAME.u + 0.3 * FRAME.M > 0) ^ (FRAME.index % 100 == 0)) * 1)
HOLED = FRAME.assign(
    u=FRAME.u.mask(FRAME.index % 7 == 0),
    v=FRAME.v.gt(0).map({True: "up", False: "down"}).mask(FRAME.index % 11 == 0),
)
CASES = {
    "several": (SEVERAL, FRAME, {"weights": "w", "cluster": "c"}),
    "integrals": (MEDIATED, FRAME, {}),
    "regressions": (MEDIATED, FRAME, {"form": "regression", "stabilise": "hajek"}),
    "capped": (ATE, STEEP, {"stabilise": "capped", "weights": "w"}),
    "clipped": (ATE, STEEP, {"stabilise": "logit-shift", "clip": 0.05}),
    "learner": (ATE, FRAME, {"models": {"Y": Learner(DecisionTreeRegressor(max_depth=3))}}),
    "kernel": (ek.catalog.dose_response("M", "Y", [0.5], X), FRAME, {"kernel": ek.Kernel(bandwidth=0.4)}),
    "complete cases": (ATE, HOLED, {"missing": "complete-cases"}),
    "indicators": (ATE, HOLED, {"missing": "indicators"}),
    "undefined": (
        ek.catalog.survivor_effect("A", "Y", survived="D", covariates=X),
        FRAME.assign(Y=(FRAME.M > 0.5).astype(float).where(FRAME.D == 1, -99)),
        {},
    ),
    "at random": (ATE, FRAME.assign(Y=FRAME.Y.mask(FRAME.M > 1)), {"missing": "at-random"}),
}


@pytest.mark.parametrize("name", CASES)
def test_with_every_row_in_the_sample_it_equals_the_fit_in_memory(name):
    estimands, frame, options = CASES[name]
    result = quiet_fit(estimands, split(frame, 2), folds=2, **options)
    folds = result.folds.reindex(frame.index, fill_value=0)
    expected = quiet_fit(estimands, frame, folds=folds, **options)
    assert result.n == expected.n
    np.testing.assert_allclose(result.to_frame(), expected.to_frame(), rtol=1e-8)
    np.testing.assert_allclose(result.covariance, expected.covariance, rtol=1e-8)
    assert name != "capped" or expected.weights["clipped"].sum() > 0


def test_averages_inside_a_score_are_those_of_all_the_rows():
    A, Y = Variable("A", levels=(0, 1)), Variable("Y")
    estimands = {"treated": E(Y, given=[A]).at({A: 1}), "third": E((Y - E(Y)) ** 3)}
    result = quiet_fit(estimands, split(FRAME), sample=100)
    assert result.estimate["treated"] == pytest.approx(FRAME.Y[FRAME.A == 1].mean(), rel=1e-12)
    assert result.estimate["third"] == pytest.approx(((FRAME.Y - FRAME.Y.mean()) ** 3).mean(), rel=1e-10)


def test_an_average_over_a_second_draw_does_not_keep_the_sample_s_error():
    A, Y = Variable("A", levels=(0, 1)), Variable("Y")
    other, y = Y.copy(), np.sort(FRAME.Y)
    spread = E(E(abs(Y - other), over=[other]))
    estimands = {"spread": spread, "inside": E(spread * Y**2), "share": E(ek.P(A))}
    gap = 2 * np.mean(y * (2 * np.arange(len(y)) + 1 - len(y))) / len(y)
    result = quiet_fit(estimands, split(FRAME.assign(A=(FRAME.M > 1.5) * 1)), sample=500)
    share = (FRAME.M > 1.5).mean()
    expected = [gap, gap * np.mean(y**2), share**2 + (1 - share) ** 2]
    # The sample's own error is over two of these standard errors.
    assert (abs(result.estimate - expected) < 0.4 * result.std_error).all()


def test_no_digit_is_lost_to_a_large_mean_or_a_close_contrast():
    frame = pd.DataFrame({"Y": 1e9 + FRAME.Y, "B": 1e8 * FRAME.u, "C": 1e8 * FRAME.u + FRAME.v, "w": 1e200})
    Y, B, C = map(Variable, "YBC")
    result = quiet_fit({"mean": E(Y), "gap": E(C) - E(B)}, split(frame), sample=100, weights="w")
    expected = np.array([FRAME.Y.std(ddof=0), FRAME.v.std(ddof=0)]) / np.sqrt(len(frame))
    np.testing.assert_allclose(result.std_error, expected, rtol=1e-6)
    assert result.estimate["mean"] == pytest.approx(1e9 + FRAME.Y.mean(), abs=3e-7)


@pytest.mark.parametrize("cluster", [None, "c"])
def test_neither_the_partitions_the_index_nor_the_dtypes_matter(cluster, monkeypatch):
    frame = FRAME.assign(g=np.where(FRAME.M > 1, "high", "low")).sort_values(["A", "g"])
    estimand = ek.catalog.ate("A", "Y", ["u", "g"])
    whole = quiet_fit(estimand, split(frame, 1), folds=2, sample=800, cluster=cluster)
    parts = [part.set_axis([0] * len(part)) for part in pieces(frame, 5)]
    parts[0] = parts[0].astype({"g": "category", "A": bool, "c": float})
    parts[1] = parts[1].astype({"g": object, "A": "Int8", "c": "category"})
    parts[4] = parts[4].astype({"g": "category", "A": "float32", "Y": "Float64", "c": "Int64"})
    parts = [frame.iloc[:0], *parts[:2], frame.iloc[:0].astype(object), *parts[2:]]
    monkeypatch.setattr(blocks, "MOST_ROWS", 128)
    result = quiet_fit(estimand, from_parts(parts), folds=2, sample=800, cluster=cluster)
    assert result.folds.equals(whole.folds)
    np.testing.assert_allclose(result.to_frame(), whole.to_frame(), rtol=1e-12)


def test_no_task_holds_all_the_clusters_and_the_scheduler_changes_no_digit(monkeypatch):
    held = []

    def counting(guess, totals):
        held.append(len(totals))
        return sums.scatter_of_clusters(guess, totals)

    monkeypatch.setattr(scoring, "scatter_of_clusters", counting)
    options = {"folds": 2, "sample": 600, "cluster": "c"}
    threaded = quiet_fit(ATE, split(FRAME, 7), **options)
    assert sum(held) == FRAME.c.nunique() > 7 * max(held)
    with dask.config.set(scheduler="synchronous"):
        serial = quiet_fit(ATE, split(FRAME, 7), **options)
    assert serial.to_frame().equals(threaded.to_frame()) and serial.notes == threaded.notes
    assert quiet_fit(ATE, split(FRAME, 7), seed=1, **options).estimate != serial.estimate
