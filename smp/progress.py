"""Progress of long work. The library reports it; whoever calls `watching` displays it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str, float, float | None], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def advance(task: str, done: float, total: float | None = None) -> None:
    """Say how far a task has come."""
    watcher = _watcher.get()
    if watcher is not None:
        watcher(task, done, total)


@contextmanager
def watching(watcher: Watcher | None) -> Iterator[None]:
    """Call `watcher(task, done, total)` as work inside the block advances."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
