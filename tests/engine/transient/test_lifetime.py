"""R(t) and 1 - R(t) where one of them is tiny, or where periods are very many."""

import mpmath
import numpy as np
import pytest
from scipy import stats

import smp
from smp.engine.transient.lifetime import Lifetime
from smp.statespace.binding import bind
from tests.helpers import alternating, assert_honest, model_of

CHANNEL = """\
    parameters: {dd: 1e-7, mu: 60, T: 1}
    clocks: {test: deterministic(T)}
    states: {ok: up, hidden: up, repairing: up, lost: failed}
    transitions:
      - {from: ok, to: hidden, rate: 2*dd}
      - {from: hidden, to: lost, rate: dd}
      - {from: repairing, to: lost, rate: dd}
      - {from: repairing, to: ok, rate: mu}
      - {from: ok, to: ok, clock: test}
      - {from: hidden, to: repairing, clock: test}
      - {from: repairing, to: repairing, clock: test}
"""


def curves(model, times, settings=None):
    return Lifetime(bind(model, settings)).curves(np.array(times, float))


def lost_after(tests, dd):
    """A power of the one-period matrix, in 60 digits."""
    with mpmath.workdps(60):
        dd = mpmath.mpf(dd)
        rates = [[-2 * dd, 2 * dd, 0, 0], [0, -dd, 0, dd], [60, 0, -60 - dd, dd], [0] * 4]
        test = mpmath.matrix([[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        return float(((mpmath.expm(mpmath.matrix(rates)) * test) ** tests)[0, 3])


@pytest.mark.parametrize(("dd", "tests"), [(1e-7, 175_200), (1e-3, 175_200), (1e-12, 20_000)])
def test_many_test_intervals(dd, tests):
    stayed, left = curves(model_of(CHANNEL), [1, tests], {"dd": dd})
    truth = np.array([lost_after(1, dd), lost_after(tests, dd)])
    assert_honest(*left, truth, 1e-6)
    assert_honest(*stayed, 1 - truth, 1e-8)


def test_reliability_agrees_with_the_state_probabilities_beside_it():
    found, truth = smp.transient(model_of(CHANNEL), [500], quantiles=[]), lost_after(500, 1e-7)
    assert_honest(found.unreliability, found.errors["unreliability"], truth, 1e-6)
    assert_honest(found.unavailability, found.errors["unavailability"], truth, 1e-4)
    assert found.to_dict()["unreliability"] == pytest.approx([truth], rel=1e-9, abs=0)


def test_an_interval_of_many_periods():
    model = model_of(CHANNEL + "    measures: {mission: 'interval_reliability(50000, start=0)'}")
    found = smp.solve(model)
    truth = 1 - lost_after(50_000, 1e-7)
    assert_honest(found.measures["mission"], found.errors["mission"], truth, 1e-6)


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        ("exponential(rate=1e-12)", stats.expon(scale=1e12)),
        ("erlang(stages=3, rate=0.5)", stats.gamma(3, scale=2)),
        ("weibull(shape=3.3, scale=50)", stats.weibull_min(3.3, scale=50)),
        ("weibull(shape=0.5, scale=1e9, shift=0.5)", stats.weibull_min(0.5, 0.5, 1e9)),
        ("lognormal(mu=1, sigma=0.1)", stats.lognorm(0.1, scale=np.e)),
    ],
)
def test_a_tiny_probability_of_failing_keeps_its_digits(distribution, reference):
    times = np.array([0, 1e-7, 1e-3, 0.3, 1, 1.4, 10, 100])
    stayed, left = curves(alternating(distribution, "deterministic(1)"), times)
    assert_honest(*left, reference.cdf(times), 1e-6, 1e-36)
    assert_honest(*stayed, reference.sf(times), 1e-6, 1e-12)


@pytest.mark.parametrize("late", [1e4, 1e8, 1e13])
def test_a_rare_failure_of_a_pair_with_a_general_repair(late):
    """The engine integrates over the Erlang repair's age; the truth comes from its stages."""
    text = """\
        clocks: {{repair: "{}"}}
        states: {{two: up, one: up, none: failed}}
        transitions:
          - {{from: two, to: one, rate: 1}}
          - {{from: one, to: two, clock: repair}}
          - {{from: one, to: none, rate: 1e-15}}
          - {{from: none, to: one, clock: repair}}
    """
    times = [1e-3, 2, late]
    found = curves(model_of(text.format("gamma(shape=2, rate=2)")), times)[1]
    with mpmath.workdps(80):
        leak = mpmath.mpf("1e-15")
        rates = [[-1, 1, 0, 0], [0, -2 - leak, 2, leak], [2, 0, -2 - leak, leak], [0] * 4]
        truth = [float(mpmath.expm(mpmath.matrix(rates) * t)[0, 3]) for t in times]
    assert_honest(*found, truth, 1e-6)


def test_a_start_in_failure_and_a_simulated_curve():
    model = alternating("uniform(low=0, high=2)", "deterministic(1)")
    model.initial = {"working": 0.75, "broken": 0.25}
    assert smp.transient(model, [0, 1]).unreliability == pytest.approx([0.25, 0.625])
    found = smp.transient(model, [0, 1], method="simulation", precision=0.01)
    assert (abs(found.unreliability - [0.25, 0.625]) < 2 * found.errors["unreliability"]).all()
