"""Markov, semi-Markov and Markov-regenerative reliability models, written as graphs."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from smp.errors import AccuracyError, ModelError
from smp.version import __version__ as __version__

if TYPE_CHECKING:
    from smp.distributions.classes import (
        Deterministic,
        DiscreteWeibull,
        Downton,
        Empirical,
        Erlang,
        Exponential,
        Gamma,
        Geometric,
        Gompertz,
        InverseGaussian,
        Loglogistic,
        Lognormal,
        Lomax,
        Mixture,
        NegativeBinomial,
        Normal,
        PhaseType,
        Uniform,
        Weibull,
    )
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
    "Deterministic",
    "DiscreteWeibull",
    "Downton",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Geometric",
    "Gompertz",
    "InverseGaussian",
    "Loglogistic",
    "Lognormal",
    "Lomax",
    "Mixture",
    "Model",
    "ModelError",
    "NegativeBinomial",
    "Normal",
    "PhaseType",
    "Result",
    "Uniform",
    "Weibull",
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


if not TYPE_CHECKING:  # so that a type checker flags a misspelt name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'smp' has no attribute '{name}'")
        home = import_module(f"smp.{_HOMES.get(name, 'distributions.classes')}")
        return globals().setdefault(name, getattr(home, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
