"""Interval reliability, and up and down periods."""

import math

import numpy as np
import pytest
from scipy import integrate

import smp
from tests.engine.kernel.test_periods import DEPENDENT
from tests.engine.transient.test_curves import assert_curve
from tests.helpers import alternating, assert_honest, model_of

STANDBY = """\
    clocks: {repair: deterministic(2)}
    states: {two: up, one: up, none: failed}
    transitions:
      - {from: two, to: one, rate: 0.4}
      - {from: one, to: none, rate: 0.4}
      - {from: one, to: two, clock: repair}
      - {from: none, to: one, clock: repair}
"""


def test_periods_that_begin_in_mid_repair():
    times = np.array([0, 0.5, 1.9, 2, 3])
    result = smp.transient(model_of(STANDBY), times, periods=True)
    assert_curve(
        result, "down_period_survival", np.expm1(-0.4 * np.maximum(2 - times, 0)) / math.expm1(-0.8)
    )
    assert result.up_period_survival[:4] == pytest.approx(np.exp(-0.4 * times[:4]), rel=1e-8)


def window(model, text):
    model.measures.pop("window", None)
    model.add_measure("window", f"interval_reliability({text})")
    result = smp.solve(model, method="exact")
    return result.measures["window"], result.errors["window"]


def test_interval_reliability_across_regenerations():
    """Its limit is the rate of up periods times the integral of their survival beyond x."""
    model = model_of(STANDBY)
    result, grid = smp.solve(model), np.linspace(0, 1, 41)
    pieces = [
        smp.transient(model, low + grid * width, periods=True).up_period_survival
        for low, width in ((0, 2), (2, 1))
    ]
    lost = 2 * integrate.simpson(pieces[0], x=grid) + integrate.simpson(pieces[1], x=grid)
    assert window(model, "3")[0] == pytest.approx(
        result.availability - result.failure_frequency * lost, rel=1e-8
    )
    assert window(model, "3, start=0")[0] == pytest.approx(
        smp.transient(model, [3]).reliability[0], rel=1e-8
    )
    assert window(model, "0, start=2.5")[0] == pytest.approx(
        smp.transient(model, [2.5]).availability[0], rel=1e-8
    )


@pytest.mark.parametrize("repair", ["exponential(rate=3)", "scipy.expon(scale=1/3)"])
@pytest.mark.parametrize(
    ("start", "mean_decay"),
    [
        ("inf", 0),
        ("0.3", math.exp(-1.2)),
        ("exponential(rate=2)", 1 / 3),
        ("uniform(low=0, high=1)", -math.expm1(-4) / 4),
        ("geometric(p=0.5)", 1 / (2 * math.exp(4) - 1)),
    ],
)
def test_interval_reliability_from_every_kind_of_start(repair, start, mean_decay):
    model = alternating("exponential(rate=1)", repair)
    value, error = window(model, f"0.5, start={start}")
    assert_honest(value, error, (0.75 + 0.25 * mean_decay) * math.exp(-0.5), 1e-6)
    assert window(model, f"0.5, start={start}, suspend=[life]")[0] == pytest.approx(
        0.75 + 0.25 * mean_decay, rel=1e-7
    )


def test_intervals_and_periods_of_a_dependent_clock():
    """The stop is half of an exponential run of mean 1/4."""
    model = model_of(DEPENDENT.replace("AFTER", "working"))
    result = smp.transient(model, [0.1], periods=True, method="exact")
    assert (result.up_period_survival[0], result.down_period_survival[0]) == pytest.approx(
        (math.exp(-0.1), math.exp(-0.8)), rel=1e-7
    )
    assert window(model, "0.5")[0] == pytest.approx(8 / 9 * math.exp(-0.5), rel=1e-7)


def test_an_interval_that_spans_an_atom_after_another_clock_has_dropped_out():
    """Failure is final, so to be up throughout an interval is to be up at its end."""
    model = model_of("""
        clocks: {trial: deterministic(0.5), test: deterministic(1)}
        states: {watched: up, alone: up, broken: failed}
        transitions:
          - {from: watched, to: broken, clock: trial}
          - {from: watched, to: broken, clock: test}
          - {from: watched, to: alone, rate: 2}
          - {from: alone, to: broken, rate: 1}
          - {from: alone, to: watched, clock: test}
        measures: {window: "interval_reliability(0.5, start=0.7)"}
    """)
    at_the_test = 2 * math.exp(-1) * -math.expm1(-0.5)
    expected = at_the_test * (2 * math.exp(-0.2) - math.exp(-0.4))
    assert smp.solve(model).measures["window"] == pytest.approx(expected, rel=1e-7)
