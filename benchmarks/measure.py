"""Medians of wall time, peak memory, and a description of the machine."""

import contextlib
import importlib.metadata
import os
import platform
import re
import statistics
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

from pseudo._base.tasks import thread_count

_PACKAGES = ("pseudo-observations", "numpy", "pandas", "formulaic")


def seconds(*calls: Callable[[], object], repeats: int) -> list[float]:
    """Return each call's median time. They take turns, so that a busy spell slows all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats):
        for call, taken in zip(calls, times, strict=True):
            begun = time.perf_counter()
            call()
            taken.append(time.perf_counter() - begun)
    return [statistics.median(taken) for taken in times]


def peak_bytes(call: Callable[[], object]) -> int:
    """Return the most memory that a call has allocated at once, touched or not.

    The kernels allocate through numpy, so all of it is seen.
    """
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def machine() -> dict[str, str]:
    """Describe the hardware and the versions."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "hardware": f"{processor}, {os.cpu_count()} cores, {platform.system()}",
        "threads": str(thread_count(None)),
        "Python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in _PACKAGES},
    }
