"""A model's units and crews at given parameter values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smp.distributions.base import Distribution, Never
from smp.distributions.text import arguments_of, as_text, build_distribution
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, binding, parse, unparse
from smp.model.error_messages import ErrorList
from smp.model.model import ModelData
from smp.model.parts import NEVER_FIRES, Unit
from smp.model.structure import SystemStructure, call_of
from smp.statespace.units.submodels import SubmodelGraph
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


NEVER = Duration(NEVER_FIRES, Never())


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
    probability: tuple[float, float] | None = None  # of being failed from time 0, and of working
    settings: tuple[tuple[str, float], ...] = ()  # the parameters of its own model

    @property
    def has_spares_that_age(self) -> bool:
        """Whether units on standby age, and at another speed than running units (warm standby)."""
        return self.running < self.count and self.standby != 0

    @property
    def running(self) -> int:
        """How many units age at full speed, if enough of them work."""
        return self.count if self.standby == 1 and not self.written.backs_up else self.active


@dataclass(frozen=True)
class Fleet:
    """The units and crews of a model, or of one of its groups, at given parameter values."""

    structure: SystemStructure
    scope: Scope
    kinds: tuple[UnitKind, ...]
    crews: tuple[int, ...]  # sizes: of the named crews, then of one for each kind that names none
    variables: dict[Node, str]  # for the indicators of these units
    is_whole: bool = True  # a group alone is never failed, unless it is all of a resting system
    submodels: Mapping[str, SubmodelGraph] = field(default_factory=dict)  # once they are needed

    @property
    def model(self) -> ModelData:
        return self.structure.model

    @property
    def triggers(self) -> dict[str, Node]:
        triggers = self.structure.triggers
        return {kind.name: triggers[kind.name] for kind in self.kinds if kind.written.fails_with}

    def counts_of(self, kind: UnitKind) -> list[Node]:
        """The indicators count(kind, state, ...)."""
        return [n for n in self.variables if n.text == "count" and n.parts[0].text == kind.name]

    @property
    def is_plain(self) -> bool:
        """Whether the units only fail, stand by and are repaired, each kind by its own rules."""
        return len(self.variables) == len(self.kinds) and not any(
            unit.life is None or unit.fails_with or unit.backs_up
            for unit in (kind.written for kind in self.kinds)
        )

    @property
    def size(self) -> int:
        return sum(kind.count for kind in self.kinds)

    @property
    def can_be_counted(self) -> bool:
        """Whether the numbers that work are the whole state: no age matters, and no queue."""
        spans = [span for kind in self.kinds for span in (kind.life, kind.repair) if span]
        served = [[k.count for k in self.kinds if k.crew == c] for c in range(len(self.crews))]
        has_queue = any(len(own) > 1 and size < sum(own) for size, own in zip(self.crews, served))
        return self.is_plain and all(span.is_memoryless for span in spans) and not has_queue

    @property
    def fixed(self) -> dict[str, float]:
        """The values of the parameters on which the graph depends."""
        structure, texts = self.structure, list(self.model.crews.values())
        conditions = structure.own_conditions if self.is_whole else self.triggers.values()
        names = structure.parameters_in(*conditions, *self.variables)
        for kind in self.kinds:
            texts += [
                kind.written.count,
                kind.written.active or "1",
                *dict(kind.written.settings).values(),
            ]
            if not kind.life.is_memoryless and kind.standby in (0, 1):
                texts.append(kind.written.standby)
            names += kind.life.fixed + (kind.repair.fixed if kind.repair else [])
        names += [name for text in texts for name in parse(text).names()]
        return {name: self.scope[name] for name in sorted(set(names)) if name in self.scope}

    @property
    def shape(self) -> object:
        """A key that is equal for two fleets of one model if they have the same graph."""
        spans = (span for kind in self.kinds for span in (kind.life, kind.repair) if span)
        natures = tuple((span.is_memoryless, span.distribution.has_atoms) for span in spans)
        sizes = tuple((kind.name, kind.count) for kind in self.kinds)
        return tuple(self.fixed.items()), natures, sizes, self.is_whole


def _amount(text: str, scope: Scope, least: int) -> int:
    value = whole_number(text, scope)
    if not least <= value <= MOST_UNITS:
        raise ModelError(f"it is {value:,}; give a whole number from {least} to {MOST_UNITS:,}")
    return value


def _kind_at(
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
    spans, settings, probability = {"life": NEVER}, {}, None
    if unit.probability is not None:
        with errors.at("units", name, "probability"):
            failed = evaluation.number(unit.probability, scope)
            if not 0 <= failed <= 1:
                raise ModelError(f"its probability is {failed:g}; it must be between 0 and 1")
            # Near 1, the complement is worked out from the expression, which keeps its digits.
            complement = f"1 - ({unit.probability})" if failed > 0.5 else 1 - failed
            probability = failed, max(evaluation.number(complement, scope), 0)
    for parameter, text in unit.settings:
        with errors.at("units", name, "set"):
            settings[parameter] = evaluation.number(text, scope)
    for key, text in unit.distributions.items():
        with errors.at("units", name, key):
            spans[key] = Duration(text, build_distribution(parse(text), scope, text))
    if len(errors.found) > before:
        return None
    life, repair, values = spans["life"], spans.get("repair"), tuple(settings.items())
    active = 0 if unit.backs_up else active
    return UnitKind(name, unit, count, active, standby, life, repair, crew, probability, values)


def _check_single_units(
    structure: SystemStructure, kinds: list[UnitKind], errors: ErrorList
) -> None:
    """Refuse whatever speaks of one unit where its kind has several, or none."""
    model, counts = structure.model, {kind.name: kind.count for kind in kinds if kind.count != 1}
    for name, path in structure.as_conditions.items():
        if name in counts:
            remedy = f"write a condition such as {unparse(call_of('working', name))} < 1"
            remedy += ", as a gate" * (path[0] == "blocks")
            errors.add(path, f"there are {counts[name]:,} units named '{name}', not one; {remedy}")
    for name, unit in model.units.items():
        for served in filter(counts.__contains__, unit.backs_up):
            errors.add(
                ("units", name, "backs_up"),
                f"spare '{name}' backs up single units, and '{served}' has a count of "
                f"{counts[served]:,}; list them one by one, or use 'count' and 'active'",
            )
    for measure, text in model.measures.items():
        for name in (part.text for node in parse(text).calls("frequency") for part in node.parts):
            if counts.get(name) and name in structure.triggers:
                message = f"several '{name}' can fail at one instant, which frequency(...) cannot"
                errors.add(("measures", measure), f"{message} count; list them one by one")


def fleet_of(structure: SystemStructure, scope: Scope) -> Fleet:
    model = structure.model
    errors, crews, kinds = ErrorList(model), [0] * len(model.crews), []
    for index, (name, size) in enumerate(model.crews.items()):
        with errors.at("crews", name):
            is_endless = evaluation.number(size, scope) == np.inf
            crews[index] = MOST_UNITS * len(model.units) if is_endless else _amount(size, scope, 0)
    for name, unit in model.units.items():
        crew = len(crews) if unit.crew is None else list(model.crews).index(unit.crew)
        if kind := _kind_at(model, name, scope, crew, errors):
            kinds.append(kind)
            if unit.crew is None:
                crews.append(kind.count)
    variables = structure.variables  # finding these notes the units that measures name, too
    _check_single_units(structure, kinds, errors)
    errors.raise_any()
    return Fleet(structure, scope, tuple(kinds), tuple(crews), variables)
