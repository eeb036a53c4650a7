"""The papers' models: solves, start-up, curves, sweeps, optima, diagrams and closed forms."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from relife.lifetime_models import Weibull
from relife.policies import AgeReplacementPolicy
from relife.stochastic_processes import RenewalProcess

import smp
from tests.benchmarks.timing import in_fresh_process, once, say, seconds
from tests.by_hand import VALUES, general_spare_unit, spare_unit_by_hand

PAPERS = [
    *("post-repair", "age-replacement", "two-servers", "spare-unit", "interval-reliability"),
    *("interval-reliability-discrete", "correlated-pm", "correlated-pm-marginal"),
]
RENEWALS_AT_450 = 2.924774922838


def moved(turn):
    return {name: value * (1 + turn / 1000) for name, value in VALUES.items()}


def solves():
    model = general_spare_unit()
    ours, theirs = seconds(
        lambda k: smp.solve(model, moved(k)), lambda k: spare_unit_by_hand(**moved(k)), repeats=200
    )
    say("warm solve, general spare unit", f"{ours * 1e3:.2f} ms; by hand {theirs * 1e3:.2f} ms")
    grid = {"scale": "5:15:100", "recall_mean": "4:12:100"}
    spent = once(lambda: smp.sweep(model, grid))[1] / 10_000
    say(
        "sweep of 10,000 points, per point",
        f"{spent * 1e3:.2f} ms; {theirs / spent:.1f} times faster than by hand",
    )
    for count in (10, 100):
        code = (
            "import smp, tests.by_hand as h; smp.sweep(h.general_spare_unit(), "
            f"{{'scale': '5:15:100', 'sigma': '0.3:1:{count}'}})"
        )
        say(
            f"peak memory of a sweep of {100 * count:,} points",
            f"{float(in_fresh_process(code)[-1]):.0f} MB",
        )


def start_up():
    commands = [
        [str(Path(sys.executable).with_name("smp")), "solve", "post-repair"],
        [sys.executable, "-c", "import numpy, scipy.special, scipy.linalg"],
    ]
    ours, theirs = seconds(
        *(lambda _, c=c: subprocess.run(c, capture_output=True, check=True) for c in commands)
    )
    code = (
        "import contextlib, smp.cli\nwith contextlib.suppress(SystemExit): smp.cli.main(['solve', "
        "'post-repair'])"
    )
    say(
        "smp solve post-repair, whole process",
        f"{ours:.2f} s, {float(in_fresh_process(code)[-1]):.0f} MB; the imports {theirs:.2f} s",
    )


def curves():
    for name in PAPERS:
        model = smp.load(name)
        times = np.linspace(0, 3 * smp.solve(model).mtsf, 200)
        repeats = 1 if name == "correlated-pm" else 9
        curve, solve = seconds(
            lambda _, m=model, t=times: smp.transient(m, t),
            lambda _, m=model: smp.solve(m),
            repeats=repeats,
        )
        say(f"200 points to 3 MTSF, {name}", f"{curve * 1e3:.1f} ms, or {curve / solve:.1f} solves")
    model = smp.Model("Renewals")
    model.add_state("working")
    model.add_transition("working", "working", clock="weibull(shape=3, scale=150)", tags="renewal")
    model.add_measure("rate", "frequency(renewal)")
    works = (
        lambda _: 450 * smp.transient(model, [450]).measures["rate"][0],
        lambda _: np.ravel(RenewalProcess(Weibull(3, 1 / 150)).renewal_function(450.0, 10_000)[1])[
            -1
        ],
    )
    for who, work, spent in zip(("smp", "relife, 10,000 steps"), works, seconds(*works, repeats=5)):
        say(
            f"Weibull renewal function, {who}",
            f"{spent * 1e3:.1f} ms, error {abs(work(0) - RENEWALS_AT_450):.1e}",
        )


def optimum():
    model = smp.load("age-replacement")

    # Each turn has its own values, so that none gains from the one before.
    def ours(turn):
        values, vary = {"scale": 150 + turn, "age": 100 + turn}, {"age": "0:inf"}
        return smp.optimize(model, values, minimize="cost", vary=vary).parameters["age"]

    def theirs(turn):
        policy = AgeReplacementPolicy(Weibull(3, 1 / (150 + turn)))
        return float(np.ravel(policy.compute_optimal_ar(cf=80.0, cp=20.0))[0])

    works = ours, theirs
    for who, work, spent in zip(("smp", "relife"), works, seconds(*works)):
        say(f"best replacement age, {who}", f"{spent * 1e3:.1f} ms, age {work(0):.9f}")


def ring(size=12):
    """Twelve states: exponential wear in both directions, and a general repair from each third."""
    model = smp.Model("Ring", {"a": 0.3, "b": 0.2, "c": 0.05, "k": 2.5, "theta": 0.4})
    model.add_clock("repair", "gamma(shape=k, scale=theta)")
    for state in range(size):
        model.add_state(f"S{state}", "failed" if state % 4 == 3 else "up")
        model.add_transition(f"S{state}", f"S{(state + 1) % size}", rate="a")
        model.add_transition(f"S{state}", f"S{(state + 5) % size}", rate="c")
        cause = {"clock": "repair"} if state % 3 == 2 else {"rate": "b"}
        model.add_transition(f"S{state}", f"S{(state - 1) % size}", **cause)
    return model


def pictures_and_formulas():
    smp.draw(smp.load("proof-test"))
    with tempfile.TemporaryDirectory() as folder:
        slowest = max(
            once(lambda n=name: smp.draw(smp.load(n), path=f"{folder}/a.svg"))[1] for name in PAPERS
        )
    say("slowest diagram of a paper", f"{slowest:.2f} s")
    derivable = [name for name in PAPERS if name != "correlated-pm"]
    slowest = max(once(lambda n=name: smp.derive(smp.load(n)).to_dict())[1] for name in derivable)
    say("slowest derivation of a paper", f"{slowest:.1f} s")
    found, spent = once(lambda: smp.derive(ring()).to_dict())
    say("derivation of 12 states", f"{spent:.1f} s, {len(found['formulas'])} formulas")


def loading():
    with tempfile.TemporaryDirectory() as folder:
        for count in (10_000, 100_000):
            size, path = count // 2, Path(folder, "long.yaml")
            states = "".join(f"  s{n}: {'up' if n < size - 1 else 'failed'}\n" for n in range(size))
            transitions = "".join(
                "  - "
                f"{{from: s{n // 2}, to: s{(n // 2 + (-1) ** n) % size}, rate: {1 + n / count}}}\n"
                for n in range(count)
            )
            path.write_text(f"states:\n{states}transitions:\n{transitions}")
            say(
                f"loading {count:,} listed transitions",
                f"{once(lambda p=path: smp.load(p))[1]:.1f} s",
            )


if __name__ == "__main__":
    for part in (solves, start_up, curves, optimum, pictures_and_formulas, loading):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
