"""Breadth-first search for the states that a rule model can reach."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from smp import progress
from smp.arrays import Indices, among
from smp.errors import ModelError, TooLargeError
from smp.linalg.connectivity import reachable
from smp.model.error_messages import error_message
from smp.model.model import ModelData
from smp.statespace.successors import CHUNK, Successors

MAX_STATES = 10_000_000
LARGEST_TABLE = 2**27  # the largest range of codes that is indexed by a plain table
_SORTED_UP_TO = 30  # codes that outnumber 1/30 of their range are quicker to mark than to sort
_MOST_NARROW_ROUNDS = 20_000  # of few new states each, where codes are too wide for a box
_FEW_STATES = 10_000
_BOX = 2**20  # states in a box round the frontier
_GUESS_AFTER = 10  # a tenth of the range is found, which bounds what a wrong guess wastes
_WORTH_A_GUESS = 50_000  # codes, below which searching is quick anyway


class VisitedSet:
    """A growing set of state codes: a bitmap where their range is small, and else sorted runs."""

    def __init__(self, size: int, max_states: int, model: ModelData) -> None:
        self.table = np.zeros(size, bool) if size <= 8 * LARGEST_TABLE else None
        self.runs: list[Indices] = []
        self.count, self.max_states, self.model = 0, max_states, model

    def add(self, codes: Indices) -> Indices:
        """Add codes, and return those that were new."""
        new: Indices
        if self.table is not None:
            if len(codes) > len(self.table) // _SORTED_UP_TO:
                new = np.flatnonzero(among(codes, len(self.table)) & ~self.table)
            else:
                new = _distinct(codes[~self.table[codes]])
            self.table[new] = True
        else:
            new = _distinct(codes)
            for run in self.runs:
                new = new[run[np.searchsorted(run, new).clip(max=len(run) - 1)] != new]
        if len(new):
            self.runs.append(new)
            while len(self.runs) > 1 and len(self.runs[-2]) < 2 * len(self.runs[-1]):
                self.runs[-2:] = [np.sort(np.concatenate(self.runs[-2:]), kind="stable")]
        self.count += len(new)
        if self.count > self.max_states:
            raise too_large(self.model, f"more than {self.max_states:,} states")
        return new


def too_large(model: ModelData, size: str) -> ModelError:
    message = (
        f"the model has {size}; raise the limit with --max-states (max_states= in Python) "
        "if memory allows, narrow the variables, or use 'smp simulate', which needs no list"
    )
    return TooLargeError(error_message(model, ("variables",), message))


def _distinct(codes: Indices) -> Indices:
    codes = np.sort(codes)
    return np.compress(np.diff(codes, prepend=-1) != 0, codes)


def explore(successors: Successors, max_states: int) -> Iterator[tuple[Indices, bool]]:
    """Yield the sorted codes of the reachable states, with True.

    Once much of a large range is known to be reachable, the whole range is first yielded as a
    guess, with False. Checking that guess is quicker than searching on.
    """
    coding = successors.coding
    is_wide, none = coding.word_count > 1, np.zeros(0, np.int64)
    if max_states > _FEW_STATES:  # so that memory does not grow with the number of words
        max_states = max(max_states // coding.word_count, _FEW_STATES)
    visited = VisitedSet(coding.size, max_states, successors.model)
    frontier = visited.add(coding.initial)
    narrow_rounds, patience, worth_a_guess = 0, 24, _WORTH_A_GUESS < coding.size <= max_states
    while len(frontier):
        if worth_a_guess and _GUESS_AFTER * visited.count > coding.size > 2 * visited.count:
            worth_a_guess = False
            yield np.arange(coding.size), False
        narrow_rounds = narrow_rounds + 1 if len(frontier) < 200 else 0
        if is_wide:
            if narrow_rounds > _MOST_NARROW_ROUNDS:
                size = f"paths of more than {narrow_rounds - 1:,} new states"
                raise too_large(successors.model, size)
        elif narrow_rounds > patience:
            found = visited.add(_reachable_in_box(successors, frontier))
            frontier, narrow_rounds = np.concatenate([frontier, found]), 0
            patience = 1 if len(found) > _BOX / 100 else 4 * patience
        fresh = list[Indices]()
        for begin in range(0, len(frontier), CHUNK):
            firings = successors.firings(frontier[begin : begin + CHUNK])
            targets = (firing.targets for firing in firings)
            # A wide coding keeps whatever it meets, so its limit is checked after each rule.
            fresh += map(visited.add, targets if is_wide else [np.concatenate([none, *targets])])
        frontier = np.concatenate([none, *fresh])
        progress.advance("Finding states", visited.count)
    yield np.sort(np.concatenate(visited.runs), kind="stable"), True


def _reachable_in_box(successors: Successors, frontier: Indices) -> Indices:
    """The states reachable within a box round the frontier.

    A long, thin model would otherwise take one round of array calls for every state.
    """
    coding, centre = successors.coding, int(frontier[-1])
    box, room = np.zeros(1, np.int64), float(_BOX)
    digits = sorted(coding.digits.values(), key=lambda digit: digit[1])
    for done, (_, size, stride) in enumerate(digits):
        width = max(1, min(size, int(room ** (1 / (len(digits) - done)))))
        first = min(max(centre // stride % size - width // 2, 0), size - width)
        box = (box + np.arange(first, first + width)[:, None] * stride).ravel()
        room /= width
    box = np.sort(box)
    sources, targets = [box[:0]], [box[:0]]
    for firing in successors.firings(box, strict=False):
        indices = np.searchsorted(box, firing.targets).clip(max=len(box) - 1)
        inside = box[indices] == firing.targets
        sources.append(firing.rows[inside])
        targets.append(indices[inside])
    starts = np.flatnonzero(np.isin(box, frontier))
    return box[reachable(len(box), np.concatenate(sources), np.concatenate(targets), starts)]
