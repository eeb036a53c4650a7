"""State probabilities at given times, and averages over (0, t]."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from smp.arrays import Floats, Indices, Sparse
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
# Shares of a long run at which it is looked at again: in step with no cycle that it may have.
PROBES = (0.618, 0.853)
_DENSE_UP_TO = 1e5  # activities times outputs
_AT_THE_EDGE = 30  # a limit at time 0 may be that of a power, which a panel fits worst at its end
_DIED_OUT = 1e-12  # what may be left of an output whose long-run value is 0


def transient_values(
    chain: Chain, times: Floats, outputs: Outputs, each_state: bool
) -> TransientValues:
    """The outputs are the states, if wanted; then the averaged ones; then the counted ones."""
    shown = chain.graph.space.count if each_state else 0
    # Signed values are split, so that each output is a sum of positive terms.
    signed = {
        key: _signed(1.0 * values[chain.graph.owner]) for key, values in outputs.averaged.items()
    }
    columns = [part for parts in signed.values() for part in parts]
    matrix = _output_matrix(chain, shown, columns, outputs.counted.values())
    solution, found = _evolved(chain, matrix, np.append(times, 0.0), shown + 2)
    now, means = _normalised(solution, found, shown, shown + len(columns))
    averages, place = {}, shown
    for key in [*signed, *outputs.counted]:
        signs = np.array([1.0, -1.0][: len(signed.get(key, [key]))])
        own, place = slice(place, place + len(signs)), place + len(signs)
        averages[key] = Estimate(means.value[:, own] @ signs, means.error[:, own].sum(axis=1))
    states = Estimate(now.value[:, :shown].T, now.error[:, :shown].T) if shown else None
    up, down = (Estimate(now.value[:, place], now.error[:, place]) for place in (shown, shown + 1))
    return TransientValues(up, down, states, averages)


def accumulated_reward(rewards: RewardStructure, horizon: float) -> Estimate:
    """What is earned by a time, at time 0 included."""
    chain, alive = rewards.chain, rewards.alive
    structure, flows = structure_of(chain.graph), chain.weight * alive[chain.graph.source]
    outputs = np.zeros((structure.activities, 4))
    outputs[: len(alive), 0] = alive
    for column, sign in ((2, 1), (3, -1)):
        outputs[: len(alive), column] = (sign * rewards.rates * alive).clip(0)
        np.add.at(outputs[:, column], structure.driver, flows * (sign * rewards.impulses).clip(0))
    if alive.all():
        found = _evolved(chain, outputs, np.array([horizon]), 2)[1]
    else:
        solution = TransientSolution(chain, alive, outputs, from_initial(chain), horizon)
        found = solution.curves(np.array([horizon]), 0)
    parts, errors = found.total[:, 0, 2:].clip(0), found.total_error[:, 0, 2:]
    errors = errors + (found.drift[:, None] + NOISE) * parts
    return Estimate(parts[:, 0] - parts[:, 1], errors.sum(axis=1))


def _output_matrix(
    chain: Chain, shown: int, columns: list[Floats], counted: Iterable[Indices]
) -> Floats | Sparse:
    """(activity, output)."""
    graph, structure = chain.graph, structure_of(chain.graph)
    parts: list[tuple[Indices, Floats]] = [
        (np.flatnonzero(column), column[column > 0]) for column in columns
    ]
    parts += [(structure.driver[transitions], chain.weight[transitions]) for transitions in counted]
    rows, values = (np.concatenate(side) for side in zip(*parts))
    places = shown + np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    if shown:
        rows, places = np.append(rows, np.arange(graph.size)), np.append(places, graph.owner)
        values = np.append(values, np.ones(graph.size))
    shape = (structure.activities, shown + len(parts))
    if shape[0] * shape[1] >= _DENSE_UP_TO:
        return sparse_matrix(values, rows, places, shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (rows, places), values)
    return matrix


def _normalised(
    solution: TransientSolution, found: Curves, up: int, shares: int
) -> tuple[Estimate, Estimate]:
    """Values and averages (time, output), from curves whose last time is 0.

    Output `up` and the next sum to 1, and the first `shares` are averages over states.
    """
    now = np.maximum(found.now[:-1, 0], 0)
    total = np.maximum(found.total[:-1, 0] - found.total[-1, 0], 0)
    # Dividing by the total probability, and the total time, removes the drift of rounding.
    whole, elapsed = (part[:, up : up + 2].sum(axis=1, keepdims=True) for part in (now, total))
    started, elapsed = elapsed > 0, np.where(elapsed > 0, elapsed, 1)
    means = np.where(
        started, total / elapsed, 0 if started.all() else solution.opening_density()[0]
    )
    means[:, :shares] = np.where(started, means, now / whole)[:, :shares]
    # Except in states that gather probability as it drifts, so the leak that shows is added too.
    drift = np.minimum(found.drift[:-1, None], 1) ** 2 + np.abs(whole - 1)
    now_error = found.now_error[:-1, 0] + drift * now / whole
    mean_error = found.total_error[:-1, 0] / elapsed + (drift + NOISE) * np.where(started, means, 0)
    return Estimate(now / whole, now_error), Estimate(
        means, np.where(started, mean_error, _AT_THE_EDGE * now_error)
    )


def _evolved(
    chain: Chain, outputs: Floats | Sparse, times: Floats, pointwise: int
) -> tuple[TransientSolution, Curves]:
    """Curves at these times.

    Past very many periods the long run takes over, if it has been reached.
    """
    solution = TransientSolution(chain, None, outputs, from_initial(chain), times.max())
    if solution.renewal and times.max() > 30 * MANY_PERIODS * solution.renewal.shortest_period:
        run = SteadyStateSolution(Batch([chain]))
        cut, steady = MANY_PERIODS / max(float(run.pace.sum()), TINY), run.activity[0] @ outputs
        if 30 * cut < times.max():
            early = TransientSolution(chain, None, outputs, from_initial(chain), cut)
            found = early.curves(
                np.append(np.minimum(times, cut), np.multiply(PROBES, cut)), pointwise
            )
            now, total, now_error, total_error, drift = (part[:-2] for part in found)
            late = np.maximum(times - cut, 0)[:, None, None]
            checks = found.now[[int(times.argmax()), -2, -1], 0]
            # Rounding drifts all outputs together, so they are compared as shares.
            whole = checks[:, pointwise - 2 : pointwise].sum(axis=1, keepdims=True)
            gap = np.abs(checks / whole - steady).max(axis=0) + run.error[0] * steady
            if (gap <= CURVE_TOLERANCE * steady + _DIED_OUT * (steady == 0))[:pointwise].all():
                doubt = np.minimum(gap, CURVE_TOLERANCE * steady + _DIED_OUT)
                now = np.where(late > 0, steady, now)
                now_error = np.where(late > 0, doubt, now_error)
                return early, Curves(
                    now, total + late * steady, now_error, total_error + late * doubt, drift
                )
    return solution, solution.curves(times, pointwise)


def _signed(values: Floats) -> list[Floats]:
    return [np.maximum(values, 0), np.maximum(-values, 0)] if (values < 0).any() else [values]
