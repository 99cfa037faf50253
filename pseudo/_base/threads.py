"""How many threads an analysis may use, and holding linear algebra to one meanwhile."""

import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from .errors import check_count

_MOST_THREADS = 8  # unless the user asks for more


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
