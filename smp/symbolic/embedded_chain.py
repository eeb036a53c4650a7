"""The papers' script: p_ij, sojourn times, the stationary vector, then the measures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from smp.arrays import Floats, Indices, Mask, StateValues
from smp.engine.batch import Batch
from smp.engine.kernel.means import kernel_of
from smp.engine.long_run.embedded_chain import mean_sojourns
from smp.expressions.syntax import Node, parse, unparse
from smp.model.parts import BUILT_IN_MEASURES, FAILED, UP
from smp.statespace.binding import compiled
from smp.statespace.measures import Quantity, counted_transitions, ingredients, state_values
from smp.statespace.queries import is_query
from smp.symbolic.calculus import ONE, ZERO, Calculus, NoClosedFormError
from smp.symbolic.determinants import shortened
from smp.symbolic.evaluation import real_value
from smp.symbolic.notation import Notation
from smp.symbolic.periods import Periods
from smp.symbolic.renewal import FAILURE, ChainRow, LongRunFormulas, Namer, total_until_stopped
from smp.symbolic.rewards import answer
from smp.symbolic.system import System
from smp.symbolic.translation import to_sympy
from smp.symbolic.trees import Expr


class SymbolDefinition(NamedTuple):
    """A symbol of the embedded chain in the model's terms, and the engine's value for it."""

    role: str
    value: Expr
    expected: float


class PeriodFormulas(NamedTuple):
    """A start's activities as formulas and as the engine's numbers."""

    formulas: dict[int, Expr]
    numbers: Floats
    scale: Expr  # the total rate of a memoryless state, whose activities are per unit of time


class SymbolicEmbeddedChain:
    """Every row is kept in two writings: in symbols such as p_ij, and in the model's terms."""

    def __init__(self, system: System, tied: bool) -> None:
        self.system, self.graph, self.weight = system, system.symbolic.graph, system.symbolic.weight
        self.notation = Notation(self.graph)
        self.calculus = Calculus(self.notation.time, lambda x: real_value(x, system.values), tied)
        self.periods = Periods(system, self.notation, self.calculus)
        self.structure = structure = self.periods.structure
        self.definitions: dict[Expr, SymbolDefinition] = {}
        self.steps: dict[Expr, tuple[str, Expr]] = {}  # weights, numerators and denominators
        self.first = dict(zip(self.graph.starts.tolist(), map(sympy.S, system.symbolic.initial)))
        starts = np.union1d(self.graph.starts, self.graph.target[structure.renews]).tolist()
        self.whole = self._periods(starts, None)
        self.rows = self._rows(self.whole, None, False)
        for start in starts:
            self._sojourn(start)
        self.runs = [
            LongRunFormulas(rows, self.first, name) for rows, name in zip(self.rows, self._namers())
        ]

    def _namers(self) -> tuple[Namer, Namer]:
        def named(role: str, states: tuple[int, ...], about: str | None, value: Expr) -> Expr:
            if value.is_Number or (value.is_Symbol and role != "weight"):
                self.steps.update(
                    {self.notation.symbol(role, *states): ("weight", value)}
                    if role == "weight"
                    else {}
                )
                return value
            symbol = self.notation.symbol(role, *states, about=about)
            self.steps[symbol] = (about or role, value)
            return symbol

        return named, lambda role, states, about, value: value

    def _periods(self, starts: list[int], alive: Mask | None) -> dict[int, PeriodFormulas]:
        kernel, found = kernel_of(Batch([self.system.numeric]), alive), {}
        for start in starts:
            numbers = kernel.mix(1.0 * (self.structure.starts == start)[None])[0]
            if self.graph.running(start):
                found[start] = PeriodFormulas(self.periods.activities(start, alive), numbers, ONE)
            else:
                found[start] = PeriodFormulas(
                    {start: ONE}, numbers, sympy.Add(*self.weight[self.graph.source == start])
                )
        return found

    def _flow(self, period: PeriodFormulas, transitions: Indices) -> tuple[Expr, float]:
        drivers = self.structure.driver[transitions]
        formula = sympy.Add(
            *(
                period.formulas.get(d, ZERO) * w
                for d, w in zip(drivers.tolist(), self.weight[transitions])
            )
        )
        return formula, float(period.numbers[drivers] @ self.system.numeric.weight[transitions])

    def _defined(
        self,
        role: str,
        symbol: Callable[[], Expr],
        period: PeriodFormulas,
        value: Expr,
        expected: float,
    ) -> Expr:
        """A symbol for a value, or the value itself if it is 0 or 1."""
        scale = period.scale if period.scale != 0 else ONE
        value = shortened(value / scale)
        if value != 0 and (value != 1 or role != "count"):
            self.definitions[symbol()] = SymbolDefinition(
                role, value, expected / (real_value(scale, self.system.values) or np.nan)
            )
        return (
            value if value == 0 or (value == 1 and role in ("probability", "count")) else symbol()
        )

    def _rows(
        self, periods: Mapping[int, PeriodFormulas], alive: Mask | None, stopped: bool
    ) -> tuple[dict[int, ChainRow], dict[int, ChainRow]]:
        rows = {
            start: self._row(start, period, alive, stopped) for start, period in periods.items()
        }
        return {start: pair[0] for start, pair in rows.items()}, {
            start: pair[1] for start, pair in rows.items()
        }

    def _exits(
        self, period: PeriodFormulas, states: list[int], living: Mask
    ) -> dict[tuple[int, int], tuple[Expr, float]]:
        """The flows that end a period, by target and source."""
        graph = self.graph
        ends = np.flatnonzero(
            np.isin(graph.source, states) & (self.structure.renews | ~living[graph.target])
        )
        groups: dict[tuple[int, int], list[int]] = defaultdict(list)
        for transition in ends.tolist():
            groups[int(graph.target[transition]), int(graph.source[transition])].append(transition)
        flows = {
            key: self._flow(period, np.array(transitions))
            for key, transitions in sorted(groups.items())
        }
        return {key: flow for key, flow in flows.items() if flow[0] != 0}

    def _stays(
        self, start: int, period: PeriodFormulas, states: list[int], stopped: bool
    ) -> dict[int, Expr]:
        """The symbols for the mean time in each state of a period."""
        graph, symbol, times = self.graph, self.notation.symbol, {}
        returns = bool(
            (self.structure.carries & (graph.target == start) & np.isin(graph.source, states)).any()
        )
        for state in states:
            role, where = (
                ("sojourn", (start,))
                if state == start and not returns
                else ("stay", (start, state))
            )
            stay = stopped and role == "stay"
            named = self._defined(
                role,
                partial(symbol, role, *where, stopped=stay),
                period,
                period.formulas[state],
                period.numbers[state],
            )
            times[state] = ONE if period.scale == 0 else named
        if period.scale == 0:
            self.definitions[symbol("sojourn", start)] = SymbolDefinition(
                "sojourn", sympy.oo, np.inf
            )
        return times

    def _row(
        self, start: int, period: PeriodFormulas, alive: Mask | None, stopped: bool
    ) -> tuple[ChainRow, ChainRow]:
        graph, symbol = self.graph, self.notation.symbol
        living = np.ones(graph.size, bool) if alive is None else alive
        states = [state for state in period.formulas if state < graph.size and living[state]]
        flows = self._exits(period, states, living)
        short = ChainRow(defaultdict(lambda: ZERO), {}, ZERO)
        full = ChainRow(defaultdict(lambda: ZERO), {}, ZERO, period.scale)
        for (target, source), (value, expected) in flows.items():
            value = period.scale if len(flows) == 1 else value
            via, onward = None if source == start else source, target if living[target] else FAILURE
            short.onward[onward] += self._defined(
                "probability",
                partial(symbol, "probability", start, target, via=via, stopped=stopped),
                period,
                value,
                expected,
            )
            full.onward[onward] += shortened(value)
        short.times = self._stays(start, period, states, stopped)
        full.times = {state: shortened(period.formulas[state]) for state in states}
        short.length = sympy.Add(*short.times.values())
        full.length = shortened(sympy.Add(*(period.formulas[s] for s in states)))
        if alive is None and len(states) > 1:
            short.length = self._defined(
                "cycle",
                lambda: symbol("cycle", start),
                period,
                full.length,
                period.numbers[states].sum(),
            )
        if len(short.onward) == 1:
            short.onward = dict.fromkeys(short.onward, ONE)
            full.onward = dict.fromkeys(full.onward, period.scale)
        return short, full

    def _sojourn(self, start: int) -> None:
        """Define the sojourn time of a start to which its own period can come back."""
        symbol = self.notation.symbol("sojourn", start)
        if symbol not in self.definitions and self.rows[1][start].times[start] != 0:
            value = self.periods.activities(start, np.zeros(self.graph.size, bool))[start]
            expected = (
                mean_sojourns(self.system.numeric, np.array([start]))[0]
                if self.graph.size == self.graph.space.count
                else np.nan
            )
            self.definitions[symbol] = SymbolDefinition("sojourn", shortened(value), expected)

    def mtsf(self) -> list[Expr]:
        graph, alive = self.graph, self.graph.status != FAILED
        first: dict[int, Expr] = defaultdict(lambda: ZERO)
        for state, probability in self.first.items():
            first[state if alive[state] else FAILURE] += probability
        comes_back = bool(
            (~alive[graph.source] & alive[graph.target] & ~self.structure.renews).any()
        )
        starts = [start for start in self.whole if alive[start]]
        periods = (
            self._periods(starts, alive)
            if comes_back
            else {start: self.whole[start] for start in starts}
        )
        writings = self._rows(periods, alive, comes_back)
        return [
            total_until_stopped(rows, first, name) for rows, name in zip(writings, self._namers())
        ]

    def average(self, values: StateValues, about: str) -> list[Expr]:
        chosen = values[self.graph.owner]

        def reward(row: ChainRow) -> Expr:
            return (
                row.length
                if chosen[list(row.times)].all()
                else sympy.Add(*(time for state, time in row.times.items() if chosen[state]))
            )

        return [
            run.rate({start: reward(row) for start, row in run.rows.items()}, about)
            for run in self.runs
        ]

    def frequency(self, transitions: Indices, about: str) -> list[Expr]:
        short, full = {}, {}
        for start, period in self.whole.items():
            value, expected = self._flow(period, transitions)
            full[start] = shortened(value)
            # A count that is just a transition probability is written as one.
            scaled = shortened(value / period.scale) if period.scale != 0 else ZERO
            same = [
                s
                for s, d in self.definitions.items()
                if d.role == "probability"
                and d.value == scaled != 1
                and s in sympy.Add(*self.rows[0][start].onward.values()).free_symbols
            ]
            short[start] = (
                same[0]
                if same
                else self._defined(
                    "count",
                    partial(self.notation.symbol, "count", start, about=about),
                    period,
                    value,
                    expected,
                )
            )
        return [run.rate(rewards, about) for run, rewards in zip(self.runs, (short, full))]

    def quantity(self, quantity: Quantity, about: str) -> list[Expr]:
        graph = self.graph
        up = graph.status[: graph.space.count] == UP
        if isinstance(quantity, Node):
            if is_query(quantity):
                symbol, value = (
                    self.notation.symbol("total", about=about),
                    answer(self.periods, quantity),
                )
                self.definitions[symbol] = SymbolDefinition("total", value, np.nan)
                return [symbol, value]
            if quantity.text == "interval_reliability":
                raise NoClosedFormError("interval reliability has no closed form here")
            if quantity.text == "frequency":
                return self.frequency(counted_transitions(graph, quantity), about)
            return self.average(state_values(graph, quantity, {}), about)
        if quantity == "mtsf":
            return self.mtsf()
        if quantity == "failure_frequency":
            return self.frequency(graph.failures, about)
        if quantity in ("availability", "unavailability"):
            return self.average(up == (quantity == "availability"), about)
        probabilities = self.quantity(
            *["availability" if quantity == "mean_up_time" else "unavailability"] * 2
        )
        rates = self.frequency(
            graph.departures,
            "failure_frequency" if np.array_equal(graph.departures, graph.failures) else "outages",
        )
        if rates[0] == 0:
            raise NoClosedFormError("the system does not leave its up states in the long run")
        return [probability / rate for probability, rate in zip(probabilities, rates)]

    def measures(self) -> tuple[dict[str, list[Expr]], dict[str, str]]:
        """Each measure in both writings; and those left out, with the reasons."""
        model, found, left_out = self.system.model, dict[str, list[Expr]](), dict[str, str]()
        known: dict[Quantity, list[Expr]] = {}
        for name in [*BUILT_IN_MEASURES, *compiled(model).measure_order]:
            node = parse(model.measures[name]) if name in model.measures else None
            try:
                if node is None:
                    found[name] = self.quantity(name, name)
                    continue
                for used in sorted(
                    set(ingredients(node, "name")) & set(left_out) - set(model.parameters)
                ):
                    raise NoClosedFormError(f"it rests on {used}")
                for call in ingredients(node, "call"):
                    about = name if call == node else unparse(call)
                    known[call] = known.get(call) or self.quantity(call, about)
                symbols = {other: sympy.Symbol(other) for other in found}
                scopes = symbols, {other: pair[1] for other, pair in found.items()}
                found[name] = [
                    to_sympy(
                        node,
                        scope | self.system.names,
                        {call: pair[k] for call, pair in known.items()}.__getitem__,
                    )
                    for k, scope in enumerate(scopes)
                ]
            except NoClosedFormError as error:
                left_out[name] = str(error)
        return found, left_out
