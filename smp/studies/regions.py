"""A policy in few words: by the names of states, or by ranges of the variables.

The ranges are the leaves of a tree that splits where that lowers the Gini impurity most (Breiman,
Friedman, Olshen and Stone, Classification and Regression Trees, 1984).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import groupby

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import listing

Box = tuple[tuple[float, float], ...]  # each variable's least and greatest value, if it has one

_MOST_SAID = 8  # boxes of one action


def _best_cut(column: Floats, action: Indices) -> tuple[float, float]:
    """The purity that a cut leaves, and the least value above it."""
    values, place = np.unique(column, return_inverse=True)
    if len(values) < 2:
        return -1.0, 0.0
    kinds = int(action.max()) + 1
    table = np.bincount(place * kinds + action, minlength=len(values) * kinds).reshape(-1, kinds)
    below = np.cumsum(table, axis=0)[:-1] * 1.0
    purity = sum((s**2).sum(axis=1) / s.sum(axis=1) for s in (below, table.sum(axis=0) - below))
    return float(np.max(purity)), float(values[np.argmax(purity) + 1])


def _leaves(values: Floats, action: Indices) -> Iterator[tuple[int, Box]]:
    whole: Box = ((-np.inf, np.inf),) * values.shape[1]
    waiting = [(whole, np.arange(len(action)))] * bool(len(action))
    while waiting:
        box, rows = waiting.pop()
        if (action[rows] == action[rows[0]]).all():
            yield int(action[rows[0]]), box
            continue
        cuts = [_best_cut(column, action[rows]) for column in values[rows].T]
        axis = max(range(len(cuts)), key=lambda k: cuts[k][0])
        (low, high), cut = box[axis], cuts[axis][1]
        for span, side in (((cut, high), True), ((low, cut - 1), False)):
            waiting.append(
                ((*box[:axis], span, *box[axis + 1 :]), rows[(values[rows, axis] >= cut) == side])
            )


def _joined(boxes: list[Box], axis: int) -> Iterator[Box]:
    """With those that touch along one axis made one."""

    def rest(box: Box) -> Box:
        return box[:axis] + box[axis + 1 :]

    for _, alike in groupby(sorted(boxes, key=lambda box: (rest(box), box[axis])), rest):
        last, *others = alike
        for box in others:
            if box[axis][0] > last[axis][1] + 1:
                yield last
                last = box
            else:
                last = (*box[:axis], (last[axis][0], box[axis][1]), *box[axis + 1 :])
        yield last


def boxes_of(values: Floats, action: Indices) -> dict[int, list[Box]]:
    """Where each action is taken, from states (state, variable) and the action in each."""
    found: dict[int, list[Box]] = {}
    for own, box in _leaves(values, action):
        found.setdefault(own, []).append(box)
    for axis in range(values.shape[1]):
        found = {own: sorted(_joined(boxes, axis)) for own, boxes in found.items()}
    return dict(sorted(found.items()))


def _tests(box: Box, names: list[str], forms: tuple[str, str, str, str]) -> list[str]:
    """`forms` are for one value, a range, a least value and a greatest."""
    tests = []
    for name, (low, high) in zip(names, box):
        if low > -np.inf or high < np.inf:
            form = forms[0 if low == high else 3 if low == -np.inf else 2 if high == np.inf else 1]
            tests.append(form.format(name=name, low=f"{low:.0f}", high=f"{high:.0f}"))
    return tests


def guard_of(boxes: list[Box], names: list[str]) -> str:
    forms = "{name} == {low}", "{low} <= {name} <= {high}", "{name} >= {low}", "{name} <= {high}"
    return " or ".join(" and ".join(_tests(box, names, forms)) for box in boxes)


def in_words(boxes: list[Box], names: list[str]) -> str:
    forms = "at {name} = {low}", "at {name} = {low} to {high}", "from {name} = {low} on"
    said = [", ".join(_tests(box, names, (*forms, "up to {name} = {high}"))) for box in boxes]
    more = f"; and in {len(said) - _MOST_SAID:,} more ranges" * (len(said) > _MOST_SAID)
    return ("; and ".join(said[:_MOST_SAID]) or "everywhere") + more


def by_name(policy: Mapping[str, str]) -> list[str]:
    states: dict[str, list[str]] = {}
    for state, action in policy.items():
        states.setdefault(action, []).append(state)
    return [f"{action} in {listing(own, 30)}" for action, own in states.items()]
