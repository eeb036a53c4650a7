"""A log's rows as stays in the model's states, each with the transitions that may have ended it."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.errors import ErrorMessage, ModelError, listing, nearest
from smp.expressions.syntax import excerpt
from smp.fitting.resolution import resolution_of
from smp.fitting.ties import allowed_order
from smp.fitting.transitions import Transitions
from smp.formats.tabular.cells import BLANK, folded
from smp.formats.tabular.logs import Log
from smp.rounding import SAME_SUM

CENSORED = -1
_MOST_ERRORS = 20
_WITHIN = 0.999  # two rounded times are off by less than one step of their rounding

Move = tuple[int, ...]


def grouped(codes: Indices) -> dict[int, Indices]:
    """The places of each value."""
    order = np.argsort(codes, kind="stable")
    cuts = np.flatnonzero(np.diff(codes[order])) + 1
    return {int(codes[own[0]]): own for own in np.split(order, cuts) if len(own)}


@dataclass(frozen=True)
class Stays:
    log: Log
    rows: Indices  # the row that begins each; the next one ends it
    state: Indices
    move: Indices  # its place in `moves`, or CENSORED
    moves: list[Move]

    @cached_property
    def length(self) -> Floats:
        return self.log.times[self.rows + 1] - self.log.times[self.rows]

    @cached_property
    def is_first(self) -> Mask:
        return self.log.is_first[self.rows]

    @cached_property
    def by_state(self) -> dict[int, Indices]:
        return grouped(self.state)

    @cached_property
    def by_move(self) -> dict[Move, Indices]:
        return {self.moves[k]: own for k, own in grouped(self.move).items() if k != CENSORED}

    @cached_property
    def slack(self) -> float:
        """Within which two ages may be the same, for all that the log can tell."""
        return max(_WITHIN * self.log.resolution, SAME_SUM * float(np.abs(self.log.times).max()))

    @cached_property
    def resolution(self) -> float:
        """A stay of no length is one that was shorter than this."""
        return resolution_of(np.diff(self.log.times)[~self.log.is_first[1:]], self.log.resolution)

    def error_message(self, stay: int, message: str) -> ErrorMessage:
        row, log = int(self.rows[stay]), self.log
        where = f"from '{log.states.at(row)}' to '{log.states.at(row + 1)}'"
        if self.move[stay] == CENSORED:
            where = f"in '{log.states.at(row)}' until observation ends"
        return log.error_message(row + 1, f"{where}, {message}")

    def sample(self, count: int) -> Stays:
        """About this many: the beginnings of units that are spread through the log."""
        unit = np.cumsum(self.is_first) - 1
        rank = np.arange(len(unit)) - np.flatnonzero(self.is_first)[unit]
        every = max(min(len(unit) // count, (int(unit[-1]) + 1) // 100), 1)
        chosen = unit % every == 0
        kept = chosen & (rank <= np.sort(rank[chosen])[:count][-1])
        return replace(self, rows=self.rows[kept], state=self.state[kept], move=self.move[kept])


def _key(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0$", r"\1", re.sub(r"\s*([=,])\s*", r"\1", folded(name)))


def _unknown_state(name: str, matches: list[int], transitions: Transitions) -> str:
    """The message for a name in the log that matches several states, or none."""
    states, start = transitions.states, f"the model has no state {excerpt(name)}"
    if matches:
        return f"{start}; write {' or '.join(states[state] for state in matches)}"
    # A state of a model of units may be named as "counts (which units are working)".
    detailed = [f"'{state}'" for state in states if _key(state).startswith(f"{_key(name)} (")]
    if not detailed and name not in transitions.split_by:
        return f"{start}; {nearest(name, states)}"
    message = (
        f"the state {excerpt(name)} is ambiguous: each unit has an age, so the log has to name "
        f"which unit failed. Write one of {listing(detailed or states)}"
    )
    if names := transitions.split_by.get(name):
        message += f". Leaving {names} out of --estimate also works"
    return message


def states_of(log: Log, transitions: Transitions) -> Indices:
    """The model's number for the state of each row."""
    by_name, by_alias = defaultdict(list), defaultdict(list)
    for number, (name, state) in enumerate(transitions.model.states.items()):
        by_name[_key(name)].append(number)
        for alias in {state.label, name.partition("=")[2]} - {None, ""}:
            by_alias[_key(str(alias))].append(number)
    numbers, errors = np.zeros(len(log.states.names), int), list[ErrorMessage]()
    for code, row in zip(*np.unique(log.states.codes, return_index=True)):
        name = log.states.names[code]
        found = by_name.get(_key(name)) or by_alias.get(_key(name), [])
        if name in transitions.number or len(found) == 1:
            numbers[code] = transitions.number[name] if name in transitions.number else found[0]
        elif len(errors) < _MOST_ERRORS:
            errors.append(log.error_message(row, _unknown_state(name, found, transitions)))
    if errors:
        raise ModelError(*errors)
    return numbers[log.states.codes]


