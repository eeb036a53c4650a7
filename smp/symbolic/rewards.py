"""Queries with no bound in time, as sums over mean visits in the embedded chain."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
import sympy

from smp.expressions.syntax import Node
from smp.model.rewards import reward_of
from smp.statespace.queries import earners_of, query_of, reward_structure_of, with_exits
from smp.symbolic.calculus import ONE, ZERO, NoClosedFormError
from smp.symbolic.determinants import shortened
from smp.symbolic.periods import Periods
from smp.symbolic.renewal import FAILURE, ChainRow, total_until_stopped
from smp.symbolic.translation import to_sympy
from smp.symbolic.trees import Expr


def _discounted(periods: Periods, rate: Expr, number: float) -> Periods:
    system = periods.system
    chains = with_exits(system.symbolic, rate), with_exits(system.numeric, number)
    found = Periods(
        replace(system, symbolic=chains[0], numeric=chains[1]), periods.notation, periods.calculus
    )
    found.placeholders = (
        periods.placeholders
    )  # so that the first can spell out what the second names
    return found


def _row(periods: Periods, start: int, alive: np.ndarray, earned: list[np.ndarray]) -> ChainRow:
    """A period whose `length` is what it earns, by state and by transition."""
    graph, structure, weight = periods.graph, periods.structure, periods.weight
    row, activities = ChainRow(defaultdict(lambda: ZERO), {}, ZERO), {start: ONE}
    if graph.running(start):
        activities = periods.activities(start, alive)
    else:
        row.total = sympy.Add(*weight[graph.source == start])
    parts = [time * earned[0][state] for state, time in activities.items() if state < graph.size]
    for transition in np.flatnonzero(
        alive[graph.source] & np.isin(structure.driver, list(activities))
    ):
        flow, target = (
            activities[structure.driver[transition]] * weight[transition],
            int(graph.target[transition]),
        )
        parts.append(flow * earned[1][transition])
        if flow != 0 and (structure.renews[transition] or not alive[target]):
            row.onward[target if alive[target] else FAILURE] += flow
    row.length = shortened(sympy.Add(*parts))
    row.onward = {target: shortened(flow) for target, flow in row.onward.items()}
    return row


def answer(periods: Periods, call: Node) -> Expr:
    system, graph, options = periods.system, periods.graph, call.keywords()
    query = query_of(system.model, call, system.numeric.scope)
    if query.horizon < np.inf or {"within", "horizon"} & set(options) or "reliability" in call.text:
        raise NoClosedFormError("a query with a bound in time has no closed form here")
    terms = query.terms
    if call.text == "total":
        terms = reward_of(system.model, call.parts[0], system.names, to_sympy)
    rewards = reward_structure_of(system.numeric, query)
    rates, impulses = np.full(graph.size, ZERO), np.where(rewards.ending[graph.target], ONE, ZERO)
    for quantity, factor in terms.items():
        states, transitions = earners_of(graph, quantity, {})
        rates, impulses = (
            rates + np.where(states, factor, ZERO),
            impulses + np.where(transitions, factor, ZERO),
        )
    alive = (
        rewards._replace(rates=1.0 * (rates != 0), impulses=1.0 * (impulses != 0)).pruned().alive
    )
    if "discount" in options and (rate := to_sympy(options["discount"], system.names)) != 0:
        periods, alive = _discounted(periods, rate, query.discount), np.append(alive, False)
        impulses = np.append(impulses, [ZERO] * (len(periods.weight) - len(impulses)))
    first: dict[int, Expr] = defaultdict(lambda: ZERO)
    for state, probability in zip(graph.starts.tolist(), system.symbolic.initial):
        first[state if alive[state] else FAILURE] += probability
    begun = sympy.Add(*system.symbolic.initial[rewards.ending[graph.starts]])
    starts = np.union1d(graph.starts, periods.graph.target[periods.structure.renews])
    rows = {s: _row(periods, s, alive, [rates, impulses]) for s in starts[alive[starts]].tolist()}
    return begun + total_until_stopped(rows, first)
