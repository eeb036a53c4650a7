"""From a model and parameter values to a chain. Structure is kept; only numbers are redone."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from smp.arrays import Floats, Indices, Mask, as_mapping
from smp.distributions.base import Distribution
from smp.distributions.spreads import spread_of
from smp.distributions.text import as_text, build_distribution, check_distribution, clocks_read
from smp.errors import ErrorMessage, ModelError, TooLargeError, listing, nearest
from smp.expressions import evaluation
from smp.expressions.decimals import Ball, identity
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, clean_name, parse
from smp.linalg.connectivity import reachable
from smp.model.conversion import in_own_unit, in_unit_of
from smp.model.error_messages import ErrorList, error_message
from smp.model.model import (
    Model,
    ages_read,
    distribution_texts,
    evaluation_order,
    groups_of,
    initial_shares,
    plain_value,
)
from smp.model.parts import OPEN
from smp.model.validation import validate
from smp.rounding import SHARE_ROUNDING
from smp.statespace.ages import (
    check_ages_last,
    clocks_watched,
    first_ages_of,
    speeds_of,
    uses_ages,
    with_ages,
)
from smp.statespace.exploration import MAX_STATES
from smp.statespace.graph import Chain, Graph, check_order_of_events
from smp.statespace.idling import with_idle_loops
from smp.statespace.plain import plain_form
from smp.statespace.rule_space import rule_space
from smp.statespace.space import (
    Space,
    Timer,
    checked_rate,
    checked_share,
    listed_space,
    named_timers,
    private_timer,
)
from smp.statespace.units.counting import counted_model
from smp.statespace.units.expansion import expanded, too_many
from smp.statespace.units.fleet import Fleet, fleet_of
from smp.statespace.variables import ranges_of

Settings = Mapping[str, float | str] | None

# How a clock behaves at given values.
AGEING, INSTANT, MEMORYLESS, NEVER = range(4)
_MOST_GRAPHS_KEPT = 16
_SPARE_DISTRIBUTIONS = 256  # kept beyond those in use, since a grid comes back to the same values
_MOST_COUNTED_BY_HAND = 200  # states of units that are listed, though rules could count them


def compiled(model: Model) -> Compiled:
    """The model's checked structure, redone only after the model has changed."""
    if not isinstance(model, Model):
        raise TypeError(f"expected an smp.Model, not {type(model).__name__}; smp.load() gives one")
    contents = model._contents()
    if model._compiled is None or model._compiled.contents != contents:
        model._compiled = Compiled(model, contents)
    return model._compiled  # type: ignore[no-any-return]


def in_numbers(model: Model) -> Model:
    """The model with no units in its values, for whatever reads its expressions."""
    checked = compiled(model)
    return checked.model if checked.is_converted else model


def bind(model: Model, settings: Settings = None, max_states: int = MAX_STATES) -> Chain:
    """The model as a chain, with some parameters set to other values or expressions."""
    return compiled(model).bind(settings, max_states)


def with_settings(model: Model, settings: Settings) -> Model:
    """A copy of the model in which some parameters are defined anew."""
    checked = compiled(model)
    checked.scope(settings)
    changed = copy.copy(model)
    changed.parameters = model.parameters | {
        checked.known_parameter(k): plain_value(v) for k, v in as_mapping(settings).items()
    }
    return changed


def all_errors(model: Model) -> list[ErrorMessage]:
    """Every error that shows without building the states, those in the values included."""
    errors = ErrorList(model)
    model = in_own_unit(model, errors)
    validate(model, errors)
    # Values are tried wherever the names are sound, so that one run reports both kinds of error.
    scope: dict[str, float] = {}
    readable = {k: v for k, v in model.parameters.items() if _sound(as_text(v), model.parameters)}
    try:
        order = evaluation_order(readable)
    except ModelError:
        return errors.found
    for name in order:
        if _sound(as_text(model.parameters[name]), scope):
            with errors.at("parameters", name):
                value = model.parameters[name]
                scope[name] = (
                    evaluation.parameter(value, scope) if isinstance(value, str) else value
                )
    timers = named_timers(model)
    for index, transition in enumerate(model.transitions):
        distribution = transition.holding or transition.clock
        if distribution and distribution not in model.clocks and "(" in distribution:
            timers.append(private_timer(model, index, distribution))
    taken = {found.line for found in errors.found}
    values = ErrorList(model)
    for timer in timers:
        if _sound(timer.distribution, scope, is_distribution=True) and not clocks_read(
            timer.distribution
        ):
            with values.at(*timer.path):
                build_distribution(parse(timer.distribution), scope, timer.distribution)
    for name, distribution in model.uncertain.items():
        if _sound(distribution, scope, is_distribution=True) and not clocks_read(distribution):
            with values.at("uncertain", name):
                spread_of(distribution, scope)
    if model.step is not None and _sound(as_text(model.step), scope):
        _check_step(model, scope, values)
    if (
        (model.variables or model.units)
        and not errors.found
        and len(scope) == len(model.parameters)
    ):
        try:
            (fleet_of if model.units else ranges_of)(model, scope)
        except ModelError as error:
            values.found += error.errors
    elif model.states:
        _listed_weights(model, scope, values, careful=True)
        _initial(model, scope, values, careful=True)
    values.found += _unmet(model, scope)
    return errors.found + [found for found in values.found if found.line not in taken - {None}]


