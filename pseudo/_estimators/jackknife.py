"""The tasks that fill in one sample's pseudo-observations, by either kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .. import _km
from .._arrays import Floats, Indices
from .._history.groups import Sample
from .._outcomes.quantities import Linear
from .._sorting import order_by_time
from .._tables.times import until
from .._tasks import Task
from .risk_sets import Process, batches

_VALUES = 2**24  # written between two looks for Ctrl-C


@dataclass(frozen=True)
class Job:
    """What to compute for a sample, and the arrays that receive it."""

    sample: Sample
    parts: Sequence[Linear]
    times: Floats
    exact: bool
    values: Floats  # [part, time, subject]
    estimates: Floats  # [part, time]

    @property
    def scale(self) -> float:
        """A pseudo-observation is estimate + scale * delta."""
        return self.sample.size - self.exact

    @cached_property
    def columns(self) -> Indices:
        """The places of the requested times, from the earliest to the latest."""
        return np.argsort(self.times)

    @cached_property
    def horizons(self) -> Floats:
        """The requested times, or the origin where they are earlier than that."""
        return np.maximum(self.times, self.sample.origin)


def jackknife_tasks(job: Job, pieces: int) -> list[Task]:
    """Prepare the job, and return tasks of about equal size that may run side by side."""
    stays, tasks = job.sample.stays, []
    if has_one_exit(job):
        order, state = order_by_time(stays.stop), int(stays.source[0])
        exits = _km.Exits(order, stays.stop, stays.target, job.sample.weights, state)
        if len(job.parts) >= pieces:  # each kernel then lives no longer than its task
            return [_exits(job, exits, row) for row in range(len(job.parts))]
        for row in range(len(job.parts)):
            kernel = _exit_kernel(job, exits, row)
            tasks += [_emit(job, kernel, row, *span) for span in _spans(len(stays), pieces)]
        return tasks
    for rows in batches(job.parts):
        process = Process(job.sample, [job.parts[row] for row in rows], job.times.max())
        places = np.array(rows, dtype=np.intp)
        tasks += [_sweep(job, process, places, *span) for span in _spans(stays.n_subjects, pieces)]
    return tasks


def has_one_exit(job: Job) -> bool:
    """Tell whether all start together in one state and leave it once, as `_km` requires."""
    stays = job.sample.stays
    return (
        len(stays) == stays.n_subjects
        and stays.repeats is None
        and not any(part.hazard for part in job.parts)
        and bool(stays.source.min() == stays.source.max())
        and bool(stays.start.max() == job.sample.origin)
    )


def _spans(n: int, pieces: int) -> list[tuple[int, int]]:
    return list(pairwise(sorted({n * piece // pieces for piece in range(pieces + 1)})))


def _exits(job: Job, exits: _km.Exits, row: int) -> Task:
    yield from _emit(job, _exit_kernel(job, exits, row), row, 0, len(job.sample.stays))


def _exit_kernel(job: Job, exits: _km.Exits, row: int) -> _km.Jackknife:
    part, columns = job.parts[row], job.columns
    kernel = _km.Jackknife(
        exits,
        part.level,
        part.duration,
        part.count[job.sample.stays.source[0]],
        job.sample.origin,
        job.horizons[columns],
        until(job.times[columns]),
        job.exact,
    )
    job.estimates[row, columns] = kernel.estimates
    return kernel


def _emit(job: Job, kernel: _km.Jackknife, row: int, first: int, last: int) -> Task:
    spans = _spans(last - first, 1 + (last - first) * len(job.times) // _VALUES)
    for begin, end in spans:
        kernel.emit(job.values[row], job.columns, job.scale, first + begin, first + end)
        yield 1 / len(spans)


def _sweep(job: Job, process: Process, rows: Indices, first: int, last: int) -> Task:
    sweep = process.sweep(job.exact, first, last)
    for column in job.columns:
        sweep.aim(job.horizons[column], process.steps.count_until(until(job.times[column])))
        while made := sweep.advance(process.budget):
            yield 0.8 * made / process.n_moves
        job.estimates[rows, column] = sweep.emit(job.values, rows, column, job.scale)
        yield 0.2 / len(job.times)
