"""The embedded chain and sojourn times, in the user's own states.

Hidden states and stages are censored out (Kemeny and Snell, Finite Markov Chains, 1960).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, sums_by
from smp.distributions.families.deterministic import Deterministic
from smp.engine.batch import Batch
from smp.engine.kernel.means import kernel_of
from smp.engine.regeneration.points import structure_of
from smp.engine.regeneration.stages import expand
from smp.engine.steady_state.renewal_reward import SteadyStateSolution
from smp.linalg.connectivity import sparse_matrix
from smp.linalg.limits import limit
from smp.statespace.graph import Chain, Graph
from smp.statespace.space import AT_ONCE, Kind, Timer


class Embedded(NamedTuple):
    """Over the regenerative states. A row sums to less than 1 if its period may never end."""

    states: Indices
    source: Indices
    target: Indices
    probability: Floats
    stationary: Floats
    cycle: Floats


def embedded_chain(
    chain: Chain, expanded: list[int], solved: SteadyStateSolution | None = None
) -> Embedded:
    """`solved` may be the long run of `chain` alone, if nothing was expanded."""
    states = structure_of(chain.graph).regenerative_states()
    marks = states
    if expanded:
        marks = chain.graph.size + np.arange(len(states))
        chain = expand(_with_gates(chain, states), expanded)
    run = SteadyStateSolution(Batch([chain])) if solved is None or expanded else solved
    count, (source, target, values) = len(run.structure.starts), run.embedded
    total = sums_by(source, values[0], count)
    values = values[0] / total[source]
    with np.errstate(divide="ignore"):
        lengths = run.lengths[0] / total
    lengths[run.kernel.endless[0]] = np.inf
    place = np.full(count, -1)
    place[run.structure.row[marks]] = np.arange(len(marks))
    if (place[source] >= 0).all() and (place[target] >= 0).all():
        transitions, cycle = (
            (place[source], place[target], values),
            lengths[run.structure.row[marks]],
        )
    else:
        transitions, cycle = _censored(place, source, target, values, lengths)
    # A state that is never left follows itself, as is usual in an embedded chain.
    still = np.setdiff1d(np.flatnonzero(total[run.structure.row[marks]] == 0), transitions[0])
    source, target, values = (
        np.append(a, b) for a, b in zip(transitions, (still, still, np.ones(len(still))))
    )
    first = np.zeros((1, len(states)))
    first[0, place[run.structure.row[chain.graph.starts]]] = chain.initial
    found = limit(len(states), source, target, values[None], first)
    stationary = found.stationary[0] * np.append(found.weights[0], 0)[found.label]
    return Embedded(states, source, target, values, stationary, cycle)


def _censored(
    place: Indices, source: Indices, target: Indices, values: Floats, lengths: Floats
) -> tuple[tuple[Indices, Indices, Floats], Floats]:
    """The chain watched only at the marked nodes, and the mean time between sightings."""
    count, marked = len(place), np.flatnonzero(place >= 0)
    marked = marked[np.argsort(place[marked])]
    hidden = place[source] < 0
    if not (hidden & (place[target] < 0)).any():
        step = sparse_matrix(values, source, target, (count, count))[marked]
        ends = np.where(hidden, source, 0), place[target] * hidden
        direct = (
            np.append(values * hidden, np.ones(len(marked))),
            np.append(ends[0], marked),
            np.append(ends[1], place[marked]),
        )
        found = (step @ sparse_matrix(*direct, (count, len(marked)))).tocoo()
        used = found.data > 0
        cycle = lengths[marked] + step @ np.where(place < 0, lengths, 0)
        return (found.row[used], found.col[used], found.data[used]), cycle
    parts, cycle = [], np.zeros(len(marked))
    stopped = np.where(place[target] >= 0, count + place[target], target)
    for index, node in enumerate(marked):
        first = np.zeros((1, count + len(marked)))
        first[0, node] = 1
        found = limit(first.size, source, stopped, values[None], first)
        reached = np.flatnonzero(found.label[count:] >= 0)
        parts.append(
            (np.full(len(reached), index), reached, found.weights[0, found.label[count + reached]])
        )
        visited = np.flatnonzero(found.visits[0])
        endless = (found.label[:count] >= 0).any()
        cycle[index] = np.inf if endless else found.visits[0, visited] @ lengths[visited]
    rows, columns, shares = map(np.concatenate, zip(*parts))
    return (rows, columns, shares), cycle


def _with_gates(chain: Chain, states: Indices) -> Chain:
    """Send each true regeneration through a state of its own, which stages cannot blur."""
    graph = chain.graph
    gate = np.arange(graph.size)
    gate[states] = graph.size + np.arange(len(states))
    space = replace(
        graph.space, timers=[*graph.space.timers, Timer("gate", AT_ONCE, (), private=True)]
    )
    base = np.append(np.arange(graph.size), states)
    gated = Graph(
        space,
        graph.status[base],
        graph.owner[base],
        np.append(graph.source, gate[states]),
        np.append(np.where(structure_of(graph).renews, gate[graph.target], graph.target), states),
        np.append(graph.kind, np.full(len(states), len(graph.kinds))),
        [*graph.kinds, Kind(-1, len(graph.space.timers))],
        gate[graph.starts],
    )
    weight = np.append(chain.weight, np.ones(len(states)))
    return replace(
        chain, graph=gated, weight=weight, distributions=[*chain.distributions, Deterministic()]
    )


def mean_sojourns(chain: Chain, states: Indices) -> Floats:
    """From an entry at which every clock is new, the mean time until any transition is taken."""
    graph = chain.graph
    wanted = np.isin(graph.owner, states)
    transitions = np.flatnonzero(wanted[graph.source] & ~graph.idle)
    # Every transition of the user's leads out to one extra state; the draw of a destination stays.
    target = np.where(graph.event[transitions] < 0, graph.target[transitions], graph.size)
    alone = Graph(
        graph.space,
        np.append(graph.status, 0),
        np.append(graph.owner, 0),
        graph.source[transitions],
        target,
        graph.kind[transitions],
        graph.kinds,
        states,
    )
    batch = Batch(
        [
            replace(
                chain, graph=alone, weight=chain.weight[transitions], initial=np.ones(len(states))
            )
        ]
    )
    kernel, structure = kernel_of(batch), batch.structure
    count = len(structure.starts)
    source, _, flows = kernel.onward(structure.driver, 0 * target, batch.weight, 1)
    with np.errstate(divide="ignore"):
        lengths = kernel.per_row(structure.is_time)[0] / sums_by(source, flows[0], count)
    lengths[kernel.endless[0]] = np.inf
    draws = np.flatnonzero(target < graph.size)
    after = batch.weight[0, draws] * lengths[structure.row[target[draws]]]
    return np.asarray(
        lengths[structure.row[states]] + sums_by(alone.source[draws], after, alone.size)[states]
    )
