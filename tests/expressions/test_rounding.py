"""Rounding never decides which transitions there are, and a small number that is meant is kept."""

import json
import math
import pickle

import numpy as np
import pytest

import smp
from smp.expressions import evaluation
from smp.expressions.syntax import parse
from tests.helpers import alternating, assert_measure, model_of


def value_of(text, **parameters):
    model = alternating("deterministic(1)", "deterministic(1)")
    for name, value in parameters.items():
        model.add_parameter(name, value)
    model.add_measure("asked", text)
    return smp.solve(model).measures["asked"]


@pytest.mark.parametrize(
    ("text", "parameters", "expected"),
    [
        ("1 - p - q", {"p": 0.85, "q": 0.15}, 0),
        ("1 - p - q", {"p": 0.9, "q": 0.1}, 0),
        ("1 - p - q", {"p": "1/3", "q": "2/3"}, 0),
        ("1 - p - q", {"p": 1 / 3, "q": 2 / 3}, 0),
        ("1 - p - q", {"p": 0.1 + 0.2, "q": 0.7}, 0),
        ("r - q", {"p": 0.9999, "q": 0.0001, "r": "1 - p"}, 0),
        ("1 - exp(-x) - q", {"x": 0.3, "q": "1 - exp(-x)"}, 0),
        ("sqrt(2)^2 - 2", {}, 0),
        ("floor(0.3/0.1)", {}, 3),
        ("ceil(2.1/0.7)", {}, 3),
        ("floor(log(1000)/log(10))", {}, 3),
        ("floor(n)", {"n": "0.3/0.1"}, 3),
        ("0.1 + 0.2 == 0.3", {}, 1),
        ("0.1*3 > 0.3", {}, 0),
        ("floor(3 - 1e-20)", {}, 2),
        ("1 + 1e-20 > 1", {}, 1),
        ("1 - 0.85 - 0.15 + 1e-30", {}, 1e-30),
        ("1e-30 + 1 - 0.85 - 0.15", {}, 1e-30),
        ("1 - p - q + 1e-30", {"p": 1 / 3, "q": 2 / 3}, 1e-30),
        ("2e-17 - 1e-17", {}, 1e-17),
        ("1 - c", {"c": 0.999999999999999}, 1e-15),
        ("1 - c", {"c": "0.99999999999999999999"}, 1e-20),
        ("1 - c", {"c": "1 - 1e-200"}, 1e-200),
        ("1 - exp(-1e-60)", {}, 1e-60),
        ("-log(1 - 1e-20)", {}, 1e-20),
        ("1 - (1 - 1e-20)^3", {}, 3e-20),
        ("1 - min(x, 1)", {"x": math.inf}, 0),
        ("1 - 1/x - 1", {"x": math.inf}, 0),
    ],
)
def test_cancellation(text, parameters, expected):
    assert value_of(text, **parameters) == pytest.approx(expected, rel=1e-14, abs=0)


def test_arrays_are_settled_as_single_numbers_are():
    x = np.tile(np.arange(11.0), 3)
    for text, expected in {
        "floor(x*0.3/0.1)": 3 * x,
        "x*0.1 <= 0.3": x <= 3,
        "0.7 - x*0.1 == 0": x == 7,
        "1 - (1 - x*1e-20)": x * 1e-20,
    }.items():
        found = evaluation.evaluate(parse(text), evaluation.Counts(x=x))
        assert found == pytest.approx(expected, rel=1e-15, abs=0)
    many = np.arange(1e5)
    assert (evaluation.evaluate(parse("floor(x*0.3/0.1)"), {"x": many}) == 3 * many).all()


RULES = """\
    parameters: {p: 0.85, q: 0.15, scrap: 1 - p - q}
    variables: {s: {max: 3}}
    failed: s > 0
    rules:
      - {when: s == 0, rate: 1/850, probability: p, set: {s: 1}}
      - {when: s == 0, rate: 1/850, probability: q, set: {s: (s + 1)*0.6/0.1/3}}
      - {when: s == 0, rate: 1/850, probability: scrap, set: {s: 3}}
      - {when: s == 1 or s == 2, rate: 0.1, set: {s: 0}}
"""
LISTED = """\
    parameters: {p: 0.85, q: 0.15, scrap: 1 - p - q}
    states: {ok: up, mending: failed, scrapped: failed}
    transitions:
      - {from: ok, to: mending, rate: (p + q)/850}
      - {from: ok, to: scrapped, rate: 1/850, probability: scrap}
      - {from: mending, to: ok, rate: 0.1}
"""


@pytest.mark.parametrize("text", [RULES, LISTED])
def test_a_remainder_opens_no_dead_end_but_a_small_probability_does(text):
    model = model_of(text)
    for scrap in ("1 - p - q", 1 - 0.85 - 0.15, 1 - 0.9 - 0.1, 1 - 0.999999 - 0.000001):
        assert_measure(smp.solve(model, {"scrap": scrap}), "availability", 85 / 86)
    for scrap in (1e-17, 3e-17, 1e-9 * 1e-8, "0.5^60", "1 - p - q + 1e-40", "2e-16 - 1e-16"):
        assert smp.solve(model, {"scrap": scrap}).availability == 0


def test_values_that_round_alike_are_told_apart_from_one_solve_to_the_next():
    model = alternating("exponential(rate=1 - c)", "deterministic(1)")
    model.parameters |= {"miss": 1e-18, "c": "1 - miss"}
    model.add_measure("missed", "1 - c")
    table = smp.sweep(model, {"miss": [1e-18, 1e-19]})
    assert table["mtsf"] == pytest.approx([1e18, 1e19], rel=1e-14)
    assert table["missed"] == pytest.approx([1e-18, 1e-19], rel=1e-14, abs=0)
    result = pickle.loads(pickle.dumps(smp.solve(model)))
    assert type(result.parameters["c"]) is float and json.dumps(result.to_dict())


@pytest.mark.parametrize(
    ("distribution", "mean"),
    [
        ("scipy.truncnorm(a=-0.7/0.3, b=inf, loc=0.7, scale=0.3)", 0.70794454504857),
        ("erlang(stages=0.3/0.1, rate=1)", 3),
        (smp.Uniform(low=0.1 + 0.2, high=0.3), 0.3),
        (smp.Mixture(distributions=["deterministic(2)"] * 3, weights=[0.9, 0.1, 1 - 0.9 - 0.1]), 2),
    ],
)
def test_distributions_are_not_refused_for_rounding(distribution, mean):
    assert smp.solve(alternating(distribution, "deterministic(1)")).mtsf == pytest.approx(
        mean, rel=1e-12
    )


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_distribution_that_reads_last_rounds_alike_in_both_solvers(method):
    model = alternating("deterministic(0.3)", "deterministic(floor(last(life)/0.1))")
    result = smp.solve(model, method=method, precision=0.01)
    assert result.mean_down_time == pytest.approx(3, rel=0.02)
