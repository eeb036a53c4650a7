"""The importance of each kind of unit, as measures that any method can find.

A unit is *critical* where the system is up if it works and not if it is broken, the others being
as they are. Birnbaum's importance is the long-run chance of that, and criticality importance is the
share of unavailability in which it is both critical and broken (Rausand and Høyland, System
Reliability Theory, 2004, chapter 5). For independent units these are the usual formulas.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from smp.expressions.syntax import Node, parse, rewrite_calls, unparse
from smp.model.model import Model
from smp.statespace.measures import with_measures
from smp.statespace.units.counting import without_busy, working
from smp.studies.evaluation import Evaluator

KEYS = ("birnbaum", "criticality")


def _is_out(model: Model, kind: str, more: int) -> str:
    """1 if the system would not be up with this many more of a kind working, else 0."""

    def shifted(call: Node) -> Node | None:
        return parse(f"{unparse(call)} + {more}") if call == working(kind) else None

    either = " or ".join(f"({text})" for text in (model.failed, model.down) if text)
    return f"(1 if {unparse(rewrite_calls(without_busy(model, parse(either)), shifted))} else 0)"


def _measures(model: Model, kind: str) -> list[str]:
    works, count = unparse(working(kind)), f"({model.units[kind].count})"
    fewer, now, more = (_is_out(model, kind, change) for change in (-1, 0, 1))
    running = f"({works}/{count}*({fewer} - {now}) if {works} > 0 else 0)"
    broken = f"(({count} - {works})/{count}*({now} - {more}) if {works} < {count} else 0)"
    return [f"mean({running} + {broken})", f"mean({broken})/unavailability"]


def importance_of(evaluator: Evaluator) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """By kind, both importances of one of its units and their `errors`; and any warnings."""
    model = evaluator.model
    if not model.units:
        return {}, []
    texts = [text for kind in model.units for text in _measures(model, kind)]
    extended, names = with_measures(model, texts)
    row = replace(evaluator, model=extended, names=names, plan=None).settled([{}])([{}])[0]
    if row.failure:
        return {}, [f"the importances are left out: {row.failure}"]
    pairs = zip(model.units, row.values.reshape(-1, 2).tolist(), row.errors.reshape(-1, 2).tolist())
    found = {
        kind: {**dict(zip(KEYS, values)), "errors": dict(zip(KEYS, errors))}
        for kind, values, errors in pairs
    }
    for kind in model.units:
        for key, text in zip(KEYS, _measures(model, kind)):
            row = row._replace(notes=tuple(n.replace(text, f"{key}({kind})") for n in row.notes))
    return found, list(row.notes)
