"""Measures at many parameter values, solved in batches wherever points share a graph."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from smp import progress
from smp.errors import AccuracyError, ModelError, NotExactError, UnevenBatchError
from smp.model.model import Model
from smp.rounding import MARGIN
from smp.simulation.effort import Effort, Size
from smp.simulation.jackknife import half_width
from smp.solvers.choice import Methods, first_answer, first_method
from smp.solvers.method import Method, Row, RowRequest
from smp.statespace.binding import Compiled, compiled
from smp.statespace.model_warnings import warnings_in
from smp.statespace.unlisted import System, system_at
from smp.workers import in_order, one_blas_thread, pool, studying

BATCH = 100

Point = Mapping[str, float | str]
Work = Callable[[Sequence[Point]], list[Row]]


@dataclass
class Evaluator:
    """Called with points, it gives a row for each. It can be sent to another process."""

    model: Model
    settings: Mapping[str, float | str]
    names: Sequence[str]
    methods: Methods
    effort: Effort
    max_states: int
    plan: list[Size] | None = None  # fixed sizes, which make the random numbers common
    batch: int = BATCH  # the most points that are solved together
    itemised: bool = False  # whether exact rows also hold what their measures are made of

    def __post_init__(self) -> None:
        self.effort = self.effort.checked()
        compiled(self.model).scope(self.settings)

    @property
    def scope(self) -> dict[str, float]:
        return compiled(self.model).scope(self.settings)

    def chain(self, point: Point, checked: Compiled | None = None) -> System:
        checked, settings = checked or compiled(self.model), {**self.settings, **point}
        return system_at(checked, settings, self.max_states, self.is_random)

    def warnings(self, point: Point) -> list[str]:
        """Warnings about the model itself, which a study must pass on as a single solve does."""
        try:
            return warnings_in(self.chain(point))
        except ModelError:
            return []

    @property
    def is_random(self) -> bool:
        return self.methods[0].is_random

    def is_quick(self, point: Point) -> bool:
        """Whether points like this one are worth solving together."""
        try:
            return first_method(self.methods, self.chain(point), self.effort).batch_key is not None
        except ModelError as error:
            return not isinstance(error, NotExactError)

    def settled(self, points: Sequence[Point]) -> Evaluator:
        """Methods of one kind for all points like these, so that their values can be compared."""
        steady = replace(self, methods=[m for m in self.methods if not m.is_random] or self.methods)
        doubtful = []
        for point in points:
            try:
                chain = self.chain(point)
            except ModelError:
                continue
            if (method := first_method(self.methods, chain, self.effort)).is_random:
                return replace(self, methods=[type(method)], plan=method.plan(self.names))
            doubtful += [chain] * method.may_give_up
        tried = doubtful[:: max(len(doubtful) // 2, 1)]
        if tried and self.methods[-1].is_random and all(steady._alone(c).failure for c in tried):
            return replace(self, methods=self.methods[-1:]).settled(points)
        return steady

    def __call__(self, points: Sequence[Point]) -> list[Row]:
        rows: dict[int, Row] = {}
        groups: dict[Hashable, dict[int, Method]] = {}
        checked = compiled(self.model)
        for place, point in enumerate(points):
            try:
                chain = self.chain(point, checked)
                method = first_method(self.methods, chain, self.effort)
            except (ModelError, AccuracyError) as error:
                rows[place] = self._failed(error)
                continue
            if method.batch_key is None:
                rows[place] = self._alone(chain)
            else:
                groups.setdefault((type(method), method.batch_key), {})[place] = method
        for group in groups.values():
            rows |= zip(group, self._together(list(group.values())))
        return [rows[place] for place in range(len(points))]

    def _failed(self, error: Exception) -> Row:
        nothing = np.full(len(self.names), np.nan)
        return Row(nothing, nothing, failure=" ".join(str(error).split("\n")))

    def _rows(self, batch: Sequence[Method]) -> list[Row]:
        with studying():
            return batch[0].rows(batch, RowRequest(self.names, self.plan, self.itemised))

    def _together(self, batch: list[Method]) -> list[Row]:
        """A batch that is too long, or that fails, is halved."""
        if len(batch) == 1:
            return [self._alone(batch[0].chain)]
        if len(batch) <= self.batch:
            with suppress(UnevenBatchError, ModelError, AccuracyError):
                return self._rows(batch)
        return self._together(batch[: len(batch) // 2]) + self._together(batch[len(batch) // 2 :])

    def _alone(self, chain: System) -> Row:
        try:
            return first_answer(self.methods, chain, self.effort, lambda m: self._rows([m]))[1][0]
        except (ModelError, AccuracyError) as error:
            return self._failed(error)


def _rows_of(work: Work, points: Sequence[Point]) -> list[Row]:
    with one_blas_thread():  # again, since this may be another process
        return work(points)


def shared_rows(
    work: Work,
    points: Iterator[Point],
    count: int,
    step: int,
    jobs: int | None,
    executor: Executor | None,
    task: str,
    warnings: list[str],
) -> Generator[Row]:
    """The rows of `count` points in order, from workers that take `step` at a time."""
    chunks = (list(islice(points, step)) for _ in range(0, count, step))
    with one_blas_thread(), pool(executor, 1 if jobs is None else jobs, threads=False) as crew:
        if crew is None and (jobs or 1) > 1:
            warnings.append(
                "worker processes could not start, so this one did the work. Each worker "
                'imports the script again; put its code under `if __name__ == "__main__":`'
            )
        for number, rows in enumerate(in_order(partial(_rows_of, work), chunks, crew)):
            yield from rows
            progress.advance(task, number * step + len(rows), count)


def paired_error(one: Row, other: Row, column: int = 0) -> float:
    """The error of the difference between two rows, which common random numbers make small."""
    if one.replicates is None or other.replicates is None:
        return float(one.errors.item(column) + other.errors.item(column))
    with np.errstate(invalid="ignore"):
        return float(half_width(one.replicates[column] - other.replicates[column]))


def agree(one: Row, other: Row) -> bool:
    """Whether two exact solves of one point gave the same answer, within their errors."""
    slack = 2 * np.nan_to_num(one.errors + other.errors, posinf=0)
    return bool(np.isclose(one.values, other.values, MARGIN, slack, equal_nan=True).all())
