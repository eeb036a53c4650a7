"""`fit`: maximum-likelihood estimates of a model's parameters, from a log."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from smp.arrays import Floats, as_mapping
from smp.errors import AccuracyError, ModelError, listing
from smp.fitting.curves import inspection_panels, survival_panels
from smp.fitting.estimates import Estimates
from smp.fitting.events import Events
from smp.fitting.fixed_delays import attribute_to_delays
from smp.fitting.groups import by_groups
from smp.fitting.inference import Inference, check_interval_method
from smp.fitting.inspections import Inspections
from smp.fitting.likelihood import IMPOSSIBLE, Likelihood
from smp.fitting.maximisation import Objective
from smp.fitting.measure_intervals import measure_intervals
from smp.fitting.multistart import global_maximum
from smp.fitting.replay import Replay
from smp.fitting.sojourns import sojourns_of
from smp.fitting.transforms import Transform, Values, transforms_of, values_at
from smp.fitting.transitions import Transitions, names_in
from smp.fitting.unbounded import divergence, singularity_in
from smp.formats.tabular.field_data import read_field_data
from smp.formats.tabular.lives import ReadingOptions
from smp.formats.tabular.logs import Log
from smp.model.error_messages import error_message
from smp.model.model import ModelData
from smp.results.fit import FitData
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, bind, compiled, in_numbers, with_settings
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import measures_wanted
from smp.studies.evaluation import Evaluator, coarser

_SAMPLE = 2500  # sojourns of a long log, on which the global search runs
_GENERIC = 0.987  # a factor that moves a value off any special one, such as a Weibull shape of 1
_INVALID = IMPOSSIBLE * 1e20  # worse than any number of impossible rows
_INTERPOLATED = 1e-4  # the change in the log-likelihood, below which its nodes are dense enough
_NODES_PER_OCTAVE = (2, 4, 8, 16, 32, 64)


class Problem:
    """A log's likelihood as a function of the parameters in `names`. `notes` are its warnings."""

    def __init__(self, model: ModelData, names: Sequence[str], log: Log, inspections: bool) -> None:
        self.model, self.names, self.scope = model, names, compiled(model).scope
        log, groups = by_groups(model, log) or (log, None)
        transitions, scope = Transitions(model, groups), self.scope(None)
        self.start = {name: float(scope[name]) for name in names}
        if moved := {n: _GENERIC * (scope[n] or 1) for n in names if n in transitions.structural}:
            with suppress(ModelError):  # a unit's Weibull life of shape 1 has no clock
                special, transitions = transitions, Transitions(with_settings(model, moved), groups)
                split = set(special.states) - set(transitions.states)
                transitions.split_by = dict.fromkeys(split, listing(f"'{name}'" for name in moved))
        self._parts = transitions.parts if groups else [model]
        reason = "decides which states there are; --set each value in turn"
        self._refuse(transitions.structural, reason)
        if log.is_first.all():
            message = "each unit has one row; add a row for when its observation ended"
            raise ModelError(log.error_message(0, message))
        self.data: Events | Inspections
        if inspections:
            self.data, notes = Inspections(log, transitions, scope), list[str]()
            self._refuse(names_in(model.step), "sets the step, which must be known")
        else:
            replay, notes = attribute_to_delays(transitions, sojourns_of(log, transitions), scope)
            self.data = Events(replay, scope)
            timers = {t for state in replay.sojourns.by_state for t in transitions.timers(state)}
            for timer in (timer for timer in timers if timer.is_fixed):
                self._refuse(
                    replay.parameters_of(timer),
                    f"sets when the fixed delay '{timer.name}' is due, which has no likelihood; "
                    "read it off the log, or give the delay a distribution",
                )
        self.likelihood = self.sample_likelihood = Likelihood(self.data.terms())
        sojourns, self.sample = self.data.sojourns, self.data
        if not inspections and len(sojourns.rows) > 2 * _SAMPLE:
            self.sample = Events(Replay(transitions, sojourns.sample(_SAMPLE)), scope)
            self.sample_likelihood = Likelihood(self.sample.terms())
        self.notes = [*sojourns.log.notes, *notes, *self.data.notes]

    def _refuse(self, used: frozenset[str], reason: str) -> None:
        """Refuse an estimated parameter that is among these, or that one of them is defined by."""
        for name in reversed(compiled(self.model).order):
            if name in used and name not in self.names:
                used |= names_in(str(self.model.parameters[name]))
        for name in (name for name in self.names if name in used):
            message = f"'{name}' cannot be estimated: it {reason}"
            raise ModelError(error_message(self.model, ("parameters", name), message))

    def _check(self, values: Values) -> None:
        """Raise the model's own error if it cannot take these values."""
        for part in self._parts:
            bind(part, values)
        self.sample_likelihood(self.scope(values))

    def _is_valid(self, values: Values) -> bool:
        with suppress(ModelError, AccuracyError), np.errstate(all="ignore"):
            self._check(values)
            return True
        return False

    def _objective(
        self, likelihood: Likelihood, transforms: dict[str, Transform], start: Floats
    ) -> Objective:
        data = self.data if likelihood is self.likelihood else self.sample

        def log_likelihood(point: Floats) -> float:
            try:
                return likelihood(self.scope(values_at(transforms, point)))
            except (ModelError, AccuracyError):
                return _INVALID

        def singularity_at(point: Floats) -> str | None:
            if isinstance(data, Events) and log_likelihood(point) > IMPOSSIBLE:
                return singularity_in(data, values_at(transforms, point), self.scope)
            return None

        return Objective(log_likelihood, singularity_at, transforms, start)

    def _impossible(self, values: Values) -> ModelError:
        finder = self.data if isinstance(self.data, Inspections) else self.likelihood
        message = (
            "the model gives this no chance, at any values that were tried. Check the row, the "
            "range of each distribution, and that no rate or probability on the way is fixed at 0"
        )
        if (sojourn := finder.first_impossible(self.scope(values))) is None:
            return ModelError(f"in this log, {message}")
        return self.data.sojourns.error(sojourn, message)

    def solve(self, intervals: str = "auto") -> tuple[Estimates, float]:
        """The estimates, and the log-likelihood at them."""
        for name in (name for name, value in self.start.items() if np.isinf(value)):
            raise ModelError(f"'{name}' cannot start from inf; give a number with --set")
        with np.errstate(all="ignore"):  # raises the model's own error if the start is invalid
            self._check(self.start)
        transforms, start = transforms_of(self._is_valid, self.start)
        full = sample = self._objective(self.sample_likelihood, transforms, start)
        if self.sample is not self.data:
            full = self._objective(self.likelihood, transforms, start)
        point, rivals, singularity = global_maximum(sample, full, self.data.sojourns.mean_length)
        if full(point) <= IMPOSSIBLE:
            raise self._impossible(values_at(transforms, point))
        if why := full.singularity_at(point) or divergence(full, point, self.names):
            raise ModelError(f"the likelihood has no maximum: {why}")
        if isinstance(self.data, Inspections):
            for per_octave in _NODES_PER_OCTAVE:
                before = full(point)
                self.data.set_nodes(per_octave)
                full = self._objective(Likelihood(self.data.terms()), transforms, start)
                if abs(full(point) - before) < _INTERPOLATED:
                    break
                point = full.local_maximum(point, full.all)
            else:
                self.notes.append(
                    "the transition probabilities oscillate too fast to be interpolated over the "
                    "gaps between visits, so the likelihood is approximate"
                )
        inference = Inference(full, point)
        method = inference.interval_method(intervals, self.data.event_count)
        estimates = Estimates(transforms, inference, method)
        if singularity and (estimates.undetermined or not inference.has_converged):
            raise ModelError(f"the likelihood has no maximum: {singularity}")
        if singularity:
            note = "the estimates are at a local maximum. The likelihood has no maximum"
            self.notes.append(f"{note}: {singularity}")
        if rivals and not estimates.undetermined:
            rival = ", ".join(f"{k} = {v:.4g}" for k, v in values_at(transforms, rivals[0]).items())
            self.notes.append(f"the log fits nearly as well at {rival}, which the intervals omit")
        return estimates, full(inference.point)


