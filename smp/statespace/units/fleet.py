"""A model's units and crews at given parameter values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smp.distributions.base import Distribution
from smp.distributions.text import arguments_of, as_text, build_distribution
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, binding, parse, unparse
from smp.model.error_messages import ErrorList
from smp.model.model import ModelData, conditions_of
from smp.model.parts import Unit
from smp.statespace.variables import whole_number

MOST_UNITS = 1_000_000  # of one kind
_MAY_BE_EXPONENTIAL = "exponential", "weibull", "gamma", "erlang"


class Duration(NamedTuple):
    """The distribution of a time to failure or of a repair time, with its text."""

    text: str
    distribution: Distribution

    @property
    def is_memoryless(self) -> bool:
        return self.distribution.rate() is not None

    @property
    def _argument(self) -> tuple[str, Node] | None:
        """The argument that gives the rate or the mean of a memoryless distribution."""
        node = parse(self.text)
        if node.text not in _MAY_BE_EXPONENTIAL or not self.is_memoryless:
            return None
        pairs = [p for p in arguments_of(node).items() if p[0] in ("rate", "mean", "scale")]
        return pairs[0] if len(pairs) == 1 else None

    @property
    def fixed(self) -> list[str]:
        """The parameters that make it memoryless only at their present values."""
        if not self.is_memoryless:
            return []
        node = parse(self.text)
        if not self._argument:
            return node.names()
        others = [part for key, part in arguments_of(node).items() if key != self._argument[0]]
        return [name for part in others for name in part.names()]

    def rate(self, factor: str = "1") -> str:
        """`factor` times the rate, as text. A distribution that ages is approximated by 1/mean."""
        if not self._argument:
            if (rate := self.distribution.rate()) is None:
                with np.errstate(divide="ignore"):
                    rate = 1 / np.float64(self.distribution.mean())
            return f"{factor}*{as_text(min(float(rate or 0), 1e150))}".removeprefix("1*")
        key, node = self._argument
        if key != "rate":
            return f"{factor}/{bracketed(node)}"
        return unparse(node) if factor == "1" else f"{factor}*{bracketed(node)}"


def bracketed(node: Node) -> str:
    """An expression as text that can be a factor of a product."""
    return unparse(node) if binding(node) > binding(parse("a*b")) else f"({unparse(node)})"


@dataclass(frozen=True)
class UnitKind:
    """The identical units of one kind, at given parameter values."""

    name: str
    written: Unit
    count: int
    active: int
    standby: float
    life: Duration
    repair: Duration | None
    crew: int  # its index in `Fleet.crews`

    @property
    def has_spares_that_age(self) -> bool:
        """Whether units on standby age, and at another speed than running units (warm standby)."""
        return self.active < self.count and self.standby not in (0, 1)

    @property
    def running(self) -> int:
        """How many units age at full speed, if enough of them work."""
        return self.count if self.standby == 1 else self.active


@dataclass(frozen=True)
class Fleet:
    """All the units and crews of a model, at given parameter values."""

    model: ModelData
    scope: Scope
    kinds: tuple[UnitKind, ...]
    crews: tuple[int, ...]  # sizes: of the named crews, then of one for each kind that names none

    @property
    def size(self) -> int:
        return sum(kind.count for kind in self.kinds)

    @property
    def can_be_counted(self) -> bool:
        """Whether the numbers that work are the whole state: no age matters, and no queue."""
        spans = [span for kind in self.kinds for span in (kind.life, kind.repair) if span]
        served = [[k.count for k in self.kinds if k.crew == c] for c in range(len(self.crews))]
        return all(span.is_memoryless for span in spans) and not any(
            len(counts) > 1 and size < sum(counts) for size, counts in zip(self.crews, served)
        )

    @property
    def fixed(self) -> dict[str, float]:
        """The values of the parameters on which the graph depends."""
        texts = [*conditions_of(self.model).values(), *self.model.crews.values()]
        names: list[str] = []
        for kind in self.kinds:
            texts += [kind.written.count, kind.written.active or "1"]
            if not kind.life.is_memoryless and kind.standby in (0, 1):
                texts.append(kind.written.standby)
            names += kind.life.fixed + (kind.repair.fixed if kind.repair else [])
        names += [name for text in texts for name in parse(text).names()]
        return {name: value for name, value in self.scope.items() if name in names}

    @property
    def shape(self) -> object:
        """A key that is equal for two fleets of one model if they have the same graph."""
        spans = (span for kind in self.kinds for span in (kind.life, kind.repair) if span)
        natures = tuple((span.is_memoryless, span.distribution.has_atoms) for span in spans)
        return tuple(self.fixed.items()), natures


def _amount(text: str, scope: Scope, least: int) -> int:
    value = whole_number(text, scope)
    if not least <= value <= MOST_UNITS:
        raise ModelError(f"it is {value:,}; give a whole number from {least} to {MOST_UNITS:,}")
    return value


def _like(
    model: ModelData, name: str, scope: Scope, crew: int, errors: ErrorList
) -> UnitKind | None:
    unit, before = model.units[name], len(errors.found)
    count = active = -1
    with errors.at("units", name, "count"):
        count = active = _amount(unit.count, scope, 0)
    if unit.active is not None:
        with errors.at("units", name, "active"):
            active = _amount(unit.active, scope, 1)
            if active > count >= 0:
                message = f"{active:,} are to be active, but there are only {count:,}"
                raise ModelError(f"{message}; lower 'active' or raise 'count'")
    with errors.at("units", name, "standby"):
        standby = evaluation.number(unit.standby, scope)
        if not 0 <= standby < np.inf:
            raise ModelError(f"'standby' is {standby:g}; give a speed such as 0 (cold) or 1 (hot)")
    spans = {}
    for key, text in unit.distributions.items():
        with errors.at("units", name, key):
            spans[key] = Duration(text, build_distribution(parse(text), scope, text))
    if len(errors.found) > before:
        return None
    return UnitKind(
        name, unit, count, active, float(standby), spans["life"], spans.get("repair"), crew
    )


def fleet_of(model: ModelData, scope: Scope) -> Fleet:
    errors, crews, kinds = ErrorList(model), [0] * len(model.crews), []
    for index, (name, size) in enumerate(model.crews.items()):
        with errors.at("crews", name):
            is_endless = evaluation.number(size, scope) == np.inf
            crews[index] = MOST_UNITS * len(model.units) if is_endless else _amount(size, scope, 0)
    for name, unit in model.units.items():
        crew = len(crews) if unit.crew is None else list(model.crews).index(unit.crew)
        if kind := _like(model, name, scope, crew, errors):
            kinds.append(kind)
            if unit.crew is None:
                crews.append(kind.count)
    errors.raise_any()
    return Fleet(model, scope, tuple(kinds), tuple(crews))
