"""Bringing a chain into the exact class by expanding phase-type clocks into exponential stages.

The method of stages (Cox, Proc. Cambridge Phil. Soc. 51, 1955). It assumes a distribution that is
of phase type exactly, and a clock whose length no other clock reads.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smp.arrays import Floats, Indices, Mask, copies
from smp.distributions.base import Phases
from smp.engine.regeneration.points import clock_names, refusal, structure_of
from smp.errors import NotExactError
from smp.linalg.connectivity import reachable
from smp.statespace.ages import why_ages_matter
from smp.statespace.exploration import MAX_STATES
from smp.statespace.graph import Chain, Graph
from smp.statespace.space import Kind

_MOST_STATES = MAX_STATES // 5


def clocks_to_expand(chain: Chain) -> list[int]:
    """The clocks whose stages make the chain exact; refuses if there are none."""
    graph, structure = chain.graph, structure_of(chain.graph)
    if obstacle := why_ages_matter(chain):
        raise NotExactError(obstacle)
    late = graph.keep("mid-period starts", structure.mid_period_starts)
    chosen: list[int] = []
    if late:
        timers = graph.space.timers
        read = {name for clock in graph.clocks for name in timers[clock].reads}
        staged = {
            clock
            for clock in graph.clocks
            if (distribution := chain.distributions[clock])
            and timers[clock].name not in read
            and distribution.phases()
        }
        # Those with no choice come first, since they may settle the others.
        for handover in sorted(late, key=lambda h: staged.issuperset(h.started + h.kept)):
            sides = [
                [c for c in side if c not in chosen] for side in (handover.started, handover.kept)
            ]
            usable = [side for side in sides if staged.issuperset(side)]
            if not usable:
                raise structure.mid_period_refusal(handover)
            if all(sides):
                chosen += usable[0]
    for clock in graph.clocks:
        if (distribution := chain.distributions[clock]) and distribution.is_defective():
            transition = int(np.argmax(graph.clock == clock))
            reason = f"clock {clock_names(graph, [clock])} may fire and may also run for ever"
            raise refusal(graph, transition, f"{reason} on {graph.transition_name(transition)}")
    return chosen


def exact_form(chain: Chain) -> Chain:
    """The same process with every ageing clock starting at a regeneration, or a refusal."""
    if chain.graph.is_markov:
        return chain
    clocks = clocks_to_expand(chain)
    # Checked before expansion too, where a refusal can name the user's own transitions.
    _ = structure_of(chain.graph).dependence_depth
    return expand(chain, clocks)


def expand(chain: Chain, clocks: list[int]) -> Chain:
    """Replace these clocks by their stages. States keep their numbers, as their first stage."""
    for clock in clocks:
        chain = expand_clock(chain, clock)
    return chain


def expand_clock(chain: Chain, clock: int, written: Phases | None = None) -> Chain:
    """`written` may give the stages as symbols, for a chain whose weights are symbols."""
    graph, distribution = chain.graph, chain.distributions[clock]
    phases = distribution.phases() if distribution else None
    assert phases is not None
    pattern = tuple((part > 0).tobytes() for part in phases)
    bigger, transition, out_stage, in_stage, steps, starts = graph.keep(
        ("stages", clock, pattern), lambda: _staged_graph(graph, clock, *phases)
    )
    initial, moves, exits = written or phases
    # Index -1 stands for "no factor".
    entering, leaving = np.append(initial, 1), np.append(exits, 1)
    weight = np.concatenate(
        [chain.weight[transition] * leaving[out_stage] * entering[in_stage], moves[steps]]
    )
    return replace(
        chain, graph=bigger, weight=weight, initial=chain.initial[starts[0]] * entering[starts[1]]
    )


def _staged_graph(
    graph: Graph, clock: int, initial: Floats, moves: Floats, exits: Floats
) -> tuple[Graph, Indices, Indices, Indices, tuple[Indices, Indices], tuple[Indices, Indices]]:
    stages, first_stages = len(initial), np.flatnonzero(initial)
    runs = np.zeros(graph.size, bool)
    runs[graph.source[graph.clock == clock]] = True
    running, rank = np.flatnonzero(runs), np.cumsum(runs) - 1
    size = graph.size + len(running) * (stages - 1)
    if size > _MOST_STATES:
        reason = f"the stages of clock {clock_names(graph, [clock])} would make {size:,} states"
        raise refusal(graph, int(np.argmax(graph.clock == clock)), reason)

    def state(base: Indices, stage: Indices) -> Indices:
        return np.where(stage > 0, graph.size + rank[base] * (stages - 1) + stage - 1, base)

    def drawn(fresh: Mask) -> tuple[Indices, Indices]:
        item, number = copies(np.where(fresh, len(first_stages), 1))
        return item, np.where(fresh[item], first_stages[number], -1)

    which, handovers = graph.handovers
    keeps = np.array([clock in handover.kept for handover in handovers])[which]
    transition, stage = copies(np.where(runs[graph.source], stages, 1))
    possible = (graph.clock[transition] != clock) | (exits[stage] > 0)
    transition, stage = transition[possible], stage[possible]
    item, in_stage = drawn(runs[graph.target[transition]] & ~keeps[transition])
    transition, stage = transition[item], stage[item]
    step_from, step_to = (np.tile(ends, len(running)) for ends in np.nonzero(moves))
    stepping = np.repeat(running, np.count_nonzero(moves))
    source = np.concatenate([state(graph.source[transition], stage), state(stepping, step_from)])
    target = state(graph.target[transition], np.where(keeps[transition], stage, in_stage))
    target = np.concatenate([target, state(stepping, step_to)])
    kind = np.concatenate([graph.kind[transition], np.full(len(stepping), len(graph.kinds))])
    kinds = [replace(k, clock=-1) if k.clock == clock else k for k in graph.kinds]
    starts = drawn(runs[graph.starts])
    begin = state(graph.starts[starts[0]], starts[1])
    used = reachable(size, source, target, begin)[source]
    base = np.concatenate([np.arange(graph.size), np.repeat(running, stages - 1)])
    bigger = Graph(
        graph.space,
        graph.status[base],
        graph.owner[base],
        source[used],
        target[used],
        kind[used],
        [*kinds, Kind(-1, is_stage=True)],
        begin,
    )
    out_stage = np.where(graph.clock[transition] == clock, stage, -1)
    old, new = used[: len(transition)], used[len(transition) :]
    return (
        bigger,
        transition[old],
        out_stage[old],
        in_stage[old],
        (step_from[new], step_to[new]),
        starts,
    )
