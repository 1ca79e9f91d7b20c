"""Cheng and Li, Table 1: quantiles of Y(0) in example 1, with cross-fitted stacks of learners."""

from functools import partial

from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import eifkit as ek
from benchmarks.common import arguments, show
from benchmarks.papers.quantiles import ARM_TRUTH, ARMS, point_treatment
from eifkit.models import Learner

TREES = {"n_estimators": 30, "num_leaves": 4, "verbose": -1, "n_jobs": 1}
OUTCOME = StackingRegressor(
    [("linear", LinearRegression()), ("trees", LGBMRegressor(**TREES))], LinearRegression(positive=True), cv=2
)
TREATMENT = StackingClassifier([("logistic", LogisticRegression()), ("trees", LGBMClassifier(**TREES))], cv=2)

if __name__ == "__main__":
    untreated = {label: point for label, point in ARMS.items() if label[0] == "Y0"}
    models = {"Y": Learner(OUTCOME, by="A"), "A": Learner(TREATMENT)}
    study = ek.simulate(
        point_treatment,
        {"learners": partial(ek.fit, untreated, models=models)},
        ARM_TRUTH,
        arguments(__doc__, 100).runs,
    )
    show("Example 1 with learners", study.summary())
