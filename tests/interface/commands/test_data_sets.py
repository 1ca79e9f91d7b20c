"""`eifkit estimate` on a folder of Parquet files."""

import json

import numpy as np
import pytest
from command_line import command
from partitioned import ATE, pieces, quiet_fit, split, study

import eifkit as ek

FRAME = study(2400)
ROLES = ("--treatment", "A", "--outcome", "Y", "--covariates", "u,v", "--folds", "2")


def written(folder, parts):
    folder.mkdir(exist_ok=True)
    for number, part in enumerate(parts, 9):
        part.to_parquet(folder / f"part.{number}.parquet", row_group_size=300)
    (folder / "_SUCCESS").touch()
    return str(folder)


def document(*arguments):
    code, out, err = command("estimate", *arguments, "--json")
    assert code == 0, err
    return json.loads(out)


def test_a_folder_or_one_file_gives_what_python_does(tmp_path):
    folder, stored, page = written(tmp_path / "set", pieces(FRAME)), tmp_path / "fit", tmp_path / "fit.html"
    design = ("--sample", "800", "--weights", "w")
    found = document(folder, *ROLES, *design, "--save", str(stored), "--report", str(page))
    expected = quiet_fit(ATE, split(FRAME), folds=2, sample=800, weights="w")
    assert found["estimates"][0]["estimate"] == expected.estimate == ek.load(stored).estimate.item()
    assert found["data"]["rows_read"] == found["data"]["rows_used"] == ek.load(stored).n == 2400
    assert (found["settings"]["sample"], found["settings"]["folds"]) == (800, 2)
    assert "fitted to a sample of 800 rows" in page.read_text(encoding="utf-8")
    FRAME.to_parquet(tmp_path / "one.parquet")
    code, out, _ = command("estimate", str(tmp_path / "one.parquet"), *ROLES, *design)
    assert code == 0 and f"{expected.estimate:.6g}" in out and "2,400 rows" in out


def test_cells_mean_what_they_do_in_one_file(tmp_path):
    frame = FRAME.assign(
        A=FRAME.A.map({0: "no", 1: "yes"}),
        Y=FRAME.D.map({0: "alive", 1: "dead"}),
        u=FRAME.u.mask(FRAME.index % 50 == 0, -99),
        c=("id " + FRAME.index.astype(str)).where(FRAME.index != 2399, "NA"),
        v=(FRAME.v > 0) * 1,
    )
    frame.to_parquet(tmp_path / "set", partition_cols=["v"])
    options = ("--event", "dead", "--na", "-99", "--missing", "complete-cases", "--cluster", "c")
    found = document(str(tmp_path / "set"), *ROLES, *options, "--sample", "1000")
    order = np.argsort(frame.v, kind="stable")
    meant = frame.assign(
        A=FRAME.A, Y=FRAME.D, u=frame.u.mask(frame.u == -99), c=frame.c.mask(frame.c == "NA")
    )
    expected = quiet_fit(
        ATE, split(meant.iloc[order]), folds=2, sample=1000, missing="complete-cases", cluster="c"
    )
    assert found["estimates"][0]["estimate"] == pytest.approx(expected.estimate, rel=1e-9)
    assert (found["data"]["rows_read"], found["data"]["rows_used"]) == (2400, 2400 - 48 - 1)
    assert found["data"]["columns"]["u"] == {"levels": None, "missing": 48}
    assert found["data"]["columns"]["c"] == {"levels": None, "missing": 1}
    assert found["data"]["columns"]["A"]["levels"] == ["no", "yes"]


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        (FRAME.drop(columns="v"), (), "part.10.parquet has no column 'v'"),
        (FRAME.assign(v="high"), (), "can only be used as the numbers that it stores"),
        (FRAME, ("--categorical", "v"), "has over 2,000 values"),
        (FRAME.assign(A="maybe"), (), "Row 2401 has 'maybe' in the column 'A'"),
        (FRAME, ("--method", "tmle"), "--method tmle cannot be used on partitioned data"),
        (FRAME, ("--by", "D"), "--by cannot be used on partitioned data"),
        (FRAME, ("--sensitivity",), "--sensitivity, --shares"),
        (FRAME, ("--project", "u"), "A projection cannot"),
        (FRAME, ("--sheet", "first"), "--sheet is not for Parquet"),
        (FRAME, ("--sample", "0"), "--sample must be a whole number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, last, options, message):
    code, out, err = command("estimate", written(tmp_path, [FRAME, last]), *ROLES, *options)
    assert (code, out) == (1, "") and message in err


def test_what_is_not_parquet_is_refused(tmp_path):
    assert "holds no rows of Parquet" in command("estimate", str(tmp_path), *ROLES)[2]
    FRAME.to_csv(tmp_path / "rows.csv")
    assert (
        "which a folder and --sample need"
        in command("estimate", str(tmp_path / "rows.csv"), *ROLES, "--sample", "9")[2]
    )
    assert "rows.csv as Parquet" in command("estimate", written(tmp_path, [FRAME]), *ROLES)[2]
