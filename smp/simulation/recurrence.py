"""The recurrent states of a model, allowing for sojourns that never end.

The closed classes of the graph are the answer only if every enabled transition is taken sooner or
later. But a defective distribution may draw "never", and a rate may decay with age so fast that its
integral is finite. Such a clock is *spent* until it restarts. So the classes are found in an
extended graph, whose nodes are a state and the set of its spent clocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smp.arrays import Indices, Mask
from smp.linalg.connectivity import closed_classes, reachable
from smp.model.model import ages_read
from smp.model.parts import FAILED
from smp.statespace.ages import value_of
from smp.statespace.graph import Chain

_MOST_NODES = 200_000  # past which the extended graph is given up, and the plain one is used
_VAST_AGES = np.array([1e50, 1e100, 1e150])
_FADED = 1e-9  # if rate times age is below this at vast ages, the rate's integral counts as finite
_NO_TRANSITION = -1  # the step by which a clock becomes spent


class Recurrence(NamedTuple):
    label: Indices  # by state: a closed class that holds it, or -1
    recurs: Mask  # by transition: whether it is taken within a closed class
    is_settled: Mask  # by state: whether entering it ends the transient phase of a run
    may_escape: bool  # whether a run may never fail
    can_stall: bool = False  # whether a clock can become spent


def _silencing_clocks(chain: Chain) -> Indices:
    """For each transition, the clock that disables it when spent, or -1."""
    graph, names = chain.graph, list(chain.model.clocks)
    defective = [bool(d and d.is_defective()) for d in chain.distributions]
    may_never_fire = [d and (d.is_defective() or d.rate() == 0) for d in chain.distributions]
    silencers = np.where(np.append(defective, False)[graph.clock], graph.clock, -1)
    for kind in np.unique(graph.kind[graph.varying & (graph.clock < 0)]).tolist():
        formulas = graph.kinds[kind].varies
        read = {names.index(name) for formula in formulas for name in ages_read(formula.text)}
        with np.errstate(all="ignore"):
            values = [value_of(chain, f, lambda _: _VAST_AGES) + 0 * _VAST_AGES for f in formulas]
            has_faded = (np.abs(np.prod(values, axis=0)) * _VAST_AGES < _FADED).all()
        if has_faded and len(read) == 1 and may_never_fire[clock := read.pop()]:
            silencers[graph.kind == kind] = clock
    return silencers


def _steps(chain: Chain, silencers: Indices) -> Iterator[tuple[int, int, int, int]]:
    """The extended graph's edges: source node, target node, target state, and transition.

    The initial states are the first nodes.
    """
    graph, (which, handovers) = chain.graph, chain.graph.handovers
    order = np.argsort(graph.source, kind="stable")
    leaving = np.split(order, np.searchsorted(graph.source[order], np.arange(1, graph.size)))
    speeds = np.ones(len(order)) if chain.speed is None else chain.speed
    may_be_spent = set(silencers.tolist()) - {-1}
    nodes = [(state, frozenset[int]()) for state in graph.starts.tolist()]
    numbers = {node: number for number, node in enumerate(nodes)}
    for number, (state, spent) in enumerate(nodes):
        out = leaving[state]
        ageing = may_be_spent.intersection(graph.clock[out[speeds[out] > 0]].tolist())
        steps = [(state, spent | {clock}, _NO_TRANSITION) for clock in ageing - spent]
        steps += [
            (int(graph.target[k]), spent.intersection(handovers[which[k]].kept), k)
            for k in out[~graph.idle[out]].tolist()
            if silencers[k] not in spent
        ]
        for target, later, transition in steps:
            if numbers.setdefault((target, later), len(nodes)) == len(nodes):
                nodes.append((target, later))
            yield number, numbers[target, later], target, transition


def _may_escape(is_failed: Mask, source: Indices, target: Indices, starts: Indices) -> bool:
    size, going = len(is_failed), ~is_failed[source]
    before = reachable(size, source[going], target[going], starts)
    return bool((before & ~reachable(size, target, source, np.flatnonzero(is_failed))).any())


def recurrence_of(chain: Chain, label: Indices) -> Recurrence:
    """`label` gives each state's closed class in the chain's own graph."""
    graph, is_failed = chain.graph, chain.graph.status == FAILED
    may_escape = _may_escape(is_failed, graph.source, graph.target, graph.starts)
    plain = Recurrence(label, label[graph.source] >= 0, label >= 0, may_escape)
    if graph.is_markov or ((silencers := _silencing_clocks(chain)) < 0).all():
        return plain
    edges = []
    for edge in _steps(chain, silencers):
        if edge[1] >= _MOST_NODES:
            return plain
        edges.append(edge)
    source, target, entered, transition = np.array(edges, int).reshape(-1, 4).T
    starts = np.arange(len(graph.starts))
    state = np.resize(graph.starts, max(target.max(initial=0) + 1, len(starts)))
    state[target] = entered
    classes = closed_classes(len(state), source, target, starts)[0]
    state_label, recurs = np.full(graph.size, -1), np.zeros(len(graph.source), bool)
    state_label[state[classes >= 0]] = classes[classes >= 0]
    recurs[transition[(classes[source] >= 0) & (transition != _NO_TRANSITION)]] = True
    # A run with no more events ends by itself. A run in which clocks keep firing must be stopped.
    ticks = np.array([d is None or d.rate() != 0 for d in chain.distributions] + [False])
    is_busy = recurs | (graph.idle & ticks[graph.clock] & (silencers < 0))
    is_settled = np.ones(graph.size, bool)
    is_settled[graph.source[~graph.idle]] = False
    is_settled[graph.source[is_busy]] = True
    may_escape = _may_escape(is_failed[state], source, target, starts)
    return Recurrence(state_label, recurs, is_settled & (state_label >= 0), may_escape, True)
