"""The model as its author wrote it: states and transitions, variables and rules, or units."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

from smp import door
from smp.arrays import as_mapping, plain_data
from smp.distributions.objects import keep_objects, objects_in
from smp.distributions.text import as_text
from smp.errors import ModelError, nearest
from smp.expressions.decimals import MOST_DIGITS_OF_A_FLOAT, digits_of
from smp.expressions.syntax import (
    Node,
    clean_name,
    excerpt,
    is_identifier,
    parse,
    state_test,
    unparse,
)
from smp.model.parts import (
    STATUSES,
    STOPWATCH,
    Clock,
    Event,
    Names,
    Path,
    Rule,
    State,
    Transition,
    Unit,
    Variable,
)
from smp.model.provenance import Provenance

Ages = Mapping[str, float | str] | None


def plain_value(value: object) -> float | str:
    """A number as a float if one can hold it, and any other expression as text."""
    text = as_text(value)
    fits = len(text) <= MOST_DIGITS_OF_A_FLOAT or digits_of(text) <= MOST_DIGITS_OF_A_FLOAT
    if fits and text.isascii() and text[-1:].isdigit() and "_" not in text:
        try:
            return float(text) if abs(float(text)) < float("inf") else text
        except ValueError:
            pass
    return text


def _text(value: object) -> str:
    return as_text(plain_value(value))


def _optional(value: object) -> str | None:
    return None if value is None else _text(value)


def _label(label: object) -> str | None:
    return None if label is None else str(label)


def _names(names: Names) -> tuple[str, ...]:
    names = plain_data(names, flat=True)
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    return tuple(dict.fromkeys(map(clean_name, [names] if is_one else names)))


def _moved(name: str) -> Any:
    """A private field's former name, while its users move to `Model.provenance`."""
    return property(
        lambda model: getattr(model.provenance, name),
        lambda model, value: setattr(model.provenance, name, value),
    )


