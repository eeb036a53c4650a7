"""The semi-Markov decision process of a chain that has a state for each state-action pair."""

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
    """A policy that sees only the state is optimal only if each choice is at a regeneration."""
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
        path = graph.transition_path(transition)
        raise ModelError(error_message(graph.space.model, path, message))


def _actions(rewards: RewardStructure, state: Indices) -> tuple[Actions, Indices]:
    """Each action's flows, reward and time over one period, and the state in which it begins."""
    chain, alive, graph = rewards.chain, rewards.alive, rewards.chain.graph
    batch = Batch([chain])
    structure, kernel = batch.structure, kernel_of(batch, None if alive.all() else alive)
    rows = np.flatnonzero(alive[structure.starts])
    for start in structure.starts[kernel.endless[0][:1]]:
        message = f"the mean time in '{graph.state_name(start)}' is infinite, so no policy is best"
        raise ModelError(error_message(graph.space.model, (), message))
    rows = rows[np.argsort(state[structure.starts[rows]], kind="stable")]
    starts = structure.starts[rows]
    states, node = np.unique(state[starts], return_inverse=True)
    node_of, count = np.full(graph.size, len(states)), len(states)
    node_of[starts] = node
    ends = alive[graph.source] & (structure.renews | ~alive[graph.target])
    driver, next_node = structure.driver[ends], node_of[graph.target[ends]]
    source, target, values = kernel.onward(driver, next_node, batch.weight[:, ends], count + 1)
    is_move = target != node_of[structure.starts[source]]
    shape = len(structure.starts), count + 1
    flows = sparse_matrix(values[0, is_move], source[is_move], target[is_move], shape)[rows]
    time, earned = np.zeros((2, structure.activities))
    time[: graph.size], earned[: graph.size] = alive, rewards.rates * alive
    np.add.at(earned, structure.driver, rewards.impulses * alive[graph.source] * chain.weight)
    earned, times = (kernel.per_row(weights)[0, rows] for weights in (earned, time))
    exits = flows[:, [count]].toarray()[:, 0]
    return Actions(node, flows[:, :count], exits, earned, times), starts


def best_policy(
    rewards: RewardStructure, decisions: Decisions, is_total: bool
) -> tuple[Mask, OptimalPolicy]:
    """The state-action pairs that maximise the long-run average reward, or the total reward."""
    chosen, state = decisions.first, np.append(decisions.state, -1)
    actions, starts = _actions(rewards, state)
    if not len(starts):
        return chosen, OptimalPolicy(starts, 0, True, 0.0)
    try:
        best = policy_iteration(actions, is_total)
    except TimelessError as error:
        raise rewards.chain.graph.timeless_loop(starts[error.args[0]]) from None
    chosen[starts] = False
    chosen[starts[best.actions]] = True
    return chosen, best
