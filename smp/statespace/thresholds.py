"""The ages at which a formula is not smooth, and the time scale of a rate that varies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from smp.arrays import Floats
from smp.errors import NotExactError
from smp.expressions.syntax import Node, excerpt, parse, unparse
from smp.model.error_messages import error_message
from smp.model.model import ages_read
from smp.statespace.ages import value_of
from smp.statespace.graph import Chain
from smp.statespace.space import Formula

SCAN = np.geomspace(1e-15, 1e15, 3001)  # ages, 2.3% apart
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


def values_at(chain: Chain, formula: Formula, ages: Floats) -> Floats:
    return np.asarray(np.nan_to_num(value_of(chain, formula, lambda _: ages)) + 0 * ages)


def turns_of(chain: Chain, formula: Formula, scan: Floats) -> Floats:
    """The ages at which a formula peaks or dips."""
    with np.errstate(all="ignore"):
        slopes = np.sign(np.diff(values_at(chain, formula, scan)))
    places = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)[:_MOST_THRESHOLDS]
    left, right = scan[places], scan[places + 2]
    for _ in range(12 * bool(len(places))):  # each round narrows the bracket 16 times
        ages = np.linspace(left, right, 33, axis=1)
        best = (slopes[places, None] * values_at(chain, formula, ages)).argmax(axis=1).clip(1, 31)
        left, right = (ages[np.arange(len(ages)), best + side] for side in (-1, 1))
    return np.asarray((left + right) / 2)


def _scan_for(chain: Chain, switch: Formula, known: Floats) -> Floats:
    """Ages that fall within any window in which a switch differs, however narrow.

    Such a window holds a peak or dip of what is compared, or lies by a `known` corner within that.
    """
    scan = np.unique(np.concatenate([SCAN, known, (known[1:] + known[:-1]) / 2]))
    sides = [f"({unparse(side)})" for side in parse(switch.text).parts]
    return np.union1d(scan, turns_of(chain, replace(switch, text=" - ".join(sides)), scan))


def leaps_of(chain: Chain, switch: Formula, scan: Floats) -> Floats:
    values = partial(values_at, chain, switch)
    found, scanned = [], values(scan)
    changes = np.flatnonzero(np.diff(scanned))
    low, high = scan[changes], scan[changes + 1]
    if np.abs(np.diff(scanned)).sum() > _MOST_THRESHOLDS:
        reason = f"{excerpt(switch.text)} leaps at too many ages to follow them all"
        raise NotExactError(error_message(chain.graph.space.model, switch.path, reason))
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
    for switch in reversed(list(_switches(parse(formula.text)))):  # the inner ones first
        name, *others = ages_read(text := unparse(switch))
        if others:
            reason = f"{excerpt(formula.text)} changes its form by two ages at once"
            raise NotExactError(error_message(model, formula.path, reason))
        clock = list(model.clocks).index(name)
        known, own = found.get(clock, np.zeros(0)), replace(formula, text=text)
        found[clock] = np.union1d(known, leaps_of(chain, own, _scan_for(chain, own, known)))
    return found


def time_scale(chain: Chain, rate: Formula) -> float:
    """Roughly the age by which a rate has added up to 1, or else has done the most."""
    hazards = np.nan_to_num(SCAN * value_of(chain, rate, lambda _: SCAN), posinf=0)
    return float(SCAN[np.minimum(hazards, 1).argmax()])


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
