"""Dated entries, partly known states and general distributions at inspections.

The references are matrix exponentials, SciPy's quadrature, and the simulator.
"""

import itertools

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import smp
from tests.fitting.test_likelihoods import STEPS, assert_maximum
from tests.helpers import model_of, run
from tests.logs import disagreements_in_visits, log_likelihood_of_visits, log_of, visits_in

ILLNESS = """\
    parameters: {a: 0.3, b: 0.2, c: 0.5, d: 0.05, g: 0, wet: 0}
    states: {good: up, worn: {status: up, tags: [faulty]}, dead: {status: failed, tags: [faulty]}}
    transitions:
      - {from: good, to: worn, rate: a*exp(g*wet)}
      - {from: worn, to: good, rate: b}
      - {from: worn, to: dead, rate: c}
      - {from: good, to: dead, rate: d}
"""
MASKS = {"good": [1, 0, 0], "worn": [0, 1, 0], "dead": [0, 0, 1], "up": [1, 1, 0]}
MASKS |= {"faulty": [0, 1, 1], "worn | good": [1, 1, 0]}
CHAIN = """\
    parameters: {{k: 2, s: 4, m: 3}}
    clocks: {{life: "weibull(shape=k, scale=s)"}}
    states: {{good: up, worn: up, dead: failed}}
    transitions: [{}]
"""
WEARS = "{from: good, to: worn, clock: life}, "


def generator(a, b, c, d):
    return np.array([[-a - d, a, d], [b, -b - c, c], [0, 0, 0]])


def forward_algorithm(log, generator_of, is_dated):
    total = 0
    for _, rows in itertools.groupby(zip(*log.values()), lambda row: row[0]):
        chances = np.array([1.0, 0, 0])
        for (_, begin, was, *wet), (_, end, state, *_) in itertools.pairwise(rows):
            rates = generator_of(*wet)
            chances = chances @ linalg.expm((end - begin) * rates)
            if is_dated and state == "dead" != was:
                chances = chances @ rates
            chances = (
                chances
                * MASKS[state]
                * (MASKS["up"] if is_dated and state != "dead" else np.ones(3))
            )
        total += np.log(chances.sum())
    return total


@pytest.mark.parametrize(("dated", "blurs"), [(["dead"], False), ([], True), (["dead"], True)])
def test_dated_deaths_and_partly_known_states(dated, blurs):
    model, rng = model_of(ILLNESS), np.random.default_rng(0)
    log = visits_in(
        smp.simulate_log(model, units=60, until=12), lambda: rng.uniform(0.2, 2, 5), dated
    )
    vague = {
        "good": ["up", "worn | good"],
        "worn": ["up", "faulty"],
        "dead": ["dead", "dead" if dated else "faulty"],
    }
    if blurs:
        log["state"] = [rng.choice([s, s, *vague[s]]) for s in log["state"]]
    result = smp.fit(
        model, log, "a,c", inspections=True, dated=dated, measures=[], intervals="wald"
    )
    assert_maximum(
        result,
        lambda x: forward_algorithm(log, lambda: generator(x[0], 0.2, x[1], 0.05), bool(dated)),
    )
    assert result.plot().axes[0].get_title().startswith("from good")


@pytest.mark.parametrize("levels", [2, 1000])
def test_covariates_at_visits(levels):
    model, rng = model_of(ILLNESS), np.random.default_rng(1)
    log = visits_in(
        smp.simulate_log(model, units=50, until=12), lambda: rng.uniform(1, 2, 4), ["dead"]
    )
    log["wet"] = rng.integers(levels, size=len(log["time"])) / (levels - 1)
    result = smp.fit(
        model, log, "a,g", inspections=True, dated="failed", measures=[], intervals="wald"
    )

    def log_likelihood(x):
        return forward_algorithm(
            log, lambda wet: generator(x[0] * np.exp(x[1] * wet), 0.2, 0.5, 0.05), True
        )

    assert_maximum(result, log_likelihood)


