"""The words of ages: what is refused, what is warned of, and what survives saving."""

import pytest

import smp
from tests import ageing_models
from tests.helpers import model_of

TEMPLATE = """\
clocks:
  life: {life}
  other: {other}
states: {{working: up, idle: up, broken: failed}}
transitions:
  - {{from: working, to: broken, clock: life, {failure}}}
  - {{from: working, to: idle, {stop}}}
  - {{from: idle, to: working, rate: 1, restart: [life, other]}}
  - {{from: broken, to: working, rate: 1, restart: [other]}}
"""
SOUND = {
    "life": "weibull(shape=2, scale=1)",
    "other": "stopwatch",
    "failure": "",
    "stop": "rate: 0.1*age(other), restart: [life]",
}


def varied(**changes):
    return model_of(TEMPLATE.format(**SOUND | changes))


@pytest.mark.parametrize("method", ["exact", "simulation"])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"life": "{time: deterministic(1), age: -1}"}, ":2: .*age is -1; it must be"),
        ({"failure": "speed: -2"}, ":6: .*speed is -2; it must be"),
        ({"stop": "rate: 1, speed: 2"}, ":7: .*'speed' belongs to a clock"),
        (
            {"failure": "probability: 0.5", "stop": "clock: life, probability: 0.5, speed: 2"},
            ":7: .*two speeds in state 'working'",
        ),
        ({"failure": "age: {life: age(life)}"}, ":6: .*lose that age at once; .* resume: true"),
        ({"failure": "age: {other: age(life) - 1}", "stop": "rate: age(other)"}, None),
        ({"failure": "age: 3"}, ":6: .*'age' .new ages of clocks"),
        (
            {"stop": "rate: 1 - age(other)"},
            r":7: .*its rate '1 - age\(other\)' is -.* at age\(other\) = ",
        ),
        ({"stop": "rate: 0.1*t"}, ":7: .*'t' is not defined.*stopwatch"),
        ({"stop": "clock: other"}, ":7: .*never fires"),
        ({"stop": "rate: age(lif)"}, "did you mean 'life'"),
        (
            {
                "failure": "probability: 0.5",
                "stop": "clock: life, probability: 0.5*(age(life) < 1)",
            },
            r":7: .*sum to 0.5 at age\(life\) = ",
        ),
        ({"other": "{every: 0}"}, ":3: .*'every' is 0"),
        ({"other": "{every: 1, first: -1}"}, ":3: .*'first' is -1"),
        ({"other": "{every: 1, resume: true}"}, ":3: .*nothing to resume"),
        ({"other": "{every: 1, time: deterministic(1)}"}, ":3: .*both 'time' and 'every'"),
        ({"life": "{time: deterministic(1), resume: maybe}"}, ":2: .*true or false"),
        ({"life": "deterministic(age(other))"}, "only in a transition's rate"),
    ],
)
def test_errors_have_a_line_and_a_remedy(changes, words, method):
    if words is None:  # an age that nothing can read is never worked out
        assert smp.solve(varied(**changes), method=method, budget=1e5).mtsf > 0
        return
    with pytest.raises(smp.ModelError, match=words):
        smp.solve(varied(**changes), method=method, budget=1e5)


@pytest.mark.parametrize("method", ["auto", "simulation"])
@pytest.mark.parametrize(
    ("distribution", "age", "words"),
    [
        ("weibull(shape=2, scale=1)", "age(life) - 1", r"its age 'age\(life\) - 1' is -"),
        ("deterministic(3)", "age(life)", "no time going by; a clock fires at once"),
    ],
)
def test_bad_new_ages(distribution, age, words, method):
    model = model_of(f"""
        clocks: {{life: "{distribution}"}}
        states: {{working: up}}
        transitions: [{{from: working, to: working, clock: life, age: {{life: {age}}}}}]
    """)
    with pytest.raises(smp.ModelError, match=f"model.yaml:4: .*{words}"):
        smp.solve(model, method=method, budget=1e6)


def test_a_renewed_life_is_offered_resume_and_a_lost_age_is_warned_of():
    model = varied(stop="rate: age(other)")
    model.transitions[2] = type(model.transitions[2])(
        source="idle", target="working", rate="1 + age(life)"
    )
    renewed, lost = smp.check(model).warnings
    assert "resume: true" in renewed and "age(life) is 0 on the transition idle -> working" in lost


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_periodic_clocks_tie_only_where_the_order_matters(method):
    model = smp.load("staggered-tests")
    model.clocks["test_a"] = model.clocks["test_b"]
    with pytest.raises(smp.ModelError, match="in state 'both_out' the clocks"):
        smp.solve(model, {"lam": 1e-4}, method=method, budget=1e5)
    model.transitions = [a for a in model.transitions if "both_out" not in (a.source, a.target)]
    assert smp.solve(model, {"lam": 1e-4}, method=method, budget=1e5).availability == 1


def test_an_idle_tick_is_not_counted_and_needs_no_second_age():
    model = smp.load("proof-test")
    model.add_measure("finds", "interval*frequency(test)")
    result = smp.solve(model, {"beta": 0, "lam": 0.5, "interval": 1})
    assert result.method == "markov-regenerative"
    assert result.measures["finds"] == pytest.approx(1 - 0.36787944117144233)
    assert result.mean_sojourn["both_ok"] == pytest.approx(1)


def test_a_parameter_may_be_named_age():
    model = varied()
    other = model_of("parameters: {age: 0.1}\n" + TEMPLATE.format(**SOUND).replace("0.1*", "age*"))
    assert smp.solve(other).mtsf == smp.solve(model).mtsf


@pytest.mark.parametrize("case", ageing_models.ONE_AGE)
def test_saving_and_networkx_keep_every_word(case, tmp_path):
    model, _ = case()
    for name in ("model.yaml", "model.json"):
        smp.save(model, tmp_path / name)
        assert smp.load(tmp_path / name) == model
    back = smp.Model.from_networkx(model.to_networkx(flat=True))
    assert back == model or smp.solve(back).measures == pytest.approx(
        smp.solve(model).measures, nan_ok=True
    )


def test_rules_read_variables_in_speeds_rates_and_ages():
    model = model_of("""
        clocks: {life: "weibull(shape=2, scale=1)", since: stopwatch}
        variables: {n: {max: 2}}
        failed: n == 2
        rules:
          - {when: n < 2, clock: life, speed: 1 + n, set: {n: n + 1}, age: {since: n*age(life)}}
          - {rate: (n == 2)*2*age(since), set: {n: n - 2}, restart: [since]}
    """)
    mean = 0.886226925452758
    result, simulated = smp.solve(model), smp.simulate(model, precision=0.01)
    assert result.mtsf == pytest.approx(1.5 * mean)
    assert simulated.mean_down_time == pytest.approx(result.mean_down_time, rel=0.02)
    assert smp.solve(smp.Model.from_networkx(model.to_networkx())).measures == pytest.approx(
        result.measures
    )


def test_prism_refuses_a_rate_by_age(tmp_path):
    with pytest.raises(smp.ModelError, match="by age"):
        smp.save(ageing_models.piecewise_rate()[0], tmp_path / "model.prism")
