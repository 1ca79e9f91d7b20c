"""A saved result comes back whole, runs no code, and never costs an earlier file."""

import io
import json
import os
import zipfile
from dataclasses import fields
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import confounded

import eifkit as ek
from eifkit import catalog
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.stored.archives import ARRAYS

FORMAT_1 = Path(__file__).with_name("stored") / "result-1.eifkit"
FRAME = confounded(200).assign(died=lambda f: (f["Y"] > 0.5).astype(int), site=np.arange(200) % 40)
ATE, RATIO = catalog.ate("A", "Y", ["u", "v"]), catalog.risk_ratio("A", "died", ["u", "v"])
DATED = FRAME.set_axis(
    pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=100)], names=["ward", "day"])
)
FITS = {
    "plain": lambda: ek.fit(ATE, FRAME, folds=2),
    "ratios in clusters": lambda: ek.fit(
        {("all", 1): ATE, ("all", 2.5): RATIO}, DATED, folds=2, cluster="site"
    ),
    "posterior": lambda: ek.fit(ATE, FRAME, ek.models.GLM(inference="laplace"), "posterior"),
    "bootstrap-t": lambda: ek.fit(ATE, FRAME, folds=1, variance="bootstrap-t", resamples=10),
    "no variance": lambda: ek.fit(ATE, FRAME.set_axis(FRAME.index * 3 + 0.5), method="plug-in"),
    "curve": lambda: ek.fit(catalog.quantile_effect("A", "Y", "u", q=[0.3, 0.5, 0.7]), FRAME, folds=2),
    "subgroups": lambda: ek.fit(ATE, FRAME.assign(half=FRAME["site"] % 2), folds=2, by="half"),
}


@cache
def fitted(kind):
    return FITS[kind]()


def assert_same(stored, result):
    names = "estimate std_error covariance degrees_of_freedom influence draws plain_draws folds notes n method variance"
    for name in names.split():
        assert hasattr(stored, name) == hasattr(result, name), name
        ours, theirs = getattr(stored, name, None), getattr(result, name, None)
        if isinstance(theirs, pd.Series | pd.DataFrame):
            assert ours.equals(theirs) and ours.index.names == theirs.index.names, name
        else:
            np.testing.assert_equal(ours, theirs)
    assert stored.to_frame(0.8, simultaneous=True).equals(result.to_frame(0.8, simultaneous=True))
    assert stored.summary(0.8) == result.summary(0.8)
    assert list(stored.parts) == list(result.parts)
    for key, part in result.parts.items():
        assert_same(stored.parts[key], part)
    if not result.parts:
        assert stored.diagnostics().to_dict() == result.diagnostics().to_dict()
        assert str(stored.diagnostics()) == str(result.diagnostics())


@pytest.mark.parametrize("kind", FITS)
def test_a_result_comes_back_whole(kind, tmp_path):
    fitted(kind).save(tmp_path / "one")
    stored = ek.load(tmp_path / "one")
    assert_same(stored, fitted(kind))
    ours, theirs = (result.plot().axes[0] for result in (stored, fitted(kind)))
    assert ours.get_xlabel() == theirs.get_xlabel()
    assert np.array_equal(ours.lines[0].get_xydata(), theirs.lines[0].get_xydata())
    stored.save(tmp_path / "two")
    assert (tmp_path / "two").read_bytes() == (tmp_path / "one").read_bytes()


def test_all_that_an_interval_is_made_from_is_stored():
    assert {field.name for field in fields(Inference)} - {*ARRAYS} == {
        "kind",
        "scales",
        "findings",
        "watched",
    }


def test_format_1_opens_whole():
    """It was saved from a bootstrap of two estimands in two subgroups. The file is never to be made again."""
    stored = ek.load(FORMAT_1)
    assert list(stored.estimate.index) == [
        (f"half={h}", name) for h in (0, 1) for name in ("difference", "ratio")
    ]
    assert stored.estimate.tolist() == pytest.approx(
        [0.2346990435899198, 1.6854690697278378, 0.2365735636862269, 1.631735489875093], rel=1e-12
    )
    assert stored.conf_int()["upper"].tolist() == pytest.approx(
        [0.36097723362261996, 2.303172149689749, 0.38781459877101865, 2.1823146988722955], rel=1e-12
    )
    assert (stored.n, stored.variance, stored.versions["eifkit"]) == (200, "bootstrap-t", "0.2.0")
    assert (stored.covariance.shape, stored.draws.shape, stored.influence.shape) == (
        (4, 4),
        (20, 4),
        (200, 4),
    )
    assert "Each subgroup is fitted on its own rows" in stored.notes[0]
    assert "adjusted mean" in stored.summary()
    assert stored.plot().axes[1].get_xscale() == "log"
    found = stored.parts["half=1"].diagnostics()
    assert found.weights["rows"].sum() == pytest.approx(100)
    assert len(found.plot().axes) == 6
    with pytest.raises(ek.EifkitError, match="Each subgroup has its own fit"):
        stored.diagnostics()
    with pytest.raises(ek.EifkitError, match="keeps no data or models"):
        stored.sensitivity()


def altered(path, name, content):
    with zipfile.ZipFile(FORMAT_1) as source, zipfile.ZipFile(path, "w") as archive:
        for entry in source.namelist():
            archive.writestr(entry, content(source.read(entry)) if entry == name else source.read(entry))
    return path


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickled_array_is_refused_and_not_run(tmp_path):
    np.save(buffer := io.BytesIO(), np.array([Marker(tmp_path / "ran")]), allow_pickle=True)
    with pytest.raises(ek.EifkitError, match="is damaged"):
        ek.load(altered(tmp_path / "file", "arrays/1.npy", lambda _: buffer.getvalue()))
    assert not (tmp_path / "ran").exists()


def test_a_file_that_cannot_be_read_names_its_cause(tmp_path):
    path, whole = tmp_path / "file", FORMAT_1.read_bytes()
    with pytest.raises(ek.EifkitError, match="No such file"):
        ek.load(path)
    place = whole.index(ek.load(FORMAT_1).estimate.to_numpy().tobytes())
    for content, message in (
        (whole[:-99], "cut short"),
        (whole[:place] + b"0" + whole[place + 1 :], "damaged"),
    ):
        path.write_bytes(content)
        with pytest.raises(ek.EifkitError, match=message):
            ek.load(path)
    with pytest.raises(ek.EifkitError, match="has format 2"):
        ek.load(
            altered(path, "result.json", lambda text: json.dumps(json.loads(text) | {"format_version": 2}))
        )


def test_a_failed_write_loses_no_earlier_file(tmp_path, monkeypatch):
    path = tmp_path / "result"
    path.write_text("earlier")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(ek.EifkitError, match=r"Cannot write .* No space"):
        fitted("plain").save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("earlier", ["result"])


def test_a_link_and_its_files_permissions_are_kept(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    fitted("plain").save(tmp_path / "link")
    assert ek.load(tmp_path / "real").n == 200
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