def fit(
    model: ModelData,
    log: Any,
    estimate: Sequence[str] | str,
    parameters: Settings = None,
    *,
    inspections: bool = False,
    intervals: str = "auto",
    dates: str | None = None,
    encoding: str | None = None,
    measures: Sequence[str] | str | None = None,
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    max_states: int = MAX_STATES,
) -> FitData:
    """Estimate some of a model's parameters from a log, by maximum likelihood.

    Parameters
    ----------
    model : Model
        The model. Its values of the estimated parameters are only a starting point.
    log : path, DataFrame or mapping of columns
        A CSV or xlsx file, or a table, with the columns ``unit``, ``time``, ``state`` and
        optionally ``event``. Each row is an entry to a state. A unit's last row may repeat its
        state, to say when observation ended. For a system, each unit of the log may be one of its
        independent groups, named as in ``pump[3]``.
    estimate : str or sequence of str
        The parameters to estimate, as a list or separated by commas.
    parameters : mapping, optional
        Values that replace those of the model's parameters.
    inspections : bool, default False
        Whether each row is a visit, at which only the current state was seen (panel data). The
        model must then be a Markov chain.
    intervals : {"auto", "profile", "wald"}, default "auto"
        Whether the confidence intervals come from the profile likelihood or from the standard
        errors. "auto" takes the first where the log has few events.
    dates : str, optional
        How dates are written, where the log leaves that open: ``"day-first"``, ``"month-first"``,
        ``"year-first"``, ``"serial-days"`` and so on.
    encoding : str, optional
        The encoding of a file that is not Unicode.
    measures : str or sequence of str, optional
        The measures to give for the fitted model. The default is all; an empty list gives none.
    method, seed, precision, budget, jobs, max_states
        How the measures are found, as in `solve`. A simulation aims for ten times `precision`.

    Returns
    -------
    Fit
        The estimates with their standard errors, 95% intervals for them and for the measures, the
        log-likelihood, and ``fitted_model``, which `save` and `uncertainty` take.

    Raises
    ------
    ModelError
        If the log does not fit the model, or the likelihood has no maximum.

    Examples
    --------
    >>> model = smp.load("post-repair")
    >>> log = smp.simulate_log(model, {"lambda": 0.2}, units=200, until=100)
    >>> result = smp.fit(model, log, "lambda", measures="mtsf")
    >>> round(result.parameters["lambda"], 1)
    0.2
    """
    wanted = estimate.split(",") if isinstance(estimate, str) else list(estimate)
    names = list(dict.fromkeys(map(compiled(model).known_parameter, wanted)))
    if not names:
        raise ModelError("name a parameter to estimate, with --estimate NAME")
    check_interval_method(intervals)
    effort, methods = coarser(Effort(seed, precision, budget, jobs)), methods_for(method)
    wants_none = measures is not None and not len(measures)
    extended, measures = (model, []) if wants_none else measures_wanted(model, measures)
    given = with_settings(model, parameters)
    rows = read_field_data(
        log, (), ReadingOptions(model.time_unit, dates), inspections, encoding, model.states
    )
    assert isinstance(rows, Log)
    problem = Problem(in_numbers(given), names, rows, inspections)
    estimates, log_likelihood = problem.solve(intervals)
    evaluator = Evaluator(extended, as_mapping(parameters), measures, methods, effort, max_states)
    centre, ranges, notes = measure_intervals(evaluator, estimates)
    warnings = [*problem.notes, *estimates.warnings(), *evaluator.warnings(estimates.values)]
    panels: Any = inspection_panels if inspections else survival_panels
    return FitData(
        model=model,
        method=f"maximum likelihood on {'inspections' if inspections else 'events'}",
        unit_count=int(rows.is_first.sum()),
        row_count=len(rows.times),
        parameters=estimates.values,
        standard_errors=estimates.standard_errors,
        correlations=estimates.correlations(),
        log_likelihood=log_likelihood,
        aic=2 * len(names) - 2 * log_likelihood,
        at_bound=estimates.at_bound,
        undetermined=estimates.undetermined,
        measure_method=centre.method,
        measures=dict(zip(measures, centre.values.tolist())),
        errors=dict(zip(measures, centre.errors.tolist())),
        intervals=estimates.intervals | dict(zip(measures, ranges.tolist())),
        interval_method=estimates.method,
        warnings=list(dict.fromkeys(warnings + notes)),
        fitted_model=estimates.model(model, parameters),
        _panels=partial(panels, problem.data, problem.scope(estimates.values)),
    )
