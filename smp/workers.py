"""Running independent tasks on an executor, with results in the order of the tasks."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from smp import progress
from smp.errors import ModelError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_IN_FLIGHT = 128
_LARGEST_KEPT = 31 << 20  # bytes, just below glibc's limit


@cache
def keep_freed_memory() -> None:
    """Spare repeated solves a third of their time, which goes on taking the same pages again.

    Once glibc has seen a block of some size freed, it keeps twice that for reuse (mallopt(3),
    M_MMAP_THRESHOLD). The block is never touched, and elsewhere this does nothing.
    """
    np.empty(_LARGEST_KEPT, np.uint8)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since its rounding depends on their number."""
    if all(library["num_threads"] == 1 for library in _blas().info()):
        yield
        return
    with _blas().limit(limits=1):
        yield


def _ignore_interrupts() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _starts(processes: Executor) -> bool:
    try:
        processes.submit(int).result()
    except BrokenExecutor:
        return False
    return True


@contextmanager
def pool(executor: Executor | None, jobs: int, threads: bool) -> Iterator[Executor | None]:
    """The caller's executor, or a pool of `jobs` workers, or None to work in place.

    That is also what becomes of a pool whose processes cannot start.
    """
    if jobs < 1:
        raise ModelError(f"jobs is {jobs}; it must be 1 or more")
    if executor is not None or jobs == 1:
        yield executor
        return
    own: Executor
    if threads:
        own = ThreadPoolExecutor(jobs)
    else:
        from concurrent.futures import ProcessPoolExecutor

        own = ProcessPoolExecutor(jobs, initializer=_ignore_interrupts)
    try:
        yield own if threads or _starts(own) else None
    finally:
        own.shutdown(cancel_futures=True)


def in_order(
    work: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    executor: Executor | None,
    in_flight: int = _IN_FLIGHT,
) -> Iterator[Outcome]:
    """Each task's outcome. Only a bounded number are under way, so memory does not grow."""
    if executor is None:
        yield from map(work, tasks)
        return

    def submitted(task: Task) -> Future[Outcome]:
        if isinstance(executor, ThreadPoolExecutor):
            return executor.submit(progress.told_of_compiling(work), task)
        return executor.submit(work, task)

    remaining = iter(tasks)
    waiting: deque[Future[Outcome]] = deque()
    try:
        while True:
            waiting.extend(map(submitted, islice(remaining, in_flight - len(waiting))))
            if not waiting:
                return
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at this address, if one is given."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ModelError(
            "--scheduler needs Dask; install smp with its extra: pip install '.[dask]'"
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"no Dask scheduler answers at {address} ({error}); check the address"
        ) from None
    with client:
        yield client.get_executor(pure=False)
