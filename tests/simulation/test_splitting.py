"""Rare failures are reached by splitting, with no tuning."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import smp
from smp.simulation.rare.splitting import few_batches_dominate
from tests import reliable_models as reliable
from tests.helpers import model_of


def assert_near(result, truths, precision):
    for name, truth in truths.items():
        assert abs(result.measures[name] - truth) <= 2 * result.errors[name], name
        assert result.errors[name] <= 1.2 * precision * truth, name


@pytest.mark.parametrize(
    ("case", "most_states"),
    [
        (reliable.wearing_disks(), 1000),
        (reliable.wearing_disks(), 1),
        (reliable.four_in_parallel(1e-6), 1000),
        (reliable.cold_pair(1e-7, "lognormal(mu=-0.5, sigma=1)"), 1),
        (reliable.independent(12, 8, scale=2e5), 1),
    ],
)
def test_rare_failures_meet_their_formulas(case, most_states):
    result = smp.simulate(case[0], precision=0.1, max_states=most_states)
    assert_near(result, case[1], 0.1)
    assert result.simulation["technique"] == "splitting" and "splitting" in result.explanation
    assert result.warnings == []


def test_common_failures_take_plain_runs():
    result = smp.simulate(reliable.cold_pair(0.3)[0], precision=0.05)
    assert result.simulation["technique"] == "plain" and "splitting" not in result.explanation


def test_the_effort_barely_grows_with_rarity():
    events = [
        smp.simulate(reliable.four_in_parallel(rate)[0], precision=0.05).simulation["events"]
        for rate in (1e-3, 1e-12)
    ]
    assert events[1] < 3 * events[0]


def test_a_tiny_unreliability_at_each_time():
    times = [100, 1000]
    model, truths = reliable.never_mended(1)[0], [reliable.never_mended(t)[1] for t in times]
    curves = smp.transient(model, times, method="simulation", precision=0.1)
    errors = curves.errors["unreliability"]
    assert (np.abs(curves.unreliability - truths) <= 2 * errors).all()
    assert (errors <= 0.12 * np.array(truths)).all() and "splitting" in curves.explanation


def test_a_fraction_near_1_is_not_given_as_certain():
    model = reliable.four_in_parallel(1e-4)[0]
    model.add_measure("ready", "mean(working(unit) > 2)")
    exact, found = (
        smp.transient(model, [3], method=m, precision=0.1) for m in ("exact", "simulation")
    )
    assert abs(found.measures["ready"] - exact.measures["ready"]) <= found.errors["ready"]


def test_a_seed_gives_the_same_digits_on_any_workers():
    model = reliable.wearing_disks()[0]
    with ThreadPoolExecutor(3) as pool:
        one, other = (
            smp.simulate(model, seed=4, precision=0.3, max_states=1, **how).to_dict()
            for how in ({"jobs": 1}, {"executor": pool})
        )
    assert one == other and one["simulation"]["technique"] == "splitting"


def test_a_few_weights_are_noticed():
    even = np.random.default_rng(0).gamma(20, size=64)
    assert not few_batches_dominate(even)
    assert few_batches_dominate(np.append(even[1:], 500)) and few_batches_dominate(
        even * (np.arange(64) < 9)
    )


def test_the_end_of_a_budget_says_what_was_reached_and_what_would_help():
    model = reliable.four_in_parallel(1e-6)[0]
    short = smp.simulate(model, precision=0.02, budget=1e6).warnings[-1]
    assert "% for unavailability" in short and "should be enough" in short
    budget = float(short.split("--budget ")[1].split()[0])
    assert smp.simulate(model, precision=0.02, budget=budget).simulation["reached"]
    hopeless = smp.simulate(model, precision=1e-7, budget=1e6).warnings[-1]
    assert "no budget within reach" in hopeless and "--budget" not in hopeless


def test_an_obstacle_to_splitting_is_named():
    model = model_of("""\
        states: {sound: up, flawed: up, lost: failed}
        initial: {sound: 1 - 1e-9, flawed: 1e-9}
        transitions:
          - {from: sound, to: flawed, rate: 1e-9}
          - {from: sound, to: sound, rate: 1}
          - {from: flawed, to: sound, rate: 1}
          - {from: flawed, to: lost, rate: 1e-5}
          - {from: lost, to: sound, rate: 1}
    """)
    result = smp.simulate(model, budget=2e6)
    assert "an initial state is itself rare" in result.warnings[-1]
    assert result.simulation["technique"] == "plain" and result.errors["mtsf"] == np.inf
