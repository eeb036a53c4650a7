"""What a diagram shows of a model: which states and transitions, and their lettering."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smp.arrays import Indices
from smp.distributions.text import arguments_of
from smp.engine.regeneration.points import structure_of
from smp.errors import ModelError, NotExactError, TooLargeError, nearest
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.names import (
    Line,
    literal,
    number_in,
    pair_index,
    state_numbers,
    typeset_name,
)
from smp.expressions.syntax import Node, clean_name, parse
from smp.figures import typesetting
from smp.figures.diagrams.merging import merged
from smp.figures.diagrams.parts import Edge, Sketch, Vertex
from smp.model.model import Model, initial_shares
from smp.model.parts import State, Transition
from smp.solvers.long_run import solve
from smp.statespace.binding import Settings, bind, compiled, in_numbers
from smp.statespace.decisions import decisions_of
from smp.statespace.exploration import MAX_STATES
from smp.statespace.graph import Chain
from smp.statespace.listing import listed_part
from smp.statespace.plain import actions_of
from smp.statespace.rule_space import RuleSpace

MOST_DRAWN_STATES, MOST_DRAWN_TRANSITIONS = 40, 120
_SHADING_PRECISION = 0.01  # all that a shade of colour can show
_SHADING_BUDGET = 1e8  # events


class DerivedStructure(NamedTuple):
    """What a derivation takes to be so, where the file's own distributions would say otherwise."""

    arbitrary: Collection[str]  # clocks
    starts: Collection[str]
    recurring: Collection[str]


class DiagramOptions(NamedTuple):
    numbers: bool = False
    shade: bool = False
    embedded: bool = False
    around: str | None = None
    depth: int = 1
    max_states: int = MAX_STATES
    policy: Mapping[str, str] | None = None
    derived: DerivedStructure | None = None


def _too_large(options: DiagramOptions) -> ModelError:
    if options.around is not None:
        return ModelError(
            f"there is too much within {options.depth} steps of '{options.around}' to read; "
            "lower --depth"
        )
    return ModelError(
        f"the model has more than {MOST_DRAWN_STATES} states or {MOST_DRAWN_TRANSITIONS} "
        "transitions, too many to read; draw a part of it with --around STATE --depth N (around= "
        "and depth= in Python)"
    )


def _whole(
    model: Model, settings: Settings, options: DiagramOptions, most: int
) -> tuple[Chain, Indices]:
    """A chain with every transition to be drawn, and the state that each of its own stands for."""
    if actions_of(model) and not (options.shade or options.embedded):
        decisions = decisions_of(model, compiled(model).scope(settings), most)
        return decisions.chain_of_all(), decisions.state[decisions.space.owner]
    chain = bind(model, settings, most)
    return chain, chain.graph.space.owner


def _chosen(
    model: Model, settings: Settings, options: DiagramOptions
) -> tuple[Chain, Indices, Indices]:
    """Those, and the states to draw. A rule model is not built past what could be drawn."""
    if options.around is None:
        try:
            chain, state = _whole(model, settings, options, MOST_DRAWN_STATES)
        except TooLargeError:
            raise _too_large(options) from None
        states: Indices = np.unique(state)
    else:
        chain, state = _whole(model, settings, options, options.max_states)
        space = chain.graph.space
        centre = _state_named(chain, clean_name(options.around))
        states = _near(centre, state[space.source], state[space.target], options.depth)
    if len(states) > MOST_DRAWN_STATES:
        raise _too_large(options)
    return chain, state, states


def _shown(
    model: Model, chain: Chain, state: Indices, states: Indices, options: DiagramOptions
) -> Model:
    """The listed model that is drawn, with the actions and steps that were written."""
    space = chain.graph.space
    is_whole = not (model.units or (actions_of(model) and (options.shade or options.embedded)))
    if not isinstance(space, RuleSpace):
        return model if is_whole else space.model
    if is_whole and (state != np.arange(len(state))).any():
        transitions = np.unique([state[space.source], state[space.target], space.kind], axis=1)
        space = replace(space, source=transitions[0], target=transitions[1], kind=transitions[2])
    space = replace(space, model=model) if is_whole else space
    return listed_part(space, dict(chain.scope), states, _counts(space.model, chain.scope))


