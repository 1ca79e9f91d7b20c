"""The work that speed.py times. Each piece imports its own libraries, so that a cold run pays for them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

FOLDS, RESAMPLES = 5, 1000
QUANTILES = (np.arange(1, 20) / 20).tolist()
#: The treatment shifts the outcome by this much, so it is the average effect and every quantile effect.
EFFECT = 1.0
TREES = {"n_estimators": 100, "verbose": -1, "n_jobs": 1, "random_state": 0}


def study(size: int, width: int, seed: int) -> pd.DataFrame:
    """Normal covariates, of which the first five confound. The rows are independent, so any fixed folds will do."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(width, size))
    index = x[:5].sum(axis=0)
    frame = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(width)], copy=False)
    frame["A"] = rng.binomial(1, 1 / (1 + np.exp(-0.3 * index))).astype(float)
    frame["Y"] = EFFECT * frame["A"] + 0.5 * index + rng.normal(size=size)
    return frame


def covariates(frame: pd.DataFrame) -> list[str]:
    return list(frame.columns[:-2])


def _folds(frame: pd.DataFrame) -> np.ndarray:
    return np.arange(len(frame)) % FOLDS


def _splits(frame: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    folds = _folds(frame)
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(FOLDS)]


def _ate(frame: pd.DataFrame, models: Any) -> dict[str, float]:
    import eifkit as ek

    result = ek.fit(ek.catalog.ate("A", "Y", covariates(frame)), frame, models, folds=_folds(frame))
    return {"estimate": result.estimate, "std_error": result.std_error}


def glm(frame: pd.DataFrame) -> dict[str, float]:
    """One outcome regression with the treatment as a main effect, which is the default."""
    from eifkit.models import GLM

    return _ate(frame, GLM(prior=None))


def glm_by_arm(frame: pd.DataFrame) -> dict[str, float]:
    """DoubleML's model: an outcome regression for each arm."""
    from eifkit.models import GLM

    outcome = GLM(f"A * ({' + '.join(covariates(frame))})", prior=None)
    return _ate(frame, {"A": GLM(prior=None), "Y": outcome})


def doubleml_glm(frame: pd.DataFrame) -> dict[str, float]:
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    data = doubleml.DoubleMLData(frame, "Y", "A", covariates(frame))
    peer = doubleml.DoubleMLIRM(
        data, LinearRegression(), LogisticRegression(C=np.inf), draw_sample_splitting=False
    )
    peer.set_sample_splitting(_splits(frame)).fit()
    return {"estimate": peer.coef[0], "std_error": peer.se[0]}


def _quantiles(frame: pd.DataFrame, models: Any, form: str) -> dict[str, list[float]]:
    import eifkit as ek

    effects = ek.catalog.quantile_effect("A", "Y", covariates(frame), q=QUANTILES)
    return {"estimate": ek.fit(effects, frame, models, folds=_folds(frame), form=form).estimate.tolist()}


def quantiles_normal(frame: pd.DataFrame) -> dict[str, list[float]]:
    """One normal law of the outcome, which is the default."""
    from eifkit.models import GLM

    return _quantiles(frame, GLM(prior=None), "density")


def quantiles_logistic(frame: pd.DataFrame) -> dict[str, list[float]]:
    """DoubleML's class of model: logistic regressions of the outcome being below a threshold."""
    from eifkit.models import GLM

    # At the outermost thresholds an arm may have no row on one side, where only a prior gives a fit.
    return _quantiles(frame, GLM(family="bernoulli"), "regression")


def doubleml_quantiles(frame: pd.DataFrame) -> dict[str, list[float]]:
    import doubleml
    from sklearn.linear_model import LogisticRegression

    data, model = doubleml.DoubleMLData(frame, "Y", "A", covariates(frame)), LogisticRegression(C=np.inf)
    peer = doubleml.DoubleMLQTE(data, model, model, quantiles=QUANTILES, draw_sample_splitting=False)
    return {"estimate": peer.set_sample_splitting(_splits(frame)).fit().coef.tolist()}


