"""`uncertainty`: the distributions of parameters, carried through to every measure.

The draws are scrambled Sobol points (Owen, Annals of Statistics 25, 1997), in a few independent
scramblings whose spread gives the sampling error. A Gaussian copula ties the parameters together.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from smp import progress
from smp.arrays import Floats, as_mapping
from smp.distributions.spreads import Spread, spread_of
from smp.distributions.text import clocks_read
from smp.errors import AccuracyError, ErrorMessage, ModelError, listing
from smp.expressions.syntax import parse
from smp.model.error_messages import ErrorList, error_message
from smp.model.model import Model, distribution_texts
from smp.model.queries import MTSF, Accumulation, Average
from smp.model.uncertain import correlation_matrix
from smp.results.uncertainty import Uncertainty
from smp.rounding import EPSILON
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import first_method, methods_for
from smp.solvers.method import Row
from smp.statespace.binding import Settings, compiled, in_numbers
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import Measures, measures_wanted
from smp.studies.evaluation import BATCH, Evaluator, Point, shared_rows
from smp.studies.optimum import optimize
from smp.studies.ranges import MOST_POINTS
from smp.studies.variance import LEVELS, Sample

_GROUPS = 8
_LEAST_DRAWS = 4 * _GROUPS
# By what a solve costs, and not by the clock, so that a seed always gives the same digits.
_MARKOV_DRAWS, _BATCHED_DRAWS, _LONE_DRAWS = 16384, 2048, 128
_MOST_TRANSITIONS_IF_CHEAP = 100
_ROUGHER = 10  # times the precision, to which each draw is simulated
_MOST_NOTES = 5
_UNSETTLED = 0.25  # the relative error of a standard deviation that a few draws carry


def _spreads(model: Model, settings: Settings) -> tuple[dict[str, Spread], list[str]]:
    checked, errors = compiled(model), ErrorList(model)
    scope, given = checked.scope(settings), set(map(checked.known_parameter, as_mapping(settings)))
    spreads, notes = {}, []
    for name, distribution in model.uncertain.items():
        if name in given and name not in parse(distribution).names():
            notes.append(
                f"'{name}' is held at the value that was set, in place of its distribution"
            )
            continue
        with errors.at("uncertain", name):
            spreads[name] = spread_of(distribution, scope)
            if warning := spreads[name].warning:
                notes.append(str(error_message(model, ("uncertain", name), warning)))
    errors.raise_any()
    if not spreads:
        example = next(iter(model.parameters), "NAME")
        message = (
            f"no parameter is uncertain; add 'uncertain: {{{example}: lognormal(mean=..., "
            "sd=...)}', or let 'smp fit -o' write that from a log"
        )
        raise ModelError(ErrorMessage(message, model._file))
    return spreads, notes


def _scores(correlations: Floats, draws: int, seed: int | None) -> Floats:
    from scipy.stats import qmc

    streams = np.random.default_rng(seed).spawn(_GROUPS)
    engines = [qmc.Sobol(len(correlations), seed=stream) for stream in streams]
    points = np.stack([engine.random(draws // _GROUPS) for engine in engines], axis=1)
    sizes, axes = np.linalg.eigh(correlations)
    root = (axes * np.sqrt(sizes.clip(0))) @ axes.T
    return np.asarray(special.ndtri(points.reshape(draws, -1).clip(EPSILON)) @ root)


def _affordable(evaluator: Evaluator, middle: Point) -> int:
    try:
        method = first_method(evaluator.methods, evaluator.chain(middle), evaluator.effort)
    except ModelError:
        return _BATCHED_DRAWS
    if method.batch_key is None:
        return _LONE_DRAWS
    queries = Measures.of(method.chain.model, method.chain.scope, evaluator.names).queries.values()
    others = [query for query in queries if not isinstance(query, Average) and query is not MTSF]
    is_nested = any(map(clocks_read, distribution_texts(evaluator.model))) or any(
        not isinstance(query, Accumulation) or query.horizon < np.inf for query in others
    )
    if is_nested:
        return _LONE_DRAWS
    is_small = len(method.chain.weight) <= _MOST_TRANSITIONS_IF_CHEAP
    is_small &= not others
    return _MARKOV_DRAWS if is_small and method.chain.graph.is_markov else _BATCHED_DRAWS


@dataclass
class _Optimiser:
    """Gives each draw's best values, and what is lost by keeping the model's own."""

    evaluator: Evaluator
    request: dict[str, Any]

    def _row(self, point: Point, own: Row) -> Row:
        shared, effort = self.evaluator, self.evaluator.effort
        options: dict[str, Any] = {k: getattr(effort, k) for k in ("seed", "precision", "budget")}
        settings = {**shared.settings, **point}
        with progress.watching(None):
            best: Any = optimize(shared.model, settings, jobs=1, **options, **self.request)
        places = [best.parameters[name] for name in self.request["vary"]]
        values = [*places, best.value, best.gain]
        errors = [*np.zeros(len(places)), best.errors[best.objective], best.gain_error]
        return own._replace(
            values=np.append(own.values, values), errors=np.append(own.errors, errors)
        )

    def __call__(self, points: Sequence[Point]) -> list[Row]:
        rows = []
        for point, own in zip(points, self.evaluator(points)):
            try:
                rows.append(own if own.failure else self._row(point, own))
            except (ModelError, AccuracyError) as error:
                rows.append(own._replace(failure=str(error)))
        return rows


def uncertainty(
    model: Model,
    parameters: Settings = None,
    *,
    measures: Sequence[str] | str | None = None,
    draws: int | None = None,
    vary: Mapping[str, Any] | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Uncertainty:
    """The mean, sd and quantiles of each measure under the distributions in `model.uncertain`.

    `draws` is rounded up to a power of 2. With `vary`, and `minimize` or `maximize`, each draw is
    also optimised, which shows how sure the best policy is. The results do not depend on how `jobs`
    processes or an `executor` share the draws.
    """
    goal = minimize or maximize
    extended, names = measures_wanted(model, measures or goal)
    spreads, warnings = _spreads(in_numbers(model), parameters)
    effort = Effort(seed, precision, budget, 1 if executor or (jobs or 1) > 1 else jobs).checked()
    effort = replace(effort, precision=min(_ROUGHER * precision, 0.5))
    middle = {name: float(own.quantiles(np.array([0.5]))[0]) for name, own in spreads.items()}
    settings = as_mapping(parameters)
    evaluator = Evaluator(extended, settings, names, methods_for(method), effort, max_states)
    if not evaluator.is_quick(middle):
        evaluator = evaluator.settled([middle])
    work: Evaluator | _Optimiser = evaluator
    usual, warnings = _affordable(evaluator, middle), warnings + evaluator.warnings(middle)
    if goal or vary:
        if not vary or set(vary) & set(spreads):
            raise ModelError("give --vary NAME=LOW:HIGH, for a parameter that is not uncertain")
        if not goal or (minimize and maximize):
            raise ModelError("give exactly one of --minimize MEASURE and --maximize MEASURE")
        request = {"vary": vary, "minimize": minimize, "maximize": maximize, "method": method}
        work, usual = _Optimiser(evaluator, request | {"max_states": max_states}), _LONE_DRAWS
        names = [*names, *(f"best {name}" for name in (*vary, goal)), "regret"]
    if draws is not None and not _LEAST_DRAWS <= draws <= MOST_POINTS / 2:
        raise ModelError(f"draws is {draws}; give from {_LEAST_DRAWS} to {MOST_POINTS // 2:,}")
    count = 2 ** int(np.ceil(np.log2(draws or usual)))
    scores = _scores(correlation_matrix(model, list(spreads)), count, effort.seed)
    shares = special.ndtr(scores).clip(EPSILON, 1 - EPSILON)
    inputs = np.column_stack([own.quantiles(u) for own, u in zip(spreads.values(), shares.T)])
    points = (dict(zip(spreads, row.tolist())) for row in inputs)
    step = 1 if usual == _LONE_DRAWS else BATCH
    rows = list(shared_rows(work, points, count, step, jobs, executor, "Drawing", warnings))
    return _summed_up(model, names, list(spreads), scores, inputs, rows, effort.seed, warnings)


def _summed_up(
    model: Model,
    names: list[str],
    uncertain: list[str],
    scores: Floats,
    inputs: Floats,
    rows: list[Row],
    seed: int | None,
    warnings: list[str],
) -> Uncertainty:
    valid = np.array([not row.failure for row in rows])
    if not valid.all():
        first = int(np.argmin(valid))
        where = ", ".join(f"{name} = {x:.6g}" for name, x in zip(uncertain, inputs[first]))
        cause = f"the first, at {where}, with: {rows[first].failure}"
        if not valid.any():
            raise ModelError(f"every draw failed; {cause}")
        warnings.append(
            f"{(~valid).sum():,} of {len(rows):,} draws ({(~valid).mean():.2%}) made the model "
            f"invalid or could not be solved, so the figures hold only for the rest; {cause}"
        )
    solved = [row for row in rows if not row.failure]
    warnings += list(dict.fromkeys(note for row in solved for note in row.notes))[:_MOST_NOTES]
    values, errors = np.array([[row.values, row.errors] for row in solved]).transpose(1, 2, 0)
    sample = Sample(scores[valid], inputs[valid], np.flatnonzero(valid) % _GROUPS)
    found = {name: sample.summary(*pair) for name, *pair in zip(names, values, errors)}
    figures, doubts = (
        {
            name: {
                "mean": float(own.mean[side]),
                "sd": float(own.sd[side]),
                "quantiles": dict(zip(LEVELS, own.quantiles[side].tolist())),
                "variance_shares": dict(zip(uncertain, own.shares[side].tolist())),
            }
            for name, own in found.items()
        }
        for side in (0, 1)
    )
    for name, own in zip(names, values):
        for word, odd in (("undefined", np.isnan(own)), ("infinite", np.isinf(own))):
            if odd.any() and not odd.all():
                warnings.append(f"'{name}' is {word} in {odd.sum():,} of {len(own):,} draws")
    if loose := [
        name
        for (name, own), solving in zip(found.items(), errors.mean(axis=1))
        if not np.isnan(own.shares[0]).all() and own.sd[1] - solving > _UNSETTLED * own.sd[0]
    ]:
        warnings.append(
            f"a few draws carry the spread of {listing(loose)}, so the mean, sd and shares may be "
            "further off than their errors say; trust the quantiles, or raise --draws"
        )
    return Uncertainty(
        model=model,
        method=", ".join(sorted({row.method for row in solved})),
        draws=len(rows),
        invalid_draws=len(rows) - len(solved),
        seed=seed,
        measures=figures,
        errors=doubts,
        warnings=warnings,
        _inputs=dict(zip(uncertain, inputs[valid].T)),
        _values=dict(zip(names, values)),
    )
