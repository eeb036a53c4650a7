"""Models to and from networkx. Attributes are named as in a model file."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from smp.errors import ModelError
from smp.model.model import Model

_WORDS = ("description", "source", "time_unit", "initial")
_STATE_KEYS = ("tags", "label", "position")
_ARROW_KEYS = ("rate", "clock", "holding", "probability", "restart", "tags", "label")


def _given(attributes: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    values = {key: attributes.get(key) for key in keys}
    return {
        k: v for k, v in values.items() if v is not None and not (isinstance(v, tuple) and not v)
    }


def to_networkx(model: Model) -> Any:
    import networkx

    from smp.model.listing import listed

    model = listed(model).model
    graph = networkx.MultiDiGraph(
        name=model.name,
        parameters=dict(model.parameters),
        clocks={name: {"time": c.law, "priority": c.priority} for name, c in model.clocks.items()},
        measures=dict(model.measures),
        **_given(vars(model), _WORDS),
    )
    for name, state in model.states.items():
        graph.add_node(name, status=state.status, **_given(asdict(state), _STATE_KEYS))
    for order, arrow in enumerate(model.transitions):
        graph.add_edge(
            arrow.source, arrow.target, order=order, **_given(asdict(arrow), _ARROW_KEYS)
        )
    return graph


def from_networkx(graph: Any) -> Model:
    if not graph.is_directed():
        raise ModelError("a model needs a directed graph; use networkx.DiGraph or MultiDiGraph")
    about = graph.graph
    model = Model(about.get("name", ""), about.get("parameters"), **_given(about, _WORDS))
    for name, clock in about.get("clocks", {}).items():
        model.add_clock(name, **(clock if isinstance(clock, dict) else {"time": clock}))
    for node, attributes in graph.nodes(data=True):
        if "status" not in attributes:
            raise ModelError(f"node '{node}' needs the attribute status: 'up', 'down' or 'failed'")
        model.add_state(node, attributes["status"], **_given(attributes, _STATE_KEYS))
    edges = sorted(graph.edges(data=True), key=lambda edge: edge[2].get("order", float("inf")))
    for source, target, attributes in edges:
        if "weight" in attributes and not _given(attributes, _ARROW_KEYS[:4]):
            raise ModelError(
                f"the edge {source} -> {target} has only a weight; name it rate or probability"
            )
        model.add_transition(source, target, **_given(attributes, _ARROW_KEYS))
    for name, expression in about.get("measures", {}).items():
        model.add_measure(name, expression)
    return model