def _unmet(model: Model, scope: Scope) -> list[ErrorMessage]:
    """The requirements that the parameters alone break."""
    return [
        ErrorMessage(own.message.format(evaluation.number(own.value, scope)), model._file, own.line)
        for own in model._requirements
        if all(name in scope for name in _names_in(own.test))
        and not evaluation.evaluate(parse(own.test), scope)
    ]


def _check_step(model: Model, scope: Scope, errors: ErrorList) -> None:
    with errors.at("step"):
        if not 0 < (step := evaluation.number(as_text(model.step), scope)) < np.inf:
            raise ModelError(f"it is {step:g}; it must be finite and above 0")


def _sound(text: str | None, scope: Collection[str], is_distribution: bool = False) -> bool:
    try:
        if text is not None:
            (check_distribution if is_distribution else evaluation.check)(parse(text), scope)
    except ModelError:
        return False
    return True


def _listed_weights(
    model: Model, scope: Scope, errors: ErrorList, careful: bool = False
) -> list[float]:
    """Each transition's rate or share. If `careful`, unsound expressions are passed over."""
    weights = [np.nan] * len(model.transitions)
    groups: dict[tuple[str, str | None, str | None], list[int]] = defaultdict(list)
    for option, members in groups_of(model).items():
        for index in members:
            if (
                transition := model.transitions[index]
            ).is_kernel or transition.clock in model.clocks:
                groups[(*option, transition.clock)].append(index)
    for index, transition in enumerate(model.transitions):
        if transition.rate is None and transition.probability is None:
            weights[index] = 1.0
        elif not careful or (
            _sound(transition.rate, scope) and _sound(transition.probability, scope)
        ):
            share = np.nan
            with errors.at("transitions", index, "probability"):
                share = checked_share(transition.probability, scope)
            with errors.at("transitions", index, "rate"):
                weights[index] = share * checked_rate(transition.rate or "1", scope)
    for (state, action, clock), members in groups.items():
        total = sum([weights[index] for index in members])
        if any(weights[k] and ages_read(model.transitions[k].probability) for k in members):
            continue  # such shares are checked as the process runs
        if abs(total - 1) > SHARE_ROUNDING:
            on_clock = f" on clock '{clock}'" if clock else ""
            on_clock += f" under the action '{action}'" if action else ""
            errors.add(
                ("transitions", members[0], "probability"),
                f"the probabilities of the transitions from '{state}'{on_clock} sum to "
                f"{total:.10g}; make them sum to 1",
            )
        elif total != 1:
            for index in members:
                weights[index] /= total
    return weights


def _initial(
    model: Model, scope: Scope, errors: ErrorList, careful: bool = False
) -> dict[str, float]:
    shares = {}
    for name, text in initial_shares(model).items():
        shares[name] = np.nan
        if not careful or _sound(text, scope):
            with errors.at("initial"):
                shares[name] = checked_share(text, scope)
    total = sum(shares.values())
    if abs(total - 1) > SHARE_ROUNDING:
        errors.add(
            ("initial",), f"the initial probabilities sum to {total:.10g}; make them sum to 1"
        )
    return {name: share / total for name, share in shares.items() if share > 0}


def _left_open(model: Model, names: Sequence[str]) -> ModelError:
    flags = " ".join(f"--set {name}=..." for name in names)
    message = f"no value is given for {listing(names)}; add {flags}"
    return ModelError(error_message(model, ("parameters", names[0]), message))


@lru_cache(maxsize=2**16)
def _names_in(text: str) -> list[str]:
    return parse(text).names()


def _reduced(fleet: Fleet, max_states: int) -> Model:
    counted, states = counted_model(fleet), math.prod(kind.count + 1 for kind in fleet.kinds)
    if fleet.can_be_counted and states > _MOST_COUNTED_BY_HAND:
        if states > max_states and not fleet.model.rest_when_failed:
            raise too_many(fleet, f"more than {max_states:,} states")
        return counted
    space = expanded(fleet, counted, max_states)
    space.model._compiled = Compiled(space.model, space.model._contents(), space)
    return space.model


