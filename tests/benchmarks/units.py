"""Fleets beside a plain SimPy program, and the effort that rare failures take."""

import random

import simpy

import smp
from tests import reliable_models as reliable
from tests.benchmarks.timing import in_fresh_process, once, say

MU, SIGMA = 3.7583, 0.5545  # of a lognormal with mean 50 and sd 30


def with_simpy(count, need, horizon):
    """Failures and repairs simulated, and the unavailability."""
    env = simpy.Environment()
    tally = {"events": 0, "working": count, "since": 0.0, "out": 0.0}

    def change(by):
        tally["out"] += (env.now - tally["since"]) * (tally["working"] < need)
        tally["since"] = env.now
        tally["working"] += by
        tally["events"] += 1

    def unit():
        while True:
            yield env.timeout(random.weibullvariate(2000, 1.8))
            change(-1)
            yield env.timeout(random.lognormvariate(MU, SIGMA))
            change(1)

    for _ in range(count):
        env.process(unit())
    env.run(horizon)
    return tally["events"], tally["out"] / horizon


def with_smp(count, budget=1e8):
    model = reliable.independent(count, round(0.9727 * count))[0]
    result = smp.simulate(model, precision=1e-9, budget=budget, jobs=1)
    return result.simulation["events"], result.unavailability


def effort(what, model, truths, precision):
    result, spent = once(lambda: smp.simulate(model, precision=precision))
    about = result.simulation
    say(
        what,
        f"{result.unavailability:.3g} (true {truths['unavailability']:.3g}) to {precision:.0%}: "
        f"{spent:.1f} s, {about['events']:.1e} events, {about['technique']}",
    )


if __name__ == "__main__":
    for warm in (
        reliable.independent(30, 25),
        reliable.wearing_disks(),
        reliable.independent(12, 5),
    ):
        smp.simulate(warm[0], precision=0.5)
    for count in (200, 10_000):
        need = round(0.9727 * count)
        (events, _), spent = once(lambda n=count, k=need: with_simpy(n, k, 1e9 / n))
        (smp_events, _), smp_spent = once(lambda n=count: with_smp(n))
        say(
            f"{count:,} units, million events/s on one core",
            f"smp {smp_events / smp_spent / 1e6:.1f}, SimPy {events / spent / 1e6:.2f}: "
            f"{smp_events / smp_spent / events * spent:.0f} times",
        )
    for count in (200, 10_000, 100_000):
        code = f"from tests.benchmarks.units import with_smp; with_smp({count}, 3e7)"
        say(f"peak memory, {count:,} units", f"{float(in_fresh_process(code)[-1]):.0f} MB")
    effort("200 wearing units", *reliable.independent(200, 190), 0.01)
    for scale in (4e3, 4e4, 4e6):
        effort("six wearing disks", *reliable.wearing_disks(scale), 0.05)
    for rate in (1e-3, 1e-6, 1e-12):
        effort("four in parallel, fixed repair", *reliable.four_in_parallel(rate), 0.02)
    for count, need in ((12, 5), (30, 18), (200, 180)):
        effort(f"{need} of {count} wearing units", *reliable.independent(count, need), 0.1)
