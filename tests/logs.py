"""The simulator as a judge of `fit`: it writes a log, whose true parameters must be found again."""

import itertools
import re
from dataclasses import replace

import numpy as np

import smp
from smp.fitting.fitting import Problem
from smp.formats.tabular.columns import read_table
from smp.formats.tabular.log_layout import LogLayout
from smp.formats.tabular.logs import log_in
from smp.statespace.lowering import actions_of
from tests.random_models import any_model, random_ages
from tests.random_systems import random_steps, random_units

LIFE = """\
    parameters: {shape: 2, scale: 100}
    states: {on: up, off: failed}
    transitions: [{from: on, to: off, clock: "weibull(shape=shape, scale=scale)"}]
"""
_SIZES = r"(?=(?:exponential|weibull|gamma|erlang|lognormal|inverse_gaussian|geometric|lomax))"


def read_log(source, time_unit, dates):
    return log_in(read_table(source, [LogLayout()]), time_unit, dates, False)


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
    problem = Problem(model, names, read_log(log, "", None), False)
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
