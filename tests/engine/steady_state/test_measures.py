import copy
import math
import re

import mpmath
import networkx
import numpy as np
import pytest

import smp
from smp.formats.storage import bundled_files
from tests.helpers import TWO_FATES, alternating, assert_measure, model_of
from tests.random_models import random_model


def parallel_units(distribution, lam):
    model = smp.Model("Four in parallel")
    model.add_clock("repair", distribution)
    for out in range(5):
        model.add_state(out, "failed" if out == 4 else "up")
    for out in range(4):
        model.add_transition(out, out + 1, rate=(4 - out) * lam)
        model.add_transition(out + 1, out, clock="repair")
    return model


def test_an_unavailability_of_1e_minus_24():
    """The values are from pure-birth transition probabilities in 150 digits."""
    result = smp.solve(parallel_units("deterministic(1)", 1e-6))
    assert result.unavailability == pytest.approx(1.0000037999952e-24, rel=1e-12, abs=0)
    assert result.mtsf == pytest.approx(2.4999987500175e23, rel=1e-12)
    weights = np.cumprod([1, 4e-6, 3e-6, 2e-6, 1e-6])
    assert_measure(
        smp.solve(parallel_units("exponential(rate=1)", 1e-6)),
        "unavailability",
        weights[4] / weights.sum(),
    )


@pytest.mark.parametrize("repair", ["lomax(shape=0.9, scale=1)", "scipy.pareto(b=1)"])
def test_a_repair_with_no_finite_mean_takes_all_the_time(repair):
    result = smp.solve(alternating("deterministic(2)", repair))
    assert (result.availability, result.mean_up_time, result.mean_down_time, result.mtsf) == (
        0,
        2,
        np.inf,
        2,
    )


def test_a_classical_kernel():
    model = model_of("""\
        states: {good: up, broken: failed}
        transitions:
          - {from: good, to: good, probability: 0.8, holding: deterministic(10)}
          - {from: good, to: broken, probability: 0.2, holding: exponential(mean=5)}
          - {from: broken, to: good, probability: 0.5, holding: deterministic(4)}
          - {from: broken, to: good, probability: 0.5}
    """)
    result = smp.solve(model)
    assert (result.method, result.state_count) == ("semi-markov", 2)
    assert_measure(result, "availability", 45 / 47)
    assert result.embedded_matrix["good"] == pytest.approx({"good": 0.8, "broken": 0.2})
    assert result.embedded_stationary == pytest.approx({"good": 5 / 6, "broken": 1 / 6})
    assert result.mean_sojourn == result.mean_cycle == pytest.approx({"good": 9, "broken": 2})


def test_reducible_and_periodic():
    model = model_of(TWO_FATES)
    result = smp.solve(model)
    assert (result.availability, result.mtsf, result.failure_frequency) == pytest.approx(
        (0.675, np.inf, 0.075)
    )
    model.initial = {"on": 0.5, "off": 0.5}
    assert (smp.solve(model).availability, smp.solve(model).mtsf) == pytest.approx((0.9, 4.5))


def test_absorbing():
    result = smp.solve(alternating("weibull(shape=2, scale=1)", "deterministic(inf)"))
    mean = math.sqrt(math.pi) / 2
    assert list(result.measures.values())[:6] == pytest.approx([0, 1, mean, 0, mean, np.inf])


def test_the_mean_of_a_long_discrete_weibull():
    mean = mpmath.nsum(
        lambda k: mpmath.mpf(0.9) ** (k**0.3), [0, mpmath.inf], method="euler-maclaurin"
    )
    assert smp.solve(
        alternating("discrete_weibull(q=0.9, shape=0.3)", "deterministic(1)")
    ).mtsf == pytest.approx(float(mean), rel=1e-9)


def exact_random_models(count):
    for seed in range(5000, 5000 + count):
        model = random_model(seed, dependent=False)
        model.measures.pop("window", None)
        try:
            yield model, smp.solve(model, method="exact")
        except smp.ModelError:
            continue


def test_probabilities_sum_to_one_and_names_and_order_do_not_matter():
    solved = list(exact_random_models(60))
    assert len(solved) > 30
    for model, result in solved:
        assert sum(result.state_probabilities.values()) == pytest.approx(1, abs=1e-12)
        other = copy.copy(model)
        other.initial = model.initial or "s0"
        other.states, other.transitions = (
            dict(reversed(model.states.items())),
            model.transitions[::-1],
        )
        other.clocks = dict(reversed(model.clocks.items()))
        graph = other.to_networkx()
        renamed = smp.Model.from_networkx(networkx.relabel_nodes(graph, {"s2": "z", "s3": "y"}))
        assert smp.solve(renamed).measures == pytest.approx(
            result.measures, rel=1e-9, abs=1e-14, nan_ok=True
        )


@pytest.mark.parametrize("seed", range(8))
def test_scaling_every_time_scales_mtsf(seed):
    rng = np.random.default_rng(seed)
    shape, factor = rng.uniform(0.5, 4), 10 ** rng.uniform(-12, 12)
    model = smp.load("two-servers")
    rates = {name: model.parameters[name] / factor for name in ("lambda1", "lambda", "mu1", "mu2")}
    plain, scaled = smp.solve(model, {"shape": shape}), smp.solve(model, {"shape": shape, **rates})
    assert (scaled.mtsf / factor, scaled.unavailability) == pytest.approx(
        (plain.mtsf, plain.unavailability), rel=1e-10
    )


@pytest.mark.parametrize(
    "distribution",
    [
        "weibull(shape=1, scale=1/{})",
        "weibull(shape=1 + 1e-13, scale=1/{})",
        "scipy.weibull_min(c=1, scale=1/{})",
    ],
)
def test_a_weibull_of_shape_1_is_the_exponential(distribution):
    text = bundled_files()["spare-unit"].read_text()
    other = re.sub(r"exponential\(rate=(\w+)\)", lambda found: distribution.format(found[1]), text)
    values = {"nu": 2.3}
    assert smp.solve(model_of(other), values).measures == pytest.approx(
        smp.solve(model_of(text), values).measures, rel=1e-10
    )
