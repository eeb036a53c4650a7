"""Small models with ages whose answers are known, as (model, {measure: value})."""

import math

import numpy as np
from scipy import integrate, special

import smp
from tests.helpers import model_of


def minimal_repair():
    return smp.load("minimal-repair"), {"cost": (1 + 5 * 0.6**2.5) / 600}


def brown_proschan(life="weibull(shape=2.2, scale=100)", survival=None):
    """The time to a perfect repair has the survival function S^p."""
    model = model_of(f"""
        clocks: {{life: {{time: "{life}", resume: true}}, repair: "lognormal(mean=5, sd=3)"}}
        states: {{working: up, broken: failed}}
        transitions:
          - {{from: working, to: broken, clock: life, age: {{life: age(life)}}}}
          - {{from: broken, to: working, clock: repair, probability: 0.3, restart: [life]}}
          - {{from: broken, to: working, clock: repair, probability: 0.7}}
    """)
    survival = survival or (lambda t: math.exp(-((t / 100) ** 2.2)))
    up = 0.3 * integrate.quad(lambda t: survival(t) ** 0.3, 0, np.inf, epsabs=0, epsrel=1e-12)[0]
    return model, {"mean_up_time": up, "availability": up / (up + 5)}


def nth_failure():
    model = model_of("""
        clocks: {life: "weibull(shape=1.8, scale=50)"}
        variables: {repairs: {max: 3}}
        rules:
          - {when: repairs < 3, clock: life, set: {repairs: repairs + 1}, age: {life: age(life)}}
          - {when: repairs == 3, clock: life, set: {repairs: 0}, tags: [replace]}
        measures: {renewals: frequency(replace)}
    """)
    return model, {"renewals": special.gamma(4) / special.gamma(4 + 1 / 1.8) / 50}


def virtual_age():
    """With shape 2, the hazard at failure is a sum of exponentials with weights q^2k."""
    model = model_of("""
        clocks: {life: "weibull(shape=2, scale=1)"}
        states: {working: up}
        transitions: [{from: working, to: working, clock: life, age: {life: 0.6*age(life)}}]
        measures: {repairs: frequency(life)}
    """)
    weights = 0.36 ** np.arange(40)
    coefficients = [np.prod([w / (w - v) for v in weights if v != w]) for w in weights[:12]]
    root = np.dot(coefficients, np.sqrt(weights[:12])) * special.gamma(1.5)
    return model, {"repairs": 1 / (0.4 * root)}


def two_loads(speed=0.25):
    """On the scale of the age, the load is a Markov chain."""
    model = model_of(f"""
        clocks: {{life: "weibull(shape=2, scale=100)"}}
        states: {{running: up, idle: up, broken: failed}}
        transitions:
          - {{from: running, to: idle, rate: 0.05}}
          - {{from: idle, to: running, rate: 0.02}}
          - {{from: running, to: broken, clock: life}}
          - {{from: idle, to: broken, clock: life, speed: {speed}}}
          - {{from: broken, to: running, clock: deterministic(8)}}
    """)
    mean = 50 * math.sqrt(math.pi)
    if not speed:
        return model, {"mtsf": 3.5 * mean}
    rate = 0.05 + 0.02 / speed
    idle = 0.05 / rate * mean * (1 - special.erfcx(50 * rate))
    return model, {"mtsf": mean + idle * (1 / speed - 1)}


def paused_life():
    return two_loads(0)


def used_machine():
    model = model_of("""
        clocks: {life: {time: "weibull(shape=2, scale=100)", age: 80}}
        states: {working: up, broken: failed}
        transitions:
          - {from: working, to: broken, clock: life}
          - {from: broken, to: working, rate: 0.2}
    """)
    mean = 50 * math.sqrt(math.pi)
    return model, {"mtsf": mean * special.erfcx(0.8), "availability": mean / (mean + 5)}


def by_stopwatch(rate, mean):
    model = model_of(f"""
        clocks: {{since: stopwatch}}
        states: {{working: up, broken: failed}}
        transitions:
          - {{from: working, to: broken, rate: "{rate}"}}
          - {{from: broken, to: working, rate: 0.5, restart: [since]}}
    """)
    return model, {"mtsf": mean, "availability": mean / (mean + 2)}


def piecewise_rate():
    mean = -math.expm1(-0.1) / 0.002 + math.exp(-0.1) / 0.03
    return by_stopwatch("0.002 if age(since) < 50 else 0.03", mean)


def rate_with_a_pole():
    """A Weibull hazard of shape 0.5 and scale 4."""
    return by_stopwatch("0.25/sqrt(age(since))", 8)


def branching_by_age():
    """A failure at age t is fatal with probability 1 - exp(-t), and is otherwise a planned stop."""
    model = model_of("""
        clocks: {life: "gamma(shape=2.5, rate=1)"}
        states: {working: up, stopped: down, broken: failed}
        transitions:
          - {from: working, to: stopped, clock: life, probability: exp(-age(life))}
          - {from: working, to: broken, clock: life, probability: 1 - exp(-age(life))}
          - {from: stopped, to: working, clock: deterministic(1)}
          - {from: broken, to: working, clock: deterministic(1)}
    """)
    return model, {"failure_frequency": (1 - 2**-2.5) / 3.5}


def staggered_tests(offset=0.25):
    """The channels are independent."""
    model = smp.load("staggered-tests")
    model.parameters |= {"lam": 1.0, "T": 1.0, "offset": offset}

    def both(t):
        return math.expm1(-t) * math.expm1(-((t - offset) % 1))

    return model, {"unavailability": integrate.quad(both, 0, 1, points=[offset % 1])[0]}


def late_first_test():
    return staggered_tests(2.5)


def resumed_work():
    """Interruptions at rate 0.5, of mean 2, stretch work of mean 3 to twice that."""
    model = model_of("""
        clocks:
          life: exponential(mean=10)
          work: {time: "gamma(shape=2, scale=0.5 + 0.1*last(life))", resume: true}
        states: {working: up, mending: failed, away: failed}
        transitions:
          - {from: working, to: mending, clock: life}
          - {from: mending, to: away, rate: 0.5}
          - {from: away, to: mending, rate: 0.5}
          - {from: mending, to: working, clock: work}
    """)
    return model, {"mean_down_time": 6}


ONE_AGE = [
    minimal_repair,
    brown_proschan,
    nth_failure,
    virtual_age,
    two_loads,
    paused_life,
    used_machine,
    piecewise_rate,
    rate_with_a_pole,
    branching_by_age,
    staggered_tests,
    late_first_test,
]


def pair(lives, repairs):
    """Two independent units in parallel."""
    model = smp.Model(failed="a + b == 2")
    for unit, life, repair in zip("ab", lives, repairs):
        model.add_variable(unit, 1)
        for value, (word, distribution) in enumerate([("life", life), ("repair", repair)]):
            model.add_clock(f"{word}_{unit}", distribution, priority=len(model.clocks))
            model.add_rule(f"{unit} == {value}", {unit: 1 - value}, clock=f"{word}_{unit}")
    return model
