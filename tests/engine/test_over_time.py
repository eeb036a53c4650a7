import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import smp
from tests.engine.test_long_run import DEPENDENT, parallel_units
from tests.helpers import alternating, assert_honest, model_of


def assert_curve(result, name, truth, atol=1e-9):
    assert_honest(getattr(result, name), result.errors[name] + 1e-15, truth, 1e-6, atol)


def inverted(transform, times):
    with mpmath.workdps(30):
        return [float(mpmath.invertlaplace(transform, t, method="talbot")) for t in times]


def test_markov_at_zero_unsorted_and_far_out():
    times = np.array([5, 0, 1e9, 0.01, 5])
    result = smp.transient(alternating("exponential(rate=1)", "exponential(rate=3)"), times)
    assert_curve(result, "availability", 0.75 + 0.25 * np.exp(-4 * times))
    assert_curve(result, "reliability", np.exp(-times))
    assert result.measures["failures"] == pytest.approx(
        0.75 + 0.25 * special.exprel(-4 * times), rel=1e-12
    )


@pytest.mark.parametrize("times", [[-1], [math.inf], [math.nan], [], "soon"])
def test_bad_times(times):
    with pytest.raises(smp.ModelError, match="time"):
        smp.transient(smp.load("post-repair"), times)


@pytest.mark.parametrize("delay", [1, math.pi / 3])
def test_beside_the_corners_of_a_fixed_repair(delay):
    """A(t) is a finite Poisson series."""
    times = delay * np.array([0, 0.5, 1 - 1e-9, 1, 1.0001, 2, 2.5, 10])
    result = smp.transient(alternating("exponential(rate=0.5)", f"deterministic({delay!r})"), times)
    truth = [
        sum(stats.poisson.pmf(n, 0.5 * (t - n * delay)) for n in range(int(t / delay) + 1))
        for t in times
    ]
    assert_curve(result, "availability", truth)
    assert result.measures["failures"][0] == pytest.approx(0.5)


def test_two_delays_with_no_common_unit():
    """Cycles of 1 + X up, sqrt(2) down: A(t) = sum of P(n cycles ended, the next is up)."""
    cycle, times = 1 + math.sqrt(2), [0.99, 1.01, 2.41, 2.42, 3.4, 3.43, 7.3, 20]

    def started(n, t):
        return stats.gamma.cdf(t - n * cycle, n) if n else 1.0

    truth = [
        sum(started(n, t) - stats.gamma.cdf(t - n * cycle - 1, n + 1) for n in range(12))
        for t in times
    ]
    result = smp.transient(
        alternating("exponential(rate=1, shift=1)", "deterministic(sqrt(2))"), times
    )
    assert_curve(result, "availability", truth)


def test_jumps_are_right_continuous_even_after_a_million_cycles():
    times = [0.3 - 1e-9, 0.1 + 0.2, 0.4, 400_000.29, 400_000.3, 400_000.4]
    result = smp.transient(alternating("deterministic(0.3)", "deterministic(0.1)"), times)
    assert result.availability == pytest.approx([1, 0, 1, 1, 0, 1], abs=1e-9)
    assert result.measures["failures"] * times == pytest.approx(
        [0, 1, 1, 1e6, 1e6 + 1, 1e6 + 1], rel=1e-9
    )


def test_a_lasting_oscillation_is_not_averaged_away():
    """Gamma times of one rate add up, so A(t) is a sum of differences."""
    times, n = np.array([300.3, 1000.95]), np.arange(1, 1100)[:, None]
    truth = 1 - (
        special.gammainc(10_000 * n - 1000, 1e4 * times) - special.gammainc(10_000 * n, 1e4 * times)
    ).sum(axis=0)
    result = smp.transient(
        alternating("gamma(shape=9000, rate=1e4)", "gamma(shape=1000, rate=1e4)"), [*times, 1e6]
    )
    assert abs(truth[1] - 0.9) > 0.02
    assert_curve(result, "availability", [*truth, 0.9])


def test_densities_that_are_infinite_at_zero():
    times = [1e-6, 0.01, 1, 30, 1e6]
    result = smp.transient(
        alternating("gamma(shape=0.4, rate=1)", "gamma(shape=0.7, rate=2)"), [0, *times]
    )
    truth = inverted(
        lambda s: (1 - (1 + s) ** -0.4) / s / (1 - (1 + s) ** -0.4 * (1 + s / 2) ** -0.7), times
    )
    assert_curve(result, "availability", [1, *truth])
    assert result.measures["failures"][0] == math.inf


def test_the_weibull_renewal_function():
    """The value is from the power series of Smith and Leadbetter."""
    result = smp.transient(alternating("weibull(shape=3, scale=150)", "deterministic(0)"), [450])
    assert 450 * result.measures["failures"][0] == pytest.approx(2.924774922838, abs=1e-9)


