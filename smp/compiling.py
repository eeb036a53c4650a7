"""Compiling with numba, with its cache on disk wherever there is a place for one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

from smp import progress

Function = TypeVar("Function", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """numba says when it compiles, which it does not when it loads from its cache."""

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("smp."):
            progress.advance(progress.COMPILING, 0)

    def on_end(self, happening: event.Event) -> None:
        return


event.register("numba:compile", _Announcer())


def jit(cache: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Compiled code lets go of the interpreter, so that threads can share the work."""

    def compile_(function: Function) -> Function:
        try:
            return cast("Function", njit(cache=cache, nogil=True, **options)(function))
        except RuntimeError:  # a read-only install with no writable home: compile in each process
            return cast("Function", njit(nogil=True, **options)(function))

    return compile_
