"""State probabilities at given times, and accumulated and average rewards over (0, t]."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from smp.arrays import Floats, Indices, Sparse, tallied
from smp.engine.batch import Batch
from smp.engine.regeneration.points import structure_of
from smp.engine.steady_state.renewal_reward import SteadyStateSolution
from smp.engine.transient.renewal_equation import Curves
from smp.engine.transient.solution import CURVE_TOLERANCE, TransientSolution, from_initial
from smp.linalg.connectivity import sparse_matrix
from smp.rounding import NOISE, TINY
from smp.statespace.curves import Outputs, TransientValues
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate
from smp.statespace.rewards import RewardStructure

MANY_PERIODS = 1e6
# Fractions of a time at which convergence is checked too, chosen to be out of step with any cycle.
PROBES = (0.618, 0.853)
_DENSE_UP_TO = 1e5  # activities times outputs
_AT_THE_EDGE = 30  # the factor on the error at time 0, where a polynomial fits a power worst
_DIED_OUT = 1e-12  # what may be left of an output whose steady-state value is 0


def transient_values(
    chain: Chain, times: Floats, outputs: Outputs, each_state: bool
) -> TransientValues:
    """The availability, the averages of `outputs` and, if wanted, each state's probability."""
    shown = chain.graph.space.count if each_state else 0
    # Signed values are split, so that each output is a sum of positive terms.
    signed = {key: _signed(1.0 * v[chain.graph.owner]) for key, v in outputs.averaged.items()}
    columns = [part for parts in signed.values() for part in parts]
    matrix = _output_matrix(chain, shown, columns, outputs.counted.values())
    solution, curves = _curves_at(chain, matrix, np.append(times, 0.0), shown + 2)
    now, means = _normalised(solution, curves, shown, shown + len(columns))
    averages, column = {}, shown
    for key in [*signed, *outputs.counted]:
        signs = np.array([1.0, -1.0][: len(signed.get(key, [key]))])
        span, column = slice(column, column + len(signs)), column + len(signs)
        averages[key] = Estimate(means.value[:, span] @ signs, means.error[:, span].sum(axis=1))
    states = Estimate(now.value[:, :shown].T, now.error[:, :shown].T) if shown else None
    up, down = (Estimate(now.value[:, k], now.error[:, k]) for k in (shown, shown + 1))
    return TransientValues(up, down, states, averages)


def accumulated_reward(rewards: RewardStructure, horizon: float) -> Estimate:
    """The expected reward accumulated up to a time, with any impulses at time 0."""
    chain, alive = rewards.chain, rewards.alive
    structure, flows = structure_of(chain.graph), chain.weight * alive[chain.graph.source]
    outputs = np.zeros((structure.activities, 4))
    outputs[: len(alive), 0] = alive
    for column, sign in ((2, 1), (3, -1)):
        outputs[: len(alive), column] = (sign * rewards.rates * alive).clip(0)
        np.add.at(outputs[:, column], structure.driver, flows * (sign * rewards.impulses).clip(0))
    if alive.all():
        curves = _curves_at(chain, outputs, np.array([horizon]), 2)[1]
    else:
        solution = TransientSolution(chain, alive, outputs, from_initial(chain), horizon)
        curves = solution.curves(np.array([horizon]), 0)
    parts, errors = curves.total[:, 0, 2:].clip(0), curves.total_error[:, 0, 2:]
    errors = errors + (curves.drift[:, None] + NOISE) * parts
    return Estimate(parts[:, 0] - parts[:, 1], errors.sum(axis=1))


