"""The reports on a safety function and on a plant."""

import math
import re

import pytest

import smp
from smp.figures.pages.safety import sil_band
from smp.studies.production import production_in
from tests.helpers import model_of, run

TRIP = """\
    time_unit: days
    tests: {proof: 1 year}
    units:
      "<b>": {life: exponential(rate=1e-6/h), found_by: proof}
      relay: {probability: 0.001}
    failed: '"<b>" or relay'
"""
PLANT = """\
    time_unit: years
    stores: {shelf: {stock: 0, lead_time: exponential(mean=0.3)}}
    crews: {shop: {size: 1, call_out: exponential(mean=0.1)}}
    units:
      a: {life: exponential(mean=1.4), repair: exponential(mean=0.2), spares: shelf, crew: shop}
      b: {count: 2, life: exponential(mean=0.9), repair: exponential(mean=0.1)}
    failed: a
    measures: {production: 'mean(60*working(a) + 20*working(b))'}
"""


def cards(page):
    return dict(re.findall(r"<dt>(.*?)</dt><dd>(.*?)<small>", page))


@pytest.mark.parametrize(
    ("value", "error", "band"),
    [(0.2, 0, "no SIL"), (0.01, 0, "SIL 1"), (9e-3, 0, "SIL 2"), (1e-3, 1e-4, "SIL 2 to SIL 3")],
)
def test_the_bands_of_low_demand(value, error, band):
    assert sil_band(value, error, 0.1) == band


def test_a_safety_report_leads_with_pfd_pfh_and_their_bands():
    page = smp.report(model_of(TRIP))
    own = 1 + math.expm1(-8.76e-3) / 8.76e-3
    assert cards(page) == {
        "PFDavg": f"{1 - 0.999 * (1 - own):.3g}",
        "SIL band, low demand": "SIL 2",
        "PFH": f"{0.999 * (1 - own) * 1e-6:.3g} per hour",
        "SIL band, high demand": "SIL 2",
    }
    assert f"{own / (own + 0.001):.1%}" in page and "certifies nothing" in page
    assert "<b>" not in page and "left out:" not in page


def test_losses_are_divided_by_unit_and_by_cause():
    losses = production_in(model_of(PLANT), None).losses()
    # Unit a is out for 0.6 of each 2 years. The losses of a and b simply add up.
    truths = {("a", "waiting for a part"): 0.6 * 0.15, ("a", "failure"): 0.6 * 0.1}
    truths |= {("b", "failure"): 0.4 * 0.1, ("a", "waiting for a crew"): 0.6 * 0.05}
    assert list(losses.parts) == list(truths)
    assert {key: own[0] for key, own in losses.parts.items()} == pytest.approx(truths, rel=1e-7)
    assert losses.by_cause["failure"][0] == pytest.approx(0.1, rel=1e-7)


def test_a_plant_report_leads_with_production_availability():
    found = cards(smp.report(model_of(PLANT), precision=0.01))
    assert found["Production availability"] == "78%"
    low, middle, high = (float(found[name][:-1]) for name in ("P10", "P50", "P90"))
    assert 20 < low < 78 < middle < high <= 100


def test_new_writes_a_safety_function(tmp_path):
    assert run("new", tmp_path / "trip", "--safety")[0] == 0
    assert smp.load(tmp_path / "trip.yaml") == smp.load("safety-function")
    assert "only one of" in run("new", tmp_path / "x", "--safety", "--units")[2]
