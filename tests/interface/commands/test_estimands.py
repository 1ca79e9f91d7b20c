"""--estimand asks for what the catalog's function does, and the options around it write what they say."""

import json
import re
import shlex
from collections.abc import Mapping
from pathlib import Path

import causaldata
import numpy as np
import pandas as pd
import pytest
import typer
from command_line import command
from entries import ENTRIES
from studies import confounded

import eifkit as ek
from eifkit import catalog
from eifkit.cli import app
from eifkit.commands import entries
from eifkit.commands.analysis import ROLES
from eifkit.commands.wording import Wording
from eifkit.derive.core.walks import variables
from eifkit.derive.roles import Name, Names

STUDY = confounded(300).assign(
    died=lambda frame: (frame["Y"] > 0.5).astype(int),
    took=lambda frame: np.where(frame["A"] + frame["v"] > 0.5, "Yes", "No"),
    offer=lambda frame: frame["A"].map({1: "sent", 0: "held"}),
    arm=np.resize(["p", "q", "r"], 300),
)
BASIC = "study.csv --treatment A --outcome died --covariates u,v --folds 2"


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    STUDY.to_csv("study.csv", index=False)


def run(line):
    return command("estimate", *shlex.split(line))


def document(line):
    code, out, err = run(f"{line} --json")
    assert code == 0, err
    return json.loads(out)


def numbers(found):
    return pd.DataFrame(found["estimates"])[["estimate", "std_error", "lower", "upper"]].to_numpy(float)


class Asked(Exception):
    """What the command was about to fit."""


@pytest.fixture
def asked(monkeypatch):
    def stop(estimands, frame, models, **options):
        raise Asked(estimands, frame, models)

    def ask(line):
        monkeypatch.setitem(vars(ek), "fit", stop)
        with pytest.raises(Asked) as stopped:
            pytest.fail(str(run(line)))
        return stopped.value.args

    return ask


def by_name(value):
    if isinstance(value, list | tuple):
        return type(value)(map(by_name, value))
    return value.name if isinstance(value, ek.Variable) else value


def written(flag, value, is_by_period):
    """A Python argument as a user would type it."""
    if isinstance(value, Mapping):
        return [flag, ",".join(f"{key}={item}" for key, item in value.items())]
    if is_by_period and isinstance(value, list | tuple):
        return [word for period in value for word in written(flag, period or "none", False)]
    items = value if isinstance(value, list | tuple) else [value]
    return [flag, ",".join("none" if item is None else str(item) for item in items)]


@pytest.mark.parametrize("name", [name for name in catalog.__all__ if name != "pairwise"])
def test_every_entry_of_the_catalog_is_asked_for_by_its_arguments(name, asked):
    arguments = {key: by_name(value) for key, value in ENTRIES[name].items()}
    made = getattr(catalog, name)(**arguments)
    expected = dict(made) if isinstance(made, Mapping) else {made.label: made}
    slots = variables(*(estimand.expr for estimand in expected.values()))
    columns = {column: [0, 1] * 20 for slot in slots for column in slot.columns}
    columns |= {slot.title: np.arange(40) for slot in slots if slot.nature == "continuous"}
    pd.DataFrame(columns).to_csv("all.csv")
    own = entries.entry_named(name).arguments
    words = [
        word
        for key, value in arguments.items()
        for word in written(own[key].flag, value, 2 in own[key].depths)
    ]
    assert asked(f"all.csv --estimand {name.replace('_', '-')} {shlex.join(words)}")[0] == expected
    assert f"\n{name.replace('_', '-')}\n" in "\n" + command("estimands")[1]


def test_a_new_entry_joins_with_no_code(monkeypatch, asked):
    def scaled_mean(outcome: Name, multipliers: Names, power: float = 1):
        """The mean of the outcome to a `power`, times some columns."""
        return ek.E(ek.Variable(outcome) ** power * np.prod([*map(ek.Variable, multipliers)]))

    monkeypatch.setattr(entries, "table", lambda: {"scaled-mean": entries.Entry.of(scaled_mean)})
    estimands, *_ = asked(
        "--multipliers u study.csv --estimand scaled-mean --outcome Y --multipliers=v --power 3"
    )
    assert estimands == {"scaled-mean": scaled_mean("Y", ["u", "v"], 3)}
    assert "to a --power" in command("estimands", "scaled-mean")[1]


