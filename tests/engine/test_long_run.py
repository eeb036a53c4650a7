import copy
import math
import re

import mpmath
import networkx
import numpy as np
import pytest
from scipy import special

import smp
from smp.formats.storage import bundled_files
from tests import large_models
from tests.helpers import alternating, assert_honest, assert_measure, model_of, race
from tests.random_models import random_model


def parallel_units(law, lam):
    model = smp.Model("Four in parallel")
    model.add_clock("repair", law)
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


@pytest.mark.parametrize("unit", [1e-12, 1, 1e15])
@pytest.mark.parametrize("shape", [0.1, 0.4, 2.5, 300])
def test_weibulls_race_in_any_time_unit(shape, unit):
    """The least of two Weibulls of one shape is a Weibull."""
    ratio = 1.5 ** (1 / shape)
    result = smp.solve(
        race(
            f"weibull(shape={shape}, scale={unit * ratio})", f"weibull(shape={shape}, scale={unit})"
        )
    )
    run = unit * 0.6 ** (1 / shape) * math.gamma(1 + 1 / shape)
    assert_measure(result, "mtsf", (run + 0.6) / 0.4)


@pytest.mark.parametrize(
    ("law", "transform"),
    [
        ("gamma(shape=1e8, rate=100)", lambda s: math.exp(-1e8 * math.log1p(s / 100))),
        (
            "inverse_gaussian(mean=1e6, shape=1e16)",
            lambda s: math.exp(-2e6 * s / (1 + math.sqrt(1 + 2e-4 * s))),
        ),
        ("uniform(low=1e6, high=1000001)", lambda s: math.exp(-1e6 * s) * -math.expm1(-s) / s),
        ("gamma(shape=0.2, rate=1, shift=1e6)", lambda s: math.exp(-1e6 * s) * (1 + s) ** -0.2),
    ],
)
@pytest.mark.parametrize("rate", [1e-6, 5e-5])
def test_a_sharp_peak_far_from_zero(law, transform, rate):
    result, chance = smp.solve(race(law, f"exponential(rate={rate})")), transform(rate)
    assert_measure(result, "mtsf", (1 - chance) * (1 / rate + 1) / chance, 1e-8)
    assert result.embedded_matrix["racing"]["lost"] == pytest.approx(chance, rel=1e-9, abs=0)


@pytest.mark.parametrize(("one", "other"), [(0.6, 0.7), (0.5, 0.51), (2, 3)])
def test_heavy_tails_race(one, other):
    """The least of two Lomax laws of one scale is a Lomax law."""
    result = smp.solve(race(f"lomax(shape={one}, scale=5)", f"lomax(shape={other}, scale=5)"))
    assert_measure(result, "unavailability", 1 / (1 + 5 / (one + other - 1)))


