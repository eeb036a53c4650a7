"""Units as a rule model with one variable for each kind: how many of them work.

Where nothing else matters, that is the model itself. Elsewhere it still says which states are
failed and what the measures are, and it is a rough Markov picture that guides a simulation.
"""

from __future__ import annotations

import re
from dataclasses import replace

from smp.expressions import evaluation
from smp.expressions.syntax import Node, is_condition, is_identifier, parse, rewrite_calls, unparse
from smp.model.model import Model
from smp.model.validation import COUNTS
from smp.statespace.units.fleet import Fleet, Like, bracketed


def variables_of(model: Model) -> dict[str, str]:
    """For each kind, its own name if a variable can have that."""
    found: dict[str, str] = {}
    for name in model.units:
        word = name if is_identifier(name) else re.sub(r"\W+", "_", name)
        word = word if is_identifier(word) else f"unit_{len(found) + 1}"
        others = {*model.parameters, *evaluation.CONSTANTS, *found.values(), *model.units} - {name}
        while word in others or word in model.parameters or word in evaluation.CONSTANTS:
            word += "_"
        found[name] = word
    return found


def working(kind: str) -> Node:
    return Node("call", "working", (Node("text", kind),), ("",))


def without_busy(model: Model, node: Node) -> Node:
    """An expression with busy(...) said in terms of working(...)."""

    def rewrite(call: Node) -> Node | None:
        if call.text != "busy":
            return None
        crew = call.parts[0].text
        broken = [
            f"({unit.count} - {unparse(working(name))})"
            for name, unit in model.units.items()
            if unit.crew == crew
        ]
        return parse(f"min({model.crews[crew]}, {' + '.join(broken) or 0})")

    return rewrite_calls(node, rewrite)


def in_variables(model: Model, node: Node) -> Node:
    names = variables_of(model)
    return rewrite_calls(
        without_busy(model, node),
        lambda call: Node("name", names[call.parts[0].text]) if call.text == "working" else None,
    )


def counted_measure(model: Model, measure: Node) -> Node:
    """On its own in a measure, a count stands for its mean."""

    def rewrite(call: Node) -> Node | None:
        if call.text in COUNTS:
            return Node("call", "mean", (in_variables(model, call),), ("",))
        return in_variables(model, call) if call.text == "mean" else None

    def counted(node: Node) -> Node:
        if node.kind == "text" and is_condition(node.text) and node.text not in model.tags:
            tests = (in_variables(model, parse(test)) for test in node.text.split(","))
            return Node("text", ",".join(map(unparse, tests))) if "(" in node.text else node
        return replace(node, parts=tuple(map(counted, node.parts)))

    return counted(rewrite_calls(measure, rewrite))


def empty_copy(model: Model) -> Model:
    """An empty model with the words, parameters and measures of a model of units."""
    made = Model(
        model.name, description=model.description, source=model.source, time_unit=model.time_unit
    )
    made.parameters, made.provenance.original = dict(model.parameters), model
    made.provenance.file, made.provenance.lines, made.provenance.warnings = (
        model.provenance.file,
        dict(model.provenance.lines),
        model.provenance.warnings,
    )
    made.measures = {
        name: unparse(counted_measure(model, parse(text))) for name, text in model.measures.items()
    }
    return made


def _ageing(kind: Like, variable: str) -> str:
    """The sum of the speeds at which the working units age."""
    if kind.active == kind.count:
        return variable
    running = f"min({variable}, {kind.active})"
    if kind.written.standby == "0":
        return running
    standby = bracketed(parse(kind.written.standby))
    return f"({running} + {standby}*max({variable} - {kind.active}, 0))"


def _under_repair(fleet: Fleet, kind: Like, names: dict[str, str]) -> str:
    """How many are under repair. A crew that several kinds wait for is shared out among them."""
    broken, size = f"({kind.count} - {names[kind.name]})", fleet.crews[kind.crew]
    served = [other for other in fleet.kinds if other.crew == kind.crew]
    if size >= sum(other.count for other in served):
        return broken
    if len(served) == 1:
        return f"min({broken[1:-1]}, {size})"
    everyone = " + ".join(f"({other.count} - {names[other.name]})" for other in served)
    return f"{broken}*min(1, {size}/max({everyone}, 1))"


def counted_model(fleet: Fleet) -> Model:
    """Rule 2k breaks a unit of kind k, and rule 2k + 1 mends one."""
    model, made, names = fleet.model, empty_copy(fleet.model), variables_of(fleet.model)

    def condition(text: str) -> str:
        return unparse(in_variables(model, parse(text)))

    made.failed, made.down = (text and condition(text) for text in (model.failed, model.down))
    made.tags = {tag: condition(text) for tag, text in model.tags.items()}
    awake = f" and not ({made.failed})" if model.rest_when_failed and made.failed else ""
    for kind in fleet.kinds:
        variable, line = names[kind.name], model.provenance.lines.get(("units", kind.name))
        made.add_variable(variable, kind.count, initial=kind.count)
        made.add_rule(
            f"{variable} > 0{awake}",
            {variable: f"{variable} - 1"},
            rate=kind.life.rate(_ageing(kind, variable)),
            tags=[kind.name],
        )
        made.add_rule(
            f"{variable} < {kind.count}",
            {variable: f"{variable} + 1"},
            rate=kind.repair.rate(_under_repair(fleet, kind, names)) if kind.repair else 0,
        )
        if line:
            made.provenance.lines |= {("rules", len(made.rules) - back): line for back in (1, 2)}
    return made
