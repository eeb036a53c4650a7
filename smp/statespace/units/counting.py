"""Units as a rule model with one variable for each kind: the number of its units that work.

Where no age and no queue matters, this lumped model is exact. Elsewhere it still defines the failed
states and the measures, and it is a Markov approximation that guides rare-event simulation.
"""

from __future__ import annotations

import re
from dataclasses import replace

from smp.expressions import evaluation
from smp.expressions.syntax import Node, is_condition, is_identifier, parse, rewrite_calls, unparse
from smp.model.model import ModelData
from smp.model.provenance import Provenance
from smp.model.validation import COUNTS
from smp.statespace.lowering import with_same_heading
from smp.statespace.units.fleet import Fleet, UnitKind, bracketed


def variables_of(model: ModelData) -> dict[str, str]:
    """The name of each kind's variable, which is the kind's own name where that is allowed."""
    names: dict[str, str] = {}
    for name in model.units:
        word = name if is_identifier(name) else re.sub(r"\W+", "_", name)
        word = word if is_identifier(word) else f"unit_{len(names) + 1}"
        others = {*model.parameters, *evaluation.CONSTANTS, *names.values(), *model.units} - {name}
        while word in others or word in model.parameters or word in evaluation.CONSTANTS:
            word += "_"
        names[name] = word
    return names


def working(kind: str) -> Node:
    return Node("call", "working", (Node("text", kind),), ("",))


def without_busy(model: ModelData, node: Node) -> Node:
    """An expression with busy(...) rewritten in terms of working(...)."""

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


def in_variables(model: ModelData, node: Node) -> Node:
    """An expression with busy(...) and working(...) rewritten in terms of the variables."""
    names = variables_of(model)
    return rewrite_calls(
        without_busy(model, node),
        lambda call: Node("name", names[call.parts[0].text]) if call.text == "working" else None,
    )


def counted_measure(model: ModelData, measure: Node) -> Node:
    """A measure in terms of the variables. A count outside mean(...) stands for its mean."""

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


def empty_copy(model: ModelData) -> ModelData:
    """A model with no states, and the heading, parameters and measures of a model of units."""
    made, source = with_same_heading(model), model.provenance
    made.provenance = Provenance(source.file, dict(source.lines), source.warnings, original=model)
    made.parameters = dict(model.parameters)
    for name, text in model.measures.items():
        made.measures[name] = unparse(counted_measure(model, parse(text)))
    return made


def _ageing(kind: UnitKind, variable: str) -> str:
    """The sum of the speeds at which the working units age."""
    if kind.active == kind.count:
        return variable
    running = f"min({variable}, {kind.active})"
    if kind.written.standby == "0":
        return running
    standby = bracketed(parse(kind.written.standby))
    return f"({running} + {standby}*max({variable} - {kind.active}, 0))"


def _under_repair(fleet: Fleet, kind: UnitKind, names: dict[str, str]) -> str:
    """The number of units under repair. A crew that serves several kinds is split in proportion."""
    broken, size = f"({kind.count} - {names[kind.name]})", fleet.crews[kind.crew]
    served = [other for other in fleet.kinds if other.crew == kind.crew]
    if size >= sum(other.count for other in served):
        return broken
    if len(served) == 1:
        return f"min({broken[1:-1]}, {size})"
    everyone = " + ".join(f"({other.count} - {names[other.name]})" for other in served)
    return f"{broken}*min(1, {size}/max({everyone}, 1))"


def counted_model(fleet: Fleet) -> ModelData:
    """The lumped model. Rule 2k fails a unit of kind k, and rule 2k + 1 repairs one."""
    model, made, names = fleet.model, empty_copy(fleet.model), variables_of(fleet.model)

    def condition(text: str) -> str:
        return unparse(in_variables(model, parse(text)))

    made.failed, made.down = (text and condition(text) for text in (model.failed, model.down))
    made.tags = {tag: condition(text) for tag, text in model.tags.items()}
    awake = f" and not ({made.failed})" if model.rest_when_failed and made.failed else ""
    for kind in fleet.kinds:
        variable, line = names[kind.name], model.provenance.lines.get(("units", kind.name))
        made.add_variable(variable, kind.count, initial=kind.count)
        fewer, more = {variable: f"{variable} - 1"}, {variable: f"{variable} + 1"}
        failure_rate = kind.life.rate(_ageing(kind, variable))
        repair_rate = kind.repair.rate(_under_repair(fleet, kind, names)) if kind.repair else 0
        made.add_rule(f"{variable} > 0{awake}", fewer, rate=failure_rate, tags=[kind.name])
        made.add_rule(f"{variable} < {kind.count}", more, rate=repair_rate)
        if line:
            made.provenance.lines |= {("rules", len(made.rules) - back): line for back in (1, 2)}
    return made
