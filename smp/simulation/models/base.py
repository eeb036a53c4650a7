"""What experiments need to know of the thing that they simulate, whatever its form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.model.model import Model
from smp.model.queries import Accumulation, Reward
from smp.simulation.codes import COUNTERS_PER_EVENT, AnyTables
from smp.simulation.jobs import BatchResult
from smp.simulation.models.distributions import DistributionTable
from smp.statespace.jump_chain import Jumps


class Readout(NamedTuple):
    """How a tally gives quantities. The up and not-up shares, and failures, come first."""

    averaged: dict[Reward, Floats]  # by class of state
    counted: dict[Reward, Floats]  # by counter

    @property
    def values(self) -> Floats:
        return np.asarray(np.nan_to_num(np.array(list(self.averaged.values()), float)))

    @property
    def counters(self) -> Floats:
        return np.array(list(self.counted.values()), float)


class Moves(NamedTuple):
    """Every move from some states, state by state and in the order of their numbers."""

    rows: Indices
    numbers: Indices  # as the register MOVE has them
    targets: Floats  # (move, variable)
    keys: Indices  # of the targets
    rates: Floats  # rough ones, with every clock taken as exponential; 0 if it is closed
    distributions: Indices  # -1 for a rate
    events: Indices


class Stopping(NamedTuple):
    """A world in which a run has settled when a query is over."""

    tables: AnyTables
    alive: Mask | None  # the states until then, where they are listed
    trend: Floats  # by class, the sign of what would accrue for ever after; NaN if it is mixed
    certain: float | None = None  # the answer, if no run is needed


class SimulationModel(ABC):
    """A *counter* is a set of moves that no measure tells apart, and a *class* one of states."""

    model: Model
    tables: AnyTables
    distributions: DistributionTable
    classes: int
    counters: int
    starts: tuple[Floats, Floats]  # the initial states as rows of variables, and their shares
    size = 1  # how many things age side by side, so that so many events make one round of them
    settling_time = 0.0  # that a run needs, to forget that all was new at its start
    may_fail = True
    is_multichain = False
    jumps: Jumps | None = None  # if each transition has a counter of its own

    @cached_property
    def counter_events(self) -> Indices:
        """For each counter, 1 more than its transition or rule; 0 for a step that has none."""
        return np.arange(self.counters) // COUNTERS_PER_EVENT

    def firings_by_event(self, counts: Floats) -> Floats:
        return sums_by(self.counter_events, counts)

    @abstractmethod
    def readout(self, wanted: Sequence[Reward]) -> Readout: ...

    @abstractmethod
    def raise_if_error(self, outcome: BatchResult) -> None: ...

    @abstractmethod
    def skip_transient_phase(self) -> str:
        """Stop waiting for runs to leave their passing states, and say what follows from that."""

    @abstractmethod
    def with_hazards(self) -> AnyTables:
        """The world in which moves can be forced."""

    @abstractmethod
    def moves(self, states: Floats) -> Moves: ...

    @abstractmethod
    def keys(self, states: Floats) -> Indices: ...

    @abstractmethod
    def statuses(self, states: Floats) -> Indices: ...

    @abstractmethod
    def averaged_in(self, states: Floats, values: Floats) -> Floats:
        """(state, quantity), from the `values` of a readout."""

    @abstractmethod
    def stopping(self, query: Accumulation) -> Stopping: ...

    @abstractmethod
    def most_of(self, values: Floats) -> float:
        """Roughly the greatest size, in any state, of something given by class."""

    def steady_state_tables(self) -> AnyTables:
        return self.tables

    def lumped(self, values: Floats) -> tuple[AnyTables, Floats]:
        """A world with as few classes as can give these values, and the values by those."""
        return self.tables, values


MAY_NOT_BE_STEADY_STATE = (
    "the run did not always leave its passing states within the budget, so these are averages over "
    "the time simulated, which may not be the long run"
)