def test_a_dated_state_that_is_left_again_is_entered_at_no_other_time():
    model = model_of("""\
        parameters: {lam: 0.5, mu: 2}
        states: {on: up, off: failed}
        transitions: [{from: on, to: off, rate: lam}, {from: off, to: on, rate: mu}]
    """)
    found = log_likelihood_of_visits(model, log_of("1 0 on, 1 1 off, 1 1.5 off, 1 4 on"), ["off"])
    repaired = 2 / 1.5 * (np.exp(-0.5 * 2.5) - np.exp(-2 * 2.5))
    assert found == pytest.approx(np.log(0.5) - 0.5 - 1 + np.log(repaired))
    twice = log_of("1 0 on, 1 1 off, 1 3.5 off entry")
    found = log_likelihood_of_visits(model, twice, ["off"])
    assert found == pytest.approx(2 * np.log(0.5) - 0.5 + np.log(repaired))
    unmarked = smp.fit(model, twice | {"event": [""] * 3}, "lam", inspections=True, dated="off")
    assert "row 2" in unmarked.warnings[0] and "entered it anew" in unmarked.warnings[0]


def test_a_dated_entry_in_discrete_time():
    model = model_of(STEPS)
    p, q, r = (model.parameters[name] for name in "pqr")
    found = log_likelihood_of_visits(model, log_of("1 0 a, 1 6 c, 1 8 a, 1 10 a|b"), ["c"])
    assert found == pytest.approx(np.log(((1 - p - q) ** 2 + p * r) * q * (1 - q)))


def integral(function, low, high, *points):
    inside = [point for point in points if low < point < high]
    return integrate.quad(function, low, high, points=inside or None, epsabs=1e-12, limit=200)[0]


VISITS = (
    "1 0 good, 1 1 good, 1 3 worn, 1 4 worn, 1 7 dead, 2 0 good, 2 5 dead, 3 0 good, 3 2.5 worn, "
    "4 0 good, 4 6 up"
)
LIFE = stats.weibull_min(2, scale=4)


@pytest.mark.parametrize(
    ("text", "second", "kinks"),
    [
        ('clock: "gamma(shape=3, scale=1)"', stats.gamma(3), []),
        ('holding: "weibull(shape=0.6, scale=2)"', stats.weibull_min(0.6, scale=2), []),
        ('clock: "lognormal(mu=1.2, sigma=0.05)"', stats.lognorm(0.05, scale=np.exp(1.2)), []),
        ('clock: "uniform(low=0.5, high=4.5)"', stats.uniform(0.5, 4), [0.5, 4.5]),
        ('clock: "exponential(rate=1, shift=1)", speed: 0.5', stats.expon(2, 2), [2]),
        ("clock: deterministic(2.2)", stats.uniform(2.2 - 1e-12, 2e-12), [2.2]),
    ],
)
@pytest.mark.parametrize("dated", [[], ["dead"]])
def test_two_stages_under_any_distributions(text, second, kinks, dated):
    model = model_of(CHAIN.format(f"{WEARS}{{from: worn, to: dead, {text}}}"))
    if dated and "deterministic" in text:
        with pytest.raises(smp.ModelError, match="has no density"):
            log_likelihood_of_visits(model, log_of(VISITS), dated)
        return
    points = [time - kink for time in (2.5, 4, 5, 6, 7) for kink in [*kinks, second.median()]]

    def over(then, low, high):
        return integral(lambda t: LIFE.pdf(t) * then(t), low, high, *points)

    chances = [
        over(lambda t: second.pdf(7 - t) if dated else second.sf(4 - t) - second.sf(7 - t), 1, 3),
        over(lambda t: (second.pdf if dated else second.cdf)(5 - t), 0, 5),
        over(lambda t: second.sf(2.5 - t), 0, 2.5),
        LIFE.sf(6) + over(lambda t: second.sf(6 - t), 0, 6),
    ]
    found = log_likelihood_of_visits(model, log_of(VISITS), dated)
    assert found == pytest.approx(np.log(chances).sum(), abs=2e-5)


def test_a_life_that_keeps_its_age_and_races_the_wear():
    """Death comes by the one life in either state, and twice as fast once the unit is worn."""
    dies = "{from: good, to: dead, clock: life}, {from: worn, to: dead, clock: life, speed: 2}"
    model = model_of(
        CHAIN.format(f'{{from: good, to: worn, clock: "gamma(shape=2, scale=1)"}}, {dies}')
    )
    wear, log = stats.gamma(2), log_of("1 0 good, 1 2 worn, 1 3 dead, 2 0 good, 2 4 dead")
    log["age(life)"] = [1, None, None, 0, None]
    first = integral(lambda t: wear.pdf(t) * (LIFE.sf(5 - t) - LIFE.sf(7 - t)), 0, 2) / LIFE.sf(1)
    alive = wear.sf(4) * LIFE.sf(4) + integral(lambda t: wear.pdf(t) * LIFE.sf(8 - t), 0, 4)
    assert log_likelihood_of_visits(model, log) == pytest.approx(np.log(first * (1 - alive)))


