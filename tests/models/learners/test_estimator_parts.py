"""Seeds, weights and settings reach every model inside a scikit-learn estimator."""

import numpy as np
import pytest
from problems import problem_of, study
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingClassifier, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder
from sklearn.svm import LinearSVC

from eifkit.errors import EifkitError
from eifkit.models import Learner
from eifkit.models.learners.estimator_parts import seeded_clone

FRAME, PREDICTORS = study(120), ["x", "z", "k"]
X = FRAME[PREDICTORS].astype(float)
WEIGHTS = np.random.default_rng(1).uniform(0.1, 3, len(FRAME))


def predictions(estimator, response="real", weights=None, seed=0):
    problem = problem_of(FRAME, response, PREDICTORS, "mean")
    law = Learner(estimator).prepare(problem).fit(np.ones(len(FRAME)) if weights is None else weights, seed)
    return law.mean(problem.data)


def encoding(model):
    return make_pipeline(make_column_transformer((TargetEncoder(), ["k"]), remainder="passthrough"), model)


def placeholder(model):
    return Pipeline([("model", model)])


RANDOM = {
    "encoder": (encoding(Ridge()), "real"),
    "encoder of classes": (encoding(LogisticRegression()), "binary"),
    "grid": (GridSearchCV(placeholder(Ridge()), [{"model": (RandomForestRegressor(2),)}], cv=2), "real"),
    "draws": (
        RandomizedSearchCV(placeholder(Ridge()), {"model": [encoding(Ridge())]}, n_iter=1, cv=2),
        "real",
    ),
}


@pytest.mark.parametrize("name", RANDOM)
def test_seeds_are_carried_by_the_estimator_itself(name):
    """Under n_jobs= its parts are fitted in other processes, which have other global generators."""
    estimator, response = RANDOM[name]
    first, again, other = (
        seeded_clone(estimator, seed, response == "binary").fit(X, FRAME[response]) for seed in (3, 3, 4)
    )
    method = "predict_proba" if response == "binary" else "predict"
    np.testing.assert_array_equal(getattr(first, method)(X), getattr(again, method)(X))
    assert not np.array_equal(getattr(first, method)(X), getattr(other, method)(X))


def test_a_part_with_no_seed_of_its_own_is_seeded_and_the_users_generator_is_left_alone():
    class Jittered(Ridge):
        def fit(self, features, y):
            return super().fit(features, y + np.random.normal(size=len(y)))

    before = np.random.get_state()
    first, again, other = (predictions(Jittered(), seed=seed) for seed in (3, 3, 4))
    np.testing.assert_equal(np.random.get_state(), before)
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_frozen_estimator_is_not_touched():
    ridge = Ridge().fit(X, FRAME.real)
    np.testing.assert_allclose(predictions(FrozenEstimator(ridge)), ridge.predict(X))
    assert ridge.random_state is None


@pytest.mark.parametrize(
    "classifier",
    [
        make_pipeline(StandardScaler(), StackingClassifier([("logistic", LogisticRegression())], cv=2)),
        GridSearchCV(placeholder(LinearSVC()), {"model": [LogisticRegression()]}, cv=2),
        GridSearchCV(SGDClassifier(random_state=0), {"loss": ["log_loss"]}, cv=2),
    ],
)
def test_probabilities_that_appear_only_with_the_fit_are_used(classifier):
    theirs = clone(classifier).fit(X, FRAME.binary).predict_proba(X)[:, 1]
    np.testing.assert_allclose(predictions(classifier, "binary"), theirs, atol=1e-8)


def asking(step, wanted=True):
    return step.set_fit_request(sample_weight=wanted)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Ridge(50),
        lambda: make_pipeline(asking(StandardScaler(), False), asking(Ridge(50))),
        lambda: VotingRegressor([("inner", make_pipeline(FunctionTransformer(), asking(Ridge(50))))]),
        lambda: GridSearchCV(asking(Ridge()).set_score_request(sample_weight=True), {"alpha": [50]}, cv=2),
    ],
)
def test_weights_follow_metadata_routing(make):
    with config_context(enable_metadata_routing=True):
        estimator = make()
        ours = predictions(estimator, weights=WEIGHTS)
    features = StandardScaler().fit_transform(X) if isinstance(estimator, Pipeline) else X
    np.testing.assert_allclose(ours, Ridge(50).fit(features, FRAME.real, WEIGHTS).predict(features))


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_pipeline(asking(StandardScaler()), asking(Ridge(), False)),
        lambda: make_pipeline(asking(StandardScaler()), KNeighborsRegressor()),
        lambda: VotingRegressor([("ridge", asking(Ridge())), ("near", KNeighborsRegressor())]),
        lambda: make_pipeline(asking(Ridge(), "other_weights")),
    ],
)
def test_weights_that_routing_would_not_bring_to_a_model_are_refused(make):
    with config_context(enable_metadata_routing=True), pytest.raises(EifkitError, match="set_fit_request"):
        predictions(make(), weights=WEIGHTS)


def test_a_law_predicts_under_the_settings_of_its_fit():
    by_name = make_pipeline(StandardScaler(), make_column_transformer(("passthrough", ["z"])), Ridge(0))
    problem = problem_of(FRAME, "real", PREDICTORS, "mean")
    with config_context(transform_output="pandas"):
        law = Learner(by_name).prepare(problem).fit(np.ones(len(FRAME)), 0)
    np.testing.assert_allclose(law.mean(problem.data), np.polyval(np.polyfit(X.z, FRAME.real, 1), X.z))