def _output_matrix(
    chain: Chain, shown: int, columns: list[Floats], counted: Iterable[Indices]
) -> Floats | Sparse:
    """The weights (activity, output): `shown` states, then `columns`, then the counts."""
    graph, structure = chain.graph, structure_of(chain.graph)
    parts: list[tuple[Indices, Floats]] = [(np.flatnonzero(c), c[c > 0]) for c in columns]
    parts += [(structure.driver[transitions], chain.weight[transitions]) for transitions in counted]
    rows, values = (np.concatenate(side) for side in zip(*parts))
    outputs = shown + np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    if shown:
        rows, outputs = np.append(rows, np.arange(graph.size)), np.append(outputs, graph.owner)
        values = np.append(values, np.ones(graph.size))
    shape = (structure.activities, shown + len(parts))
    if shape[0] * shape[1] >= _DENSE_UP_TO:
        return sparse_matrix(values, rows, outputs, shape)
    return np.asarray(tallied(shape, values[None], rows, outputs)[0])


def _normalised(
    solution: TransientSolution, curves: Curves, up: int, state_outputs: int
) -> tuple[Estimate, Estimate]:
    """The values and averages (time, output), from curves whose last time is 0.

    Outputs `up` and `up + 1` sum to 1. The first `state_outputs` are rewards on states, not counts.
    """
    now = np.maximum(curves.now[:-1, 0], 0)
    total = np.maximum(curves.total[:-1, 0] - curves.total[-1, 0], 0)
    # Dividing by the total probability, and the total time, removes the drift of rounding.
    whole, elapsed = (part[:, up : up + 2].sum(axis=1, keepdims=True) for part in (now, total))
    started, elapsed = elapsed > 0, np.where(elapsed > 0, elapsed, 1)
    at_zero = 0 if started.all() else solution.opening_density()[0]
    means = np.where(started, total / elapsed, at_zero)
    means[:, :state_outputs] = np.where(started, means, now / whole)[:, :state_outputs]
    # Normalising is inexact for states that accumulate probability, so the drift is added to the
    # error.
    drift = np.minimum(curves.drift[:-1, None], 1) ** 2 + np.abs(whole - 1)
    now_error = curves.now_error[:-1, 0] + drift * now / whole
    rounding = (drift + NOISE) * np.where(started, means, 0)
    mean_error = curves.total_error[:-1, 0] / elapsed + rounding
    mean_error = np.where(started, mean_error, _AT_THE_EDGE * now_error)
    return Estimate(now / whole, now_error), Estimate(means, mean_error)


def _curves_at(
    chain: Chain, outputs: Floats | Sparse, times: Floats, pointwise: int
) -> tuple[TransientSolution, Curves]:
    """The curves at these times.

    After very many periods the steady state is used, provided that it has been reached.
    """
    solution = TransientSolution(chain, None, outputs, from_initial(chain), times.max())
    if solution.renewal and times.max() > 30 * MANY_PERIODS * solution.renewal.shortest_period:
        run = SteadyStateSolution(Batch([chain]))
        cut = MANY_PERIODS / max(float(run.renewal_rates.sum()), TINY)
        steady = run.activity[0] @ outputs
        if 30 * cut < times.max():
            early = TransientSolution(chain, None, outputs, from_initial(chain), cut)
            probed = np.append(np.minimum(times, cut), np.multiply(PROBES, cut))
            curves = early.curves(probed, pointwise)
            now, total, now_error, total_error, drift = (part[:-2] for part in curves)
            late = np.maximum(times - cut, 0)[:, None, None]
            checks = curves.now[[int(times.argmax()), -2, -1], 0]
            # Rounding scales all the outputs alike, so they are normalised before the comparison.
            whole = checks[:, pointwise - 2 : pointwise].sum(axis=1, keepdims=True)
            gap = np.abs(checks / whole - steady).max(axis=0) + run.error[0] * steady
            if (gap <= CURVE_TOLERANCE * steady + _DIED_OUT * (steady == 0))[:pointwise].all():
                bound = np.minimum(gap, CURVE_TOLERANCE * steady + _DIED_OUT)
                now = np.where(late > 0, steady, now)
                now_error = np.where(late > 0, bound, now_error)
                total, total_error = total + late * steady, total_error + late * bound
                return early, Curves(now, total, now_error, total_error, drift)
    return solution, solution.curves(times, pointwise)


def _signed(values: Floats) -> list[Floats]:
    return [np.maximum(values, 0), np.maximum(-values, 0)] if (values < 0).any() else [values]
