"""The best policy, by whichever exact method takes the chain of all options."""

from __future__ import annotations

from smp.arrays import Mask
from smp.engine.decisions import best_policy, refuse_carried_ages
from smp.engine.regeneration.points import clock_names
from smp.engine.regeneration.stages import clocks_to_expand, exact_form
from smp.engine.steps import twin_of
from smp.errors import ModelError, NotExactError
from smp.solvers.exact_accruals import ExactReckoner
from smp.solvers.stepped import Stepped
from smp.solvers.stepped_curves import SteppedReckoner, step_of
from smp.statespace.accruals import Question, accrual_of
from smp.statespace.decisions import Decisions
from smp.statespace.graph import Chain


def _refuse_unless_exact(chain: Chain, decisions: Decisions) -> None:
    refuse_carried_ages(chain, decisions)
    try:
        if exact_form(chain) is not chain:
            clocks = clock_names(chain.graph, clocks_to_expand(chain))
            raise NotExactError(f"clock {clocks} overlaps another, and would need stages")
    except NotExactError as error:
        first = error.errors[0]
        message = (
            f"the best actions need every period to have one age, but {first.message}; write the "
            "policy with a parameter and use --vary"
        )
        raise ModelError(first._replace(message=message)) from None


def best_for(
    decisions: Decisions, question: Question, worth: float | None
) -> tuple[Mask, int, list[str]]:
    """The options that make a total greatest, or a rate if `worth` is None; rounds; warnings."""
    chain, reckoner = decisions.chain_of_all(), ExactReckoner
    if Stepped.is_stepped(chain):
        chain, reckoner = twin_of(chain, step_of(chain)), SteppedReckoner
    else:
        _refuse_unless_exact(chain, decisions)
    accrual = accrual_of(chain, question)
    if worth is None:  # near a rate of 0, an availability of 1 - 1e-20 keeps its digits
        accrual = accrual._replace(
            rates=accrual.rates - accrual.rates[next(iter(decisions.initial))]
        )
    else:
        accrual = accrual._replace(
            prizes=accrual.prizes + worth * accrual.ending[chain.graph.target]
        )
    accrual = reckoner.discounted(accrual, question.discount)
    chosen, best = best_policy(accrual, decisions, worth is not None)
    warnings = [f"the policy was still improving after {best.rounds:,} rounds"] * (
        not best.is_settled
    )
    warnings += [
        f"this chain was solved by iteration, so actions that differ by less than {best.blur:g} of "
        "the greatest relative value were not told apart"
    ] * bool(best.blur)
    return chosen, best.rounds, warnings
