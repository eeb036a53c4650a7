"""The distributions that a model may name. Each is a file in `families`, imported when used."""

from __future__ import annotations

import pkgutil
from collections.abc import Collection, Mapping
from functools import cache
from importlib import import_module

import numpy as np

from smp.arrays import Numbers
from smp.distributions import families
from smp.distributions.base import Distribution, Never
from smp.distributions.domains import COUNT, LENGTH, PROBABILITIES, Domain
from smp.distributions.from_scipy import scipy_distribution, scipy_keywords
from smp.errors import ModelError, NotWholeError, listing, nearest
from smp.rounding import is_remainder

SCIPY_PREFIX = "scipy."
NAMES = [module.name for module in pkgutil.iter_modules(families.__path__)]


@cache
def family(name: str) -> type[Distribution] | None:
    """The class that the file of this name defines, or None if there is no such file."""
    if name not in NAMES:
        return None
    module = import_module(f"{families.__name__}.{name}")
    classes = (item for item in vars(module).values() if isinstance(item, type))
    return next(item for item in classes if item.__module__ == module.__name__)


@cache
def domains(name: str) -> dict[str, Domain]:
    """The domain of each argument of a distribution. SciPy checks the arguments of its own."""
    forms = definition.forms if (definition := family(name)) else []
    lists = {"p": PROBABILITIES} if name == "scipy.poisson_binom" else {}
    listed = {key: domain for form in forms for key, domain in form.items()}
    return listed | lists | {"shift": LENGTH}


def list_depth(name: str, key: str) -> int:
    return domains(name).get(key, LENGTH).depth


def usage(name: str) -> str:
    """The ways to write a distribution of the catalog, for a message."""
    forms = definition.forms if (definition := family(name)) else []
    calls = (f"{name}({', '.join(f'{key}=...' for key in form)})" for form in forms)
    return " or ".join(calls).replace("laws=", "distributions=")


def check_form(name: str, keywords: Collection[str]) -> None:
    """Refuse an unknown distribution, or keywords that make none of its forms."""
    given = set(keywords) - {"shift"}
    if name.startswith(SCIPY_PREFIX):
        required, optional = scipy_keywords(name.removeprefix(SCIPY_PREFIX))
        if not set(required) <= given <= {*required, *optional}:
            raise ModelError(f"{name} takes the keywords {listing([*required, *optional])}")
    elif (definition := family(name)) is None:
        raise ModelError(f"there is no distribution '{name}'; {nearest(name, NAMES)}")
    elif all(given != set(form) for form in definition.forms):
        stray = [f"has no argument '{key}' and " for key in sorted(given - set(domains(name)))]
        raise ModelError(f"{name} {''.join(stray[:1])}is written {usage(name)}")


def build(name: str, arguments: Mapping[str, Numbers]) -> Distribution:
    """Build a distribution from arguments whose keywords have passed `check_form`."""
    given = dict(arguments)
    for key, domain in domains(name).items():
        if key in given:
            value = given[key]
            if domain is PROBABILITIES:
                given[key] = value = np.where(is_remainder(value) & (value < 0), 0.0, value)
            if (holds := domain.holds(value)) is not True and not np.all(holds):
                wrong = np.asarray(value)[~np.asarray(holds)].flat[0]
                error = NotWholeError if domain is COUNT and 0 < wrong < np.inf else ModelError
                raise error(f"{name}'s {key} is {wrong:g}; it must be {domain.words}")
    shift = given.pop("shift", 0.0)
    if not isinstance(shift, np.ndarray) and shift == np.inf:
        return Never()
    if (definition := family(name)) is None:
        return scipy_distribution(name.removeprefix(SCIPY_PREFIX), given, shift)
    with np.errstate(all="ignore"):
        return definition.of(shift, **given)
