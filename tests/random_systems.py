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
