"""Seeded random models for the walks that list no states, and for rare failures."""

import copy
from dataclasses import fields, replace

import numpy as np

import smp
from smp.model.parts import Event, Rule
from tests.random_models import random_ages, random_distribution, random_life, random_rules


def random_units(seed):
    """One to three kinds, with so few distributions that age that a numerical method often takes
    them.
    """
    rng = np.random.default_rng([seed, 16])
    kinds = [f"k{number}" for number in range(rng.choice([1, 1, 2, 2, 3]))]
    counts = rng.integers(1, 5 if len(kinds) == 1 else 3, len(kinds))
    short = [f"working({k}) < {rng.integers(1, n + 1)}" for k, n in zip(kinds, counts)]
    model = smp.Model(
        f"units {seed}",
        failed=str(rng.choice([" or ", " and "])).join(short),
        down=f"working(k0) == {counts[0] - 1}" if rng.random() < 0.2 else None,
        tags={"s0": f"working(k0) == {counts[0]}"},
        rest_when_failed=bool(rng.random() < 0.3),
    )

    def distribution(general, mean):
        if rng.random() < general / len(kinds):
            return random_life(rng)
        return f"exponential(mean={mean * rng.uniform(0.5, 2):.2f})"

    crewed = rng.random(len(kinds)) < 0.75
    for kind, count, has_crew in zip(kinds, counts.tolist(), crewed):
        is_mended = rng.random() < 0.93
        model.add_unit(
            kind,
            distribution(0.5, 3),
            distribution(0.7, 1) if is_mended else None,
            count=count,
            active=int(rng.integers(1, count + 1)),
            standby=float(rng.choice([0, 0, 0.3, 1])),
            crew="shop" if has_crew and is_mended else None,
        )
    if any(unit.crew for unit in model.units.values()):
        model.add_crew("shop", int(rng.choice([1, 1, 2])))
        model.add_measure("load", "busy(shop)")
    model.add_measure("marked", "frequency(k0)")
    model.add_measure("first", "fraction(s0)")
    return model


def as_rules(model):
    """A listed model with its states numbered by one variable."""
    number = {name: place for place, name in enumerate(model.states)}

    def among(status):
        states = [number[name] for name, state in model.states.items() if state.status == status]
        return " or ".join(f"x == {state}" for state in states) or None

    conditions = {"failed": among("failed"), "down": among("down"), "tags": {"s0": "x == 0"}}
    other = smp.Model(model.name, step=model.step, **conditions)
    other.add_variable("x", len(number) - 1)
    other.clocks, other.measures = dict(model.clocks), dict(model.measures)
    other.rules = [
        Rule(
            when=f"x == {number[transition.source]}",
            updates=(("x", str(number[transition.target])),),
            **{part.name: getattr(transition, part.name) for part in fields(Event)},
        )
        for transition in model.transitions
    ]
    return other


