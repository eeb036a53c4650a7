"""Curves over time where ages are carried, with errors from marching at two degrees."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from smp.arrays import Floats
from smp.engine.ages.averages import Query
from smp.engine.ages.axes import Axis, first_axis
from smp.engine.ages.marching import March
from smp.engine.ages.sites import Atlas, AxisKey
from smp.engine.ages.slabs import Pacing
from smp.engine.ages.steady import Plan, Steady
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
_GUIDE = Plan((4, 5), 60.0, 3e-7)  # the long run that places the panels
_LIFE_DEGREES, _LIFE_BUDGET = (3, 4), 1e8
_ALL_BUT = 1e-5  # the reliability past which the tail of the time to failure is extrapolated
_HEADROOM = 4.0  # since a panel that holds the oldest age needs its older nodes to be right too
_ZOOMS = 5  # each narrows a quantile 64 times


def _axes(atlas: Atlas, now: Floats, total: Floats, horizon: float) -> Mapping[AxisKey, Axis]:
    """Panels as the long run would have them, as far as ages can get by the horizon."""
    if atlas.dimension > 1:
        site = max(atlas.sites, key=lambda site: len(site.axes))
        names = clock_names(atlas.graph, sorted({v.clock for key in site.axes for v, _ in key}))
        raise NotExactError(f"curves over time would need the ages of {names} and the time as well")
    clocks, graph = atlas.clocks, atlas.graph
    oldest = max(atlas.chain.first_ages.values(), default=0) + horizon * clocks.speed.max(initial=1)
    oldest *= _HEADROOM
    axes = {key: first_axis(clocks, key) for key in atlas.axes}
    axes = {k: a.extended(oldest / a.edges[-1]) if a.is_open else a for k, a in axes.items()}
    states = np.pad(
        np.column_stack([np.ones(graph.size), now[:, -2:]]), ((0, len(graph.source)), (0, 0))
    )
    if axes:
        with suppress(NotExactError):  # there may be no long run
            axes = Steady(atlas, [Query(np.column_stack([states, total]))], _GUIDE).axes
    if clocks.outrun:
        return axes
    return {
        k: a._replace(edges=a.edges[: max(np.searchsorted(a.edges, oldest, "right") + 1, 2)])
        for k, a in axes.items()
    }


def floor_of(curves: Floats) -> Floats:
    """The error that will do for curves (time, ...), however small their value at some time."""
    return np.asarray(np.clip(_FLOOR_SHARE * np.fmax.reduce(np.abs(curves)), _ROUNDING, _FLOOR))


def _estimate(fine: Floats, rough: Floats, blur: Floats) -> Estimate:
    """From (probe, time, output). The last counts what the grid could not follow."""
    gaps, value = np.abs(fine - rough)[..., :-1], fine[0, :, :-1]
    doubt = np.abs(fine[0, :, -1:] * value.max(axis=0)) + (_SHARED_ERROR + blur[:, None]) * np.abs(
        value
    )
    return Estimate(value, 1.5 * gaps[0] + gaps.max(axis=0) + doubt)


def outputs_at(atlas: Atlas, now: Floats, total: Floats, times: Floats) -> Estimate:
    """(time, output): those of `now`, those of `total`, and the chance of having left the atlas."""
    pacing = Pacing(atlas, _axes(atlas, now, total, float(times.max())))
    probed = np.outer(_PROBES[: None if len(times) <= _MOST_PROBED else 1], times)
    rough, found, work = None, None, 0.0
    for degree in _DEGREES:
        if found is not None and 4 * work > _BUDGET:
            break
        march = March(
            atlas, pacing, degree, now, total, _BUDGET / (3 if rough is None else 1), _BLUR
        )
        fine, work = march.at(probed.ravel()).reshape(*probed.shape, -1), march.work
        if rough is not None:
            found = _estimate(fine, rough, march.missed * (times > march.smoothed))
            if (
                found.error <= np.maximum(_RELATIVE * np.abs(found.value), floor_of(found.value))
            ).all():
                break
        rough = fine
    assert found is not None
    worst = float(np.max(found.error / np.maximum(np.abs(found.value).max(axis=0), _FLOOR)))
    if not worst < _USELESS:
        raise NotExactError(f"over its ages and the time, refinement reached only {worst:.1e}")
    return found


class Lifetime:
    """The standard deviation and quantiles of the time until an atlas is left, given its mean."""

    def __init__(self, atlas: Atlas, mean: float) -> None:
        self.mean, graph = mean, atlas.graph
        self.scale = mean if mean < np.inf else float(atlas.clocks.scales.max())
        now, total = np.ones((graph.size, 1)), np.zeros((graph.size + len(graph.source), 0))
        pacing = Pacing(atlas, _axes(atlas, now, total, 1e3 * self.scale))
        self.marches = [
            March(atlas, pacing, d, now, total, _LIFE_BUDGET, _LIFE_BLUR) for d in _LIFE_DEGREES
        ]

    def _blur(self, times: Floats) -> Floats:
        """How far smoothing over the lattice may have moved some times."""
        march = self.marches[-1]
        moved = 10 * march.missed * np.maximum(times, self.scale)
        return np.where(
            times > march.smoothed, moved.clip(max=march.pacing.delays.max(initial=0)), 0
        )

    def _until(self, level: float) -> float:
        """A time by which the reliability has fallen to a level."""
        time = self.scale
        while self.marches[-1].at(np.array([time]))[0, 0] > level:
            if (time := 1.3 * time) > self.scale / MARGIN:
                raise NotExactError("failure is not certain, or its time has a heavy tail")
        return time

    def quantiles(self, shares: Sequence[float]) -> list[tuple[float, float]]:
        levels, found = 1 - np.array(shares), []
        top, rows = self._until(levels.min()), np.arange(len(shares))
        for march in self.marches:
            low, high = 0 * levels, top * (1.01 + 0 * levels)
            for _ in range(_ZOOMS):
                grid = np.linspace(low, high, 65, axis=1)
                reached = (
                    march.at(grid.ravel())[:, 0].reshape(grid.shape) <= levels[:, None] + _ROUNDING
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
        for march in self.marches:
            march.advance(end)
            edges = np.append(march.grid.edges[march.grid.edges < end], end)
            times = (edges[:-1, None] + np.outer(np.diff(edges), rule.nodes)).ravel()
            *lasting, before, last = np.maximum(march.at(np.append(times, [end / 2, end]))[:, 0], 0)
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
