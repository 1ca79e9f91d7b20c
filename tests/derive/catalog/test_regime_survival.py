"""Regimes with death and drop-out, against the g-formula summed forwards."""

import numpy as np
import pandas as pd
import pytest

import eifkit as ek
from eifkit.catalog import regime_survival
from eifkit.models import Known, Saturated

L, A = ek.Variable("L"), ek.Variable("A")


def long_study(rows=1500):
    rng, followed, parts = np.random.default_rng(0), np.ones(rows, bool), []
    for period in 0, 6:
        sick = rng.binomial(1, 0.5, rows)
        a = rng.binomial(1, 0.35 + 0.3 * sick)
        died = rng.binomial(1, 0.2 + 0.2 * sick - 0.1 * a)
        parts.append(
            pd.DataFrame({"id": range(rows), "month": period, "L": sick, "A": a, "Y": died})[followed]
        )
        followed &= (died == 0) & (rng.uniform(size=rows) > 0.1 + 0.2 * sick)
    return pd.concat(parts)


LONG = long_study()
WIDE = ek.widen(LONG, "id", "month", event="Y")


def g_formula(frame, rule, months=(0, 6)):
    month, *later = months
    total = 0.0
    for (sick, natural), cell in frame.groupby([f"L_{month}", f"A_{month}"]):
        given = frame[(frame[f"L_{month}"] == sick) & (frame[f"A_{month}"] == rule(sick, natural))]
        onward = g_formula(given[given[f"dropout_{month}"] == 0], rule, later) if later else 1
        total += len(cell) / len(frame) * (1 - given[f"Y_{month}"].mean()) * onward
    return total


def entry(regime, reference=0, **options):
    return regime_survival("A", "Y", "L", regime, reference, dropouts="dropout", periods=[0, 6], **options)


@pytest.mark.parametrize(
    ("regime", "rule"),
    [(1, lambda sick, a: 1), (L > 0, lambda sick, a: sick), (A * L, lambda sick, a: a * sick)],
    ids=["static", "dynamic", "natural value"],
)
def test_saturated_models_or_weights_give_the_g_formula(regime, rule):
    result = ek.fit(entry(regime), WIDE, Saturated(), folds=1)
    assert result.n == 1500
    expected = [g_formula(WIDE, rule, [0]), g_formula(WIDE, rule)]
    np.testing.assert_allclose(result.estimate["regime"], expected, rtol=1e-10)
    wrong = {
        "A_0": Saturated(),
        "A_6": Saturated(),
        "dropout_0": Saturated(),
        "Y_0": Known(0.4),
        "Y_6": Known(0.4),
    }
    for options in {"method": "weighting"}, {"stabilise": "hajek"}, {"stabilise": "capped"}:
        other = ek.fit(entry(regime)["regime", 6], WIDE, wrong, folds=1, **options)
        assert other.estimate == pytest.approx(
            expected[1], rel=1e-3 if "capped" in options.values() else 1e-9
        )


def test_what_follows_a_death_is_not_used_even_if_it_is_filled_in():
    wide = regime_survival(["A_0", "A_6"], ["Y_0", "Y_6"], ["L_0", "L_6"], [1, 1], 0, dropouts=["dropout_0"])
    carried = WIDE.fillna({"L_6": 7, "A_6": 1, "Y_6": 1, "dropout_0": 0})
    np.testing.assert_allclose(
        ek.fit(wide, carried, folds=1).estimate, ek.fit(entry(1), WIDE, folds=1).estimate
    )


def test_a_drop_out_may_come_before_the_event_of_its_period():
    estimands = regime_survival(["A"], ["Y"], ["L"], 1, 0, dropouts=["C"], dropout_first=True)
    frame = LONG.query("month == 0").assign(C=lambda rows: 1 * (rows["id"] % 4 < rows["L"]))
    frame["Y"] = frame["Y"].where(frame["C"] == 0)
    expected = 1 - frame["L"].map(frame[frame["A"] == 1].groupby("L")["Y"].mean()).mean()
    assert ek.fit(estimands["regime", 1], frame, Saturated(), folds=1).estimate == pytest.approx(expected)


def test_a_long_frame_may_leave_a_drop_outs_last_event_blank():
    is_lost = (LONG["month"] == 0) & (LONG["Y"] == 0) & ~LONG["id"].duplicated(keep=False)
    wide = ek.widen(LONG.assign(Y=LONG["Y"].mask(is_lost)), "id", "month", event="Y")
    seen = wide[(wide["A_0"] == 1) & (wide["dropout_0"] == 0)]
    expected = 1 - wide["L_0"].map(seen.groupby("L_0")["Y_0"].mean()).mean()
    result = ek.fit(entry(1, dropout_first=True), wide, Saturated(), folds=1)
    assert result.estimate["regime", 0] == pytest.approx(expected)
    with pytest.raises(ek.EifkitError, match=f"Y_0 is blank in {is_lost.sum()} rows.*dropout_first=True"):
        ek.fit(entry(1), wide)
    with pytest.raises(ek.EifkitError, match="marked in one way"):
        ek.widen(LONG.assign(Y=LONG["Y"].mask(is_lost & (LONG["id"] < 700))), "id", "month", event="Y")


@pytest.mark.parametrize(
    ("estimands", "frame", "message"),
    [
        (entry(1), WIDE.assign(L_6=WIDE["L_6"].mask(WIDE.index < 20)), "L_6 is blank in .* Fill it in"),
        (entry(1, dropout_first=True), WIDE, "Y_0 is 1, so it must come before dropout_0"),
        (regime_survival("A", "Y", "L", 1, 0, periods=[0, 6]), WIDE, "in dropouts="),
    ],
)
def test_other_blanks_are_refused_with_their_cause_and_never_dropped(estimands, frame, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(estimands, frame, missing="complete-cases")


def test_no_drop_outs_and_a_treatment_that_never_stops_raise_no_warning():
    frame = WIDE[WIDE["dropout_0"] != 1]
    result = ek.fit(entry(1, at=6), frame.assign(A_6=frame[["A_0", "A_6"]].max(axis=1)))
    assert len(result.diagnostics().weights)


def test_widening_keeps_types_and_fixed_columns():
    long = pd.DataFrame(
        {"id": ["b", "a", "b"], "k": [2.0, 1, 1], "sex": ["f", "m", "f"], "Y": [0, 0, 0], "x": [3, 2, 1]}
    )
    wide = ek.widen(long, "id", "k", event="Y")
    assert wide.loc["b", ["sex", "x_1", "x_2", "dropout_1", "dropout_2"]].tolist() == ["f", 1, 3, 0, 0]
    assert wide.loc["a", "dropout_1"] == 1
    assert "x" not in wide


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ek.widen(pd.concat([LONG, LONG[:1]]), "id", "month"), "id = 0 has two rows"),
        (lambda: ek.widen(LONG[20:], "id", "month"), "has no row with month = 0"),
        (lambda: ek.widen(LONG.astype({"month": str}), "id", "month"), "order is not known"),
        (
            lambda: ek.widen(LONG.astype({"month": str}).astype({"month": "category"}), "id", "month"),
            "ordered",
        ),
        (lambda: entry(ek.Variable("L_6")), "The rule for A_0 uses L_6"),
        (lambda: entry([1, 1, 1]), "one item for every period"),
        (lambda: entry(1, at=3), "at takes some of the periods"),
        (lambda: entry(1, effect="odds"), "effect must be"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ek.EifkitError, match=message):
        make()
