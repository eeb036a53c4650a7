"""Maintained units beside RePyability, and the time that plants and safety functions take.

Name some of long_run, first_year, commands and fleets as arguments to run only those parts.
"""

import json
import math
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from repyability import RepairableRBD
from surpyval import LogNormal, Weibull

import smp
from tests.benchmarks.timing import once, say, seconds

THREE_TESTS = """
time_unit: hours
parameters: {T: 8760, life: 87600, MTTR: 8, PTC: 0.9,
  sDU: 500 FIT, sDD: 2000 FIT, bs: 0.05, bsD: 0.025, lDU: 50 FIT, lDD: 1000 FIT, vDU: 2000 FIT, vDD: 500 FIT, bv: 0.1, bvD: 0.05}
clocks:
  test: {every: T}
  testB: {every: T, first: T/2}
  overhaul: {every: life, priority: 1}
variables:
  su: {max: 3}
  sn: {max: 3}
  sd: {max: 3}
  l: {max: 2}
  a: {max: 3}
  b: {max: 3}
failed: su+sn+sd >= 2 or l > 0 or (a > 0 and b > 0)
rules:
  - {when: su+sn+sd < 3, rate: (3-su-sn-sd)*(1-bs)*sDU*PTC, set: {su: su+1}}
  - {when: su+sn+sd < 3, rate: (3-su-sn-sd)*(1-bs)*sDU*(1-PTC), set: {sn: sn+1}}
  - {when: su+sn+sd < 3, rate: (3-su-sn-sd)*(1-bsD)*sDD, set: {sd: sd+1}}
  - {when: su+sn+sd < 3, rate: bs*sDU*PTC, set: {su: 3-sn-sd}}
  - {when: su+sn+sd < 3, rate: bs*sDU*(1-PTC), set: {sn: 3-su-sd}}
  - {when: su+sn+sd < 3, rate: bsD*sDD, set: {sd: 3-su-sn}}
  - {when: sd > 0, rate: sd/MTTR, set: {sd: sd-1}}
  - {when: l == 0, rate: lDU, set: {l: 1}}
  - {when: l == 0, rate: lDD, set: {l: 2}}
  - {when: l == 2, rate: 1/MTTR, set: {l: 0}}
  - {when: a == 0, rate: (1-bv)*vDU*PTC, set: {a: 1}}
  - {when: a == 0, rate: (1-bv)*vDU*(1-PTC), set: {a: 2}}
  - {when: a == 0, rate: (1-bvD)*vDD, set: {a: 3}}
  - {when: a == 3, rate: 1/MTTR, set: {a: 0}}
  - {when: b == 0, rate: (1-bv)*vDU*PTC, set: {b: 1}}
  - {when: b == 0, rate: (1-bv)*vDU*(1-PTC), set: {b: 2}}
  - {when: b == 0, rate: (1-bvD)*vDD, set: {b: 3}}
  - {when: b == 3, rate: 1/MTTR, set: {b: 0}}
  - {when: a == 0 or b == 0, rate: bv*vDU*PTC, set: {a: 1 if a == 0 else a, b: 1 if b == 0 else b}}
  - {when: a == 0 or b == 0, rate: bv*vDU*(1-PTC), set: {a: 2 if a == 0 else a, b: 2 if b == 0 else b}}
  - {when: a == 0 or b == 0, rate: bvD*vDD, set: {a: 3 if a == 0 else a, b: 3 if b == 0 else b}}
  - {clock: test, set: {su: 0, l: 0 if l == 1 else l, a: 0 if a == 1 else a}}
  - {when: b == 1, clock: testB, set: {b: 0}}
  - {clock: overhaul, set: {su: 0, sn: 0, a: 0 if a < 3 else a, b: 0 if b < 3 else b}}
measures:
  PFDavg: unavailability
  PFH: failure_frequency
  RRF: 1/unavailability
  SIL: min(4, floor(-log(unavailability)/log(10)))
  PFD_sensors: fraction(su+sn+sd >= 2)
  PFD_valves: fraction(a > 0 and b > 0)
"""  # noqa: E501
FLEET = """
tests: {{round: {{every: 10, staggered: true}}}}
crews: {{f: {{size: inf, call_out: deterministic(0.25)}}}}
stores: {{s: {{stock: {stock}, lead_time: 'uniform(low=1, high=3)'}}}}
units:
  u: {{count: {count}, active: {active}, start_failure: 0.1, crew: f, modes: {{
    trips: {{life: exponential(mean=50), repair: deterministic(0.5), spares: s}},
    drifts: {{life: exponential(mean=80), found_by: round, common_cause: 0.001}}}},
    preventive: {{age: 30, takes: deterministic(1)}}}}
failed: working(u) < {active}
"""
# Count, Weibull scale and shape, and the lognormal repair's mu and sigma.
KINDS = {"pump": (3, 1000, 2.5, 3.5, 0.5), "valve": (2, 4000, 1.5, 2.5, 0.5)}
KINDS["motor"] = 1, 5000, 1.8, 3, 0.5
YEAR = 8760


