"""`sweep`: measures over a grid of parameter values."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import closing
from typing import Any

import numpy as np

from smp.arrays import as_mapping
from smp.errors import ModelError
from smp.model.conversion import with_units_of
from smp.model.model import ModelData
from smp.model.parts import OPEN
from smp.results.sweep import SweepData
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, compiled
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import measures_wanted
from smp.studies.evaluation import BATCH, Evaluator, for_one_worker, rows_in_parallel
from smp.studies.ranges import MOST_POINTS, grid_of, varied


def sweep(
    model: ModelData,
    vary: Mapping[str, Any],
    parameters: Settings = None,
    *,
    measures: Sequence[str] | str | None = None,
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> SweepData:
    """Find the measures at every combination of some parameters' values.

    A point that fails is marked in its row. An interrupt returns the rows finished so far.

    Parameters
    ----------
    model : Model
        The model to solve.
    vary : mapping
        The values of each parameter: a sequence, or text such as ``"0.01:0.1:50"``
        (low:high:count), ``"1e-4:1:9:log"`` or ``"1,2,3"``. The last parameter varies fastest.
    parameters : mapping, optional
        Values that replace those of the model's parameters.
    measures : str or sequence of str, optional
        The names of measures, or expressions in them. The default is all the model's measures.
    method, seed, precision, budget, max_states
        How each point is solved, as in `solve`.
    jobs : int, optional
        The number of processes that divide the points. The results do not depend on it.
    executor : concurrent.futures.Executor, optional
        Workers that divide the points, in place of `jobs`.

    Returns
    -------
    Sweep
        A table with a row for each point. ``result[name]`` is a parameter's or a measure's column.

    Examples
    --------
    >>> result = smp.sweep(smp.load("post-repair"), {"lambda": [0.1, 0.2, 0.5]}, measures="mtsf")
    >>> result["mtsf"].round(6).tolist()
    [10.0, 5.0, 2.0]
    """
    extended, names = measures_wanted(model, measures)
    specs = varied(model, vary)
    unset = (name for name in specs if model.parameters[name] == OPEN)
    settings = {name: grid_of(name, specs[name], {})[0] for name in unset} | as_mapping(parameters)
    scope = compiled(model).scope(settings)
    axes = {name: grid_of(name, spec, scope) for name, spec in specs.items()}
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        message = f"the grid has {count:,} points and the limit is {MOST_POINTS:,}"
        raise ModelError(f"{message}; use fewer values")
    effort, methods = Effort(seed, precision, budget, jobs, executor), methods_for(method)
    evaluator = Evaluator(extended, settings, names, methods, for_one_worker(effort), max_states)
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(count, -1)
    typical = {k: dict(zip(axes, points[k].tolist())) for k in (0, count // 2, count - 1)}
    step = BATCH if all(map(evaluator.can_batch, typical.values())) else 1
    texts = {name.strip(): spec for name, spec in as_mapping(vary).items() if isinstance(spec, str)}
    shown = with_units_of(model, {name: re.split("[:,]", text)[0] for name, text in texts.items()})
    result = SweepData(shown, axes, names, points, *np.full((2, count, len(names)), np.nan))
    result.warnings += evaluator.warnings(typical[count // 2])
    rows = rows_in_parallel(evaluator, axes, points, step, effort, "Sweeping", result.warnings)
    try:
        with closing(rows):
            for row in rows:
                result._add(row.values, row.errors, row.method, row.failure, row.notes)
    except KeyboardInterrupt:
        result._stop("interrupted")
    except BrokenExecutor:
        result._stop("a worker died, perhaps for want of memory,")
    if failures := list(result.failures.values()):
        message = f"{len(failures):,} of {len(result):,} points failed"
        result.warnings.append(f"{message}, the first with: {failures[0]}")
    return result
