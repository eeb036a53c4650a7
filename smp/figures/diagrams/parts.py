"""The states and transitions of a diagram, with their lettering, before anything is placed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from smp.expressions.names import Line

SEVERAL = "several"  # the status of a vertex that stands for many states


class Vertex(NamedTuple):
    name: str
    status: str
    lines: list[Line]
    regenerative: bool
    initial: bool
    position: tuple[float, float] | None
    probability: float | None = None
    recurs: bool = True  # whether it is a regeneration point after time 0 as well

    @property
    def dot(self) -> list[str]:
        return ["•" if self.recurs else "◦"] * self.regenerative


class Edge(NamedTuple):
    source: int
    target: int
    lines: list[Line]
    is_not_taken: bool = False  # whether the policy takes another action
    is_rate: bool = False


@dataclass
class Sketch:
    title: str
    vertices: list[Vertex]
    edges: list[Edge]
