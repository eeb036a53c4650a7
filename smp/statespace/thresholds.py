"""The ages at which a formula is not smooth, and the time scale of a rate that varies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from smp.arrays import Floats
from smp.errors import NotExactError
from smp.expressions.syntax import Node, excerpt, parse, unparse
from smp.model.faults import fault
from smp.model.model import ages_read
from smp.statespace.ages import value_of
from smp.statespace.graph import Chain
from smp.statespace.space import Formula

_SCAN = np.geomspace(1e-15, 1e15, 3001)  # ages, 2.3% apart
_MOST_THRESHOLDS = 200
_DIGITS = 14  # to which a threshold is rounded, so that it is the number that its author wrote


def _switches(node: Node) -> Iterator[Node]:
    """Expressions whose value leaps wherever this one leaps or has a corner."""
    for part in node.walk():
        if not part.calls("age"):
            continue
        if part.kind == "compare":
            pairs = list(zip(part.parts, part.parts[1:]))
        elif part.kind == "call" and part.text in ("min", "max"):
            pairs = [(a, b) for k, a in enumerate(part.parts) for b in part.parts[:k]]
        elif part.kind == "call" and part.text == "abs":
            pairs = [(part.parts[0], parse("0"))]
        else:
            pairs = []
            if part.kind == "call" and part.text in ("floor", "ceil"):
                yield part
        yield from (Node("compare", "", pair, ("<",)) for pair in pairs)


def _leaps(chain: Chain, switch: Formula) -> Floats:
    def values(ages: Floats) -> Floats:
        return np.asarray(np.nan_to_num(value_of(chain, switch, lambda _: ages)) + 0 * ages)

    found, scanned = [], values(_SCAN)
    changes = np.flatnonzero(np.diff(scanned))
    low, high = _SCAN[changes], _SCAN[changes + 1]
    if np.abs(np.diff(scanned)).sum() > _MOST_THRESHOLDS:
        reason = f"{excerpt(switch.text)} leaps at too many ages to follow them all"
        raise NotExactError(fault(chain.graph.space.model, switch.path, reason))
    while len(low):
        left, right, before = low, high, values(low)
        for _ in range(10):  # each round narrows the bracket 32 times
            ages = np.linspace(left, right, 33, axis=1)
            first = np.maximum((values(ages) != before[:, None]).argmax(axis=1), 1)
            left, right = (ages[np.arange(len(ages)), first + side] for side in (-1, 0))
        found += right.tolist()
        low = right * (1 + 10.0 ** (4 - _DIGITS))
        more = (values(low) != values(high)) & (low < high)
        low, high = low[more], high[more]
    return np.array([float(f"{age:.{_DIGITS}g}") for age in found])


def thresholds_of(chain: Chain, formula: Formula) -> dict[int, Floats]:
    """For each clock that a formula reads, the ages at which it leaps or has a corner."""
    model, found = chain.graph.space.model, dict[int, Floats]()
    for switch in _switches(parse(formula.text)):
        name, *others = ages_read(text := unparse(switch))
        if others:
            reason = f"{excerpt(formula.text)} changes its form by two ages at once"
            raise NotExactError(fault(model, formula.path, reason))
        clock = list(model.clocks).index(name)
        found[clock] = np.union1d(found.get(clock, []), _leaps(chain, replace(formula, text=text)))
    return found


def time_scale(chain: Chain, rate: Formula) -> float:
    """Roughly the age by which a rate has added up to 1, or else has done the most."""
    hazards = np.nan_to_num(_SCAN * value_of(chain, rate, lambda _: _SCAN), posinf=0)
    return float(_SCAN[np.minimum(hazards, 1).argmax()])


def is_rough_at_zero(formula: Formula) -> bool:
    """Whether a formula may behave as a broken power of an age."""
    return any(
        part.calls("age")
        and (part.kind == "power" or part.text in ("sqrt", "log") or "/" in part.labels)
        for part in parse(formula.text).walk()
    )


def copied_clock(chain: Chain, formula: Formula) -> int | None:
    """The clock whose age a formula gives unchanged, if it does."""
    node, names = parse(formula.text), list(chain.graph.space.model.clocks)
    return names.index(node.parts[0].text) if node.kind == "call" and node.text == "age" else None
