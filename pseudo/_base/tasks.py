"""Running work on threads: how many, with what progress, and so that Ctrl-C stops it."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .errors import check_count, show
from .findings import Finding, collecting, report
from .types import Array

_MOST_THREADS = 8  # unless the user asks for more

T = TypeVar("T")
U = TypeVar("U")
LONG = 100_000  # rows, on which each step of the work is worth a thread
_FEW = 8  # pieces; no more are worth threads
_DELAY = 1.0  # seconds before progress is shown
_POLL = 0.2  # seconds between looks for a Ctrl-C
_BATCHES_PER_THREAD = 4  # so that the threads finish at about the same time
_LONGEST_BATCH = 32  # items
_SHARE_DONE = "{percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
_PASSES_DONE = "{n:.1f} passes, {elapsed}"
_here = threading.local()  # `bar`, which counts this thread's work; `busy`, if it is a worker

# A task does a short piece of work each time it is advanced, and yields the share of itself
# that the piece was. It is stopped by not being advanced again.
Task: TypeAlias = Iterator[float]


def thread_count(threads: int | None) -> int:
    """Return the number to use: by default the available cores, up to 8 or OMP_NUM_THREADS."""
    if threads is not None:
        check_count("threads", threads)
        return int(threads)
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    most = int(wanted) if wanted.isdigit() and int(wanted) > 0 else _MOST_THREADS
    if hasattr(os, "sched_getaffinity"):
        most = min(most, len(os.sched_getaffinity(0)))
    return min(most, _cores()) if most > 1 else 1


@cache
def _cores() -> int:
    from joblib import cpu_count  # it knows a container's quota

    return int(cpu_count())


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold linear algebra to one thread, since its threads round sums their own way.

    Where the setting is the process's, the last thread to leave undoes it.
    """
    libraries = _libraries("scipy.linalg" in sys.modules)
    with _SHARED.lock:
        counts = {library: library.get_num_threads() or 1 for library in libraries.lib_controllers}
        lowered = {library: count for library, count in counts.items() if count > 1}
        _set(libraries, dict.fromkeys(lowered, 1))
        own = {library: count for library, count in lowered.items() if _is_per_thread(library)}
        _SHARED.counts |= {library: lowered[library] for library in lowered.keys() - own.keys()}
        _SHARED.n_inside += 1
    try:
        yield
    finally:
        with _SHARED.lock:
            _SHARED.n_inside -= 1
            if not _SHARED.n_inside:
                own |= _SHARED.counts
                _SHARED.counts = {}
            # What the user has set meanwhile stays.
            _set(libraries, {x: count for x, count in own.items() if x.get_num_threads() == 1})


class _Shared:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.n_inside = 0  # how many have entered and not left
        self.counts: dict[Any, int] = {}  # to which the libraries must return


_SHARED = _Shared()


