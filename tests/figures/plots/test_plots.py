from html.parser import HTMLParser

import numpy as np
import pytest

import smp
from tests.helpers import alternating

HOSTILE = '<script>alert("$x_$")</script> & \\oops'


def test_a_family_of_curves_marks_its_zero_crossings(tmp_path):
    vary = {"lambda": "0.01:1:200", "alpha": [0.25, 0.1], "p": [0.5, 0.9]}
    lines = (
        smp.sweep(smp.load("post-repair"), vary, measures="profit")
        .plot(tmp_path / "a.png")
        .axes[0]
        .lines
    )
    curves = [line for line in lines if len(line.get_xdata()) == 200]
    assert len({(line.get_color(), line.get_linestyle()) for line in curves}) == 4
    marks = [line.get_xdata()[0] for line in lines if line.get_marker() == "o"]
    assert marks[0] == pytest.approx(0.40650406504065, rel=1e-3) and len(marks) == 4


def test_a_heat_map():
    result = smp.sweep(
        smp.load("post-repair"), {"lambda": "0.01:1:5:log", "p": "0:1:4"}, measures="mtsf"
    )
    mesh = result.plot(heat_map=True).axes[0].collections[0]
    assert np.asarray(mesh.get_array())[0] == pytest.approx(1 / np.geomspace(0.01, 1, 5))


def test_curves_over_time_mark_the_long_run():
    figure = smp.transient(
        alternating("exponential(rate=1)", "exponential(rate=3)"), np.linspace(0, 2, 30)
    ).plot()
    assert figure.axes[0].lines[1].get_ydata()[0] == pytest.approx(0.75)


def test_the_tornado_has_the_longest_bar_on_top():
    bars = smp.sensitivity(smp.load("post-repair"), "mtsf").plot().axes[0].patches
    assert bars[-1].get_width() == pytest.approx(-1)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words += data


def test_the_report_is_whole_offline_and_escaped(tmp_path):
    model = smp.Model(HOSTILE, {"lam": 1}, description=HOSTILE, time_unit=HOSTILE)
    model.add_state(HOSTILE, "up", tags=HOSTILE)
    model.add_state("broken", "failed", label=HOSTILE)
    model.add_transition(HOSTILE, "broken", rate="lam")
    model.add_transition("broken", HOSTILE, clock="deterministic(1/3)")
    model.add_measure(HOSTILE, "availability")
    smp.report(model, tmp_path / "report.html", measure=HOSTILE)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in page.tags and HOSTILE in page.words and "Left out" not in page.words
    assert len(page.links) == 3 and all(link.startswith("data:image/svg") for link in page.links)
    assert all(
        words in page.words
        for words in ("Embedded chain", "mean sojourn", "semi-markov", "0.75", "elasticity")
    )
    assert "script" not in Page(smp.solve(model)._repr_html_()).tags
