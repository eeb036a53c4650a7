"""The curves of a system over time: by decomposition, and from its whole graph for the rest."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.errors import NotExactError, TooLargeError
from smp.expressions.syntax import Node
from smp.model.queries import Basic, Reward, is_impulse
from smp.rounding import MARGIN
from smp.solvers.decomposition.queries import Answers
from smp.solvers.exact_curves import shortfall, time_to_failure
from smp.solvers.systems import Decomposable
from smp.statespace.curves import CurveAnswer, CurveRequest, TransientValues
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate


class Factored(NamedTuple):
    """The curves that decomposition gives. The others are NaN."""

    answer: CurveAnswer
    declined: NotExactError | None  # why the reliability does not factor, if it does not


def average_up_to(answers: Answers, reward: Reward, times: Floats) -> Estimate:
    """The reward per unit of time over (0, t], and at time 0 its limit."""
    found, is_later = np.zeros((2, len(times))), times > 0
    if is_later.any():
        found[:, is_later] = np.divide(
            answers.accumulated(reward, times[is_later]), times[is_later]
        )
    if not is_later.all() and not is_impulse(reward):
        found[:, :1] = answers.at(reward, times[:1])
    elif not is_later.all():
        scale = min(answers.combine(answers.expression_of(reward)).time_scale, 1 / MARGIN)
        early = scale * np.array([MARGIN**2, MARGIN])
        (nearest, near), errors = np.divide(answers.accumulated(reward, early), early)
        found[:, 0] = nearest, errors[0] + abs(near - nearest)
    return Estimate(*found)


def undefined(shape: int | tuple[int, ...]) -> Estimate:
    return Estimate(np.full(shape, np.nan), np.full(shape, np.nan))


def factored_curves(answers: Answers, request: CurveRequest) -> Factored:
    """This raises NotExactError if even the availability does not factor."""
    times, unknown = request.times, undefined(len(request.times))
    up, not_up = (_over(answers.at(reward, times), times) for reward in (Basic.UP, Basic.NOT_UP))
    values = TransientValues(up, not_up, None, {})
    warnings = shortfall("A(t)", up, times)
    try:
        life = answers.first_passage(answers.structure.failed)
        gone, left = (_over(side, times) for side in life.combination.probability(times))
        mean = life.mean
    except (NotExactError, TooLargeError) as error:
        nothing = [(np.nan, np.nan)] * (2 + len(request.quantiles))
        answer = CurveAnswer(
            values, unknown, unknown, undefined(1), None, lambda: (nothing, []), warnings
        )
        return Factored(answer, NotExactError(*error.errors))

    def lifetime() -> tuple[list[tuple[float, float]], list[str]]:
        return time_to_failure(mean, life.deviation, life.quantiles, request.quantiles)

    warnings += shortfall("R(t)", left, times)
    return Factored(CurveAnswer(values, left, gone, mean, None, lifetime, warnings), None)


def _over(estimate: Estimate, times: Floats) -> Estimate:
    return Estimate(*(part + 0 * times for part in estimate))


def state_probabilities(system: Decomposable, answers: Answers, times: Floats) -> Estimate | None:
    """As products over the groups, where each state of the whole graph has its own indicators."""
    whole, composition = system.whole, system.composition
    if not isinstance(whole, Chain) or composition.definitions:
        return None
    space, variables = whole.graph.space, composition.fleet.variables
    columns = {
        node: space.average(Node("name", name), whole.scope) for node, name in variables.items()
    }
    if len(np.unique(np.array([*columns.values()]), axis=1).T) < space.count:
        return None
    value, bound = np.ones((2, space.count, len(times)))
    with suppress(NotExactError):
        for number, group in enumerate(composition.groups):
            process = answers.system.process(number, list(group.fleet.variables))
            ours = np.column_stack([columns[node] for node in group.fleet.variables])
            labels = np.unique(np.vstack([process.values, ours]), axis=0, return_inverse=True)[
                1
            ].ravel()
            found, errors = process.probabilities(labels[: len(process.values)], times)
            rows = labels[len(process.values) :]
            value, bound = value * found[rows], bound * (found + errors)[rows]
        return Estimate(value, bound - value)
    return None
