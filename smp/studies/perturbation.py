"""Small changes in one parameter: how large they may be, and what they touch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Numbers
from smp.distributions.catalog import domains
from smp.distributions.domains import LENGTH, SHARES, Domain
from smp.distributions.text import arguments_of
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, parse
from smp.model.model import as_written, chain_texts, distribution_texts, events_of, initial_shares
from smp.model.parts import Event, Rule, Transition
from smp.model.validation import QUANTITIES
from smp.rounding import MARGIN
from smp.statespace.binding import compiled
from smp.statespace.rule_space import shaping
from smp.statespace.units.fleet import fleet_of
from smp.statespace.unlisted import System, Unlisted
from smp.statespace.variables import initial_values

_LEVERAGE = 3.0  # how many times further than the parameter a rate or share may move, relatively
_MOST_SHRINKINGS = 8
_POSITIONS = ("mu", "loc", "shift")  # arguments whose nearness to 0 means nothing
_ZERO, _ONE = parse("0"), parse("1")


class Nudge:
    """Changes in one parameter of a chain's model."""

    def __init__(self, chain: System, name: str) -> None:
        self.chain, self.model, self.name = chain, chain.model, name
        self.written = as_written(chain.model)
        self.at = float(chain.scope[name])
        self.moved = {name}  # and the parameters that are defined by it
        for other in compiled(self.model).order:
            if isinstance(text := self.model.parameters[other], str) and self._feels(parse(text)):
                self.moved.add(other)

    def _feels(self, node: Node) -> bool:
        return not self.moved.isdisjoint(node.names())

    def by(self, step: float) -> dict[str, str]:
        """As a sum, which keeps a step that is too small to show in a float beside the value."""
        return {self.name: f"({self.model.parameters[self.name]}) + {step:.15g}"}

    def scope(self, step: float) -> Scope | None:
        try:
            return compiled(self.model).scope(self.by(step))
        except ModelError:
            return None

    @cached_property
    def touches_chain(self) -> bool:
        """False for a cost, say, which changes a measure but nothing that the solver finds."""
        measures = [parse(text) for text in self.model.measures.values()]
        calls = [call for node in measures for call in node.calls(*QUANTITIES)]
        if any(set(call.names()) & set(self.model.measures) for call in calls):
            calls = measures  # a total rests on other measures
        return any(map(self._feels, [*map(parse, chain_texts(self.written)), *calls]))

    @property
    def shapes_states(self) -> bool:
        scope = self.chain.scope
        fixed = (
            fleet_of(self.written, scope).fixed
            if self.written.units
            else shaping(self.model, scope)
        )
        return not self.moved.isdisjoint(fixed)

    @property
    def widest_step(self) -> float:
        """That of the size of the largest rate, if the states stay as they are."""
        if self.shapes_states or isinstance(self.chain, Unlisted):
            return 0.0
        return float(self.chain.weight.max(initial=1.0))

    def step(self, share: float) -> float:
        """This share of the value, or less if that would move some rate or share much further.

        A coverage of 0.9995 must move by a share of the 0.0005 that it leaves.
        """
        step, nodes = share * (abs(self.at) or 1.0), list(filter(self._feels, self._ingredients()))
        before = self._values(nodes, self.chain.scope)
        for _ in range(_MOST_SHRINKINGS):
            scopes = [scope for sign in (1, -1) if (scope := self.scope(sign * step))]
            with np.errstate(all="ignore"):
                changes = np.abs([self._values(nodes, scope) / before - 1 for scope in scopes])
            leverage = changes[np.isfinite(changes)].max(initial=0) / share
            if leverage <= _LEVERAGE:
                break
            step *= _LEVERAGE / leverage / 2
        return float(f"{step:.2g}")

    def unbalances_shares(self, step: float) -> bool:
        """Whether shares would stop summing to 1, which the solvers forgive in small amounts."""
        nodes = [node for shares in self._shares() if self._feels(node := _less_one(shares))]
        scopes = [scope for sign in (1, -1) if (scope := self.scope(sign * step))]
        before = self._values(nodes, self.chain.scope)
        balanced = [np.allclose(self._values(nodes, s), before, MARGIN, 0) for s in scopes]
        return bool(balanced) and not any(balanced)

    def _values(self, nodes: list[Node], scope: Scope) -> Floats:
        evaluate: Callable[[Node, Scope], Numbers] = evaluation.evaluate
        if isinstance(self.chain, Unlisted):  # its first state stands for all
            first = initial_values(self.model, self.chain.scope)[0].astype(float)
            scope = {**scope, **dict(zip(self.model.variables, first.tolist()))}
        elif self.model.variables:
            evaluate = self.chain.graph.space.average
        return np.hstack([[], *(evaluate(node, scope) for node in nodes)])

    def _distribution_arguments(self) -> Iterator[tuple[str, Domain, Node]]:
        distributions = [parse(text) for text in distribution_texts(self.written)]
        while distributions:
            for key, node in arguments_of(distribution := distributions.pop()).items():
                if key == "laws":
                    distributions += node.parts
                elif not node.calls("last"):
                    yield key, domains(distribution.text).get(key, LENGTH), node

    def _ingredients(self) -> set[Node]:
        """The numbers that the chain is made of."""
        found = set(map(parse, initial_shares(self.model).values()))
        for event in events_of(self.model)[1]:
            texts = (event.rate, event.probability, event.speed, *dict(event.ages).values())
            found |= {
                _where_used(event, n) for text in texts if text for n in _ageless(parse(text))
            }
        for clock in self.model.clocks.values():
            found |= {parse(text) for text in (clock.age, clock.first) if text}
        for key, domain, node in self._distribution_arguments():
            numbers = [] if key in _POSITIONS else _leaves(node)
            found |= {*numbers, *(_less_one([number]) for number in numbers if domain.is_chance)}
        return found

    def _shares(self) -> list[list[Node]]:
        """The groups of shares that must each sum to 1."""
        groups: dict[object, list[Node]] = {}
        for event in events_of(self.model)[1]:
            if event.is_kernel or event.clock in self.model.clocks:
                key = (event.source if isinstance(event, Transition) else None, event.clock)
                groups.setdefault(key, []).append(
                    _where_used(event, parse(event.probability or "1"))
                )
        # Shares that read an age are checked as the process runs.
        steady = [group for group in groups.values() if not any(n.calls("age") for n in group)]
        lists = [
            _leaves(n)
            for key, domain, n in self._distribution_arguments()
            if domain is SHARES and key != "p"
        ]
        initial = [parse(share) for share in initial_shares(self.model).values()]
        return [*steady, *lists, initial]


def _ageless(node: Node) -> list[Node]:
    """The largest parts of an expression that read no age."""
    if not node.calls("age"):
        return [] if node.kind == "text" else [node]
    return [found for part in node.parts for found in _ageless(part)]


def _where_used(event: Event, node: Node) -> Node:
    if isinstance(event, Rule) and event.when:
        return Node("if", parts=(parse(event.when), node, _ZERO))
    return node


def _leaves(node: Node) -> list[Node]:
    return (
        [leaf for part in node.parts for leaf in _leaves(part)] if node.kind == "list" else [node]
    )


def _less_one(terms: list[Node]) -> Node:
    return Node("chain", "", (_ZERO, *terms, _ONE), ("+",) * len(terms) + ("-",))
