"""Curves and queries of a discrete-time chain, from its twin."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smp.arrays import Floats, Mask, sums_by
from smp.engine.dtmc import DtmcSolution
from smp.engine.transient.lifetime import Lifetime
from smp.linalg.connectivity import sparse_matrix
from smp.model.parts import FAILED
from smp.model.queries import Basic
from smp.rounding import ROUNDING
from smp.solvers.exact_curves import shortfall, time_to_failure
from smp.solvers.exact_rewards import ExactRewardSolver
from smp.statespace.curves import CurveAnswer, CurveRequest, Outputs, TransientValues, outputs_of
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate
from smp.statespace.plain import step_clock
from smp.statespace.rewards import RewardStructure

_DEEPEST = 600.0  # the discount over one step, as an exponent, past which no later step counts


def step_of(chain: Chain) -> float:
    distribution = chain.distributions[step_clock(chain.model) or 0]
    assert distribution is not None
    return float(distribution.mean())


def _worth(span: Floats | float, discount: float) -> Floats:
    """That of 1 for each unit of time, over a span."""
    return np.asarray(-np.expm1(-discount * np.asarray(span)) / discount if discount else span)


class DtmcRewardSolver(ExactRewardSolver):
    @staticmethod
    def discounted(rewards: RewardStructure, discount: float) -> RewardStructure:
        """At this rate, the twin is ended within a step as often as a step is discounted."""
        if not discount:
            return rewards
        step = step_of(rewards.chain)
        rate = np.expm1(min(discount * step, _DEEPEST)) / step
        return rewards._replace(rates=rewards.rates * rate / discount).discounted(rate)

    def total(self, rewards: RewardStructure, horizon: float, discount: float) -> Estimate:
        if horizon == np.inf:
            return super().total(rewards, horizon, discount)
        twin, step = rewards.chain, step_of(rewards.chain)
        walk = DtmcSolution(twin, step, rewards.alive)
        (counts, rest), shares = walk.counts(np.array([horizon])), twin.weight * step
        columns = [(sign * rewards.rates).clip(0) for sign in (1, -1)]
        columns += [
            sums_by(twin.graph.source, shares * (sign * rewards.impulses).clip(0), twin.graph.size)
            for sign in (1, -1)
        ]
        now, before, now_error, before_error = walk.after(
            counts, np.column_stack(columns), discount
        )
        whole = np.repeat([_worth(step, discount), np.exp(-discount * step)], 2)
        part, signs = np.repeat([_worth(rest[0], discount), 0], 2), np.array([1, -1, 1, -1])
        value = before @ (signs * whole) + now @ (signs * part)
        return Estimate(value, before_error @ whole + now_error @ part)

    def survival(self, chain: Chain, time: float) -> tuple[Estimate, Estimate]:
        walk = DtmcSolution(chain, step_of(chain), chain.graph.status != FAILED)
        return walk.survival(walk.counts(np.array([time]))[0])

    def presence(self, chain: Chain, states: Mask, time: float) -> Estimate:
        outputs = Outputs({Basic.UP: states, Basic.NOT_UP: ~states}, {})
        return _course(chain, np.array([time]), outputs, False).up


def _course(twin: Chain, times: Floats, outputs: Outputs, each_state: bool) -> TransientValues:
    graph, walk = twin.graph, DtmcSolution(twin, step_of(twin))
    columns = [(sign * own).clip(0) for own in outputs.averaged.values() for sign in (1.0, -1.0)]
    columns += [
        sums_by(graph.source[a], twin.weight[a], graph.size) for a in outputs.counted.values()
    ]
    readings, shown = np.column_stack(columns), graph.size * each_state
    if shown:
        (rows, places), every = np.nonzero(readings), np.arange(shown)
        entries = np.append(readings[rows, places], np.ones(shown))
        ends = np.append(rows, every), np.append(places, len(columns) + every)
        readings = sparse_matrix(entries, *ends, (shown, len(columns) + shown))
    (counts, rest), split = walk.counts(times), 2 * len(outputs.averaged)
    found = walk.after(counts, readings)
    spans, sides = np.where(times > 0, times, 1)[:, None], []
    for now, before in found[..., : len(columns)].reshape(2, 2, len(times), -1):
        # Transitions count at the end of their step, and states all through it.
        begun = np.where(times > 0, rest, 1)[:, None] * (np.arange(len(columns)) < split)
        sides.append((walk.step * before + begun * now) / spans)
    (means, errors), averages = sides, {}
    for place, key in zip(range(0, split, 2), outputs.averaged):
        own = slice(place, place + 2)
        averages[key] = Estimate(means[:, own] @ [1, -1], errors[:, own].sum(axis=1))
    for place, key in enumerate(outputs.counted, split):
        averages[key] = Estimate(means[:, place], errors[:, place])

    def chances(places: int | slice) -> Estimate:
        return Estimate(found[0][:, places].clip(0, 1).T, found[2][:, places].T)

    states = chances(slice(len(columns), None)) if shown else None
    return TransientValues(chances(0), chances(2), states, averages)


def dtmc_curves(twin: Chain, request: CurveRequest) -> CurveAnswer:
    times, outputs = request.times, outputs_of(twin, request.rewards)
    course, life = _course(twin, times, outputs, request.each_state), Lifetime(twin)
    walk = DtmcSolution(twin, step_of(twin), life.alive)
    reliability, unreliability = walk.survival(walk.counts(times)[0])

    def deviation() -> tuple[float, float]:
        """The twin's steps vary in length, which adds the step times the mean to the variance."""
        spread, error = life.deviation
        if life.mean in (0, np.inf):
            return spread, error
        variance = spread**2 - walk.step * life.mean
        doubt = 2 * spread * error + error**2 + ROUNDING * spread**2
        own = np.sqrt(variance * (variance > doubt) + 0.0)
        return float(abs(own)), float(np.sqrt(own**2 + 2 * doubt) - own)

    def quantiles(shares: Sequence[float]) -> list[tuple[float, float]]:
        top = life.mean if life.mean < np.inf else life.moments.typical_time()
        return walk.quantiles(shares, 3 * top + walk.step, life.moments.chance())

    curves = {"A(t)": course.up, "R(t)": reliability, "1 - R(t)": unreliability}
    return CurveAnswer(
        course,
        reliability,
        unreliability,
        life.moments.mean,
        None,
        lambda: time_to_failure(life.moments.mean, deviation, quantiles, request.quantiles),
        [note for name, curve in curves.items() for note in shortfall(name, curve, times)],
    )