def any_unlisted(seed):
    """Half are units; the rest are rules, with or without anything that may be said of ages."""
    if seed % 2:
        return random_units(seed)
    return random_rules(seed) if seed % 4 else as_rules(random_ages(seed // 2))


def random_reliable(seed):
    """Units or a queue that seldom fail: a few rare steps must come within the repairs."""
    rng = np.random.default_rng([seed, 17])
    rarity = 10.0 ** -rng.uniform(1.5, 6)
    if seed % 3 == 0:
        model = copy.deepcopy(random_rules(seed))
        model.rules[0] = replace(model.rules[0], rate=f"{rarity:.3g}*{model.rules[0].rate}")
        return model
    count = int(rng.integers(2, 5))
    model = smp.Model(f"reliable {seed}", failed="working(a) < 1", tags={"s0": "working(a) > 1"})
    life, active = f"exponential(rate={rarity:.3g})", int(rng.integers(1, count + 1))
    if rng.random() < 0.3:
        life, active = f"weibull(shape={rng.choice([0.8, 1.5])}, scale={1 / rarity:.3g})", 1
    standby = float(rng.choice([0, 0.3, 1])) * ("weibull" not in life)
    repair = random_distribution(rng, scipy=False)
    model.add_unit("a", life, repair, count=count, active=active, standby=standby, crew="shop")
    model.add_crew("shop", 1)
    if rng.random() < 0.4:
        model.add_unit("b", f"exponential(rate={rarity:.3g})", "exponential(mean=2)", count=2)
        model.failed += " or working(b) < 1"
    model.add_measure("marked", "frequency(a)")
    model.add_measure("first", "fraction(s0)")
    return model


def random_steps(seed):
    """A discrete-time chain, which may be periodic or fall into several classes."""
    rng = np.random.default_rng([seed, 18])
    count = int(rng.integers(2, 7))
    model = smp.Model(f"steps {seed}", step=float(rng.choice([1, 0.1, 0.5])))
    for state in range(count):
        status = "up" if state == 0 else rng.choice(["up", "up", "down", "failed"])
        model.add_state(f"s{state}", "failed" if state == count - 1 else status)
    for state in range(count - (rng.random() < 0.15)):
        shares = [[1], [0.5, 0.5], [0.9, 0.1], [0.2, 0.3, 0.5]][rng.integers(4)]
        for number, share in enumerate(shares):
            target = rng.integers(count) if number or rng.random() < 0.2 else (state + 1) % count
            tags = ["marked"] * (rng.random() < 0.4 or not model.transitions)
            model.add_transition(f"s{state}", f"s{target}", probability=share, tags=tags)
    model.add_measure("marked", "frequency(marked)")
    model.add_measure("first", "fraction(s0)")
    return model


GOALS = [
    "gain",
    "unavailability",
    "total(gain, discount=0.2)",
    "total(marked, until=[failed])",
    "total(marked + first, until=[failed, down])",
    "mtsf",
    "chance(failed, before=[down])",
    "total(gain, until=[failed], discount=0.05) - 2*total(first, until=[failed], discount=0.05)",
]


def random_choices(seed):
    """A few states with up to three actions each, in Markov, semi-Markov or stepped form."""
    rng = np.random.default_rng([seed, 19])
    count, form = int(rng.integers(3, 6)), seed % 3
    model = smp.Model(f"choices {seed}", step=0.5 if form == 2 else None)
    for state in range(count):
        status = "up" if state == 0 else rng.choice(["up", "up", "up", "down"])
        model.add_state(f"s{state}", "failed" if state == count - 1 else status)

    def add(state, **options):
        target = state if rng.random() < 0.2 else rng.integers(count)
        tags = ["marked"] * (rng.random() < 0.4 or not model.transitions)
        model.add_transition(f"s{state}", f"s{target}", tags=tags, **options)

    def rate():
        return round(rng.uniform(0.1, 2), 2)

    for state in range(count - (rng.random() < 0.2)):
        if form == 0 and rng.random() < 0.3:
            add(state, rate=rate())
        for action in [[None], ["a", "b"], ["b", "a"], ["a", "b", "c"]][
            rng.choice([0, 1, 1, 2, 3])
        ]:
            shares, is_kernel = [[1], [0.7, 0.3]][rng.integers(2)], rng.random() < 0.5
            for share in shares:
                if form == 2 or (form == 1 and is_kernel):
                    holding = random_life(rng) if form == 1 else None
                    add(state, probability=share, holding=holding, action=action)
                elif form == 1 and share > 0.5:
                    add(state, clock=random_life(rng), action=action)
                else:
                    add(state, rate=rate(), action=action)
    model.add_measure("marked", "frequency(marked)")
    model.add_measure("first", "fraction(s0)")
    model.add_measure("gain", "3*availability - 2*marked + first")
    return model


def random_part(rng, level=0):
    """A small model to be a unit: tested, graded, a kernel, a rule model, steps, or a system."""
    form, rate = rng.integers(6 if level == 0 else 5), round(rng.uniform(0.2, 0.8), 2)
    part = smp.Model(parameters={"lam": rate})
    if form == 5:
        part.failed = str(rng.choice(["x and y", "x or y", "x and not y"]))
        part.add_unit(
            "x", "exponential(rate=lam)", "exponential(mean=1)" if rng.random() < 0.7 else None
        )
        part.add_unit("y", model=random_part(rng, level + 1))
        part.add_gate("worn", "x")
        return part
    if form == 3:
        part.failed, part.tags = "k == 2", {"worn": "k == 1"}
        part.add_variable("k", 2)
        part.add_rule("k < 2", {"k": "k + 1"}, rate="lam*(1 + k)")
        part.add_rule("k == 2", {"k": "0"}, clock="erlang(stages=2, rate=3)")
        return part
    for name, status in (("new", "up"), ("worn", "up"), ("out", "failed")):
        part.add_state(name, status)
    if form == 2:
        part.add_transition("new", "worn", probability=0.7, holding="exponential(rate=lam)")
        part.add_transition("new", "out", probability=0.3, holding="exponential(mean=0.5)")
        part.add_transition("worn", "out", holding="exponential(mean=1)")
        part.add_transition("out", "new", holding="exponential(mean=0.4)")
        return part
    part.add_transition("new", "worn", rate="2*lam")
    part.add_transition("worn", "out", rate="lam")
    if form == 0:
        every = float(rng.choice([1, 1, 1.5, 2]))
        part.add_clock("test", every=every, first=every / rng.choice([1, 1, 2]))
        part.add_transition("out", "new", clock="test")
    elif form == 1:
        part.add_transition("out", "new", rate=1.5)
    return part


def random_system(seed):
    """A fault tree or a block diagram over units of every sort, small enough to write out."""
    rng = np.random.default_rng([seed, 20])
    model, is_repaired = smp.Model(f"system {seed}"), rng.random() < 0.6
    names, events = [f"u{k}" for k in range(rng.integers(2, 5))], []
    is_dynamic, ageing = rng.random() < 0.45, rng.choice(names)
    for name in names:
        sort, count = rng.random(), int(rng.choice([1, 1, 1, 2]))
        life = f"exponential(mean={rng.uniform(2, 6):.2f})"
        life = random_life(rng) if name == ageing and rng.random() < 0.6 else life
        repair = (
            f"exponential(mean={rng.uniform(0.3, 1):.2f})"
            if is_repaired and rng.random() < 0.9
            else None
        )
        singles = [other for other, unit in model.units.items() if unit.count == "1"]
        options = {"crew": "shop"} if repair and rng.random() < 0.3 else {}
        if is_dynamic and events and rng.random() < 0.3:
            options["fails_with"] = str(rng.choice(events))
        if sort < 0.15:
            model.add_unit(name, probability=round(rng.uniform(0.05, 0.5), 2), count=count)
        elif sort < 0.4:
            settings = {"lam": 0.5} if rng.random() < 0.3 else None
            model.add_unit(name, model=random_part(rng), count=count, set=settings)
            model.measures["worn"] = f"mean(count({name}, worn))"
        elif is_dynamic and singles and sort < 0.65:
            served = rng.permutation(singles)[:2].tolist()
            standby = float(rng.choice([0, 0.5, 1]))
            model.add_unit(
                name, life, repair, count=count, backs_up=served, standby=standby, **options
            )
            events += [f"(not covered({other}))" for other in served]
        else:
            model.add_unit(name, life, repair, count=count, **options)
        events.append(name if count == 1 else f"(working({name}) < {rng.integers(1, 3)})")
    if any(unit.crew for unit in model.units.values()):
        model.add_crew("shop", 1)
    for number in range(3):
        a, b, c = (rng.permutation(events).tolist() * 2)[:3]
        forms = [f"{a} and {b}", f"{a} or {b}", f"at_least(2, {a}, {b}, {c})"] * 2
        forms += [f"{a} and not {b}"] + [f"in_order({a}, {b})"] * 3 * is_dynamic
        model.add_gate(f"g{number}", str(rng.choice(forms)))
        events += [f"g{number}"] * 2
    model.failed, model.tags = "g2", {"s0": "not g0"}
    if rng.random() < 0.2:
        model.failed = None
        model.add_blocks(
            {"source": ["g0", "g1"], "g0": ["g2"], "g1": ["g0", "sink"], "g2": ["g1", "sink"]}
        )
    if rng.random() < 0.2:
        model.down = "g1"
    counted = next((n for n, unit in model.units.items() if not unit.fails_with), names[0])
    model.add_measure("marked", f"frequency({counted})")
    model.add_measure("first", "fraction(s0)")
    model.add_measure("output", "mean(min(1.2, 0.6*(working(u0) + working(u1)))*(not g1))")
    model.add_measure("budget", "total(2*output + first, horizon=3, discount=0.1)")
    model.add_measure("soon", "chance(g0, within=2)")
    return model
