"""A point's answer is the same alone and in any batch."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import gamma

import smp
from smp.solvers.exact_measures import ExactMeasures
from tests.helpers import model_of

SPARES = model_of("""\
    parameters: {spares: 8, x: 0.001}
    variables: {broken: {max: 4 + spares}}
    failed: broken > spares + 1
    rules:
      - {when: broken < 4 + spares, rate: "min(4, 4 + spares - broken)*x", set: {broken: broken+1}}
      - {when: broken > 0, rate: "min(broken, 2)/48", set: {broken: broken - 1}}
    measures: {cost: 5000*unavailability + 2*spares}
""")
HEAVY = model_of("""\
    parameters: {x: 1}
    clocks:
      life: lomax(shape=min(0.3 + x, 9), scale=1)
      repair: lomax(shape=0.5 + min(1/x, 3), scale=2)
    variables: {s: {max: 1}}
    failed: s == 1
    rules:
      - {when: s == 0, clock: life, set: {s: 1}}
      - {when: s == 1, clock: repair, set: {s: 0}}
    measures: {mixed: "mean(s*(x > 1))"}
""")
ESCAPE = model_of("""\
    parameters: {x: 1}
    clocks: {life: "uniform(low=2, high=5)", stop: deterministic(x), repair: deterministic(1)}
    states: {running: up, serviced: up, waiting: up, broken: failed}
    transitions:
      - {from: running, to: waiting, clock: life}
      - {from: running, to: serviced, clock: stop}
      - {from: serviced, to: running, rate: 2}
      - {from: waiting, to: broken, rate: x}
      - {from: waiting, to: running, clock: repair}
      - {from: broken, to: running, clock: repair}
    measures: {tests: ceil(0.3/x)}
""")
VALUES = [0.0, 1e-300, 1e-120, 1e-33, 1e-9, 0.004, 0.1, 0.5, 1.0, 2.0, 3.0, 7.0, 1e9, 1e30, np.inf]


@pytest.mark.parametrize("model", [SPARES, HEAVY, ESCAPE], ids=["spares", "heavy", "escape"])
@settings(max_examples=12)
@given(values=st.lists(st.sampled_from(VALUES), min_size=2, max_size=8))
def test_a_point_is_the_same_alone_and_in_any_batch(model, values):
    together = smp.sweep(model, {"x": values}, method="exact")
    for row, value in enumerate(values):
        alone = smp.sweep(model, {"x": [value]}, method="exact")
        assert (row in together.failures) == bool(alone.failures)
        for name, (own,) in alone.measures.items():
            assert together[name][row] == pytest.approx(own, rel=1e-9, abs=1e-100, nan_ok=True)
            assert np.isfinite(together.errors[name][row]) == np.isfinite(alone.errors[name][0])


def passage_time(rate):
    """The mean time for the birth and death chain of SPARES to climb to 10."""
    total = step = 0.0
    for broken in range(10):
        step = (1 + min(broken, 2) / 48 * step) / (min(4, 12 - broken) * rate)
        total += step
    return total


def test_an_overflow_at_one_value_hides_neither_an_optimum_nor_a_root():
    truth = brentq(lambda rate: passage_time(rate) - 1e6, 1e-3, 1e-2, xtol=1e-16)
    best = smp.optimize(SPARES, maximize="x", subject_to="mtsf >= 1e6", vary={"x": (0, 1)})
    assert best.parameters["x"] == pytest.approx(truth, rel=1e-8)
    assert smp.threshold(SPARES, where="mtsf = 1e6", vary={"x": (0, 1)}).roots == pytest.approx(
        [truth]
    )


def test_an_optimum_that_a_batch_got_wrong_is_not_reported(monkeypatch):
    sound = ExactMeasures.measures

    def spoilt(self, names=None):
        found = sound(self, names)
        if len(self.chains) > 1:
            found["cost"].value[-1] = -1
        return found

    model = smp.load("age-replacement")
    expected = smp.optimize(model, minimize="cost", vary={"age": (1, 500)}).parameters
    monkeypatch.setattr(ExactMeasures, "measures", spoilt)
    best = smp.optimize(model, minimize="cost", vary={"age": (1, 500)})
    assert best.parameters == pytest.approx(expected, rel=1e-6)


def test_threads_may_solve_one_rule_model_at_different_sizes():
    def cost(spares):
        return smp.solve(SPARES, {"spares": spares}).measures["cost"]

    sizes = list(range(8)) * 10
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(cost, sizes)) == list(map(cost, sizes))


@pytest.mark.parametrize(
    ("sense", "constraint", "expected"),
    [
        ("minimize", "spares > 5", 6),
        ("minimize", "spares >= 5", 5),
        ("minimize", "0.1*spares > 0.6", 7),
        ("maximize", "4 < spares < 8", 7),
    ],
)
def test_a_strict_constraint_leaves_its_edge_out(sense, constraint, expected):
    options = {"vary": {"spares": (0, 9)}, "integer": "spares", "subject_to": constraint}
    assert smp.optimize(SPARES, **{sense: "cost"}, **options).parameters["spares"] == expected


def test_a_strict_constraint_on_a_range_is_met_from_inside_or_refused():
    model = smp.load("age-replacement")
    best = smp.optimize(model, minimize="cost", vary={"age": (1, 500)}, subject_to="age > 300")
    assert 300 < best.parameters["age"] < 300.0001
    assert any("very edge" in warning for warning in best.warnings)
    with pytest.raises(smp.ModelError, match=r"infeasible.*'age > 500'"):
        smp.optimize(model, minimize="cost", vary={"age": (1, 500)}, subject_to="age > 500")


def test_the_few_hard_points_of_a_batch_are_refined_by_themselves():
    """Two Weibull clocks of one shape race, so the first to fire is a Weibull too."""
    model = model_of("""\
        parameters: {shape: 2}
        states: {working: up, broken: failed}
        transitions:
          - {from: working, to: broken, clock: "weibull(shape=shape, scale=1)"}
          - {from: working, to: broken, clock: "weibull(shape=shape, scale=2)"}
          - {from: broken, to: working, rate: 1}
    """)
    shapes = np.array([1.5, 0.11, *[2.0] * 9, 0.3, 41.0, *[3.0] * 9, 170.0])
    found = smp.sweep(model, {"shape": shapes}, measures="mtsf")
    means = gamma(1 + 1 / shapes) * (1 + 2.0**-shapes) ** (-1 / shapes)
    assert found["mtsf"] == pytest.approx(means, rel=1e-10)
