"""The reachable states of a rule model, found in arrays with no Python object per state.

A state is one integer, its *code*: the variables as the digits of a mixed-radix number.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smp import progress
from smp.arrays import Array, Numbers
from smp.errors import ModelError
from smp.laws.catalog import SHARE_ROUNDING
from smp.linalg.graphs import reachable
from smp.model import expressions
from smp.model.expressions import Scope
from smp.model.model import DOWN, FAILED, Faults, Model, Path, describe, fault
from smp.model.space import Kind, Space, Timer, named_timers, private_timer
from smp.model.syntax import Node, excerpt, parse

MAX_STATES = 10_000_000
_CHUNK = 2**15  # states evaluated together: small enough to stay in the cache
_TABLE = 2**27  # the largest range of codes that is indexed by a plain table
_WINDOW = 2**20
_MOST_ARROWS_PER_STATE = 30


class Columns(dict[str, Numbers]):
    """The parameters, and each variable's values over some states, decoded when first used."""

    def __init__(self, coding: Coding, codes: Array, scope: Scope) -> None:
        super().__init__(scope)
        self.coding, self.codes = coding, codes

    def __contains__(self, name: object) -> bool:
        return name in self.coding.digits or super().__contains__(name)

    def __missing__(self, name: str) -> Array:
        low, size, stride = self.coding.digits[name]
        upper = self.codes // stride
        self[name] = values = upper - upper // size * size + float(low)
        return values


class Coding:
    """The ranges of the variables, and the code of the initial state."""

    def __init__(self, model: Model, scope: Scope) -> None:
        self.digits: dict[str, tuple[int, int, int]] = {}
        self.size, self.initial, faults = 1, 0, Faults(model)
        for name, variable in model.variables.items():
            with faults.at("variables", name):
                texts = (variable.min, variable.max, variable.initial or variable.min)
                low, high, first = (_whole(text, scope) for text in texts)
                if not low <= first <= high:
                    raise ModelError(f"it needs min <= initial <= max, not {low}, {first}, {high}")
                self.digits[name] = (low, high - low + 1, self.size)
                self.initial += (first - low) * self.size
                self.size *= high - low + 1
        if self.size >= 2**63:
            faults.add(
                ("variables",),
                "the ranges of the variables multiply to more than 2^63; narrow them, or count "
                "alike units in one variable",
            )
        faults.raise_any()

    def name(self, code: int) -> str:
        digits = self.digits.items()
        return ",".join(
            f"{key}={code // stride % size + low}" for key, (low, size, stride) in digits
        )


def _whole(text: str, scope: Scope) -> int:
    value = expressions.number(text, scope)
    if not abs(value) < 2**53 or abs(value - round(value)) > 1e-9:
        raise ModelError(f"{excerpt(text)} is {value:g}, but it must be a whole number")
    return round(value)


class Step(NamedTuple):
    """One rule applied to some states."""

    rule: int
    rows: Array
    targets: Array
    weights: Array


