import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import smp
from tests.engine.long_run.test_measures import parallel_units
from tests.helpers import alternating, model_of

SLOW_START = """\
    states: {new: down, a: up, b: failed}
    transitions:
      - {from: new, to: new, rate: 1}
      - {from: new, to: a, rate: 0.01}
      - {from: a, to: b, clock: 'weibull(shape=2, scale=2/sqrt(pi))'}
      - {from: b, to: a, rate: 1}
"""
# The start is a state of the closed class, but one that it stays in for long and seldom sees again.
BIASED_START = SLOW_START + "      - {from: b, to: new, rate: 0.002}\n"
TWO_FATES = """\
    states: {new: up, on: up, off: failed, retired: down}
    transitions:
      - {from: new, to: on, rate: 3}
      - {from: new, to: retired, rate: 1}
      - {from: on, to: off, clock: deterministic(9)}
      - {from: off, to: on, clock: deterministic(1)}
"""


@pytest.mark.parametrize(
    ("text", "truths"),
    [
        (SLOW_START, {"availability": 0.5, "mtsf": 101}),
        (BIASED_START, {"availability": 1.002 / 2.202}),
        (TWO_FATES, {"availability": 0.675}),
    ],
    ids=["slow start", "biased start", "two closed classes"],
)
def test_about_95_percent_of_intervals_cover(text, truths):
    model = model_of(text)
    runs = [
        smp.simulate(model, seed=seed, precision=0.05, budget=3e6, jobs=1) for seed in range(120)
    ]
    for name, truth in truths.items():
        covered = np.mean([abs(run.measures[name] - truth) <= run.errors[name] for run in runs])
        assert 0.9 <= covered < 1, name


def test_an_event_never_seen_gives_a_bound_and_a_warning():
    result = smp.simulate(parallel_units("deterministic(1)", 1e-6), budget=1e6)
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
            "'life' starts on the arrow working -> working",
        ),
        # From a Nystrom solution of the renewal equation.
        (
            "spare-unit-dependent",
            {"availability": 0.945010741942548, "mtsf": 59.1776877336932},
            "last(",
        ),
    ],
)
def test_auto_simulates_and_says_why(name, truths, culprit):
    result = smp.solve(smp.load(name), precision=0.005)
    assert (
        result.method == "simulation"
        and culprit in result.explanation
        and result.simulation["reached"]
    )
    for measure, truth in truths.items():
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
def test_laws_that_read_last(repair):
    """Each has the mean of the life before it, so the unit is up for half of the time."""
    result = smp.simulate(alternating("uniform(low=0, high=2)", repair), precision=0.05, budget=1e7)
    assert abs(result.availability - 0.5) <= 2 * result.errors["availability"] < 0.06


@pytest.mark.parametrize("solver", [smp.solve, smp.simulate])
def test_a_dependent_law_that_leaves_its_domain(solver):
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
    monkeypatch.setattr("smp.laws.families.weibull.Weibull._mean", lambda *_: 3.0)
    result = smp.solve(model, verify=True, precision=0.01)
    assert result.verification["mtsf"]["agrees"] is False and "DISAGREES" in repr(result)
