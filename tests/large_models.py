"""Rule models of any size, with answers from formulas or from plain independent methods."""

import itertools

import mpmath
import numpy as np
from scipy import sparse

import smp


def line(n, birth):
    model = smp.Model("Birth and death line", {"n": n, "birth": birth}, failed="x == n")
    model.add_variable("x", "n")
    model.add_rule("x < n", {"x": "x + 1"}, rate="birth")
    model.add_rule("x > 0", {"x": "x - 1"}, rate=1)
    model.add_measure("length", "mean(x)")
    return model


def line_answers(n, birth):
    """The probability of the far end, and the mean time to reach it: geometric sums."""
    with mpmath.workdps(60):
        r = mpmath.mpf(birth)
        passage = ((r**-n - 1) / (1 - r) - n) / (1 - r)
        return float(r**n * (1 - r) / (1 - r ** (n + 1))), float(passage)


def grid(n, birth=0.98):
    """Two independent queues. The first alone decides failure, so `line_answers` applies."""
    model = line(n, birth)
    model.add_variable("y", "n")
    model.add_rule("y < n", {"y": "y + 1"}, rate=1.9)
    model.add_rule("y > 0", {"y": "y - 1"}, rate=2)
    return model


def crew(units, law=None):
    """Unlike units and one crew that serves the lowest number first; three out is a failure."""
    names = [f"x{unit}" for unit in range(units)]
    model = smp.Model(f"Crew of {units}", failed=" + ".join(names) + " >= 3")
    if law:
        model.add_clock("repair", law)
    for unit, name in enumerate(names):
        model.add_variable(name, 1)
        first = f"{name} == 1" + f" and {' + '.join(names[:unit])} == 0" * bool(unit)
        model.add_rule(f"{name} == 0", {name: 1}, rate=(unit + 1) / 1000)
        model.add_rule(
            first, {name: 0}, **({"clock": "repair"} if law else {"rate": 1 / (1 + unit / 10)})
        )
    return model


def crew_answers(units, time=100.0):
    """Unavailability, MTSF and P(down at `time`), on a matrix built from the states' bits."""
    states = np.arange(2**units)
    arrows = []
    for unit in range(units):
        working, served = states[states >> unit & 1 == 0], states[states & -states == 1 << unit]
        arrows.append((working, working + (1 << unit), np.full(len(working), (unit + 1) / 1000)))
        arrows.append((served, served - (1 << unit), np.full(len(served), 1 / (1 + unit / 10))))
    source, target, rates = map(np.concatenate, zip(*arrows))
    outflow, down = np.bincount(source, rates), np.bitwise_count(states) >= 3
    generator = sparse.csr_array(
        (rates, (source, target)), shape=(len(states),) * 2
    ) - sparse.diags_array(outflow)
    alive = np.flatnonzero(~down)
    mtsf = np.linalg.solve(-generator[alive][:, alive].toarray(), np.ones(len(alive)))[0]
    pace = 1.05 * outflow.max()
    step = (sparse.eye_array(len(states)) + generator.T / pace).tocsr()
    vector, at_time, before = 1.0 * (states == 0), 0.0, -1.0
    for count in itertools.count():
        share = vector[down].sum()
        at_time += share * float(
            mpmath.exp(-pace * time) * mpmath.mpf(pace * time) ** count / mpmath.factorial(count)
        )
        if count > 2 * pace * time + 60 and abs(share - before) < 1e-15 * share:
            return share / vector.sum(), mtsf, at_time
        vector, before = step @ vector, share


def queue(size, law, arrivals=0.8):
    """M/G/1/K."""
    model = smp.Model("Queue", {"K": size}, failed="jobs == K")
    model.add_clock("service", law)
    model.add_variable("jobs", "K")
    model.add_rule("jobs < K", {"jobs": "jobs + 1"}, rate=arrivals)
    model.add_rule("jobs > 0", {"jobs": "jobs - 1"}, clock="service")
    model.add_measure("backlog", "mean(jobs)")
    return model
