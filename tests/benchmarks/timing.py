"""Timing and printing that the benchmarks share."""

import statistics
import subprocess
import sys
import time


def seconds(*works, repeats=15):
    """The median time of each, taken in turns so that a busy machine slows all alike."""
    times = [[] for _ in works]
    for turn in range(repeats + 1):
        for work, spent in zip(works, times):
            start = time.perf_counter()
            work(turn)
            spent.append(time.perf_counter() - start)
    return [statistics.median(spent[1:]) for spent in times]


def once(work):
    start = time.perf_counter()
    value = work()
    return value, time.perf_counter() - start


def peak_megabytes():
    """Of this process. Linux only."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1000


def in_fresh_process(code, timeout=None):
    """The words that this code prints, followed by its peak memory in MB."""
    script = f"{code}\nfrom tests.benchmarks.timing import peak_megabytes\nprint(peak_megabytes())"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=timeout, check=True
    )
    return done.stdout.split()


def say(what, figures):
    print(f"{what:<58}{figures}", flush=True)