class Model:
    """A reliability model: a graph of states whose transitions are set off by clocks.

    Build one with the `add_` methods or `smp.load`. Wherever a number is expected, text with an
    expression of the parameters may stand instead. With `step`, a transition that has no rate,
    clock or holding time takes that long. `uncertain` gives parameters distributions, for
    `smp.uncertainty`, and `correlations` ties them together, as in {"shape": {"scale": 0.3}}.
    """

    _file, _lines, _origin, _notes = map(_moved, ("file", "lines", "original", "warnings"))
    _requirements, _formulas = map(_moved, ("requirements", "formulas"))

    def __init__(
        self,
        name: str = "",
        parameters: Mapping[str, float | str] | None = None,
        *,
        description: str = "",
        source: str = "",
        time_unit: str = "",
        initial: str | Mapping[str, float | str] | None = None,
        failed: str | None = None,
        down: str | None = None,
        tags: Mapping[str, str] | None = None,
        rest_when_failed: bool = False,
        step: float | str | None = None,
        uncertain: Mapping[str, object] | None = None,
        correlations: Mapping[str, Mapping[str, float]] | None = None,
    ) -> None:
        self.name = name
        self.description = description
        self.source = source
        self.time_unit = time_unit
        self.initial = as_mapping(initial) if hasattr(initial, "items") else initial
        self.failed = failed
        self.down = down
        self.tags = {clean_name(tag): as_text(when) for tag, when in as_mapping(tags).items()}
        self.parameters: dict[str, float | str] = {}
        self.clocks: dict[str, Clock] = {}
        self.states: dict[str, State] = {}
        self.transitions: list[Transition] = []
        self.variables: dict[str, Variable] = {}
        self.rules: list[Rule] = []
        self.units: dict[str, Unit] = {}
        self.crews: dict[str, str] = {}
        self.rest_when_failed = rest_when_failed
        self.step = _optional(step)
        self.measures: dict[str, str] = {}
        self.uncertain = {
            clean_name(k): as_text(distribution)
            for k, distribution in as_mapping(uncertain).items()
        }
        self.correlations = {
            clean_name(one): {clean_name(k): plain_value(v) for k, v in as_mapping(others).items()}
            for one, others in as_mapping(correlations).items()
        }
        self.provenance = Provenance()
        self._compiled: Any = None
        for key, value in as_mapping(parameters).items():
            self.add_parameter(key, value)

    @property
    def events(self) -> Sequence[Event]:
        """The model's transitions or its rules, whichever it has."""
        return self.rules if self.variables else self.transitions

    def _new(self, kind: str, name: object, taken: Mapping[str, object]) -> str:
        name = clean_name(name)
        if name in taken:
            raise ModelError(f"{kind} '{name}' is defined twice; keep one, or rename the other")
        if not name:
            raise ModelError(f"a {kind} needs a name")
        if kind in ("parameter", "variable") and not is_identifier(name):
            raise ModelError(
                f"{excerpt(name)} cannot name a {kind}; use letters, digits and _, a letter first"
            )
        return name

    def add_parameter(self, name: str, value: float | str) -> None:
        """Add a number, or an expression of other parameters."""
        self.parameters[self._new("parameter", name, self.parameters)] = plain_value(value)

    def add_clock(
        self,
        name: str,
        time: object = None,
        priority: float = 0,
        *,
        resume: bool = False,
        age: float | str | None = None,
        every: float | str | None = None,
        first: float | str | None = None,
    ) -> None:
        """Add a named clock. `time` is a distribution (text, an smp distribution or a SciPy one) or
        "stopwatch".

        `age` is its age at time 0, and with `resume` it keeps its age where it does not run. In
        place of `time`, a clock may fire `every` so often, from the time `first`.
        """
        name = self._new("clock", name, self.clocks)
        if (time is None) == (every is None):
            raise ModelError(
                f"clock '{name}' needs either 'time' (a distribution) or 'every' (an interval)"
            )
        if resume not in (True, False):
            raise ModelError(f"clock '{name}': 'resume' must be true or false")
        period, distribution = _optional(every), as_text("" if time is None else time)
        if is_stopwatch := distribution.lower() == STOPWATCH:
            distribution = "exponential(rate=0)"
        elif period is not None:
            distribution = f"deterministic({period})"
        self.clocks[name] = Clock(
            distribution,
            float(priority),
            bool(resume),
            _optional(age),
            period,
            _optional(first),
            is_stopwatch,
        )

    def add_state(
        self,
        name: object,
        status: str = "up",
        *,
        tags: Names = (),
        label: str | None = None,
        position: Sequence[float] | None = None,
    ) -> None:
        """Add a state that is up, down or failed. The first is the initial one by default."""
        name, status = self._new("state", name, self.states), str(status).strip().lower()
        if status not in STATUSES:
            raise ModelError(
                f"state '{name}' has the status {excerpt(status)}; {nearest(status, STATUSES)}"
            )
        position = plain_data(position, flat=True)
        if position is not None and len(position) != 2:
            raise ModelError(f"the position of state '{name}' must be [x, y]")
        place = None if position is None else (float(position[0]), float(position[1]))
        self.states[name] = State(name, status, _names(tags), _label(label), place)

    def add_transition(
        self,
        source: object,
        target: object,
        *,
        rate: float | str | None = None,
        clock: object = None,
        holding: object = None,
        probability: float | str | None = None,
        restart: Names = (),
        tags: Names = (),
        label: str | None = None,
        speed: float | str | None = None,
        age: Ages = None,
        action: str | None = None,
    ) -> None:
        """Add a transition, set off by a `rate`, a `clock` (a name or a distribution) or a
        `holding` distribution.

        `speed` is how fast its clock ages in `source`, and `age` gives clocks new ages. With an
        `action`, the transition applies only where that action is chosen.
        """
        self.transitions.append(
            Transition(
                source=clean_name(source),
                target=clean_name(target),
                holding=_optional(holding),
                **_event(rate, clock, probability, restart, tags, label, action),
                **_ageing(speed, age),
            )
        )

    def add_variable(
        self, name: str, max: int | str, min: int | str = 0, initial: int | str | None = None
    ) -> None:
        """Add a whole-numbered variable of a rule model. It starts at `min` by default."""
        variable = Variable(_text(max), _text(min), _optional(initial))
        self.variables[self._new("variable", name, self.variables)] = variable

    def add_rule(
        self,
        when: str | None = None,
        set: Mapping[str, int | str] | None = None,
        *,
        rate: float | str | None = None,
        clock: object = None,
        probability: float | str | None = None,
        restart: Names = (),
        tags: Names = (),
        label: str | None = None,
        speed: float | str | None = None,
        age: Ages = None,
        action: str | None = None,
    ) -> None:
        """Add a transition from each state that meets `when` to the state that `set` gives."""
        updates = tuple((clean_name(key), _text(value)) for key, value in as_mapping(set).items())
        event = _event(rate, clock, probability, restart, tags, label, action) | _ageing(speed, age)
        self.rules.append(Rule(when=_optional(when), updates=updates, **event))

    def add_unit(
        self,
        name: str,
        life: object,
        repair: object = None,
        *,
        count: int | str = 1,
        active: int | str | None = None,
        standby: float | str = 0,
        crew: str | None = None,
    ) -> None:
        """Add a kind of like units, with the distributions of their `life` and their `repair`.

        `active` of the `count` run at once, and the rest age at the speed `standby`.
        """
        self.units[self._new("unit", name, self.units)] = Unit(
            as_text(life),
            None if repair is None else as_text(repair),
            _text(count),
            _optional(active),
            _text(standby),
            None if crew is None else clean_name(crew),
        )

    def add_crew(self, name: str, size: int | str = 1) -> None:
        """Add a crew, whose members repair units in the order in which they broke."""
        self.crews[self._new("crew", name, self.crews)] = _text(size)

    def add_measure(self, name: str, expression: str) -> None:
        """Add a measure: an expression such as `100*fraction(busy) + c*frequency(repair)`."""
        self.measures[self._new("measure", name, self.measures)] = with_formulas(
            self, as_text(expression)
        )

    def add_uncertain(self, name: str, law: object) -> None:
        """Give a parameter a distribution, which `smp.uncertainty` carries through to every
        measure.
        """
        self.uncertain[self._new("uncertain parameter", name, self.uncertain)] = as_text(law)

    def to_networkx(self, flat: bool = False) -> Any:
        """The model as a networkx MultiDiGraph, which `from_networkx` turns back.

        If `flat`, lists and maps become JSON text, so that GraphML can hold every attribute.
        """
        return door.call("to_networkx", self, flat)

    @staticmethod
    def from_networkx(graph: Any) -> Model:
        """A model from a directed graph whose attributes are the keys of a model file."""
        return cast("Model", door.call("from_networkx", graph))

    @staticmethod
    def from_generator(
        generator: Any, statuses: Sequence[str] | Mapping[str, str], name: str = ""
    ) -> Model:
        """A Markov model from a dense or sparse generator; `statuses` may map names to statuses."""
        return cast("Model", door.call("from_generator", generator, statuses, name))

    @staticmethod
    def from_embedded(
        matrix: Any, holding: object, statuses: Sequence[str] | Mapping[str, str], name: str = ""
    ) -> Model:
        """A semi-Markov model from its embedded matrix and a distribution for each state or each
        transition.
        """
        return cast("Model", door.call("from_embedded", matrix, holding, statuses, name))

    def _contents(self) -> tuple[object, ...]:
        """Everything that bears on the numbers, in a form that compares quickly."""
        maps = (self.parameters, self.clocks, self.states, self.variables, self.measures, self.tags)
        return (
            *(tuple(mapping.items()) for mapping in (*maps, self.units, self.crews)),
            tuple(self.uncertain.items()),
            tuple((one, *others.items()) for one, others in self.correlations.items()),
            self.rest_when_failed,
            self.time_unit,
            _optional(self.step),
            tuple(self.transitions),
            tuple(self.rules),
            tuple(initial_shares(self).items()),
            self.failed,
            self.down,
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        words = ("name", "description", "source", "time_unit")
        same_words = all(getattr(self, key) == getattr(other, key) for key in words)
        return same_words and self._contents() == other._contents()

    def __getstate__(self) -> dict[str, Any]:
        fresh = {"provenance": copy.copy(self.provenance), "_compiled": None}
        return {**self.__dict__, **fresh, "_objects": _objects_of(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        keep_objects(state.pop("_objects", {}))
        self.__dict__.update(vars(Model()) | state)

    def __repr__(self) -> str:
        if self.units:
            return f"<Model {self.name!r}: {len(self.units)} kinds of unit>"
        if self.variables:
            return (
                f"<Model {self.name!r}: {len(self.variables)} variables, {len(self.rules)} rules>"
            )
        return (
            f"<Model {self.name!r}: {len(self.states)} states, {len(self.transitions)} transitions>"
        )

    def _repr_svg_(self) -> str | None:
        return cast("str | None", door.call("notebook_svg", self))


def _event(
    rate: object,
    clock: object,
    probability: object,
    restart: Names,
    tags: Names,
    label: str | None,
    action: object,
) -> dict[str, Any]:
    return {
        "rate": _optional(rate),
        "clock": None if clock is None else clean_name(as_text(clock)),
        "probability": _optional(probability),
        "restart": _names(restart),
        "tags": _names(tags),
        "label": _label(label),
        "action": None if action is None else clean_name(action),
    }


def _ageing(speed: object, age: Ages) -> dict[str, Any]:
    if age is not None and not hasattr(age, "items"):
        raise ModelError("'age' must map clocks to their new ages, as in {life: q*age(life)}")
    ages = tuple((clean_name(clock), _text(new)) for clock, new in as_mapping(age).items())
    return {"speed": _optional(speed), "ages": ages}


def with_formulas(model: Model, text: str) -> str:
    """An expression with the formulas of the model's file written out."""
    if not any(word in model.provenance.formulas for word in re.findall(r"\w+", text)):
        return text

    def written_out(node: Node, in_state: bool) -> Node:
        if node.kind == "name" and (in_state or node.text not in model.measures):
            return (
                parse(model.provenance.formulas[node.text])
                if node.text in model.provenance.formulas
                else node
            )
        if node.kind == "text" and node.text not in model.tags:
            words = re.findall(r"\w+", node.text)
            if any(word in model.provenance.formulas for word in words):
                return Node("text", f"({unparse(written_out(state_test(node.text), True))}) != 0")
        if node.text == "frequency":
            return node
        parts = (written_out(part, in_state or node.text == "mean") for part in node.parts)
        return replace(node, parts=tuple(parts))

    return unparse(written_out(parse(text), False))


def _names_outside_means(node: Node) -> list[str]:
    """Inside mean(...) a name is a variable's, even if a measure bears it too."""
    if node.kind == "call" and node.text == "mean":
        return []
    inner = (name for part in node.parts for name in _names_outside_means(part))
    return [node.text] if node.kind == "name" else list(inner)


def evaluation_order(definitions: Mapping[str, float | str]) -> list[str]:
    """Names in an order in which each comes after those that it uses."""
    uses = {
        name: [used for used in _names_outside_means(parse(text)) if used in definitions]
        if isinstance(text, str)
        else []
        for name, text in definitions.items()
    }
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = " -> ".join(error.args[1][:12])
        raise ModelError(f"these are defined by each other: {circle}; break the circle") from None


def initial_shares(model: Model) -> dict[str, str]:
    """The initial states of a listed model, each with its probability as text."""
    if hasattr(model.initial, "items"):
        return {clean_name(name): _text(share) for name, share in as_mapping(model.initial).items()}
    if model.initial is not None:
        return {clean_name(model.initial): "1"}
    return {next(iter(model.states)): "1"} if model.states else {}


def events_of(model: Model) -> tuple[str, Sequence[Event]]:
    """The key under which a model lists its transitions, and that list."""
    return ("rules", model.rules) if model.variables else ("transitions", model.transitions)


def groups_of(model: Model) -> dict[tuple[str, str | None], list[int]]:
    """The transitions that apply together, by state and by action if the state has any."""
    groups: dict[tuple[str, str | None], list[int]] = {}
    for index, transition in enumerate(model.transitions):
        groups.setdefault((transition.source, transition.action), []).append(index)
    choosing = {state for state, action in groups if action is not None}
    shared = {state: groups.pop((state, None), []) for state in choosing}
    return {
        key: sorted(own + shared[key[0]]) if key[0] in shared else own
        for key, own in groups.items()
    }


def conditions_of(model: Model) -> dict[Path, str]:
    """What says which states are failed, down or tagged, where the states are not listed."""
    found: dict[Path, str | None] = {("failed",): model.failed, ("down",): model.down}
    found |= {("tags", tag): text for tag, text in model.tags.items()}
    return {path: text for path, text in found.items() if text is not None}


def as_written(model: Model) -> Model:
    """The model of units, steps or actions that this one stands for, or else itself."""
    return model.provenance.original or model


def distribution_texts(model: Model) -> list[str]:
    """Every distribution of a clock or a holding time."""
    inline = [event.holding or event.clock for event in (*model.transitions, *model.rules)]
    named = [clock.distribution for clock in model.clocks.values()]
    named += [
        distribution
        for unit in model.units.values()
        for distribution in unit.distributions.values()
    ]
    return named + [text for text in inline if text and text not in model.clocks]


def chain_texts(model: Model) -> set[str]:
    """Every expression and distribution that bears on the process itself, as measures do not."""
    texts = [
        _optional(model.step),
        model.failed,
        model.down,
        *model.tags.values(),
        *initial_shares(model).values(),
    ]
    if model.variables and model.initial is not None:
        texts.append(unparse(state_test(str(model.initial))))
    texts += [text for v in model.variables.values() for text in (v.min, v.max, v.initial)]
    for rule in model.rules:
        texts += [rule.when, *(new for _, new in rule.updates)]
    for event in model.events:
        texts += [event.rate, event.probability, event.speed, *(age for _, age in event.ages)]
    texts += [text for clock in model.clocks.values() for text in (clock.age, clock.first)]
    texts += [text for u in model.units.values() for text in (u.count, u.active, u.standby)]
    return {text for text in (*texts, *model.crews.values(), *distribution_texts(model)) if text}


@lru_cache(maxsize=2**16)
def names_in(text: str) -> tuple[str, ...]:
    """The names that an expression uses."""
    return tuple(parse(text).names())


@lru_cache(maxsize=2**16)
def ages_read(text: str | None) -> tuple[str, ...]:
    """The clocks whose age an expression depends on."""
    calls = parse(text).calls("age") if text else []
    return tuple(dict.fromkeys(call.parts[0].text for call in calls))


def unused_parameters(model: Model) -> list[str]:
    texts = [
        *chain_texts(model),
        *model.measures.values(),
        *model.uncertain.values(),
        *map(as_text, model.parameters.values()),
    ]
    used = {name for text in texts for name in parse(text).names()}
    return [name for name in model.parameters if name not in used]


def _objects_of(model: Model) -> dict[str, Any]:
    return objects_in([*distribution_texts(model), *model.uncertain.values()])


def holds_objects(model: Model) -> bool:
    return bool(_objects_of(model))


def share_uncertainty(model: Model, made: Model, fixed: Collection[str] = ()) -> None:
    """Give `made` the distributions of the model's parameters, except the `fixed` ones."""
    made.uncertain = {
        name: distribution for name, distribution in model.uncertain.items() if name not in fixed
    }
    pairs = {
        one: {other: value for other, value in others.items() if other in made.uncertain}
        for one, others in model.correlations.items()
    }
    made.correlations = {one: own for one, own in pairs.items() if own and one in made.uncertain}
