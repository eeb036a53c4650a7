"""`fit`: from a model, a log and some names to their estimates."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smp.arrays import Floats, as_mapping
from smp.errors import AccuracyError, ErrorMessage, ModelError, listing
from smp.expressions.evaluation import Scope
from smp.fitting.curves import inspection_panels, survival_panels
from smp.fitting.estimates import Estimates
from smp.fitting.events import Events
from smp.fitting.fixed_delays import with_causes
from smp.fitting.inference import examined
from smp.fitting.inspections import Inspections
from smp.fitting.likelihood import IMPOSSIBLE, Likelihood
from smp.fitting.maximisation import Surface
from smp.fitting.measure_intervals import measured
from smp.fitting.multistart import highest
from smp.fitting.replay import Replay
from smp.fitting.sojourns import stays_of
from smp.fitting.transforms import Scale, Values, scales_of
from smp.fitting.transitions import Transitions, names_in
from smp.fitting.unbounded import runs_off, spike_in
from smp.formats.tabular.logs import Log, read_log
from smp.model.model import Model
from smp.results.fit import Fit
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, bind, compiled, in_numbers, with_settings
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import measures_wanted
from smp.studies.evaluation import Evaluator

_SAMPLE = 2500  # stays, on which the right hill is sought
_NUDGE = 0.987  # moves a value off any special one
_ROUGHER = 10  # times the precision, to which measures are simulated
_INVALID = IMPOSSIBLE * 1e20  # worse than any number of impossible rows
_INTERPOLATED = 1e-4  # the change in the log-likelihood, below which its nodes are dense enough
_MOST_NODES_PER_OCTAVE = 64


class Problem:
    """A log's likelihood as a function of some parameters."""

    def __init__(self, model: Model, names: Sequence[str], log: Log, inspections: bool) -> None:
        self.model, self.names, self.checked = model, names, compiled(model)
        self.transitions, scope = Transitions(model), self.checked.scope(None)
        self.start = {name: float(scope[name]) for name in names}
        if nudged := {
            n: _NUDGE * (self.start[n] or 1) for n in names if n in self.transitions.shaping
        }:
            with suppress(ModelError):  # a unit's Weibull life of shape 1 has no clock
                general = Transitions(with_settings(model, nudged))
                lost = set(self.transitions.states) - set(general.states)
                general.split_by = dict.fromkeys(lost, listing(f"'{name}'" for name in nudged))
                self.transitions = general
        self._refuse(
            self.transitions.shaping, "decides which states there are; --set each value in turn"
        )
        if log.is_first.all():
            raise ModelError(
                log.error_message(0, "each unit has one row; add where observation ended")
            )
        self.source: Events | Inspections
        if inspections:
            self.source, self.notes = Inspections(log, self.transitions, scope), list[str]()
            self._refuse(names_in(model.step), "sets the step, which must be known")
        else:
            replay, self.notes = with_causes(
                self.transitions, stays_of(log, self.transitions), scope
            )
            self.source = Events(replay, scope)
            self._refuse_delays(replay)
        self.whole = self.rough = Likelihood(self.source.terms())
        stays, self.sample = self.source.stays, self.source
        if not inspections and len(stays.rows) > 2 * _SAMPLE:
            self.sample = Events(Replay(self.transitions, stays.sample(_SAMPLE)), scope)
            self.rough = Likelihood(self.sample.terms())
        self.notes = [*stays.log.notes, *self.notes, *self.source.notes]

    def _refuse(self, used: frozenset[str], reason: str) -> None:
        """Refuse an estimated parameter that is among these, or that one of them is defined by."""
        behind = set(used)
        for name in reversed(self.checked.order):
            if name in behind and name not in self.names:
                behind |= names_in(str(self.model.parameters[name]))
        for name in (name for name in self.names if name in behind):
            raise ModelError(
                ErrorMessage(f"'{name}' cannot be estimated: it {reason}", self.model._file)
            )

    def _refuse_delays(self, replay: Replay) -> None:
        timers = {t for state in replay.stays.by_state for t in self.transitions.timers(state)}
        for timer in (timer for timer in timers if timer.is_fixed):
            self._refuse(
                replay.behind(timer),
                f"sets when the fixed delay '{timer.name}' is due, which has no likelihood; read "
                "it off the log, or give the delay a distribution",
            )

    def scope(self, values: Values) -> Scope:
        return self.checked.scope(values)

    def is_valid(self, values: Values) -> bool:
        try:
            with np.errstate(all="ignore"):
                self.rough(bind(self.model, values).scope)
        except (ModelError, AccuracyError):
            return False
        return True

    def values(self, scales: Sequence[Scale], place: Floats) -> dict[str, float]:
        return {name: s.value(x) for name, s, x in zip(self.names, scales, place.tolist())}

    def surface(self, likelihood: Likelihood, scales: Sequence[Scale]) -> Surface:
        def height(place: Floats) -> float:
            try:
                return likelihood(self.scope(self.values(scales, place)))
            except (ModelError, AccuracyError):
                return _INVALID

        def spike_at(place: Floats) -> str | None:
            source = self.source if likelihood is self.whole else self.sample
            if not isinstance(source, Events) or height(place) <= IMPOSSIBLE:
                return None
            return spike_in(source, self.values(scales, place), self.scope)

        return Surface(height, scales, spike_at)

    def impossible(self, scope: Scope) -> ModelError:
        finder = self.source if isinstance(self.source, Inspections) else self.whole
        message = (
            "the model gives this no chance, at any values that were tried. Check the row, the "
            "range of each distribution, and that no rate or share on the way is fixed at 0"
        )
        stay = finder.first_impossible(scope)
        return ModelError(
            f"in this log, {message}"
            if stay is None
            else self.source.stays.error_message(stay, message)
        )

    def solved(self) -> tuple[Estimates, float]:
        for name in (name for name, value in self.start.items() if np.isinf(value)):
            raise ModelError(f"'{name}' cannot start from inf; give a number with --set")
        with np.errstate(all="ignore"):
            self.rough(bind(self.model, self.start).scope)
        scales, start = scales_of(self.is_valid, self.start)
        home = np.array([scale.place(start[name]) for name, scale in zip(self.names, scales)])
        rough = self.surface(self.rough, scales)
        whole = rough if self.whole is self.rough else self.surface(self.whole, scales)
        place, rivals, spike = highest(rough, whole, home, self.source.stays.length.mean() or 1.0)
        if whole(place) <= IMPOSSIBLE:
            raise self.impossible(self.scope(self.values(scales, place)))
        if why := whole.spike_at(place) or runs_off(whole, place, self.names):
            raise ModelError(f"the likelihood has no maximum: {why}")
        if isinstance(self.source, Inspections):
            whole, place = self._refined(self.source, whole, place)
        estimates = Estimates(self.names, scales, examined(whole, place, home))
        if spike and (estimates.undetermined or not estimates.verdict.is_settled):
            raise ModelError(f"the likelihood has no maximum: {spike}")
        if spike:
            self.notes.append(
                f"the estimates are at a local maximum. The likelihood has no maximum: {spike}"
            )
        for rival in rivals[: not estimates.undetermined]:
            values = ", ".join(f"{k} = {v:.4g}" for k, v in self.values(scales, rival).items())
            self.notes.append(f"the log fits nearly as well at {values}, which the intervals omit")
        return estimates, whole(estimates.verdict.place)

    def _refined(
        self, seen: Inspections, surface: Surface, place: Floats
    ) -> tuple[Surface, Floats]:
        for per_octave in 2 ** np.arange(1, _MOST_NODES_PER_OCTAVE.bit_length()):
            before = surface(place)
            seen.spread_over(int(per_octave))
            surface = self.surface(Likelihood(seen.terms()), surface.scales)
            if abs(surface(place) - before) < _INTERPOLATED:
                return surface, place
            place = surface.climbed(place, np.arange(len(place)))
        self.notes.append("the chain swings too fast for the gaps, so the likelihood is rough")
        return surface, place


