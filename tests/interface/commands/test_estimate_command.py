import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command_line import command

import eifkit as ek

ROOT = Path(__file__).parents[3]
BASIC = "study.csv --treatment a --outcome y"


def simulated(n=400):
    rng = np.random.default_rng(0)
    age, hidden = rng.normal(size=n), rng.binomial(1, 0.5, n)
    a = rng.binomial(1, 1 / (1 + np.exp(-0.5 * age)))
    m = 0.8 * a + 0.5 * age + rng.normal(size=n)
    y = a + 0.7 * m + 0.5 * a * m + age + hidden + rng.normal(size=n)
    z, w = (np.where(rng.random(n) < 0.9, hidden, 1 - hidden) for _ in range(2))
    columns = {"age": age, "a": a, "m": m, "y": y, "z": z, "w": np.where(w, "high", "low")}
    columns |= {"region": rng.choice(["north", "south", "west"], n), "hours": 5 + rng.normal(size=n)}
    columns |= {"arm": np.where(a, "new", "usual"), "size": rng.uniform(1, 3, n), "site": np.arange(n) % 40}
    return pd.DataFrame(columns).round(4).assign(gaps=lambda frame: frame["y"].where(frame.index >= 10))


STUDY = simulated()


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    STUDY.to_csv("study.csv", index=False)
    return lambda line, *more: command("estimate", *shlex.split(line), *more)


@pytest.fixture
def report(run):
    def invoke(line, *more):
        code, out, err = run(line, *more, "--json")
        assert code == 0, err
        document = json.loads(out, parse_constant=pytest.fail)
        assert err == "".join(f"Warning: {warning}\n" for warning in document["warnings"])
        return document

    return invoke


def numbers(document):
    return pd.DataFrame(document["estimates"])[["estimate", "std_error", "lower", "upper"]].to_numpy(float)


def test_without_covariates_it_is_the_difference_of_means(report):
    document = report(f"{BASIC} --folds 1 --confidence 0.9")
    arms = STUDY.groupby("a")["y"]
    effect, error = arms.mean().diff()[1], np.sqrt((arms.var(ddof=0) / arms.size()).sum())
    expected = [effect, error, effect - 1.64485 * error, effect + 1.64485 * error]
    assert numbers(document)[0] == pytest.approx(expected, rel=1e-3)
    assert document["covariance"] == [[pytest.approx(error**2, rel=1e-2)]]
    centred = (STUDY["y"] - arms.transform("mean")) / arms.transform("size")
    assert document["diagnostics"][0]["influential"][0]["row"] == centred.abs().idxmax() + 2
    assert "randomised" in document["notes"][0]
    assert document["format_version"] == 1
    assert document["versions"]["numpy"] == np.__version__
    used = {"seed": 0, "contrast": [1, 0], "folds": 1, "variance": "eif"}
    assert used.items() <= document["settings"].items()
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    fields = [*document, *document["data"], *document["estimates"][0], *document["diagnostics"][0]]
    assert [field for field in fields if f"`{field}`" not in manual] == []


def test_labels_contrast_event_and_subgroups(report):
    line = "study.csv --treatment ARM --contrast Usual,new --outcome w --event HIGH --by z --folds 1"
    document = report(line)
    shares = (STUDY["w"] == "high").groupby([STUDY["z"], STUDY["arm"]]).mean().unstack()
    assert numbers(document)[:, 0] == pytest.approx(shares["usual"] - shares["new"], abs=1e-3)
    assert [row["subgroup"] for row in document["estimates"]] == ["z=0", "z=1"]
    assert document["settings"]["contrast"] == ["usual", "new"]


def test_the_plug_in_decomposition_is_the_product_of_coefficients_and_has_null_errors(report):
    document = report(f"{BASIC} --covariates age --mediators m --method plug-in")

    def slopes(response, *names):
        return np.linalg.lstsq(STUDY[list(names)].assign(one=1), STUDY[response])[0]

    direct, along, *_ = slopes("y", "a", "m", "age")
    indirect = along * slopes("m", "a", "age")[0]
    found = {row["estimand"]: row["estimate"] for row in document["estimates"]}
    assert found == pytest.approx(
        {"direct": direct, "indirect": indirect, "total": direct + indirect}, rel=5e-3
    )
    assert document["estimates"][0]["std_error"] is document["covariance"] is None


