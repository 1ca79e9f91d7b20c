"""The effect of 401(k) eligibility on the quartiles of net financial assets, with boosted trees."""

import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

import eifkit as ek
from benchmarks.common import arguments, show
from benchmarks.papers.sipp import COVARIATES, TREES
from eifkit.models import Learner

PUBLISHED = {"DoubleML": [1000, 4601, 12410], "its std_error": [245, 448, 1018]}

if __name__ == "__main__":
    frame = pd.read_csv(arguments(__doc__, 0, "sipp1991.csv").data)
    effects = ek.catalog.quantile_effect("e401", "net_tfa", COVARIATES, q=[0.25, 0.5, 0.75])
    models = Learner(LGBMRegressor(**TREES), classifier=LGBMClassifier(**TREES))
    result = ek.fit(effects, frame, models, form="regression", thresholds=12)
    show("Quantile effects", result.to_frame().assign(**PUBLISHED))