def test_no_entry_takes_an_option_that_means_something_else():
    declared = {name for own in typer.main.get_command(app).commands["estimate"].params for name in own.opts}
    assert entries.flags() & declared <= {f"--{role.replace('_', '-')}" for role in ROLES}


def test_covariates_in_one_list_are_never_spread_over_the_periods():
    line = "study.csv --estimand regime-survival --treatments A,took --events died,Y --covariates u,v"
    assert "one item for every period" in run(f"{line} --regime 1 --reference 0")[2]


def lalonde():
    trainees = causaldata.nsw_mixtape.load_pandas().data.query("treat == 1")
    return pd.concat([trainees, causaldata.cps_mixtape.load_pandas().data])


def nhefs():
    frame = causaldata.nhefs.load_pandas().data
    return frame.assign(months=(12 * (frame["yrdth"] - 83) + frame["modth"]).where(frame["death"] == 1, 120))


TEXTBOOKS = {
    "lalonde": (
        lalonde,
        "--estimand att --treatment treat --outcome re78 --covariates age,educ,black,marr,re74,re75",
        lambda: catalog.att("treat", "re78", ["age", "educ", "black", "marr", "re74", "re75"]),
        {},
    ),
    "card": (
        lambda: causaldata.close_college.load_pandas().data,
        "--estimand late --instrument nearc4 --treatment educ --outcome lwage --covariates exper,black,south,smsa",
        lambda: catalog.late("educ", "lwage", "nearc4", ["exper", "black", "south", "smsa"]),
        {},
    ),
    "nhefs risk ratio": (
        nhefs,
        "--estimand risk-ratio --treatment qsmk --outcome death --covariates age,smokeyrs,wt71",
        lambda: catalog.risk_ratio("qsmk", "death", ["age", "smokeyrs", "wt71"]),
        {},
    ),
    "nhefs survival": (
        nhefs,
        "--estimand survival-curves --treatment qsmk --time months --event death --covariates age,wt71 --at 40:120:40",
        lambda: catalog.survival_curves("qsmk", "months", "death", ["age", "wt71"], at=[40, 80, 120]),
        {},
    ),
    "thornton": (
        lambda: causaldata.thornton_hiv.load_pandas().data,
        "--estimand ate --treatment any --outcome got --covariates age,distvct "
        "--cluster villnum --missing complete-cases",
        lambda: catalog.ate("any", "got", ["age", "distvct"]),
        {"cluster": "villnum", "missing": "complete-cases"},
    ),
}


@pytest.mark.filterwarnings("ignore::eifkit.errors.EifkitWarning")
@pytest.mark.parametrize("study", TEXTBOOKS)
def test_a_textbook_analysis_is_one_command_and_equals_the_python_call(study):
    load, options, estimand, arguments = TEXTBOOKS[study]
    load().to_csv("book.csv", index=False)
    expected = ek.fit(estimand(), pd.read_csv("book.csv"), folds=2, **arguments)
    found = document(f"book.csv {options} --folds 2")
    assert numbers(found) == pytest.approx(expected.to_frame().to_numpy(), rel=1e-9)
    if "--at" in options:
        assert [(row["estimand"], row["at"]) for row in found["estimates"]] == list(expected.estimate.index)


def test_the_contrast_is_the_instruments_and_a_yes_is_one(asked):
    line = "study.csv --estimand late --instrument offer --contrast Sent,held --treatment took --outcome Y"
    estimands, frame, _ = asked(line)
    assert list(estimands.values()) == [catalog.late("took", "Y", "offer", contrast=("sent", "held"))]
    assert frame["took"].tolist() == (STUDY["took"] == "Yes").tolist()
    for treatment, word, level in ("offer", "SENT", "sent"), ("took", "no", 0):
        line = f"study.csv --estimand counterfactual-mean --treatment {treatment} --outcome Y --level {word}"
        assert list(asked(line)[0].values()) == [catalog.counterfactual_mean(treatment, "Y", level=level)]


