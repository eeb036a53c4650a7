"""Rows of the chain of nodes: where sojourns land, and what they do on the way.

On each segment, Gauss's rule integrates the target's basis polynomials against the density of each
exit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from smp.arrays import Floats, Indices, Numbers, sums_by
from smp.engine.ages.axes import Grid
from smp.engine.ages.modes import ABSORBED, AGE, AxisKey, ClockVariable, Exit
from smp.engine.ages.segments import QuadratureRule, Segments, segments_of
from smp.engine.ages.sojourn import RunningClock, Sojourn, SojournChain
from smp.engine.kernel.mesh import gauss
from smp.engine.transient.piecewise import legendre
from smp.errors import ModelError
from smp.rounding import MARGIN, NOISE, SAME_INSTANT, SHARE_ROUNDING, TINY
from smp.statespace.ages import formula_error, is_faulty, shares_error
from smp.statespace.space import Formula

_OLDEST = 1e8  # a cumulative hazard whose differences are still good to 1e-7


@dataclass
class Rows:
    """Sparse entries, as lists of (rows, columns, values).

    Activities are the times in the states, and then the counts of the transitions.
    """

    onward: list[tuple[Indices, Indices, Floats]] = field(default_factory=list)
    activities: list[tuple[Indices, Indices, Floats]] = field(default_factory=list)
    present: list[tuple[Indices, Indices, Floats]] = field(default_factory=list)  # at the horizon
    # For each row, the chance of something that must hardly ever happen.
    beyond: dict[AxisKey, Floats] = field(default_factory=dict)  # landing past an axis's end
    troubles: list[tuple[Floats, ModelError]] = field(default_factory=list)
    gone: Floats = field(default_factory=lambda: np.zeros(0))
    lost: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # given up: chance, and time
    work: int = 0


class RowIntegrator:
    """The rows of some points of a mode. If there is a time `to_go`, sojourns end with it."""

    def __init__(
        self,
        grid: Grid,
        route: SojournChain,
        points: Floats,
        rule: QuadratureRule,
        to_go: Floats | None = None,
        slabs: Floats | None = None,
    ) -> None:
        self.grid, self.route, self.rule, self.to_go, self.slabs = grid, route, rule, to_go, slabs
        self.sojourn, self.count, self.mode = Sojourn(route, points), len(points), route.mode
        self.chain, self.graph = route.clocks.chain, route.clocks.graph
        self.rows = Rows(gone=np.zeros(self.count), lost=np.zeros((2, self.count)))
        self.ended = np.zeros(self.count)

    def result(self) -> Rows:
        every, rows = np.arange(self.count), self.rows
        self.segments = segments = segments_of(
            self.sojourn, self.grid, self.rule, self.to_go, self.slabs
        )
        self._continuous(segments)
        for runner in self.sojourn.runners:
            self._atoms(runner)
            if (too_old := runner.spent > _OLDEST).any():
                reason = "grows so old that its hazard is lost to rounding"
                rows.troubles.append(
                    (1.0 * too_old, self.route.clocks.refusal(runner.clock, reason))
                )
        last = np.zeros(self.count)
        last[segments.row] = segments.high
        stop = last if self.to_go is None else self.to_go
        left = self._lasting(every, stop[:, None], self.sojourn.runners)[..., None] * self._staying(
            every, stop[:, None]
        )
        if self.to_go is None:
            rows.lost[:] = left.sum(axis=(1, 2)) * np.array([np.ones(self.count), last])
        else:
            rows.present.append((every[:, None], np.array(self.mode.states), left[:, 0]))
        # Quadrature misses a sum of 1 by a little, which many sojourns would compound.
        total = self.ended + left.sum(axis=(1, 2))
        for own, _, values in (*rows.onward, *rows.activities, *rows.present):
            values /= np.where(total > 0, total, 1)[own]
        rows.gone /= np.where(total > 0, total, 1)
        return rows

    def _lasting(self, rows: Indices, times: Floats, runners: list[RunningClock]) -> Floats:
        return np.asarray(np.exp(-sum((own.hazard(rows, times) for own in runners), 0 * times)))

    def _staying(self, rows: Indices, times: Floats) -> Floats:
        """(row, instant, state): each state's chance by the rates alone, at ends of segments."""
        staying, segments = self.route.occupancy(times, self.sojourn.shortest), self.segments
        if self.route.varying:
            ended = np.zeros(self.count)
            ended[rows] = times[:, 0]
            passed = segments.low + segments.high < 2 * ended[segments.row]
            hazard = sums_by(segments.row, self._hazards * passed, self.count)
            staying *= np.exp(-hazard[rows])[:, None, None]
        return staying

    def _continuous(self, segments: Segments) -> None:
        rule, row, runners = gauss(self.rule.instants), segments.row, self.sojourn.runners
        times, width = segments.at(rule.nodes), segments.high - segments.low
        self.rows.work = times.size * (len(runners) + sum(map(len, self.mode.exits.values())))
        staying = self.route.occupancy(times, self.sojourn.shortest)
        masses = width[:, None] * rule.weights
        if self.route.varying:
            rates = self.sojourn.varying_rate(row, times) * width[:, None]
            self._hazards = rates @ rule.weights
            # In a steep late segment the polynomial may swing, so it is held to what is possible.
            within = (rates @ rule.running).clip(0, self._hazards[:, None])
            staying *= np.exp(-segments.before(self._hazards)[:, None] - within)[..., None]
        courses = {own: self._course(own, segments, times) for own in runners}
        alive = reduce(np.multiply, (lasting for lasting, _ in courses.values()), masses)
        spent = np.einsum("sq,sqm->sm", alive, staying)
        self.rows.activities.append(_by_row(row, np.array(self.mode.states), spent))
        self._leave(-1, None, row, times, alive, staying)
        for own, (_, density) in courses.items():
            if density is not None:
                others = (lasting for other, (lasting, _) in courses.items() if other is not own)
                flow = reduce(np.multiply, others, density * masses)
                self._leave(own.clock, None, row, times, flow, staying)

    def _course(
        self, runner: RunningClock, segments: Segments, times: Floats
    ) -> tuple[Floats, Floats | None]:
        """A clock's survival and density at the instants of each segment."""
        hazards, rule = segments.hazards(runner).clip(max=_OLDEST), gauss(self.rule.instants)
        lasting, width = np.exp(-hazards[:, :1]), (segments.high - segments.low)[:, None]
        if not runner.distributions.has_density:
            return lasting, None
        density = runner.density(segments.row, times)
        # The true mass of a segment mends what the rule misses beside a singular point.
        found, left = density @ rule.weights[:, None] * width, np.exp(-hazards[:, 1:])
        true = -lasting * np.expm1(hazards[:, :1] - hazards[:, 1:])
        if runner.distributions.has_atoms:
            atom = runner.mass(segments.row, segments.high[:, None])
            true, left = np.maximum(true - atom, 0), left + atom
        noise = NOISE * (1 + runner.spent[segments.row, None] + hazards[:, :1]) * lasting
        mended = ((np.abs(true - found) > noise) & (found > 0))[:, 0]
        density[mended] *= true[mended] / found[mended]
        # Summing the density is far cheaper than most distributions' own survival, and as good.
        to_come = density @ (rule.weights[:, None] - rule.running) * width
        return np.minimum(left + np.maximum(to_come, 0), lasting), density

    def _instants(self, runner: RunningClock) -> Iterator[tuple[int | None, Floats]]:
        """The exits by which a clock may fire at a definite time, and that time in each row."""
        clocks, ways = (
            self.route.clocks,
            {w.atom for w in self.mode.exits if w.clock == runner.clock},
        )
        atoms, now = clocks.atoms[runner.clock], np.where(runner.is_due, 0.0, -1.0)
        if runner.is_due.any():
            yield next((way for way in (-1, None, len(atoms) - 1) if way in ways), -1), now
        if runner.distributions.has_atoms:
            is_fixed = runner.clock not in clocks.reads
            times = runner.until(atoms[None] if is_fixed else runner.breaks)
            for atom, own in enumerate(times.T):
                yield atom if is_fixed else None, np.where(runner.is_due, -1.0, own)

    def _atoms(self, runner: RunningClock) -> None:
        runners = self.sojourn.runners
        for atom, when in self._instants(runner):
            in_time = when <= (np.inf if self.to_go is None else self.to_go * (1 + SAME_INSTANT))
            rows = np.flatnonzero((when >= 0) & in_time)
            times, later = when[rows, None], runners[runners.index(runner) + 1 :]
            flow = runner.mass(rows, times) * self._lasting(
                rows, times, runners[: runners.index(runner)]
            )
            chances = {
                own: (self._lasting(rows, times, [own]), own.mass(rows, times)) for own in later
            }
            for after, due in chances.values():
                flow *= after + due
            if not flow.any():
                continue
            staying = self._staying(rows, times)
            for other, (after, due) in chances.items():
                if (flow * due).any():
                    self._meeting(runner, other, rows, times, flow * due, after * due, staying)
            used = flow[:, 0] > 0
            self._leave(runner.clock, atom, rows[used], times[used], flow[used], staying[used])

    def _meeting(
        self,
        first: RunningClock,
        other: RunningClock,
        rows: Indices,
        times: Floats,
        flow: Floats,
        open_: Floats,
        staying: Floats,
    ) -> None:
        """Two clocks are due at once, which is chance unless their ages have a fixed difference."""
        graph, clocks, pair = self.graph, self.route.clocks, (first.clock, other.clock)
        if len({self.mode.values[ClockVariable(AGE, clock)].unknown for clock in pair}) > 1:
            return
        if open_.any():
            reason = "may be due together with another, and may also fire later"
            self._trouble(rows, times, flow, lambda _: clocks.refusal(other.clock, reason))
        if (
            clocks.rank[first.clock][0] == clocks.rank[other.clock][0]
            and first.distributions.has_atoms
            and other.distributions.has_atoms
        ):
            for place, state in enumerate(self.mode.states):
                if not any(graph.is_quiet(state, clock) for clock in pair):
                    self._trouble(
                        rows,
                        times,
                        flow * staying[..., place],
                        lambda ages, s=state: graph.tie(s, *pair, f"at age {ages[pair[0]]:g}"),  # type: ignore[misc]
                    )

    def _trouble(
        self,
        rows: Indices,
        times: Floats,
        flow: Floats,
        error: Callable[[dict[int, float]], ModelError],
    ) -> None:
        if flow.any():
            segment, instant = np.unravel_index(flow.argmax(), flow.shape)
            ages = self.sojourn.ages(rows[segment], times[segment, instant])
            self.rows.troubles.append((sums_by(rows, flow.sum(axis=1), self.count), error(ages)))

    def _checked(self, formula: Formula, rows: Indices, times: Floats, flow: Floats) -> Floats:
        values = self.sojourn.value(formula, rows, times)
        wrong = is_faulty(formula, values)
        if formula.path[-1] == "rate":  # it is met for some time, not so many times
            flow = flow / np.maximum(sums_by(rows, flow.sum(axis=1))[rows, None], TINY)
        self._trouble(
            rows, times, flow * wrong, lambda ages: formula_error(self.chain, formula, ages)
        )
        return np.where(wrong, 0.0, values)

    def _flows(
        self, clock: int, rows: Indices, times: Floats, flow: Floats, staying: Floats
    ) -> dict[int, Floats]:
        """How a clock's firings, or the time spent, go to each of its transitions."""
        graph, flows = self.graph, dict[int, Floats]()
        transitions = [
            transition for transition in self.mode.leaving if graph.clock[transition] == clock
        ]
        for state in dict.fromkeys(graph.source[transitions].tolist()):
            here = flow * staying[..., self.route.place[state]]
            own = [transition for transition in transitions if graph.source[transition] == state]
            weights: list[Numbers] = [
                self.sojourn.weight(transition, rows, times) for transition in own
            ]
            for formula in (
                f for transition in own for f in graph.kinds[graph.kind[transition]].varies
            ):
                self._checked(formula, rows, times, here)
            if clock >= 0 and graph.varying[own].any():
                total = sum(weights)
                self._trouble(
                    rows,
                    times,
                    here * (np.abs(total - 1) > SHARE_ROUNDING),
                    lambda ages, s=state: shares_error(self.chain, s, clock, ages),  # type: ignore[misc]
                )
                weights = [(weight + TINY) / (total + TINY * len(own)) for weight in weights]
            flows |= {transition: here * weight for transition, weight in zip(own, weights)}
        return flows

    def _leave(
        self,
        clock: int,
        atom: int | None,
        rows: Indices,
        times: Floats,
        flow: Floats,
        staying: Floats,
    ) -> None:
        if not len(rows):
            return
        flows = self._flows(clock, rows, times, flow, staying)
        counts = {transition: own.sum(axis=1) for transition, own in flows.items()}
        self.ended += sums_by(rows, sum(counts.values(), np.zeros(len(rows))), self.count)
        for transition in self.mode.within if clock < 0 else ():
            here = staying[..., self.route.place[self.graph.source[transition]]]
            counts[transition] = (flow * here).sum(axis=1) * self.chain.weight[transition]
        if counts:
            columns = self.graph.size + np.array(list(counts))
            self.rows.activities.append(
                _by_row(rows, columns, np.column_stack(list(counts.values())))
            )
        for way, targets in self.mode.exits.items():
            if way[:2] == (clock, atom):
                merged = {
                    mode: sum(flows[a] for a in transitions)
                    for mode, transitions in targets.items()
                }
                self._land(way, rows, times, merged)  # type: ignore[arg-type]

    def _land(self, way: Exit, rows: Indices, times: Floats, flows: dict[int, Floats]) -> None:
        grid, values = self.grid, []
        if ABSORBED in flows:
            self.rows.gone += sums_by(rows, flows.pop(ABSORBED).sum(axis=1), self.count)
        total: Numbers = sum(flows.values())
        for source, key in zip(way.sources, way.axes):
            values.append(
                self._checked(source, rows, times, total)
                if isinstance(source, Formula)
                else self.sojourn.value(source, rows, times)
            )
            if (past := values[-1] > grid.axes[key].edges[-1] * (1 + MARGIN)).any():
                beyond = sums_by(rows, (total * past).sum(axis=1), self.count)
                self.rows.beyond[key] = self.rows.beyond.get(key, 0) + beyond
        to_go = None if self.to_go is None else np.maximum(self.to_go[rows, None] - times, 0)
        shapes = None
        for mode, flow in flows.items():
            first, shares = grid.landing(mode, values, to_go)
            shapes = shapes or [legendre(own, grid.degree + 1).transpose(1, 0, 2) for own in shares]
            if len(shapes) == 2:
                moments = (shapes[0] * flow[:, None]) @ shapes[1].transpose(0, 2, 1)
            else:
                moments = np.einsum("spq,sq->sp", shapes[0], flow) if shapes else flow.sum(axis=1)
            first = first + 0 * rows
            begins = np.flatnonzero(np.diff(rows, prepend=-1) | np.diff(first, prepend=-1))
            moments = np.add.reduceat(moments, begins)
            moments = grid.to_nodes.T @ moments if len(shapes) == 2 else moments
            moments = moments @ grid.to_nodes if shapes else moments
            moments = moments.reshape(len(begins), -1)
            columns = first[begins, None] + np.arange(moments.shape[1])
            self.rows.onward.append((rows[begins, None], columns, moments))


def _by_row(rows: Indices, columns: Indices, values: Floats) -> tuple[Indices, Indices, Floats]:
    begins = np.flatnonzero(np.diff(rows, prepend=-1))
    return rows[begins, None], columns, np.add.reduceat(values, begins) if len(rows) else values
