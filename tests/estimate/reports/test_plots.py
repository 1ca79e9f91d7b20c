"""Figures show the numbers of their result, and names from the data stay text."""

import re
from html.parser import HTMLParser
from itertools import pairwise

import numpy as np
import pytest
from studies import confounded, mediated

import eifkit as ek
from eifkit import catalog
from eifkit.estimate.reports.pictures import canvas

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
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("quantile", "effect on Y")
    assert axes.lines[0].get_xydata() == pytest.approx(result.estimate.sort_index().reset_index().to_numpy())


def test_numbers_that_are_not_doses_make_no_curve():
    means = list(catalog.dose_response("M", "Y", [-0.5, 0.2, 0.7], ["X"]).values())
    assert (
        ek.fit(means, mediated(400), folds=1, kernel="gaussian")
        .plot()
        .axes[0]
        .get_xlabel()
        .startswith("Y, with 95%")
    )


def test_a_surface_has_a_panel_for_each_effect_and_a_line_for_each_reference():
    surface = catalog.mediation_surface("X", "Y", "M", [-0.5, 0, 0.5], [0, 0.5], ["A"])
    result = ek.fit(surface, mediated(400), folds=1, kernel="gaussian")
    panels = {axes.get_title(): axes for axes in result.plot().axes}
    assert list(panels) == ["mean", "direct", "indirect"]
    line = panels["direct"].lines[1]
    assert line.get_label() == "reference X = 0.5"
    assert list(line.get_ydata()) == [result.estimate["direct", dose, 0.5] for dose in (-0.5, 0, 0.5)]
    assert len(result.stability([0.3, 0.5], [None]).plot().axes) == 6


def test_a_posterior_shows_its_draws_before_and_after_the_correction():
    result = ek.fit(catalog.ate(*ROLES), FRAME, ek.models.GLM(inference="laplace"), method="posterior")
    assert [text.get_text() for text in result.plot().legends[0].texts][:2] == ["plain", "corrected"]


def test_ratios_have_a_log_axis_and_a_line_at_one():
    frame = FRAME.assign(died=(FRAME["Y"] > 0).astype(int))
    entries = [entry("A", "died", ["u", "v"]) for entry in (catalog.ate, catalog.risk_ratio)]
    result = ek.fit(entries, frame, folds=2)
    difference, ratio = result.plot().axes
    assert (difference.get_xscale(), ratio.get_xscale()) == ("linear", "log")
    assert difference.get_xlabel().startswith("effect on died") and ratio.get_xlabel().startswith(
        "ratio for died"
    )
    assert list(ratio.lines[-1].get_xdata()) == [1, 1]
    assert ratio.get_xlim()[0] < 1 < result.conf_int()["lower"].iloc[1]
    assert 1 in ratio.get_xticks()
    assert [axes.get_yscale() for axes in result.stability().plot().axes] == ["linear", "log"]


@pytest.mark.parametrize(
    ("limits", "is_ratio"),
    [
        ((-2.5e8, 9e8), False),
        ((1.00001, 1.00009), False),
        ((-3e-7, 2e-7), False),
        ((0.97, 1.01), True),
        ((0.2, 40), True),
        ((1e-7, 1e9), True),
    ],
)
def test_ticks_do_not_collide(limits, is_ratio):
    figure, (axes,) = canvas.panels(1, width=1.5, height=1)
    axes.plot(limits, limits)
    if is_ratio:
        canvas.as_ratio_axis(axes, "x", limits)
    figure.draw_without_rendering()
    for axis in axes.xaxis, axes.yaxis:
        labels = axis.get_ticklabels(which="both")
        boxes = [label.get_window_extent() for label in labels]
        assert len({label.get_text() for label in labels}) == len(labels) >= 2
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))


def test_each_diagnostic_panel_stands_alone_and_none_is_labelled_by_a_formula():
    found = ek.fit(catalog.natural_effects("A", "Y", "M", "X"), mediated(400), folds=2).diagnostics()
    words = {}
    for panel in "overlap", "weights", "balance", "influential", "nuisances":
        axes = found.plot(panel).axes
        assert len(axes) == (2 if panel == "overlap" else 1)
        words[panel] = [axes[0].get_xlabel(), *(label.get_text() for label in axes[0].get_yticklabels())]
    assert not re.search(r"[|\[]|1\(|w\d", " ".join(text for texts in words.values() for text in texts))
    assert "model of Y" in words["nuisances"] and "A = 1, balancing X, M" in words["weights"]
    line, before, _ = found.plot("balance").axes[0].lines
    assert line.get_xdata()[0] == 0.1
    assert before.get_xdata() == pytest.approx([found.balance["between_before"].abs().max()])
    with pytest.raises(ek.EifkitError, match="panel must be one of 'weights'"):
        found.plot("love")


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


@pytest.mark.parametrize(("times", "style"), [([1, 2, 3], "steps-post"), ([2, 4, 5], "default")])
def test_a_few_times_with_events_between_them_are_not_drawn_as_steps(times, style):
    frame = FRAME.assign(months=1 + FRAME.index % 6, died=(FRAME["u"] < 1).astype(int))
    curves = catalog.survival_curves("A", "months", "died", at=times)
    assert ek.fit(curves, frame, folds=1).plot().axes[0].lines[0].get_drawstyle() == style
