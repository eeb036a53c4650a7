"""A Markov model in the PRISM language, at its present parameter values."""

from __future__ import annotations

import math
import re

import numpy as np

from smp.errors import ModelError
from smp.model import expressions
from smp.model.binding import bind, compiled
from smp.model.expressions import Scope
from smp.model.law_text import build_law, clocks_read
from smp.model.model import STATUSES, Model, describe, fault
from smp.model.rules import Coding
from smp.model.syntax import Node, parse

_LOGICAL = ("compare", "and", "or", "not")
_ONLY_MARKOV = (
    "the PRISM language takes Markov models only, and {} is not exponential; write YAML or "
    "JSON instead"
)


def prism_text(model: Model) -> str:
    scope = compiled(model).scope(None)
    notes = [model.name, *(f"{name} = {value!r}" for name, value in scope.items())]
    body, labels = _from_rules(model, scope) if model.variables else _from_states(model)
    lines = [*map(_comment, filter(None, notes)), "ctmc", "", "module smp", *body, "endmodule", ""]
    taken = {"init", "deadlock"}
    for name, condition in labels:
        word = _identifier(name)
        while word in taken:
            word += "_"
        taken.add(word)
        lines.append(f'label "{word}" = {condition};')
    return "\n".join([*lines, "", 'rewards "time"', "  true : 1;", "endrewards", ""])


def _comment(text: str) -> str:
    return "// " + " ".join(text.split()).encode("ascii", "backslashreplace").decode()


def _identifier(name: str) -> str:
    word = re.sub(r"[^A-Za-z0-9_]", lambda found: f"_{ord(found[0]):x}", name)
    return word if word[0].isalpha() else f"x{word}"


def _from_states(model: Model) -> tuple[list[str], list[tuple[str, str]]]:
    chain = bind(model)
    graph = chain.graph
    if not graph.is_markov:
        timer = graph.space.timers[graph.clocks[0]]
        raise ModelError(fault(model, timer.path, _ONLY_MARKOV.format(f"clock '{timer.name}'")))
    if len(graph.starts) > 1:
        raise ModelError(
            fault(model, ("initial",), "the PRISM language needs one initial state; choose one")
        )
    body = [f"  {_comment(f's={index}: {name}')}" for index, name in enumerate(model.states)]
    body.append(f"  s : [0..{max(len(model.states) - 1, 1)}] init {graph.starts[0]};")
    arrows = zip(graph.source.tolist(), graph.target.tolist(), chain.weight.tolist())
    body += [f"  [] s={source} -> {rate!r} : (s'={target});" for source, target, rate in arrows]
    tags = dict.fromkeys(tag for state in model.states.values() for tag in state.tags)
    sets = [(name, graph.status == code) for code, name in enumerate(STATUSES)]
    sets += [(tag, graph.space.states_in([tag], {})) for tag in tags]
    return body, [
        (name, " | ".join(f"s={state}" for state in np.flatnonzero(chosen)) or "false")
        for name, chosen in sets
    ]


def _from_rules(model: Model, scope: Scope) -> tuple[list[str], list[tuple[str, str]]]:
    coding, write, body = Coding(model, scope), _Expressions(model, scope), []
    for name, (low, size, stride) in coding.digits.items():
        first = coding.initial // stride % size + low
        body.append(f"  {write.names[name]} : [{low}..{low + size - 1}] init {first};")
    for index, rule in enumerate(model.rules):
        rate = rule.rate
        if rule.clock is not None:
            law = model.clocks[rule.clock].law if rule.clock in model.clocks else rule.clock
            fixed = not clocks_read(law) and not set(parse(law).names()) & set(model.variables)
            value = build_law(parse(law), scope, law).rate() if fixed else None
            if value is None:
                what = f"the clock of {describe(model, index)}"
                raise ModelError(fault(model, ("rules", index), _ONLY_MARKOV.format(what)))
            rate = repr(value)
        weight = parse(f"({rate})*({rule.probability})" if rule.probability else str(rate))
        guard = write.condition(
            parse(f"({rule.when or 1}) and ({rate})*({rule.probability or 1}) > 0")
        )
        updates = [
            f"({write.names[name]}'={write.whole(parse(new))})" for name, new in rule.updates
        ]
        body.append(f"  [] {guard} -> {write.number(weight)} : {' & '.join(updates) or 'true'};")
    failed, down = (write.condition(parse(text or "0")) for text in (model.failed, model.down))
    labels = [("up", f"!{failed} & !{down}"), ("down", f"{down} & !{failed}"), ("failed", failed)]
    return body, labels + [(tag, write.condition(parse(text))) for tag, text in model.tags.items()]


class _Expressions:
    """Writes expressions of the variables. PRISM keeps truth values and numbers apart."""

    def __init__(self, model: Model, scope: Scope) -> None:
        self.scope = scope
        self.names = {
            name: f"v{index}_{_identifier(name)}" for index, name in enumerate(model.variables)
        }

    def _constant(self, node: Node) -> float | None:
        if any(name in self.names for name in node.names()):
            return None
        value = float(expressions.evaluate(node, self.scope))
        if not math.isfinite(value):
            raise ModelError("the PRISM language has no infinity; give the rules finite values")
        return value

    def condition(self, node: Node) -> str:
        if (value := self._constant(node)) is not None:
            return "true" if value else "false"
        if node.kind == "compare":
            parts = [self.number(part) for part in node.parts]
            signs = [sign.replace("==", "=") for sign in node.labels]
            return (
                "(" + " & ".join(f"{a} {s} {b}" for a, s, b in zip(parts, signs, parts[1:])) + ")"
            )
        if node.kind == "not":
            return f"(!{self.condition(node.parts[0])})"
        if node.kind in _LOGICAL:
            sign, idle = (" & ", "true") if node.kind == "and" else (" | ", "false")
            parts = [text for part in node.parts if (text := self.condition(part)) != idle]
            return parts[0] if len(parts) == 1 else f"({sign.join(parts)})"
        return f"({self.number(node)} != 0)"

    def whole(self, node: Node) -> str:
        text = self.number(node)
        return f"floor({text} + 0.5)" if re.search(r"[./]|pow|log|\de", text) else text

    def number(self, node: Node) -> str:
        if (value := self._constant(node)) is not None:
            text = str(int(value)) if value % 1 == 0 and abs(value) < 2**31 else repr(value)
            return f"({text})" if value < 0 else text
        if node.kind == "name":
            return self.names[node.text]
        if node.kind in _LOGICAL:
            return f"({self.condition(node)} ? 1 : 0)"
        parts = [self.number(part) for part in node.parts]
        if node.kind == "chain":
            signs = [sign.replace("/", "* 1.0 /") for sign in node.labels]
            return (
                "(" + parts[0] + "".join(f" {s} {part}" for s, part in zip(signs, parts[1:])) + ")"
            )
        if node.kind == "if":
            return f"({self.condition(node.parts[0])} ? {parts[1]} : {parts[2]})"
        forms = {
            "negate": "(-{0})",
            "power": "pow({0} * 1.0, {1})",
            "exp": f"pow({math.e!r}, {{0}})",
            "log": f"log({{0}}, {math.e!r})",
            "sqrt": "pow({0}, 0.5)",
            "abs": "max({0}, -{0})",
        }
        form = forms.get(node.text or node.kind)
        return form.format(*parts) if form else f"{node.text}({', '.join(parts)})"
