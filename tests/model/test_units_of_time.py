"""Values with units, against the same model in plain hours."""

import math

import pytest

import smp
from smp.expressions import evaluation
from smp.expressions.quantities import converted
from tests.helpers import model_of, run, run_json

SHEET = """\
    time_unit: hours
    parameters: {lam: 50000 FIT, test: 6 weeks}
    uncertain: {lam: "uniform(low=0.2/year, high=0.6/year)"}
    clocks: {due: deterministic(test)}
    states: {on: up, off: failed}
    transitions:
      - {from: on, to: off, rate: lam + 2/month}
      - {from: on, to: on, clock: due}
      - {from: off, to: on, clock: deterministic(90 min)}
    measures: {lost: unavailability*(1 day)}
"""
PLAIN = {
    "50000 FIT": "5e-5",
    "6 weeks": "1008",
    "/year": "/8760",
    "/month": "/730",
    "90 min": "1.5",
    "(1 day)": "24",
    "1 week": "168",
    "2 d": "48",
}


def in_hours(text):
    for written, plain in PLAIN.items():
        text = text.replace(written, plain)
    return text


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("90min", 1 / 16),
        ("1e-3/h", 0.024),
        ("3 per 1000 Hours", 0.072),
        ("5 h⁻¹", 120),
        ("(1 + 1) weeks", 14),
        ("1/(500 h)", 0.048),
        ("min(2 years, 3 months)", 91.25),
        ("1e9 FIT * 1 s", 1 / 3600),
    ],
)
def test_values(text, days):
    assert evaluation.number(converted(text, "days", ())[0], {}) == pytest.approx(days, rel=1e-15)


def test_a_users_own_name_wins():
    model = model_of(SHEET.replace("test: 6 weeks", "test: 6 weeks, month: 4"))
    assert smp.solve(model).mtsf == pytest.approx(1 / (5e-5 + 0.5))


@pytest.mark.parametrize(
    "command",
    [
        "solve|--set|test=1 week|--ask|r=reliability(2 d)",
        "check",
        "derive",
        "transient|--at|90 min,2 d",
        "sweep|--vary|test=2 d:6 weeks:3",
        "optimize|--minimize|lost|--vary|lam=0:2/year|--subject-to|mtsf < 6 weeks",
        "threshold|--where|mtsf = 1 week|--vary|lam=0:90/year",
        "sensitivity|--measure|mtsf/(1 day)",
        "uncertainty|--draws|32",
    ],
)
def test_every_command_takes_them(command, tmp_path):
    found = []
    for form in (str, in_hours):
        smp.save(model_of(form(SHEET)), path := tmp_path / "model.yaml")
        name, *flags = form(command).split("|")
        found.append(run_json(name, path, *flags))
    worded = ("constraints", "right", "measure")
    one, other = ({key: own[key] for key in own if key not in worded} for own in found)
    assert one == other


def test_they_are_kept_drawn_and_fitted(tmp_path):
    smp.save(model := model_of(SHEET), path := tmp_path / "model.yaml")
    assert "50000 FIT" in path.read_text() and smp.load(path) == model
    assert run("draw", path, "-o", tmp_path / "model.dot")[0] == 0
    (axes,) = smp.sweep(model, {"test": "1 week,2 weeks"}).plot(measures="mtsf").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("test (hours)", "MTSF (hours)")
    log = {"unit": [1, 1], "time": ["0 d", "1 d"], "state": ["on", "off"]}
    found = smp.fit(model, log, "lam", measures=[]).parameters["lam"]
    assert found == pytest.approx(1 / 24 - 2 / 730, rel=1e-4)
    model.time_unit = "days"
    assert smp.transient(model, "24 h").times == [1]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("time_unit: hours", "", ":2: .*'FIT'.*time_unit: hours"),
        ("time_unit: hours", "time_unit: cycles", ":2: .*'cycles' is not one"),
        ("lam + 2/month", "8 h", ":7: .*is a time; write 1/"),
        ("90 min", "1/2 day", ":9: .*brackets"),
        ("6 weeks", "6 fortnights", ":2: .*fortnights"),
    ],
)
def test_a_bad_unit_gets_its_line(old, new, words):
    with pytest.raises(smp.ModelError, match=words):
        model_of(SHEET.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        """\
        states: {good: up, bad: failed}
        transitions:
          - {from: good, to: bad, rate: 1/(3 days)}
          - {from: bad, to: good, action: slow, rate: 1/(2 days)}
          - {from: bad, to: good, action: fast, rate: 1/(1 day)}
        """,
        """\
        variables: {n: {max: 1}}
        failed: n == 1
        rules:
          - {when: n == 0, rate: 1/(3 days), set: {n: 1}}
          - {when: n == 1, action: slow, rate: 1/(2 days), set: {n: 0}}
          - {when: n == 1, action: fast, rate: 1/(1 day), set: {n: 0}}
        """,
    ],
)
def test_units_inside_the_expressions_of_a_model_with_actions(text):
    model = model_of(text + "time_unit: hours\n        measures: {risk: unreliability(3 days)}")
    best = smp.optimize(model, maximize="availability")

    assert smp.check(model).state_count == 2
    assert best.measures["availability"] == pytest.approx(0.75)
    assert smp.solve(best.model_under_policy).measures["risk"] == pytest.approx(1 - math.exp(-1))
    assert best.model_under_policy.measures["risk"] == "unreliability(3 days)"