def test_both_far_tails_at_once():
    result = smp.solve(race("lognormal(mu=1.5, sigma=0.1)", "lognormal(mu=0, sigma=0.1)"))
    assert result.embedded_matrix["racing"]["lost"] == pytest.approx(
        special.ndtr(-15 / math.sqrt(2)), rel=1e-9, abs=0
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


def test_fast_switching_under_a_slow_heavy_clock():
    """The chance of each phase when the clock fires is 3/4 or 1/4, to within 1e-12."""
    model = model_of("""\
        clocks: {slow: 'lomax(shape=1.5, scale=1e6)'}
        states: {a: up, b: down, end: failed}
        transitions:
          - {from: a, to: b, rate: 1e6}
          - {from: b, to: a, rate: 3e6}
          - {from: a, to: end, clock: slow}
          - {from: b, to: end, clock: slow}
          - {from: end, to: a, rate: 5e-7}
    """)
    result = smp.solve(model)
    assert (result.availability, result.mtsf) == pytest.approx((0.375, 2e6), rel=1e-9)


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
    model = model_of("""\
        states: {new: up, on: up, off: failed, retired: down}
        transitions:
          - {from: new, to: on, rate: 3}
          - {from: new, to: retired, rate: 1}
          - {from: on, to: off, clock: deterministic(9)}
          - {from: off, to: on, clock: deterministic(1)}
    """)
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


def test_regeneration_points_sojourns_and_cycles():
    result = smp.solve(smp.load("correlated-pm-marginal"))
    lasts = math.exp((1 - math.sqrt(1 + 2 * 0.81 * 0.05)) / 0.9)
    assert (result.mean_sojourn["S2"], result.mean_cycle["S2"]) == pytest.approx(
        ((1 - lasts) / 0.05, 0.9), rel=1e-10
    )
    assert smp.check(smp.load("correlated-pm")).regenerative_states == ["S0", "S2", "S3", "S4"]


@pytest.mark.parametrize(("priority", "mtsf"), [(1, 3), (-1, np.inf)])
def test_priority_decides_a_tie(priority, mtsf):
    assert smp.solve(race("deterministic(3)", "deterministic(3)", priority)).mtsf == pytest.approx(
        mtsf, rel=1e-15
    )


def test_a_clock_that_loses_a_tie_still_fires_if_it_runs_on():
    model = model_of("""\
        clocks: {first: {time: deterministic(2), priority: 1}, second: geometric(p=0.5)}
        states: {a: up, b: failed, c: up}
        transitions:
          - {from: a, to: b, clock: first}
          - {from: a, to: c, clock: second}
          - {from: b, to: c, clock: second}
          - {from: c, to: a}
    """)
    result = smp.solve(model)
    # Half the cycles, of mean length 2, enter b; they spend E[X - 2 | X >= 2] = 1 there.
    assert (result.failure_frequency, result.unavailability) == pytest.approx((0.25, 0.25))


def test_an_arrow_s_own_clock_is_new_at_every_entry():
    text = (
        "clocks: {{named: deterministic(1)}}\nstates: {{a: up, b: failed}}\ntransitions: [{{from: "
        "a, to: a, rate: 2}}, {{from: a, to: b, clock: {}}}]"
    )
    assert smp.solve(model_of(text.format("named"))).mtsf == pytest.approx(1)
    assert smp.solve(model_of(text.format("deterministic(1)"))).mtsf == pytest.approx(
        math.expm1(2) / 2
    )


DEPENDENT = """\
    clocks:
      run: exponential(rate=1)
      fix: deterministic(last(run)/2)
      rest: exponential(mean=3*last(fix))
    states: {working: up, fixing: failed, resting: down}
    transitions:
      - {from: working, to: working, rate: 3, restart: [run]}
      - {from: working, to: fixing, clock: run}
      - {from: fixing, to: AFTER, clock: fix}
      - {from: resting, to: working, clock: rest}
"""


@pytest.mark.parametrize(("after", "stop"), [("working", 1 / 8), ("resting", 1 / 2)])
def test_a_winning_length_is_not_distributed_as_its_clock(after, stop):
    """The run wins with a mean length of 1/4, not 1."""
    assert_measure(
        smp.solve(model_of(DEPENDENT.replace("AFTER", after)), method="exact"),
        "availability",
        1 / (1 + stop),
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


def test_a_refusal_names_the_clock_and_the_arrow():
    with pytest.raises(
        smp.ModelError, match="'life' starts on the arrow working -> working while 'calendar'"
    ):
        smp.solve(smp.load("block-replacement"), method="exact")


def test_a_long_queue_with_fixed_service():
    """The value is from the chain at departures in 120 digits."""
    result = smp.solve(large_models.queue(100, "deterministic(1)"))
    assert_honest(result.unavailability, result.errors["unavailability"], 5.18343592704415e-20)


@pytest.mark.parametrize(
    ("law", "square"), [("gamma(shape=0.5, scale=2)", 3), ("lognormal(mean=1, sd=0.5)", 1.25)]
)
def test_a_queue_of_2000_meets_pollaczek_and_khinchine(law, square):
    result = smp.solve(large_models.queue(2000, law, 0.7))
    assert result.measures["backlog"] == pytest.approx(0.7 + 0.49 * square / 0.6, rel=1e-9)


def test_a_general_crew_agrees_with_its_stages():
    model, staged = (
        large_models.crew(7, "gamma(shape=2, scale=1)"),
        large_models.crew(7, "exponential(rate=1)"),
    )
    staged.add_variable("stage", 1)
    for index, rule in enumerate(staged.rules[:]):
        if rule.clock:
            staged.add_rule(f"({rule.when}) and stage", {**dict(rule.updates), "stage": 0}, rate=1)
            staged.rules[index] = type(rule)(
                when=f"({rule.when}) and not stage", rate="1", updates=(("stage", "1"),)
            )
    assert smp.solve(model).measures == pytest.approx(smp.solve(staged).measures, rel=1e-10)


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
    "law",
    [
        "weibull(shape=1, scale=1/{})",
        "weibull(shape=1 + 1e-13, scale=1/{})",
        "scipy.weibull_min(c=1, scale=1/{})",
    ],
)
def test_a_weibull_of_shape_1_is_the_exponential(law):
    text = bundled_files()["spare-unit"].read_text()
    other = re.sub(r"exponential\(rate=(\w+)\)", lambda found: law.format(found[1]), text)
    values = {"nu": 2.3}
    assert smp.solve(model_of(other), values).measures == pytest.approx(
        smp.solve(model_of(text), values).measures, rel=1e-10
    )


def test_a_fixed_delay_ends_a_lone_state_entered_in_mid_period():
    """A defect arises, and leads to failure unless the next inspection finds it first."""
    model = model_of("""
        clocks: {test: deterministic(2), life: "weibull(shape=2, scale=1.5)"}
        states: {good: up, worn: up, broken: failed}
        transitions:
          - {from: good, to: worn, clock: life}
          - {from: good, to: good, clock: test, restart: [life]}
          - {from: worn, to: good, clock: test}
          - {from: worn, to: broken, rate: 0.7}
          - {from: broken, to: good, rate: 3}
    """)

    def survival(t):
        return mpmath.exp(-((t / 1.5) ** 2))

    fails = mpmath.quad(lambda t: t / 1.125 * survival(t) * -mpmath.expm1(0.7 * (t - 2)), [0, 2])
    up = mpmath.quad(survival, [0, 2]) + fails / 0.7
    result = smp.solve(model)
    assert_measure(result, "mtsf", float(up / fails))
    assert_measure(result, "availability", float(up / (up + fails / 3)))
