from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from problems import problem_of, study
from scipy import stats
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from eifkit.errors import EifkitError
from eifkit.models import Learner
from eifkit.models.learners.residuals import Residuals

FRAME, PREDICTORS = study(), ["z", "x", "a", "g"]
X = pd.get_dummies(FRAME[PREDICTORS]).astype(float)
WEIGHTS = np.random.default_rng(1).integers(0, 3, len(FRAME)).astype(float)
BOOSTING = {"n_estimators": 10, "verbose": -1, "n_jobs": 1}


def fit(model, response, weights=None, needs="mean", frame=FRAME, predictors=PREDICTORS, seed=0):
    problem = problem_of(frame, response, predictors, needs, discrete=["grade"])
    return model.prepare(problem).fit(np.ones(len(frame)) if weights is None else weights, seed), problem.data


@pytest.mark.parametrize(
    ("estimator", "keyword"),
    [
        (LGBMRegressor(**BOOSTING), "sample_weight"),
        (make_pipeline(StandardScaler(), LGBMRegressor(**BOOSTING)), "lgbmregressor__sample_weight"),
        (
            make_pipeline(make_column_transformer((StandardScaler(), ["x", "g_west"])), Ridge()),
            "ridge__sample_weight",
        ),
        (StackingRegressor([("ridge", Ridge())], cv=2), "sample_weight"),
        (VotingRegressor([("ridge", Ridge())]), "sample_weight"),
        (GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=2), "sample_weight"),
        (TransformedTargetRegressor(Ridge(), transformer=StandardScaler()), "sample_weight"),
    ],
)
def test_a_weighted_fit_equals_the_estimators_own(estimator, keyword):
    law, data = fit(Learner(estimator), "real", WEIGHTS)
    kept = WEIGHTS > 0
    theirs = clone(estimator).fit(X[kept], FRAME.real[kept], **{keyword: WEIGHTS[kept]})
    np.testing.assert_allclose(law.mean(data), theirs.predict(X), atol=1e-10)
    assert not hasattr(estimator, "n_features_in_")


def test_each_arm_has_its_own_fit():
    model = Learner(Ridge(), classifier=LGBMClassifier(**BOOSTING), by="a")
    law, data = fit(model, "pair", needs="law")
    for arm in (0, 1):
        rows, features = FRAME.a == arm, X.drop(columns="a")
        theirs = clone(model.classifier).fit(features[rows], FRAME.pair[rows]).predict_proba(features)[:, 1]
        np.testing.assert_array_equal(law.density(7.0, {**data, "a": np.full(1, arm)}), theirs)
        np.testing.assert_array_equal(law.density(7.0, data)[rows], theirs[rows])
    assert "by" not in model.prepare(problem_of(FRAME, "a", ["x"])).description
    law, data = fit(model, "real", weights=1.0 * FRAME.a.to_numpy())
    np.testing.assert_array_equal(np.isnan(law.mean(data)), FRAME.a == 0)


def test_a_stack_of_classifiers_gives_probabilities():
    stack = StackingClassifier([("logistic", LogisticRegression())], cv=2)
    law, data = fit(Learner(stack), "binary", needs="law")
    np.testing.assert_allclose(law.mean(data), stack.fit(X, FRAME.binary).predict_proba(X)[:, 1], atol=1e-9)


def test_probabilities_are_not_clipped_and_an_unseen_class_has_none():
    law, data = fit(Learner(DecisionTreeClassifier()), "grade", 1.0 * (FRAME.grade != 1).to_numpy(), "law")
    assert set(law.density(4.0, data)) == {0.0, 1.0}
    assert set(law.density(1.0, data)) == {0.0}
    law, data = fit(Learner(LogisticRegression()), "binary", 1.0 * FRAME.binary.to_numpy(), "law")
    assert set(law.mean(data)) == {1.0}


def test_only_unset_seeds_are_set():
    forest = make_pipeline(RandomForestRegressor(3))
    search = GridSearchCV(forest, {}, cv=KFold(2, shuffle=True))
    fitted = fit(Learner(search), "real", seed=5)[0].estimator
    assert (fitted.estimator[0].random_state, fitted.cv.random_state) == (5, 5)
    assert (forest[0].random_state, search.cv.random_state) == (None, None)
    assert (
        fit(Learner(RandomForestRegressor(3, random_state=1)), "real", seed=5)[0].estimator.random_state == 1
    )


def test_boosting_takes_any_names():
    names = ['a "b": [c]', "d e", "d_e", "âge"]
    frame = FRAME.rename(columns=dict(zip(PREDICTORS, names, strict=True)))
    model = Learner(LGBMRegressor(**BOOSTING))
    (law, data), (clean, clean_data) = fit(model, "real", frame=frame, predictors=names), fit(model, "real")
    np.testing.assert_array_equal(law.mean(data), clean.mean(clean_data))


