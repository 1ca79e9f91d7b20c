"""A report is one file that holds the whole analysis, fetches nothing, and keeps names as text."""

import os
import re
import shutil
import subprocess
from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from studies import confounded

import eifkit as ek
from eifkit import catalog

FRAME = confounded(300).assign(died=lambda frame: (frame["Y"] > 0.5).astype(int))
HOSTILE = {
    "A": '"><script>document.title="ran"</script>',
    "died": "</title></pre><img src=x onerror=document.title='ran'>",
    "u": r"$\nosuch{$ &amp; <!-- {0} ]]>",
    "v": "</style><link rel=stylesheet href=x.css>\x0b年齢",
}
TAGS = "html head meta title link style body h1 h2 h3 nav a p ul li pre dl dt dd div table thead tbody tr th td img"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.words = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.words += f"{data}\n"

    @property
    def pictures(self):
        sources = (value for name, value in self.attributes if name == "src")
        return [ElementTree.fromstring(b64decode(source.partition(",")[2])) for source in sources]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    A, Y, *X = HOSTILE.values()
    frame = FRAME.rename(columns=HOSTILE).replace({A: {0: "<i>usual", 1: "</td>new"}})
    result = ek.fit(
        {"<b>ratio": catalog.risk_ratio(A, Y, X, ("</td>new", "<i>usual"))}, frame, folds=2, seed=77
    )
    return result, result.report(
        tmp_path_factory.mktemp("report") / "r.html", sensitivity={"benchmark": X[0]}
    )


def test_a_report_holds_the_analysis(hostile):
    result, path = hostile
    page = Page(path.read_text(encoding="utf-8"))
    lower, upper = result.conf_int().iloc[0]
    stated = re.search(r"ratio: (\S+) \(95% confidence interval (\S+) to (\S+)\)", page.words).groups()
    assert list(map(float, stated)) == pytest.approx([result.estimate.iloc[0], lower, upper], abs=0.006)
    for part in (
        "as good as randomised",
        "adjusted mean",
        "between after",
        "E-values",
        "EIF = ",
        "Robust sets",
        "Seed\n77",
    ):
        assert part in page.words
    assert f"numpy {np.__version__}" in page.words
    assert len(page.pictures) == 3


def test_names_stay_text_and_nothing_is_fetched(hostile):
    page = Page(hostile[1].read_text(encoding="utf-8"))
    assert all(name in page.words for name in [*HOSTILE.values(), "</td>new", "<b>ratio"])
    assert set(page.tags) <= set(TAGS.split())
    assert [page.tags.count(tag) for tag in ("img", "link", "style", "title")] == [3, 1, 1, 1]
    assert not any(name.startswith("on") for name, _ in page.attributes)
    assert all(value.startswith(("data:", "#")) for name, value in page.attributes if name in ("src", "href"))
    inside = [node for picture in page.pictures for node in picture.iter()]
    assert not any(node.tag.endswith(("script", "img", "link")) for node in inside)
    assert any("<b>ratio" in (node.text or "") for node in inside)


@pytest.mark.skipif(not shutil.which("chromium"), reason="It needs Chromium.")
def test_a_browser_opens_it_without_a_network_or_an_error(hostile, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --enable-logging=stderr --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}"]
    done = subprocess.run(
        ["chromium", *flags.split(), *offline, hostile[1].as_uri()],
        capture_output=True,
        encoding="utf-8",
        timeout=120,
    )
    assert "CONSOLE" not in done.stderr
    assert "To repeat it" in done.stdout and "<title>ran" not in done.stdout


def test_an_estimand_without_bounds_says_so_unless_they_were_asked_for(tmp_path):
    A, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("Y")
    with pytest.warns(ek.EifkitWarning, match="The arm A"):
        result = ek.fit(ek.exp(ek.E(Y, given=[A]).at({A: 1})), FRAME.head(30), folds=1)
    words = Page(result.report(tmp_path / "r.html", title="Mine").read_text(encoding="utf-8")).words
    assert "No bound under unmeasured confounding" in words and "as good as randomised" not in words
    assert words.index("Mine") < words.index("Warning: The arm A") < words.index("Contrast")
    for options, message in (
        ({"sensitivity": {}}, "adjustment estimands"),
        ({"sensitivity": {"cf_y": 1}}, "keys among"),
    ):
        with pytest.raises(ek.EifkitError, match=message):
            result.report(tmp_path / "r.html", **options)
