"""Gives what a lower layer returns its public class."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Public = TypeVar("Public")
Other = TypeVar("Other")


def made_public(data: Any, public: type[Public]) -> Public:
    """The same object, as an instance of a subclass of its class that adds only methods."""
    if type(data) is public.__base__:
        data.__class__ = public
    return data  # type: ignore[no-any-return]


def returning(
    function: Callable[Arguments, object], public: type[Public], other: type[Other] | None = None
) -> Callable[Arguments, Public | Other]:
    """The function with its result made public. It may also return the class `other` as it is."""

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Public:
        return made_public(function(*arguments, **keywords), public)

    returns = " | ".join(kind.__name__ for kind in (public, other) if kind)
    vars(wrapper)["__signature__"] = inspect.signature(function).replace(return_annotation=returns)
    wrapper.__module__ = "smp"  # where pickle looks for it
    return wrapper
