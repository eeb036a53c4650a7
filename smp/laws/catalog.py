"""The laws that a model may name: their argument forms and domains, declared as data."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Array, Numbers
from smp.errors import ModelError, listing, nearest
from smp.laws import continuous, discrete
from smp.laws.base import Family, Law
from smp.laws.composite import Mixture, PhaseType
from smp.laws.from_scipy import scipy_keywords, scipy_law
from smp.rounding import SHARE_ROUNDING, difference, is_remainder

SCIPY_PREFIX = "scipy."

Arguments = Mapping[str, Any]


class Domain(NamedTuple):
    holds: Callable[[Numbers], Numbers]
    words: str


_POSITIVE = Domain(lambda x: (x > 0) & (x < np.inf), "positive and finite")
_LENGTH = Domain(lambda x: x >= 0, "0 or more")
_FINITE = Domain(lambda x: (x >= 0) & (x < np.inf), "finite and 0 or more")
_CHANCE = Domain(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
CHANCES = ("p", "q", "weights", "initial", "correlation")  # arguments that end at 1
_DOMAINS = {
    **dict.fromkeys(["rate", "mean", "scale", "value", "shift", "values"], _LENGTH),
    **dict.fromkeys(["shape", "successes", "rate_x", "rate_y"], _POSITIVE),
    **dict.fromkeys(["sigma", "sd", "low", "high", "given"], _FINITE),
    **dict.fromkeys(["p", "q", "weights", "initial"], _CHANCE),
    "mu": Domain(lambda x: abs(x) < 700, "between -700 and 700"),
    "stages": Domain(lambda x: (x >= 1) & (x % 1 == 0), "a whole number, 1 or more"),
    "correlation": Domain(lambda x: (x >= 0) & (x < 1), "at least 0 and below 1"),
    "generator": Domain(np.isfinite, "finite"),
}
LIST_DEPTH = {"values": 1, "weights": 1, "initial": 1, "laws": 1, "generator": 2}


def _scale(a: Arguments) -> Numbers:
    return np.divide(1.0, a["rate"]) if "rate" in a else a.get("scale", a.get("mean"))


def _limit(scale: Numbers, shift: Numbers, law: Law) -> Law:
    """The law, or what it tends to at a scale of 0 or infinity."""
    if isinstance(scale, np.ndarray):
        return law
    if scale == np.inf:
        return discrete.Never()
    return discrete.Deterministic(shift=shift) if scale == 0 else law


def _exponential(a: Arguments, shift: Numbers) -> Law:
    rate = a["rate"] if "rate" in a else np.divide(1.0, a["mean"])
    return _limit(_scale(a), shift, continuous.Exponential(rate, shift=shift))


def _shaped(family: type[Family]) -> Callable[[Arguments, Numbers], Law]:
    def build(a: Arguments, shift: Numbers) -> Law:
        shape, scale = a.get("shape", a.get("stages")), _scale(a)
        return _limit(scale, shift, family(shape, scale, shift=shift))

    return build


def _lognormal(a: Arguments, shift: Numbers) -> Law:
    if "mu" in a:
        median, sigma = np.exp(a["mu"]), a["sigma"]
    else:
        spread = np.nan_to_num(np.divide(a["sd"], a["mean"]) ** 2)
        median, sigma = a["mean"] / np.sqrt(1 + spread), np.sqrt(np.log1p(spread))
    if np.all((sigma == 0) & (median < np.inf)):
        return discrete.Deterministic(shift=shift + median)
    return _limit(median, shift, continuous.Lognormal(median, sigma, shift=shift))


def _inverse_gaussian(a: Arguments, shift: Numbers) -> Law:
    return _limit(a["mean"], shift, continuous.InverseGaussian(a["mean"], a["shape"], shift=shift))


def _uniform(a: Arguments, shift: Numbers) -> Law:
    width = difference(a["high"], a["low"])
    if np.any(width < 0):
        raise ModelError("uniform needs low <= high; swap them")
    return _limit(width, shift + a["low"], continuous.Uniform(width, shift=shift + a["low"]))


def _deterministic(a: Arguments, shift: Numbers) -> Law:
    return _limit(a["value"], shift, discrete.Deterministic(shift=shift + a["value"]))


def _negative_binomial(a: Arguments, shift: Numbers) -> Law:
    law = discrete.NegativeBinomial(a["successes"], a["p"], shift=shift)
    return _limit(np.divide(1 - a["p"], a["p"]), shift, law)


def _discrete_weibull(a: Arguments, shift: Numbers) -> Law:
    decay = abs(np.log(a["q"]))
    return _limit(1 / decay, shift + 1, discrete.DiscreteWeibull(decay, a["shape"], shift=shift))


def _shares(name: str, values: Array) -> Array:
    if abs(values.sum() - 1) > SHARE_ROUNDING:
        raise ModelError(f"{name} sum to {values.sum():.10g}; make them sum to 1")
    return np.asarray(values / values.sum())


def _mixture(a: Arguments, shift: Numbers) -> Law:
    if len(a["laws"]) != len(a["weights"]):
        raise ModelError("a mixture needs one weight for each law")
    return Mixture(a["laws"], list(_shares("the mixture's weights", a["weights"])))


def _empirical(a: Arguments, shift: Numbers) -> Law:
    if np.isinf(a["values"]).any():
        raise ModelError("empirical values must be finite")
    return discrete.Empirical(a["values"] + shift)


def _phase_type(a: Arguments, shift: Numbers) -> Law:
    initial, generator = _shares("the initial shares", a["initial"]), a["generator"]
    if generator.shape != (len(initial),) * 2:
        raise ModelError("phase_type needs a square generator with a row for each initial share")
    moves = generator - np.diag(np.diag(generator))
    exits = difference(-np.diag(generator), np.array([math.fsum(row) for row in moves]))
    if (moves < 0).any() or (exits < 0).any():
        raise ModelError(
            "a phase_type generator needs entries of 0 or more off the diagonal, and rows that "
            "sum to 0 or less"
        )
    ending = exits > 0
    for _ in initial:
        ending |= moves @ ending > 0
    if not ending.all():
        raise ModelError("a stage of this phase_type never ends; give it a way out")
    return PhaseType(initial, moves, exits, shift=shift)


def _downton(a: Arguments, shift: Numbers) -> Law:
    pull = a["rate_x"] * a["correlation"] * a["given"]
    return continuous.Downton(pull, a["rate_y"], shift=shift)


class Entry(NamedTuple):
    forms: tuple[str, ...]
    build: Callable[[Arguments, Numbers], Law]
    batches: bool = True  # whether `build` takes arrays, a value for each row


CATALOG = {
    "exponential": Entry(("rate", "mean"), _exponential),
    "weibull": Entry(("shape scale",), _shaped(continuous.Weibull)),
    "gamma": Entry(("shape rate", "shape scale"), _shaped(continuous.Gamma)),
    "erlang": Entry(("stages rate",), _shaped(continuous.Gamma)),
    "lognormal": Entry(("mu sigma", "mean sd"), _lognormal),
    "inverse_gaussian": Entry(("mean shape",), _inverse_gaussian),
    "uniform": Entry(("low high",), _uniform),
    "lomax": Entry(("shape scale",), _shaped(continuous.Lomax)),
    "deterministic": Entry(("value",), _deterministic),
    "downton": Entry(("given rate_x rate_y correlation",), _downton),
    "empirical": Entry(("values",), _empirical, False),
    "mixture": Entry(("laws weights",), _mixture, False),
    "phase_type": Entry(("initial generator",), _phase_type, False),
    "geometric": Entry(
        ("p",), lambda a, shift: _negative_binomial({"successes": 1.0, **a}, shift + 1), False
    ),
    "negative_binomial": Entry(("successes p",), _negative_binomial, False),
    "discrete_weibull": Entry(("q shape",), _discrete_weibull, False),
}


def usage(name: str) -> str:
    """How a law of the catalog is written."""
    forms = (", ".join(f"{key}=..." for key in form.split()) for form in CATALOG[name].forms)
    return " or ".join(f"{name}({form})" for form in forms)


def check_form(name: str, keywords: Collection[str]) -> None:
    """Refuse an unknown law, or keywords that make none of its forms."""
    given = set(keywords) - {"shift"}
    if name.startswith(SCIPY_PREFIX):
        required, optional = scipy_keywords(name.removeprefix(SCIPY_PREFIX))
        if not set(required) <= given <= {*required, *optional}:
            raise ModelError(f"{name} takes the keywords {listing([*required, *optional])}")
    elif name not in CATALOG:
        raise ModelError(f"there is no law '{name}'; {nearest(name, CATALOG)}")
    elif all(given != set(form.split()) for form in CATALOG[name].forms):
        known = " ".join([*CATALOG[name].forms, "shift"]).split()
        stray = "".join(f"has no argument '{key}' and " for key in sorted(given - set(known))[:1])
        raise ModelError(f"{name} {stray}is written {usage(name)}")


def build(name: str, arguments: Arguments) -> Law:
    """The law with these arguments, which are in a checked form. A mixture's are not shifted."""
    from_scipy = name.startswith(SCIPY_PREFIX)
    arguments = {
        key: np.where(is_remainder(value) & (value < 0), 0.0, value)
        if key in ("weights", "initial")
        else value
        for key, value in arguments.items()
    }
    for key, value in arguments.items():
        if key in _DOMAINS and (key == "shift" or not from_scipy):
            holds = _DOMAINS[key].holds(value)
            if holds is not True and not np.all(holds):
                wrong = np.asarray(value)[~np.asarray(holds)].flat[0]
                raise ModelError(f"{name}'s {key} is {wrong:g}; it must be {_DOMAINS[key].words}")
    others = {key: value for key, value in arguments.items() if key != "shift"}
    shift = arguments.get("shift", 0.0)
    if not isinstance(shift, np.ndarray) and shift == np.inf:
        return discrete.Never()
    if from_scipy:
        return scipy_law(name.removeprefix(SCIPY_PREFIX), others, shift)
    with np.errstate(all="ignore"):
        return CATALOG[name].build(others, shift)
