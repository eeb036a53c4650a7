"""The order of a unit's rows that share an instant, where the file's order cannot be right."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import groupby, pairwise, permutations

import numpy as np

from smp.arrays import Indices, Mask
from smp.formats.tabular.logs import Log

_MOST_TIED = 7

Order = tuple[int, ...]


def allowed_order(
    log: Log, states: Indices, is_wrong: Mask, leads: Callable[[int, int], bool]
) -> tuple[Indices, int]:
    """The rows in an order that the model allows, and at how many places that is a new one.

    `is_wrong` marks each row that cannot follow the one before it.
    """
    is_first = log.is_first
    is_last = np.append(is_first[1:], True)
    joins = ~is_first & (np.diff(log.times, prepend=0) == 0)
    is_tied = joins | np.append(joins[1:], False)
    # Each window is a stretch of tied rows, between rows that stay where they are.
    opens = np.flatnonzero(is_tied & (is_first | ~np.roll(is_tied, 1)))
    closes = np.flatnonzero(is_tied & (is_last | ~np.roll(is_tied, -1)))
    opens, closes = opens - ~is_first[opens], closes + ~is_last[closes] + 1
    wrong = np.append(0, np.cumsum(is_wrong))

    @cache
    def arranged(own: Order, instants: Order, ends: bool) -> Order | None:
        best: dict[int | None, Order] = {None: ()}
        for _, group in groupby(range(len(own)), instants.__getitem__):
            places, longer = tuple(group), dict[int | None, Order]()
            for order in permutations(places) if len(places) <= _MOST_TIED else [places]:
                for before, path in best.items():
                    route = [before] * (before is not None) + [own[place] for place in order]
                    steps = list(pairwise(state for state in route if state is not None))
                    if ends and places[-1] == len(own) - 1 and steps and len(set(steps[-1])) == 1:
                        steps.pop()
                    if all(leads(*step) for step in steps):
                        longer.setdefault(own[order[-1]], path + order)
            best = longer
        return next(iter(best.values()), None)

    rows, changed, faulty = np.arange(len(states)), 0, wrong[closes] > wrong[opens + 1]
    for begin, end in zip(opens[faulty].tolist(), closes[faulty].tolist()):
        own, instants = states[begin:end].tolist(), np.cumsum(~joins[begin:end]).tolist()
        if order := arranged(tuple(own), tuple(instants), bool(is_last[end - 1])):
            rows[begin:end], changed = begin + np.array(order), changed + 1
    return rows, changed
