"""Stays that may never end. Each mean time is total time over total departures."""

import numpy as np
import pytest

import smp
from tests.helpers import model_of

MAYBE = "mixture(laws=[weibull(shape=2, scale=10), exponential(rate=0)], weights=[{0}, 1 - {0}])"
REPAIR = "{from: broken, to: on, rate: 0.5, restart: [age]}"
SHIFTS = (
    "{from: on, to: night, rate: 1}, {from: night, to: on, rate: 1}, "
    "{from: night, to: broken, clock: life}"
)


def solved(transitions, chance=0.3):
    model = model_of(f"""\
        clocks: {{life: "{MAYBE.format(chance)}", age: stopwatch}}
        states: {{on: up, night: up, broken: failed}}
        transitions: [{transitions}]
        measures: {{later: interval_reliability(1)}}
    """)
    return smp.solve(model, precision=0.03, budget=1e7)


@pytest.mark.parametrize(
    ("failure", "never"),
    [
        ("clock: life", 0.7),
        ("rate: exp(-age(age))", np.exp(-1)),
        ("rate: 2 if age(age) < 1 else 0", np.exp(-2)),
    ],
)
def test_a_unit_that_may_never_fail(failure, never):
    result = solved(f"{{from: on, to: broken, {failure}}}")
    assert result.mtsf == result.mean_up_time == result.mean_down_time == np.inf
    for name in ("availability", "later"):
        assert abs(result.measures[name] - never) < 2 * result.errors[name] < 0.2 * never


@pytest.mark.parametrize(
    "transitions",
    ["{from: on, to: broken, clock: life}", "{from: on, to: broken, rate: exp(-age(age))}", None],
)
def test_repairs_go_on_until_a_life_has_no_end(transitions):
    transitions = transitions or f"{{from: on, to: broken, clock: life}}, {SHIFTS}"
    result = solved(f"{transitions}, {REPAIR}")
    assert (result.availability, result.failure_frequency) == (1, 0)
    assert result.mtsf == result.mean_up_time == np.inf
    assert abs(result.mean_down_time - 2) < 2 * result.errors["mean_down_time"] < 0.5


@pytest.mark.parametrize("failure", ["clock: life", "rate: 40*exp(-age(age))"])
def test_an_endless_stay_that_no_run_meets(failure):
    result = solved(f"{{from: on, to: broken, {failure}}}", chance=1 - 1e-12)
    assert result.mtsf == result.mean_up_time == np.inf
    assert result.availability < result.errors["availability"] < 1e-3


@pytest.mark.parametrize("failure", ["clock: life", "rate: 0.1 if age(age) < 130 else 0"])
def test_a_stay_that_never_ends_is_counted_though_no_run_meets_it(failure):
    result = solved(f"{{from: on, to: broken, {failure}}}, {REPAIR}", chance=1 - 1e-12)

    assert (result.availability, result.failure_frequency, result.mean_up_time) == (1, 0, np.inf)
    assert abs(result.mean_down_time - 2) < 2 * result.errors["mean_down_time"] < 0.3


def test_a_gompertz_life_with_a_falling_hazard():
    """The cumulative hazard is 1 - exp(-t/2), and never passes 1."""
    life, hazard = "gompertz(shape=-0.5, rate=0.5)", lambda t: -np.expm1(-t / 2)
    graph = model_of(f"""\
        clocks: {{life: {{time: "{life}", age: 1}}}}
        states: {{on: up, broken: failed}}
        transitions: [{{from: on, to: broken, clock: life}}]
    """)
    result = smp.solve(graph, precision=0.01)
    assert result.mtsf == np.inf
    assert abs(result.availability - np.exp(hazard(1) - 1)) < 2 * result.errors["availability"]
    pair = model_of(f"{{units: {{a: {{count: 2, life: '{life}'}}}}, failed: working(a) < 2}}")
    assert smp.solve(pair, measures="availability").availability == pytest.approx(np.exp(-2))
    assert smp.Gompertz(shape=-0.5, rate=0.5).sf([3, 1e300]) == pytest.approx(
        np.exp([-hazard(3), -1])
    )
