"""Cut sets and importances, against enumeration of every pattern of failures."""

from itertools import product
from math import exp, inf, prod

import numpy as np
import pytest
from scipy import integrate

import smp
from tests.helpers import model_of
from tests.systems.test_decomposition import pair_under_tests

TREE = """
    units:
      power: {probability: 0.001}
      a: {probability: 0.01}
      b: {life: exponential(mean=20)}
      fan: {life: "weibull(shape=2, scale=4)", count: 3}
      idle: {probability: 0.5}
    gates: {left: a or power, right: b or power, hot: working(fan) < 2}
    failed: at_least(2, left, right, hot) or (idle and power)
    measures: {loss: "mean(3 - working(fan) + 10*left)", lost: unreliability(1)}
"""
NAMES = ["power", "a", "b", "fan[1]", "fan[2]", "fan[3]", "idle"]
AT_ONE = [0.001, 0.01, 1 - exp(-0.05), *[1 - exp(-1 / 16)] * 3, 0.5]


def fails(x):
    return (x[1] or x[0]) + (x[2] or x[0]) + (sum(x[3:6]) > 1) >= 2 or (x[6] and x[0])


def mean(function, probabilities=AT_ONE):
    patterns = product((0, 1), repeat=len(probabilities))
    return sum(
        function(x) * prod(p if k else 1 - p for k, p in zip(x, probabilities)) for x in patterns
    )


def held(function, unit, value):
    return mean(lambda x: function((*x[:unit], value, *x[unit + 1 :])))


def minimal_cut_sets():
    cuts = [{k for k in range(7) if x[k]} for x in product((0, 1), repeat=7) if fails(x)]
    return [cut for cut in cuts if not any(other < cut for other in cuts)]


def test_cut_sets_are_counted_and_ranked():
    result, cuts = smp.cutsets(model_of(TREE), at=1), minimal_cut_sets()
    expected = {frozenset(NAMES[k] for k in cut): prod(AT_ONE[k] for k in cut) for cut in cuts}
    assert (result.count, result.by_order) == (8, {1: 1, 2: 1, 3: 6})
    assert {frozenset(c["units"]): c["probability"] for c in result.cut_sets} == pytest.approx(
        expected
    )
    assert [c["probability"] for c in result.cut_sets] == pytest.approx(
        sorted(expected.values())[::-1]
    )
    assert len(smp.cutsets(model_of(TREE), measure="fraction(hot)", limit=2).to_pandas()) == 2


@pytest.mark.parametrize("asked", [{"at": 1}, {"measure": "lost"}, {"measure": "reliability(1)"}])
def test_the_five_importances(asked):
    found, whole = smp.importance(model_of(TREE), **asked).importance, mean(fails)
    for unit, name in ((0, "power"), (2, "b"), (3, "fan"), (6, "idle")):
        failed, working = held(fails, unit, 1), held(fails, unit, 0)
        cuts = [cut for cut in minimal_cut_sets() if unit in cut]
        union = mean(lambda x, cuts=cuts: any(all(x[k] for k in cut) for cut in cuts))
        expected = (
            failed - working,
            1 - working / whole,
            union / whole,
            failed / whole,
            whole / working,
        )
        assert list(found[name].values()) == pytest.approx(expected, rel=1e-10, abs=1e-14)


def test_importance_for_a_loss():
    def loss(x):
        return sum(x[3:6]) + 10 * (x[0] or x[1])

    found = smp.importance(model_of(TREE), at=1, measure="loss").importance
    for unit, name in ((1, "a"), (3, "fan")):
        assert found[name]["birnbaum"] == pytest.approx(held(loss, unit, 1) - held(loss, unit, 0))
        assert found[name]["risk_reduction"] == pytest.approx(mean(loss) / held(loss, unit, 0))


