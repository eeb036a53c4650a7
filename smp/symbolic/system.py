"""A model as a chain whose weights are symbols, beside the same chain in numbers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from smp.engine.regeneration.points import structure_of
from smp.engine.regeneration.stages import clocks_to_expand, expand_clock
from smp.errors import NotExactError
from smp.expressions.syntax import Node, parse
from smp.model.error_messages import describe, error_message
from smp.model.model import Model, ages_read, initial_shares
from smp.statespace.ages import why_ages_matter
from smp.statespace.binding import AGEING, INSTANT, MEMORYLESS, NEVER, bind, compiled, open_graph
from smp.statespace.graph import Chain
from smp.statespace.space import AT_ONCE
from smp.symbolic.calculus import ONE, NoClosedFormError
from smp.symbolic.distributions import phases_of, rate_of
from smp.symbolic.translation import exact_number, to_sympy
from smp.symbolic.trees import Expr

MOST_STATES = 40


@dataclass
class System:
    """`symbolic` and `numeric` share the graph that holds for all values of the symbols."""

    model: Model
    names: dict[str, Expr]
    values: dict[Expr, Expr]
    symbolic: Chain
    numeric: Chain
    arbitrary: set[int]  # the clocks whose distributions are left unspecified
    has_ages: bool = False

    def distribution(self, clock: int) -> Node:
        return parse(self.numeric.graph.space.timers[clock].distribution)


def system_of(
    model: Model, fixed: Collection[str], substituted: Collection[str], arbitrary: Collection[str]
) -> System:
    """`fixed` parameters become numbers, `substituted` ones their definitions."""
    chain = bind(model)
    space, scope = chain.graph.space, chain.scope
    for timer in space.timers:
        if timer.reads:
            reason = (
                f"clock '{timer.name}' depends on last({timer.reads[0]}), and such a model has no "
                "closed form here; 'smp solve' gives its numbers"
            )
            raise NoClosedFormError(error_message(model, timer.path, reason))
    for index, transition in enumerate(model.transitions):
        if transition.speed or ages_read(transition.rate) or ages_read(transition.probability):
            what = "has a speed" if transition.speed else "varies with an age"
            reason = f"{describe(model, index)} {what}; 'smp solve' gives its numbers"
            raise NoClosedFormError(error_message(model, ("transitions", index), reason))
    names = _symbols(model, scope, fixed, substituted)
    values = {
        sympy.Symbol(name): exact_number(scope[name])
        for name in scope
        if names[name] == sympy.Symbol(name)
    }
    unspecified = {
        index
        for index, timer in enumerate(space.timers)
        if not timer.private and timer.name in arbitrary
    }
    symbolic = _symbolic_chain(chain, names, unspecified)
    graph = symbolic.graph

    def in_numbers(expressions: Collection[Expr]) -> np.ndarray:
        return np.array([float(sympy.S(item).xreplace(values)) for item in expressions]).clip(min=0)

    numeric = Chain(
        graph, in_numbers(symbolic.weight), chain.distributions, in_numbers(symbolic.initial), scope
    )
    has_ages = bool(why_ages_matter(chain) or why_ages_matter(numeric))
    system = System(model, names, values, symbolic, numeric, unspecified, has_ages)
    if system.has_ages:
        return system
    for clock in [] if graph.is_markov else clocks_to_expand(numeric):
        if clock in unspecified:
            raise structure_of(graph).mid_period_refusal(structure_of(graph).mid_period_starts()[0])
        system.symbolic = expand_clock(
            system.symbolic, clock, phases_of(system.distribution(clock), names)
        )
        system.numeric = expand_clock(system.numeric, clock)
    if system.numeric.graph.size > 3 * MOST_STATES:
        raise NotExactError(
            f"its stages make {system.numeric.graph.size} states, too many to write out"
        )
    return system


def _symbols(
    model: Model, scope: Mapping[str, float], fixed: Collection[str], substituted: Collection[str]
) -> dict[str, Expr]:
    names: dict[str, Expr] = {}
    for name in compiled(model).order:
        definition = model.parameters[name]
        if name in substituted and isinstance(definition, str) and name not in fixed:
            names[name] = to_sympy(parse(definition), names)
        else:
            names[name] = (
                exact_number(scope[name])
                if name in fixed or name in substituted
                else sympy.Symbol(name)
            )
    return names


def _symbolic_chain(chain: Chain, names: Mapping[str, Expr], unspecified: set[int]) -> Chain:
    """The transitions that are open for some values of the symbols."""
    space, model = chain.graph.space, chain.graph.space.model
    weights = space.over_transitions(np.array(_weights(model, names), object))
    natures, rates = [], []
    for index, timer in enumerate(space.timers):
        rate = rate_of(parse(timer.distribution), names)
        if rate == 0 or (rate is not None and index not in unspecified):
            natures.append(MEMORYLESS if rate != 0 else NEVER)
        else:
            natures.append(INSTANT if timer.distribution == AT_ONCE else AGEING)
        rates.append(rate if natures[-1] >= MEMORYLESS else ONE)
    weights = (
        weights * np.array([*rates, ONE], object)[[kind.clock for kind in space.kinds]][space.kind]
    )
    probabilities = {
        list(model.states).index(name): to_sympy(parse(text), names)
        for name, text in initial_shares(model).items()
    }
    probabilities = {
        state: probability for state, probability in probabilities.items() if probability != 0
    }
    graph, kept = open_graph(
        space,
        natures,
        np.array([weight != 0 for weight in weights], bool),
        np.array(list(probabilities)),
    )
    initial = np.array(list(probabilities.values()), object)
    return Chain(
        graph,
        np.append(weights[kept], [ONE] * graph.idle.sum()),
        chain.distributions,
        initial,
        chain.scope,
    )


def _weights(model: Model, names: Mapping[str, Expr]) -> list[Expr]:
    """Each transition's rate or share.

    Shares that are plain numbers are made to sum to 1 exactly.
    """
    probabilities = [
        to_sympy(parse(transition.probability or "1"), names) for transition in model.transitions
    ]
    weights = []
    for transition, probability in zip(model.transitions, probabilities):
        if transition.rate is not None:
            probability = probability * to_sympy(parse(transition.rate), names)
        elif transition.is_kernel or transition.clock in model.clocks:
            total: Expr = sum(
                s
                for other, s in zip(model.transitions, probabilities)
                if (other.source, other.clock, other.rate)
                == (transition.source, transition.clock, None)
            )
            probability = probability / total if total.is_Number else probability
        weights.append(probability)
    return weights