def test_a_projection_takes_columns_and_never_a_formula():
    name = "open('ran', 'w')"
    STUDY.rename(columns={"u": name}).to_csv("study.csv")
    quoted = shlex.quote(f'"{name}"')
    line = f"study.csv --treatment A --outcome Y --covariates {quoted},v,arm --folds 2"
    found = document(f"{line} --project {quoted},arm --spline v --report r.html")
    projection = ek.project(catalog.ate("A", "Y", ["u", "v", "arm"]), "u + arm + bs(v, df=4)")
    assert numbers(found) == pytest.approx(ek.fit(projection, STUDY, folds=2).to_frame().to_numpy())
    assert found["estimates"][1]["term"] == name and not Path("ran").exists()
    assert "test of no variation" in Path("r.html").read_text(encoding="utf-8")
    assert "take columns of --covariates" in run(f"{line} --project 'I(v**2)'")[2]


def test_a_control_with_many_values_is_continuous(asked):
    estimands, *_ = asked("study.csv --treatment A --outcome Y --control-exposure u --control-outcome v")
    Z, W = (ek.Variable(name, kind="continuous") for name in "uv")
    assert (
        estimands["effect"]
        == catalog.negative_control("A", "Y", control_exposure=Z, control_outcome=W)["ate"]
    )


def test_a_column_that_one_entry_compares_and_another_counts_is_one_and_zero(asked):
    line = "study.csv --estimand ate,late --instrument A --outcome Y"
    expected = [catalog.ate("took", "Y"), catalog.late("took", "Y", "A")]
    assert list(asked(f"{line} --treatment took")[0].values()) == expected
    assert asked(f"{line} --treatment arm --count arm=Q")[1]["arm"].tolist() == (STUDY["arm"] == "q").tolist()


def test_dates_that_name_periods_stay_labels(asked):
    STUDY.assign(when=np.resize(["2020-01-01", "2021-01-01"], 300)).to_csv("study.csv")
    _, frame, _ = asked(
        f"{BASIC} --estimand did-cross-sections --period when --periods 2021-01-01,2020-01-01"
    )
    assert set(frame["when"]) == {"2020-01-01", "2021-01-01"}


def test_a_ratio_of_codes_is_refused_and_a_saved_result_says_what_was_counted():
    coded = STUDY.assign(died=STUDY["died"] + 1)
    coded.to_csv("study.csv")
    assert "Name it, as in --event LEVEL" in run(f"{BASIC} --estimand risk-ratio")[2]
    run(f"{BASIC} --estimand risk-ratio --event 2 --save r.eifkit")
    ratio, stored = catalog.risk_ratio("A", "died", ["u", "v"]), ek.load("r.eifkit")
    assert stored.estimate.item() == pytest.approx(ek.fit(ratio, STUDY, folds=2).estimate)
    assert "died counts as 1 where it is 2" in stored.summary()
    with pytest.warns(ek.EifkitWarning, match="not a ratio of risks"):
        ek.fit(ratio, coded, folds=2)


def test_every_pair_of_levels():
    found = document("study.csv --treatment arm --outcome Y --contrast pairwise --folds 1")["estimates"]
    means = STUDY.groupby("arm")["Y"].mean()
    assert len(found) == 3
    for row in found:
        assert row["estimate"] == pytest.approx(means[row["level"]] - means[row["reference"]])


def test_bart_is_a_choice_of_models(asked):
    pytest.importorskip("bartz")
    assert isinstance(asked(f"{BASIC} --models bart")[2], ek.models.BART)


