"""Quantiles of the average over a period."""

import numpy as np
import pytest
from scipy import optimize, stats

import smp
from tests.helpers import model_of

MACHINE = """\
    states: {running: up, stopped: failed}
    transitions:
      - {from: running, to: stopped, rate: 0.1, tags: stop}
      - {from: stopped, to: running, rate: 2}
"""
AS_A_UNIT = "units: {u: {life: exponential(rate=0.1), repair: exponential(rate=2)}}\nfailed: u"


def down_time_below(x, horizon):
    """Takács's formula (1957) for the total down time of an alternating process."""
    stops = np.arange(1, 200)
    weights = stats.poisson.pmf(stops, 0.1 * (horizon - x))
    return np.exp(-0.1 * (horizon - x)) + weights @ stats.gamma.cdf(x, stops, scale=0.5)


@pytest.mark.parametrize(("text", "most_states"), [(MACHINE, 100), (AS_A_UNIT, 1)])
def test_quantiles_of_down_time(text, most_states):
    names = {p: f"quantile(unavailability, {p}, horizon=50)" for p in (0.001, 0.1, 0.9)}
    options = {"precision": 0.01, "max_states": most_states}
    result = smp.solve(model_of(text), measures=["availability", *names.values()], **options)
    for p in (0.1, 0.9):
        truth = optimize.brentq(lambda x, p=p: down_time_below(x, 50) - p, 0, 49) / 50
        assert abs(result.measures[names[p]] - truth) <= 2 * result.errors[names[p]] < 0.03 * truth
    # There is no stop at all with a probability of 0.0067.
    assert result.measures[names[0.001]] == result.errors[names[0.001]] == 0
    assert result.methods[names[0.1]] == "simulation"


def test_a_count_is_averaged_over_the_period_and_keeps_its_atoms():
    model = model_of("states: {a: up}\ntransitions: [{from: a, to: a, rate: 3, tags: call}]")
    model.add_measure("calls", "quantile(1 + 4*frequency(call), 0.8, horizon=2)")
    assert smp.solve(model).measures["calls"] == pytest.approx(1 + 2 * stats.poisson.ppf(0.8, 6))
    assert smp.transient(model, [1, 2]).measures["calls"] == pytest.approx(17)


def test_a_period_that_starts_later():
    model = model_of("""
        units: {u: {life: deterministic(7), repair: deterministic(3)}}
        failed: u
        measures: {late: 'quantile(unavailability, 0.5, horizon=4, start=15)'}
    """)
    assert smp.solve(model, measures="late").measures["late"] == pytest.approx(0.5)


def test_a_sweep_simulates_a_quantile():
    model = model_of("parameters: {r: 0.1}\n" + AS_A_UNIT.replace("0.1", "r"))
    name = "quantile(unavailability, 0.5, horizon=50)"
    truth = optimize.brentq(lambda x: down_time_below(x, 50) - 0.5, 0, 49) / 50
    table = smp.sweep(model, {"r": [0, 0.1]}, measures=[name], precision=0.01)
    assert table[name] == pytest.approx([0, truth], rel=0.05)


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        ("quantile(unavailability, 0.5)", r"write quantile\(x, p, horizon=time, start=time\)"),
        ("quantile(unavailability, 90, horizon=1)", "between 0 and 1"),
        ("quantile(unavailability, 0.5, horizon=0)", "finite and above 0"),
        ("quantile(mtsf, 0.5, horizon=1)", "does not accrue"),
    ],
)
def test_mistakes(measure, words):
    with pytest.raises(smp.ModelError, match=words):
        smp.solve(model_of(MACHINE), measures=measure)


def test_no_exact_method_takes_a_quantile():
    with pytest.raises(smp.ModelError, match="needs the distribution of a total"):
        smp.solve(
            model_of(MACHINE), measures="quantile(availability, 0.5, horizon=1)", method="exact"
        )