def _marks(policy: Mapping[str, str] | None, model: Model) -> Mapping[str, str]:
    for action in set((policy or {}).values()) - set(actions := actions_of(model)):
        raise ModelError(f"the model has no action '{action}'; {nearest(action, actions)}")
    return policy or {}


def _counts(model: Model, scope: Scope) -> dict[str, float]:
    """Whole parameters added to or compared with variables, as n is in (n - broken)*lam."""
    texts = [text for rule in model.rules for text in (rule.rate, rule.probability) if text]
    sums = [
        node
        for text in texts
        for node in parse(text).walk()
        if node.kind in ("call", "compare") or {"+", "-"} & set(node.labels)
    ]
    names = [
        name for node in sums if set(node.names()) & set(model.variables) for name in node.names()
    ]
    return {name: scope[name] for name in names if name in scope and scope[name] % 1 == 0}


def _figure(value: float) -> Line:
    return typesetting.expression(parse(f"{value:.3g}")) if value == value else literal("undefined")


def sketch_of(model: Model, settings: Settings, options: DiagramOptions) -> Sketch:
    model = in_numbers(model)
    chain, state_of, states = _chosen(model, settings, options)
    space, result, policy = chain.graph.space, None, _marks(options.policy, model)
    shown, starts = _shown(model, chain, state_of, states, options), _initial_names(model, chain)
    if options.shade or options.embedded:
        method = "exact" if options.embedded else "auto"
        result = solve(
            model,
            settings,
            method=method,
            precision=_SHADING_PRECISION,
            budget=_SHADING_BUDGET,
            max_states=options.max_states,
        )
        if options.embedded and result.embedded_matrix is None:
            raise NotExactError(f"the model has no embedded chain to draw. {result.explanation}")
    structure, vertices = structure_of(chain.graph), []
    regenerative = np.isin(states, state_of[structure.regenerative_states()])
    recurring = set(state_of[chain.graph.target[structure.renews]].tolist())
    if options.derived is not None:
        regenerative = np.array([space.name(s) in options.derived.starts for s in states.tolist()])
        recurring = {s for s in states.tolist() if space.name(s) in options.derived.recurring}
    for state, renews in zip(states.tolist(), regenerative.tolist()):
        own = shown.states[space.name(state)]
        share = result.state_probabilities[own.name] if result and options.shade else None
        lines = (
            _state_lines(own)
            + _paused_lines(chain, state)
            + [literal(f"→ {policy.get(own.name)}")] * (own.name in policy)
            + ([] if share is None else [_figure(share)])
        )
        if renews or not options.embedded:
            vertices.append(
                Vertex(
                    own.name,
                    own.status,
                    lines,
                    renews,
                    own.name in starts,
                    own.position,
                    share,
                    state in recurring,
                )
            )
    place = {vertex.name: number for number, vertex in enumerate(vertices)}
    if result and options.embedded:
        edges = _embedded_edges(
            vertices, result.embedded_matrix or {}, state_numbers(list(shown.states))
        )
    else:
        transitions = [
            transition
            for transition in shown.transitions
            if transition.source in place and transition.target in place
        ]
        scope = chain.scope if options.numbers else None
        arbitrary = options.derived.arbitrary if options.derived else ()
        edges = [
            Edge(
                place[a.source],
                place[a.target],
                [literal(f"{a.action}:")] * bool(a.action)
                + _transition_lines(a, shown, space.model, scope, arbitrary)
                + _ageing_lines(a, scope),
                a.action is not None and policy.get(a.source, a.action) != a.action,
                _is_plain_rate(a, space.model, arbitrary),
            )
            for a in transitions[: MOST_DRAWN_TRANSITIONS + 1]
        ]
    if len(edges) > MOST_DRAWN_TRANSITIONS:
        raise _too_large(options)
    sketch = Sketch(model.name, vertices, edges)
    return sketch if options.embedded else merged(sketch)