class Compiled:
    """A validated model, with what can be kept from one set of values to the next."""

    def __init__(self, model: Model, contents: object, space: Space | None = None) -> None:
        errors, written = ErrorList(model), model
        if not model._origin:
            model = in_own_unit(model, errors)
            validate(model, errors)
        errors.raise_any()
        self.plain = model if model._origin else plain_form(model)
        self.model, self.contents, self.is_converted = model, contents, model is not written
        self.order = evaluation_order(model.parameters)
        self.measure_order = evaluation_order(model.measures)
        self.space = space or (
            listed_space(model) if model.states and self.plain is model else None
        )
        self._reductions: dict[object, Model | TooLargeError] = {}  # of units, by their shape
        self.state_index = {name: index for index, name in enumerate(model.states)}
        self.read = {name for timer in distribution_texts(model) for name in clocks_read(timer)}
        self.uses_ages = uses_ages(model)
        if self.uses_ages:
            self.read |= clocks_watched(model)
        self.needs: dict[object, tuple[list[str], list[str | Node]]] = {}  # by choice of measures
        texts = [
            text
            for transition in model.transitions
            for text in (transition.rate, transition.probability)
        ]
        used = {
            name
            for text in {*texts, *initial_shares(model).values()}
            if text
            for name in parse(text).names()
        }
        self._in_weights = [name for name in model.parameters if name in used]
        self._known_weights: tuple[list[float | Ball], Floats, dict[int, float]] | None = None
        self._distributions: dict[
            tuple[str | float | Ball, ...], Distribution
        ] = {}  # by text and values

    def known_parameter(self, name: object) -> str:
        parameters = self.model.parameters
        key = name if isinstance(name, str) and name in parameters else clean_name(name)
        if key not in parameters:
            message = f"the model has no parameter '{key}'; {nearest(key, parameters)}"
            raise ModelError(ErrorMessage(message, self.model._file))
        return key

    def scope(self, settings: Settings) -> dict[str, float]:
        """Every parameter's value."""
        definitions, order = dict(self.model.parameters), self.order
        for key, value in as_mapping(settings).items():
            name = self.known_parameter(key)
            plain = isinstance(value, float) and value == value
            definitions[name] = text = value if plain else plain_value(value)
            if isinstance(text, str):
                definitions[name] = text = in_unit_of(self.model, text)
                evaluation.check(parse(text), definitions)
                order = []
        scope: dict[str, float] = {}
        for name in order or evaluation_order(definitions):
            if (definition := definitions[name]) == OPEN:
                raise _left_open(self.model, [k for k, own in definitions.items() if own == OPEN])
            if isinstance(definition, str):
                errors = ErrorList(self.model)
                with errors.at("parameters", name):
                    scope[name] = evaluation.parameter(definition, scope)
                errors.raise_any()
            else:
                scope[name] = float(definition)
        if self.model._requirements and (unmet := _unmet(self.model, scope)):
            raise ModelError(*unmet)
        return scope

    def bind(self, settings: Settings, max_states: int = MAX_STATES) -> Chain:
        scope = self.scope(settings)
        if self.model.step is not None:
            _check_step(self.model, scope, errors := ErrorList(self.model))
            errors.raise_any()
        made = self.reduced(scope, max_states) if self.model.units else self.plain
        solved = self if made is self.model else compiled(made)
        return solved.chain_of(*solved.parts(scope, max_states), scope)

    def reduced(self, scope: Scope, max_states: int) -> Model:
        """The listed or rule model that a model of units comes to at these values."""
        fleet = fleet_of(self.model, scope)
        key = fleet.shape, max_states
        if (made := self._reductions.get(key)) is None:
            if len(self._reductions) > _MOST_GRAPHS_KEPT:
                self._reductions.clear()
            try:
                made = _reduced(fleet, max_states)
            except TooLargeError as error:
                made = error
            self._reductions[key] = made
        if isinstance(made, TooLargeError):
            raise TooLargeError(*made.errors)
        return made

    def parts(self, scope: Scope, max_states: int) -> tuple[Space, Floats, dict[int, float]]:
        """The space, the weights of its transitions and the initial shares."""
        model, errors = self.model, ErrorList(self.model)
        space = self.space  # read once, since another thread may bind other values meanwhile
        if model.variables:
            rules, weight = rule_space(model, scope, max_states, space)
            self.space = space = rules
            starts = rules.initial
        else:
            weight, starts = self._weights(scope, errors)
        assert space is not None
        errors.raise_any()
        return space, weight, starts

    def _weights(self, scope: Scope, errors: ErrorList) -> tuple[Floats, dict[int, float]]:
        """A listed model's weights and initial shares, redone if their parameters move."""
        values, known = [identity(scope[name]) for name in self._in_weights], self._known_weights
        if known is None or known[0] != values:
            assert self.space is not None
            weight = self.space.over_transitions(
                np.array(_listed_weights(self.model, scope, errors))
            )
            shares = _initial(self.model, scope, errors).items()
            known = values, weight, {self.state_index[name]: share for name, share in shares}
            self._known_weights = None if errors.found else known
        return known[1], known[2]

    def _distribution(self, timer: Timer, scope: Scope, errors: ErrorList) -> Distribution | None:
        """The distribution, which is the same object wherever its arguments are the same."""
        scope = {**scope, **timer.bound} if timer.bound else scope
        key = (
            timer.distribution,
            *[identity(scope[name]) for name in _names_in(timer.distribution) if name in scope],
        )
        if (distribution := self._distributions.get(key)) is None:
            with errors.at(*timer.path):
                distribution = self._distributions[key] = build_distribution(
                    parse(timer.distribution), scope, timer.distribution
                )
        return distribution

    def chain_of(
        self, space: Space, weight: Floats, starts: dict[int, float], scope: Scope
    ) -> Chain:
        errors = ErrorList(self.model)
        if len(self._distributions) > len(space.timers) + _SPARE_DISTRIBUTIONS:
            self._distributions.clear()
        distributions = [
            None if timer.reads else self._distribution(timer, scope, errors)
            for timer in space.timers
        ]
        errors.raise_any()
        natures, factors = [], []
        for timer, distribution in zip(space.timers, distributions):
            rate = distribution.rate() if distribution else None
            if rate is not None and (rate == 0 or timer.name not in self.read):
                natures.append(MEMORYLESS if rate else NEVER)
            else:
                natures.append(INSTANT if distribution and distribution.is_instant() else AGEING)
            factors.append(rate if natures[-1] >= MEMORYLESS else 1.0)
        if max(natures, default=AGEING) >= MEMORYLESS:
            weight = weight * np.array([*factors, 1.0])[space.clock]
        speed, first_ages = None, {}
        if self.uses_ages:
            speed, first_ages = speeds_of(space, scope), first_ages_of(space, scope, starts)
        if speed is not None:
            is_rate = np.array([nature == MEMORYLESS for nature in natures] + [False])[space.clock]
            weight = weight * np.where(is_rate, speed, speed > 0)
        is_open = weight > 0
        closed = b"" if np.count_nonzero(is_open) == len(weight) else np.packbits(is_open).tobytes()
        key = (tuple(natures), tuple(starts), closed, tuple(first_ages))
        if (known := space.graphs.get(key)) is None:
            if len(space.graphs) > _MOST_GRAPHS_KEPT:
                space.graphs.clear()
            known = space.graphs[key] = open_graph(
                space, natures, is_open, np.array(list(starts)), first_ages
            )
        graph, kept = known
        chain = Chain(graph, weight[kept], distributions, np.array(list(starts.values())), scope)
        return with_ages(chain, speed, first_ages) if self.uses_ages else chain