def test_each_distinct_point_is_predicted_once():
    sizes = []

    class Counting(Ridge):
        def predict(self, features):
            sizes.append(len(features))
            return super().predict(features)

    law, data = fit(Learner(Counting()), "real", predictors=["a", "g"])
    law.mean(data), law.mean(data)
    assert sizes == [6]
    law, data = fit(Learner(Counting(), by="a"), "real", predictors=["a", "g"])
    law.mean(data), law.mean(data)
    assert sizes == [6, 3, 3]


def test_residuals_come_from_rows_that_the_learner_did_not_see():
    law, data = fit(Learner(DecisionTreeRegressor()), "real", needs="law")
    assert (law.quantile(0.84, data) - law.mean(data)).min() > 2


@pytest.mark.parametrize("count", [3, 40])
def test_residuals_come_from_clusters_that_the_learner_did_not_see(count):
    """The nearest row is of the same cluster, and knows its effect, unless the whole cluster is held out."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(count), 10)
    y = np.resize([-1.0, 1.0], count)[cluster] + rng.normal(0, 0.01, len(cluster))
    problem = problem_of(pd.DataFrame({"x": cluster + rng.normal(0, 0.01, len(y)), "y": y}), "y", ["x"])
    model = Learner(KNeighborsRegressor(1))

    def spread(clusters, weights):
        law = model.prepare(replace(problem, clusters=clusters)).fit(weights, 0)
        points, masses = law.nodes({"x": 0.0}, 8)
        return np.sqrt((masses * (points - law.mean({"x": 0.0})) ** 2).sum())

    assert spread(None, np.ones(len(y))) < 0.02
    assert spread(cluster, np.ones(len(y))) > 1.5
    with pytest.raises(EifkitError, match="all in one cluster"):
        spread(cluster, 1.0 * (cluster == 1))


def test_a_skewed_heteroskedastic_law_is_recovered():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 20000)
    frame = pd.DataFrame({"x": x, "y": 2 * x + np.exp(0.7 * x) * (rng.gamma(4, size=len(x)) - 4)})
    law, _ = fit(Learner(LinearRegression(), scale=LinearRegression()), "y", None, "law", frame, ["x"])
    at, grid = np.array([-0.7, 0.0, 0.7]), np.linspace(-6, 12, 50)[:, None]
    truth = stats.gamma(4, 2 * at - 4 * np.exp(0.7 * at), np.exp(0.7 * at))
    np.testing.assert_allclose(law.cdf(grid, {"x": at}), truth.cdf(grid), atol=0.02)
    np.testing.assert_allclose(law.density(grid, {"x": at}), truth.pdf(grid), atol=0.03)


@pytest.mark.parametrize("kind", ["normal", "skewed", "bimodal", "heavy", "tied"])
def test_nodes_integrate_the_smoothed_residuals(kind):
    rng = np.random.default_rng(0)
    values = {
        "normal": rng.normal(size=1000),
        "skewed": rng.exponential(size=1000),
        "bimodal": rng.choice([-1, 1], 1000) + 0.2 * rng.normal(size=1000),
        "heavy": rng.standard_t(3, 1000),
        "tied": rng.normal(size=1000) * (rng.uniform(size=1000) < 0.2),
    }[kind]
    law, grid = Residuals(values, np.ones(1000)), np.linspace(-40, 40, 40001)
    points, weights = law.nodes(32)
    assert weights @ points**2 == pytest.approx(values.var(), rel=1e-3)
    expected = np.trapezoid(expit(grid + 0.5) * law.density(grid), grid)
    assert weights @ expit(points + 0.5) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("estimator", "options", "response", "message"),
    [
        (Ridge, {}, "real", "must be a scikit-learn estimator"),
        (LogisticRegression(), {}, "real", "is a classifier, but real is not discrete"),
        (Ridge(), {}, "binary", "probabilities of binary are needed.*classifier="),
        (LinearSVC(), {}, "binary", "gives no probabilities"),
        (Ridge(), {"classifier": Ridge()}, "binary", "must be a classifier"),
        (Ridge(), {"scale": LogisticRegression()}, "real", "must be a regressor"),
        (LogisticRegression(), {"scale": Ridge()}, "binary", "first estimator must be a regressor"),
        (Ridge(), {"by": "arm"}, "real", "by= names 'arm'"),
        (Ridge(), {"by": "x"}, "real", "needs a discrete predictor"),
        (KNeighborsRegressor(), {}, "real", "KNeighborsRegressor takes no sample_weight"),
        (make_pipeline(StandardScaler(), KNeighborsRegressor()), {}, "real", "takes no sample_weight"),
        (StackingRegressor([("near", KNeighborsRegressor())]), {}, "real", "takes no sample_weight"),
        (make_pipeline(make_column_transformer(("passthrough", ["g"])), Ridge()), {}, "real", "g_north"),
    ],
)
def test_refusals(estimator, options, response, message):
    with pytest.raises(EifkitError, match=message):
        fit(Learner(estimator, **options), response, WEIGHTS, "law")
