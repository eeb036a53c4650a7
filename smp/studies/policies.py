"""`optimize` with nothing to vary: the best action in each state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from smp.arrays import Mask
from smp.errors import AccuracyError, ModelError
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, excerpt, parse, rewrite_calls, unparse
from smp.model.model import Model, as_written, events_of
from smp.model.queries import Accumulation, Basic, Rate, Terms
from smp.model.rewards import NotLinearError, terms_of
from smp.results.studies import Policy
from smp.simulation.effort import Effort
from smp.solvers.choice import Methods, first_answer, solve_measures
from smp.solvers.decisions import best_for
from smp.solvers.method import RowRequest
from smp.statespace.advice import unbounded
from smp.statespace.binding import Settings, compiled, in_numbers, with_settings
from smp.statespace.decisions import Decisions, decisions_of
from smp.statespace.graph import Chain
from smp.statespace.measures import with_measures
from smp.statespace.model_warnings import FIRST_ACTIONS, warnings_in
from smp.statespace.plain import under_guards, under_policy
from smp.statespace.queries import factor_of, query_of
from smp.statespace.rule_space import RuleSpace
from smp.statespace.stepper import Columns
from smp.studies import regions

_WHAT_CAN_BE = (
    "the best actions are found for a long-run measure that is linear in fractions and "
    "frequencies, or for a total, time_to, chance or mtsf with no bound in time. For any other, "
    "write the policy with a parameter and use --vary"
)
_ROUNDING = 1e-9  # relative: by which the first actions may seem better than the best


def _goal(model: Model, name: str, scope: Scope, sign: float) -> tuple[Accumulation, float | None]:
    """What to make greatest, and what its ending is worth; None for a long-run rate."""
    node = parse(model.measures.get(name, name))
    try:
        terms = terms_of(model, node, scope, factor_of)
    except NotLinearError as error:
        raise ModelError(f"{error}; {_WHAT_CAN_BE}") from None
    weights = {
        query_of(model, key, scope): sign * factor
        for key, factor in terms.items()
        if not isinstance(key, Basic) and factor
    }
    if len(rates := {q.reward: w for q, w in weights.items() if isinstance(q, Rate)}) == len(
        weights
    ):
        return Accumulation(rates), None
    totals = {query: w for query, w in weights.items() if isinstance(query, Accumulation)}
    forms = {(frozenset(q.until), frozenset(q.ending), q.horizon, q.discount) for q in totals}
    if any(query.horizon < np.inf for query in totals):
        raise ModelError(
            f"{excerpt(name)} has a bound in time, so the best action may depend on the time that "
            f"is left; {_WHAT_CAN_BE}"
        )
    if len(totals) < len(weights) or len(forms) > 1:
        raise ModelError(f"{excerpt(name)} is not one rate or one total; {_WHAT_CAN_BE}")
    earned: Terms = {}
    for query, weight in totals.items():
        for part, factor in query.terms.items():
            earned[part] = earned.get(part, 0) + weight * factor
    worth = sum(-weight if total.is_opposite else weight for total, weight in totals.items())
    return replace(query, terms=earned), worth


def _standing_alone(made: Model) -> Model:
    """With no trace of the model that it was made from, nor of the transitions that it has lost."""
    measures, made._origin = in_numbers(as_written(made)).measures, None
    left = {*made.clocks, *(tag for event in events_of(made)[1] for tag in event.tags)}

    def counted(call: Node) -> Node | None:
        if call.text != "frequency":
            return None
        names = tuple(part for part in call.parts if part.text in left)
        return Node("call", "frequency", names, ("",) * len(names)) if names else parse("0")

    trees = {name: parse(text) for name, text in measures.items()}
    changed = {name: rewrite_calls(tree, counted) for name, tree in trees.items()}
    made.measures = made.measures | {
        k: unparse(new) for k, new in changed.items() if new != trees[k]
    }
    return made


def _written(
    model: Model, decisions: Decisions, chosen: Mask, policy: Mapping[str, str]
) -> tuple[list[str], Model]:
    """The policy in words, and the model under it."""
    space = decisions.space
    if not isinstance(space, RuleSpace):
        return regions.by_name(policy), _standing_alone(under_policy(model, policy))
    options, names = np.flatnonzero(chosen & (decisions.action >= 0)), list(model.variables)
    columns = Columns(space.coding, space.codes[options], {})
    values = np.column_stack([columns[name] for name in names])
    found = regions.boxes_of(values, decisions.action[options])
    boxes = {decisions.actions[action]: own for action, own in found.items()}
    guards = {action: regions.guard_of(own, names) for action, own in boxes.items()}
    words = [f"{action} {regions.in_words(own, names)}" for action, own in boxes.items()]
    return words, _standing_alone(under_guards(model, guards))


def _alone(goal: str, chain: Chain, methods: Methods, effort: Effort) -> tuple[float, float]:
    """One measure and its error, with no work on the others."""
    try:
        row = first_answer(methods, chain, effort, lambda m: m.rows([m], RowRequest([goal]))[0])[1]
    except AccuracyError:
        return np.nan, np.nan
    return float(row.values[0]), float(row.errors[0])


def best_actions(
    model: Model,
    parameters: Settings,
    goal: str,
    sense: str,
    methods: Methods,
    effort: Effort,
    max_states: int,
) -> Policy:
    if all(method.is_random or method.may_give_up for method in methods):
        raise ModelError("the best actions are found by the exact engine alone; leave out --method")
    settled = with_settings(model, parameters)
    (extended, (goal,)), sign = with_measures(settled, [goal]), 1 if sense == "maximize" else -1
    scope = compiled(extended).scope(None)
    query, worth = _goal(extended, goal, scope, sign)
    decisions = decisions_of(extended, scope, max_states)
    chosen, rounds, warnings = best_for(decisions, query, worth)

    chain, effort = decisions.chain_under(chosen), effort.checked()
    solution = solve_measures(methods, chain, effort)
    values, errors = solution.results()
    model_warnings = [note for note in warnings_in(chain) if note != FIRST_ACTIONS]
    before, doubt = values[goal], errors[goal]
    if (chosen != decisions.first).any():
        before, doubt = _alone(goal, decisions.chain_under(decisions.first), methods, effort)
    doubt += errors[goal]
    gain = 0.0 if before == values[goal] else sign * (values[goal] - before)
    if gain < -2 * doubt - _ROUNDING * abs(before):
        raise AccuracyError(
            "rounding led the search to a policy that is worse than the first actions"
        )
    policy = decisions.policy(chosen)
    words, under = _written(settled, decisions, chosen, policy)
    return Policy(
        model=settled,
        sense=sense,
        objective=goal,
        method=solution.used[-1].name,
        policy=policy,
        summary=words,
        measures=values,
        errors=errors,
        baseline={"value": before},
        gain=gain,
        gain_error=doubt,
        iterations=rounds,
        warnings=[*model_warnings, *warnings, *solution.warnings, *unbounded(extended, values)],
        model_under_policy=under,
    )
