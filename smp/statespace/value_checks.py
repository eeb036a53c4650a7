"""Checks on a model's numbers that need no state space, and the weights of listed transitions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection

import numpy as np

from smp.distributions.spreads import parameter_distribution
from smp.distributions.text import as_text, check_distribution, clocks_read
from smp.errors import ErrorMessage, ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, parse
from smp.model.conversion import in_own_unit
from smp.model.error_messages import ErrorList
from smp.model.model import (
    ModelData,
    ages_read,
    evaluation_order,
    groups_of,
    initial_probability_texts,
    names_in,
)
from smp.model.validation import validate
from smp.rounding import PROBABILITY_ROUNDING
from smp.statespace.space import checked_probability, checked_rate, named_timers, private_timer
from smp.statespace.units.values import fleet_of
from smp.statespace.variables import ranges_of

_Check = Callable[[Node, Collection[str]], object]


def all_errors(model: ModelData, has_gaps: bool = False) -> list[ErrorMessage]:
    """Every error that shows without building the states, including errors in the values.

    `has_gaps` says that parts of the model's file could not be read.
    """
    errors, values = ErrorList(model, has_gaps), ErrorList(model, has_gaps)
    model = in_own_unit(model, errors)
    structure = validate(model, errors)
    # Values are tried wherever the names are valid, so that one run reports both kinds of error.
    scope: dict[str, float] = {}
    valid = {k: v for k, v in model.parameters.items() if _is_valid(as_text(v), model.parameters)}
    try:
        order = evaluation_order(valid)
    except ModelError:
        return errors.found
    for name in order:
        if _is_valid(as_text(value := model.parameters[name]), scope):
            with errors.at("parameters", name):
                is_text = isinstance(value, str)
                scope[name] = evaluation.parameter(str(value), scope) if is_text else float(value)
    _check_distributions(model, scope, values)
    if model.step is not None and _is_valid(as_text(model.step), scope):
        check_step(model, scope, values)
    has_all_values = not errors.found and len(scope) == len(model.parameters)
    if has_all_values and not model.states:
        try:
            fleet_of(structure, scope) if structure else ranges_of(model, scope)
        except ModelError as error:
            values.include(error)
    elif model.states:
        listed_weights(model, scope, values, skip_invalid=True)
        initial_probabilities(model, scope, values, skip_invalid=True)
    check_requirements(model, scope, values)
    taken = {error.line for error in errors.found} - {None}
    return errors.found + [error for error in values.found if error.line not in taken]


def _is_valid(text: str | None, names: Collection[str], check: _Check = evaluation.check) -> bool:
    try:
        if text is not None:
            check(parse(text), names)
    except ModelError:
        return False
    return True


def _check_distributions(model: ModelData, scope: Scope, errors: ErrorList) -> None:
    timers = named_timers(model)
    for index, transition in enumerate(model.transitions):
        text = transition.holding or transition.clock
        if text and text not in model.clocks and "(" in text:
            timers.append(private_timer(model, index, text))
    for timer in timers:
        if _is_valid(timer.distribution, scope, check_distribution) and not timer.reads:
            with errors.at(*timer.path):
                timer.build(scope)
    for name, text in model.uncertain.items():
        if _is_valid(text, scope, check_distribution) and not clocks_read(text):
            with errors.at("uncertain", name):
                parameter_distribution(text, scope)


def check_requirements(model: ModelData, scope: Scope, errors: ErrorList) -> None:
    """Check the requirements of an imported file that depend on the parameters alone."""
    for requirement in model.provenance.requirements:
        is_known = all(name in scope for name in names_in(requirement.test))
        if is_known and not evaluation.evaluate(parse(requirement.test), scope):
            message = requirement.message.format(evaluation.number(requirement.value, scope))
            placed = ErrorMessage(message, model.provenance.file, requirement.line)
            errors.include(requirement.error_class(placed))


def check_step(model: ModelData, scope: Scope, errors: ErrorList) -> None:
    with errors.at("step"):
        if not 0 < (step := evaluation.number(as_text(model.step), scope)) < np.inf:
            raise ModelError(f"it is {step:g}; it must be finite and above 0")


def listed_weights(
    model: ModelData, scope: Scope, errors: ErrorList, skip_invalid: bool = False
) -> list[float]:
    """Each transition's rate or branching probability; NaN where an expression is skipped."""
    transitions, weights = model.transitions, [np.nan] * len(model.transitions)
    for index, transition in enumerate(transitions):
        rate, probability = transition.rate, transition.probability
        if rate is None and probability is None:
            weights[index] = 1.0
        elif not skip_invalid or (_is_valid(rate, scope) and _is_valid(probability, scope)):
            factor = np.nan
            with errors.at("transitions", index, "probability"):
                factor = checked_probability(probability, scope)
            with errors.at("transitions", index, "rate"):
                weights[index] = factor * checked_rate(rate or "1", scope)
    branches: dict[tuple[str, str | None, str | None], list[int]] = defaultdict(list)
    for option, members in groups_of(model).items():
        for index in members:
            if transitions[index].is_kernel or transitions[index].clock in model.clocks:
                branches[(*option, transitions[index].clock)].append(index)
    for (state, action, clock), members in branches.items():
        total = sum([weights[index] for index in members])
        if any(weights[k] and ages_read(transitions[k].probability) for k in members):
            continue  # probabilities that depend on an age are checked as the process runs
        if abs(total - 1) > PROBABILITY_ROUNDING and not errors.has_gaps:
            on_clock = f" on clock '{clock}'" if clock else ""
            on_clock += f" under the action '{action}'" if action else ""
            errors.add(
                ("transitions", members[0], "probability"),
                f"the probabilities of the transitions from '{state}'{on_clock} sum to "
                f"{total:.10g}; make them sum to 1",
            )
        elif total not in (0, 1):
            for index in members:
                weights[index] /= total
    return weights


def initial_probabilities(
    model: ModelData, scope: Scope, errors: ErrorList, skip_invalid: bool = False
) -> dict[str, float]:
    """The initial distribution of a listed model, without the states of probability 0."""
    probabilities = {}
    for name, text in initial_probability_texts(model).items():
        probabilities[name] = np.nan
        if not skip_invalid or _is_valid(text, scope):
            with errors.at("initial"):
                probabilities[name] = checked_probability(text, scope)
    total = sum(probabilities.values())
    if abs(total - 1) > PROBABILITY_ROUNDING and not errors.has_gaps:
        message = f"the initial probabilities sum to {total:.10g}; make them sum to 1"
        errors.add(("initial",), message)
    return {name: value / total for name, value in probabilities.items() if value > 0}
