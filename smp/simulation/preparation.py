"""Expressions and laws, put into the forms that compiled code reads."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node
from smp.laws.base import Law
from smp.rounding import LONGEST, SAME_SUM, TINY
from smp.simulation import codes

Steps = list[tuple[int, float]]

_TABLE_TOLERANCE = 1e-6  # relative, of a cumulative hazard between two points
_TABLE_FLOOR = 1e-13  # the same, absolute
_DEEPEST = 1e7  # the cumulative hazard past which the hazard is taken as constant


def steps_of(node: Node, scope: Scope, clocks: list[str]) -> Steps:
    """An expression as steps of the stack machine."""
    if not node.calls("last", "age"):
        return [(codes.NUMBER, float(evaluation.evaluate(node, scope)))]
    if node.kind == "call" and node.text == "last":
        return [(codes.READ, clocks.index(node.parts[0].text))]
    if node.kind == "call" and node.text == "age":
        # The age of a periodic clock is negative during a long first wait, and reads as 0.
        read: Steps = [(codes.READ, clocks.index(node.parts[0].text))]
        return [*read, (codes.NUMBER, 0.0), (codes.OPERATIONS.index("max"), 0.0)]
    parts = [steps_of(part, scope, clocks) for part in node.parts]

    def step(name: str) -> list[tuple[int, float]]:
        return [(codes.OPERATIONS.index(name), 0.0)]

    if node.kind == "compare":
        tests = [a + b + step(sign) for a, sign, b in zip(parts, node.labels, parts[1:])]
        return tests[0] + [item for test in tests[1:] for item in test + step("and")]
    name = node.text or node.kind
    if node.kind == "if" or len(parts) == 1:
        return [item for part in parts for item in part] + step(name)
    signs = node.labels if node.kind == "chain" else [name] * len(parts)
    return parts[0] + [item for sign, part in zip(signs, parts[1:]) for item in part + step(sign)]


def hazard_table(law: Law) -> Floats:
    """Ages and cumulative hazards (2, point), between which straight lines serve."""
    outline = law.outline()
    marks = np.append(outline.anchors + outline.offsets, law.breaks(float(outline.end[0])))
    top = min(max(float(outline.end[0]), marks.max(initial=0), TINY), LONGEST / 2.0**40)
    ages = np.unique(np.concatenate([[0], marks, top * 2.0 ** np.arange(40)]))
    ages = ages[: np.searchsorted(law.cumulative_hazard(ages), _DEEPEST) + 1]
    if law.has_atoms:  # each has a point just before it, from which the hazard leaps
        ages = np.union1d(ages, ages[law.mass(ages) > 0] * (1 - 2 * SAME_SUM))
    hazards = law.cumulative_hazard(ages)
    wanted = np.arange(len(ages) - 1)
    while len(wanted := wanted[np.diff(ages)[wanted] > 4 * SAME_SUM * ages[wanted + 1] + TINY]):
        middles = (ages[wanted] + ages[wanted + 1]) / 2
        found = law.cumulative_hazard(middles)
        with np.errstate(invalid="ignore"):
            gaps = np.abs((hazards[wanted] + hazards[wanted + 1]) / 2 - found)
        rough = ~(gaps <= _TABLE_TOLERANCE * found + _TABLE_FLOOR) & (hazards[wanted] < np.inf)
        wanted = wanted[rough]
        ages = np.insert(ages, wanted + 1, middles[rough])
        hazards = np.insert(hazards, wanted + 1, found[rough])
        wanted = np.sort(np.append(moved := wanted + np.arange(len(wanted)), moved + 1))
    ages, hazards = np.append(ages, 2 * ages[-1] + 1), np.append(hazards, hazards[-1])
    end = max(2, min(np.searchsorted(hazards, np.inf) + 1, len(ages) - 1))
    return np.array([ages[:end], np.maximum.accumulate(hazards[:end])])
