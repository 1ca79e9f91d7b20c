"""The measure of the remainder, against the product of errors that it stands for."""

import re
from itertools import combinations

import numpy as np
import pytest
from partitioned import ATE, PLAIN, quiet_fit, said, split, study
from scipy.special import expit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import eifkit as ek
from eifkit.estimate.partitions import analysis, remainder
from eifkit.models import Known, Learner

FRAME = study(40_000)


def measured(result):
    (text,) = said(result, "remainder")
    return float(re.search(r"about (\S+) standard errors", text)[1]), text


def test_it_is_the_product_of_the_folds_differences_and_its_advice_works(monkeypatch):
    found = []

    def keeping(*arguments):
        found.append(remainder.measure_remainder(*arguments))
        return found[-1]

    monkeypatch.setattr(analysis, "measure_remainder", keeping)
    with pytest.warns(ek.EifkitWarning, match="A sample of 200 is too small for 40,000 rows"):
        result = ek.fit(ATE, split(FRAME, 2), PLAIN, sample=200)
    outcomes, chances = result.laws.values()
    given = {name: FRAME[name].to_numpy()[None] for name in ("u", "v")}
    means = [[law.mean({**given, "A": np.full((1, 1), a)}) for a in (0.0, 1.0)] for law in outcomes]
    p, truth = [law.mean(given) for law in chances], expit(0.6 * given["u"] - 0.4 * given["v"])
    products = [
        np.mean(
            truth * (1 / p[j] - 1 / p[k]) * (means[j][1] - means[k][1])
            - (1 - truth) * (1 / (1 - p[j]) - 1 / (1 - p[k])) * (means[j][0] - means[k][0])
        )
        for j, k in combinations(range(5), 2)
    ]
    # Two folds differ by 2K / (K - 1)^2 of a fit's variance, and a fold's fit has K / (K - 1) of it.
    size, text = measured(result)
    product = 2 * np.sqrt(np.mean(np.square(products)))
    # With 200 rows, terms of the third order still show.
    assert found[0].chance == pytest.approx(product, rel=0.2)
    assert size == pytest.approx(found[0].size() / result.std_error, rel=0.05)
    advised = int(re.search(r"sample=(\d+)", text)[1])
    assert advised < 10_000 and "is ignored" in measured(quiet_fit(ATE, split(FRAME, 2), sample=advised))[1]


def test_a_square_in_the_rows_own_law_is_seen():
    B = ek.Variable("B", levels=range(20))
    frame = FRAME.assign(B=np.minimum(FRAME.c % 25, 19))
    result = quiet_fit(ek.E(ek.P(B)), split(frame, 1), sample=200)
    # The remainder is the sum of the squared errors of the shares, whose mean is known.
    shares = frame.B.value_counts(normalize=True)
    assert measured(result)[0] == pytest.approx((1 - shares @ shares) / 160 / result.std_error, rel=0.5)


def test_a_known_propensity_leaves_none():
    known = Known(lambda data: expit(0.6 * data["u"] - 0.4 * data["v"]))
    assert measured(quiet_fit(ATE, split(FRAME, 2), {"A": known}, sample=200))[0] < 1e-8


def test_beside_a_wrong_model_the_other_s_error_counts_in_full():
    _, text = measured(
        quiet_fit(ATE, split(FRAME.assign(Y=FRAME.Y + 8 * FRAME.A * FRAME.u), 2), sample=2000, folds=10)
    )
    assert "too small" in text and "mend the models" in text


def test_the_bias_that_flexible_models_share_is_seen():
    models = Learner(KNeighborsRegressor(80), classifier=KNeighborsClassifier(80))
    frame = FRAME.iloc[:4000].assign(Y=FRAME.Y + 4 * FRAME.u)
    result = quiet_fit(ATE, split(frame, 1), {"Y": models, "A": models}, sample=500, folds=2)
    assert result.estimate - 1 > 3 * result.std_error
    assert measured(result)[0] > 0.5 * (result.estimate - 1) / result.std_error
