import doubleml
import numpy as np
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from studies import confounded

import eifkit as ek


@pytest.mark.parametrize(("entry", "score"), [(ek.catalog.ate, "ATE"), (ek.catalog.att, "ATTE")])
def test_same_folds_and_learners_give_doublemls_result(entry, score):
    frame = confounded(1000)
    settings = {"n_estimators": 30, "num_leaves": 4, "verbose": -1, "n_jobs": 1, "random_state": 0}
    regressor, classifier = LGBMRegressor(**settings), LGBMClassifier(**settings)
    models = {"Y": ek.models.Learner(regressor, by="A"), "A": ek.models.Learner(classifier)}
    ours = ek.fit(entry("A", "Y", ["u", "v"]), frame, models)
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(frame, "Y", "A", ["u", "v"]), regressor, classifier, score=score
    )
    peer.set_sample_splitting(
        [(np.flatnonzero(ours.folds != k), np.flatnonzero(ours.folds == k)) for k in range(5)]
    )
    peer.fit()
    assert ours.estimate == pytest.approx(peer.coef[0], abs=1e-6)
    assert ours.std_error == pytest.approx(peer.se[0], abs=1e-6)


@pytest.mark.filterwarnings("ignore:DoubleMLDID is deprecated", "ignore:DoubleMLDIDData is deprecated")
def test_panel_difference_in_differences_gives_doublemls_result():
    frame = confounded(1000)
    frame["before"] = frame.u**2 + frame.A + np.random.default_rng(1).normal(size=1000)
    frame["after"] = frame.before + frame.Y
    settings = {"n_estimators": 30, "num_leaves": 4, "verbose": -1, "n_jobs": 1, "random_state": 0}
    regressor, classifier = LGBMRegressor(**settings), LGBMClassifier(**settings)
    models = {...: ek.models.Learner(regressor, by="A"), "A": ek.models.Learner(classifier)}
    ours = ek.fit(ek.catalog.did_panel("A", "before", "after", ["u", "v"]), frame, models, form="regression")
    # DoubleML takes the change as its outcome.
    data = doubleml.DoubleMLDIDData(
        frame.assign(change=frame.after - frame.before), "change", "A", ["u", "v"]
    )
    peer = doubleml.DoubleMLDID(data, regressor, classifier, in_sample_normalization=False)
    peer.set_sample_splitting(
        [(np.flatnonzero(ours.folds != k), np.flatnonzero(ours.folds == k)) for k in range(5)]
    )
    peer.fit()
    assert ours.estimate == pytest.approx(peer.coef[0], abs=1e-6)
    assert ours.std_error == pytest.approx(peer.se[0], abs=1e-6)
