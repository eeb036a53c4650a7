"""A smooth spike in a formula counts, however narrow it is."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special

import smp
from tests.helpers import model_of

# Each rate, and its integral from age 0, in terms of x = (age - 37)/w.
SPIKES = {
    "exp(-((age(life) - 37)/w)^2)/w": lambda x, w: (
        math.sqrt(math.pi) / 2 * (special.erf(x) + special.erf(37 / w))
    ),
    "1/(w + (age(life) - 37)^2/w)": lambda x, w: np.arctan(x) + np.arctan(37 / w),
    "exp(-abs(age(life) - 37)/w)/w": lambda x, w: (
        np.sign(x) * -np.expm1(-abs(x)) - np.expm1(-37 / w)
    ),
    "exp((37 - age(life))/w)/w if age(life) > 37 else 0": lambda x, w: -np.expm1(-max(x, 0)),
    "exp(log(age(life)/37)*37/w - (age(life)/37)^(37/w))*37/w/age(life)": lambda x, w: (
        -np.expm1(-np.exp(min(np.log1p(x * w / 37) * 37 / w, 700)))
    ),
    "exp(-age(life)*(1/w))*(1/w) + 0.01": lambda x, w: -np.expm1(-x - 37 / w) + 0.01 * (37 + x * w),
}


def racing(rate, width):
    return model_of(f"""\
        parameters: {{w: {width}}}
        clocks: {{life: "weibull(shape=2, scale=100)"}}
        states: {{ok: up, bad: failed}}
        transitions:
          - {{from: ok, to: bad, clock: life}}
          - {{from: ok, to: bad, rate: "{rate}"}}
          - {{from: bad, to: ok, rate: 1}}
    """)


def survival(rate, width, age):
    return math.exp(-((age / 100) ** 2) - SPIKES[rate]((age - 37) / width, width))


@pytest.mark.parametrize("width", [3, 0.1, 1e-5])
@pytest.mark.parametrize("rate", SPIKES)
def test_a_spike_of_risk(rate, width):
    steps = width * 2.0 ** np.arange(-1, 30)
    edges = np.unique(np.concatenate([[0, 37, 700], steps, 37 + steps, 37 - steps]).clip(0, 700))
    mean = sum(
        integrate.fixed_quad(np.vectorize(lambda a: survival(rate, width, a)), *ends, n=40)[0]
        for ends in pairwise(edges)
    )
    found = smp.solve(racing(rate, width), method="exact")
    assert found.mtsf == pytest.approx(mean, rel=1e-8)
    assert abs(found.mtsf - mean) <= found.errors["mtsf"] + 1e-9 * mean


def test_a_spike_as_narrow_as_the_rounding_of_an_age_is_refused():
    with pytest.raises(smp.ModelError, match="too narrow for the digits"):
        smp.solve(racing(next(iter(SPIKES)), 1e-10), method="exact")


@pytest.mark.parametrize(("width", "method"), [(3, "exact"), (0.05, "auto")])
def test_a_spike_over_time(width, method):
    rate, times = next(iter(SPIKES)), [30, 37.01, 50]
    found = smp.transient(racing(rate, width), times, method=method, precision=0.02)
    truth = [survival(rate, width, time) for time in times]
    assert (np.abs(found.reliability - truth) <= 2 * found.errors["reliability"]).all()


def test_a_spike_in_a_share():
    model = model_of("""\
        clocks: {life: "uniform(low=0, high=100)"}
        states: {ok: up, bad: failed}
        transitions:
          - {from: ok, to: bad, clock: life, probability: "exp(-(1000*(age(life) - 37))^2)"}
          - {from: ok, to: ok, clock: life, probability: "1 - exp(-(1000*(age(life) - 37))^2)"}
          - {from: bad, to: ok, rate: 1}
    """)
    assert smp.solve(model, method="exact").mtsf == pytest.approx(5e6 / math.sqrt(math.pi), 1e-8)


def test_a_spike_along_two_ages_is_refused_by_name_and_a_broad_formula_is_not():
    def model(rate):
        return model_of(f"""\
            clocks: {{life: "weibull(shape=2, scale=100)", run: stopwatch}}
            states: {{ok: up, bad: failed}}
            transitions:
              - {{from: ok, to: bad, clock: life}}
              - {{from: ok, to: bad, rate: "{rate}"}}
              - {{from: bad, to: ok, rate: 1, restart: [run]}}
        """)

    with pytest.raises(smp.ModelError, match="changes sharply by two ages at once"):
        smp.solve(model("exp(-(100*(age(life) + age(run) - 74))^2)"), method="exact")
    broad = smp.solve(model("((age(life) + age(run))/2)^1/5000"), method="exact")
    assert broad.mtsf == pytest.approx(100 / math.sqrt(2) * math.gamma(1.5), rel=1e-8)
