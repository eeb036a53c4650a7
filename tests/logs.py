"""The simulator as a judge of `fit`: it writes a log, whose true parameters must be found again."""

import itertools
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import stats

import smp
from smp.fitting.problem import Problem
from smp.formats.tabular.columns import read_table
from smp.formats.tabular.log_layout import LogLayout
from smp.formats.tabular.logs import log_in
from smp.statespace.lowering import actions_of
from tests.random_models import any_model, random_ages, random_distribution
from tests.random_systems import random_steps, random_units

LIFE = """\
    parameters: {shape: 2, scale: 100}
    states: {on: up, off: failed}
    transitions: [{from: on, to: off, clock: "weibull(shape=shape, scale=scale)"}]
"""
_SIZES = r"(?=(?:exponential|weibull|gamma|erlang|lognormal|inverse_gaussian|geometric|lomax))"


def read_log(source, time_unit, dates, parameters=()):
    return log_in(read_table(source, [LogLayout(parameters)]), time_unit, dates, False)


def with_factors(model):
    """Multiply the rates, times, probabilities, speeds and new ages by parameters of value 1."""

    def stretched(distribution):
        found = rf"{_SIZES}(\w+\([^()]*?\b(?:scale|rate|mean|p)=)"
        return distribution and re.sub(found, r"\1of_laws*", distribution)

    def changed(transition):
        shares = dict.fromkeys(["0.4", "1 - (0.6)"], "1 - 0.6*of_shares") | {"0.6": "0.6*of_shares"}
        shares |= {"0.7": "0.7*of_shares", "0.3": "1 - 0.7*of_shares"}
        is_free = (
            transition.clock in model.clocks
            and "determ" not in model.clocks[transition.clock].distribution
        )
        return replace(
            transition,
            rate=transition.rate and f"of_rates*({transition.rate})",
            clock=stretched(transition.clock),
            holding=stretched(transition.holding),
            probability=transition.probability
            if model.step
            else shares.get(transition.probability, transition.probability),
            speed=f"{transition.speed}*of_speeds"
            if transition.speed and is_free and smooth(transition.clock)
            else transition.speed,
            ages=tuple((c, f"of_ages*({age})" if smooth(c) else age) for c, age in transition.ages),
        )

    def smooth(clock):
        distribution = model.clocks[clock].distribution
        return re.match(_SIZES, distribution) and not re.search(
            "shift|geometric|rate=0\\)|=0.6,", distribution
        )

    model.transitions = list(map(changed, model.transitions))
    model.rules = list(map(changed, model.rules))
    for name, clock in model.clocks.items():
        model.clocks[name] = (
            clock
            if clock.is_stopwatch
            else replace(clock, distribution=stretched(clock.distribution))
        )
    for name, unit in model.units.items():
        model.units[name] = replace(unit, life=stretched(unit.life), repair=stretched(unit.repair))
    names = sorted(set(re.findall(r"of_[a-z]+", repr(model._contents()))))
    model.parameters |= dict.fromkeys(names, 1.0)
    return names


