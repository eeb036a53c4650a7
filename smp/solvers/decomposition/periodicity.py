"""Whether a process keeps to the calendar for ever, so that it has a limit cycle and no limit.

Two such processes are independent at each instant, but not on average over time.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from smp.arrays import Indices, Mask
from smp.distributions.families.deterministic import DeterministicDistribution
from smp.linalg.connectivity import components, reachable
from smp.rounding import SAME_SUM
from smp.statespace.graph import Chain, Graph

UNKNOWN = math.nan  # the period of a process that may be periodic, but has no periodic clock
MOST_PERIODS = 2000  # of the shortest, in a common period


def common_period(periods: Iterable[float]) -> float:
    """The least common multiple, or inf if that holds more than `MOST_PERIODS` of the shortest."""
    shortest, *others = sorted(periods)
    multiple = 1
    for other in others:
        ratio = Fraction(other / shortest).limit_denominator(MOST_PERIODS)
        if not math.isclose(ratio, other / shortest, rel_tol=SAME_SUM):
            return math.inf
        multiple = math.lcm(multiple, ratio.numerator)
    return shortest * multiple if multiple <= MOST_PERIODS else math.inf


def lattice_clocks(chain: Chain) -> set[int]:
    """The clocks whose lengths take only isolated values."""
    distributions = ((clock, chain.distributions[clock]) for clock in chain.graph.clocks)
    return {clock for clock, own in distributions if own is not None and not own.has_density}


def period_of(chain: Chain, is_visited: Mask) -> float | None:
    """The period of the limit cycle; None if the state probabilities converge.

    `is_visited` marks the states that the process is found in, in the long run.
    """
    graph, lattice = chain.graph, lattice_clocks(chain)
    instant = [c for c in lattice if (own := chain.distributions[c]) and own.is_instant()]
    is_visited = is_visited[graph.owner]
    is_visited[graph.source[np.isin(graph.clock, instant)]] = True
    taken = np.flatnonzero(is_visited[graph.source] & is_visited[graph.target])
    label = components(graph.size, graph.source[taken], graph.target[taken])
    taken = taken[label[graph.source[taken]] == label[graph.target[taken]]]
    periods = []
    for own in np.unique(label[graph.source[taken]]):
        transitions = taken[label[graph.source[taken]] == own]
        if len(np.unique(graph.owner[label == own])) > 1 and _keeps_phase(chain, transitions):
            periods += _periods(chain, transitions) or [UNKNOWN]
    if not periods or np.isnan(periods).any():
        return UNKNOWN if periods else None
    return common if (common := common_period(periods)) < math.inf else UNKNOWN


def _keeps_phase(chain: Chain, transitions: Indices) -> bool:
    """Whether some clock may be in step with the calendar at all times, in this class of states.

    A lattice clock is in step if it was started by one that was. Where all such clocks are sure to
    be interrupted at a random instant sooner or later, the phase is lost.
    """
    graph, lattice = chain.graph, lattice_clocks(chain)
    leaving, speed = defaultdict(list), {}
    for transition in transitions.tolist():
        leaving[int(graph.source[transition])].append(transition)
    if chain.speed is not None:
        speed = dict(zip(zip(graph.source.tolist(), graph.clock.tolist()), chain.speed.tolist()))
    start = next(iter(leaving))
    lost, first = (-1, frozenset[int]()), (start, frozenset(lattice & {*graph.running(start)}))
    number, waiting, links = {lost: 0, first: 1}, [first], [(0, 0)]
    for state, in_step in waiting:
        for transition in leaving[state]:
            target, handover = int(graph.target[transition]), graph.handover(transition)
            kept = in_step & {*handover.kept}
            if graph.clock[transition] in in_step:
                kept |= lattice & {*handover.started}
            else:
                steady = (c for c in kept if speed.get((state, c)) == speed.get((target, c)))
                kept = frozenset([*steady, *(in_step & {*handover.aged})])
            if (after := (target, kept) if kept else lost) not in number:
                number[after] = len(number)
                waiting.append(after)
            links.append((number[after], number[state, in_step]))
    targets, sources = np.transpose(links)
    return not reachable(len(number), targets, sources, np.zeros(1, int)).all()


def _periods(chain: Chain, transitions: Indices) -> list[float]:
    """A period for each fixed delay that is restarted by nothing but its own firing."""
    graph, periods = chain.graph, []
    for clock in graph.running(int(graph.source[transitions[0]])):
        fires, distribution = graph.clock[transitions] == clock, chain.distributions[clock]
        is_kept = all(clock in graph.handover(t).kept for t in transitions[~fires].tolist())
        if is_kept and isinstance(distribution, DeterministicDistribution) and fires.any():
            speed = 1.0 if chain.speed is None else chain.speed[transitions[fires]].max()
            firings = _firings_in_a_cycle(graph, transitions, fires)
            periods.append(float(distribution.mean() * firings / speed))
    return periods


def _firings_in_a_cycle(graph: Graph, transitions: Indices, fires: Mask) -> int:
    """The greatest common divisor of the number of firings around the cycles of the graph."""
    leaving = defaultdict(list)
    for source, *step in zip(graph.source[transitions], graph.target[transitions], fires.tolist()):
        leaving[source].append(step)
    waiting, divisor = [next(iter(leaving))], 0
    depth = {waiting[0]: 0}
    for state in waiting:
        for target, firing in leaving[state]:
            if target not in depth:
                depth[target] = depth[state] + firing
                waiting.append(target)
            divisor = math.gcd(divisor, depth[state] + firing - depth[target])
    return divisor