def test_small_and_infinite_importances_are_exact():
    units = "units: {a: {probability: 0.5}, b: {probability: 0.1}, c: {probability: 1e-20}}\n"
    found = smp.importance(model_of(units + "failed: a or (b and c)")).importance
    assert found["b"]["birnbaum"] == pytest.approx(0.5e-20, rel=1e-12, abs=0)
    assert found["a"]["risk_reduction"] == pytest.approx(0.5e21)
    assert (
        smp.importance(model_of(units + "failed: a and b")).importance["a"]["risk_reduction"] == inf
    )


def test_units_that_share_a_crew_are_not_multiplied():
    model = model_of("""
        units:
          u: {life: exponential(rate=1), repair: exponential(rate=2), count: 3, crew: shop}
        crews: {shop: 1}
        failed: working(u) < 2
    """)
    broken = np.cumprod([1, 3 / 2, 2 / 2, 1 / 2])
    broken /= broken.sum()
    assert smp.cutsets(model).cut_sets[0]["probability"] == pytest.approx(broken[2] / 3 + broken[3])
    union = broken[2] * 2 / 3 + broken[3]
    assert smp.importance(model).importance["u"]["fussell_vesely"] == pytest.approx(
        union / broken[2:].sum()
    )


def test_tested_units_are_averaged_together():
    model = pair_under_tests((10, 10), (10, 10))
    both = integrate.quad(lambda t: np.expm1(-1e-3 * t) * np.expm1(-2e-3 * t), 0, 10)[0] / 10
    assert smp.cutsets(model).cut_sets[0]["probability"] == pytest.approx(both, rel=1e-9)
    found = smp.importance(model).importance["a"]
    assert found["birnbaum"] == pytest.approx(1 + np.expm1(-0.02) / 0.02, rel=1e-9)
    assert (found["criticality"], found["fussell_vesely"]) == pytest.approx((1, 1))


def test_a_dynamic_gate_is_a_basic_event():
    model = model_of(
        "units: {a: exponential(rate=1), b: exponential(rate=3), c: {probability: 0.1}}\n"
        "failed: in_order(a, b) and c"
    )
    result = smp.cutsets(model, measure="chance(failed)")
    assert result.cut_sets[0]["units"] == ["c", "in_order(a, b)"]
    assert result.cut_sets[0]["probability"] == pytest.approx(0.025)
    assert "a, b act on one another" in result.warnings[0]


def test_sensitivity_gives_importances_at_the_time_asked():
    result = smp.sensitivity(model_of(TREE), "lost")
    assert result.importance["b"]["birnbaum"] == pytest.approx(
        held(fails, 2, 1) - held(fails, 2, 0)
    )


def test_the_steady_state_of_unrepaired_units_is_warned_of():
    assert "give a mission time with --at" in smp.importance(model_of(TREE)).warnings[-1]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("post-repair", {}, "this model has none"),
        ("cooling-system", {"measure": "lost_cooling"}, "not the probability of an event"),
        ("cooling-system", {"measure": "unreliability(9)"}, "cannot be split by units"),
        ("bridge-network", {"measure": "mission_reliability", "at": 5}, "leave out --at"),
        ("bridge-network", {"at": -1}, "give 0 or more"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(smp.ModelError, match=message):
        smp.cutsets(smp.load(model), **options)


def test_a_unit_that_is_held_counts_no_failures():
    unit = "life: exponential(mean=9), repair: deterministic(1)"
    model = model_of(f"units: {{a: {{{unit}, count: 4}}, b: {{{unit}}}}}\nfailed: b")
    found = smp.importance(model, measure="500*frequency(a) + 100*fraction(b)").importance
    assert (found["a"]["criticality"], found["b"]["criticality"]) == pytest.approx(
        (50 / 210, 10 / 210)
    )


def test_a_kind_with_no_units_is_in_no_cut_set():
    units = "units: {z: {probability: 0.5, count: 0}, b: {probability: 0.1}}\n"
    result = smp.cutsets(model_of(units + "failed: working(z) == 0 and b"))
    assert [cut["units"] for cut in result.cut_sets] == [["b"]]
