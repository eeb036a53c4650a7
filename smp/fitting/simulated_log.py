"""`simulate_log`: a log whose true parameters are known."""

from __future__ import annotations

import numpy as np

from smp.errors import ModelError
from smp.fitting.transitions import Transitions
from smp.model.model import Model
from smp.results.fit import SimulatedLog
from smp.simulation.effort import Effort
from smp.simulation.histories import MOST_STEPS, histories
from smp.statespace.binding import Settings, bind, with_settings
from smp.statespace.model_warnings import FIRST_ACTIONS, warnings_in


def simulate_log(
    model: Model,
    parameters: Settings = None,
    *,
    units: int = 100,
    until: float | None = None,
    seed: int | None = 0,
) -> SimulatedLog:
    """A log of independent copies of the model, each from time 0 to `until`, in the form of `fit`.

    By default that is when a typical one has made some dozens of steps.
    """
    if not 1 <= units < MOST_STEPS or units % 1:
        raise ModelError(f"units is {units}; give a whole number from 1 to {MOST_STEPS - 1:,}")
    if until is not None and not 0 < until < np.inf:
        raise ModelError(f"the log cannot end at {until:g}; give a positive, finite time")
    transitions, seed = Transitions(with_settings(model, parameters)), Effort(seed).checked().seed
    chain = bind(transitions.model)
    steps, until = histories(chain, seed, int(units), until)
    taken = np.unique(steps.event[steps.event >= 0]).tolist()
    words = np.full(len(transitions.all) + 1, "", object)
    words[taken] = [transitions.plainest_word(place) for place in taken]
    ends = np.flatnonzero(np.diff(steps.run, append=0)) + 1
    columns = {
        "unit": np.insert(steps.run, ends, steps.run[ends - 1]),
        "time": np.insert(steps.time.clip(max=until), ends, until),
        "state": np.array(transitions.states, object)[
            np.insert(steps.state, ends, steps.state[ends - 1])
        ],
        "event": np.insert(words[steps.event], ends, ""),
    }
    warnings = list(dict.fromkeys(warnings_in(chain) + [FIRST_ACTIONS] * transitions.has_actions))
    return SimulatedLog(model, int(units), len(columns["time"]), until, seed, warnings, columns)
