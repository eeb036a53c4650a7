"""Python's distribution objects, as the text that a model holds.

One that SciPy's catalogue or ours can name is written out. Any other stays an object, which this
process keeps under a name of its own; a model file cannot hold it, since a file never runs code.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from smp.errors import ModelError

OBJECT_PREFIX = "object_"
_OBJECT_NAME = re.compile(rf"scipy\.({OBJECT_PREFIX}\w+)")
_kept: dict[str, Any] = {}


class _Classic:
    """One of SciPy's newer distributions, under the names of the older ones."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "distribution":
            raise AttributeError(name)
        return getattr(
            self.distribution, {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}.get(name, name)
        )

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return self.distribution.sample(size, rng=random_state)


def is_distribution(value: object) -> bool:
    return hasattr(value, "support") and (hasattr(value, "rvs") or hasattr(value, "ccdf"))


def is_whole(frozen: Any) -> bool:
    """Whether a distribution is on whole numbers. SciPy's newer ones all have both pdf and pmf."""
    if isinstance(frozen, _Classic):
        return any(
            kind.__name__ == "DiscreteDistribution" for kind in type(frozen.distribution).__mro__
        )
    return not hasattr(frozen, "pdf")


def argument_names(family: Any) -> tuple[list[str], list[str]]:
    """The required and the optional argument names of one of SciPy's families."""
    shapes = [shape.strip() for shape in (family.shapes or "").split(",") if shape]
    return shapes, ["loc", "scale"] if hasattr(family, "pdf") else ["loc"]


def distribution_text(distribution: Any, written: Callable[[Any], str]) -> str:
    """The text for a distribution; `written` gives that of a number or a list."""
    import scipy.stats

    if hasattr(distribution, "ccdf"):
        return _kept_as(type(distribution).__name__, _Classic(distribution))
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
        return _kept_as(type(family).__name__, distribution)
    return f"mixture(laws=[{', '.join(parts)}], weights={written(weights)})"


def _kept_as(kind: str, distribution: Any) -> str:
    name = f"{OBJECT_PREFIX}{re.sub('[^a-z0-9]', '', kind.lower())}_{os.urandom(4).hex()}"
    _kept[name] = distribution
    return f"scipy.{name}()"


def kept_object(name: str) -> Any:
    if name not in _kept:
        raise ModelError(
            "this distribution was an object in another Python process; give the distribution again"
        )
    return _kept[name]


def objects_in(texts: Iterable[str]) -> dict[str, Any]:
    """The objects that these distributions name, to be sent along with them to another process."""
    names = (name for text in texts for name in _OBJECT_NAME.findall(text))
    return {name: _kept[name] for name in names if name in _kept}


def keep_objects(objects: dict[str, Any]) -> None:
    _kept.update(objects)
