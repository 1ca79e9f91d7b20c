"""Every format, packing and spelling of dates gives the values of the CSV file, or names its cause."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from eifkit import EifkitError
from eifkit.files import formats
from eifkit.files.reading import Hints, read_columns

STORED = Path(__file__).with_name("stored")
TEXT = (STORED / "study.csv").read_bytes()
STUDY = pd.read_csv(STORED / "study.csv", parse_dates=["seen"])
WITH_DAYS = STUDY.assign(seen=STUDY["seen"].dt.date)
EXPECTED = {
    "arm": [1, 0, 1, 0],
    "income": [1234.5, -20.25, 0.1, None],
    "town": ["Malmö", "Lund", None, "Malmö"],
    "seen": [18292, -5448, 18966, None],
    "visits": [0, 3, None, 7],
}


@pytest.fixture
def load(tmp_path):
    def load(content, names=tuple(EXPECTED), **hints):
        path = tmp_path / "data"
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, names, Hints(**hints))

    return load


def values(data):
    return {name: [None if pd.isna(v) else v for v in column] for name, column in data.frame.items()}


def stored(name):
    return (STORED / name).read_bytes()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def spss(frame, **options):
    return lambda path: pyreadstat.write_sav(frame, path, **options)


def transport(version):
    return lambda path: pyreadstat.write_xport(WITH_DAYS, path, file_format_version=version)


SAME = {
    "csv": TEXT,
    "gzip": gzip.compress(TEXT),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": zipped({"study.csv": TEXT}),
    "zip of a folder": zipped(
        {
            "a/": "",
            "a/README": "arm, income",
            "__MACOSX/a/._s.csv": TEXT,
            "a/s.csv": TEXT,
            "a/old.xls": b"\xd0\xcf\x11\xe0",
        }
    ),
    "zip of R": zipped({"study.rds": stored("plain.rds")}),
    "spss": spss(WITH_DAYS),
    "spss compressed": spss(STUDY, compress=True),
    "spss missing codes": spss(STUDY.fillna({"visits": 99}), missing_ranges={"visits": [99]}),
    "sas": stored("study.sas7bdat"),
    "sas transport 5": transport(5),
    "sas transport 8": transport(8),
    "rds": stored("plain.rds"),
    "rds with classes": stored("marked.rds"),
    "rdata": stored("workspace.RData"),
    "parquet": WITH_DAYS.to_parquet,
    "parquet with a zone": STUDY.assign(
        seen=STUDY["seen"].dt.tz_localize("UTC").dt.tz_convert("+09:00")
    ).to_parquet,
    "stata": lambda path: STUDY.fillna({"town": ""}).to_stata(
        path, convert_dates={"seen": "td"}, version=118
    ),
    "excel": lambda path: STUDY.to_excel(path, engine="openpyxl"),
}


@pytest.mark.parametrize("form", SAME)
def test_each_format_gives_the_values_of_the_csv_file(load, form):
    assert values(load(SAME[form])) == EXPECTED


@pytest.mark.parametrize("form", ["csv", "gzip", "rds"])
def test_a_dash_is_the_standard_input(monkeypatch, form):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME[form])))
    assert values(read_columns(Path("-"), list(EXPECTED))) == EXPECTED


def test_labels_of_codes_are_kept(load):
    frame = pd.DataFrame({"answer": [1, 2, 2, 1], "id": [1, 2, 3, 4]})
    for content in stored("marked.rds"), spss(frame, variable_value_labels={"answer": {1: "yes", 2: "no"}}):
        assert values(load(content, list(frame))) == {
            "answer": ["yes", "no", "no", "yes"],
            "id": [1, 2, 3, 4],
        }


def test_the_names_or_the_user_choose_among_tables(load):
    waves = stored("waves.RData")
    archive = zipped({"in/study": TEXT, "in/wave2": STUDY.assign(arm=1 - STUDY["arm"], extra=1).to_csv()})
    for content in waves, archive:
        with pytest.raises(EifkitError, match=r"study', '.*wave2' all have these columns.*--sheet"):
            load(content)
        assert values(load(content, sheet="wave2"))["arm"] == [0, 1, 0, 1]
        assert "wave2'" in load(content, ["arm", "extra"]).notes[0]
    with pytest.raises(EifkitError, match="no data frame 'wave3'"):
        load(waves, sheet="wave3")


REFUSED = {
    "cut gzip": (SAME["gzip"][:-12], "as a compressed file"),
    "cut zip": (SAME["zip"][:-30], "or a zip archive"),
    "cut R": (gzip.decompress(stored("workspace.RData"))[:200], "as an R file"),
    "cut SAS": (SAME["sas"][:2000], "as a SAS file"),
    "cut SPSS": (b"$FL2@(#) SPSS", "as an SPSS file"),
    "no frame": (stored("vector.rds"), "no data frame"),
    "layers": (gzip.compress(gzip.compress(gzip.compress(SAME["gzip"]))), "more than 3 times"),
    "empty inside": (gzip.compress(b""), "is empty"),
    "open document": (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
    "cport": (b"**COMPRESSED** **COMPRESSED**", "CPORT"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_damaged_or_foreign_file_is_refused_by_its_cause(load, form):
    content, message = REFUSED[form]
    with pytest.raises(EifkitError, match=message):
        load(content)


def test_two_tables_of_a_transport_file_are_not_read_as_one(load, tmp_path):
    transport(5)(tmp_path / "one")
    one = (tmp_path / "one").read_bytes()
    with pytest.raises(EifkitError, match="several tables"):
        load(one + one[240:])


def test_unpacking_has_a_limit(load, monkeypatch):
    monkeypatch.setattr(formats, "MOST_BYTES", len(TEXT) - 1)
    for form in "gzip", "zip":
        with pytest.raises(EifkitError, match="unpacks to over"):
            load(SAME[form])


DAYS = [datetime.datetime(1999, 12, 25) + datetime.timedelta(days=40 * step) for step in range(12)]


def column(cells):
    return "when;y\n" + "".join(f"{cell};1\n" for cell in cells)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y年%m月%d日", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"),
        *(
            "%d%b%Y",
            "%B %d, %Y",
            "%A, %d %B %Y",
            "%Y-%m-%dT00:00:00Z",
            "%m/%d/%Y 12:00 AM",
            "%d%b%Y:00:00:00",
        ),
        "%Y-%m-%d 05:30:00+05:30",
    ],
)
def test_a_date_is_a_number_of_days_however_it_is_spelled(load, spelling):
    data = load(column(day.strftime(spelling) for day in DAYS), ["when"])
    assert values(data)["when"] == [10950 + 40 * step for step in range(12)]
    assert "read as days" in data.notes[0]


def test_a_time_of_day_is_a_part_of_one_and_a_month_is_its_first_day(load):
    assert values(load(column(["1970-01-02 6:00 pm"]), ["when"]))["when"] == [1.75]
    months = values(load(column(f"1970-{month:02}" for month in range(1, 13)), ["when"]))["when"]
    assert months[:3] == [0, 31, 59]
    assert values(load(column(["2009-10", "2010-11"]), ["when"]))["when"] == ["2009-10", "2010-11"]


def test_an_ambiguous_day_and_month_is_refused_until_it_is_told(load):
    content = column(["01/01/1970", "01/02/1970"])
    with pytest.raises(EifkitError, match=r"Line 3 has '01/02/1970' in the column 'when'.*--dates day-first"):
        load(content, ["when"])
    assert values(load(content, ["when"], dates="day-first"))["when"] == [0, 31]
    assert values(load(content, ["when"], dates="month-first"))["when"] == [0, 1]


@pytest.mark.parametrize(
    ("cells", "hints", "message"),
    [
        (["13/01/2020", "14/01/2020", "01/13/2020"], {}, "Line 4 .* but also '13/01/2020'"),
        (["2020-02-30"], {}, "no day of the calendar"),
        (["13/01/2020"], {"dates": "month-first"}, "no day of the calendar with --dates month-first"),
        (["13/01/20"], {}, "four digits"),
        (["2020-01-01", "2020-01-02", "unknown"], {}, "Line 4 .* among dates.*--na 'unknown'"),
        (["2020-01-01"], {"dates": "dmy"}, "day-first or month-first"),
    ],
)
def test_a_doubtful_date_names_its_cause(load, cells, hints, message):
    with pytest.raises(EifkitError, match=message):
        load(column(cells), ["when"], **hints)


@pytest.mark.parametrize("hint", ["groups", "categorical", "identifiers"])
def test_a_date_that_names_a_group_stays_a_label(load, hint):
    for form in "csv", "rds":
        assert values(load(SAME[form], **{hint: ["seen"]}))["seen"][:2] == ["2020-01-31", "1955-02-01"]
