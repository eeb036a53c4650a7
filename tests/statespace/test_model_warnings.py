"""Models that are right by the rules but seldom meant get a warning, and sound ones do not."""

import pytest

import smp
from tests.helpers import model_of

PUMP = """\
    parameters: {{lam: 0.01}}
    clocks: {{pump: "weibull(shape=2, scale=100)"}}
    states: {{running: up, pump_out: failed, other: {}}}
    transitions:
      - {{from: running, to: pump_out, clock: pump}}
      - {{from: pump_out, to: running, rate: 1}}
      - {{from: running, to: other, rate: lam{}}}
      - {{from: other, to: running{}}}
"""


def warnings_of(text):
    return smp.check(model_of(text)).warnings


@pytest.mark.parametrize(
    ("status", "leaving"),
    [("failed", ", rate: 1"), ("up", ", rate: 1"), ("up", ""), ("down", ""), ("failed", "")],
)
def test_a_life_that_is_renewed_in_passing(status, leaving):
    (warning,) = warnings_of(PUMP.format(status, "", leaving))
    assert warning.startswith(
        "model.yaml:7: clock 'pump' loses its age on the transition running ->"
    )
    assert "restart: [pump]" in warning
    assert warnings_of(PUMP.format(status, ", restart: [pump]", leaving)) == []
    assert warnings_of(PUMP.format(status, "", leaving + ", restart: [pump]")) == []


def test_a_planned_stop_is_meant_to_renew():
    assert warnings_of(PUMP.format("down", "", ", rate: 1")) == []


def test_a_repair_that_is_renewed_by_a_state_that_takes_no_time():
    (warning,) = warnings_of("""\
        clocks: {repair: deterministic(5)}
        states: {two: up, one: up, deciding: up, none: failed}
        transitions:
          - {from: two, to: one, rate: 0.1}
          - {from: one, to: two, clock: repair}
          - {from: one, to: deciding, rate: 0.1}
          - {from: deciding, to: one, probability: 0.5}
          - {from: deciding, to: none, probability: 0.5}
          - {from: none, to: one, clock: repair}
    """)
    assert "'repair' loses its age" in warning


@pytest.mark.parametrize("name", smp.bundled_models())
def test_the_bundled_models_stay_quiet(name):
    assert smp.check(smp.load(name)).warnings == []


def test_every_study_passes_the_warning_on():
    model, vary = model_of(PUMP.format("failed", "", ", rate: 1")), {"lam": (0.01, 0.1)}
    for result in (
        smp.solve(model),
        smp.transient(model, [1]),
        smp.sweep(model, vary),
        smp.optimize(model, maximize="availability", vary=vary),
        smp.threshold(model, where="availability = 0.95", vary=vary),
        smp.sensitivity(model),
        smp.derive(model),
    ):
        assert "loses its age" in result.warnings[0]


QUEUE = """\
    variables: {{n: {{max: {}}}}}
    failed: n == 3
    rules:
      - {{when: n < {}, rate: 1, set: {{n: n + 1}}}}
      - {{when: n > 0, clock: {}, set: {{n: n - 1}}}}
"""


def test_a_distribution_on_a_rule_that_other_rules_restart():
    (warning,) = warnings_of(QUEUE.format(3, 3, "deterministic(1)"))
    assert (
        warning.startswith("model.yaml:5: the distribution written on rule 2")
        and "clocks:" in warning
    )
    assert warnings_of(QUEUE.format(3, 3, "exponential(rate=1)")) == []
    assert warnings_of(QUEUE.format(1, 1, "deterministic(1)")) == []


UNIT = """\
    states: {{working: up, {0}: {1}}}
    transitions: [{{from: working, to: {0}, rate: 1}}, {{from: {0}, to: working, rate: 1}}]
    measures: {{lost: "fraction({2})"}}
"""


@pytest.mark.parametrize(
    ("name", "status", "asked", "words"),
    [
        ("broken", "failed", "down", "fraction(down) is 0"),
        ("resting", "down", "failed", "fraction(failed) is 0"),
        ("Failed", "up", "working", "'Failed' has the status up"),
        ("down", "failed", "down", "'down' has the status failed"),
        ("broken", "failed", "down, failed", None),
        ("failed", "failed", "failed", None),
    ],
)
def test_statuses_and_their_names(name, status, asked, words):
    found = warnings_of(UNIT.format(name, status, asked))
    assert [words in warning for warning in found] == [True] * bool(words)


MODES = """\
    clocks:
      wear: weibull(shape=3, scale=100)
      corrosion: {{time: "weibull(shape=2, scale=300)", resume: {}}}
    states: {{working: up, worn: failed, corroded: failed}}
    transitions:
      - {{from: working, to: worn, clock: wear}}
      - {{from: working, to: corroded, clock: corrosion}}
      - {{from: worn, to: working, rate: 1}}
      - {{from: corroded, to: working, rate: 2}}
"""


def test_competing_failure_modes_renew_one_another():
    assert warnings_of(MODES.format("false")) == []
    assert "'wear' loses its age" in warnings_of(MODES.format("true"))[0]


def test_a_repair_that_two_failures_share_is_meant_to_renew():
    text = PUMP.format("failed", "", ", rate: 1").replace(
        "pump_out, to: running", "pump_out, to: other"
    )
    assert warnings_of(text) == []
