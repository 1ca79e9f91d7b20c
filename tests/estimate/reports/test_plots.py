"""Figures show the numbers of their result, and names from the data stay text."""

from html.parser import HTMLParser

import numpy as np
import pytest
from studies import confounded, mediated

import eifkit as ek
from eifkit import catalog

FRAME, ROLES = confounded(400), ("A", "Y", ["u", "v"])


def test_a_forest_shows_each_interval():
    result = ek.fit({"all": catalog.ate(*ROLES), "treated": catalog.att(*ROLES)}, FRAME, folds=2)
    (axes,) = result.plot(0.9).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["all", "treated"]
    assert np.array(axes.collections[0].get_segments())[..., 0] == pytest.approx(
        result.conf_int(0.9).to_numpy()
    )


def test_quantiles_make_a_curve_in_order():
    result = ek.fit(catalog.quantile_effect(*ROLES, q=[0.7, 0.3, 0.5]), FRAME, folds=2)
    (axes,) = result.plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("quantile", "quantile effect")
    assert axes.lines[0].get_xydata() == pytest.approx(result.estimate.sort_index().reset_index().to_numpy())


def test_numbers_that_are_not_doses_make_no_curve():
    means = list(catalog.dose_response("M", "Y", [-0.5, 0.2, 0.7], ["X"]).values())
    assert (
        ek.fit(means, mediated(400), folds=1, kernel="gaussian")
        .plot()
        .axes[0]
        .get_xlabel()
        .startswith("estimate")
    )


def test_a_surface_has_a_panel_for_each_effect_and_a_line_for_each_reference():
    surface = catalog.mediation_surface("X", "Y", "M", [-0.5, 0, 0.5], [0, 0.5], ["A"])
    result = ek.fit(surface, mediated(400), folds=1, kernel="gaussian")
    panels = {axes.get_ylabel(): axes for axes in result.plot().axes}
    assert list(panels) == ["mean", "direct", "indirect"]
    line = panels["direct"].lines[1]
    assert line.get_label() == "reference X = 0.5"
    assert list(line.get_ydata()) == [result.estimate["direct", dose, 0.5] for dose in (-0.5, 0, 0.5)]
    assert len(result.stability([0.3, 0.5], [None]).plot().axes) == 6


def test_a_posterior_shows_its_draws_before_and_after_the_correction():
    result = ek.fit(catalog.ate(*ROLES), FRAME, ek.models.GLM(inference="laplace"), method="posterior")
    assert [text.get_text() for text in result.plot().legends[0].texts][:2] == ["plain", "corrected"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.words = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words += data


def test_names_stay_text_in_notebooks_and_figures():
    name = r"<em>pay</em>&$\nosuch{$"
    frame = FRAME.rename(columns={"u": name})
    result = ek.fit({name: catalog.ate("A", "Y", [name])}, frame, folds=2)
    reports = [result, result.diagnostics(), result.sensitivity(), result.stability()]
    for report in [*reports, result.summary()]:
        page = Page(report._repr_html_())
        assert "em" not in page.tags
        assert name in page.words or report is reports[-1]
    for report in reports:
        figure = report.plot()
        assert figure._repr_png_().startswith(b"\x89PNG")
        # pyplot gives a manager to each figure that it knows of.
        assert figure.canvas.manager is None
