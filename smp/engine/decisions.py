"""A chain over options as a semi-Markov decision process: each period's flows, reward and time."""

from __future__ import annotations

import numpy as np

from smp.arrays import Indices, Mask
from smp.engine.batch import Batch
from smp.engine.kernel.means import kernel_of
from smp.engine.regeneration.points import clock_names, structure_of
from smp.errors import ModelError
from smp.linalg.connectivity import sparse_matrix
from smp.linalg.policy_iteration import Actions, OptimalPolicy, TimelessError, policy_iteration
from smp.model.error_messages import error_message
from smp.statespace.decisions import Decisions
from smp.statespace.graph import Chain
from smp.statespace.rewards import RewardStructure


def refuse_carried_ages(chain: Chain, decisions: Decisions) -> None:
    """A policy by states is best only if every choice is made at a regeneration."""
    graph, is_choice = chain.graph, decisions.counts[decisions.state] > 1
    for transition in np.flatnonzero(~structure_of(graph).renews & is_choice[graph.target])[:1]:
        handover, target = graph.handover(transition), decisions.state[graph.target[transition]]
        clocks = handover.kept + handover.aged
        what = f"the age of {clock_names(graph, clocks)}" if clocks else "a last(...) length"
        message = (
            f"{what} carries into '{graph.space.name(target)}' on "
            f"{graph.transition_name(transition)}, and that state has a choice. The best action "
            "may depend on that age, so a policy by states would not be the best; restart the "
            "clock there, or write the policy with a parameter and use --vary"
        )
        raise ModelError(
            error_message(graph.space.model, graph.transition_path(transition), message)
        )


def _options(rewards: RewardStructure, state: Indices) -> tuple[Actions, Indices]:
    """The periods from the starts that are alive, and those starts."""
    chain, alive, graph = rewards.chain, rewards.alive, rewards.chain.graph
    batch = Batch([chain])
    structure, kernel = batch.structure, kernel_of(batch, None if alive.all() else alive)
    rows = np.flatnonzero(alive[structure.starts])
    for start in structure.starts[kernel.endless[0][:1]]:
        message = (
            f"a stay from '{graph.state_name(start)}' has no finite mean, so no policy is best"
        )
        raise ModelError(error_message(graph.space.model, (), message))
    rows = rows[np.argsort(state[structure.starts[rows]], kind="stable")]
    starts = structure.starts[rows]
    states, node = np.unique(state[starts], return_inverse=True)
    node_of, count = np.full(graph.size, len(states)), len(states)
    node_of[starts] = node
    ends = alive[graph.source] & (structure.renews | ~alive[graph.target])
    source, target, values = kernel.onward(
        structure.driver[ends], node_of[graph.target[ends]], batch.weight[:, ends], count + 1
    )
    is_move = target != node_of[structure.starts[source]]
    shape = len(structure.starts), count + 1
    flows = sparse_matrix(values[0, is_move], source[is_move], target[is_move], shape)[rows]
    time, earned = np.zeros((2, structure.activities))
    time[: graph.size], earned[: graph.size] = alive, rewards.rates * alive
    np.add.at(earned, structure.driver, rewards.impulses * alive[graph.source] * chain.weight)
    earned, times = (kernel.per_row(own)[0, rows] for own in (earned, time))
    exits = flows[:, [count]].toarray()[:, 0]
    return Actions(node, flows[:, :count], exits, earned, times), starts


def best_policy(
    rewards: RewardStructure, decisions: Decisions, is_total: bool
) -> tuple[Mask, OptimalPolicy]:
    """The options that make a long-run rate, or a total, greatest. The rewards are by option."""
    chosen, state = decisions.first, np.append(decisions.state, -1)
    options, starts = _options(rewards, state)
    if not len(starts):
        return chosen, OptimalPolicy(starts, 0, True, 0.0)
    try:
        best = policy_iteration(options, is_total)
    except TimelessError as error:
        raise rewards.chain.graph.timeless_loop(starts[error.args[0]]) from None
    chosen[starts] = False
    chosen[starts[best.options]] = True
    return chosen, best