def boosted(frame: pd.DataFrame) -> dict[str, float]:
    """The estimate, with the seconds that were spent inside LightGBM."""
    from lightgbm import LGBMClassifier, LGBMModel, LGBMRegressor

    from eifkit.models import Learner

    models = {"Y": Learner(LGBMRegressor(**TREES), by="A"), "A": Learner(LGBMClassifier(**TREES))}
    with _clocked(LGBMModel, "fit") as fitting, _clocked(LGBMModel, "predict") as predicting:
        return _ate(frame, models) | {"learning": sum(fitting + predicting)}


def boosted_by_hand(frame: pd.DataFrame) -> dict[str, float]:
    """The same fits and predictions on bare arrays, with the score typed in."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    x, a, y = np.ascontiguousarray(frame[covariates(frame)]), frame["A"].to_numpy(), frame["Y"].to_numpy()
    scores = np.zeros(len(frame))
    for train, test in _splits(frame):
        chances = LGBMClassifier(**TREES).fit(x[train], a[train]).predict_proba(x[test])
        for arm, sign in (0, -1), (1, 1):
            rows = train[a[train] == arm]
            mean = LGBMRegressor(**TREES).fit(x[rows], y[rows]).predict(x[test])
            scores[test] += sign * (mean + (a[test] == arm) * (y[test] - mean) / chances[:, arm])
    return {"estimate": scores.mean(), "std_error": scores.std() / np.sqrt(len(scores))}


NHEFS_TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) "
    "+ smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
NHEFS_OUTCOME = f"qsmk + qsmk:smokeintensity + {NHEFS_TERMS}"
NHEFS = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]


def nhefs() -> pd.DataFrame:
    from causaldata import nhefs_complete

    return nhefs_complete.load_pandas().data[[*NHEFS, "qsmk", "wt82_71"]].astype(float)


def bootstrap(frame: pd.DataFrame) -> dict[str, float]:
    import eifkit as ek
    from eifkit.models import GLM

    models = {"qsmk": GLM(NHEFS_TERMS, prior=None), "wt82_71": GLM(NHEFS_OUTCOME, prior=None)}
    ate = ek.catalog.ate("qsmk", "wt82_71", NHEFS)
    result = ek.fit(ate, frame, models, folds=1, variance="bootstrap", resamples=RESAMPLES)
    return {"estimate": result.estimate, "std_error": result.std_error}


def statsmodels_bootstrap(frame: pd.DataFrame) -> dict[str, float]:
    """The loop at its quickest: with its design matrices built once, and on one BLAS thread."""
    import statsmodels.api as sm
    from formulaic import model_matrix
    from threadpoolctl import threadpool_limits

    z, x = np.array(model_matrix(NHEFS_TERMS, frame)), model_matrix(NHEFS_OUTCOME, frame)
    treated, untreated = (np.array(x.model_spec.get_model_matrix(frame.assign(qsmk=a))) for a in (1.0, 0.0))
    x, change, a, y = np.array(x), treated - untreated, frame["qsmk"].to_numpy(), frame["wt82_71"].to_numpy()

    def estimate(rows: np.ndarray) -> float:
        chance, outcome = sm.Logit(a[rows], z[rows]).fit(disp=0).predict(), sm.OLS(y[rows], x[rows]).fit()
        return np.mean(change[rows] @ outcome.params + outcome.resid / (chance + a[rows] - 1))

    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        draws = [estimate(rng.integers(len(y), size=len(y))) for _ in range(RESAMPLES)]
    return {"estimate": estimate(np.arange(len(y))), "std_error": np.std(draws, ddof=1)}


def posterior(frame: pd.DataFrame) -> dict[str, float]:
    """A corrected posterior, with its time split into sampling and everything else."""
    import eifkit as ek
    from eifkit.models import GLM
    from eifkit.models.glm import sampling as glm

    ate, start = ek.catalog.ate("A", "Y", covariates(frame)), time.perf_counter()
    with _clocked(glm, "fit_posterior") as sampling:
        result = ek.fit(ate, frame, GLM(inference="nuts"), method="posterior")
    rest = time.perf_counter() - start - sum(sampling)
    return {"estimate": result.estimate, "sampling": sum(sampling), "correcting": rest}


@contextmanager
def _clocked(owner: Any, name: str) -> Iterator[list[float]]:
    function, seconds = getattr(owner, name), []

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
        return result

    setattr(owner, name, timed)
    try:
        yield seconds
    finally:
        setattr(owner, name, function)
