import numpy as np
import pytest

import smp
from tests import large_models
from tests.helpers import assert_measure, model_of


def test_states_are_the_reachable_values():
    model = model_of("""\
        variables: {broken: {max: 9}, phase: {min: 1, max: 2, initial: 2}}
        failed: broken == 4
        down: phase == 1
        rules:
          - {when: broken < 4, rate: 1, set: {broken: broken + 2, phase: 3 - phase}}
          - {rate: broken, set: {broken: broken - 2, phase: 3 - phase}}
        measures: {middle: 'fraction("broken=2,phase=1")', level: mean(broken)}
    """)
    result = smp.solve(model)
    expected = {"broken=2,phase=1": 4 / 13, "broken=0,phase=2": 8 / 13, "broken=4,phase=2": 1 / 13}
    assert result.state_probabilities == pytest.approx(expected)
    assert (
        result.availability,
        result.measures["middle"],
        result.measures["level"],
    ) == pytest.approx((8 / 13, 4 / 13, 12 / 13))


def test_an_update_out_of_range_names_the_rule_and_the_state():
    model = model_of("variables: {x: {max: 3}}\nrules:\n  - {rate: 1, set: {x: x + 1}}")
    with pytest.raises(
        smp.ModelError, match=r"model.yaml:3: rule 1, in the state x=3: it sets x to 4"
    ):
        smp.solve(model)


def test_shares_of_a_clock_are_checked_in_each_state():
    model = model_of("""\
        clocks: {c: deterministic(1)}
        variables: {x: {max: 1}}
        rules:
          - {clock: c, probability: 0.9 if x else 1, set: {x: 1 - x}}
    """)
    with pytest.raises(smp.ModelError, match=r"state x=1.*sum to 0.9"):
        smp.solve(model)


def test_the_limit_on_states_says_how_to_raise_it():
    with pytest.raises(smp.ModelError, match="--max-states"):
        smp.solve(large_models.line(10**12, 0.5), max_states=100_000)


def test_a_rate_that_becomes_zero_changes_the_states():
    model = large_models.line(5, 0.5)
    assert [smp.solve(model, {"birth": birth}).state_count for birth in (0.5, 0, 0.2)] == [6, 1, 6]


def test_a_rule_s_own_clock_may_read_the_variables():
    model = model_of("""\
        variables: {x: {max: 2}}
        failed: x == 2
        rules: [{clock: deterministic(1 + x), set: {x: x + 1 if x < 2 else 0}}]
    """)
    assert_measure(smp.solve(model), "availability", 0.5)


def test_sparse_states_in_a_huge_range():
    model = large_models.line(6000, 0.9999)
    model.add_variable("unused", 10**9)
    assert_measure(smp.solve(model), "mtsf", large_models.line_answers(6000, 0.9999)[1], 1e-8)


def test_k_out_of_n_is_a_birth_and_death_chain():
    weights = np.cumprod([1] + [min(4, 5 - b) / 1000 / (min(b + 1, 2) / 48) for b in range(5)])
    assert_measure(
        smp.solve(smp.load("k-out-of-n")), "unavailability", weights[3:].sum() / weights.sum()
    )


def test_few_states_among_ranges_that_multiply_past_64_bits():
    """A token passes along 80 flags, so the time to the last is a sum of 79 exponentials."""
    model = smp.Model(failed="f79")
    for k in range(80):
        model.add_variable(f"f{k}", max=1, initial=int(k == 0))
        model.add_rule(f"f{k}", {f"f{k}": 0, f"f{(k + 1) % 80}": 1}, rate=k + 1)
    result = smp.solve(model)
    assert (result.state_count, result.mtsf) == (
        80,
        pytest.approx(sum(1 / k for k in range(1, 80))),
    )
    assert all(name.count("=1") == 1 for name in result.state_probabilities)
