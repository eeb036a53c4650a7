"""The best option at each node of a semi-Markov decision process, by policy iteration.

It is Howard's algorithm for several closed classes (Puterman, Markov Decision Processes, 1994,
sections 9.2 and 11.4): the gain per unit of time is improved first, and then the relative values.
A total until an exit is the relative value where the gain is 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from smp import progress
from smp.arrays import Floats, Indices, Mask, Sparse
from smp.linalg.absorption import Absorbing
from smp.linalg.connectivity import closed_classes, components
from smp.rounding import EPSILON

_MOST_ROUNDS = 1000
_NOISE = 32 * EPSILON  # beside the sizes of the terms of a value
_PROGRESS = 1e-11  # the relative rise in some value that makes a round count
_MOST_IDLE_ROUNDS = 3
_FAR = 1e3  # visits to a node for each to its anchor, past which it is the better anchor


class Actions(NamedTuple):
    """Sorted by node. Each row may be scaled by any factor, so rates serve as probabilities do."""

    node: Indices
    flows: Sparse  # (option, node), with none to its own node
    exits: Floats
    rewards: Floats
    times: Floats


class TimelessError(Exception):
    """The options in its argument follow one another for ever, and take no time."""


class Values(NamedTuple):
    """By node. The relative values are from an anchor, beside which an exit is worth `at_exit`."""

    gains: Floats
    relative: Floats
    sizes: Floats  # of the terms of each relative value, which bound its rounding
    at_exit: float
    anchors: Indices
    blur: float


class OptimalPolicy(NamedTuple):
    options: Indices  # by node
    rounds: int
    is_settled: bool
    blur: float  # differences below this share of the greatest value could not be seen


def _best_of(node: Indices, scores: Floats) -> Indices:
    """For each node, the first of its options with the greatest score."""
    begins = np.flatnonzero(np.diff(node, prepend=-1))
    best = np.flatnonzero(scores >= np.maximum.reduceat(scores, begins)[node])
    return best[np.searchsorted(best, begins)]


def _anchored(moves: Sparse, exits: Floats, anchors: Indices) -> Absorbing:
    """The chain that also ends at the anchors."""
    free = np.ones(len(exits))
    free[anchors] = 0
    return Absorbing(sparse.diags_array(free) @ moves, exits * free + (1 - free))


def _anchors(
    moves: Sparse, exits: Floats, group: Indices, earlier: Indices
) -> tuple[Indices, Absorbing]:
    """A node of each group that is visited often, from which differences keep their digits."""
    members = np.flatnonzero(group >= 0)
    members = members[np.argsort(group[members], kind="stable")]
    anchors = members[_best_of(group[members], 1.0 * np.isin(members, earlier))]
    for _ in range(4):
        used, chain = anchors, _anchored(moves, exits, anchors)
        rows = moves[anchors]
        onward = rows.T @ (1 / np.maximum(rows.sum(axis=1) + exits[anchors], np.finfo(float).tiny))
        visits = np.nan_to_num(np.abs(chain.visits(onward)), nan=0)
        heaviest = members[_best_of(group[members], visits[members])]
        anchors = np.where(visits[heaviest] > _FAR, heaviest, anchors)
        if (anchors == used).all():
            break
    return used, chain


def _values(options: Actions, chosen: Indices, earlier: Indices) -> Values:
    moves, exits, count = options.flows[chosen], options.exits[chosen], len(chosen)
    rewards, times, links = options.rewards[chosen], options.times[chosen], moves.tocoo()
    leaving = np.flatnonzero(exits)
    ends = np.append(links.row, leaving), np.append(links.col, np.full(len(leaving), count))
    label = closed_classes(count + 1, *ends, np.arange(count))[0][:-1]
    is_sure = not (label >= 0).any()
    if is_sure:  # an exit is as good as a return to the anchor, and counts the cycles as time would
        group, times = np.zeros(count, int), exits
    else:
        group = np.where(label >= 0, np.searchsorted(np.unique(label[label >= 0]), label), -1)
    anchors, chain = _anchors(moves, exits, group, earlier)
    is_free = ~np.isin(np.arange(count), anchors)
    earned, lost, spent = (
        chain.totals(x * is_free) for x in (rewards.clip(0), (-rewards).clip(0), times)
    )
    cycles = times[anchors] + moves[anchors] @ spent
    if not (cycles > 0).all():
        raise TimelessError(chosen[group == np.argmin(cycles > 0)])
    rates = (rewards[anchors] + moves[anchors] @ (earned - lost)) / cycles
    if is_sure or (len(anchors) == 1 and not len(leaving)):
        gains, due, size = np.full(count, rates[0]), rates[0] * spent, abs(rates[0]) * spent
    else:
        at_anchors = np.zeros(count)
        at_anchors[anchors] = rates
        gains = np.where(group >= 0, rates[group], chain.totals(at_anchors))
        due, size = (chain.totals(own * times * is_free) for own in (gains, np.abs(gains)))
    sizes = np.abs(earned + lost + size)
    sizes = sizes + chain.blur / _NOISE * sizes.max()
    at_exit = -float(rates[0]) if is_sure else 0.0
    return Values(gains * (not is_sure), earned - lost - due, sizes, at_exit, anchors, chain.blur)


def _improved(options: Actions, chosen: Indices, values: Values) -> Indices:
    node, flows, exits = options.node, options.flows, options.exits
    outflow, gains, relative = flows.sum(axis=1) + exits, values.gains, values.relative
    scale = np.where(outflow > 0, outflow, options.times)

    def better(rises: Floats, noise: Floats) -> Indices:
        scores = np.where(rises > noise, rises / np.where(scale > 0, scale, 1), 0)
        scores[chosen] = 0
        best = _best_of(node, scores)
        return np.where(scores[best] > 0, best, chosen)

    rises = flows @ gains - outflow * gains[node]
    noise = (_PROGRESS + values.blur) * (flows @ np.abs(gains) + outflow * np.abs(gains[node]))
    if ((found := better(rises, noise)) != chosen).any():
        return found
    is_worse, due = rises < -noise, gains[node] * options.times
    rises = (
        options.rewards - due + flows @ relative + exits * values.at_exit - outflow * relative[node]
    )
    sizes = (
        np.abs(options.rewards) + np.abs(due) + flows @ values.sizes + outflow * values.sizes[node]
    )
    # What the chosen option seems to gain over itself shows the error of the solve.
    error = 2 * np.abs(rises[chosen] / np.where(scale > 0, scale, 1)[chosen])[node] * scale
    return better(
        np.where(is_worse, 0, rises), _NOISE * (sizes + exits * abs(values.at_exit)) + error
    )


def _idle(options: Actions) -> Mask:
    """The options by which the process can go on for ever and earn nothing.

    They are those of the maximal end components (de Alfaro's thesis, Stanford, 1997, chapter 3).
    """
    idle: Mask = (options.rewards == 0) & (options.exits == 0) & (options.times > 0)
    links, count = options.flows.tocoo(), options.flows.shape[1]
    while idle.any():
        rows, targets = links.row[idle[links.row]], links.col[idle[links.row]]
        label = components(count, options.node[rows], targets)
        if not len(strays := rows[label[options.node[rows]] != label[targets]]):
            break
        idle[strays] = False
    return idle


def _ending_when_idle(options: Actions) -> tuple[Actions, Indices]:
    """With a free exit wherever the process could idle; and what each option stands for."""
    idle, count = np.flatnonzero(_idle(options)), len(options.node)
    stands_for = np.sort(np.append(np.arange(count), idle), kind="stable")
    is_exit = np.append(np.diff(stands_for) == 0, False)
    flows = sparse.csr_array(sparse.diags_array(1.0 * ~is_exit) @ options.flows[stands_for])
    flows.eliminate_zeros()
    node, _, exits, rewards, times = options
    parts = exits[stands_for] + is_exit, rewards[stands_for], times[stands_for]
    return Actions(node[stands_for], flows, *parts), stands_for


def policy_iteration(options: Actions, is_total: bool) -> OptimalPolicy:
    """Those that make the gain, or else the total, greatest. The search starts from the first."""
    stands_for: Indices = np.arange(len(options.node))
    if is_total:
        options, stands_for = _ending_when_idle(options)
    chosen = _best_of(options.node, np.zeros(len(options.node)))
    values, idle_rounds = _values(options, chosen, np.zeros(0, int)), 0
    for rounds in range(1, _MOST_ROUNDS):
        improved = _improved(options, chosen, values)
        if (improved == chosen).all() or idle_rounds > _MOST_IDLE_ROUNDS:
            return OptimalPolicy(stands_for[chosen], rounds, True, values.blur)
        before, chosen, values = values, improved, _values(options, improved, values.anchors)
        moved = np.abs(values.relative - before.relative) > _PROGRESS * values.sizes
        moved |= np.abs(values.gains - before.gains) > _PROGRESS * np.abs(values.gains)
        idle_rounds = 0 if moved.any() else idle_rounds + 1
        progress.advance("Improving the policy", rounds)
    return OptimalPolicy(stands_for[chosen], _MOST_ROUNDS, False, values.blur)
