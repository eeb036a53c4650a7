"""Rewards accumulated until absorption, as sums over mean visits in the embedded chain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy

from smp.arrays import Mask
from smp.expressions.syntax import Node
from smp.model.queries import Accumulation
from smp.model.rewards import reward_of
from smp.statespace.queries import query_of
from smp.statespace.rewards import earners_of, reward_structure_of, with_exits
from smp.symbolic.calculus import ONE, ZERO, NoClosedFormError
from smp.symbolic.periods import Periods
from smp.symbolic.renewal import FAILURE, ChainRow, total_until_absorbed
from smp.symbolic.shortening import shortened
from smp.symbolic.translation import to_sympy
from smp.symbolic.trees import Expr


def _discounted(periods: Periods, rate: Expr, number: float) -> Periods:
    """Discounting equals a transition, at the discount rate, from every state to a new one."""
    system = periods.system
    symbolic, numeric = with_exits(system.symbolic, rate), with_exits(system.numeric, number)
    system = replace(system, symbolic=symbolic, numeric=numeric)
    discounted = Periods(system, periods.notation, periods.calculus)
    discounted.placeholders = periods.placeholders  # so that `periods` can expand the new names
    return discounted


def _row(periods: Periods, start: int, alive: Mask, rates: Expr, impulses: Expr) -> ChainRow:
    """The row of a period, with its mean reward in place of its length."""
    graph, structure = periods.graph, periods.structure
    means, scale = periods.scaled_means(start, alive)
    row = ChainRow(scale=scale)
    parts = [time * rates[state] for state, time in means.items() if state < graph.size]
    for transition in np.flatnonzero(alive[graph.source] & np.isin(structure.driver, list(means))):
        flow = means[structure.driver[transition]] * periods.weight[transition]
        target = int(graph.target[transition])
        parts.append(flow * impulses[transition])
        if flow != 0 and (structure.renews[transition] or not alive[target]):
            row.onward[target if alive[target] else FAILURE] += flow
    row.length = shortened(sympy.Add(*parts))
    row.onward = {target: shortened(flow) for target, flow in row.onward.items()}
    return row


def query_formula(periods: Periods, call: Node) -> Expr:
    """The formula for a call such as time_to(failed) or total(cost, discount=r)."""
    system, graph, options = periods.system, periods.graph, call.keywords()
    query = query_of(system.model, call, system.numeric.scope)
    if not isinstance(query, Accumulation):
        what = "a quantile" if call.text == "quantile" else "interval reliability"
        raise NoClosedFormError(f"{what} is not derived")
    if query.horizon < np.inf or {"within", "horizon"} & set(options) or "reliability" in call.text:
        raise NoClosedFormError("measures at a given time, or up to a horizon, are not derived")
    terms = query.terms
    if call.text == "total":
        terms = reward_of(system.model, call.parts[0], system.names, to_sympy)
    rewards = reward_structure_of(system.numeric, query)
    rates, impulses = np.full(graph.size, ZERO), np.where(rewards.ending[graph.target], ONE, ZERO)
    for quantity, factor in terms.items():
        states, transitions = earners_of(graph, quantity, {})
        rates = rates + np.where(states, factor, ZERO)
        impulses = impulses + np.where(transitions, factor, ZERO)
    earning = rewards._replace(rates=1.0 * (rates != 0), impulses=1.0 * (impulses != 0))
    alive = earning.pruned().alive
    if "discount" in options and (rate := to_sympy(options["discount"], system.names)) != 0:
        periods, alive = _discounted(periods, rate, query.discount), np.append(alive, False)
        impulses = np.append(impulses, [ZERO] * (len(periods.weight) - len(impulses)))
    initial = dict(zip(graph.starts.tolist(), system.symbolic.initial))
    begun = sympy.Add(*system.symbolic.initial[rewards.ending[graph.starts]])
    starts = np.union1d(graph.starts, periods.graph.target[periods.structure.renews])
    rows = {s: _row(periods, s, alive, rates, impulses) for s in starts[alive[starts]].tolist()}
    return begun + total_until_absorbed(rows, initial)
