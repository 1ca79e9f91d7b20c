"""Simulation studies resume from their checkpoints, and account for their warnings."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eifkit as ek
from eifkit.release import VERSION

STORED = Path(__file__).parent / "stored" / "simulation-1.jsonl"
LABELS = [("y", 1), ("y", 2)]
TRUTH = dict(zip(LABELS, [1, 2.5], strict=True))


class Moments:
    """Stands in for a fit, so that the stored file does not depend on how any release estimates."""

    def __init__(self, frame):
        self.y = frame.Y.to_numpy()
        if self.y[0] == 3:
            raise ek.EifkitError("Three is refused.")
        if self.y[0] % 2:
            warnings.warn(f"{self.y[0]} is odd.", ek.EifkitWarning, stacklevel=1)

    def to_frame(self, level):
        table = pd.DataFrame({"estimate": [self.y.mean(), (self.y**2).mean()]}, pd.Index(LABELS))
        return table.assign(std_error=[0.5, np.nan], lower=[-np.inf, np.nan], upper=[level, np.nan])


class FirstMoment(Moments):
    def to_frame(self, level):
        return super().to_frame(level)[:1]


def run_of(rng):
    return rng.bit_generator.seed_seq.entropy[1]


def design(rng):
    return pd.DataFrame({"Y": [run_of(rng), 1, 0]})


def study(**options):
    options = {
        "design": design,
        "estimators": {"moments": Moments},
        "truth": TRUTH,
        "runs": 6,
    } | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ek.EifkitWarning)
        return ek.simulate(**options).runs


def assert_resumes(path, computed, runs=6):
    seen = []
    resumed = study(design=lambda rng: seen.append(run_of(rng)) or design(rng), checkpoint=path, runs=runs)
    pd.testing.assert_frame_equal(
        resumed.drop(columns="version"), study(runs=runs).drop(columns="version"), check_exact=True
    )
    assert seen == computed


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(STORED, tmp_path))


def test_an_interrupted_study_resumes_without_losing_runs(tmp_path):
    def interrupted(rng):
        if run_of(rng) == 4:
            raise KeyboardInterrupt
        return design(rng)

    with pytest.raises(KeyboardInterrupt):
        study(design=interrupted, checkpoint=tmp_path / "study")
    assert_resumes(tmp_path / "study", [0, 4, 5])
    assert_resumes(tmp_path / "study", [0], runs=2)
    assert_resumes(tmp_path / "study", [0, 6], runs=7)


def test_a_file_of_version_1_opens(path):
    assert_resumes(path, [0, 4, 5])
    assert path.read_bytes().startswith(STORED.read_bytes())


def test_a_kill_in_mid_write_loses_only_that_run(tmp_path):
    path = tmp_path / "study"
    study(checkpoint=path, runs=3)
    whole = path.read_bytes()
    ends = [index + 1 for index, byte in enumerate(whole) if byte == 10]
    for size in 0, 1, *(end - short for end in ends for short in (40, 1, 0)):
        path.write_bytes(whole[:size])
        kept = max(0, whole[:size].count(b"\n") - 1)
        assert_resumes(path, [0, *range(kept, 3)] if kept else [0, 1, 2], runs=3)
        assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": 1}, "seed = 0, and this one 1"),
        ({"level": 0.9}, "level = 0.95"),
        ({"truth": dict.fromkeys(LABELS, 0)}, "truth ="),
        ({"estimators": {"other": Moments}}, "estimators ="),
        ({"estimators": {"moments": FirstMoment}}, "moments has other estimands"),
    ],
)
def test_another_study_is_refused(options, words, path):
    with pytest.raises(ek.EifkitError, match=words):
        study(checkpoint=path, **options)
    assert path.read_bytes() == STORED.read_bytes()


def corrected(frame):
    return Moments(frame * 1.000001)


@pytest.mark.parametrize(
    ("version", "options", "words"),
    [
        (VERSION, {"estimators": {"moments": corrected}}, "now gives other results"),
        (VERSION, {"design": lambda rng: design(rng)[:2]}, "now gives other results"),
        ("0.1.9", {"design": lambda rng: design(rng)[:2]}, "now gives other data"),
        ("0.1.9", {"design": lambda rng: design(rng) * 1.0001}, "now gives other data"),
    ],
)
def test_a_change_that_no_correction_explains_is_refused(version, options, words, tmp_path):
    path = tmp_path / "study"
    study(checkpoint=path, runs=3)
    content = path.read_text().replace(f'"{VERSION}"', f'"{version}"')
    path.write_text(content)
    with pytest.raises(ek.EifkitError, match=words):
        study(checkpoint=path, **options)
    assert path.read_text() == content


def test_runs_that_a_correction_moved_are_kept_and_told_apart(path):
    def resume(runs):
        with pytest.warns(ek.EifkitWarning) as caught:
            result = ek.simulate(design, {"moments": corrected}, TRUTH, runs, checkpoint=path)
        assert caught[0].filename == __file__
        return result, str(caught[0].message)

    opened, said = resume(4)
    assert "0.1.0 (4), and this is" in said and "other results for moments" in said
    assert "versions" not in opened.summary()
    mixed, said = resume(6)
    assert f"0.1.0 (4), {VERSION} (2)" in said
    pd.testing.assert_frame_equal(mixed.runs[: len(opened.runs)], opened.runs, check_exact=True)
    assert mixed.runs.estimate[0] == 1 / 3
    assert mixed.runs.groupby("run")["version"].first().tolist() == 4 * ["0.1.0"] + 2 * [VERSION]
    # The refused run is not among those summarised.
    assert mixed.summary()["versions"].tolist() == 2 * [f"0.1.0 (3), {VERSION} (2)"]
    pd.testing.assert_frame_equal(resume(6)[0].runs, mixed.runs, check_exact=True)
    # The runs of this version hold the study to its estimator again.
    with pytest.raises(ek.EifkitError, match="in run 4, moments now gives other results"):
        study(checkpoint=path)


def test_the_warning_of_mixed_versions_comes_before_any_run_is_added(path):
    with pytest.raises(ek.EifkitWarning, match="give the same results"):
        ek.simulate(design, {"moments": Moments}, TRUTH, 6, checkpoint=path)
    assert path.read_bytes() == STORED.read_bytes()


def risks(rng):
    x = rng.normal(size=400)
    a = rng.binomial(1, 1 / (1 + np.exp(-x / 2)))
    return pd.DataFrame({"x": x, "a": a, "y": rng.binomial(1, np.where(x > 0, 0.4, 0.2) * (1 + a))})


def risk_ratio(frame):
    return ek.fit(ek.catalog.risk_ratio("a", "y", ["x"]), frame, folds=2)


def test_a_study_that_the_first_release_stored_opens_whole(tmp_path):
    """0.1.0 wrote this file, with intervals of the ratio that are not on the log scale."""
    path = Path(shutil.copy(STORED.with_name("simulation-0.1.0.jsonl"), tmp_path))
    stored = [json.loads(line)["rows"][0] for line in path.read_text().splitlines()[1:]]
    with pytest.warns(ek.EifkitWarning, match=r"by eifkit 0\.1\.0 \(3\)"):
        runs = ek.simulate(risks, {"one-step": risk_ratio}, 2, runs=4, checkpoint=path).runs
    assert runs[list(stored[0])][:3].to_dict("records") == stored
    assert runs["version"].tolist() == ["0.1.0", "0.1.0", "0.1.0", VERSION]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a,b\n1,2\n", "is not a checkpoint"),
        (b"notes", "is not a checkpoint"),
        (STORED.read_bytes().replace(b'"version": 1', b'"version": 2'), "format version 2"),
        (STORED.read_bytes().replace(b'{"run": 1', b'{"ru'), "Line 3 "),
    ],
    ids=["table", "text", "newer", "damaged"],
)
def test_a_file_that_cannot_be_used_is_left_alone(content, words, path):
    path.write_bytes(content)
    with pytest.raises(ek.EifkitError, match=words):
        study(checkpoint=path)
    assert path.read_bytes() == content


def test_a_bad_path_is_refused_before_any_run(tmp_path):
    for path in tmp_path, tmp_path / "absent" / "study", True:
        with pytest.raises(ek.EifkitError, match="checkpoint"):
            study(design=None, checkpoint=path)


def test_two_studies_cannot_share_a_file(path):
    def intruding(rng):
        if run_of(rng) == 4:
            study(checkpoint=path)
        return design(rng)

    with pytest.raises(ek.EifkitError, match="Another study is writing"):
        study(design=intruding, checkpoint=path)
    assert_resumes(path, [0, 4])


def test_warnings_are_kept_by_run_and_raised_once_for_each_estimator():
    estimators = {"noisy": Moments, "quiet": lambda frame: Moments(frame * 2)}
    with pytest.warns(ek.EifkitWarning) as caught:
        result = ek.simulate(design, estimators, dict.fromkeys(LABELS, 0), runs=6)
    assert [(str(w.message), w.filename) for w in caught] == [
        (
            "noisy failed in 1 of 6 runs. The first: Three is refused.\n"
            "noisy warned in 2 of 6 runs. The first: 1 is odd.",
            __file__,
        )
    ]
    assert result.summary()["warned"].tolist() == [2, 2, 0, 0]
    assert result.runs.groupby("run")["warning"].first().dropna().to_dict() == {
        1: "1 is odd.",
        5: "5 is odd.",
    }
