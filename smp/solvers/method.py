"""The one interface of every method: it answers, or says why it cannot."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, NamedTuple, Self

from smp.arrays import Floats, Indices
from smp.errors import NotExactError
from smp.results.long_run import Regenerations
from smp.simulation.effort import Effort, Size
from smp.statespace.curves import CurveAnswer, CurveRequest
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate, Quantity
from smp.statespace.unlisted import System, Unlisted


class LongRunAnswer(NamedTuple):
    measures: dict[str, float]
    errors: dict[str, float]
    warnings: list[str]
    probabilities: Callable[[], Floats]  # of the user's states
    regenerations: Callable[[], Regenerations | None]
    simulation: dict[str, float | str] | None = None


class RowRequest(NamedTuple):
    """What a study wants at each of its points."""

    names: Sequence[str]
    plan: list[Size] | None = None  # fixed sizes of runs, which make the random numbers common
    itemised: bool = False  # whether rows should hold what their measures are made of


class Row(NamedTuple):
    """The wanted measures at one point, or NaN and the reason."""

    values: Floats
    errors: Floats
    method: str = ""
    failure: str = ""
    notes: tuple[str, ...] = ()
    replicates: Floats | None = None  # of a random method, for paired comparisons
    quantities: dict[Quantity, tuple[float, float]] | None = None  # of any other, if itemised
    is_not_whole: bool = False  # whether the failure is that a value must be a whole number


class Method(ABC):
    """A method, set to work on one chain.

    Making one raises NotExactError if the method cannot take the chain, and that must be quick. An
    answer may raise it too, for what shows only in the numbers. The next method is then tried, with
    this reason as `declined`.
    """

    option: ClassVar[str]  # what --method calls it
    is_random: ClassVar[bool] = False
    may_give_up: ClassVar[bool] = False  # whether only an answer shows that it can answer
    name: str  # what a result calls it
    explanation: str  # a sentence on why, to which an answer may add
    batch_key: Hashable | None = None  # chains with equal keys can be solved together

    def __init__(self, chain: Chain, effort: Effort, declined: NotExactError | None) -> None:
        self.chain, self.effort, self.declined = chain, effort, declined

    @classmethod
    def suits(cls, system: System) -> bool:
        """A method for a special case passes over other models, with no reason to give."""
        return True

    @classmethod
    def of(cls, system: System, effort: Effort, declined: NotExactError | None) -> Self:
        """Most methods need the states."""
        if isinstance(system, Unlisted):
            raise NotExactError(system.reason)
        return cls(system, effort, declined)

    def check(self) -> None:
        """Raise any error of the model that would show only in solving it."""
        return

    def plan(self, names: Sequence[str]) -> list[Size] | None:
        """What a study must hold fixed, so that its points can be compared."""
        return None

    def endings(self, label: Indices) -> Estimate:
        """The chance of ending in each class, where `label` gives each of the user's states one."""
        raise NotExactError(f"the method {self.name} gives no chances of ending in a class")

    @abstractmethod
    def long_run(self) -> LongRunAnswer: ...

    @abstractmethod
    def over_time(self, request: CurveRequest) -> CurveAnswer: ...

    @abstractmethod
    def steady_values(self) -> dict[str, float]:
        """The long-run measures, well enough to mark them on a plot."""

    @classmethod
    @abstractmethod
    def rows(cls, batch: Sequence[Self], request: RowRequest) -> list[Row]:
        """A row for each chain. Any error makes the caller try again with fewer."""
