"""Running kernels on threads, with progress, so that Ctrl-C stops them."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeAlias

from ._errors import check_count, show

# A task does a short piece of work each time it is advanced, and yields the share of itself
# that the piece was. It is stopped by not being advanced again.
Task: TypeAlias = Iterator[float]


def thread_count(threads: int | None) -> int:
    """Return the number of threads to use: by default the available cores, up to 8."""
    if threads is not None:
        check_count("threads", threads)
        return int(threads)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


class Runner:
    """Runs tasks whose sizes add up to `total`. Use it in a `with` block."""

    def __init__(self, threads: int, total: float, progress: bool | str = False) -> None:
        if progress not in (True, False, "auto"):
            raise ValueError(f"progress must be True, False or 'auto', not {show(progress)}.")
        self.threads = threads
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._bar: Any = None
        if progress is True or (progress == "auto" and _someone_is_watching()):
            from tqdm import tqdm

            self._bar = tqdm(
                total=total,
                delay=0 if progress is True else 1,
                leave=False,
                bar_format="Pseudo-observations {percentage:3.0f}% |{bar}| {elapsed}<{remaining}",
            )

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def run(self, tasks: Sequence[tuple[float, Task]], parallel: bool = True) -> None:
        """Finish the tasks, each given with its size."""
        if self.threads == 1 or len(tasks) == 1 or not parallel:
            for size, task in tasks:
                self._finish(size, task)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                for future in [pool.submit(self._finish, *task) for task in tasks]:
                    while wait([future], timeout=0.2).not_done:
                        pass  # on Windows, only a wait that times out can be interrupted
                    future.result()
            except BaseException:
                self._stopped.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _finish(self, size: float, task: Task) -> None:
        for share in task:
            if self._stopped.is_set():
                return
            if self._bar is not None:
                with self._lock:
                    self._bar.update(min(size * share, self._bar.total - self._bar.n))


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
