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
from smp.model.model import Model
from smp.model.parts import OPEN
from smp.results.sweep import Sweep
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, compiled
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import measures_wanted
from smp.studies.evaluation import BATCH, Evaluator, shared_rows
from smp.studies.ranges import MOST_POINTS, grid_of, varied


def sweep(
    model: Model,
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
) -> Sweep:
    """The measures at every combination of the values in `vary`; the last name varies fastest.

    Values are a sequence, or text such as "0.01:0.1:50", "1e-4:1:9:log" or "1,2,3". A point that
    fails is marked in its row. An interrupt returns the rows finished so far. `jobs` processes, or
    an `executor`, share the points; the results do not depend on how.
    """
    extended, names = measures_wanted(model, measures)
    specs = varied(model, vary)
    is_open = (name for name in specs if model.parameters[name] == OPEN)
    parameters = {k: grid_of(k, specs[k], {})[0] for k in is_open} | as_mapping(parameters)
    scope = compiled(model).scope(parameters)
    axes = {name: grid_of(name, spec, scope) for name, spec in specs.items()}
    shape = [len(values) for values in axes.values()]
    count = math.prod(shape)
    if count > MOST_POINTS:
        raise ModelError(
            f"the grid has {count:,} points and the limit is {MOST_POINTS:,}; use fewer values"
        )
    shared = executor is not None or (jobs or 1) > 1
    effort = Effort(seed, precision, budget, 1 if shared else jobs)
    evaluator = Evaluator(
        extended, as_mapping(parameters), names, methods_for(method), effort, max_states
    )
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(count, -1)

    def some(first: int, last: int) -> list[dict[str, float]]:
        return [dict(zip(axes, point)) for point in points[first:last].tolist()]

    step = (
        BATCH
        if all(evaluator.is_quick(some(n, n + 1)[0]) for n in {0, count // 2, count - 1})
        else 1
    )
    ends = {
        k.strip(): re.split("[:,]", v)[0] for k, v in as_mapping(vary).items() if isinstance(v, str)
    }
    result = Sweep(
        with_units_of(model, ends), axes, names, points, *np.full((2, count, len(names)), np.nan)
    )
    result.warnings += evaluator.warnings(some(count // 2, count // 2 + 1)[0])
    every = (dict(zip(axes, point.tolist())) for point in points)
    rows = shared_rows(evaluator, every, count, step, jobs, executor, "Sweeping", result.warnings)
    try:
        with closing(rows):
            for row in rows:
                result._add(row.values, row.errors, row.method, row.failure, row.notes)
    except KeyboardInterrupt:
        result._stop("interrupted")
    except BrokenExecutor:
        result._stop("a worker died, perhaps for want of memory,")
    if result.failures:
        first = next(iter(result.failures.values()))
        result.warnings.append(
            f"{len(result.failures):,} of {len(result):,} points failed, the first with: {first}"
        )
    return result