def _no_way(transitions: Transitions, source: int, target: int) -> str:
    one, other = transitions.states[source], transitions.states[target]
    onward = (transitions.all[place].target for place in transitions.leaving[source])
    via = [name for name in onward if (transitions.number[name], target) in transitions.between]
    remedy = f"a row for '{via[0]}' may be missing, or else" if via else "correct the row, or"
    remedy += " add that transition"
    if source == target:
        remedy = "only a unit's last row may repeat its state, so remove this one"
    if transitions.has_actions:
        remedy += ". The first action is taken in each state, so put first those that were followed"
    return (
        f"the model has no transition from '{one}' to '{other}'; {remedy}. If rows only say where "
        "a unit was seen, add --inspections"
    )


class _Matching:
    """Finds the transitions for each pair of states and event."""

    def __init__(self, transitions: Transitions) -> None:
        self.transitions, self.unknown = transitions, dict[str, None]()

    @cached_property
    def known(self) -> set[str]:
        places = range(len(self.transitions.all))
        return {folded(word) for place in places for word in self.transitions.words_for(place)}

    def move(self, source: int, target: int, event: str, is_last: bool) -> Move:
        transitions, key = self.transitions, folded(event)
        found = transitions.between.get((source, target), [])
        named = [own for own in found if key in map(folded, transitions.words_for(own))]
        is_given = bool(key) and not BLANK.fullmatch(event)
        if named or (is_last and source == target):
            if is_given and not named:
                self.unknown[event] = None
            return tuple(named)
        if not found:
            raise ModelError(_no_way(transitions, source, target))
        if is_given:
            if len(found) > 1 or key in self.known:
                words = dict.fromkeys(word for own in found for word in transitions.words_for(own))
                ends = f"'{transitions.states[source]}' to '{transitions.states[target]}'"
                raise ModelError(
                    f"no transition from {ends} has the clock or tag {excerpt(event)}; "
                    f"{nearest(event, words)}"
                )
            self.unknown[event] = None
        return tuple(found)


def _in_allowed_order(log: Log, transitions: Transitions) -> tuple[Log, Indices]:
    states, size, is_first = states_of(log, transitions), len(transitions.states), log.is_first
    before, allowed = np.roll(states, 1), [one * size + other for one, other in transitions.between]
    is_end = np.append(is_first[1:], True) & (states == before)
    is_wrong = ~(is_first | is_end | np.isin(before * size + states, allowed))
    if not is_wrong.any():
        return log, states
    rows, count = allowed_order(log, states, is_wrong, lambda *pair: pair in transitions.between)
    note = f"rows of one instant were put into an order that the model allows, at {count:,} places"
    return replace(log.take(rows), notes=log.notes + [note] * bool(count)), states[rows]


def stays_of(log: Log, transitions: Transitions) -> Stays:
    log, states = _in_allowed_order(log, transitions)
    is_last = np.append(log.is_first[1:], True)
    rows = np.flatnonzero(~is_last)
    columns = states[rows], states[rows + 1], log.events.codes[rows + 1], is_last[rows + 1]
    shape = len(transitions.states), len(transitions.states), len(log.events.names), 2
    matching, moves, move = _Matching(transitions), dict[Move, int](), np.full(len(rows), CENSORED)
    errors: list[ErrorMessage] = []
    for own in grouped(np.ravel_multi_index(columns, shape)).values():
        source, target, event, ends = (int(column[own[0]]) for column in columns)
        try:
            if found := matching.move(source, target, log.events.names[event], bool(ends)):
                move[own] = moves.setdefault(found, len(moves))
        except ModelError as error:
            more = f" ({len(own):,} rows are like this)" * (len(own) > 1)
            errors.append(log.error_message(int(rows[own[0]]) + 1, f"{error}{more}"))
            if len(errors) == _MOST_ERRORS:
                break
    if errors:
        raise ModelError(*errors)
    if matching.unknown:
        note = "these events name no clock or tag of their rows' transitions, and were ignored"
        log = replace(log, notes=[*log.notes, f"{note}: {listing(matching.unknown)}"])
    return Stays(log, rows, states[rows], move, list(moves))