def test_a_tiny_unavailability_keeps_its_relative_accuracy():
    result = smp.transient(parallel_units("deterministic(1)", 1e-6), [0.1, 0.9, 1e6, 1e23])
    truth = [(-math.expm1(-1e-7)) ** 4, (-math.expm1(-9e-7)) ** 4, *[1.0000037999952e-24] * 2]
    assert_honest(result.unavailability, result.errors["unavailability"], truth, 1e-6)
    assert result.reliability[3] == pytest.approx(math.exp(-1e23 / 2.4999987500175e23), rel=1e-6)


def test_the_joint_law_of_a_run_and_its_sequel():
    """A cycle is a sum of pieces whose transforms are known, since the sequel is half the run."""
    times = [0.2, 1, 4]
    result = smp.transient(model_of(DEPENDENT.replace("AFTER", "working")), times, method="exact")
    assert_curve(
        result,
        "availability",
        inverted(lambda s: 1 / (s + 4) / (1 - 3 / (s + 4) - 1 / (4 + 1.5 * s)), times),
    )


def test_a_correlated_pair_by_its_transform():
    model = alternating(
        "exponential(rate=0.3)", "downton(given=last(life), rate_x=1, rate_y=2, correlation=0.7)"
    )
    times = [0.5, 3, 20]
    truth = inverted(lambda s: 1 / (s + 0.3) / (1 - 0.6 / ((1 + s) * (2 + s) - 1.4)), times)
    assert_curve(smp.transient(model, times), "availability", truth)


def test_whole_cycles():
    result = smp.transient(
        alternating("geometric(p=0.2)", "geometric(p=0.5)"), [0, 0.5, 1, 2, 7.9, 30_000]
    )
    assert_curve(result, "availability", 5 / 7 + 2 / 7 * 0.3 ** np.floor(result.times))


def test_an_accuracy_that_is_not_reached_is_stated(monkeypatch):
    monkeypatch.setattr("smp.engine.transient.renewal_equation._MOST_CELLS", 64)
    result = smp.transient(
        alternating("gamma(shape=9000, rate=1e4)", "gamma(shape=1000, rate=1e4)"), [300.3]
    )
    assert (
        "the accuracy reached for A(t)" in "".join(result.warnings)
        and result.errors["availability"][0] > 1e-3
    )


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        ("weibull(shape=2, scale=3)", stats.weibull_min(2, scale=3)),
        ("exponential(mean=2)", stats.expon(scale=2)),
        ("geometric(p=0.3)", stats.geom(0.3)),
        ("lomax(shape=1.5, scale=1)", stats.lomax(1.5)),
    ],
)
def test_deviation_and_quantiles_of_the_time_to_failure(law, twin):
    life = smp.transient(alternating(law, "deterministic(1)"), [1]).time_to_failure
    assert life["standard_deviation"] == pytest.approx(twin.std(), rel=1e-9)
    for share, value in life["quantiles"].items():
        assert_honest(value, life["errors"]["quantiles"][share], twin.ppf(float(share)), 1e-5)


def test_deviation_over_many_periods():
    """Age replacement: a geometric number of whole ages, then one life cut short."""
    twin, life = (
        stats.weibull_min(3, scale=150),
        smp.transient(smp.load("age-replacement"), [1]).time_to_failure,
    )
    chance = twin.cdf(100)
    mean, square = (twin.expect(lambda x, k=k: x**k, ub=100, conditional=True) for k in (1, 2))
    assert life["standard_deviation"] ** 2 == pytest.approx(
        1e4 * (1 - chance) / chance**2 + square - mean**2, rel=1e-8
    )


STANDBY = """\
    clocks: {repair: deterministic(2)}
    states: {two: up, one: up, none: failed}
    transitions:
      - {from: two, to: one, rate: 0.4}
      - {from: one, to: none, rate: 0.4}
      - {from: one, to: two, clock: repair}
      - {from: none, to: one, clock: repair}
"""


def test_periods_that_begin_in_mid_repair():
    times = np.array([0, 0.5, 1.9, 2, 3])
    result = smp.transient(model_of(STANDBY), times, periods=True)
    assert_curve(
        result, "down_period_survival", np.expm1(-0.4 * np.maximum(2 - times, 0)) / math.expm1(-0.8)
    )
    assert result.up_period_survival[:4] == pytest.approx(np.exp(-0.4 * times[:4]), rel=1e-8)


def window(model, text):
    model.measures.pop("window", None)
    model.add_measure("window", f"interval_reliability({text})")
    result = smp.solve(model, method="exact")
    return result.measures["window"], result.errors["window"]


