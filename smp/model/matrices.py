"""Models from a generator matrix, or from an embedded matrix with holding laws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smp.arrays import Sparse
from smp.errors import ModelError
from smp.laws.catalog import SHARE_ROUNDING
from smp.model.model import Model

Statuses = Sequence[str] | Mapping[str, str]


def _with_states(matrix: Any, statuses: Statuses, name: str) -> tuple[Model, list[str], Sparse]:
    from scipy.sparse import csr_array, issparse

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
    model = Model(name)
    for state, status in statuses.items() if isinstance(statuses, Mapping) else enumerate(statuses):
        model.add_state(state, status)
    return model, list(model.states), table.tocoo()


def from_generator(generator: Any, statuses: Statuses, name: str) -> Model:
    model, names, table = _with_states(generator, statuses, name)
    moving = (table.row != table.col) & (table.data != 0)
    outflow, diagonal = (
        np.bincount(table.row[moving], table.data[moving], len(names)),
        table.diagonal(),
    )
    wrong = np.flatnonzero(np.abs(outflow + diagonal) > SHARE_ROUNDING * outflow)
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


def from_embedded(matrix: Any, holding: Any, statuses: Statuses, name: str) -> Model:
    model, names, table = _with_states(matrix, statuses, name)
    totals = np.bincount(table.row, table.data, len(names))
    for state in np.flatnonzero((totals != 0) & (np.abs(totals - 1) > SHARE_ROUNDING)):
        raise ModelError(
            f"the row of state '{names[state]}' sums to {totals[state]:.10g}; make it sum to 1"
        )
    for source, target, share in zip(table.row.tolist(), table.col.tolist(), table.data):
        if share:
            law = _holding(holding, source, target, names)
            model.add_transition(names[source], names[target], probability=share, holding=law)
    return model


def _holding(holding: Any, source: int, target: int, names: list[str]) -> Any:
    """An arrow's law: from a map by state or by pair, or a list by row or by row and column."""
    law = holding
    if isinstance(holding, Mapping):
        keys = [(names[source], names[target]), (source, target), names[source], source]
        law = next((holding[key] for key in keys if key in holding), None)
    for index in (source, target) if law is holding else (target,):
        if isinstance(law, (list, tuple, np.ndarray)):
            law = law[index] if len(law) == len(names) else None
    if law is None:
        raise ModelError(
            f"no holding law is given for {names[source]} -> {names[target]}; give one for each "
            "state or each arrow, and deterministic(0) for no time"
        )
    return law
