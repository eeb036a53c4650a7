"""The best policy, by policy iteration on the chain that holds every action."""

from __future__ import annotations

from smp.arrays import Mask
from smp.engine.decisions import best_policy, refuse_carried_ages
from smp.engine.dtmc import equivalent_ctmc
from smp.engine.regeneration.points import clock_names
from smp.engine.regeneration.stages import clocks_to_expand, exact_form
from smp.errors import ModelError, NotExactError
from smp.model.queries import Accumulation
from smp.solvers.dtmc import Dtmc
from smp.solvers.dtmc_curves import DtmcRewardSolver, step_of
from smp.solvers.exact_rewards import ExactRewardSolver
from smp.statespace.decisions import Decisions
from smp.statespace.graph import Chain
from smp.statespace.rewards import reward_structure_of


def _refuse_unless_exact(chain: Chain, decisions: Decisions) -> None:
    refuse_carried_ages(chain, decisions)
    try:
        if exact_form(chain) is not chain:
            clocks = clock_names(chain.graph, clocks_to_expand(chain))
            raise NotExactError(f"clock {clocks} overlaps another, and would need stages")
    except NotExactError as error:
        first = error.errors[0]
        message = (
            "the best actions can be found only if no two ageing clocks overlap, but "
            f"{first.message}; write the policy with a parameter and use --vary"
        )
        raise ModelError(first._replace(message=message)) from None


def best_for(
    decisions: Decisions, query: Accumulation, worth: float | None
) -> tuple[Mask, int, list[str]]:
    """The best actions, the number of iterations, and any warnings.

    They maximise the long-run reward rate if `worth` is None. Otherwise they maximise the total
    reward, in which reaching the query's ending is worth `worth`.
    """
    chain, solver = decisions.chain_of_all(), ExactRewardSolver
    if Dtmc.is_dtmc(chain):
        chain, solver = equivalent_ctmc(chain, step_of(chain)), DtmcRewardSolver
    else:
        _refuse_unless_exact(chain, decisions)
    rewards = reward_structure_of(chain, query)
    if worth is None:  # near a rate of 0, an availability of 1 - 1e-20 keeps its digits
        rewards = rewards._replace(
            rates=rewards.rates - rewards.rates[next(iter(decisions.initial))]
        )
    else:
        rewards = rewards._replace(
            impulses=rewards.impulses + worth * rewards.ending[chain.graph.target]
        )
    rewards = solver.discounted(rewards, query.discount)
    chosen, best = best_policy(rewards, decisions, worth is not None)
    warnings = []
    if not best.is_settled:
        warnings.append(f"the policy was still improving after {best.rounds:,} rounds")
    if best.resolution:
        warnings.append(
            "this chain was solved by iteration, so actions that differ by less than "
            f"{best.resolution:g} of the greatest relative value were not told apart"
        )
    return chosen, best.rounds, warnings
