"""Markov, semi-Markov and Markov-regenerative reliability models, written as graphs."""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING

from smp.distributions import families
from smp.errors import AccuracyError, ModelError
from smp.version import __version__ as __version__

if TYPE_CHECKING:
    from smp.distributions.text import Written
    from smp.figures.diagrams.drawing import draw
    from smp.figures.pages.report import report
    from smp.fitting.fitting import fit
    from smp.fitting.simulated_log import simulate_log
    from smp.formats.storage import bundled_models, load, save
    from smp.model.model import Model
    from smp.progress import watching
    from smp.results.long_run import Result
    from smp.solvers.long_run import check, simulate, solve
    from smp.solvers.over_time import transient
    from smp.studies.optimum import optimize
    from smp.studies.sensitivities import sensitivity
    from smp.studies.sweeps import sweep
    from smp.studies.thresholds import threshold
    from smp.studies.uncertainties import uncertainty
    from smp.symbolic.derivation import derive


__all__ = [
    "AccuracyError",
    "Model",
    "ModelError",
    "Result",
    "bundled_models",
    "check",
    "derive",
    "draw",
    "fit",
    "load",
    "optimize",
    "report",
    "save",
    "sensitivity",
    "simulate",
    "simulate_log",
    "solve",
    "sweep",
    "threshold",
    "transient",
    "uncertainty",
    "watching",
]
# And a class for each distribution, such as InverseGaussian.
_DISTRIBUTIONS = {
    distribution.name.title().replace("_", ""): distribution.name
    for distribution in iter_modules(families.__path__)
}
__all__ += list(_DISTRIBUTIONS)

# Names are imported on first use, so that a command loads only what it needs.
_HOMES = {
    "draw": "figures.diagrams.drawing",
    "report": "figures.pages.report",
    **dict.fromkeys(["bundled_models", "load", "save"], "formats.storage"),
    "Model": "model.model",
    "watching": "progress",
    "Result": "results.long_run",
    **dict.fromkeys(["check", "simulate", "solve"], "solvers.long_run"),
    "transient": "solvers.over_time",
    "optimize": "studies.optimum",
    "sensitivity": "studies.sensitivities",
    "sweep": "studies.sweeps",
    "threshold": "studies.thresholds",
    "uncertainty": "studies.uncertainties",
    "fit": "fitting.fitting",
    "simulate_log": "fitting.simulated_log",
    "derive": "symbolic.derivation",
}


def __getattr__(name: str) -> type[Written]:
    if name in _DISTRIBUTIONS:
        found = import_module("smp.distributions.text").written_class(_DISTRIBUTIONS[name])
    elif name in _HOMES:
        found = getattr(import_module(f"smp.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'smp' has no attribute '{name}'")
    return globals().setdefault(name, found)  # type: ignore[no-any-return]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