CONTROLS = {"control_exposure": "z", "control_outcome": ek.Variable("w", levels=["low", "high"])}
AS_IN_PYTHON = {
    "--treatment a --outcome gaps --covariates age --covariates z --categorical z --weights size --cluster site "
    "--missing complete-cases --seed 3 --repeats 2 --clip 0.3": (
        lambda: ek.catalog.ate("a", "gaps", ["age", "z"]),
        {
            "weights": "size",
            "cluster": "site",
            "missing": "complete-cases",
            "seed": 3,
            "repeats": 2,
            "clip": 0.3,
        },
    ),
    "--treatment a --outcome y --graph 'age -> {a m y}; a -> m -> y; a -> y' --mediators m": (
        lambda: ek.catalog.natural_effects("a", "y", "m", "age"),
        {},
    ),
    "--treatment a --outcome y --graph 'age -> {a y}; a -> y' --quantiles 0.3,0.6": (
        lambda: ek.catalog.quantile_effect("a", "y", "age", q=[0.3, 0.6]),
        {},
    ),
    "--treatment hours --outcome y --mediators m --doses 5.5 --reference-doses 4.5 --bandwidth 0.9 "
    "--kernel epanechnikov": (
        lambda: ek.catalog.mediation_surface("hours", "y", "m", [5.5], [4.5]),
        {"kernel": ek.Kernel("epanechnikov", 0.9)},
    ),
    "--treatment a --outcome y --control-exposure z --control-outcome w": (
        lambda: ek.catalog.negative_control("a", "y", **CONTROLS),
        {},
    ),
}


@pytest.mark.parametrize("options", AS_IN_PYTHON, ids=["design", "graph", "quantiles", "doses", "controls"])
def test_options_mean_what_they_do_in_python(report, options):
    estimand, arguments = AS_IN_PYTHON[options]
    expected = ek.fit(estimand(), STUDY, folds=2, **arguments).to_frame().to_numpy()
    assert numbers(report(f"study.csv {options} --folds 2")) == pytest.approx(expected, rel=1e-4)


def test_every_format_gives_the_same_digits(report):
    options = "--treatment a --outcome y --covariates age,region --folds 2"
    expected = report(f"study.csv {options}")["estimates"]
    messy = STUDY.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=",")
    Path("messy.txt").write_text("A study\n\n" + messy.replace("west", " West", 1), encoding="utf-16")
    STUDY.to_excel("study.xlsx")
    STUDY.to_parquet("study.parquet")
    STUDY.astype({"region": "category"}).to_stata("study.dta")
    for name in "study.xlsx", "study.parquet", "study.dta", "messy.txt":
        document = report(f"{name} {options}")
        assert document["estimates"] == expected
    assert "'West'" in document["warnings"][0]


def test_yes_and_no_and_dates_need_no_options(report):
    coded = STUDY.assign(day=(1000 * STUDY["age"]).round())
    coded.to_csv("study.csv")
    when = (pd.Timestamp("1970-01-01") + pd.to_timedelta(coded["day"], "D")).dt.strftime("%d/%m/%Y")
    words = {"a": coded["a"].map({1: "Yes", 0: "No"}), "z": coded["z"].map({1: "y", 0: "n"})}
    coded.assign(day=when, **words).to_csv("words.csv.gz")
    options = "--treatment a --outcome z --covariates day --folds 2"
    document = report(f"words.csv.gz {options}")
    assert document["settings"]["contrast"] == ["Yes", "No"]
    assert numbers(document) == pytest.approx(numbers(report(f"study.csv {options}")), rel=1e-9)