def _initial_names(model: Model, chain: Chain) -> set[str]:
    if model.states and actions_of(model):  # whose chain of options begins at every choice
        return set(initial_shares(model))
    return set(map(chain.graph.space.name, chain.graph.starts.tolist()))


def _embedded_edges(
    vertices: list[Vertex], matrix: dict[str, dict[str, float]], numbers: dict[str, str]
) -> list[Edge]:
    """The transitions p_ij. States whose names do not show their i are given it as a first line."""
    edges = []
    for source, vertex in enumerate(vertices):
        if number_in(vertex.name) != numbers[vertex.name]:
            vertex.lines.insert(0, typeset_name(f"S{numbers[vertex.name]}"))
        for target, other in enumerate(vertices):
            if share := matrix[vertex.name].get(other.name):
                index, value = pair_index(numbers[vertex.name], numbers[other.name]), _figure(share)
                marked = f"$p_{{{index}}} = {value.tex[1:]}"
                edges.append(
                    Edge(source, target, [Line(f"p_{index} = {value.plain}", marked, marked)])
                )
    return edges


def _state_named(chain: Chain, name: str) -> int:
    space, model = chain.graph.space, chain.graph.space.model
    if isinstance(space, RuleSpace):
        found = np.flatnonzero("=" in name and space.states_in([name], chain.scope))
        if not len(found):
            example = space.name(min(space.initial))
            raise ModelError(f"there is no state '{name}'; states are named like '{example}'")
        return int(found[0])
    if name not in model.states:
        raise ModelError(f"there is no state '{name}'; {nearest(name, model.states)}")
    return list(model.states).index(name)


def _near(centre: int, source: Indices, target: Indices, depth: int) -> Indices:
    """The states within `depth` transitions of one, either way; it stops at too many."""
    if depth < 0:
        raise ModelError(f"the depth is {depth}; it must be 0 or more")
    states = np.array([centre])
    for _ in range(min(depth, MOST_DRAWN_STATES)):
        if len(states) <= MOST_DRAWN_STATES:
            states = np.unique(
                np.concatenate(
                    [states, target[np.isin(source, states)], source[np.isin(target, states)]]
                )
            )
    return states


def _text_lines(text: str, width: int) -> list[Line]:
    lines = []
    for row in text[:600].split("\n"):
        marked = typesetting.label(row)
        parts = typesetting.wrapped(row, max(width, int(1.6 * math.sqrt(len(row)))))
        lines += [marked] if marked.marked else [literal(part) for part in parts]
    return lines


def _state_lines(state: State) -> list[Line]:
    name = typeset_name(state.name)
    if state.label is not None:
        return [name] * bool(name.marked and number_in(state.name)) + _text_lines(state.label, 12)
    if name.marked:
        return [name]
    width = max(11, int(1.6 * math.sqrt(len(state.name))))
    return [literal(part) for part in typesetting.wrapped(state.name, width)]


def _numeric(node: Node, scope: Scope | None) -> Node:
    """An expression with its values in place of its symbols, if there is a scope."""
    if scope is None or node.kind == "text":
        return node
    if any(
        n.kind == "list" or (n.kind == "call" and n.text not in evaluation.FUNCTIONS)
        for n in node.walk()
    ):
        return Node(
            node.kind, node.text, tuple(_numeric(part, scope) for part in node.parts), node.labels
        )
    return parse(f"{float(evaluation.evaluate(node, scope)):.4g}")


