"""Progress of long work. The library reports it; whoever calls `watching` displays it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Watcher = Callable[[str, float, float | None], None]

COMPILING = "Compiling, once for this install; it can take half a minute"

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def advance(task: str, done: float, total: float | None = None) -> None:
    """Say how far a task has come."""
    watcher = _watcher.get()
    if watcher is not None:
        watcher(task, done, total)


@contextmanager
def watching(watcher: Watcher | None) -> Iterator[None]:
    """Report the progress of all work inside a ``with`` block.

    Parameters
    ----------
    watcher : callable or None
        It is called as ``watcher(task, done, total)``. `total` is None if it is not known.

    Returns
    -------
    context manager
        The block in which the watcher is called.

    Examples
    --------
    >>> tasks = set()
    >>> with smp.watching(lambda task, done, total: tasks.add(task)):
    ...     result = smp.sensitivity(smp.load("post-repair"))
    >>> "Differentiating" in tasks
    True
    """
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def told_of_compiling(work: Callable[[Task], Outcome]) -> Callable[[Task], Outcome]:
    """Wrap work for another thread, so that this thread's watcher is told when it compiles."""
    watcher = _watcher.get()

    def hear(task: str, done: float, total: float | None) -> None:
        if watcher is not None and task == COMPILING:
            watcher(task, done, total)

    def watched(task: Task) -> Outcome:
        with watching(hear):
            return work(task)

    return watched
