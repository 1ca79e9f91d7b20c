"""The effect of quitting smoking on weight gain in NHEFS, with the models of Hernán and Robins."""

from causaldata import nhefs_complete

import eifkit as ek

COVARIATES = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) "
    "+ smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
MODELS = {
    "qsmk": ek.models.GLM(TERMS, prior=None),
    "wt82_71": ek.models.GLM(f"qsmk + qsmk:smokeintensity + {TERMS}", prior=None),
}
ATE = ek.catalog.ate(treatment="qsmk", outcome="wt82_71", covariates=COVARIATES)

if __name__ == "__main__":
    frame = nhefs_complete.load_pandas().data
    print(ek.eif(ATE), ek.verify(ATE), ek.fit(ATE, frame, MODELS, folds=1).summary(), sep="\n\n", end="\n\n")
    for method in "plug-in", "weighting":
        result = ek.fit(ATE, frame, MODELS, method, variance="sandwich")
        print(
            f"For comparison, {method}: {result.estimate:.5f} (sandwich standard error {result.std_error:.3f})"
        )
