"""Python's distribution objects, as the text that a model holds.

An object that SciPy's catalogue or ours can name is written out. Any other is copied into a
registry, under a name that equal objects share. The registry holds the copy until a model claims
it, and from then on it lives only as long as the models that hold it. A model file cannot hold
such an object, since a file never runs code.
"""

from __future__ import annotations

import copy
import hashlib
import io
import os
import pickle
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from smp.errors import ModelError

OBJECT_PREFIX = "object_"
_OBJECT_NAME = re.compile(rf"scipy\.({OBJECT_PREFIX}\w+)")
_registry = WeakValueDictionary[str, Any]()
_unclaimed: dict[str, Any] = {}
_tokens = WeakKeyDictionary[Any, str]()  # for each class or function; its id could be used again


class _ClassicInterface:
    """One of SciPy's newer distributions, with the method names of the classic ones."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "distribution":
            raise AttributeError(name)
        newer = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}.get(name, name)
        return getattr(self.distribution, newer)

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return self.distribution.sample(size, rng=random_state)


def is_distribution(value: object) -> bool:
    return hasattr(value, "support") and (hasattr(value, "rvs") or hasattr(value, "ccdf"))


def is_discrete(frozen: Any) -> bool:
    """Whether a distribution is discrete. SciPy's newer ones all have both pdf and pmf."""
    if isinstance(frozen, _ClassicInterface):
        return "DiscreteDistribution" in (c.__name__ for c in type(frozen.distribution).__mro__)
    return not hasattr(frozen, "pdf")


def argument_names(family: Any) -> tuple[list[str], list[str]]:
    """The required and the optional argument names of one of SciPy's families."""
    shapes = [shape.strip() for shape in (family.shapes or "").split(",") if shape]
    return shapes, ["loc", "scale"] if hasattr(family, "pdf") else ["loc"]


def distribution_text(distribution: Any, written: Callable[[Any], str]) -> str:
    """The text for a distribution; `written` gives that of a number or a list."""
    import scipy.stats

    if hasattr(distribution, "ccdf"):
        return _registered(type(distribution).__name__, _ClassicInterface(distribution))
    if not hasattr(distribution, "dist"):
        if distribution.numargs:
            raise ModelError(
                f"scipy's {distribution.name} needs its arguments; write "
                f"{distribution.name}({distribution.shapes})"
            )
        distribution = distribution()
    family, (required, optional) = distribution.dist, argument_names(distribution.dist)
    arguments = dict(zip(required + optional, distribution.args)) | distribution.kwds
    stock: Any = getattr(scipy.stats, str(family.name), None)
    if type(family) is type(stock) and (family.a, family.b) == (stock.a, stock.b):
        given = ", ".join(f"{key}={written(value)}" for key, value in arguments.items())
        return f"scipy.{family.name}({given})"
    loc, scale = arguments.get("loc", 0), arguments.get("scale", 1)
    if type(family) is scipy.stats.rv_histogram:
        edges = family._histogram[1]
        ends = [written(edge) for edge in loc + scale * np.asarray(edges, float)]
        parts = [f"uniform(low={low}, high={high})" for low, high in pairwise(ends)]
        weights = family.pdf(edges[:-1] + np.diff(edges) / 2) * np.diff(edges)
    elif hasattr(family, "xk"):
        parts, weights = [f"deterministic({written(loc + x)})" for x in family.xk], family.pk
    else:
        return _registered(type(family).__name__, distribution)
    return f"mixture(laws=[{', '.join(parts)}], weights={written(weights)})"


class _Fingerprinter(pickle.Pickler):
    """Pickles only what defines a distribution. The bytes are hashed, and never loaded."""

    def persistent_id(self, item: Any) -> str | None:
        if isinstance(item, (type, FunctionType)):
            return _tokens.setdefault(item, os.urandom(8).hex())
        return "" if isinstance(item, (np.random.RandomState, np.random.Generator)) else None

    def reducer_override(self, item: Any) -> Any:
        """Leave out the caches that SciPy's newer distributions fill as they are used."""
        if "_method_cache" not in (members := getattr(item, "__dict__", {})):
            return NotImplemented
        state = {k: v for k, v in members.items() if not k.endswith(("_cache", "_moment_methods"))}
        return type(item), (), state


def _registered(class_name: str, distribution: Any) -> str:
    """Put a copy in the registry, so that later changes to the object alter no model."""
    try:
        _Fingerprinter(buffer := io.BytesIO()).dump(distribution)
        distribution, content = copy.deepcopy(distribution), buffer.getvalue()
    except Exception:  # a user's class may raise anything; its object then equals no other
        content = os.urandom(16)
    digest = hashlib.sha256(content).hexdigest()[:16]
    name = f"{OBJECT_PREFIX}{re.sub('[^a-z0-9]', '', class_name.lower())}_{digest}"
    _unclaimed[name] = _registry.setdefault(name, distribution)
    return f"scipy.{name}()"


def registered_object(name: str) -> Any:
    if (distribution := _registry.get(name)) is None:
        raise ModelError(
            "this distribution was a Python object, which belongs to another process or to a "
            "model that is gone; give the distribution again"
        )
    return distribution


def objects_in(texts: Iterable[str]) -> dict[str, Any]:
    """The objects that these distributions name, by their names."""
    names = (name for text in texts for name in _OBJECT_NAME.findall(text))
    return {name: _registry[name] for name in names if name in _registry}


def keep_objects(objects: dict[str, Any]) -> None:
    """Register the objects that came with a model from another process."""
    _unclaimed.update({name: _registry.setdefault(name, item) for name, item in objects.items()})


def claim_objects(texts: Iterable[str]) -> dict[str, Any]:
    """As `objects_in`, but from now on the objects live only while someone holds the result."""
    objects = objects_in(texts)
    for name in objects:
        _unclaimed.pop(name, None)
    return objects
