"""Regeneration points, stages, and refusals."""

import math

import pytest

import smp
from smp.engine.regeneration.stages import exact_form
from smp.statespace.binding import bind
from tests.helpers import assert_measure, model_of


def test_regeneration_points_sojourns_and_cycles():
    result = smp.solve(smp.load("correlated-pm-marginal"))
    lasts = math.exp((1 - math.sqrt(1 + 2 * 0.81 * 0.05)) / 0.9)
    assert (result.mean_sojourn["S2"], result.mean_cycle["S2"]) == pytest.approx(
        ((1 - lasts) / 0.05, 0.9), rel=1e-10
    )
    assert smp.check(smp.load("correlated-pm")).regenerative_states == ["S0", "S2", "S3", "S4"]


def test_a_transition_s_own_clock_is_new_at_every_entry():
    text = (
        "clocks: {{named: deterministic(1)}}\nstates: {{a: up, b: failed}}\ntransitions: [{{from: "
        "a, to: a, rate: 2}}, {{from: a, to: b, clock: {}}}]"
    )
    assert smp.solve(model_of(text.format("named"))).mtsf == pytest.approx(1)
    assert smp.solve(model_of(text.format("deterministic(1)"))).mtsf == pytest.approx(
        math.expm1(2) / 2
    )


def test_stages_are_exact_and_reported_in_the_user_s_states():
    model = smp.load("block-replacement")
    model.clocks.pop("life")
    model.add_clock("life", "erlang(stages=2, rate=0.1)")
    result, renewals = smp.solve(model), 1.5 - (1 - math.exp(-6)) / 4
    assert_measure(result, "cost", (5 * renewals + 1) / 30)
    assert "expanded" in result.explanation and result.state_probabilities == pytest.approx(
        {"working": 1}
    )
    assert result.mean_cycle == pytest.approx({"working": 30})
    assert result.mean_sojourn == pytest.approx({"working": 20 - 50 * math.exp(-3)})


def test_independent_units_of_phase_type():
    model = smp.Model()
    model.add_clock("a", "gamma(shape=3, rate=1)")
    model.add_clock(
        "b", "mixture(laws=[exponential(mean=1), exponential(mean=7)], weights=[0.5, 0.5])"
    )
    for state in ("ab", "a", "b", "-"):
        model.add_state(state, "failed" if state == "-" else "up")
    for whole, rest, unit in (("ab", "b", "a"), ("a", "-", "a"), ("ab", "a", "b"), ("b", "-", "b")):
        model.add_transition(whole, rest, clock=unit)
        model.add_transition(rest, whole, rate=1)
    result = smp.solve(model, method="exact")
    assert_measure(result, "unavailability", 1 / 4 * 1 / 5)
    assert list(result.embedded_matrix) == ["ab", "a", "b", "-"]


def test_a_refusal_names_the_clock_and_the_transition():
    with pytest.raises(
        smp.ModelError, match="'life' starts on the transition working -> working while 'calendar'"
    ):
        exact_form(bind(smp.load("block-replacement")))
