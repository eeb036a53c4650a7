"""Spares, triggers and the order of failures, against first-step analysis and integrals."""

from math import exp

import numpy as np
import pytest
from scipy import integrate, stats

import smp
from smp.statespace.listing import written_out
from smp.statespace.units import product
from tests.helpers import model_of


def units(**lives):
    return "units:\n" + "".join(f"  {name}: {{{text}}}\n" for name, text in lives.items())


def rate(value, more=""):
    return f"life: exponential(rate={value})" + f", {more}" * bool(more)


def test_a_shared_spare_serves_whoever_fails_first():
    text = units(a=rate(1), b=rate(2), s=rate(3, "standby: 0.5, backs_up: [a, b]"))
    # Once claimed, the spare and the other unit are in parallel.
    pair = [1 / x + 1 / y - 1 / (x + y) for x, y in ((3, 2), (3, 1), (1, 2))]
    expected = (1 + 1 * pair[0] + 2 * pair[1] + 1.5 * pair[2]) / 4.5
    model = model_of(text + "failed: not covered(a) and not covered(b)")
    assert smp.solve(model).mtsf == pytest.approx(expected, rel=1e-12)


def test_a_pool_of_cold_spares_is_used_one_by_one():
    spare = "life: 'weibull(shape=2, scale=3)', count: 2, backs_up: a"
    model = model_of(units(a=rate(1), s=spare) + "failed: not covered(a)")
    assert smp.solve(model).mtsf == pytest.approx(1 + 2 * stats.weibull_min(2, scale=3).mean())


def test_spares_are_claimed_in_the_order_written():
    text = units(a=rate(1), first=rate(2, "backs_up: a"), second=rate(5, "backs_up: a"))
    assert smp.solve(model_of(text + "failed: first")).mtsf == pytest.approx(1 + 1 / 2)


def test_a_spare_keeps_its_age_while_it_waits_again():
    text = units(a=rate(1, "repair: deterministic(1)"), s="life: deterministic(2.5), backs_up: a")
    # It fails halfway through the third repair.
    model = model_of(text + "failed: not covered(a)")
    assert smp.solve(model, measures="mtsf").mtsf == pytest.approx(3 + 2.5, rel=1e-8)


def test_priority_and():
    text = units(a="life: 'weibull(shape=2, scale=3)'", b=rate(0.5), c=rate(0.1))
    model = model_of(text + "failed: in_order(a, b) or c")
    first = stats.weibull_min(2, scale=3).cdf
    ordered = integrate.quad(lambda t: first(t) * 0.5 * exp(-0.5 * t), 0, 4, epsabs=1e-13)[0]
    result = smp.solve(model, measures="reliability(4)")
    assert result.measures["reliability(4)"] == pytest.approx((1 - ordered) * exp(-0.4), rel=1e-9)


def test_the_order_is_that_of_the_latest_failures():
    both = "repair: exponential(rate=2)"
    model = model_of(units(a=rate(1, both), b=rate(1, both)) + "failed: in_order(a, b)")
    assert smp.solve(model).unavailability == pytest.approx(1 / 9 / 2)


def test_failures_at_one_instant_are_in_order():
    text = units(a=rate(1), b=rate(0, "fails_with: a")) + "failed: in_order(b, a)"
    assert smp.solve(model_of(text)).mtsf == pytest.approx(1)


def test_a_trigger_acts_only_as_it_becomes_true():
    text = units(
        supply=rate(1, "repair: exponential(rate=1)"),
        u=rate(0, "repair: exponential(rate=3), fails_with: supply"),
    )
    # With the unit failed, balance gives (3 + 1)x = 1/2 while the supply is down, and 4y = x.
    result = smp.solve(model_of(text + "failed: u"))
    down_with_supply_down, down_with_supply_up = 1 / 8, 1 / 32
    assert result.unavailability == pytest.approx(down_with_supply_down + down_with_supply_up)


def test_an_unrepaired_trigger_is_an_or_gate():
    worn = "life: 'weibull(shape=2, scale=2)', fails_with: supply"
    lives = dict.fromkeys("abcde", worn)
    model = model_of(units(supply=rate(0.1), **lives) + "failed: a and b and c and d and e")
    result = smp.solve(model, measures="unreliability(1)")
    assert result.method == "decomposition"
    expected = 1 - exp(-0.1) * (1 - (1 - exp(-0.25)) ** 5)
    assert result.measures["unreliability(1)"] == pytest.approx(expected, rel=1e-13)
    assert smp.cutsets(model, at=1).by_order == {1: 1, 5: 1}


def test_a_model_keeps_its_own_clocks_beside_other_units(monkeypatch):
    inner = (
        "model: {states: {on: up, off: failed}, transitions: [{from: on, to: off, clock: "
        "'erlang(stages=2, rate=1)'}, {from: off, to: on, rate: 1}]}"
    )
    text = units(m=inner, u=rate(5, "repair: exponential(rate=5)")) + "failed: m and u"
    assert smp.solve(written_out(model_of(text))).unavailability == pytest.approx(1 / 6)
    monkeypatch.setattr(product, "_MOST_WRITTEN_OUT", 1)
    assert (rules := written_out(model_of(text))).variables
    assert smp.solve(rules).unavailability == pytest.approx(1 / 6)


STEPS = (
    "model: {step: 1, states: {on: up, off: failed}, transitions: ["
    "{from: on, to: off, probability: 0.1}, {from: on, to: on, probability: 0.9}, "
    "{from: off, to: on, probability: 0.5}, {from: off, to: off, probability: 0.5}]}"
)


@pytest.mark.parametrize("most_written", [3000, 1])
def test_the_system_is_judged_after_all_the_events_of_an_instant(monkeypatch, most_written):
    monkeypatch.setattr(product, "_MOST_WRITTEN_OUT", most_written)
    one = np.array([[0.9, 0.1], [0.5, 0.5]])
    both, stationary = np.kron(one, one), np.kron([5 / 6, 1 / 6], [5 / 6, 1 / 6])
    result = smp.solve(model_of(units(a=STEPS, b=STEPS) + "failed: a and b"))
    assert result.mtsf == pytest.approx(np.linalg.solve(np.eye(3) - both[:3, :3], np.ones(3))[0])
    assert result.failure_frequency == pytest.approx(stationary[:3] @ both[:3, 3])


@pytest.mark.parametrize("order", ["a, b", "b, a"])
def test_fixed_lives_that_end_together_are_in_either_order(order):
    life = "life: deterministic(5)"
    model = model_of(units(a=life, b=life) + f"failed: in_order({order})")
    assert smp.solve(model, measures="mtsf").mtsf == pytest.approx(5)