def fit(
    model: Model,
    log: Any,
    estimate: Sequence[str] | str,
    parameters: Settings = None,
    *,
    inspections: bool = False,
    dates: str | None = None,
    encoding: str | None = None,
    measures: Sequence[str] | str | None = None,
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    max_states: int = MAX_STATES,
) -> Fit:
    """Estimate some of a model's parameters from a log, by maximum likelihood.

    `log` is a CSV or xlsx file, or a DataFrame, with the columns unit, time, state and perhaps
    event. A row is an entry to a state, or with `inspections` a visit. `dates` says how dates are
    written, where the log leaves that open: "day-first", "month-first", "year-first",
    "serial-days" and so on. `encoding` is that of a file that is not Unicode. The other keywords
    serve the measures, of which an empty list leaves out all.
    """
    wanted = estimate.split(",") if isinstance(estimate, str) else list(estimate)
    names = list(dict.fromkeys(map(compiled(model).known_parameter, wanted)))
    if not names:
        raise ModelError("name a parameter to estimate, with --estimate NAME")
    effort, methods = Effort(seed, precision, budget, jobs).checked(), methods_for(method)
    is_bare = measures is not None and not len(measures)
    extended, measures = (model, []) if is_bare else measures_wanted(model, measures)
    given = with_settings(model, parameters)
    rows = read_log(log, model.time_unit, dates, inspections, encoding, model.states)
    problem = Problem(in_numbers(given), names, rows, inspections)
    estimates, height = problem.solved()
    effort, source = replace(effort, precision=min(_ROUGHER * precision, 0.5)), problem.source
    evaluator = Evaluator(extended, as_mapping(parameters), measures, methods, effort, max_states)
    found = measured(evaluator, names, estimates.scales, estimates.verdict)
    intervals = {name: estimates.interval(which) for which, name in enumerate(names)}
    scope, warnings = problem.scope(estimates.values), evaluator.warnings(estimates.values)
    return Fit(
        model=model,
        method=f"maximum likelihood on {'inspections' if inspections else 'events'}",
        unit_count=int(rows.is_first.sum()),
        row_count=len(rows.times),
        parameters=estimates.values,
        standard_errors=estimates.standard_errors(),
        correlations=estimates.correlations(),
        log_likelihood=height,
        aic=2 * len(names) - 2 * height,
        at_bound=estimates.at_bound,
        undetermined=estimates.undetermined,
        measure_method=found.centre.method,
        measures=dict(zip(measures, found.centre.values.tolist())),
        errors=dict(zip(measures, found.centre.errors.tolist())),
        intervals=intervals | dict(zip(measures, found.intervals.tolist())),
        warnings=list(
            dict.fromkeys([*problem.notes, *estimates.warnings(), *warnings, *found.warnings])
        ),
        fitted_model=estimates.model(model, parameters),
        _panels=partial(inspection_panels, source, scope)
        if isinstance(source, Inspections)
        else partial(survival_panels, source, scope),
    )
