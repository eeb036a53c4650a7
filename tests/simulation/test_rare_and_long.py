"""Intervals cover a mean that is carried by something which a run hardly ever sees."""

import numpy as np
import pytest

import smp
from tests.helpers import alternating, model_of

EFFORT = {"precision": 0.01, "budget": 1e6, "jobs": 1}
WAIT = "mixture(laws=[deterministic(0.1), deterministic(87600)], weights=[1 - 1e-6, 1e-6])"
RARE_STATE = model_of("""\
    variables: {s: {max: 3}}
    failed: s > 0
    rules:
      - {when: s < 3, rate: "1 if s != 1 else 1e-6", set: {s: s + 1}}
      - {when: s == 3, rate: 1, set: {s: 2}}
      - {when: s > 0, rate: "10 if s == 1 else 1e-7", set: {s: 0}}
""")
LUCKY_UNIT = model_of("""\
    states: {new: up, usual: up, lucky: up, broken: failed}
    transitions:
      - {from: new, to: usual, probability: 1 - 1e-7}
      - {from: new, to: lucky, probability: 1e-7}
      - {from: usual, to: broken, rate: 1}
      - {from: lucky, to: broken, rate: 1e-7}
      - {from: broken, to: new, rate: 1}
""")


@pytest.mark.parametrize(
    ("model", "measure", "truth"),
    [
        (alternating("exponential(rate=0.01)", WAIT), "mean_down_time", 0.1875999),
        (alternating(WAIT, "deterministic(1)"), "mtsf", 0.1875999),
        (alternating("lomax(shape=1.2, scale=1)", "deterministic(1)"), "mtsf", 5),
        (alternating("deterministic(5)", "lomax(shape=1.2, scale=1)"), "availability", 0.5),
        (alternating("deterministic(1)", "lognormal(mu=0, sigma=4)"), "mean_down_time", np.exp(8)),
        (RARE_STATE, "mean_down_time", 1.1),
        (LUCKY_UNIT, "mtsf", 2),
    ],
    ids=["rare repair", "rare life", "heavy life", "heavy repair", "wide", "state", "branch"],
)
def test_the_truth_is_covered(model, measure, truth):
    for seed in range(4):
        found = smp.simulate(model, seed=seed, **EFFORT)
        assert abs(found.measures[measure] - truth) <= 1.5 * found.errors[measure]
        assert any("budget" in warning for warning in found.warnings)


def test_a_heavy_tail_that_is_always_cut_short_widens_nothing():
    model = model_of("""\
        clocks: {life: "lomax(shape=1.1, scale=1)", stop: deterministic(2)}
        states: {working: up, out: failed}
        transitions:
          - {from: working, to: out, clock: life}
          - {from: working, to: out, clock: stop}
          - {from: out, to: working, rate: 1}
    """)
    found = smp.simulate(model, **EFFORT)
    assert found.simulation["reached"] and not found.warnings
    assert found.mtsf == pytest.approx(10 * (1 - 3**-0.1), rel=0.02)


def test_what_was_never_seen_is_not_given_as_surely_zero():
    model = model_of("""\
        variables: {n: {max: 30}}
        failed: n > 1
        tags: {deep: n > 20, deeper: n > 25}
        rules:
          - {when: n < 30, rate: 0.3, set: {n: n + 1}}
          - {when: n > 0, rate: 1, set: {n: n - 1}}
        measures:
          excess: mean(max(n - 20, 0))
          both: fraction(deep)*fraction(deeper)
          root: sqrt(fraction(deep))
    """)
    exact, found = smp.solve(model).measures, smp.simulate(model, **EFFORT)
    for name in model.measures:
        assert found.measures[name] == 0 < exact[name] < found.errors[name]