def test_interval_reliability_across_regenerations():
    """In the long run it is the rate of up periods times the integral of their survival past x."""
    model = model_of(STANDBY)
    result, grid = smp.solve(model), np.linspace(0, 1, 41)
    pieces = [
        smp.transient(model, low + grid * width, periods=True).up_period_survival
        for low, width in ((0, 2), (2, 1))
    ]
    lost = 2 * integrate.simpson(pieces[0], x=grid) + integrate.simpson(pieces[1], x=grid)
    assert window(model, "3")[0] == pytest.approx(
        result.availability - result.failure_frequency * lost, rel=1e-8
    )
    assert window(model, "3, start=0")[0] == pytest.approx(
        smp.transient(model, [3]).reliability[0], rel=1e-8
    )
    assert window(model, "0, start=2.5")[0] == pytest.approx(
        smp.transient(model, [2.5]).availability[0], rel=1e-8
    )


@pytest.mark.parametrize("repair", ["exponential(rate=3)", "scipy.expon(scale=1/3)"])
@pytest.mark.parametrize(
    ("start", "mean_decay"),
    [
        ("inf", 0),
        ("0.3", math.exp(-1.2)),
        ("exponential(rate=2)", 1 / 3),
        ("uniform(low=0, high=1)", -math.expm1(-4) / 4),
        ("geometric(p=0.5)", 1 / (2 * math.exp(4) - 1)),
    ],
)
def test_interval_reliability_from_every_kind_of_start(repair, start, mean_decay):
    model = alternating("exponential(rate=1)", repair)
    value, error = window(model, f"0.5, start={start}")
    assert_honest(value, error, (0.75 + 0.25 * mean_decay) * math.exp(-0.5), 1e-6)
    assert window(model, f"0.5, start={start}, suspend=[life]")[0] == pytest.approx(
        0.75 + 0.25 * mean_decay, rel=1e-7
    )


def test_windows_and_periods_of_a_dependent_clock():
    """The stop is half of an exponential run of mean 1/4."""
    model = model_of(DEPENDENT.replace("AFTER", "working"))
    result = smp.transient(model, [0.1], periods=True, method="exact")
    assert (result.up_period_survival[0], result.down_period_survival[0]) == pytest.approx(
        (math.exp(-0.1), math.exp(-0.8)), rel=1e-7
    )
    assert window(model, "0.5")[0] == pytest.approx(8 / 9 * math.exp(-0.5), rel=1e-7)


def test_an_interval_that_spans_an_atom_after_another_clock_has_dropped_out():
    """Failure is final, so to be up throughout an interval is to be up at its end."""
    model = model_of("""
        clocks: {trial: deterministic(0.5), test: deterministic(1)}
        states: {watched: up, alone: up, broken: failed}
        transitions:
          - {from: watched, to: broken, clock: trial}
          - {from: watched, to: broken, clock: test}
          - {from: watched, to: alone, rate: 2}
          - {from: alone, to: broken, rate: 1}
          - {from: alone, to: watched, clock: test}
        measures: {window: "interval_reliability(0.5, start=0.7)"}
    """)
    at_the_test = 2 * math.exp(-1) * -math.expm1(-0.5)
    expected = at_the_test * (2 * math.exp(-0.2) - math.exp(-0.4))
    assert smp.solve(model).measures["window"] == pytest.approx(expected, rel=1e-7)


def irwin_hall_cdf(x, n):
    terms = ((-1) ** k * math.comb(n, k) * (x - k) ** n for k in range(min(int(x), n) + 1))
    return math.fsum(terms) / math.factorial(n)


@pytest.mark.parametrize("short", [0.1 + 0.2, 0.3, 0.7, 0.9])
def test_rounding_of_the_grid_loses_no_delay_at_the_end_of_a_period(short):
    """The common unit of the delays is 0.1 but for rounding. Up times add as Irwin-Hall."""
    model = alternating("uniform(low=0, high=1)", f"empirical(values=[{short!r}, 2])")
    expected = sum(
        stats.binom.pmf(long, n, 0.5) * (irwin_hall_cdf(up, n) - irwin_hall_cdf(up, n + 1))
        for n in range(30)
        for long in range(n + 1)
        if (up := 5.05 - 2 * long - short * (n - long)) > 0
    )
    assert_curve(smp.transient(model, [5.05]), "availability", [expected])


def test_a_time_on_the_shifted_origin_of_an_infinite_density():
    model = alternating("weibull(shape=0.3, scale=1, shift=0.3)", "deterministic(1)")
    found = smp.transient(model, [0.3, 0.1 + 0.2], quantiles=[])
    assert found.unreliability.tolist() == [0, 0]
    assert found.availability == pytest.approx([1, 1], abs=1e-9)
