"""Models to and from networkx. Attributes are named as in a model file."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

from smp.errors import ModelError, close_match, listing
from smp.formats.reader import CLOCK_KEYS, OF_DOUBT
from smp.formats.writer import clock_data
from smp.model.model import Model
from smp.statespace.listing import listed

_WORDS = ("description", "source", "time_unit", "initial", "step")
_SECTIONS = ("parameters", "clocks", "measures", *OF_DOUBT)
_STATE_KEYS = ("tags", "label", "position")
_CAUSES = ("rate", "clock", "holding", "probability")
_TRANSITION_KEYS = (*_CAUSES, "restart", "tags", "label", "speed", "age", "action")
_NESTED = (*_SECTIONS, "initial", "tags", "restart", "position", "age")
# Added by networkx's readers, or only for drawing.
_FOREIGN = {"id", "key", "node_default", "edge_default", "pos", "x", "y", "color", "shape", "style"}
_MISSPELT = 0.75  # how alike an attribute must be to one of ours, to be taken for a warning


def _given(attributes: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    values = {key: attributes.get(key) for key in keys}
    return {
        k: v for k, v in values.items() if v is not None and not (isinstance(v, tuple) and not v)
    }


def to_networkx(model: Model, flat: bool) -> Any:
    import networkx

    def written(**attributes: Any) -> dict[str, Any]:
        if not flat:
            return attributes
        return {k: json.dumps(v) if k in _NESTED else v for k, v in attributes.items()}

    model = listed(model).model
    about = written(
        name=model.name,
        parameters=dict(model.parameters),
        clocks={name: clock_data(c) | {"priority": c.priority} for name, c in model.clocks.items()},
        measures=dict(model.measures),
        **_given(vars(model), _WORDS),
        **{key: dict(own) for key in OF_DOUBT if (own := getattr(model, key))},
    )
    graph = networkx.MultiDiGraph(**about)
    for name, state in model.states.items():
        graph.add_node(name, **written(status=state.status, **_given(asdict(state), _STATE_KEYS)))
    for order, transition in enumerate(model.transitions):
        given = _given(
            asdict(transition) | {"age": dict(transition.ages) or None}, _TRANSITION_KEYS
        )
        attributes = written(order=order, **given)
        graph.add_edge(transition.source, transition.target, **attributes)
    return graph


def _unflattened(key: str, value: Any) -> Any:
    if key in _NESTED and isinstance(value, str) and value.startswith(("[", "{", '"')):
        try:
            return json.loads(value)
        except ValueError:
            pass
    return value


class _Attributes:
    """Reads attributes in any letter case, and lets none be dropped in silence."""

    def __init__(self) -> None:
        self.ignored: set[str] = set()

    def of(
        self, owner: str, attributes: Mapping[Any, Any], keys: Collection[str]
    ) -> dict[str, Any]:
        found = {}
        for written, value in attributes.items():
            key = str(written).lower()
            if key in found:
                raise ModelError(f"{owner} has the attribute '{key}' twice; keep one")
            if key in keys:
                found[key] = _unflattened(key, value)
            elif key not in _FOREIGN:
                if meant := close_match(key, keys, _MISSPELT):
                    raise ModelError(
                        f"{owner} has the attribute '{written}'; did you mean '{meant}'?"
                    )
                self.ignored.add(str(written))
        return found


def from_networkx(graph: Any) -> Model:
    if not graph.is_directed():
        raise ModelError("a model needs a directed graph; use networkx.DiGraph or MultiDiGraph")
    read = _Attributes()
    about = read.of("the graph", graph.graph, ("name", *_WORDS, *_SECTIONS))
    model = Model(
        about.get("name", ""), about.get("parameters"), **_given(about, (*_WORDS, *OF_DOUBT))
    )
    for name, clock in about.get("clocks", {}).items():
        if not isinstance(clock, Mapping):
            clock = {"time": clock}
        clock = read.of(f"clock '{name}'", clock, CLOCK_KEYS)
        if "time" not in clock and "every" not in clock:
            raise ModelError(f"clock '{name}' needs the key time: its distribution")
        model.add_clock(name, **clock)
    for node, attributes in graph.nodes(data=True):
        given = read.of(f"node '{node}'", attributes, ("status", *_STATE_KEYS))
        if "status" not in given:
            raise ModelError(f"node '{node}' needs the attribute status: 'up', 'down' or 'failed'")
        model.add_state(node, given["status"], **_given(given, _STATE_KEYS))
    edges = sorted(graph.edges(data=True), key=lambda edge: edge[2].get("order", float("inf")))
    for source, target, attributes in edges:
        edge = f"the edge {source} -> {target}"
        given = read.of(edge, attributes, ("order", *_TRANSITION_KEYS))
        if "weight" in attributes and not _given(given, _CAUSES):
            raise ModelError(f"{edge} has only a weight; name it rate or probability")
        model.add_transition(source, target, **_given(given, _TRANSITION_KEYS))
    for name, expression in about.get("measures", {}).items():
        model.add_measure(name, expression)
    if read.ignored:
        model.provenance.warnings.append(
            f"these attributes of the graph were ignored: {listing(sorted(read.ignored))}"
        )
    return model
