"""The effect of 401(k) eligibility on net financial assets, with boosted trees, beside DoubleML."""

import doubleml
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

import eifkit as ek
from benchmarks.common import arguments
from eifkit.models import Learner

COVARIATES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
TREES = {
    "n_estimators": 150,
    "learning_rate": 0.04,
    "max_depth": 3,
    "verbose": -1,
    "n_jobs": 1,
    "random_state": 0,
}

if __name__ == "__main__":
    frame = pd.read_csv(arguments(__doc__, 0, "sipp1991.csv").data)
    regressor, classifier = LGBMRegressor(**TREES), LGBMClassifier(**TREES)
    models = {"net_tfa": Learner(regressor, by="e401"), "e401": Learner(classifier)}
    result = ek.fit(ek.catalog.ate("e401", "net_tfa", COVARIATES), frame, models)
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(frame, "net_tfa", "e401", COVARIATES), regressor, classifier
    )
    folds = result.folds
    peer.set_sample_splitting(
        [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]
    ).fit()
    print(f"eifkit    {result.estimate:.6f} ({result.std_error:.6f})")
    print(f"DoubleML  {peer.coef[0]:.6f} ({peer.se[0]:.6f})")