@cache
def _libraries(has_scipy: bool) -> Any:
    """Find those that are loaded. scipy brings its own, so the search is repeated for it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _is_per_thread(library: Any) -> bool:
    if library.internal_api == "mkl":
        return "MKL_Set_Num_Threads_Local" in getattr(library, "check_symbols", ())
    return bool(library.internal_api == "openblas" and library.threading_layer == "openmp")


def _set(libraries: Any, counts: Mapping[Any, int]) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)
    if counts:
        # From threadpoolctl 3.8, other threads' limits are ignored until such a block has ended.
        with libraries.limit(limits=None):
            pass


class Runner:
    """Runs tasks whose sizes add up to `total`. Use it in a `with` block."""

    def __init__(self, threads: int, total: float, progress: bool | str = False) -> None:
        if progress not in (True, False, "auto"):
            raise ValueError(f"progress must be True, False or 'auto', not {show(progress)}.")
        self.threads = threads
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._bar: Any = None
        if progress is True or (progress == "auto" and _someone_is_watching()):
            from tqdm import tqdm

            self._bar = tqdm(
                total=total,
                delay=0 if progress is True else _DELAY,
                leave=False,
                bar_format=f"Pseudo-observations {_SHARE_DONE}",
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
                futures = [pool.submit(self._finish_as_worker, size, task) for size, task in tasks]
                for future in futures:
                    _result_of(future)
            except BaseException:
                self._stopped.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _finish_as_worker(self, size: float, task: Task) -> None:
        with as_worker():
            self._finish(size, task)

    def _finish(self, size: float, task: Task) -> None:
        for share in task:
            if self._stopped.is_set():
                return
            if self._bar is not None:
                with self._lock:
                    self._bar.update(min(size * share, self._bar.total - self._bar.n))


@contextmanager
def showing(work: str, total: int | None = None) -> Iterator[Callable[[int], Any]]:
    """Show the progress of long work in a terminal or notebook, and yield what advances it.

    Without a `total`, the passes over the data are counted. The work must use threads through
    `each` only.
    """
    if not _someone_is_watching() or getattr(_here, "busy", False):
        with one_blas_thread():
            yield lambda _: None
        return
    from tqdm import tqdm

    shown = _SHARE_DONE if total else _PASSES_DONE
    outer = getattr(_here, "bar", None)
    with tqdm(
        total=total, delay=_DELAY, leave=False, bar_format=f"{work} {shown}", miniters=0
    ) as bar:
        _here.bar = None if total else bar
        try:
            with one_blas_thread():
                yield bar.update
        finally:
            _here.bar = outer


def passed(share: float = 1.0) -> None:
    """Count a pass over the data, or a share of one."""
    bar = getattr(_here, "bar", None)
    if bar is not None:
        bar.update(share)


def in_pieces(work: Callable[[slice], T], n: int, length: int, few: int = _FEW) -> list[T]:
    """Apply `work` to consecutive slices of range(n), which do not depend on the threads."""
    if n <= length:
        return [work(slice(0, length))]
    return each(work, [slice(first, first + length) for first in range(0, n, length)], few)


def joined_pieces(work: Callable[[slice], Array], n: int) -> Array:
    """Return what work(slice(n)) would, from pieces that fit the cache and from all cores."""
    parts = in_pieces(work, n, LONG)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def each(
    work: Callable[[U], T],
    items: Sequence[U],
    few: int = _FEW,
    advance: Callable[[int], Any] | None = None,
) -> list[T]:
    """Return the result of `work` for each item, from all cores if there are more than `few`."""
    results: list[T] = []
    if len(items) <= few or getattr(_here, "busy", False) or thread_count(None) == 1:
        for item in items:
            results.append(work(item))
            if advance is not None:
                advance(1)
            elif len(items) > few:
                passed(1 / len(items))
        return results

    def work_through(batch: Sequence[U]) -> tuple[list[T], list[Finding]]:
        with as_worker(), collecting() as found:  # which only the caller's thread can report
            return [work(item) for item in batch], found

    threads = thread_count(None)
    batches = _in_batches(items, threads) if advance is None else [[item] for item in items]
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(work_through, batch) for batch in batches]
            for future in futures:
                of_batch, found = _result_of(future)
                results += of_batch
                report(found)
                if advance is None:
                    passed(1 / len(batches))
                else:
                    advance(1)
        except BaseException:
            pool.shutdown(cancel_futures=True)
            raise
    return results


def side_by_side(work: Callable[[U], T], items: Sequence[U], n_rows: int) -> list[T]:
    """Return the result of `work` for each item, from all cores if each has many rows."""
    return each(work, items, few=1) if n_rows >= LONG else [work(item) for item in items]


def _in_batches(items: Sequence[U], threads: int) -> list[Sequence[U]]:
    """Batch the items. Few batches keep this thread asleep, and small ones let Ctrl-C through."""
    length = len(items) // (_BATCHES_PER_THREAD * threads)
    length = max(1, min(length, _LONGEST_BATCH))
    return [items[first : first + length] for first in range(0, len(items), length)]


def _result_of(future: Future[T]) -> T:
    """Wait for a result. On Windows, only a wait that times out can be interrupted."""
    while wait([future], timeout=_POLL).not_done:
        pass
    return future.result()


@contextmanager
def as_worker() -> Iterator[None]:
    """Do a part of some parallel work, in any thread or process, with no threads of its own."""
    was_busy = getattr(_here, "busy", False)
    _here.busy = True
    try:
        with one_blas_thread():
            yield
    finally:
        _here.busy = was_busy


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
