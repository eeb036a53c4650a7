"""Times and true errors of supplementary variables, and of stiff models."""

import math
from functools import reduce

import numpy as np

import smp
from tests import ageing_models
from tests.benchmarks.timing import once, say, seconds


def shared_crew(lives, means, mu):
    """Units whose repairs share one crew. The product form reads the lives' means alone."""
    count = " + ".join(f"x{unit}" for unit in range(len(lives)))
    model = smp.Model(failed=f"{count} >= 2")
    for unit, life in enumerate(lives):
        model.add_variable(f"x{unit}", 1)
        model.add_clock(f"life{unit}", life)
        model.add_rule(f"x{unit} == 0", {f"x{unit}": 1}, clock=f"life{unit}")
        model.add_rule(f"x{unit} == 1", {f"x{unit}": 0}, rate=f"{mu}/({count})")
    sums = reduce(np.convolve, ([1, 1 / (mean * mu)] for mean in means))
    weights = sums * [math.factorial(down) for down in range(len(sums))]
    return model, {"unavailability": weights[2:].sum() / weights.sum()}


def units(count, rates, repairs):
    model = smp.Model(failed=" + ".join(f"x{unit}" for unit in range(count)) + " >= 2")
    for unit in range(count):
        model.add_variable(f"x{unit}", 1)
        model.add_rule(f"x{unit} == 0", {f"x{unit}": 1}, rate=rates[unit])
        model.add_rule(f"x{unit} == 1", {f"x{unit}": 0}, rate=repairs[unit])
    return model


def tested_channels():
    names = [f"x{unit}" for unit in range(6)]
    model = smp.Model(failed=" + ".join(f"min({name}, 1)" for name in names) + " >= 3")
    model.add_clock("test", every=8760)
    for number, name in enumerate(names, 1):
        model.add_variable(name, 2)
        model.add_rule(f"{name} == 0", {name: 1}, rate=2e-6 * number)
        model.add_rule(f"{name} == 2", {name: 0}, rate=6)
    model.add_rule(None, {name: f"2 if {name} == 1 else {name}" for name in names}, clock="test")
    return model


def steady_state(what, model, truths, repeats=5):
    (spent,), result = seconds(lambda _: smp.solve(model), repeats=repeats), smp.solve(model)
    name = next(iter(truths), "unavailability")
    value = result.measures[name]
    true = f"{abs(value / truths[name] - 1):.0e}" if truths else "unknown"
    say(what, f"{spent:.3f} s, error {true}, estimated {result.errors[name] / value:.0e}")


if __name__ == "__main__":
    for case in ageing_models.ONE_AGE:
        steady_state(case.__name__, *case())
    rayleigh = math.sqrt(math.pi) / 2
    for scale in (100, 1e7):
        lives = [f"weibull(shape=2, scale={scale})", f"lognormal(mean={1.5 * scale}, sd={scale})"]
        steady_state(
            f"two lives of {scale:g}", *shared_crew(lives, [rayleigh * scale, 1.5 * scale], 0.1)
        )
    lives, repairs = (
        ["uniform(low=5, high=15)", "uniform(low=8, high=20)"],
        ["deterministic(2)", "uniform(low=1, high=5)"],
    )
    uniform = ageing_models.pair(lives, repairs)
    steady_state("uniform pair", uniform, {"unavailability": 1 / 34})
    lives = ["gamma(shape=2.5, scale=8)", "gamma(shape=1.4, scale=20)"]
    gammas = ageing_models.pair(lives, ["gamma(shape=3.3, scale=1)", "gamma(shape=0.8, scale=5)"])
    steady_state("gamma pair", gammas, {"unavailability": 3.3 / 23.3 / 8})
    for name in ("hot-standby", "spare-unit-dependent"):
        steady_state(name, smp.load(name), {})
    smp.simulate(smp.load("hot-standby"), budget=1e5)
    say(
        "hot-standby, simulated to 0.1%",
        f"{once(lambda: smp.simulate(smp.load('hot-standby')))[1]:.1f} s",
    )
    lives = [
        "weibull(shape=2, scale=100)",
        "weibull(shape=3, scale=140)",
        "gamma(shape=1.5, scale=60)",
    ]
    steady_state(
        "three lives", *shared_crew(lives, [100 * rayleigh, 140 * math.gamma(4 / 3), 90], 0.2), 1
    )
    for what, model, times in (
        ("block", smp.load("block-replacement"), [100]),
        ("uniform pair", uniform, [20, 50]),
    ):
        curves, spent = once(lambda model=model, times=times: smp.transient(model, times))
        say(
            f"{what}, curves", f"{spent:.1f} s, estimated {curves.errors['availability'].max():.0e}"
        )
    steady_state("six tested channels", tested_channels(), {}, 1)
    for count in (11, 15):
        rates, repairs = np.arange(1, count + 1) * 1e-5, np.append(1 / 8760, [6.0] * (count - 1))
        down = rates / (rates + repairs) * -np.expm1(-(rates + repairs) * 175_200)
        truth = reduce(np.convolve, np.column_stack([1 - down, down]))[2:].sum()
        model = units(count, rates, repairs)
        curves, spent = once(lambda model=model: smp.transient(model, [175_200]))
        say(
            f"{2**count} stiff states",
            f"{spent:.1f} s, error {abs(curves.unavailability[0] / truth - 1):.0e}",
        )