class Stepper:
    """Applies the rules to arrays of states."""

    def __init__(self, model: Model, coding: Coding, scope: Scope) -> None:
        self.model, self.coding, self.scope = model, coding, scope

    def values(self, path: Path, text: str, columns: Columns) -> Array:
        """An expression over some states, where it must be defined."""
        values = _spread(expressions.evaluate(parse(text), columns), columns)
        if values.dtype != bool and np.isnan(values).any():
            raise self.refusal(path, columns, np.isnan(values), f"{excerpt(text)} is not a number")
        return values

    def refusal(self, path: Path, columns: Columns, wrong: Array, message: str) -> ModelError:
        state = self.coding.name(int(columns.codes[np.argmax(wrong)]))
        what = describe(self.model, path[1]) if isinstance(path[-2:][0], int) else path[-1]
        return ModelError(fault(self.model, path, f"{what}, in the state {state}: {message}"))

    def steps(self, codes: Array, strict: bool = True) -> Iterator[Step]:
        """Each rule's moves from these states. Unless `strict`, a faulty move is left out."""
        everywhere = Columns(self.coding, codes, self.scope)
        for index, rule in enumerate(self.model.rules):
            guard = self._read(("rules", index, "when"), rule.when or "1", everywhere, strict)
            rows = np.flatnonzero(guard)
            if not len(rows):
                continue
            columns = Columns(self.coding, codes[rows], self.scope)
            weights = self._weights(index, columns, strict)
            if not (weights > 0).all():
                rows, weights = rows[weights > 0], weights[weights > 0]
                columns = Columns(self.coding, codes[rows], self.scope)
            targets, sound = self._targets(index, columns, strict)
            if not strict:
                rows, targets, weights = rows[sound], targets[sound], weights[sound]
            yield Step(index, rows, targets, weights)

    def _read(self, path: Path, text: str, columns: Columns, strict: bool) -> Array:
        if strict:
            return self.values(path, text, columns)
        return _spread(expressions.evaluate(parse(text), columns), columns)

    def _weights(self, index: int, columns: Columns, strict: bool) -> Array:
        rule = self.model.rules[index]
        weights = np.ones(len(columns.codes))
        for key, text, most in (("rate", rule.rate, 1e308), ("probability", rule.probability, 1)):
            if text is not None:
                path = ("rules", index, key)
                values = self._read(path, text, columns, strict)
                wrong = (values < (-1e-15 if most == 1 else 0)) | (values > most + 1e-12)
                if strict and wrong.any():
                    bounds = "between 0 and 1" if most == 1 else "finite and 0 or more"
                    message = f"its {key} is {values[wrong][0]:g}; it must be {bounds}"
                    raise self.refusal(path, columns, wrong, message)
                weights *= values
        return weights

    def _targets(self, index: int, columns: Columns, strict: bool) -> tuple[Array, Array]:
        targets, sound = columns.codes.copy(), np.ones(len(columns.codes), bool)
        path = ("rules", index, "set")
        for name, text in self.model.rules[index].updates:
            low, size, stride = self.coding.digits[name]
            values = self._read(path, text, columns, strict)
            sound &= (values >= low) & (values < low + size) & (values == np.floor(values))
            if not sound.all():
                if strict:
                    raise self.refusal(
                        path,
                        columns,
                        ~sound,
                        f"it sets {name} to {values[~sound][0]:g}, outside the whole numbers "
                        f"{low} to {low + size - 1}; tighten 'when' or widen the range",
                    )
                values = np.where(sound, values, low)
            targets += (values - columns[name]).astype(np.int64) * stride
        return targets, sound


def _spread(values: Numbers, columns: Columns) -> Array:
    return values if np.ndim(values) else np.full(len(columns.codes), values)  # type: ignore[no-any-return]


class Seen:
    """A growing set of codes: a table where their range is small, else sorted runs."""

    def __init__(self, size: int, max_states: int, model: Model) -> None:
        self.table = np.zeros(size, bool) if size <= 8 * _TABLE else None
        self.runs: list[Array] = []
        self.count, self.max_states, self.model = 0, max_states, model

    def add(self, codes: Array) -> Array:
        """Add codes, and return those that were new."""
        if self.table is not None:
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


class TooLargeError(ModelError):
    """The rules make more states or arrows than allowed."""


def too_large(model: Model, size: str) -> ModelError:
    return TooLargeError(
        fault(
            model,
            ("variables",),
            f"the model has {size}; raise the limit with --max-states (max_states= in Python) "
            "if memory allows, or narrow the variables",
        )
    )


def _distinct(codes: Array) -> Array:
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) != 0]


def _explore(stepper: Stepper, max_states: int) -> Array:
    """The sorted codes of the reachable states, breadth first."""
    coding = stepper.coding
    seen = Seen(coding.size, max_states, stepper.model)
    frontier = seen.add(np.array([coding.initial]))
    narrow_rounds, patience = 0, 24
    while len(frontier):
        narrow_rounds = narrow_rounds + 1 if len(frontier) < 200 else 0
        if narrow_rounds > patience:
            found = seen.add(_leap(stepper, frontier))
            frontier, narrow_rounds = np.concatenate([frontier, found]), 0
            patience = 1 if len(found) > _WINDOW / 100 else 4 * patience
        fresh = []
        for begin in range(0, len(frontier), _CHUNK):
            targets = [step.targets for step in stepper.steps(frontier[begin : begin + _CHUNK])]
            fresh.append(seen.add(np.concatenate([frontier[:0], *targets])))
        frontier = np.concatenate(fresh)
        progress.advance("Finding states", seen.count)
    return np.sort(np.concatenate(seen.runs), kind="stable")