def test_sensitivity_and_each_file_that_is_asked_for():
    files = "--save r.eifkit --diagnostics-plot d.svg --panel balance --sensitivity-plot s.pdf"
    found = document(f"{BASIC} --estimand ate,risk-ratio --benchmark v --benchmark-times 2 {files}")
    entries = [entry("A", "died", ["u", "v"]) for entry in (catalog.ate, catalog.risk_ratio)]
    result = ek.fit(entries, STUDY, folds=2)
    expected = result.sensitivity(benchmark="v", times=2).to_frame()
    bounds = pd.DataFrame(found["sensitivity"]).set_index("estimand")[expected.columns]
    pd.testing.assert_frame_equal(bounds, expected, check_names=False)
    assert [row["p_value"] for row in found["estimates"]] == pytest.approx(result.p_values().tolist())
    assert [arm["events"] for arm in found["arms"]] == STUDY.groupby("A")["died"].sum().tolist()
    assert ek.load("r.eifkit").estimate.tolist() == pytest.approx(result.estimate.tolist())
    assert "between arms" in Path("d.svg").read_text() and "Overlap" not in Path("d.svg").read_text()
    assert Path("s.pdf").read_bytes().startswith(b"%PDF")


def test_the_report_has_the_command_and_the_text_has_no_python():
    line = "study.csv --estimand natural-effects --treatment A --outcome Y --mediators v --by took"
    line += " --folds 2"
    code, out, err = run(f"{line} --report r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert code == 0 and out.startswith("Outcome    Y\n") and out.endswith("Wrote r.html.\n")
    assert f"eifkit estimate {line} --report r.html" in page and "In took=Yes" in page
    assert not re.search(r"result\.\w|catalog\.\w|\('", out + err + page.replace("&#x27;", "'"))


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ("The estimand ('direct', 0.5) lacks ['a', 'b'].", "The estimand 'direct, 0.5' lacks 'a', 'b'."),
        ('Use stabilise="none", or controls="not yet".', 'Use --stabilise none, or --controls "not yet".'),
        ("It is poor: see result.diagnostics().", "It is poor: see the diagnostics."),
        ("It separates. Use prior=2.5, or GLM().", "It separates. Use prior=2.5, or GLM() (in Python)."),
        ("The column method=1 [2] is constant.", "The column method=1 [2] is constant."),
    ],
)
def test_a_message_names_options(message, reworded):
    assert Wording({"controls": "--controls"}, ["method=1 [2]"], None).of_message(message) == reworded


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{BASIC} --estimand risk-ration", "Did you mean risk-ratio"),
        (f"{BASIC} --estimand late", "late needs --instrument COLUMN"),
        (f"{BASIC} --estimand att --mediators Y", "att takes no --mediators. It takes --contrast, "),
        (f"{BASIC} --instrument offer", "--instrument needs an --estimand"),
        (f"{BASIC} --estimand late --instrument offer", "'offer' holds 'held', 'sent'. Say which two"),
        (f"{BASIC} --estimand late --instrument A", "A is given two roles"),
        (f"{BASIC} --estimand incremental-effect --odds high", "--odds takes numbers"),
        (f"{BASIC} --estimand incremental-effect --odds 3:1:1", "goes up"),
        (f"{BASIC} --estimand natural-effects --mediators Y --decomposition odd", "decomposition"),
        (
            "study.csv --estimand late --instrument A --treatment offer --outcome Y",
            "as in --count offer=LEVEL",
        ),
        ("study.csv --estimand median-survival --treatment A --time died --event arm", "--count arm=LEVEL"),
        (f"{BASIC} --count arm=p", "the columns in use are"),
        (f"{BASIC} --shares 5,3", "two shares"),
        (f"{BASIC} --shares 0.1,0.1 --benchmark u", "Give one of them"),
        (f"{BASIC} --benchmark-times 2", "needs --benchmark"),
        (f"{BASIC} --benchmark Y", "--benchmark takes one or more of the covariates 'u', 'v'; got 'Y'"),
        (f"{BASIC} --panel balance", "--diagnostics-plot"),
        (f"{BASIC} --report r.doc", "ends in .html"),
        (f"{BASIC} --save study.csv", "same file as the data file"),
        (f"{BASIC} --models forest", "--models must be one of"),
    ],
)
def test_a_mistake_gives_one_message(line, message):
    code, out, err = run(line)
    assert (code, out) == (1, "")
    assert re.fullmatch(f"Error: .*{message}.*\n", err)


@pytest.mark.parametrize("line", ["study.csv --outcome Y", f"{BASIC} --instrumnt A", f"{BASIC} --instrument"])
def test_a_missing_or_unknown_option_has_status_two(line):
    assert run(line)[0] == 2
