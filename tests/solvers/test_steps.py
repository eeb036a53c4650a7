"""Discrete-time chains, against powers of their matrices and the formulas of random walks."""

import numpy as np
import pytest

import smp
from smp.linalg.powers import after_steps
from tests.helpers import assert_honest, assert_measure, model_of
from tests.large_models import walk

CHAIN = """\
    step: 0.5
    states: {good: up, worn: up, broken: failed}
    transitions:
      - {from: good, to: good, probability: 0.9}
      - {from: good, to: worn, probability: 0.1}
      - {from: worn, to: worn, probability: 0.7}
      - {from: worn, to: broken, probability: 0.3, tags: [failure]}
      - {from: broken, to: good}
    measures:
      worth: total(availability - 4*frequency(failure), discount=0.2)
      budget: total(fraction(worn), horizon=1.75)
      mission: reliability(2.2)
"""
STEP = np.array([[0.9, 0.1, 0], [0, 0.7, 0.3], [1, 0, 0]])
power = np.linalg.matrix_power


def test_the_long_run_and_queries():
    result, kept = smp.solve(model_of(CHAIN)), np.exp(-0.1)
    assert result.method == "discrete-time"
    assert_measure(result, "mtsf", 0.5 * (10 + 1 / 0.3))
    assert_measure(result, "unavailability", 1 / (11 + 1 / 0.3))
    earned = np.array([1, 1, 0]) * (1 - kept) / 0.2 - 4 * kept * np.array([0, 0.3, 0])
    assert_measure(result, "worth", np.linalg.solve(np.eye(3) - kept * STEP, earned)[0])
    worn = [power(STEP, count)[0, 1] for count in range(4)]
    assert_measure(result, "budget", np.dot(worn, [0.5, 0.5, 0.5, 0.25]))
    assert_measure(result, "mission", power(STEP[:2, :2], 4)[0].sum())


def test_curves_jump_at_each_step():
    counts = [0, 3, 4, 2000]
    curves = smp.transient(model_of(CHAIN), [0.49, 1.999, 2, 1000])
    assert curves.availability == pytest.approx([power(STEP, n)[0, :2].sum() for n in counts])
    truth = [power(STEP[:2, :2], n)[0].sum() for n in counts]
    assert curves.reliability == pytest.approx(truth, rel=1e-9, abs=0)


def test_the_simulator_takes_the_same_steps():
    result = smp.simulate(model_of(CHAIN), seed=2, precision=0.02)
    assert abs(result.mtsf - 0.5 * (10 + 1 / 0.3)) <= 2 * result.errors["mtsf"] < 0.5


def test_a_fair_walk_by_rules():
    """From a wall, it needs n(n + 1) steps on average to get n away."""
    assert_measure(smp.solve(walk(400, 1, step=2, drift=0)), "mtsf", 2 * 50 * 51)


@pytest.mark.parametrize("size", [40, 1500])
def test_a_million_steps_round_a_ring(size):
    """The ring has period 2, and its powers follow from a Fourier transform."""
    states, counts = np.arange(size), np.array([5.0, 40_001, 1e6])
    transitions = (
        np.tile(states, 2),
        np.append(states + 1, states - 1) % size,
        np.full(2 * size, 0.5),
    )
    first, readings = np.eye(size)[0], np.eye(size)[:, :2]
    now, before, *errors = after_steps(first, transitions, 0 * first, counts, readings)
    roots = np.cos(2 * np.pi * states.astype(np.longdouble) / size)
    powers = roots ** counts[:, None]
    sums = np.column_stack([counts, (1 - powers[:, 1:]) / (1 - roots[1:])])
    for found, error, modes in zip((now, before), errors, (powers, sums)):
        truth = np.fft.ifft(modes.astype(float)).real[:, :2]
        assert_honest(found, error + 1e-12 * truth.max(), truth, 1e-6, 1e-7)


def test_probabilities_alone_get_a_hint():
    timeless = CHAIN.replace("step: 0.5", "").split("measures")[0]
    with pytest.raises(smp.ModelError, match="step: 1"):
        smp.solve(model_of(timeless))
    ending = model_of(timeless.replace("- {from: broken, to: good}", ""))
    assert any("step: 1" in warning for warning in smp.solve(ending).warnings)


def test_the_step_is_saved_and_refused_by_name_where_it_cannot_go(tmp_path):
    smp.save(model_of(CHAIN), tmp_path / "chain.json")
    assert_measure(smp.solve(smp.load(tmp_path / "chain.json")), "mtsf", 0.5 * (10 + 1 / 0.3))
    with pytest.raises(smp.ModelError, match="step"):
        smp.save(model_of(CHAIN), tmp_path / "chain.prism")
    with pytest.raises(smp.ModelError, match=r"model.yaml:1\b.*step"):
        smp.solve(model_of(CHAIN.replace("step: 0.5", "step: -1")))
