"""One form for every query about a run from the start: what accrues until it is over.

A run is over when it enters some states, or at a horizon. It earns by time and by transition, at a
discount, and may be worth 1 for where it ends (Howard, Dynamic Probabilistic Systems, volume 2,
1971, chapter 13). A passage time earns 1 for each unit of time, and a chance only for its ending.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Floats, Mask
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, excerpt, unparse
from smp.linalg.connectivity import reachable
from smp.model.model import Model
from smp.model.parts import FAILED, FAILED_STATES, UP
from smp.model.rewards import TIME, Terms, reward_of
from smp.statespace.graph import Chain, Graph
from smp.statespace.measures import Quantity, blaming, counted_transitions, state_values
from smp.statespace.space import Kind


class Query(NamedTuple):
    """By the names of states, at given values."""

    terms: Terms
    until: tuple[str, ...] = ()
    ending: tuple[str, ...] = ()  # the states in which a run is worth 1
    horizon: float = np.inf
    discount: float = 0.0
    is_opposite: bool = False  # whether it is the other endings that are worth 1

    @property
    def is_passage(self) -> bool:
        return self.terms == {TIME: 1} and self.horizon == np.inf and not self.discount

    @property
    def parts(self) -> list[Node]:
        """The calls that it reads as a run goes on. The last is that of any ending."""
        names = tuple(Node("text", name) for name in self.ending)
        ending = [Node("call", "fraction", names, ("",) * len(names))] * bool(names)
        return [key for key in self.terms if isinstance(key, Node)] + ending

    @property
    def is_entry(self) -> bool:
        """Whether it is the chance of entering some states, or the opposite."""
        return bool(self.ending and self.until)


MTSF = Query({TIME: 1}, (FAILED_STATES,))


def is_query(quantity: Quantity) -> bool:
    return isinstance(quantity, Node) and (
        quantity.text in ("time_to", "chance", "total", "reliability", "unreliability")
        or "at" in quantity.labels
    )


def queries_in(model: Model, quantities: Iterable[Quantity], scope: Scope) -> dict[Node, Query]:
    calls = [own for own in quantities if isinstance(own, Node) and is_query(own)]
    return {call: query_of(model, call, scope) for call in calls}


def _amount(node: Node | None, scope: Scope, what: str, default: float) -> float:
    value = default if node is None else evaluation.defined(node, scope, None, unparse(node))
    if value < 0:
        raise ModelError(f"its {what} is {value:g}; it must be 0 or more")
    return float(value)


def factor_of(node: Node, scope: Scope) -> Any:
    value = evaluation.defined(node, scope, None, unparse(node))
    if abs(value) == np.inf:
        raise ModelError(f"{excerpt(unparse(node))} is infinite; what accrues must be finite")
    return float(value)


def query_of(model: Model, call: Node, scope: Scope) -> Query:
    options = call.keywords()
    names = tuple(part.text for part in call.parts if part.kind == "text")
    others = tuple(
        p.text for key in ("before", "until") if key in options for p in options[key].parts
    )
    with blaming(model, call):
        if call.text == "time_to":
            return Query({TIME: 1}, names)
        if call.text == "chance":
            return Query(
                {}, names + others, names, _amount(options.get("within"), scope, "time", np.inf)
            )
        if call.text == "fraction":
            if (time := _amount(options["at"], scope, "time", 0)) == np.inf:
                raise ModelError("its time is inf; leave out 'at' for the long run")
            return Query({}, (), names, time)
        if call.text == "total":
            horizon = _amount(options.get("horizon"), scope, "horizon", np.inf)
            if (discount := _amount(options.get("discount"), scope, "discount", 0)) == np.inf:
                raise ModelError("its discount is inf; it must be finite")
            terms = reward_of(model, call.parts[0], scope, factor_of)
            return Query(terms, others, (), horizon, discount)
        failed, time = (FAILED_STATES,), _amount(call.parts[0], scope, "time", 0)
        return Query({}, failed, failed, time, is_opposite=call.text == "reliability")


class RewardStructure(NamedTuple):
    """A query over the states and transitions of a chain."""

    chain: Chain
    alive: Mask  # the states in which a run goes on
    rates: Floats
    impulses: Floats  # by transition
    ending: Mask

    @property
    def begun(self) -> float:
        """The chance of beginning in the ending."""
        return float(self.chain.initial @ self.ending[self.chain.graph.starts])

    @property
    def has_begun_alive(self) -> bool:
        return bool(self.alive[self.chain.graph.starts].any())

    def pruned(self) -> RewardStructure:
        """With an ending paid on entry, and over as soon as nothing more can be earned."""
        graph, alive = self.chain.graph, self.alive
        going = alive[graph.source]
        impulses = (self.impulses + (self.ending & ~alive)[graph.target]) * going
        earning = np.union1d(np.flatnonzero(self.rates * alive), graph.source[impulses != 0])
        if len(earning) < alive.sum():
            alive = reachable(graph.size, graph.target[going], graph.source[going], earning)
        return self._replace(alive=alive, rates=self.rates * alive, impulses=impulses)

    def discounted(self, rate: float) -> RewardStructure:
        """A discount is one more way out of every state, at that rate."""
        if not rate:
            return self
        chain = with_exits(self.chain, rate)
        more = len(chain.weight) - len(self.impulses)
        alive, ending = (np.append(own, False) for own in (self.alive, self.ending))
        return RewardStructure(
            chain, alive, np.append(self.rates, 0), np.pad(self.impulses, (0, more)), ending
        )

    def as_failure(self) -> Chain:
        """The chain in which the ending is a failure, and no run that is over gets there."""
        chain, graph = self.chain, self.chain.graph
        if (self.alive != self.ending).all() and (self.ending == (graph.status == FAILED)).all():
            return chain
        key = "as failure", self.alive.tobytes(), self.ending.tobytes()
        stopped, kept = graph.keep(key, lambda: _stopped(graph, self.alive, self.ending))
        speed = None if chain.speed is None else chain.speed[kept]
        running = {clock for state in graph.starts.tolist() for clock in stopped.running(state)}
        ages = {clock: age for clock, age in chain.first_ages.items() if clock in running}
        return replace(
            chain, graph=stopped, weight=chain.weight[kept], speed=speed, first_ages=ages
        )


def reward_structure_of(chain: Chain, query: Query) -> RewardStructure:
    """With no discount yet."""
    graph = chain.graph
    rates, impulses = np.zeros(graph.size), np.zeros(len(graph.source))
    for quantity, factor in query.terms.items():
        by_state, transitions = earners_of(graph, quantity, chain.scope)
        rates, impulses = rates + factor * by_state, impulses + factor * transitions
    if not np.isfinite(rates).all():
        raise ModelError("a mean(...) in a total is not finite in every state; guard it with 'if'")
    stop, ending = (states_in(chain, names) for names in (query.until, query.ending))
    return RewardStructure(chain, ~stop, rates, impulses, ending)


def states_in(chain: Chain, names: Iterable[str]) -> Mask:
    return np.asarray(chain.graph.space.states_in(names, chain.scope)[chain.graph.owner])


def earners_of(graph: Graph, quantity: Quantity, scope: Scope) -> tuple[Floats, Mask]:
    """What a linear quantity gains in each state, and on which transitions."""
    values, transitions = np.zeros(graph.size), np.zeros(len(graph.source), bool)
    if isinstance(quantity, Node) and quantity.text != "frequency":
        values += state_values(graph, quantity, scope)[graph.owner]
    elif isinstance(quantity, Node):
        transitions[counted_transitions(graph, quantity)] = True
    elif quantity == "failure_frequency":
        transitions[graph.failures] = True
    else:
        values += quantity == TIME or (graph.status == UP) == (quantity == "availability")
    return values, transitions


def with_exits(chain: Chain, rate: Any) -> Chain:
    """With one more state, last, and a transition to it from each state in which time passes."""
    graph = chain.graph
    instant = tuple(
        c
        for c in graph.clocks
        if (distribution := chain.distributions[c]) and distribution.is_instant()
    )
    bigger = graph.keep(("exits", instant), lambda: _with_exits(graph, instant))
    more = len(bigger.source) - len(graph.source)
    speed = None if chain.speed is None else np.append(chain.speed, np.ones(more))
    return replace(chain, graph=bigger, weight=np.append(chain.weight, [rate] * more), speed=speed)


def _with_exits(graph: Graph, instant: tuple[int, ...]) -> Graph:
    lasting = np.zeros(graph.size, bool)
    lasting[graph.starts] = lasting[graph.target] = True
    lasting[graph.source[np.isin(graph.clock, instant) & ~graph.idle]] = False
    source = np.flatnonzero(lasting).astype(graph.source.dtype)
    return Graph(
        graph.space,
        np.append(graph.status, graph.status[0]),
        np.append(graph.owner, 0),
        np.append(graph.source, source),
        np.append(graph.target, np.full_like(source, graph.size)),
        np.append(graph.kind, np.full_like(source, len(graph.kinds))),
        [*graph.kinds, Kind(-1)],
        graph.starts,
    )


def _stopped(graph: Graph, alive: Mask, ending: Mask) -> tuple[Graph, Mask]:
    kept = alive[graph.source]
    kept &= reachable(graph.size, graph.source[kept], graph.target[kept], graph.starts)[
        graph.source
    ]
    transitions = graph.source[kept], graph.target[kept], graph.kind[kept]
    status = np.where(ending, FAILED, UP)
    return Graph(graph.space, status, graph.owner, *transitions, graph.kinds, graph.starts), kept
