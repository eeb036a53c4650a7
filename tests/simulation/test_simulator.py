import _thread
import math
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

import smp
from tests.benchmarks.coverage import CASES, coverage
from tests.engine.steady_state.test_measures import parallel_units
from tests.helpers import alternating, model_of


@pytest.mark.parametrize("case", [case for case in CASES if case != "three pairs"])
def test_most_intervals_cover(case):
    # Of 20 true 95% intervals, five or more miss in 3 trials of 1,000.
    assert min(coverage(case, seeds=20)[0].values()) >= 0.8


def test_a_small_budget_goes_into_long_runs_so_that_the_start_is_forgotten():
    model = model_of("""\
        variables: {queued: {max: 6}}
        failed: queued == 6
        rules:
          - {when: queued < 6, rate: 1.3, set: {queued: queued + 1}}
          - {when: queued > 0, rate: 1, set: {queued: queued - 1}}
        measures: {idle: mean(queued == 0)}
    """)
    runs = [smp.simulate(model, seed=seed, budget=2e5, jobs=1) for seed in range(20)]
    idle = np.mean([run.measures["idle"] for run in runs])
    assert idle == pytest.approx(1 / sum(1.3**k for k in range(7)), rel=0.04)


@pytest.mark.filterwarnings("error")
def test_ctrl_c_stops_a_run_whose_distribution_is_sampled_in_python(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    model = alternating("scipy.fisk(c=4)", "deterministic(1)")
    smp.simulate(model, precision=0.1, jobs=1)
    for _ in range(5):
        with suppress(KeyboardInterrupt):  # raised if it comes before there is a first answer
            threading.Timer(0.1, _thread.interrupt_main).start()
            result = smp.simulate(model, precision=1e-9, budget=1e9, jobs=1)
            assert "an interrupt ended the simulation" in result.warnings[-1]


def test_an_event_never_seen_gives_a_bound_and_a_warning():
    result = smp.simulate(parallel_units("deterministic(1)", 1e-6), budget=9e5)
    assert result.unavailability == 0 and 1e-24 < result.errors["unavailability"] < 1e-6
    assert result.errors["failure_frequency"] > 0 and result.errors["mtsf"] == math.inf
    text = "\n".join(result.warnings)
    assert "never seen" in text and "lower bound" in text and "budget" in text
    assert not result.simulation["reached"] and result.simulation["events"] < 1.3e6


def test_a_seed_gives_one_result_on_any_workers():
    model = smp.load("hot-standby")
    with ThreadPoolExecutor(3) as pool:
        runs = [
            smp.simulate(model, seed=4, precision=0.03, **how)
            for how in ({"jobs": 1}, {"jobs": 2}, {"executor": pool})
        ]
    assert runs[0].to_dict() == runs[1].to_dict() == runs[2].to_dict()
    assert smp.simulate(model, seed=5, precision=0.03).mtsf != runs[0].mtsf


@pytest.mark.parametrize(
    ("name", "truths", "culprit"),
    [
        # From the power series of the Weibull renewal function.
        (
            "block-replacement",
            {"cost": 0.254915089877913},
            "'life' starts on the transition working -> working",
        ),
        # From a Nystrom solution of the renewal equation.
        (
            "spare-unit-dependent",
            {"availability": 0.945010741942548, "mtsf": 59.1776877336932},
            "last(",
        ),
    ],
)
def test_overlapping_clocks_by_both_methods(name, truths, culprit):
    solved, result = smp.solve(smp.load(name)), smp.simulate(smp.load(name), precision=0.005)
    assert solved.method == "supplementary-variables" and culprit in solved.explanation
    assert result.simulation["reached"]
    for measure, truth in truths.items():
        assert abs(solved.measures[measure] - truth) <= solved.errors[measure] <= 1e-6 * truth
        assert abs(result.measures[measure] - truth) <= 2 * result.errors[measure] <= 0.0101 * truth


@pytest.mark.parametrize(
    "repair",
    [
        "deterministic(max(last(life), 1) - (1 - last(life) if 0 < last(life) <= 1 and not 0 "
        "else 0))",
        "gamma(shape=2, scale=exp(log(sqrt(abs(-last(life))^2)))/2)",
        "scipy.uniform(scale=2*last(life))",
    ],
)
def test_distributions_that_read_last(repair):
    """Each has the mean of the life before it, so the unit is up for half of the time."""
    result = smp.simulate(alternating("uniform(low=0, high=2)", repair), precision=0.05, budget=1e7)
    assert abs(result.availability - 0.5) <= 2 * result.errors["availability"] < 0.06


@pytest.mark.parametrize("solver", [smp.solve, smp.simulate])
def test_a_dependent_distribution_that_leaves_its_domain(solver):
    with pytest.raises(smp.ModelError, match=r"clock 'repair'.*mean is -"):
        solver(alternating("exponential(rate=1)", "exponential(mean=1 - last(life))"))


def test_a_loop_that_takes_no_time_only_through_its_values():
    with pytest.raises(smp.ModelError, match="no time going by"):
        smp.simulate(
            model_of("""\
            clocks: {first: deterministic(1), again: deterministic(0*last(first))}
            states: {a: up, b: up}
            transitions: [{from: a, to: b, clock: first}, {from: b, to: b, clock: again}]
        """)
        )


def test_verify_flags_a_wrong_engine(monkeypatch):
    model = alternating("weibull(shape=2, scale=3)", "deterministic(1)")
    assert all(
        row["agrees"] for row in smp.solve(model, verify=True, precision=0.01).verification.values()
    )
    monkeypatch.setattr(
        "smp.distributions.families.weibull.WeibullDistribution._mean", lambda *_: 3.0
    )
    result = smp.solve(model, verify=True, precision=0.01)
    assert result.verification["mtsf"]["agrees"] is False and "DISAGREES" in repr(result)
