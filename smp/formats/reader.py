"""From a YAML or JSON document to a model, noting every error with its line."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from typing import Any

from smp.errors import ErrorMessage, ModelError, nearest
from smp.expressions import evaluation
from smp.expressions.syntax import DECIMAL_COMMA, clean_name, excerpt, parse
from smp.formats.document import MOST_NESTING, Item, read_document
from smp.model.model import Model, plain_value
from smp.model.parts import Path
from smp.statespace.value_checks import all_errors

FORMAT = 1

WORDS = ("name", "description", "source", "time_unit")
SECTIONS = ("parameters", "clocks", "states", "transitions", "variables", "rules", "measures")
OF_UNITS = ("units", "crews", "rest_when_failed")
OF_DOUBT = ("uncertain", "correlations")
OF_STATES = ("step", "initial", "failed", "down", "tags")
MODEL_KEYS = ("format", *WORDS, *SECTIONS, *OF_UNITS, *OF_DOUBT, *OF_STATES)
UNIT_KEYS = ("life", "repair", "count", "active", "standby", "crew")
STATE_KEYS = ("status", "tags", "label", "position")
CLOCK_KEYS = ("time", "priority", "resume", "age", "every", "first")
VARIABLE_KEYS = ("max", "min", "initial")
EVENT_KEYS = ("rate", "clock", "probability", "restart", "tags", "label", "speed", "age", "action")
TRANSITION_KEYS = ("from", "to", "holding", *EVENT_KEYS)
RULE_KEYS = ("when", "set", *EVENT_KEYS)
_NEED_VALUES = {
    "rate",
    "clock",
    "holding",
    "probability",
    "when",
    "speed",
    "step",
    "action",
    *CLOCK_KEYS[2:],
    *UNIT_KEYS[1:],
}
_STANDBY_WORDS = {"cold": "0", "hot": "1"}
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_model(text: str, file: str) -> Model:
    """The model in this text; a ModelError lists all its errors."""
    reader = _Reader(file)
    model = reader.read(read_document(text, file))
    return checked(model, reader.errors)


def checked(model: Model, reading_errors: list[ErrorMessage]) -> Model:
    """Raise the errors met in reading together with those of the model, if there are any."""
    # What could not be read leaves gaps, which would only be reported a second time.
    lines = {error.line for error in reading_errors}
    later = [e for e in all_errors(model, has_gaps=bool(lines)) if e.line not in lines]
    if reading_errors or later:
        raise ModelError(*reading_errors, *later)
    return model


class _Reader:
    def __init__(self, file: str) -> None:
        self.model = Model()
        self.model.provenance.file = file
        self.errors: list[ErrorMessage] = []

    def note(self, item: Item, message: str) -> None:
        self.errors.append(ErrorMessage(message, self.model.provenance.file, item.line))

    def attempt(
        self, item: Item, action: Callable[..., object], *arguments: Any, **options: Any
    ) -> bool:
        try:
            action(*arguments, **options)
        except ModelError as error:
            self.note(item, str(error))
            return False
        return True

    def pairs(
        self, item: Item, what: str, fold: bool = False, depth: int = 0
    ) -> dict[str, tuple[Item, Item]]:
        """A map's entries by key, with YAML's `<<` merged in."""
        found: dict[str, tuple[Item, Item]] = {}
        merged: dict[str, tuple[Item, Item]] = {}
        if not isinstance(item.value, tuple) or depth > MOST_NESTING:
            if not item.is_empty:
                self.note(
                    item,
                    f"{what} must be written as 'key: value' pairs, with a space after each colon",
                )
            return found
        previous = ""
        for key, value in item.value:
            if not isinstance(key.value, str):
                self.note(key, f"a key in {what} must be a plain name")
                continue
            name, bare = clean_name(key.value), value.value == "" and not value.quoted
            if name == "<<" and not key.quoted:
                for other in value.value if isinstance(value.value, list) else [value]:
                    merged = self.pairs(other, what, fold, depth + 1) | merged
                continue
            if bare and re.match(r"\d", name) and re.search(r"\d$", previous):
                self.note(key, f"{excerpt(previous + ',' + name)}: {DECIMAL_COMMA}")
                continue
            if bare and ":" in name and not key.quoted:
                name, _, rest = name.partition(":")
                value = Item(rest.strip(), value.line)
            name = re.sub(r"[\s-]+", "_", name.lower()) if fold else name
            if name in found:
                self.note(
                    key,
                    f"'{name}' is given twice, here and on line {found[name][0].line}; keep one",
                )
            found.setdefault(name, (key, value))
            previous = value.value if isinstance(value.value, str) else ""
        return merged | found

    def fields(self, item: Item, keys: Collection[str], path: Path, what: str) -> dict[str, Item]:
        """A map with fixed keys, in any letter case. Lines are recorded under `path`."""
        found = {}
        for name, (key, value) in self.pairs(item, what, fold=True).items():
            if name not in keys:
                self.note(key, f"{what} has no key {excerpt(name)}; {nearest(name, keys)}")
            elif not value.is_empty or (
                value.value and name in ("from", "to", "initial", "clock", "name")
            ):
                found[name] = value
                self.model.provenance.lines[(*path, name)] = key.line
            elif name in _NEED_VALUES:
                self.note(key, f"'{name}' has no value; give it one, or remove the key")
        return found

    def text(self, item: Item, what: str) -> str:
        if isinstance(item.value, str):
            return item.value
        self.note(item, f"{what} must be a single value, not a list or a map")
        return "1"

    def names(self, item: Item | None, what: str) -> list[str]:
        if item is None:
            return []
        if isinstance(item.value, str):
            return [item.value] if item.quoted else item.value.split(",")
        parts = item.value if isinstance(item.value, list) else [item]
        return [self.text(part, f"each of {what}") for part in parts]

    def number(self, item: Item, what: str) -> float:
        text = self.text(item, what)
        try:
            evaluation.check(parse(text), ())
            value = evaluation.number(text, {})
        except ModelError:
            value = float("inf")
        if abs(value) == float("inf"):
            self.note(item, f"{what} must be a plain number, not {excerpt(text)}")
            return 0.0
        return value

    def truth(self, item: Item, key: str) -> bool:
        text = self.text(item, f"'{key}'")
        if text.lower() not in _TRUTHS:
            self.note(item, f"'{key}' must be true or false, not {excerpt(text)}")
        return _TRUTHS.get(text.lower(), True)

    def read(self, document: Item) -> Model:
        model = self.model
        if not isinstance(document.value, tuple):
            message = (
                "this is not a model: it needs 'states:' and 'transitions:'; 'smp new' writes one"
            )
            raise ModelError(ErrorMessage(message, model.provenance.file, document.line))
        top = self.fields(document, (*MODEL_KEYS, "$schema"), (), "a model")
        version = self.number(top["format"], "format") if "format" in top else FORMAT
        if version != FORMAT:
            remedy = "upgrade smp" if version > FORMAT else f"write 'format: {FORMAT}'"
            message = (
                f"the file is in format {version:g}, and this smp reads format {FORMAT}; {remedy}"
            )
            raise ModelError(ErrorMessage(message, model.provenance.file, top["format"].line))
        for key in (*WORDS, "failed", "down", "step"):
            if key in top:
                setattr(model, key, self.text(top[key], key))
        named: dict[str, Callable[[str, Item], object]] = {
            "parameters": self.parameter,
            "clocks": self.clock,
            "states": self.state,
            "variables": self.variable,
            "units": self.unit,
            "crews": lambda name, item: model.add_crew(name, self.text(item, "a crew's size")),
            "measures": lambda name, item: model.add_measure(name, self.text(item, "a measure")),
            "uncertain": lambda name, item: model.add_uncertain(
                name, self.text(item, "a distribution")
            ),
            "correlations": self.correlations,
            "tags": lambda name, item: model.tags.update(
                {name: self.text(item, "a tag's condition")}
            ),
        }
        for section, add in named.items():
            for name, (label, item) in self.pairs(
                top.get(section, Item("", 0)), f"'{section}'"
            ).items():
                model.provenance.lines[section, name] = label.line
                self.attempt(label, add, name, item)
        for section, add_transition in (("transitions", self.transition), ("rules", self.rule)):
            items = top[section].value if section in top else []
            if not isinstance(items, list):
                self.note(top[section], f"'{section}' must be a list: begin each with '- '")
                continue
            for item in items:
                path = (section, len(getattr(model, section)))
                model.provenance.lines[path] = item.line
                self.attempt(item, add_transition, item, path)
        if "rest_when_failed" in top:
            model.rest_when_failed = self.truth(top["rest_when_failed"], "rest_when_failed")
        if "initial" in top:
            self.initial(top["initial"])
        return model

    def correlations(self, name: str, item: Item) -> None:
        others = self.texts(item, f"the correlations of '{name}'", "a correlation")
        self.model.correlations[name] = {key: plain_value(text) for key, text in others.items()}

    def initial(self, item: Item) -> None:
        if isinstance(item.value, str):
            self.model.initial = item.value
        else:
            self.model.initial = self.texts(item, "'initial'", "a probability")

    def parameter(self, name: str, item: Item) -> None:
        if item.value == "":
            self.note(item, f"parameter '{name}' has no value; write '{name}: 0.1', say")
        self.model.add_parameter(name, self.text(item, f"parameter '{name}'") or "1")

    def detailed(
        self, item: Item, keys: tuple[str, ...], path: tuple[str, str]
    ) -> tuple[str, dict[str, Item]]:
        """An entry that is either its main value alone, or a map: that value, and the map."""
        what = f"{path[0].removesuffix('s')} '{path[1]}'"
        given = (
            self.fields(item, keys, path, what)
            if isinstance(item.value, tuple)
            else {keys[0]: item}
        )
        if "every" in given and "time" not in given:
            return "", given
        if keys[0] not in given or given[keys[0]].value == "":
            example = {"status": "up, down or failed", "max": "its largest value"}
            self.note(item, f"{what} needs '{keys[0]}': {example.get(keys[0], 'a distribution')}")
            return {"status": "up", "max": "1"}.get(keys[0], "deterministic(1)"), given
        return self.text(given[keys[0]], f"the {keys[0]} of {what}"), given

    def clock(self, name: str, item: Item) -> None:
        distribution, given = self.detailed(item, CLOCK_KEYS, ("clocks", name))
        priority = self.number(given["priority"], "a priority") if "priority" in given else 0
        options: dict[str, Any] = {
            key: self.text(given[key], f"'{key}'") for key in CLOCK_KEYS[2:] if key in given
        }
        if "resume" in given:
            options["resume"] = self.truth(given["resume"], "resume")
        if distribution and options.pop("every", None):
            self.note(item, f"clock '{name}' has both 'time' and 'every'; keep one")
        self.model.add_clock(name, distribution or None, priority, **options)

    def state(self, name: str, item: Item) -> None:
        status, given = self.detailed(item, STATE_KEYS, ("states", name))
        options: dict[str, Any] = {"tags": self.names(given.get("tags"), "the tags")}
        if "label" in given:
            options["label"] = self.text(given["label"], "a label")
        if "position" in given:
            parts = given["position"].value
            listed = parts if isinstance(parts, list) else []
            options["position"] = [self.number(part, "a position") for part in listed]
        if not self.attempt(item, self.model.add_state, name, status, **options) and name:
            self.model.add_state(name, "up", tags=options["tags"])

    def variable(self, name: str, item: Item) -> None:
        most, given = self.detailed(item, VARIABLE_KEYS, ("variables", name))
        others = {key: self.text(value, key) for key, value in given.items() if key != "max"}
        self.model.add_variable(name, most, **others)

    def unit(self, name: str, item: Item) -> None:
        life, given = self.detailed(item, UNIT_KEYS, ("units", name))
        others = {
            key: self.text(value, f"'{key}'") for key, value in given.items() if key != "life"
        }
        if (word := others.get("standby", "")) and word not in self.model.parameters:
            others["standby"] = _STANDBY_WORDS.get(word.lower(), word)
        self.model.add_unit(name, life, **others)

    def texts(self, item: Item, what: str, each: str) -> dict[str, str]:
        return {name: self.text(value, each) for name, (_, value) in self.pairs(item, what).items()}

    def event(self, given: dict[str, Item]) -> dict[str, Any]:
        def value(key: str, item: Item) -> object:
            if key == "age":
                return self.texts(item, "'age', which gives clocks new ages,", "a new age")
            return (self.names if key in ("restart", "tags") else self.text)(item, f"'{key}'")

        return {key: value(key, item) for key, item in given.items()}

    def transition(self, item: Item, path: Path) -> None:
        before = len(self.errors)
        options = self.event(self.fields(item, TRANSITION_KEYS, path, "a transition"))
        if "from" in options and "to" in options:
            if len(self.errors) > before and not {"rate", "clock", "holding"} & set(options):
                options["rate"] = "1"
            self.model.add_transition(options.pop("from"), options.pop("to"), **options)
        elif len(self.errors) == before:
            self.note(item, "a transition needs 'from' and 'to', as in {from: a, to: b, rate: 0.1}")

    def rule(self, item: Item, path: Path) -> None:
        given = self.fields(item, RULE_KEYS, path, "a rule")
        changes = self.texts(given.pop("set", Item("", 0)), "'set'", "a new value")
        self.model.add_rule(set=changes, **self.event(given))