def open_graph(
    space: Space, natures: Sequence[int], is_open: Mask, starts: Indices, aged: Collection[int] = ()
) -> tuple[Graph, Indices | slice]:
    """The graph of the open transitions from reachable states, and which of the space's those are.

    Any idle loops follow them. The `aged` clocks have an age at time 0.
    """
    kinds = [
        replace(kind, clock=-1) if kind.clock >= 0 and natures[kind.clock] >= MEMORYLESS else kind
        for kind in space.kinds
    ]
    instant = np.array([nature == INSTANT for nature in natures] + [False])
    if instant.any():
        clock = np.array([kind.clock for kind in kinds])[space.kind]
        hurried = space.source[instant[clock] & is_open]
        is_open = is_open & ~((clock < 0) & np.isin(space.source, hurried))
    if space.model.states or not is_open.all():
        transitions = space.source[is_open], space.target[is_open]
        is_open = is_open & reachable(len(space.status), *transitions, starts)[space.source]
    kept = slice(None) if is_open.all() else np.flatnonzero(is_open)
    arrays = space.source[kept], space.target[kept], space.kind[kept]
    graph = Graph(space, space.status, space.owner, *arrays, kinds, starts)
    if uses_ages(space.model):
        check_ages_last(space)
        graph = with_idle_loops(graph, aged)
    if not graph.is_markov:
        check_order_of_events(graph, instant)
    return graph, kept
