"""State probabilities, averages over (0, t], reliability, and quantiles of the time to failure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smp.arrays import Array, Sparse
from smp.engine.batch import Batch
from smp.engine.evolution import Evolution, from_initial, time_in
from smp.engine.failure import TimeToFailure
from smp.engine.kernel import kernel_of
from smp.engine.long_run import LongRun
from smp.engine.renewal import DRIFT, Curves
from smp.engine.structure import structure_of
from smp.linalg.graphs import sparse_matrix
from smp.model.graph import Chain
from smp.model.measures import Course, Estimate, Quantity
from smp.model.model import FAILED

_MANY_PERIODS = 1e6


def course_of(
    chain: Chain,
    times: Array,
    averaged: Mapping[Quantity, Array],
    counted: Mapping[Quantity, Array],
    each_state: bool,
) -> Course:
    """`averaged` holds values over the user's states, and `counted` sets of arrows.

    The first two of `averaged` must be the up states and all the others.
    """
    graph, structure = chain.graph, structure_of(chain.graph)
    shown = graph.space.count if each_state else 0
    # Signed values are split, so that each output is a sum of positive terms.
    columns = [part for values in averaged.values() for part in _signed(values[graph.owner] * 1.0)]
    parts = [(np.flatnonzero(column), column[column > 0]) for column in columns]
    parts += [(structure.driver[arrows], chain.weight[arrows]) for arrows in counted.values()]
    rows, values = (np.concatenate(side) for side in zip(*parts))
    places = shown + np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    if shown:
        rows, places = np.append(rows, np.arange(graph.size)), np.append(places, graph.owner)
        values = np.append(values, np.ones(graph.size))
    shape = (structure.activities, shown + len(parts))
    if shape[0] * shape[1] < 1e5:
        outputs = np.zeros(shape)
        np.add.at(outputs, (rows, places), values)
    else:
        outputs = sparse_matrix(values, rows, places, shape)
    evolution, found = _evolved(chain, outputs, np.append(times, 0.0), shown + 2)
    now, total = (
        np.maximum(found.now[:-1, 0], 0),
        np.maximum(found.total[:-1, 0] - found.total[-1, 0], 0),
    )
    # Dividing by the total probability, and the total time, removes the drift of rounding.
    whole, elapsed = (
        part[:, shown : shown + 2].sum(axis=1, keepdims=True) for part in (now, total)
    )
    started, elapsed = elapsed > 0, np.where(elapsed > 0, elapsed, 1)
    means = np.where(
        started, total / elapsed, evolution.opening_density()[0] if not started.all() else 0
    )
    means[:, : shown + len(columns)] = np.where(started, means, now)[:, : shown + len(columns)]
    drift = np.minimum(found.drift[:-1, None], 1) ** 2
    now = now / whole
    now_error = (
        found.now_error[:-1, 0]
        + (np.abs(whole - 1) * (found.drift[:-1, None] < 1e-10) + drift) * now
    )
    mean_error = np.where(
        started,
        found.total_error[:-1, 0] / elapsed + (drift + 1e-14) * np.where(started, means, 0),
        0,
    )
    averages, place = {}, shown
    for key, weights in [*averaged.items(), *((key, np.zeros(1)) for key in counted)]:
        width = 1 + bool((weights < 0).any())
        signs = np.array([1.0, -1.0][:width])
        averages[key] = Estimate(
            means[:, place : place + width] @ signs,
            mean_error[:, place : place + width].sum(axis=1),
        )
        place += width
    states = Estimate(now[:, :shown].T, now_error[:, :shown].T) if shown else None
    up, down = (Estimate(now[:, place], now_error[:, place]) for place in (shown, shown + 1))
    return Course(up, down, states, averages)


def _evolved(
    chain: Chain, outputs: Array | Sparse, times: Array, pointwise: int
) -> tuple[Evolution, Curves]:
    """Curves at these times.

    Past very many periods the long run takes over, if it has been reached.
    """
    evolution = Evolution(chain, None, outputs, from_initial(chain), times.max())
    if evolution.renewal and times.max() > 30 * _MANY_PERIODS * evolution.renewal.shortest_period:
        run = LongRun(Batch([chain]))
        cut, steady = _MANY_PERIODS / max(float(run.pace.sum()), 1e-300), run.activity[0] @ outputs
        if 30 * cut < times.max():
            early = Evolution(chain, None, outputs, from_initial(chain), cut)
            found = early.curves(
                np.append(np.minimum(times, cut), [0.618 * cut, 0.853 * cut]), pointwise
            )
            now, total, now_error, total_error, drift = (part[:-2] for part in found)
            late, checks = (
                np.maximum(times - cut, 0)[:, None, None],
                found.now[[int(times.argmax()), -2, -1], 0],
            )
            # Rounding drifts all outputs together, so they are compared as shares.
            whole = checks[:, pointwise - 2 : pointwise].sum(axis=1, keepdims=True)
            gap = np.abs(checks / whole - steady).max(axis=0) + run.error[0] * steady
            if (gap <= 1e-7 * steady + 1e-12 * (steady == 0))[:pointwise].all():
                doubt = np.minimum(gap, 1e-7 * steady + 1e-12)
                now, now_error = (
                    np.where(late > 0, steady, now),
                    np.where(late > 0, doubt, now_error),
                )
                return early, Curves(
                    now, total + late * steady, now_error, total_error + late * doubt, drift
                )
    return evolution, evolution.curves(times, pointwise)


def _signed(values: Array) -> list[Array]:
    return [np.maximum(values, 0), np.maximum(-values, 0)] if (values < 0).any() else [values]


class Quantile(NamedTuple):
    value: float
    error: float


class Lifetime:
    """The law of the time to system failure."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.alive = chain, chain.graph.status != FAILED

    @cached_property
    def moments(self) -> TimeToFailure:
        batch = Batch([self.chain])
        return TimeToFailure(batch, kernel_of(batch))

    @cached_property
    def deviation(self) -> tuple[float, float]:
        return self.moments.deviation()

    def _evolution(self, horizon: float) -> Evolution:
        return Evolution(
            self.chain,
            self.alive,
            time_in(self.chain, self.alive),
            from_initial(self.chain),
            horizon,
        )

    def _exponential_gap(self) -> float:
        """A bound on the distance from an exponential law, where failure is a rare event."""
        mean, visits = float(self.moments.mean.value[0]), self.moments.visits
        if (
            visits is None
            or not 0 < mean < np.inf
            or self.chain.graph.is_markov
            or visits.sum() < 1e6
        ):
            return np.inf
        deviation, error = self.deviation
        return 10 * (abs(deviation / mean - 1) + error / mean)

    def reliability(
        self, times: Array, evolution: Evolution | None = None, tolerance: float = 1e-7
    ) -> Estimate:
        if not self.chain.graph.failures.size:
            return Estimate(
                np.full(len(times), from_initial(self.chain)[0] @ self.alive), 0 * times
            )
        mean, visits = float(self.moments.mean.value[0]), self.moments.visits
        periods = times * (visits.sum() / mean if visits is not None and mean else 0)
        # Rounding in millions of periods swamps the leak to failure, but the limit law holds.
        late = periods > 3 * _MANY_PERIODS
        late &= bool(late.any()) and self._exponential_gap() < np.minimum(DRIFT * periods, 1e-3)
        early = np.where(late, 0, times)
        found = (evolution or self._evolution(early.max())).curves(early, 1, tolerance)
        values = np.nan_to_num(found.now[:, 0, 0]).clip(0, 1)
        errors = np.nan_to_num(found.now_error[:, 0, 0], nan=1)
        errors += found.drift * np.where(found.drift < 0.1, values, 1)
        if late.any():
            values[late] = np.exp(-times[late] / mean)
            errors[late] = self._exponential_gap() * values[late] * (1 + times[late] / mean) ** 2
        return Estimate(values, np.minimum(errors, 1))

    def quantiles(self, shares: Sequence[float]) -> list[Quantile]:
        """The least times by which these shares have failed."""
        mean, wanted = float(self.moments.mean.value[0]), 1 - np.array(shares)
        if mean == 0 or not self.chain.graph.failures.size:
            alive = self.reliability(np.zeros(1)).value[0]
            return [Quantile(0.0 if alive <= level else np.inf, 0.0) for level in wanted]
        if (gap := self._exponential_gap()) < 1e-7:
            return [Quantile(-mean * np.log(level), gap * mean / level) for level in wanted]
        ever = self.moments.chance()
        found = [Quantile(np.inf, 0.0)] * len(wanted)
        chosen = np.flatnonzero(1 - wanted < ever * (1 - 1e-9))
        if len(chosen):
            for place, quantile in zip(chosen, self._search(wanted[chosen], mean)):
                found[place] = quantile
        return found

    def _search(self, levels: Array, mean: float) -> list[Quantile]:
        top = 2 * mean if mean < np.inf else self.moments.typical_time()
        for _ in range(40):
            evolution = self._evolution(top)
            evolution.budget /= 20
            if self.reliability(np.array([top]), evolution, 1e-5).value[0] <= levels.min():
                break
            top *= 4
        rows, level = np.arange(len(levels)), levels[:, None] * (1 + 1e-12)
        grid = np.tile(np.append(0, top * 4.0 ** np.arange(-15, 1)), (len(levels), 1))
        for _ in range(5):
            values, errors = (
                part.reshape(grid.shape) for part in self.reliability(grid.ravel(), evolution, 1e-6)
            )
            after = np.where(
                (values <= level).any(axis=1), np.argmax(values <= level, axis=1), grid.shape[1] - 1
            )
            before = np.maximum(after - 1, 0)
            low, high = grid[rows, before], grid[rows, after]
            grid = np.linspace(low, high, 65, axis=1)
        fall = values[rows, before] - values[rows, after]
        with np.errstate(all="ignore"):
            doubt = np.where(fall > 0, np.minimum(errors[rows, after] / fall, 1e7), 0)
        return [
            Quantile(*pair) for pair in zip(high.tolist(), ((high - low) * (1 + doubt)).tolist())
        ]