def test_four_hidden_stages_make_a_gamma_life():
    steps = [f'{{from: s{k}, to: s{k + 1}, clock: "gamma(shape=1.5, scale=m)"}}' for k in range(4)]
    states = "{s0: up, s1: up, s2: up, s3: up, s4: failed}"
    model = model_of(
        f"{{parameters: {{m: 1}}, states: {states}, transitions: [{', '.join(steps)}]}}"
    )
    found = log_likelihood_of_visits(model, log_of("1 0 up, 1 4 up, 1 7 failed"))
    assert found == pytest.approx(np.log(stats.gamma(6).cdf(7) - stats.gamma(6).cdf(4)), abs=1e-5)


def test_a_fit_to_visits_finds_the_simulated_truth(tmp_path):
    model = model_of(
        CHAIN.format(WEARS + '{from: worn, to: dead, clock: "weibull(shape=m, scale=2)"}')
    )
    rng = np.random.default_rng(2)
    log = visits_in(
        smp.simulate_log(model, units=150, until=12), lambda: rng.uniform(1, 2, 5), ["dead"]
    )
    result = smp.fit(
        model, log, "k,s,m", {"k": 1, "s": 100, "m": 1}, inspections=True, dated="dead"
    )
    for name, error in result.standard_errors.items():
        assert abs(result.parameters[name] - model.parameters[name]) < 3 * error < 1.5
    assert [warning for warning in result.warnings if "dead end" not in warning] == []
    until_worn, until_dead = result.plot().axes
    ages, fitted = until_worn.lines[-1].get_data()
    assert fitted == pytest.approx(
        np.exp(-((ages / result.parameters["s"]) ** result.parameters["k"]))
    )
    assert until_dead.get_title() == "until dead"


@pytest.mark.parametrize(
    ("more", "rows", "message"),
    [
        ("{from: worn, to: good, rate: 1}", VISITS[:28], "'good' can be entered again"),
        ("{from: worn, to: dead, rate: age(life)}", VISITS, "varies with an age|age"),
        ("{from: worn, to: dead, rate: 1}", "1 0 worn, 1 1 good", "no path"),
        ("{from: worn, to: dead, rate: 1}", "1 0 good, 1 1 good|dead, 1 2 dead", "come back"),
        ("{from: worn, to: dead, rate: 1}", "1 0 worn|dead, 1 2 dead", "no initial state"),
        ("{from: worn, to: dead, rate: 1}", "1 0 good, 1 2 worn|gone", "no state 'gone'"),
    ],
)
def test_visits_that_are_refused(more, rows, message):
    with pytest.raises(smp.ModelError, match=message):
        smp.fit(model_of(CHAIN.format(WEARS + more)), log_of(rows), "s", inspections=True)


def test_what_needs_inspections_says_so(tmp_path):
    (log := tmp_path / "log.csv").write_text("unit,time,state\n1,3,good\n1,5,up\n1,6,dead\n")
    smp.save(
        model_of(CHAIN.format(WEARS + "{from: worn, to: dead, rate: 1}")),
        path := tmp_path / "m.yaml",
    )
    assert "partly known" in run("fit", path, log, "--estimate", "s")[2]
    assert (
        "goes with --inspections" in run("fit", path, log, "--estimate", "s", "--dated", "dead")[2]
    )
    assert "just entered its state" in run("fit", path, log, "--estimate", "s", "--inspections")[2]


@pytest.mark.parametrize("seed", range(6))
def test_random_visits_are_as_frequent_as_their_likelihood(seed):
    assert disagreements_in_visits(seed, units=4000) == []


def test_a_new_age_past_the_end_of_a_distribution_is_refused():
    steps = "{from: good, to: worn, rate: 1, age: {life: 3*m}}, {from: worn, to: dead, clock: life}"
    model = model_of(
        CHAIN.format(steps).replace("weibull(shape=k, scale=s)", "uniform(low=0, high=s)")
    )
    with pytest.raises(smp.ModelError, match="no new age for 'life'"):
        smp.fit(model, log_of(VISITS), "s", inspections=True)