def test_a_warning_of_the_fit_reaches_the_user_and_the_json(report):
    document = report("study.csv --treatment hours --outcome y --covariates age --doses 9 --folds 1")
    assert any("effective sample size" in warning for warning in document["warnings"])
    assert document["estimates"][0]["dose"] == 9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv --treatment a --outcome y", "Cannot read absent.csv"),
        (f"{BASIC} --covariates agee", "Did you mean 'age'"),
        (f"{BASIC} --covariates age,,z", "takes items such as"),
        (f"{BASIC} --covariates y", "named twice"),
        (f"{BASIC} --contrast 2,0", "No row has a = '2'. The column holds 0, 1"),
        (f"{BASIC} --contrast 1", "a level and its reference"),
        (f"{BASIC} --contrast 1,1", "with itself"),
        (f"{BASIC} --quantiles 50", "between 0 and 1"),
        (f"{BASIC} --quantiles half", "takes numbers"),
        (f"{BASIC} --confidence 95", "between 0 and 1"),
        (f"{BASIC} --kernel gaussian", "need --doses"),
        (f"{BASIC} --doses 1 --mediators m", "--reference-doses"),
        (f"{BASIC} --doses 1 --quantiles 0.5", "--quantiles cannot be used with --doses"),
        (f"{BASIC} --doses 0.5", "it is no dose"),
        (f"{BASIC} --control-outcome w", "go together"),
        (
            "study.csv --treatment region --outcome y --control-outcome w --control-exposure z",
            "two treatments",
        ),
        (f"{BASIC} --control-outcome w --control-exposure site --categorical site", "into a few levels"),
        (f"{BASIC} --graph 'a -> y' --covariates age", "draw them in it"),
        (f"{BASIC} --graph 'a -> y; a <-> y'", "not identified"),
        (f"{BASIC} --graph 'U -> {{a y}}; a -> y'", "no column 'U'"),
        (f"{BASIC} --graph 'y -> a'", "no path from 'a' to 'y'"),
        (f"{BASIC} --graph 'a -> m'", "not a node"),
        (f"{BASIC} --graph 'a -> {{m y}}' --mediators m", "through the mediator 'm'"),
        (f"{BASIC} --graph 'a -> z -> y' --by z", "the treatment does not affect"),
        (f"{BASIC} --method magic", "--method must be one of"),
        (f"{BASIC} --resamples 10", "--resamples needs --variance bootstrap or"),
        (f"{BASIC} --plot figure.doc", "ends in .png"),
        (f"{BASIC} --plot absent/figure.png", "no folder absent"),
        ("study.csv --treatment arm --outcome y", "holds 'new', 'usual'. Say which two"),
        ("study.csv --treatment hours --outcome y", "--doses if it is a dose"),
        ("study.csv --treatment a --outcome w", "--event LABEL"),
        ("study.csv --treatment a --outcome gaps", r"gaps \(10 rows\).*--missing"),
    ],
)
def test_a_mistake_gives_one_message(run, line, message):
    code, out, err = run(line)
    assert (code, out) == (1, "")
    assert re.fullmatch(f"Error: .*{message}.*\n", err)


def test_names_stay_text(run):
    names = {"age": "open('ran', 'w')", "hours": r"$\undefined{<b>}$", "y": "I(1/0), `y` ~ 50%"}
    STUDY.rename(columns=names).to_csv("odd.csv")
    roles = ["--covariates", f'"{names["age"]}"', "--treatment", names["hours"], "--outcome", names["y"]]
    code, out, _ = run("odd.csv --doses 4,5,6 --folds 1 --plot odd.png", *roles)
    assert code == 0
    assert all(name in out for name in names.values())
    assert sorted(os.listdir()) == ["odd.csv", "odd.png", "study.csv"]


def test_a_file_gives_a_decomposition_diagnostics_and_a_plot(run):
    code, out, err = run(f"{BASIC} --covariates age --mediators m --folds 2 --plot effects.png")
    assert (code, err) == (0, "")
    assert {"direct", "indirect", "total", "Diagnostics"} <= set(re.findall(r"^\w+", out, re.MULTILINE))
    assert Path("effects.png").read_bytes().startswith(b"\x89PNG")


def test_a_subgroup_is_not_spelled_as_an_option(run):
    STUDY.rename(columns={"z": "method"}).to_csv("study.csv")
    _, out, _ = run(f"{BASIC} --by method --folds 1")
    assert "\nmethod=1 effect" in out
    assert "--method" not in out


def test_a_second_value_of_a_single_option_is_not_dropped_in_silence(report):
    document = report(f"{BASIC} --cluster region --cluster site --folds 1")
    assert document["warnings"] == ["--cluster takes one value, so only the last is used: 'site'."]
    assert document["settings"]["cluster"] == "site"


@pytest.mark.parametrize(
    ("graph", "warns"),
    [
        ("a <-> z; z <-> y; a -> y", True),
        ("z -> {a y}; a -> y", False),
        ("{w age} -> z -> {a y}; a -> y", False),
    ],
)
def test_subgroups_of_a_collider_warn(report, graph, warns):
    document = report(f"{BASIC} --by z --folds 1 --graph", graph)
    assert any("common effect" in warning for warning in document["warnings"]) == warns


def test_a_direct_effect_that_the_graph_rules_out_is_noted(report):
    document = report(f"{BASIC} --graph 'a -> m -> y' --mediators m --folds 1")
    assert document["estimates"][0]["estimate"] == 0
    assert "0 by assumption" in document["notes"][0]


def test_two_processes_with_different_hash_seeds_give_the_same_digits(run):
    line = (
        f"{BASIC} --graph '{{age region}} -> {{a m y}}; a -> m -> y; a -> y' --mediators m --folds 2 --json"
    )
    other = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    script = [sys.executable, "-c", "from eifkit.cli import main; main()", "estimate", *shlex.split(line)]
    assert (
        subprocess.check_output(script, env={**os.environ, "PYTHONHASHSEED": other}, text=True)
        == run(line)[1]
    )
