"""A summary leads with each arm and the answer, and its numbers are those of the data."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from studies import confounded, mediated

import eifkit as ek
from eifkit import catalog
from eifkit.models import Saturated

STUDY = confounded(600)
FRAME = pd.DataFrame(
    {
        "drug": STUDY["A"].map({1: "new", 0: "usual"}),
        "frail": (STUDY["u"] > 0).astype(int),
        "site": (STUDY["v"] > 0).astype(int),
        "died": (STUDY["Y"] > 1).astype(int),
    }
)
ROLES, ARMS = ("drug", "died", "frail", ("new", "usual")), ["drug = 'new'", "drug = 'usual'"]


def arms(result):
    """The numbers of each arm's line."""
    lines = re.findall(r"^(.*drug = '\w+') +([\d,. ]+)$", result.summary(), re.MULTILINE)
    return {name: [float(number.replace(",", "")) for number in row.split()] for name, row in lines}


def standardised(frame, population):
    risks = frame.groupby(["drug", "frail"])["died"].mean().unstack()
    return risks @ population["frail"].value_counts(normalize=True)


@pytest.mark.parametrize(
    ("entry", "method"),
    [
        (catalog.ate, "one-step"),
        (catalog.ate, "tmle"),
        (catalog.ate, "weighting"),
        (catalog.att, "one-step"),
        (catalog.risk_ratio, "one-step"),
        (catalog.odds_ratio, "plug-in"),
    ],
)
def test_each_arm_has_its_rows_events_and_means(entry, method):
    result = ek.fit(entry(*ROLES), FRAME, Saturated(), method, folds=1)
    adjusted = standardised(FRAME, FRAME[FRAME["drug"] == "new"] if entry is catalog.att else FRAME)
    expected = FRAME.groupby("drug")["died"].agg(["size", "sum", "mean"]).assign(adjusted=adjusted)
    assert [arms(result)[arm] for arm in ARMS] == pytest.approx(expected.to_numpy(), rel=1e-5)
    assert ("for those with drug = 'new'" in result.summary()) == (entry is catalog.att)


def test_the_answer_comes_before_the_doubts_and_the_algebra():
    with pytest.warns(ek.EifkitWarning):
        result = ek.fit(catalog.risk_ratio(*ROLES), FRAME.head(30), folds=1)
    summary = result.summary(0.9)
    marks = ["Outcome    died", "adjusted mean", "lower 90%", "\nWarning ", "\nModels ", "μ"]
    places = [summary.index(mark) for mark in marks]
    assert places == sorted(places)
    assert re.search(rf"^risk ratio .* {result.p_values():.2g}$", summary, re.MULTILINE)


def test_a_mean_is_not_tested_against_zero():
    assert "p_value" not in ek.fit(catalog.counterfactual_mean("A", "Y", "u"), STUDY, folds=1).summary()


def test_subgroups_have_their_own_arms():
    found = arms(ek.fit(catalog.ate(*ROLES), FRAME, Saturated(), folds=1, by="site"))
    for site, rows in FRAME.groupby("site"):
        assert [found[f"site={site}, {arm}"][3] for arm in ARMS] == pytest.approx(
            list(standardised(rows, rows)), rel=1e-5
        )


def test_observed_means_are_weighted_and_leave_out_missing_outcomes():
    frame = FRAME.assign(size=1 + 2 * FRAME["site"], died=FRAME["died"].where(FRAME.index >= 40))
    result = ek.fit(catalog.ate(*ROLES), frame, weights="size", missing="at-random", repeats=2, folds=2)
    new, usual = (arms(result)[arm] for arm in ARMS)
    treated = frame[frame["drug"] == "new"]
    seen = treated.dropna()
    mean = np.average(seen["died"], weights=seen["size"])
    assert new[:4] == pytest.approx(
        [len(treated), len(treated) - len(seen), seen["died"].sum(), mean], rel=1e-5
    )
    assert new[4] - usual[4] == pytest.approx(result.estimate, abs=1e-5)


def test_only_the_effect_among_survivors_is_tested_and_a_column_says_whose_it_is():
    frame = STUDY.assign(site=(STUDY["v"] + STUDY["A"] > -0.5).astype(int))
    summary = ek.fit(catalog.survivor_effect("A", "Y", "site", "u"), frame, folds=1).summary()
    widths = {
        name: len(re.search(rf"^{name} .*", summary, re.MULTILINE)[0].split())
        for name in ("treated", "effect")
    }
    assert widths == {"treated": 5, "effect": 6}
    assert (
        "adjusted mean (total)"
        in ek.fit(catalog.natural_effects("A", "Y", "M", "X"), mediated(300), folds=1).summary()
    )


def test_a_policy_and_a_change_between_columns_have_a_summary_without_means():
    for estimand in catalog.policy_effect("v", "Y", "u", shift=0.1), catalog.did_panel("A", "v", "Y", "u"):
        with warnings.catch_warnings(action="ignore"):
            summary = ek.fit(estimand, STUDY, folds=1).summary()
        assert "p_value" in summary and "observed mean" not in summary


def test_an_arm_is_listed_once_and_a_regime_has_the_rows_that_follow_it():
    both = ek.fit([catalog.ate(*ROLES), catalog.overlap_effect(*ROLES)], FRAME, folds=1)
    assert both.summary().count("\ndrug = ") == 2 and len(arms(both)[ARMS[0]]) == 4
    regime = catalog.regime_effect(["frail", "site"], "died", [(), ()], [1, 1], [0, 0])
    following = ((FRAME["frail"] == 1) & (FRAME["site"] == 1)).sum()
    assert re.search(
        rf"^frail = 1 and site = 1 +{following} ", ek.fit(regime, FRAME, folds=1).summary(), re.MULTILINE
    )
