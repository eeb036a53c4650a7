"""A model of units comes to the smallest graph, and to the answers of the textbooks."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import smp
from tests.helpers import assert_measure, model_of, run

PAIR = """\
    parameters: {shape: 2}
    units:
      pump:
        count: 2
        active: 1
        life: weibull(shape=shape, scale=100)
        repair: uniform(low=10, high=40)
        crew: fitters
    crews: {fitters: 1}
    failed: working(pump) < 1
    measures: {load: busy(fitters), failures: frequency(pump), left: working(pump)}
"""
FANS = """\
    parameters: {n: 7, run: 4, warm: 0.3, men: 2}
    units:
      fan: {count: n, active: run, standby: warm, life: exponential(rate=0.004),
            repair: exponential(mean=30), crew: shop}
    crews: {shop: men}
    failed: working(fan) < run - 1
    measures: {load: busy(shop), square: mean(working(fan)^2), all: fraction("fan=7")}
"""


def birth_and_death(n, run, warm, men):
    """The long-run chance of each number working, from 0."""
    weights = [1.0]
    for working in range(n, 0, -1):
        ageing = min(working, run) + warm * max(working - run, 0)
        weights.append(weights[-1] * 0.004 * ageing * 30 / min(n - working + 1, men))
    return np.array(weights[::-1]) / sum(weights)


def test_a_cold_standby_pair_has_three_states_and_the_textbook_answer():
    life, repair = stats.weibull_min(2, scale=100), stats.uniform(10, 30)
    longer = integrate.quad(lambda t: 1 - life.cdf(t) * repair.cdf(t), 0, 900, points=[10, 40])[0]
    found = smp.solve(model_of(PAIR))
    assert list(found.state_probabilities) == ["pump=2", "pump=1", "pump=0"]
    assert found.method == "markov-regenerative" and found.warnings == []
    assert found.availability == pytest.approx(life.mean() / longer, rel=1e-9)
    assert found.measures["load"] == pytest.approx(25 / longer, rel=1e-9)
    assert found.measures["failures"] == pytest.approx(1 / longer, rel=1e-9)
    assert found.model.units


def test_a_life_that_is_memoryless_at_these_values_is_counted():
    model = model_of(PAIR.replace("active: 1", "active: 2"))
    assert [smp.check(model, {"shape": s}).state_count for s in (1, 2, 1)] == [3, 4, 3]


@pytest.mark.parametrize("values", [(7, 4, 0.3, 2), (7, 7, 0, 1), (9, 3, 0, 9), (400, 390, 1, 50)])
def test_exponential_units_are_a_birth_and_death_chain(values):
    shares = birth_and_death(*values)
    n, run, _, men = values
    found, working = (
        smp.solve(model_of(FANS), dict(zip("n run warm men".split(), values))),
        np.arange(n + 1),
    )
    assert (found.method, found.state_count) == ("markov", n + 1)
    expected = {
        "unavailability": shares[: run - 1].sum(),
        "load": shares @ np.minimum(n - working, men),
        "square": shares @ working**2,
        "all": shares[7],
    }
    assert {name: found.measures[name] for name in expected} == pytest.approx(expected, rel=1e-9)


def in_series(rest):
    model = smp.Model(failed="working(a) + working(main b) < 2", rest_when_failed=rest)
    model.add_unit("a", smp.Weibull(shape=2, scale=10), smp.Deterministic(1))
    model.add_unit("main b", smp.Uniform(low=5, high=9), stats.gamma(2))
    return model


def test_units_in_series_with_and_without_rest():
    down = np.array([1 / (10 * math.gamma(1.5)), 2 / 7])
    assert_measure(smp.solve(in_series(True)), "availability", 1 / (1 + down.sum()), 1e-5)
    assert_measure(smp.solve(in_series(False)), "availability", 1 / (1 + down).prod(), 1e-5)


def test_a_crew_serves_across_kinds_in_the_order_of_breaking():
    """With one mean for every repair, first come first served has a product form."""
    model = smp.Model(failed="working(a) < 1 or working(b) < 1")
    model.add_crew("shop")
    for name, count, rate in (("a", 2, 0.3), ("b", 1, 0.7)):
        model.add_unit(
            name, f"exponential(rate={rate})", "exponential(rate=2)", count=count, crew="shop"
        )
    weights = {
        (i, j): math.factorial(i + j) * math.comb(2, i) * 0.15**i * 0.35**j
        for i in range(3)
        for j in range(2)
    }
    found = smp.solve(model)
    assert found.state_count == 9
    assert "a=1,b=0 (mending b, then a)" in found.state_probabilities
    assert_measure(found, "availability", (weights[0, 0] + weights[1, 0]) / sum(weights.values()))


def test_a_warm_spare_takes_over_with_the_age_that_it_has_gathered():
    model = smp.Model(failed="working(u) < 1")
    model.add_unit("u", "deterministic(10)", count=3, active=1, standby=0.5)
    assert_measure(smp.solve(model), "mtsf", 10 + 5 + 2.5)


def test_a_repair_that_ends_as_a_unit_breaks_comes_first():
    model = smp.Model(failed="working(u) < 1")
    model.add_unit("u", "deterministic(5)", "deterministic(5)", count=2, active=1)
    found = smp.solve(model)
    assert (found.mtsf, found.failure_frequency) == (math.inf, 0)


@pytest.mark.parametrize("suffix", ["yaml", "json"])
def test_units_survive_saving_and_pickling(suffix, tmp_path):
    for model in (model_of(FANS), in_series(True)):
        smp.save(model, tmp_path / f"m.{suffix}")
        assert smp.load(tmp_path / f"m.{suffix}") == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("text", [PAIR, FANS, FANS.replace("n: 7", "n: 300")])
def test_convert_writes_a_graph_with_the_same_answers(text, tmp_path):
    smp.save(model_of(text), source := tmp_path / "units.yaml")
    assert run("convert", source, "-o", tmp_path / "graph.yaml")[0] == 0
    graph, expected = smp.load(tmp_path / "graph.yaml"), smp.solve(model_of(text)).measures
    assert not graph.units and smp.check(graph).warnings == []
    assert smp.solve(graph).measures == pytest.approx(expected, rel=1e-9)
    again = smp.Model.from_networkx(model_of(text).to_networkx())
    assert smp.solve(again).measures == pytest.approx(expected, rel=1e-9)
    assert run("convert", source, "--keep-units", "-o", tmp_path / "same.json")[0] == 0
    assert smp.load(tmp_path / "same.json") == model_of(text)


def test_derive_keeps_the_parameters_that_do_not_shape_the_graph():
    found = smp.derive(model_of(FANS), {"n": 3, "run": 2, "men": 1})
    formula = found.formulas["unavailability"]
    (warm,) = formula.free_symbols
    assert float(formula.subs(warm, 0.8)) == pytest.approx(birth_and_death(3, 2, 0.8, 1)[0])
    assert "n = 3" in found.conditions


def test_new_offers_units(tmp_path):
    assert run("new", tmp_path / "plant", "--units")[0] == 0
    assert smp.check(smp.load(tmp_path / "plant.yaml")).warnings == []


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("crew: fitters", "crew: fiters", 8, "did you mean 'fitters'"),
        ("working(pump) < 1", "working(pumps) < 1", 10, "did you mean 'pump'"),
        ("working(pump) < 1", "pump < 1", 10, "write working(pump)"),
        ("busy(fitters)", "busy(pump)", 11, "no crew 'pump'"),
        ("frequency(pump)", "frequency(fitters)", 11, "no kind of unit 'fitters'"),
        ("active: 1", "active: 3", 5, "only 2; lower 'active'"),
        ("count: 2", "count: 2.5", 4, "whole number"),
        ("active: 1", "standby: -1", 5, "0 (cold)"),
        ("{fitters: 1}", "{fitters: -1}", 9, "from 0"),
        ("scale=100", "scale=-1", 6, "scale"),
        ("life: weibull(shape=shape, scale=100)", "standby: hot", 4, "needs 'life'"),
        ("repair: uniform(low=10, high=40)", "standby: cold", 8, "a crew but no 'repair'"),
        ("failed: working(pump) < 1", "name: x", 2, "say when the system is failed"),
        ("crews:", "states: {a: up}\n    crews:", 9, "smp convert"),
    ],
)
def test_bad_units_get_a_line_and_a_remedy(old, new, line, words):
    with pytest.raises(smp.ModelError) as raised:
        model_of(PAIR.replace(old, new))
    assert [(f.line, words in f.message) for f in raised.value.errors] == [(line, True)]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("< 1", "< 3", "model.yaml:10: the system is failed from the start"),
        ("active: 1", "standby: 0.5", "all are active"),
        ("{fitters: 1}", "{fitters: 1, idlers: 2}", "crew 'idlers' repairs nothing"),
    ],
)
def test_likely_warnings_are_warned_of(old, new, words):
    (warning,) = smp.check(model_of(PAIR.replace(old, new))).warnings
    assert words in warning
