"""Ages in the simulator, against formulas."""

import numpy as np
import pytest
from scipy import stats

import smp
from tests import ageing_models
from tests.helpers import model_of

EFFORT = {"precision": 0.01, "budget": 5e5, "jobs": 1}


def assert_covered(model, truths):
    result = smp.simulate(model, **EFFORT)
    for name, truth in truths.items():
        assert abs(result.measures[name] - truth) <= 2 * result.errors[name] < 0.1 * truth


@pytest.mark.parametrize("case", [*ageing_models.ONE_AGE, ageing_models.resumed_work])
def test_steady_state(case):
    assert_covered(*case())


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        ("gamma(shape=2.5, scale=3)", stats.gamma(2.5, scale=3)),
        ("gompertz(shape=0.3, rate=0.2)", stats.gompertz(2 / 3, scale=1 / 0.3)),
        ("loglogistic(shape=14, scale=2)", stats.fisk(14, scale=2)),
        ("lomax(shape=14, scale=30, shift=1)", stats.lomax(14, 1, 30)),
        ("scipy.rayleigh(scale=4)", stats.rayleigh(scale=4)),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_draws_from_an_age_by_formula_and_by_table(distribution, reference):
    assert_covered(
        *ageing_models.brown_proschan(distribution, lambda t: np.nan_to_num(reference.sf(t)))
    )


@pytest.mark.parametrize(
    ("distribution", "age", "mean"),
    [
        ("weibull(shape=2, scale=1)", 200, 0.0025),
        ("erlang(stages=2, rate=1)", 5000, 1 + 1 / 5001),
        ("normal(mean=10, sd=1)", 110, 1 / 100.02),
        ("uniform(low=1, high=3)", 2, 0.5),
        ("empirical(values=[1, 2, 3, 7])", 2, 3),
        ("deterministic(2)", 5, 0),
    ],
)
def test_remaining_life_far_in_the_tail(distribution, age, mean):
    model = model_of(f"""
        clocks: {{life: {{time: "{distribution}", age: {age}}}}}
        states: {{working: up, broken: failed}}
        transitions: [{{from: working, to: broken, clock: life}}]
    """)
    result = smp.simulate(model, **EFFORT)
    assert abs(result.mtsf - mean) <= 2 * result.errors["mtsf"] <= 0.1 * mean


def test_a_narrow_spike_in_a_rate_is_not_stepped_over():
    rate = "1e4 if abs(age(since) - 7) < 1e-4 else 0.01"
    mean = 100 * (1 - np.exp(-0.07) * (1 - np.exp(-2)))
    result = smp.simulate(ageing_models.by_stopwatch(rate, mean)[0], precision=0.05, budget=1e5)
    assert abs(result.mtsf - mean) <= 2 * result.errors["mtsf"] < 0.2 * mean


def test_an_aged_heavy_tail_is_warned_of():
    model = ageing_models.brown_proschan("lomax(shape=5, scale=3)")[0]
    assert "has a heavy tail and is given an age" in smp.simulate(model, budget=1e5).warnings[0]