def random_logged(seed):
    makers = [any_model, random_ages, any_model, random_ages, random_units, random_steps]
    return makers[seed % 6](seed // 6)


def with_a_covariate(model, log, names, seed):
    """Add as many units in which one factor is 0.8, and estimate that too, as a multiple of it."""
    name = names[seed // 12 % len(names)]
    model.parameters = {"z": 0, "base": 1.0, "effect": 1.0} | model.parameters
    model.parameters[name] = "base*(0.8*effect)^z"
    other = smp.simulate_log(model, {"z": 1}, units=log.unit_count, until=log.until, seed=seed + 1)
    joined = {key: np.append(column, other[key]) for key, column in log.items()}
    joined["z"] = np.repeat([0, 1], [log.row_count, other.row_count])
    joined["unit"] = 2 * joined["unit"].astype(int) + joined["z"]
    return joined, ["base", "effect", *(own for own in names if own != name)]


def disagreements_in_logs(seed, units=300):
    """Estimates more than five standard errors from the truth; None if there is nothing to fit."""
    model = random_logged(seed)
    names = with_factors(model)
    try:
        log = smp.simulate_log(model, units=units, seed=seed)
    except smp.ModelError:
        return None
    if not names or actions_of(model):
        return None
    if seed // 6 % 2:
        log, names = with_a_covariate(model, log, names, seed)
    problem = Problem(model, names, read_log(log, "", None, model.parameters))
    estimates, _ = problem.solve()
    found = [f"warning: {note}" for note in problem.notes]
    for name, error in estimates.standard_errors.items():
        value, (low, high) = estimates.values[name], estimates.intervals[name]
        wide = 2.6 * max(high - value, value - low)
        if not abs(value - 1) <= (wide if np.isfinite(wide) else np.inf) and not low <= 1 <= high:
            found.append(f"{name} is {value:.4g} ± {error:.2g}")
    return found


def log_of(text):
    """From rows such as "1 0 on, 1 3 off life"."""
    units, times, states, events = zip(*([*row.split(), ""][:4] for row in text.split(",")))
    return {"unit": units, "time": np.array(times, float), "state": states, "event": events}


def sojourns_in(log):
    """Whether each is its unit's first; its state and length; the next state, if any; the event."""
    columns = dict(log.items())
    events = columns.get("event", [""] * len(log["unit"]))
    rows = zip(*(list(log[key]) for key in ("unit", "time", "state")), events)
    for _, own in itertools.groupby(rows, lambda row: row[0]):
        pairs = list(itertools.pairwise(own))
        for number, ((_, begin, state, _), (_, end, after, event)) in enumerate(pairs):
            is_cut = number == len(pairs) - 1 and after == state and not event
            yield not number, state, end - begin, None if is_cut else after, event


def lives_as_log(times, failed, **columns):
    """For the model LIFE: two rows for each life."""
    return {
        "unit": np.tile(np.arange(len(times)), 2),
        "time": np.append(0 * times, times),
        "state": np.append(["on"] * len(times), np.where(failed, "off", "on")),
        **{name: np.tile(column, 2) for name, column in columns.items()},
    }


def visits_in(log, gaps, dated=()):
    """What visits at times from `gaps()` find in a simulated log, with rows for dated entries."""
    rows, cuts = [], np.flatnonzero(np.diff(log["unit"])) + 1
    for unit, own in enumerate(np.split(np.arange(len(log["unit"])), cuts)):
        entered, states, times = log["time"][own], log["state"][own], np.cumsum([0, *gaps()])
        is_entry = np.isin(states, dated) & (states != np.roll(states, 1)) & (entered < times[-1])
        times = np.union1d(times, entered[is_entry]) if dated else times
        rows += zip([unit] * len(times), times, states[np.searchsorted(entered, times + 1e-9) - 1])
    return dict(zip(("unit", "time", "state"), map(list, zip(*rows))))


def log_likelihood_of_visits(model, log, dated=()):
    """At the model's own values, with the most accurate quadrature."""
    problem = Problem(model, [], read_log(log, "", None), dated)
    data = problem.data
    value = data.likelihood()(scope := problem.scope(None))
    with suppress(smp.ModelError):  # if the integrals grow too large
        while (finer := data.refined()) not in (None, data):
            data, value = finer, finer.likelihood()(scope)
    return value


def random_progression(rng):
    """Three or four states in order, with shortcuts, branches, and a clock that runs through."""
    model, count = smp.Model(), int(rng.integers(3, 5))
    model.add_clock("through", random_distribution(rng), 9)
    for state in range(count):
        model.add_state(f"s{state}", "failed" if state == count - 1 else "up")
    for state in range(count - 1):
        here, kind = f"s{state}", rng.integers(4)
        near, far = f"s{state + 1}", f"s{rng.integers(state + 1, count)}"
        if kind == 0:
            for target, probability in ((near, 0.7), (far, 0.3)):
                model.add_transition(
                    here, target, holding=random_distribution(rng), probability=probability
                )
            continue
        model.add_clock(f"own{state}", random_distribution(rng), state)
        model.add_transition(here, near, clock=f"own{state}", speed=rng.choice([1, 0.8]))
        if kind == 1:
            model.add_transition(here, far, rate=0.3)
        else:
            model.add_transition(here, f"s{count - 1}", clock="through")
    return model


def disagreements_in_visits(seed, units=20_000):
    """Sequences of findings whose simulated frequency is far from their computed probability."""
    rng = np.random.default_rng([seed, 30])
    model, gaps = random_progression(rng), rng.uniform(0.5, 2.5, 3)
    states = np.reshape(
        visits_in(smp.simulate_log(model, units=units, until=8, seed=seed), lambda: gaps)["state"],
        (-1, 4),
    )
    blurred = rng.integers(1, 5)  # the visit, if any, that tells only the status
    states[:, blurred : blurred + 1] = np.where(states == list(model.states)[-1], states, "up")[
        :, blurred : blurred + 1
    ]
    found = []
    for seen, count in Counter(map(tuple, states.tolist())).items():
        log = {"unit": [1] * 4, "time": np.cumsum([0, *gaps]), "state": seen}
        probability = min(np.exp(log_likelihood_of_visits(model, log)), 1)
        # A clock that fires at once can begin a unit elsewhere, which a likelihood takes as given.
        if seen[0] == "s0" and stats.binomtest(count, units, probability).pvalue < 1e-6:
            found.append(f"{seen} has the probability {probability:.4g}, not {count / units:.4g}")
    return found
