"""Distributions in SymPy: survival, density, transform and moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import sympy
from sympy import exp, sqrt

from smp.distributions.base import Phases
from smp.distributions.text import arguments_of
from smp.expressions.syntax import Node
from smp.symbolic.calculus import ONE, ZERO, AgeFunction, ExpTerm, NoClosedFormError, scaled, summed
from smp.symbolic.translation import to_sympy
from smp.symbolic.trees import Expr

_MOST_STAGES_WRITTEN_OUT = 6


@dataclass
class ClosedForm:
    """What is known of a distribution in closed form; None where nothing is.

    `survival` and `density` are functions of the age, and `atoms` are (age, probability).
    """

    survival: AgeFunction | None = None
    density: AgeFunction | None = None
    atoms: list[tuple[Expr, Expr]] = field(default_factory=list)
    transform: Callable[[Expr], Expr] | None = None
    moment: Callable[[int], Expr] | None = None
    mass: Callable[[Expr], Expr] | None = None  # of a distribution on whole numbers, from `first`
    first: Expr = ZERO


def _scale(a: Mapping[str, Expr]) -> Expr:
    return 1 / a["rate"] if "rate" in a else a.get("scale", a.get("mean"))


def _smooth(t: Expr, survival: Expr, density: Expr | None = None, **known: Expr) -> ClosedForm:
    return ClosedForm(
        {ExpTerm(rest=survival): ONE},
        {ExpTerm(rest=-survival.diff(t) if density is None else density): ONE},
        **known,
    )


def _gamma(a: Mapping[str, Expr], t: Expr) -> ClosedForm:
    shape, rate = a.get("shape", a.get("stages", ONE)), 1 / _scale(a)
    known: dict[str, Expr] = {
        "transform": lambda s: (rate / (rate + s)) ** shape,
        "moment": lambda k: sympy.rf(shape, k) / rate**k,
    }
    if shape.is_Integer and shape <= _MOST_STAGES_WRITTEN_OUT:
        survival = {ExpTerm(k, rate): rate**k / sympy.factorial(k) for k in range(shape)}
        return ClosedForm(
            survival,
            {ExpTerm(int(shape) - 1, rate): rate**shape / sympy.factorial(shape - 1)},
            **known,
        )
    whole = sympy.factorial(shape - 1)
    density = rate**shape * t ** (shape - 1) * exp(-rate * t) / whole
    return _smooth(t, sympy.uppergamma(shape, rate * t, evaluate=False) / whole, density, **known)


def _lognormal(a: Mapping[str, Expr], t: Expr) -> ClosedForm:
    variance = a["sigma"] ** 2 if "mu" in a else sympy.log(1 + (a["sd"] / a["mean"]) ** 2)
    mu = a.get("mu", sympy.log(a.get("mean", ONE)) - variance / 2)
    sigma = a.get("sigma", sqrt(variance))
    survival = sympy.erfc((sympy.log(t) - mu) / (sigma * sqrt(2))) / 2
    if "mu" in a:
        return _smooth(t, survival, moment=lambda k: exp(k * mu + k**2 * variance / 2))
    return _smooth(
        t, survival, moment=lambda k: a["mean"] ** k * exp(variance) ** (k * (k - 1) // 2)
    )


def _atomic(atoms: list[tuple[Expr, Expr]]) -> ClosedForm:
    survival = summed((ExpTerm(high=age), probability) for age, probability in atoms if age != 0)
    return ClosedForm(
        survival,
        {},
        atoms,
        lambda s: sum(p * exp(-s * age) for age, p in atoms),
        lambda k: sum(p * age**k for age, p in atoms),
    )


def _unshifted(name: str, a: Mapping[str, Expr], t: Expr) -> ClosedForm:
    if name in ("exponential", "gamma", "erlang") or (name == "weibull" and a["shape"] == 1):
        return _gamma(a, t)
    if name == "weibull":
        hazard = (t / a["scale"]) ** a["shape"]
        return _smooth(
            t, exp(-hazard), moment=lambda k: a["scale"] ** k * sympy.factorial(k / a["shape"])
        )
    if name == "lognormal":
        return _lognormal(a, t)
    if name == "lomax":
        return _smooth(
            t,
            (1 + t / a["scale"]) ** -a["shape"],
            moment=lambda k: a["scale"] ** k * sympy.factorial(k) / sympy.ff(a["shape"] - 1, k),
        )
    if name == "loglogistic":
        return _smooth(
            t,
            1 / (1 + (t / a["scale"]) ** a["shape"]),
            moment=lambda k: (
                a["scale"] ** k * sympy.factorial(k / a["shape"]) * sympy.factorial(-k / a["shape"])
            ),
        )
    if name == "gompertz":
        return _smooth(t, exp(-a["rate"] / a["shape"] * (exp(a["shape"] * t) - 1)))
    if name == "normal":
        tails = [sympy.erfc((age - a["mean"]) / (a["sd"] * sqrt(2))) for age in (t, 0)]
        return _smooth(t, tails[0] / tails[1])
    if name == "inverse_gaussian":
        mean, shape = a["mean"], a["shape"]
        below, above = (sqrt(shape / (2 * t)) * (t / mean + sign) for sign in (-1, 1))
        density = sqrt(shape / (2 * sympy.pi * t**3)) * exp(
            -shape * (t - mean) ** 2 / (2 * mean**2 * t)
        )
        survival = (sympy.erfc(below) - exp(2 * shape / mean) * sympy.erfc(above)) / 2
        return _smooth(
            t,
            survival,
            density,
            transform=lambda s: exp(shape / mean * (1 - sqrt(1 + 2 * mean**2 * s / shape))),
        )
    if name in ("geometric", "negative_binomial"):
        r, p, first = a.get("successes", ONE), a["p"], ONE if name == "geometric" else ZERO
        return ClosedForm(
            transform=lambda s: exp(-first * s) * (p / (1 - (1 - p) * exp(-s))) ** r,
            moment=None,
            mass=lambda k: (
                sympy.expand_func(sympy.binomial(k - first + r - 1, r - 1))
                * p**r
                * (1 - p) ** (k - first)
            ),
            first=first,
        )
    if name == "discrete_weibull":
        return ClosedForm(
            mass=lambda k: a["q"] ** ((k - 1) ** a["shape"]) - a["q"] ** (k ** a["shape"]),
            first=ONE,
        )
    return ClosedForm()


def closed_form_of(
    distribution: Node, names: Mapping[str, Expr], t: Expr, extra_shift: Expr = ZERO
) -> ClosedForm:
    written = arguments_of(distribution)
    a = {key: to_sympy(node, names) for key, node in written.items() if key != "laws"}
    shift = a.get("shift", ZERO) + extra_shift
    if distribution.text in ("deterministic", "empirical"):
        values = a.get("values", [a.get("value")])
        return _atomic(
            [
                (value + shift, sympy.Rational(values.count(value), len(values)))
                for value in dict.fromkeys(values)
            ]
        )
    if distribution.text == "uniform":
        low, high = a["low"] + shift, a["high"] + shift
        width, inside = high - low, ExpTerm(low=low, high=high)
        survival = {
            ExpTerm(high=low): ONE,
            inside: high / width,
            inside._replace(power=1): -1 / width,
        }
        if low == 0:
            del survival[ExpTerm(high=low)]
        return ClosedForm(
            survival,
            {inside: 1 / width},
            [],
            lambda s: (exp(-low * s) - exp(-high * s)) / (width * s),
            lambda k: sum(low**n * high ** (k - n) for n in range(k + 1)) / (k + 1),
        )
    if distribution.text == "mixture":
        return _mixture(
            [closed_form_of(part, names, t, shift) for part in written["laws"].parts], a["weights"]
        )
    form = _unshifted(distribution.text, a, t)
    if form.moment is None and (transform := form.transform) is not None:
        s = sympy.Dummy()
        form.moment = lambda k: sympy.factor(
            (-1) ** k * transform(s).diff(s, k).xreplace({s: ZERO})
        )
    return _shifted(form, shift, t) if shift != 0 else form


def _shifted(form: ClosedForm, shift: Expr, t: Expr) -> ClosedForm:
    transform, moment, mass = form.transform, form.moment, form.mass

    def moved(function: AgeFunction) -> AgeFunction:
        shapes = (
            c * t**term.power * exp(-term.rate * t) * term.rest for term, c in function.items()
        )
        return {ExpTerm(rest=sympy.Add(*shapes).xreplace({t: t - shift}), low=shift): ONE}

    return ClosedForm(
        None if form.survival is None else {ExpTerm(high=shift): ONE, **moved(form.survival)},
        None if form.density is None else moved(form.density),
        [],
        None if transform is None else lambda s: exp(-shift * s) * transform(s),
        None
        if moment is None
        else lambda k: (
            shift**k
            + sum(sympy.binomial(k, n) * moment(n) * shift ** (k - n) for n in range(1, k + 1))
        ),
        None if mass is None else lambda k: mass(k - shift),
        form.first + shift,
    )


def _mixture(forms: list[ClosedForm], weights: list[Expr]) -> ClosedForm:
    def functions(parts: list[AgeFunction | None]) -> AgeFunction | None:
        known = [scaled(part, weight) for part, weight in zip(parts, weights) if part is not None]
        return (
            summed(pair for part in known for pair in part.items())
            if len(known) == len(parts)
            else None
        )

    def weighted(parts: list[Expr]) -> Expr:
        return (
            None
            if None in parts
            else lambda x: sum(weight * part(x) for part, weight in zip(parts, weights))
        )

    if any(form.mass for form in forms):
        raise NoClosedFormError("a mixture holds a distribution on whole numbers")
    return ClosedForm(
        functions([form.survival for form in forms]),
        functions([form.density for form in forms]),
        [
            (age, weight * probability)
            for form, weight in zip(forms, weights)
            for age, probability in form.atoms
        ],
        weighted([form.transform for form in forms]),
        weighted([form.moment for form in forms]),
    )


def rate_of(distribution: Node, names: Mapping[str, Expr]) -> Expr | None:
    """The rate of a distribution that is memoryless whatever the symbols' values, or 0 if it never
    fires.
    """
    if distribution.text not in (
        "exponential",
        "weibull",
        "gamma",
        "erlang",
        "deterministic",
        "lomax",
    ):
        return None
    a = {key: to_sympy(node, names) for key, node in arguments_of(distribution).items()}
    if a.get("rate") == 0 or sympy.oo in (
        a.get(key) for key in ("scale", "mean", "value", "shift")
    ):
        return ZERO
    plain = (
        distribution.text not in ("deterministic", "lomax")
        and a.get("shape", a.get("stages", 1)) == 1
    )
    return 1 / _scale(a) if plain and a.get("shift", 0) == 0 else None


def phases_of(distribution: Node, names: Mapping[str, Expr]) -> Phases:
    """The stages of a phase-type distribution as arrays of expressions, in the engine's order."""
    written = arguments_of(distribution)
    a = {key: to_sympy(node, names) for key, node in written.items() if key != "laws"}
    if distribution.text == "mixture":
        parts = [
            (w, phases_of(part, names)) for w, part in zip(a["weights"], written["laws"].parts)
        ]
        moves = reduce(sympy.diag, (sympy.Matrix(part[1]) for _, part in parts))
        return (
            np.concatenate([w * part[0] for w, part in parts]),
            np.array(moves.tolist(), object),
            np.concatenate([part[2] for _, part in parts]),
        )
    if distribution.text == "phase_type":
        generator = np.array(a["generator"], object)
        return (
            np.array(a["initial"], object),
            generator - np.diag(np.diag(generator)),
            -generator.sum(axis=1),
        )
    stages = a.get("shape", a.get("stages", ONE))
    if not stages.is_Integer or a.get("shift", 0) != 0:
        raise NoClosedFormError("the number of stages of an expanded clock must be a number")
    ends, rate = np.eye(int(stages), dtype=object)[0], 1 / _scale(a)
    return ends, np.eye(int(stages), k=1, dtype=object) * rate, ends[::-1] * rate