def _leap(stepper: Stepper, frontier: Array) -> Array:
    """The states reachable within a box round the frontier.

    A long, thin model would otherwise take one round of array calls for every state.
    """
    coding, centre = stepper.coding, int(frontier[-1])
    box, room = np.zeros(1, np.int64), float(_WINDOW)
    digits = sorted(coding.digits.values(), key=lambda digit: digit[1])
    for done, (_, size, stride) in enumerate(digits):
        width = max(1, min(size, int(room ** (1 / (len(digits) - done)))))
        first = min(max(centre // stride % size - width // 2, 0), size - width)
        box = (box + np.arange(first, first + width)[:, None] * stride).ravel()
        room /= width
    box = np.sort(box)
    sources, targets = [box[:0]], [box[:0]]
    for step in stepper.steps(box, strict=False):
        places = np.searchsorted(box, step.targets).clip(max=len(box) - 1)
        inside = box[places] == step.targets
        sources.append(step.rows[inside])
        targets.append(places[inside])
    starts = np.flatnonzero(np.isin(box, frontier))
    return box[reachable(len(box), np.concatenate(sources), np.concatenate(targets), starts)]


@dataclass(eq=False, kw_only=True)
class RuleSpace(Space):
    coding: Coding
    codes: Array
    shape_values: dict[str, float] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return [self.coding.name(code) for code in self.codes.tolist()]

    def name(self, state: int) -> str:
        return self.coding.name(int(self.codes[state]))

    @property
    def initial(self) -> int:
        return int(np.searchsorted(self.codes, self.coding.initial))

    def average(self, expression: Node, scope: Scope) -> Array:
        chunks = (self.codes[i : i + _CHUNK] for i in range(0, self.count, _CHUNK))
        everywhere = (Columns(self.coding, chunk, scope) for chunk in chunks)
        return np.concatenate([_spread(expressions.evaluate(expression, c), c) for c in everywhere])

    def holds(self, path: Path, condition: str, scope: Scope) -> Array:
        values = self.average(parse(condition), scope)
        if values.dtype != bool and np.isnan(values).any():
            columns = Columns(self.coding, self.codes[np.isnan(values)], scope)
            Stepper(self.model, self.coding, scope).values(path, condition, columns)
        return np.asarray(values != 0)

    def _marked(self, name: str, scope: Scope) -> Array:
        if name in self.model.tags:
            return self.holds(("tags", name), self.model.tags[name], scope)
        if "=" not in name:
            return np.zeros(self.count, bool)
        condition = name.replace(",", " and ")
        expressions.check(parse(condition), [*scope, *self.model.variables])
        return self.holds(("measures",), condition, scope)


def shaping(model: Model, scope: Scope) -> dict[str, float]:
    """The values of the parameters that decide which states and statuses there are."""
    texts = [model.failed, model.down]
    texts += [text for v in model.variables.values() for text in (v.min, v.max, v.initial)]
    for rule in model.rules:
        texts += [rule.when, *(text for _, text in rule.updates)]
    names = sorted({name for text in texts if text for name in parse(text).names()})
    return {name: scope[name] for name in names if name in scope}


def rule_space(
    model: Model, scope: Scope, max_states: int, previous: Space | None
) -> tuple[RuleSpace, Array]:
    """The arrays of a rule model and its arrows' weights. `previous` is reused if it still fits."""
    stepper = Stepper(model, Coding(model, scope), scope)
    shape = shaping(model, scope)
    if isinstance(previous, RuleSpace) and previous.shape_values == shape:
        if previous.count > max_states:
            raise too_large(model, f"more than {max_states:,} states")
        try:
            again, weights = _connect(stepper, previous.codes, max_states)
        except ModelError:
            pass  # perhaps in a state that these rates no longer reach
        else:
            if all(
                np.array_equal(getattr(again, k), getattr(previous, k)) for k in ("source", "kind")
            ):
                return previous, weights
    space, weights = _connect(stepper, _explore(stepper, max_states), max_states)
    space.shape_values = shape
    for key, status, condition in (("down", DOWN, model.down), ("failed", FAILED, model.failed)):
        if condition is not None:
            space.status[space.holds((key,), condition, scope)] = status
    return space, weights


def _connect(stepper: Stepper, codes: Array, max_states: int) -> tuple[RuleSpace, Array]:
    """The arrows between these states."""
    model, coding, count = stepper.model, stepper.coding, len(codes)
    table = np.zeros(coding.size, np.int32) if coding.size <= min(_TABLE, 64 * count) else None
    if table is not None:
        table[codes] = np.arange(count)
    kinds = Kinds(stepper)
    parts: list[list[Array]] = [[np.zeros(0, kind)] for kind in (np.int32,) * 3 + (float,)]
    arrows = 0
    for begin in range(0, count, _CHUNK):
        chunk = codes[begin : begin + _CHUNK]
        for step in _shared_out(stepper, chunk):
            targets = np.searchsorted(codes, step.targets) if table is None else table[step.targets]
            columns = (step.rows + begin, targets, kinds.of(step, chunk), step.weights)
            for part, values in zip(parts, columns):
                part.append(values.astype(part[0].dtype, copy=False))
            arrows += len(step.rows)
        if arrows > _MOST_ARROWS_PER_STATE * max(max_states, 10_000):
            raise too_large(model, f"more than {_MOST_ARROWS_PER_STATE * max_states:,} arrows")
        progress.advance("Finding arrows", begin, count)
    source, target, kind, weights = (np.concatenate(parts.pop(0)) for _ in range(4))
    arrays = (np.zeros(count, np.int8), np.arange(count), source, target, kind)
    space = RuleSpace(model, count, *arrays, kinds.kinds, kinds.timers, coding=coding, codes=codes)
    return space, weights


def _shared_out(stepper: Stepper, codes: Array) -> list[Step]:
    """The steps from these states, with the shares of each named clock checked."""
    model, steps = stepper.model, list(stepper.steps(codes))
    columns = Columns(stepper.coding, codes, stepper.scope)
    for clock in model.clocks:
        rules = [index for index, rule in enumerate(model.rules) if rule.clock == clock]
        mine, total = [step for step in steps if step.rule in rules], np.zeros(len(codes))
        for step in mine:
            total[step.rows] += step.weights
        for index in rules:
            runs = stepper.values(("rules", index), model.rules[index].when or "1", columns) != 0
            wrong = runs & (np.abs(total - 1) > SHARE_ROUNDING)
            if wrong.any():
                message = (
                    f"the probabilities of the rules on clock '{clock}' sum to "
                    f"{total[wrong][0]:.10g}; make them sum to 1"
                )
                raise stepper.refusal(("rules", index, "probability"), columns, wrong, message)
        for step in mine:
            np.divide(step.weights, total[step.rows], out=step.weights)
    return steps


class Kinds:
    """Numbers the kinds of arrow: one for a rule, or one for each law that its own clock takes."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self.kinds: list[Kind] = []
        self.timers: list[Timer] = named_timers(stepper.model)
        self.index: dict[tuple[int, tuple[float, ...]], int] = {}

    def of(self, step: Step, codes: Array) -> Array:
        model = self.stepper.model
        law = model.rules[step.rule].clock
        read = parse(law).names() if law and law not in model.clocks else []
        read = [name for name in read if name in model.variables]
        if not read:
            return np.full(len(step.rows), self._number(step.rule, {}), np.int32)
        columns = Columns(self.stepper.coding, codes[step.rows], {})
        table = np.column_stack([columns[name] for name in read])
        distinct, which = np.unique(table, axis=0, return_inverse=True)
        numbers = [self._number(step.rule, dict(zip(read, row))) for row in distinct.tolist()]
        return np.array(numbers, np.int32)[which.ravel()]

    def _number(self, index: int, bound: dict[str, float]) -> int:
        key = (index, tuple(bound.values()))
        if key not in self.index:
            model = self.stepper.model
            rule, names, clock = model.rules[index], list(model.clocks), -1
            if rule.clock in model.clocks:
                clock = names.index(rule.clock)
            elif rule.clock is not None:
                self.timers.append(private_timer(model, index, rule.clock, bound))
                clock = len(self.timers) - 1
            self.index[key] = len(self.kinds)
            self.kinds.append(Kind(index, clock, frozenset(map(names.index, rule.restart))))
        return self.index[key]
