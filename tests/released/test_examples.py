"""The released manual's examples still run, and give the numbers that they gave."""

import math
from pathlib import Path

import pytest
from released import agreement, examples
from released.moved import MOVED, Moved

ROOT = Path(__file__).parents[2]


def is_run_by_the_docs(page, session):
    """The samplers' examples are too slow to run twice, so test_docs.py checks a page that it shares."""
    path = ROOT / page if page == "README.md" else ROOT / "docs" / page
    is_selected = any(item.name == f"test_examples_run[{page}]" for item in session.items)
    return is_selected and examples.is_continued(page, path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", examples.pages())
def test_a_released_page_gives_its_numbers(page, request, tmp_path, monkeypatch):
    if is_run_by_the_docs(page, request.session):
        pytest.skip("test_docs.py runs the same examples, and holds them to the same numbers.")
    monkeypatch.chdir(tmp_path)
    agreement.check(page, examples.run(page))


def test_each_moved_number_names_its_page_and_its_reason():
    assert [m for m in MOVED if m.pattern.split(":")[0] not in examples.pages() or not m.reason] == []


FIT = {"estimate / ate": 1.0, "std_error / ate": 0.1, "rows": 5.0}
LISTED = [Moved("page.md:1:*", "A correction.")]


@pytest.mark.parametrize(
    ("now", "listed", "complaint"),
    [
        (FIT | {"estimate / ate": 1 + 1e-9, "new column": 2.0}, [], None),
        (FIT | {"estimate / ate": 1 + 1e-7}, [], "estimate / ate was 1.0"),
        (FIT | {"estimate / ate": 1.09, "rows": 50.0}, LISTED, None),
        (FIT | {"estimate / ate": 1.11}, LISTED, "estimate / ate was 1.0"),
        (FIT | {"estimate / ate": 1.11}, [LISTED[0]._replace(within=2)], None),
        (FIT | {"rows": math.nan}, LISTED, "rows was 5.0"),
        ({"estimate / ate": 1.01, "std_error / ate": 0.1}, LISTED, "rows is gone"),
        (FIT, LISTED, "Nothing has moved"),
    ],
)
def test_a_number_may_move_only_if_listed_and_only_so_far(now, listed, complaint):
    found = agreement.disagreements({"page.md:1:fit 1": FIT}, {"page.md:1:fit 1": now}, listed)
    assert [complaint in line for line in found] == ([True] if complaint else [])


def test_a_derivation_is_held_to_its_text():
    assert agreement.disagreements({"page.md:1:print 1": "μ"}, {"page.md:1:print 1": "η"}, [])
