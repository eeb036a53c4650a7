"""A rule model, or part of one, with its states and transitions written out."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from smp.arrays import Array
from smp.model import expressions
from smp.model.binding import Settings, bind
from smp.model.law_text import as_text
from smp.model.model import STATUSES, Model, Transition
from smp.model.rule_space import RuleSpace, shaping
from smp.model.rules import Columns
from smp.model.syntax import Node, parse, substitute, unparse

MOST_LISTED = 200_000


def listed(model: Model, settings: Settings = None, max_states: int = MOST_LISTED) -> Model:
    """The same system as states and transitions; a listed model is returned as it is."""
    if not model.variables:
        return model
    chain = bind(model, settings, max_states)
    space = chain.graph.space
    assert isinstance(space, RuleSpace)
    result = listed_part(
        space, dict(chain.scope), np.arange(space.count), shaping(model, chain.scope)
    )
    result.initial = space.name(space.initial)
    tags = {tag for state in result.states.values() for tag in state.tags}
    for name, text in model.measures.items():
        result.add_measure(name, unparse(_over_states(parse(text), space, chain.scope, tags)))
    return result


def _over_states(node: Node, space: RuleSpace, scope: expressions.Scope, tags: set[str]) -> Node:
    """A measure with what it says of variables said of the listed states instead."""
    if node.kind == "call" and node.text == "fraction" and not {p.text for p in node.parts} <= tags:
        chosen = space.states_in([part.text for part in node.parts], scope)
        names = tuple(Node("text", space.name(state)) for state in np.flatnonzero(chosen).tolist())
        return Node("call", "fraction", names, ("",) * len(names)) if names else Node("number", "0")
    if node.kind == "call" and node.text == "mean":
        terms = [
            f'({text})*fraction("{space.name(state)}")'
            for state, values in enumerate(_values(space, np.arange(space.count)))
            if (text := _at(unparse(node.parts[0]), values)) != "0"
        ]
        return parse(" + ".join(terms) or "0")
    return replace(node, parts=tuple(_over_states(part, space, scope, tags) for part in node.parts))


def _values(space: RuleSpace, states: Array) -> list[dict[str, float]]:
    columns = Columns(space.coding, space.codes[states], {})
    names = list(space.model.variables)
    return [dict(zip(names, row)) for row in zip(*(columns[name].tolist() for name in names))]


def _at(text: str | None, values: dict[str, float]) -> str | None:
    """An expression with the variables replaced by their values, and constant parts worked out."""
    if text is None or not set(parse(text).names()) & set(values):
        return text

    def folded(node: Node) -> Node:
        plain = all(
            n.kind not in ("list", "text") and (n.kind != "call" or n.text in expressions.FUNCTIONS)
            for n in node.walk()
        )
        if plain and node.parts and not node.names():
            return parse(as_text(float(expressions.evaluate(node, {}))))
        if node.kind == "if" and not node.parts[0].names():
            return folded(node.parts[1 if expressions.evaluate(node.parts[0], {}) else 2])
        return replace(node, parts=tuple(map(folded, node.parts)))

    numbers = {name: parse(as_text(value)) for name, value in values.items()}
    return re.sub(r"^1\*", "", unparse(folded(substitute(parse(text), numbers))))


def listed_part(
    space: RuleSpace, scope: dict[str, float], states: Array, fixed: dict[str, float]
) -> Model:
    """These states of a rule model and the arrows among them; `fixed` parameters as numbers."""
    model = space.model
    result = Model(
        model.name,
        scope,
        description=model.description,
        source=model.source,
        time_unit=model.time_unit,
    )
    result.clocks, result._file = dict(model.clocks), model._file
    tags = {tag: space.states_in([tag], scope) for tag in model.tags}
    for state in states.tolist():
        own = [tag for tag, chosen in tags.items() if chosen[state]]
        result.add_state(space.name(state), STATUSES[space.status[state]], tags=own)
    values = {state: own | fixed for state, own in zip(states.tolist(), _values(space, states))}
    arrows = np.flatnonzero(np.isin(space.source, states) & np.isin(space.target, states))
    for arrow in arrows[np.argsort(space.source[arrows], kind="stable")].tolist():
        rule, source = model.rules[space.kinds[space.kind[arrow]].event], int(space.source[arrow])
        result.transitions.append(
            Transition(
                source=space.name(source),
                target=space.name(space.target[arrow]),
                rate=_at(rule.rate, values[source]),
                clock=rule.clock if rule.clock in model.clocks else _at(rule.clock, values[source]),
                probability=_at(rule.probability, values[source]),
                restart=rule.restart,
                tags=rule.tags,
                label=rule.label,
            )
        )
    return result
