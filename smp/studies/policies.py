"""`optimize` with nothing to vary: the best action in each state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from smp.arrays import Mask
from smp.errors import AccuracyError, ModelError
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, excerpt, parse, rewrite_calls, unparse
from smp.model.model import ModelData, as_written
from smp.model.queries import Accumulation, Basic, Rate, Terms
from smp.model.rewards import NotLinearError, terms_of
from smp.results.studies import PolicyData
from smp.simulation.effort import Effort
from smp.solvers.choice import Methods, first_answer, solve_measures
from smp.solvers.decisions import best_for
from smp.solvers.method import RowRequest
from smp.statespace.binding import Settings, compiled, in_numbers, with_settings
from smp.statespace.decisions import Decisions, decisions_of
from smp.statespace.graph import Chain
from smp.statespace.graph_warnings import unbounded
from smp.statespace.lowering import under_guards, under_policy
from smp.statespace.measures import with_measures
from smp.statespace.model_warnings import FIRST_ACTIONS, warnings_in
from smp.statespace.queries import factor_of, query_of
from smp.statespace.rule_space import RuleSpace
from smp.statespace.successors import Columns
from smp.studies import regions

_SUPPORTED = (
    "the best actions are found for a long-run average that is linear in fractions and "
    "frequencies, or for a total, time_to, chance or mtsf with no bound in time. For any other, "
    "write the policy with a parameter and use --vary"
)
_ROUNDING = 1e-9  # the fraction by which rounding may make the first actions seem better


def _objective(
    model: ModelData, name: str, scope: Scope, sign: float
) -> tuple[Accumulation, float | None]:
    """The reward to maximise, and its terminal reward; that is None for a long-run average."""
    node = parse(model.measures.get(name, name))
    try:
        terms = terms_of(model, node, scope, factor_of)
    except NotLinearError as error:
        raise ModelError(f"{error}; {_SUPPORTED}") from None
    weights = {
        query_of(model, key, scope): sign * factor
        for key, factor in terms.items()
        if not isinstance(key, Basic) and factor
    }
    rates = {query.reward: w for query, w in weights.items() if isinstance(query, Rate)}
    if len(rates) == len(weights):
        return Accumulation(rates), None
    totals = {query: w for query, w in weights.items() if isinstance(query, Accumulation)}
    forms = {(frozenset(q.until), frozenset(q.ending), q.horizon, q.discount) for q in totals}
    if any(query.horizon < np.inf for query in totals):
        raise ModelError(
            f"{excerpt(name)} has a bound in time, so the best action may depend on the time that "
            f"is left; {_SUPPORTED}"
        )
    if len(totals) < len(weights) or len(forms) > 1:
        raise ModelError(f"{excerpt(name)} is not one rate or one total; {_SUPPORTED}")
    rewards: Terms = {}
    for query, weight in totals.items():
        for part, factor in query.terms.items():
            rewards[part] = rewards.get(part, 0) + weight * factor
    terminal = sum(-weight if total.is_complement else weight for total, weight in totals.items())
    return replace(query, terms=rewards), terminal


def _detached(model: ModelData) -> ModelData:
    """A model under a policy, with no link to its source and no count of dropped transitions."""
    measures, model.provenance.original = in_numbers(as_written(model)).measures, None
    remaining = {*model.clocks, *(tag for event in model.events for tag in event.tags)}

    def without_dropped(call: Node) -> Node | None:
        if call.text != "frequency":
            return None
        names = tuple(part for part in call.parts if part.text in remaining)
        return Node("call", "frequency", names, ("",) * len(names)) if names else parse("0")

    new = {name: rewrite_calls(parse(text), without_dropped) for name, text in measures.items()}
    changed = {name: unparse(tree) for name, tree in new.items() if tree != parse(measures[name])}
    model.measures = model.measures | changed
    return model


def _written(
    model: ModelData, decisions: Decisions, chosen: Mask, policy: Mapping[str, str]
) -> tuple[list[str], ModelData]:
    """The policy in words, and the model under it."""
    space = decisions.space
    if not isinstance(space, RuleSpace):
        return regions.by_name(policy), _detached(under_policy(model, policy))
    options, names = np.flatnonzero(chosen & (decisions.action >= 0)), list(model.variables)
    columns = Columns(space.coding, space.codes[options], {})
    values = np.column_stack([columns[name] for name in names])
    guards, words = {}, []
    for action, boxes in regions.boxes_of(values, decisions.action[options]).items():
        guards[decisions.actions[action]] = regions.guard_of(boxes, names)
        words.append(f"{decisions.actions[action]} {regions.in_words(boxes, names)}")
    return words, _detached(under_guards(model, guards))


def _measure(goal: str, chain: Chain, methods: Methods, effort: Effort) -> tuple[float, float]:
    """One measure and its error, with no work on the others."""
    try:
        row = first_answer(methods, chain, effort, lambda m: m.rows([m], RowRequest([goal]))[0])[1]
    except AccuracyError:
        return np.nan, np.nan
    return float(row.values[0]), float(row.errors[0])


def best_actions(
    model: ModelData,
    parameters: Settings,
    goal: str,
    sense: str,
    methods: Methods,
    effort: Effort,
    max_states: int,
) -> PolicyData:
    """The optimal stationary policy, by policy iteration (Howard, 1960)."""
    if all(method.is_random or method.may_give_up for method in methods):
        raise ModelError("the best actions are found by the exact engine alone; leave out --method")
    given = with_settings(model, parameters)
    (extended, (goal,)), sign = with_measures(given, [goal]), 1 if sense == "maximize" else -1
    scope = compiled(extended).scope(None)
    query, terminal = _objective(extended, goal, scope, sign)
    decisions = decisions_of(extended, scope, max_states)
    chosen, rounds, warnings = best_for(decisions, query, terminal)

    chain, effort = decisions.chain_under(chosen), effort.checked()
    solution = solve_measures(methods, chain, effort)
    values, errors = solution.results()
    model_warnings = [note for note in warnings_in(chain) if note != FIRST_ACTIONS]
    before, gain_error = values[goal], errors[goal]
    if (chosen != decisions.first).any():
        before, gain_error = _measure(goal, decisions.chain_under(decisions.first), methods, effort)
    gain_error += errors[goal]
    gain = 0.0 if before == values[goal] else sign * (values[goal] - before)
    if gain < -2 * gain_error - _ROUNDING * abs(before):
        raise AccuracyError("rounding led policy iteration to a worse policy than it began with")
    policy = decisions.policy(chosen)
    words, under = _written(given, decisions, chosen, policy)
    return PolicyData(
        model=given,
        sense=sense,
        objective=goal,
        method=solution.used[-1].name,
        policy=policy,
        summary=words,
        measures=values,
        errors=errors,
        baseline={"value": before},
        gain=gain,
        gain_error=gain_error,
        iterations=rounds,
        warnings=[*model_warnings, *warnings, *solution.warnings, *unbounded(extended, values)],
        model_under_policy=under,
    )
