"""Passage times, chances and totals, against formulas and against Storm."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import smp
from tests.helpers import (
    TWO_FATES,
    alternating,
    assert_honest,
    assert_measure,
    model_of,
    race,
    run,
    run_json,
)

WEAR = """\
    parameters: {lam: 0.5, mu: 2, t: 3}
    states:
      good: up
      worn: {status: up, tags: [old]}
      broken: {status: failed, tags: [old]}
      scrapped: down
    transitions:
      - {from: good, to: worn, rate: lam}
      - {from: worn, to: good, rate: mu, tags: [service]}
      - {from: worn, to: broken, rate: 0.3}
      - {from: worn, to: scrapped, rate: 0.1}
      - {from: broken, to: good, rate: 1}
"""
RATES = np.array([[-0.5, 0.5, 0, 0], [2, -2.4, 0.3, 0.1], [1, 0, -1, 0], [0, 0, 0, 0]])


def asking(model, **measures):
    model = model_of(model) if isinstance(model, str) else model
    for name, text in measures.items():
        model.add_measure(name, text)
    return model


def spent(kept, horizon=math.inf, discount=0.0):
    """The time in each of the first states of WEAR, until it leaves them."""
    rates = RATES[:kept, :kept] - discount * np.eye(kept)
    left = linalg.expm(rates * horizon) if horizon < math.inf else 0
    return ((np.eye(kept) - left) @ np.linalg.inv(-rates))[0]


MARKOV = {
    "time_to(scrapped)": spent(3).sum(),
    "time_to(old)": 2,
    "time_to(broken, scrapped)": spent(2).sum(),
    "chance(broken)": 0.75,
    "chance(scrapped, before=[broken])": 0.25,
    "chance(worn, before=[old])": 1,
    "chance(scrapped, before=[broken], within=t)": 0.1 * spent(2, 3)[1],
    "unreliability(t)": 0.3 * spent(2, 3)[1],
    "reliability(t)": 1 - 0.3 * spent(2, 3)[1],
    "fraction(old, at=t)": linalg.expm(3 * RATES)[0, 1:3].sum(),
    "total(frequency(service), until=[broken, scrapped])": 5,
    "total(fraction(worn))": spent(3)[1],
    "total(3*availability - 7*frequency(service), horizon=t, discount=0.2)": (
        spent(3, 3, 0.2) @ [3, 3 - 14, 0]
    ),
    "total(1 + failure_frequency, discount=0.2)": 5 + 0.3 * spent(3, discount=0.2)[1],
}


def test_a_markov_chain_by_matrices():
    result = smp.solve(asking(WEAR, **{f"m{k}": text for k, text in enumerate(MARKOV)}))
    for k, truth in enumerate(MARKOV.values()):
        assert_honest(result.measures[f"m{k}"], result.errors[f"m{k}"] + 1e-14, truth, 1e-8)


def test_the_same_by_simulation():
    model = asking(WEAR, **{f"m{k}": text for k, text in enumerate(MARKOV)})
    result = smp.simulate(model, seed=1, precision=0.02)
    for k, truth in enumerate(MARKOV.values()):
        assert abs(result.measures[f"m{k}"] - truth) <= 2 * result.errors[f"m{k}"] < 0.15 * truth


def test_storm_gives_the_same_answers(tmp_path):
    stormpy = pytest.importorskip("stormpy", reason="needs the benchmark extra")
    pairs = {
        "time_to(scrapped)": 'R{"time"}=? [F "down"]',
        "chance(scrapped, before=[broken])": 'P=? [!"failed" U "down"]',
        "chance(scrapped, before=[broken], within=3)": 'P=? [!"failed" U<=3 "down"]',
        "unreliability(3)": 'P=? [F<=3 "failed"]',
        "fraction(broken, at=3)": 'P=? [F[3,3] "failed"]',
        "total(1, until=[broken, scrapped])": 'R{"time"}=? [F !"up"]',
    }
    smp.save(model_of(WEAR), tmp_path / "model.prism")
    program = stormpy.parse_prism_program(str(tmp_path / "model.prism"), prism_compatibility=True)
    queries = stormpy.parse_properties("; ".join(pairs.values()), program)
    built = stormpy.build_model(program, queries)
    theirs = [stormpy.model_checking(built, q).get_value(built.initial_states[0]) for q in queries]
    ours = [smp.solve(asking(WEAR, answer=text)).measures["answer"] for text in pairs]
    assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize("method", ["exact", "supplementary-variables"])
def test_a_race_of_general_distributions(method):
    life, due = stats.weibull_min(2, scale=3), stats.uniform(1, 4)
    model = asking(
        race("weibull(shape=2, scale=3)", "uniform(low=1, high=5)"),
        lost="chance(lost, before=[won])",
        early="chance(lost, before=[won], within=2)",
        worth="total(frequency(first), until=[lost, won], discount=0.3)",
    )
    result = smp.solve(model, method=method)
    for name, end, discount in (("lost", 5, 0), ("early", 2, 0), ("worth", 5, 0.3)):
        truth = integrate.quad(
            lambda t, r: life.pdf(t) * due.sf(t) * math.exp(-r * t), 0, end, (discount,), points=[1]
        )[0]
        assert_honest(result.measures[name], result.errors[name] + 1e-13, truth, 1e-5)


def test_small_chances_keep_their_digits():
    model = asking(
        race("exponential(rate=1e-25)", "deterministic(2)"),
        lost="chance(lost, before=[won])",
        soon="unreliability(1)",
    )
    result = smp.solve(model)
    assert_measure(result, "lost", 2e-25)
    assert_measure(result, "soon", 1e-25, 1e-6)


def test_what_may_never_end_is_infinite_and_says_so():
    model = asking(TWO_FATES, wait="time_to(off)", gain="total(availability)")
    result = smp.solve(asking(model, loss="total(-fraction(off))", once="total(fraction(new))"))
    values = [result.measures[name] for name in ("wait", "gain", "loss")]
    assert values == [math.inf, math.inf, -math.inf]
    assert_measure(result, "once", 0.25)
    assert any("'gain' diverges" in warning for warning in result.warnings)


def test_the_discounted_replacement_is_foxs():
    life = stats.weibull_min(3, scale=12)

    def present_value(age):
        failing = integrate.quad(lambda t: life.pdf(t) * math.exp(-0.07 * t), 0, age)[0]
        planned = life.sf(age) * math.exp(-0.07 * age)
        return (45 * failing + 10 * planned) / (1 - failing - planned)

    truth = optimize.minimize_scalar(present_value, bounds=(1, 20), options={"xatol": 1e-7})
    model = smp.load("discounted-replacement")
    del model.measures["ten_year_budget"]
    best = smp.optimize(model, minimize="present_value", vary={"age": (0, math.inf)})
    assert best.value == pytest.approx(truth.fun, rel=1e-9)
    assert best.parameters["age"] == pytest.approx(truth.x, rel=1e-4)


def test_queries_are_swept_constrained_and_differentiated():
    model = alternating("exponential(rate=lam)", "exponential(rate=1)")
    model.add_parameter("lam", 0.1)
    model.add_measure("mission", "reliability(5)")
    swept = smp.sweep(model, vary={"lam": [0.1, 0.2, 0.4]})
    assert swept.measures["mission"] == pytest.approx(np.exp([-0.5, -1, -2]), rel=1e-9)
    limit = "reliability(5) >= 0.999"
    best = smp.optimize(model, maximize="lam", vary={"lam": (1e-6, 1)}, subject_to=limit)
    assert best.value == pytest.approx(-math.log(0.999) / 5, rel=1e-6)
    slopes = smp.sensitivity(model, "mission").derivatives
    assert slopes["lam"] == pytest.approx(-5 * math.exp(-0.5), rel=1e-6)


def test_units_take_queries():
    model = model_of("""\
        units:
          pump: {count: 2, life: exponential(rate=0.1), repair: exponential(rate=1)}
        failed: working(pump) < 1
        measures: {wait: time_to(failed), stops: 'total(frequency(pump), until=[failed])'}
    """)
    result = smp.solve(model)
    assert_measure(result, "wait", (3 * 0.1 + 1) / (2 * 0.1**2))
    assert_measure(result, "stops", 1.1 / 0.1 + 1)  # one in each cycle, and the last


def test_closed_forms():
    model = asking(
        WEAR, wait="time_to(broken, scrapped)", worth="total(fraction(good), discount=1)"
    )
    derived = smp.derive(model)
    values = {
        symbol: 2 if symbol.name == "mu" else 0.5
        for symbol in derived.formulas["wait"].free_symbols
    }
    assert float(derived.formulas["wait"].subs(values)) == pytest.approx(spent(2).sum())
    assert float(derived.formulas["worth"].subs(values)) == pytest.approx(spent(3, discount=1)[0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_to(brokn)", "broken"),
        ("chance(broken, before=[scraped])", "scrapped"),
        ("total(availability^2)", "linear"),
        ("total(mtsf)", "linear"),
        ("total(availability, horizon=-1)", "0 or more"),
        ("total(availability, discount=-lam)", "0 or more"),
        ("chance(broken, withn=2)", "within"),
    ],
)
def test_a_bad_query_gets_its_line(text, words):
    with pytest.raises(smp.ModelError, match=rf"model.yaml:\d+.*{words}") as caught:
        smp.solve(model_of(f"{WEAR}    measures:\n      answer: '{text}'\n"))
    assert caught.value.errors[0].line == 14


def test_check_gives_the_chance_of_each_ending():
    classes = smp.check(model_of(TWO_FATES)).classes
    assert [own["states"] for own in classes["closed"]] == [["on", "off"], ["retired"]]
    assert [own["chance"] for own in classes["closed"]] == pytest.approx([0.75, 0.25])
    assert [own["states"] for own in classes["transient"]] == [["new"]]


def test_flags_put_another_query(tmp_path):
    smp.save(model_of(WEAR), path := tmp_path / "wear.yaml")
    flags = [
        "--initial",
        "worn",
        "--failed",
        "broken,scrapped",
        "--ask",
        "back=chance(good, before=[failed])",
    ]
    found = run_json("solve", path, *flags)["measures"]
    assert found["mtsf"] == pytest.approx(spent(2).sum() - 2)
    assert found["back"] == pytest.approx(2 / 2.4)
    assert run_json("solve", path, "--down", "old")["measures"]["mtsf"] == "inf"
    code, _, message = run("solve", path, "--initial", "wron")
    assert code and "--initial" in message and "worn" in message


def test_flags_on_rules():
    flags = ["--initial", "wear=1", "--failed", "wear >= 2"]
    found = run_json("solve", "condition-based", *flags)["measures"]
    assert found["mtsf"] == pytest.approx(1 / (1 / 30 + 0.0003))
