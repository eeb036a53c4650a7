"""The importance of each kind of unit for the unavailability, as measures of the whole system.

This serves where a group is too large to list, and so can only be simulated with the rest.

A unit is *critical* in a state if the system is up when the unit works and down when it does not,
the other units being as they are. Birnbaum's importance is the steady-state probability of that.
Criticality importance is the fraction of the unavailability in which the unit is both critical and
broken (Rausand and Høyland, System Reliability Theory, 2004, chapter 5). For independent units
these are the usual formulas.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from smp.expressions.syntax import Node, parse, rewrite_calls, unparse
from smp.model.model import ModelData
from smp.model.structure import SystemStructure, call_of
from smp.statespace.measures import with_measures
from smp.studies.evaluation import Evaluator

_KEYS = ("birnbaum", "criticality")


def _is_down(model: ModelData, kind: str, more: int) -> str:
    """An expression that is 1 if the system would not be up with `more` of a kind working."""

    def shifted(call: Node) -> Node | None:
        return parse(f"{unparse(call)} + {more}") if call == call_of("working", kind) else None

    either = " or ".join(f"({text})" for text in (model.failed, model.down) if text)
    condition = rewrite_calls(SystemStructure(model).resolved(parse(either)), shifted)
    return f"(1 if {unparse(condition)} else 0)"


def _measures(model: ModelData, kind: str) -> dict[str, str]:
    works, count = unparse(call_of("working", kind)), f"({model.units[kind].count})"
    fewer, now, more = (_is_down(model, kind, change) for change in (-1, 0, 1))
    running = f"({works}/{count}*({fewer} - {now}) if {works} > 0 else 0)"
    broken = f"(({count} - {works})/{count}*({now} - {more}) if {works} < {count} else 0)"
    return dict(zip(_KEYS, (f"mean({running} + {broken})", f"mean({broken})/unavailability")))


def simulated_importance(evaluator: Evaluator) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """By kind, both importances of one of its units and their `errors`; and any warnings."""
    if not (measures := {kind: _measures(evaluator.model, kind) for kind in evaluator.model.units}):
        return {}, []
    texts = {f"{key}({kind})": t for kind, pair in measures.items() for key, t in pair.items()}
    extended, names = with_measures(evaluator.model, texts.values())
    row = replace(evaluator, model=extended, names=names, plan=None).consistent([{}]).at({})
    if row.failure:
        return {}, [f"the importances are left out: {row.failure}"]
    pairs = zip(measures, row.values.reshape(-1, 2).tolist(), row.errors.reshape(-1, 2).tolist())
    importances = {
        kind: {**dict(zip(_KEYS, values)), "errors": dict(zip(_KEYS, errors))}
        for kind, values, errors in pairs
    }
    notes = list(row.notes)
    for label, text in texts.items():
        notes = [note.replace(text, label) for note in notes]
    return importances, notes