def our_plant(crew):
    """Two of three pumps, a motor, and one of two valves whose failures are hidden."""
    # A unit that waits for a crew to service it runs on in smp, and is down in RePyability.
    # So the plant has either replacement by age or a crew, and never both.
    model = smp.Model(failed="working(pump) < 2 or motor or working(valve) < 1")
    model.add_test("proof", 500)
    if crew:
        model.add_crew("team", 1)
    for kind, (count, scale, shape, mu, sigma) in KINDS.items():
        more = {"crew": "team"} if crew else {}
        if kind == "valve":
            more["found_by"] = "proof"
        if kind == "pump" and not crew:
            more["preventive"] = {"age": 600, "takes": "lognormal(mu=2, sigma=0.3)"}
        life, repair = smp.Weibull(shape=shape, scale=scale), smp.Lognormal(mu=mu, sigma=sigma)
        model.add_unit(kind, count=count, life=life, repair=repair, **more)
    return model


def their_plant(crew):
    nodes = {}
    for kind, (count, scale, shape, *repair) in KINDS.items():
        unit = {"reliability": Weibull.from_params([scale, shape])}
        unit["repairability"] = LogNormal.from_params(repair)
        if kind == "valve":
            unit["inspection"] = {"interval": 500}
        if kind == "pump" and not crew:
            unit["preventive"] = {"interval": 600, "duration": LogNormal.from_params([2, 0.3])}
        nodes |= {f"{kind}{k}": unit for k in range(count)}
    edges = [edge for k in range(3) for edge in (("in", f"pump{k}"), (f"pump{k}", "motor0"))]
    edges += [edge for k in range(2) for edge in (("motor0", f"valve{k}"), (f"valve{k}", "out"))]
    return RepairableRBD(edges, nodes, k={"motor0": 2}, repair_crews=1 if crew else None)


def verdict(gap, *half_widths):
    return "agrees" if abs(gap) <= 1.5 * math.hypot(*half_widths) else "DISAGREES"  # 3 sigma


def long_run():
    """With a crew RePyability has no long-run method for this plant, so only one case runs."""
    for call in ("first", "second"):
        exact, spent = once(lambda: their_plant(False).mean_availability())
        say(f"long-run availability, RePyability, {call} call", f"{exact:.8f}: {spent:.2f} s")
    options = {"measures": "unavailability", "jobs": 1}
    smp.simulate(our_plant(False), precision=0.5, **options)  # compiles
    for work in (smp.solve, smp.simulate):
        result, spent = once(partial(work, our_plant(False), precision=0.01, **options))
        value, error = 1 - result.unavailability, result.errors["unavailability"]
        figures = f"{value:.8f} ± {error:.1e}: {spent:.2f} s, {result.method}"
        say(f"  smp.{work.__name__}", f"{figures}, {verdict(value - exact, error)}")


def their_year(crew, **options):
    fast = {"engine": "numba", "curve_points": 1, "conditional": False}  # antithetic gains nothing
    run = their_plant(crew).availability(YEAR, mc_samples=4000, seed=0, **fast, **options)
    interval = run.mean_availability_interval()
    return 1 - interval.estimate, interval.upper - interval.estimate


def first_year():
    """Each on one core. RePyability runs until it has the half-width that smp reached."""
    name = f"total(unavailability, horizon={YEAR})"
    for case, crew in (("age replacement", False), ("one crew", True)):
        ours = partial(smp.solve, our_plant(crew), measures=name, method="simulation", jobs=1)
        ours(precision=0.5)  # compiles
        result, own = once(partial(ours, precision=0.01))
        value, error = result.measures[name] / YEAR, result.errors[name] / YEAR
        say(f"first year's unavailability, {case}, smp", f"{value:.6f} ± {error:.1e}: {own:.2f} s")
        # With no crew its control variate is the exact answer, which is no simulation.
        for way in ("plain", "control variate") if crew else ("plain",):
            theirs = partial(their_year, crew, control_variate=way != "plain")
            theirs()  # compiles
            (other, width), spent = once(partial(theirs, tolerance=error))
            figures = f"{other:.6f} ± {width:.1e}: {spent:.2f} s ({spent / own:.2f} of smp's time)"
            say(f"  RePyability, {way}", f"{figures}, {verdict(value - other, error, width)}")


def command(what, measure, *words):
    line, outputs = [sys.executable, "-m", "smp", "solve", *words, "--json"], []
    (spent,) = seconds(lambda _: outputs.append(subprocess.check_output(line)), repeats=3)
    result = json.loads(outputs[-1])
    value, error = result["measures"][measure], result["errors"][measure]
    figures = f"{measure} {value:.5g} to {error / value:.2g} of itself, {result['method']}"
    say(what, f"process {spent:.2f} s; {figures}")


def commands():
    name = "lost_production"
    command("gas plant to 1%", name, "gas-plant", "--measure", name, "--precision", "1%")
    command("safety function", "PFDavg", "safety-function")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "three-tests.yaml").write_text(THREE_TESTS)
        command("960 states under three periodic clocks", "PFDavg", path)


def fleets():
    # The first only compiles. The last needs more than 1e7 events to complete its runs.
    for count, budget in ((300, 1e6), (3000, 1e7), (30_000, 3e7)):
        text = FLEET.format(count=count, active=count * 5 // 6, stock=count // 6)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "fleet.yaml").write_text(text)
            work = partial(smp.simulate, smp.load(path), measures="frequency(u.trips)", jobs=1)
        result, spent = once(partial(work, precision=1e-9, budget=budget))
        events = result.simulation["events"]
        figures = f"{events / spent / 1e6:.2f} ({events:.1e} events in {spent:.1f} s)"
        if count > 300:
            say(f"{count:,} maintained units, million events/s on one core", figures)


if __name__ == "__main__":
    for part in (long_run, first_year, commands, fleets):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
