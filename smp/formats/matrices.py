"""Models from a generator matrix, or from an embedded matrix with holding distributions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from smp.arrays import Sparse, plain_data, sums_by
from smp.errors import ModelError, listing
from smp.expressions.syntax import clean_name
from smp.model.model import ModelData
from smp.rounding import PROBABILITY_ROUNDING, is_remainder

Statuses = Sequence[str] | Mapping[str, str]


def _names(labels: Iterable[object]) -> list[str]:
    return [clean_name(label) for label in labels]


def _is_numbered(names: list[str]) -> bool:
    """Whether labels are just those that pandas gives when it has been given none."""
    return names == [str(index) for index in range(len(names))]


def _in_order(frame: Any, names: list[str]) -> Any:
    """A DataFrame's values with the rows and the columns in the order of these states."""
    orders = []
    for side, labels in (("rows", _names(frame.index)), ("columns", _names(frame.columns))):
        if sorted(labels) == sorted(names):
            index_of = {label: number for number, label in enumerate(labels)}
            orders.append([index_of[name] for name in names])
        elif not _is_numbered(labels) or len(labels) != len(names):
            raise ModelError(
                f"the table's {side} are labelled {listing(labels)}, but the states are "
                f"{listing(names)}; use the same names, each once"
            )
    # An unlabelled axis is taken to be in the order of the other axis.
    return frame.iloc[orders[0], orders[-1]].to_numpy() if orders else frame.to_numpy()


def _named_statuses(matrix: Any, statuses: Any) -> list[tuple[object, str]]:
    if hasattr(statuses, "items"):
        pairs = list(statuses.items())
        if isinstance(statuses, Mapping) or not _is_numbered(_names(statuses.index)):
            return pairs
    statuses = plain_data(statuses, flat=True)
    for labels in (matrix.index, matrix.columns) if hasattr(matrix, "columns") else ():
        if not _is_numbered(_names(labels)) and len(labels) == len(statuses):
            return list(zip(labels, statuses))
    return list(enumerate(statuses))


def _with_states(matrix: Any, statuses: Statuses, name: str) -> tuple[ModelData, list[str], Sparse]:
    from scipy.sparse import csr_array, issparse

    model = ModelData(name)
    for state, status in _named_statuses(matrix, statuses):
        model.add_state(state, status)
    if hasattr(matrix, "columns"):
        matrix = _in_order(matrix, list(model.states))
    try:
        table = csr_array(matrix if issparse(matrix) else np.asarray(matrix, float), dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"the matrix must be a square table of numbers ({error})") from None
    if table.shape != (len(statuses),) * 2:
        raise ModelError(
            f"the matrix has the shape {table.shape}, but there are {len(statuses)} statuses; "
            "give one for each row and column"
        )
    if not np.isfinite(table.data).all():
        raise ModelError("the matrix has an entry that is not a finite number")
    entries, largest = table.tocoo(copy=True), np.zeros(len(statuses))
    np.maximum.at(largest, entries.row, np.abs(entries.data))
    entries.data[is_remainder(entries.data, largest[entries.row])] = 0
    return model, list(model.states), entries


def from_generator(generator: Any, statuses: Statuses, name: str) -> ModelData:
    model, names, table = _with_states(generator, statuses, name)
    moving = (table.row != table.col) & (table.data != 0)
    outflow = sums_by(table.row[moving], table.data[moving], len(names))
    diagonal = table.diagonal()
    wrong = np.flatnonzero(np.abs(outflow + diagonal) > PROBABILITY_ROUNDING * outflow)
    if (table.data[moving] < 0).any():
        raise ModelError("a generator's entries off the diagonal are rates, and cannot be negative")
    if diagonal.any() and len(wrong):
        raise ModelError(
            f"the row of state '{names[wrong[0]]}' sums to "
            f"{(outflow + diagonal)[wrong[0]]:g}, not 0; "
            "rows hold the rates out of a state, so is the matrix transposed?"
        )
    for source, target, rate in zip(table.row[moving], table.col[moving], table.data[moving]):
        model.add_transition(names[source], names[target], rate=rate)
    return model


def from_embedded(matrix: Any, holding: Any, statuses: Statuses, name: str) -> ModelData:
    model, names, table = _with_states(matrix, statuses, name)
    totals = sums_by(table.row, table.data, len(names))
    for state in np.flatnonzero((totals != 0) & (np.abs(totals - 1) > PROBABILITY_ROUNDING)):
        row = f"the row of state '{names[state]}'"
        raise ModelError(f"{row} sums to {totals[state]:.10g}; make it sum to 1")
    distributions = _by_transition(holding, names)
    for source, target, chance in zip(table.row.tolist(), table.col.tolist(), table.data):
        if chance:
            time = _holding(distributions, source, target, names)
            model.add_transition(names[source], names[target], probability=chance, holding=time)
    return model


def _by_transition(holding: Any, names: list[str]) -> Any:
    """The holding distributions, with state names replaced by indices.

    A number is an index, unless it is the name of a state.
    """
    if hasattr(holding, "columns"):
        rows = _in_order(holding, names).tolist()
        return [[None if cell != cell else cell for cell in row] for row in rows]  # NaN is empty
    if not hasattr(holding, "items"):
        return plain_data(holding)
    given = {key if isinstance(key, tuple) else (key,): cell for key, cell in holding.items()}
    index_of = {name: number for number, name in enumerate(names)}
    if not all(end in index_of for key in given for end in _names(key)):
        index_of = {str(number): number for number in range(len(names))} | index_of
        if all(isinstance(end, Integral) for key in given for end in key):
            return given
    return {tuple(map(index_of.get, _names(key))): cell for key, cell in given.items()}


def _holding(holding: Any, source: int, target: int, names: list[str]) -> Any:
    """A transition's holding distribution, from a map by state or by pair, a list or a matrix."""
    distribution = holding
    if isinstance(holding, Mapping):
        distribution = holding.get((source, target), holding.get((source,)))
    for index in (source, target) if distribution is holding else (target,):
        if isinstance(distribution, (list, tuple, np.ndarray)):
            distribution = distribution[index] if len(distribution) == len(names) else None
    if distribution is None:
        raise ModelError(
            f"no holding distribution is given for {names[source]} -> {names[target]}; give one "
            "for each state or each transition, and deterministic(0) for no time"
        )
    return distribution
