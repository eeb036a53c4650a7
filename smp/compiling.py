"""Compiling with numba, with its cache on disk wherever there is a place for one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache

from smp import progress

Function = TypeVar("Function", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """Reports to the user when numba compiles, rather than loads from its cache."""

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("smp."):
            progress.advance(progress.COMPILING, 0)

    def on_end(self, happening: event.Event) -> None:
        return


event.register("numba:compile", _Announcer())


class _MendingCache(FunctionCache):
    """A full disk or a killed process can leave a file of the cache empty or cut short."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception:  # unpickling a damaged file can raise almost anything
            with suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def jit(cache: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Compile a function that releases the interpreter lock, so that threads share the work."""

    def compile_(function: Function) -> Function:
        compiled = njit(nogil=True, **options)(function)
        # In a read-only install with no writable home, each process compiles for itself.
        with suppress(RuntimeError):
            if cache:
                compiled._cache = _MendingCache(function)  # type: ignore[no-untyped-call]
        return cast("Function", compiled)

    return compile_