def _rate_of(transition: Transition, model: Model, arbitrary: Collection[str]) -> Node | None:
    """An exponential clock is shown by its rate, as in the papers, unless its length is read."""
    if (
        transition.clock is None
        or transition.clock in arbitrary
        or transition.clock in compiled(model).read
    ):
        return None if transition.rate is None else parse(transition.rate)
    distribution = parse(
        model.clocks[transition.clock].distribution
        if transition.clock in model.clocks
        else transition.clock
    )
    is_plain = distribution.text == "exponential" and not distribution.calls("last")
    return (
        arguments_of(distribution)["rate"]
        if is_plain and list(arguments_of(distribution)) == ["rate"]
        else None
    )


def _is_plain_rate(transition: Transition, model: Model, arbitrary: Collection[str]) -> bool:
    has_more = (
        transition.label is not None or transition.action or transition.speed or transition.ages
    )
    return not has_more and _rate_of(transition, model, arbitrary) is not None


def _transition_lines(
    transition: Transition,
    shown: Model,
    model: Model,
    scope: Scope | None,
    arbitrary: Collection[str],
) -> list[Line]:
    if transition.label is not None:
        return _text_lines(transition.label, 20)
    if shown.step is not None and transition.is_kernel and not transition.holding:
        return [typesetting.expression(_numeric(parse(transition.probability or "1"), scope))]
    named = model.clocks.get(transition.clock or "")
    text = named.distribution if named else transition.clock or transition.holding
    distribution = None if text is None else parse(text)
    rate = _rate_of(transition, model, arbitrary)
    share = (
        [parse(transition.probability)]
        if transition.probability not in (None, "1") and transition.probability
        else []
    )
    if rate is not None:
        factors = [
            *share,
            *(rate.parts if set(rate.labels) == {"*"} and rate.kind == "chain" else [rate]),
        ]
        product = Node("chain", "", tuple(factors), ("*",) * (len(factors) - 1)) if share else rate
        return [typesetting.expression(_numeric(product, scope))]
    if named and scope is None:
        lines = [typeset_name(transition.clock or "")]
    elif named and named.every:
        lines = [_after("every ", typesetting.expression(_numeric(parse(named.every), scope)))]
    elif distribution is None:
        lines = [literal("at once")]
    else:
        lines = [typesetting.expression(_numeric(distribution, scope))]
        if len(lines[0].plain) > 30:
            lines = [literal(part) for part in typesetting.wrapped(lines[0].plain[:120], 26)]
    return lines + [_bracketed(typesetting.expression(_numeric(node, scope))) for node in share]


def _ageing_lines(transition: Transition, scope: Scope | None) -> list[Line]:
    """How fast a transition's clock ages, and the ages that it gives."""
    lines = []
    if transition.speed is not None:
        lines.append(
            _after("speed ", typesetting.expression(_numeric(parse(transition.speed), scope)))
        )
    for clock, text in transition.ages:
        node, name = parse(text), "age" if clock == transition.clock else f"age of {clock}"
        own = Node("call", "age", (Node("text", clock),), ("",))
        is_scaled = node.labels == ("*",) and own in node.parts and len(node.calls("age")) == 1
        if node == own:
            lines.append(literal(f"{name} kept"))
        else:
            shown = node.parts[node.parts[0] == own] if is_scaled else node
            lines.append(
                _after(
                    f"{name} {'×' if is_scaled else '='} ",
                    typesetting.expression(_numeric(shown, scope)),
                )
            )
    return lines


def _paused_lines(chain: Chain, state: int) -> list[Line]:
    graph, speed = chain.graph, chain.speed
    paused = [] if speed is None else graph.clock[(graph.source == state) & (speed == 0)].tolist()
    return [literal(f"({graph.space.timers[clock].name} paused)") for clock in paused]


def _after(words: str, line: Line) -> Line:
    return typesetting.joined(literal(""), words, line)


def _bracketed(line: Line) -> Line:
    return Line(f"({line.plain})", line.marked and f"({line.marked})", f"({line.tex})")
