"""Curves over time where ages are carried, with errors from marching at two degrees."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from smp.arrays import Floats
from smp.engine.ages.averages import RateQuery
from smp.engine.ages.axes import Axis, first_axis
from smp.engine.ages.modes import AgeProcess, AxisKey
from smp.engine.ages.steady_state import RefinementPlan, SteadyRates
from smp.engine.ages.time_grid import StepSizes
from smp.engine.ages.time_stepping import TimeStepper
from smp.engine.kernel.mesh import gauss
from smp.engine.regeneration.points import clock_names
from smp.errors import NotExactError
from smp.rounding import MARGIN
from smp.statespace.measures import Estimate

_DEGREES = (4, 5, 6, 8, 10)
_PROBES = (1, 0.97, 0.91)  # shares of each time, lest two degrees agree at it by chance
_MOST_PROBED = 500
_RELATIVE = 1e-6  # the aim, down to the floor below
_FLOOR, _FLOOR_SHARE = 2e-7, 1e-4  # an error below both, the second beside its curve, will do
_BLUR, _LIFE_BLUR = 1e-7, 2e-4  # relative: corners that may be smoothed over
_USELESS = 1e-3  # an error beside a curve's greatest value, which simulation can match
_BUDGET = 3e8  # values of integrands, for one march
_ROUNDING = 1e-12
_SHARED_ERROR = 1.5e-7  # relative: degrees share their first slabs, so their gap may not show this
_GUIDE = RefinementPlan((4, 5), 60.0, 3e-7)  # the long run that places the panels
_LIFE_DEGREES, _LIFE_BUDGET = (3, 4), 1e8
_ALL_BUT = 1e-5  # the reliability past which the tail of the time to failure is extrapolated
_HEADROOM = 4.0  # since a panel that holds the oldest age needs its older nodes to be right too
_ZOOMS = 5  # each narrows a quantile 64 times


def _axes(
    process: AgeProcess, now: Floats, total: Floats, horizon: float
) -> Mapping[AxisKey, Axis]:
    """Panels as the long run would have them, as far as ages can get by the horizon."""
    if process.dimension > 1:
        mode = max(process.modes, key=lambda mode: len(mode.axes))
        names = clock_names(process.graph, sorted({v.clock for key in mode.axes for v, _ in key}))
        raise NotExactError(f"curves over time would need the ages of {names} and the time as well")
    clocks, graph = process.clocks, process.graph
    oldest = max(process.chain.first_ages.values(), default=0) + horizon * clocks.speed.max(
        initial=1
    )
    oldest *= _HEADROOM
    axes = {key: first_axis(clocks, key) for key in process.axes}
    axes = {k: a.extended(oldest / a.edges[-1]) if a.is_open else a for k, a in axes.items()}
    states = np.pad(
        np.column_stack([np.ones(graph.size), now[:, -2:]]), ((0, len(graph.source)), (0, 0))
    )
    if axes:
        with suppress(NotExactError):  # there may be no long run
            axes = SteadyRates(process, [RateQuery(np.column_stack([states, total]))], _GUIDE).axes
    if clocks.outrun:
        return axes
    return {
        k: a._replace(edges=a.edges[: max(np.searchsorted(a.edges, oldest, "right") + 1, 2)])
        for k, a in axes.items()
    }


def absolute_tolerance(curves: Floats) -> Floats:
    """The error that will do for curves (time, ...), however small their value at some time."""
    return np.asarray(np.clip(_FLOOR_SHARE * np.fmax.reduce(np.abs(curves)), _ROUNDING, _FLOOR))


def _estimate(fine: Floats, rough: Floats, blur: Floats) -> Estimate:
    """From (probe, time, output). The last counts what the grid could not follow."""
    gaps, value = np.abs(fine - rough)[..., :-1], fine[0, :, :-1]
    doubt = np.abs(fine[0, :, -1:] * value.max(axis=0)) + (_SHARED_ERROR + blur[:, None]) * np.abs(
        value
    )
    return Estimate(value, 1.5 * gaps[0] + gaps.max(axis=0) + doubt)


def outputs_at(process: AgeProcess, now: Floats, total: Floats, times: Floats) -> Estimate:
    """(time, output): the outputs `now`, the outputs `total`, and the probability of absorption."""
    step_sizes = StepSizes(process, _axes(process, now, total, float(times.max())))
    probed = np.outer(_PROBES[: None if len(times) <= _MOST_PROBED else 1], times)
    rough, found, work = None, None, 0.0
    for degree in _DEGREES:
        if found is not None and 4 * work > _BUDGET:
            break
        stepper = TimeStepper(
            process, step_sizes, degree, now, total, _BUDGET / (3 if rough is None else 1), _BLUR
        )
        fine, work = stepper.at(probed.ravel()).reshape(*probed.shape, -1), stepper.work
        if rough is not None:
            found = _estimate(fine, rough, stepper.missed * (times > stepper.smoothed))
            if (
                found.error
                <= np.maximum(_RELATIVE * np.abs(found.value), absolute_tolerance(found.value))
            ).all():
                break
        rough = fine
    assert found is not None
    worst = float(np.max(found.error / np.maximum(np.abs(found.value).max(axis=0), _FLOOR)))
    if not worst < _USELESS:
        raise NotExactError(f"over its ages and the time, refinement reached only {worst:.1e}")
    return found


class AgeLifetime:
    """The standard deviation and quantiles of the time until a process is left, given its mean."""

    def __init__(self, process: AgeProcess, mean: float) -> None:
        self.mean, graph = mean, process.graph
        self.scale = mean if mean < np.inf else float(process.clocks.scales.max())
        now, total = np.ones((graph.size, 1)), np.zeros((graph.size + len(graph.source), 0))
        step_sizes = StepSizes(process, _axes(process, now, total, 1e3 * self.scale))
        self.steppers = [
            TimeStepper(process, step_sizes, d, now, total, _LIFE_BUDGET, _LIFE_BLUR)
            for d in _LIFE_DEGREES
        ]

    def _blur(self, times: Floats) -> Floats:
        """How far smoothing over the lattice may have moved some times."""
        stepper = self.steppers[-1]
        moved = 10 * stepper.missed * np.maximum(times, self.scale)
        return np.where(
            times > stepper.smoothed, moved.clip(max=stepper.step_sizes.delays.max(initial=0)), 0
        )

    def _until(self, level: float) -> float:
        """A time by which the reliability has fallen to a level."""
        time = self.scale
        while self.steppers[-1].at(np.array([time]))[0, 0] > level:
            if (time := 1.3 * time) > self.scale / MARGIN:
                raise NotExactError("failure is not certain, or its time has a heavy tail")
        return time

    def quantiles(self, shares: Sequence[float]) -> list[tuple[float, float]]:
        levels, found = 1 - np.array(shares), []
        top, rows = self._until(levels.min()), np.arange(len(shares))
        for stepper in self.steppers:
            low, high = 0 * levels, top * (1.01 + 0 * levels)
            for _ in range(_ZOOMS):
                grid = np.linspace(low, high, 65, axis=1)
                reached = (
                    stepper.at(grid.ravel())[:, 0].reshape(grid.shape)
                    <= levels[:, None] + _ROUNDING
                )
                after = np.where(reached.any(axis=1), reached.argmax(axis=1), 64)
                low, high = grid[rows, np.maximum(after - 1, 0)], grid[rows, after]
            found.append(high)
        errors = (
            3 * np.abs(found[1] - found[0]) + (high - low) + _RELATIVE * high + self._blur(high)
        )
        return list(zip(high.tolist(), errors.tolist()))

    def deviation(self) -> tuple[float, float]:
        if self.mean == np.inf:
            return np.inf, 0.0
        end, rule, found = self._until(_ALL_BUT), gauss(6), []
        for stepper in self.steppers:
            stepper.advance(end)
            edges = np.append(stepper.grid.edges[stepper.grid.edges < end], end)
            times = (edges[:-1, None] + np.outer(np.diff(edges), rule.nodes)).ravel()
            *lasting, before, last = np.maximum(
                stepper.at(np.append(times, [end / 2, end]))[:, 0], 0
            )
            masses = lasting * np.outer(np.diff(edges), rule.weights).ravel()
            # Beyond the end the hazard is taken as constant.
            stay = end / 2 / np.log(max(before / max(last, _ROUNDING), 1 + MARGIN))
            if stay > end / 3 and last > _ALL_BUT / 100:
                raise NotExactError("it has a heavy tail")
            tail = 2 * last * min(stay, end) * (end + min(stay, end))
            found.append(2 * masses @ times + tail - (masses.sum() + last * min(stay, end)) ** 2)
        spread = np.sqrt(max(found[1], 0))
        doubt = 3 * abs(found[1] - found[0]) + 2 * tail + _RELATIVE * self.mean**2
        doubt += spread * self._blur(np.array(end)) * min(1, 3 * self.scale / end)
        return float(spread), float(np.sqrt(spread**2 + 2 * doubt) - spread)
