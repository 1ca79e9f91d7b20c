"""Each way to save one table gives the values that were typed here, or a message that names the cause."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from eifkit import EifkitError
from eifkit.files.cells import Cells
from eifkit.files.reading import Hints, read_columns

CLEAN = pd.DataFrame(
    {
        "arm": [1, 0, 1, 0],
        "net income": [1234.5, -20.25, 1234567.0, 0.5],
        "town": ["Malmö", "Lund", "Malmö", "None"],
    }
)
NAMES = list(CLEAN)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
SEMICOLONS = CLEAN.to_csv(index=False, lineterminator="\n", sep=";", decimal=",")


@pytest.fixture
def load(tmp_path):
    def load(content, names=NAMES, **hints):
        path = tmp_path / "data"
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, names, Hints(**hints))

    return load


def values(data):
    return {name: [None if pd.isna(v) else v for v in column] for name, column in data.frame.items()}


def workbook(**sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book.save


ROWS = [NAMES, *CLEAN.to_numpy().tolist()]
UNDERSCORED = CLEAN.rename(columns={"net income": "net_income"})
SAME = {
    "plain": TEXT,
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows lines": TEXT.replace("\n", "\r\n"),
    "mac lines": TEXT.replace("\n", "\r"),
    "separate accent": TEXT.replace("Malmö", unicodedata.normalize("NFD", "Malmö"), 1),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": TEXT.replace("1234.5", '"1,234.5"').replace("1234567.0", '"1,234,567"'),
    "lakhs": TEXT.replace("1234567.0", '"12,34,567"'),
    "points for thousands": SEMICOLONS.replace("1234,5", "1.234,5").replace("1234567,0", "1.234.567"),
    "spaces for thousands": SEMICOLONS.replace("1234,5", "1\u202f234,5").replace("1234567", "1 234 567"),
    "apostrophes for thousands": TEXT.replace("1234.5", "1’234.5"),
    "typographic minus": TEXT.replace("-20.25", "−2.025e1"),
    "title": 'Incomes, by "town\nExported;2020\n\n' + TEXT,
    "two header rows": "design,,place\n" + TEXT,
    "declared separator": "sep=:\n" + TEXT.replace(",", ":"),
    "empty rows": TEXT.replace("\n", "\n\n  \n,,\n"),
    "empty column": TEXT.replace("\n", ",\n"),
    "padding": TEXT.replace(",", " , ").replace("\n", "\u00a0\n"),
    "cased names": TEXT.replace("arm,net income", "ARM,Net_Income"),
    "broken name": TEXT.replace("net income", '"net\nincome"'),
    "cased levels": TEXT.replace("0,Malmö", "0,MALMÖ."),
    "booleans": TEXT.replace("\n1,", "\nTRUE,").replace("\n0,", "\nfalse,"),
    "row names": CLEAN.to_csv(),
    "parquet": CLEAN.to_parquet,
    "parquet types": CLEAN.astype({"arm": "boolean", "town": "category"}).set_index("net income").to_parquet,
    "excel": workbook(data=ROWS),
    "excel with a title": workbook(about=[["Notes"]], data=[["Incomes"], [], *ROWS[:2], [], *ROWS[2:]]),
    "excel with text": workbook(data=[NAMES, [True, " 1,234.5", "Malmö "], *ROWS[2:]]),
    **{f"stata {v}": lambda path, v=v: UNDERSCORED.to_stata(path, version=v) for v in (114, 117, 118)},
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_gives_the_clean_values(load, form):
    assert values(load(SAME[form])) == CLEAN.to_dict("list")


REFUSED = {
    "stray word": (
        TEXT.replace("0.5", "unknown"),
        "Line 5 has 'unknown' in the column 'net income', among numbers",
    ),
    "stray word among few values": (TEXT.replace("\n0,0.5", "\nO,0.5"), "Line 5 has 'O' .* among numbers"),
    "stray number": (TEXT.replace("Lund", "-9"), "Line 3 has '-9' .* among words.*--na '-9'"),
    "units": (TEXT.replace("town\n", "town\n,EUR,\n"), "Line 2 has 'EUR'"),
    "second header": (TEXT + TEXT, "Line 6 has 'arm'"),
    "two marks": (SEMICOLONS.replace("0,5", "0.5"), "Line 5 has '0.5' .* but also '1234,5'"),
    "bad grouping": (TEXT.replace("0.5", "1 23"), "Line 5 has '1 23'"),
    "superscript": (TEXT.replace("0.5", "10²"), "Line 5 has '10²'"),
    "infinity": (TEXT.replace("0.5", "1e999"), "Line 5 .* infinite"),
    "spreadsheet error": (TEXT.replace("Lund", "#REF!"), "Line 3 has '#REF!' .* spreadsheet's error"),
    "stray separator": (TEXT.replace("1234.5", "1,234.5"), "Line 2 has 4 fields where the header has 3"),
    "shifted into a spare column": (TEXT.replace("\n", ",\n").replace("0.5", "0,5"), "Line 5 has 5 fields"),
    "cut short": (TEXT[:-6], "Line 5 has 2 fields"),
    "open quote": (TEXT.replace("Lund", '"Lund'), "starts on line 3"),
    "ditto marks": (TEXT.replace("Malmö", '"'), "quote on line 2 joins the rows down to line 4"),
    "total": ("id," + TEXT.replace("\n", "\nx,").removesuffix("x,") + "Total,2,9,\n", "Line 6 has 'Total'"),
    "two summaries": (
        "id," + TEXT.replace("\n", "\nx,")[:-2] + "Mean,1,9,\nTotal,2,9,\n",
        "Line 6 has 'Mean'",
    ),
    "total above a note": (
        workbook(data=[*ROWS, [2, 9, "Total"], [None, None, "A note"]]),
        "Row 6 has 'Total'",
    ),
    "code page": (TEXT.encode("cp1252"), "Line 2 .* 'town'.* 'Malmö' with --encoding cp1252"),
    "stray byte": ((TEXT + "1,2,Åå\n").encode() + b"1,2,\xf6\n", "Line 7 .* type that value again"),
    "damaged utf-16": (TEXT.encode("utf-16")[:-1], "Line 5 .* is not utf-16"),
    "misspelt name": ("Title\n" + TEXT.replace("town", "towns"), "no column 'town'. Did you mean 'towns'"),
    "no header": (TEXT.partition("\n")[2], "no column 'arm'. Its columns are '1', "),
    "repeated name": (CLEAN[[*NAMES, "arm"]].to_csv(index=False), "columns 1 and 4 .* both named 'arm'"),
    "no rows": (TEXT.partition("\n")[0], "no rows of data"),
    "no values": (CLEAN.assign(arm=None).to_csv(), "Every value of the column 'arm' is missing"),
    "empty": (" \n", "is empty"),
    "binary": (bytes(range(256)), "not a CSV"),
    "old excel": (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    "damaged excel": (b"PK\x03\x04", "as an Excel workbook"),
    "damaged parquet": (CLEAN.to_parquet()[:99], "as Parquet"),
    "damaged stata": (b"<stata_dta>", "as a Stata file"),
    "two sheets": (workbook(old=ROWS, new=ROWS), "'old', 'new' .* --sheet"),
    "date": (workbook(data=[*ROWS, [1, datetime.date(2020, 1, 5), "Lund"]]), "Row 6 .* a date"),
    "lists": (CLEAN.assign(arm=[[1]] * 4).to_parquet, "holds lists"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_doubtful_file_is_refused_by_its_cause(load, form):
    content, message = REFUSED[form]
    with pytest.raises(EifkitError, match=message):
        load(content)


@pytest.mark.parametrize(("page", "town"), [("cp1252", "Malmö"), ("cp1251", "Тверь"), ("cp932", "表参道")])
def test_a_code_page_is_named_or_does_not_matter(load, page, town):
    content = TEXT.replace("Malmö", town).encode(page)
    assert values(load(content, encoding=page))["town"][0] == town
    assert values(load(content, NAMES[:2])) == CLEAN[NAMES[:2]].to_dict("list")
    with pytest.raises(EifkitError, match=r"header .* not UTF-8"):
        load(f"{town},a\n1,2\n".encode(page), [town, "a"])


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("x;y\n1.234;1\n", None, None),
        ("x\ty\n1,234\t1\n", None, None),
        ('x,y\n"1,234",1\n', None, None),
        ('x,y\n1.234,"1,2"\n', None, None),
        ("x;y;z\n1.234;1,5;1.5\n", None, None),
        ("x;y\n1.234;1\n", ",", 1234),
        ("x;y\n1.234;1\n", ".", 1.234),
        ("x;y\n1.234;1,5\n", None, 1234),
        ("x;y\n1,234;1,5\n", None, 1.234),
        ("x;y\n1.234;1.5\n", None, 1.234),
        ('x,y\n"1,234",1.5\n', None, 1234),
        ("x,y\n1.234,1\n", None, 1.234),
    ],
)
def test_three_digits_after_a_mark_need_evidence(load, content, decimal, expected):
    if expected is None:
        with pytest.raises(EifkitError, match=r"Line 2 .* with --decimal"):
            load(content, ["x", "y"])
    else:
        data = load(content, ["x", "y"], decimal=decimal)
        assert values(data)["x"] == [expected]
        assert expected != 1234 or "is read as 1234." in data.notes[0]


def test_missing_values(load):
    words = ["NA", ".", "", " n/a ", "NaN", "#N/A", "-99.0", "refused"]
    content = "x,y,z\n1,a,0\n" + "".join(f"{word},{word},0\n" for word in words)
    assert values(load(content, ["x", "y"], na=["-99", "Refused"])) == {
        "x": [1] + [None] * 8,
        "y": ["a"] + [None] * 8,
    }


@pytest.mark.parametrize("hint", ["categorical", "identifiers"])
def test_a_missing_number_is_missing_among_labels_however_it_is_spelled(load, hint):
    data = load("x;y\n1.0;0\n99.0;0\n99,00;0\n099;0\n", ["x", "y"], na=["99"], **{hint: ["x"]})
    assert values(data)["x"] == ["1", None, None, "099"]


def test_a_missing_number_may_have_a_decimal_comma(load):
    assert values(load("x;y\n1,5;0\n99,90;0\n", ["x", "y"], na=["99,9"]))["x"] == [1.5, None]


def test_a_typed_number_is_found_in_single_precision(load):
    frame = pd.DataFrame({"x": [0.1, 999.9, 99999999], "y": 0}, dtype="float32")
    for content in frame.to_stata, frame.to_parquet:
        column = load(content, ["x"], na=["999.9", "99999999"]).columns["x"]
        assert column.values.isna().tolist() == [False, True, True]
        assert column.level("0.1") == column.values.iloc[0]
    widened = load(frame.astype(float).to_csv(), ["x"], na=["999.9", "99999999"])
    assert values(widened)["x"][1:] == [None, 1e8]


def test_a_level_that_sorts_last_is_no_summary(load):
    content = "rating,y\n" + "good,1\n" * 600 + "average,2\n" * 2
    assert len(load(content, ["rating", "y"]).frame) == 602


def test_rows_keep_their_lines(load):
    data = load('Title\nx,y\n1,"a\nb"\n\n2,c\n', ["x", "y"])
    assert list(data.frame.index) == [3, 6]
    assert data.notes == ["The header is on line 2, and what is above it is not used."]


def test_spellings_are_merged_with_a_warning_unless_declared(load):
    content = "gene,y\nAA,1\nAa,2\nAA,3\n"
    merged, apart = load(content, ["gene"]), load(content, ["gene"], categorical=["GENE"])
    assert values(merged)["gene"] == ["AA"] * 3
    assert "'AA', 'Aa' are read as one level" in merged.cautions[0]
    assert values(apart)["gene"] == ["AA", "Aa", "AA"]


@pytest.mark.parametrize("pattern", ["${}", "{} kg", "{}%", "{} janv. 2020", "0{}"])
def test_amounts_foreign_dates_and_codes_are_categories_only_on_request(load, pattern):
    cells = [pattern.format(i) for i in range(1, 13)]
    content = "x,y\n" + "".join(f"{cell},1\n" for cell in cells)
    with pytest.raises(EifkitError, match=r"Line 2 .* --categorical"):
        load(content, ["x", "y"])
    assert values(load(content, ["x", "y"], categorical=["x"]))["x"] == cells


def test_long_identifiers_stay_apart(load):
    frame = pd.DataFrame({"id": pd.array([2**60, 2**60 + 1, None], dtype="Int64"), "y": 1})
    for content in frame.to_csv(), frame.to_parquet:
        assert load(content, ["id"], identifiers=["id"]).frame["id"].nunique() == 2


def test_stata_labels(load):
    frame = pd.DataFrame({"arm": [0, 1, 1], "region": [1, 2, 3], "age": [30, 99, 41], "y": [1, np.nan, 2]})
    labels = {"arm": {0: "usual", 1: "new"}, "region": {1: "n", 2: "s", 3: "w"}, "age": {99: "refused"}}

    def save(path):
        frame.to_stata(path, value_labels=labels)

    data = load(save, list(frame), na=["refused"])
    assert values(data) == {
        "arm": [0, 1, 1],
        "region": ["n", "s", "w"],
        "age": [30, None, 41],
        "y": [1, None, 2],
    }
    assert (data.columns["arm"].level("New"), data.columns["region"].level("2")) == (1, "s")
    assert values(load(save, ["region"], numeric=["region"]))["region"] == [1, 2, 3]
    with pytest.raises(EifkitError, match=r"Row 2 has '99' .* labelled 'refused'"):
        load(save, ["age"])


def test_a_sheet_can_be_chosen(load):
    assert len(load(workbook(old=ROWS[:3], new=ROWS), sheet="New").frame) == 4


@pytest.mark.parametrize(
    ("content", "hints", "message"),
    [
        (TEXT, {"sheet": "a"}, "is for Excel"),
        (workbook(data=ROWS), {"sheet": "a"}, r"Its sheets are \['data'\]"),
        (CLEAN.to_parquet, {"encoding": "cp1252"}, "is for text"),
        (TEXT, {"encoding": "klingon"}, "takes a name such as"),
        (TEXT, {"decimal": ";"}, "a point or a comma"),
        (TEXT, {"decimal": ","}, "Line 2 has '1234.5'"),
        (TEXT, {"categorical": ["age"]}, "the columns in use are"),
        (TEXT, {"categorical": ["arm"], "numeric": ["arm"]}, "in both"),
        (TEXT, {"numeric": ["town"]}, "Line 2 has 'Malmö'"),
        (TEXT, {"names": ["arm", "ARM"]}, "the same column"),
    ],
)
def test_a_hint_is_honoured_or_refused(load, content, hints, message):
    with pytest.raises(EifkitError, match=message):
        load(content, **hints)


@pytest.mark.parametrize("hints", [{}, {"na": ["-99"]}, {"decimal": ","}, {"numeric": ["x"]}])
@pytest.mark.parametrize(
    "cells",
    [
        ["0.5", "-1.25e-3", "7", " 12.125 ", "NA", "-99.0"],
        ["1.234", "12.500"],
        ["0.5", "007"],
        ["0.5", "1e999"],
        [f"202001{day}.0" for day in range(10, 25)],
    ],
)
def test_plain_decimals_are_read_as_any_other_numbers_are(load, monkeypatch, cells, hints):
    def outcome():
        try:
            data = load("x;y\n" + "".join(f"{cell};1\n" for cell in cells), ["x", "y"], **hints)
        except EifkitError as error:
            return str(error)
        return values(data), data.notes

    quick = outcome()
    monkeypatch.setattr(Cells, "are_plain_decimals", lambda self, texts: False)
    assert quick == outcome()
