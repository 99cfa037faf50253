"""The tasks that fill in one sample's pseudo-observations, by either kernel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import _km
from .._arrays import Floats, Indices
from .._data.groups import Sample
from .._data.sorting import order_by_time
from .._data.times import until
from .process import Process, batches
from .quantities import Linear
from .tasks import Task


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

    def horizon(self, column: int) -> float:
        """Return a requested time, or the origin if it is earlier than that."""
        return max(float(self.times[column]), self.sample.origin)


def jackknife_tasks(job: Job, pieces: int) -> list[Task]:
    """Prepare the job, and return tasks of about equal size that may run side by side."""
    if has_one_exit(job):
        stays = job.sample.stays
        kernel = _km.Jackknife(
            order_by_time(stays.stop),
            stays.stop,
            stays.target,
            job.sample.weights,
            int(stays.source[0]),
            job.exact,
        )
        return [_exits(job, kernel, *cell) for cell in np.ndindex(job.estimates.shape)]
    cuts = np.unique(np.linspace(0, job.sample.stays.n_subjects, pieces + 1).astype(np.intp))
    tasks = []
    for rows in batches(job.parts):
        process = Process(job.sample, [job.parts[row] for row in rows], job.times.max())
        tasks += [
            _sweep(job, process, np.array(rows, dtype=np.intp), cuts[piece], cuts[piece + 1])
            for piece in range(len(cuts) - 1)
        ]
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


def _exits(job: Job, kernel: _km.Jackknife, row: int, column: int) -> Task:
    part, state, horizon = job.parts[row], job.sample.stays.source[0], job.horizon(column)
    job.estimates[row, column] = kernel.emit(
        job.values[row, column],
        horizon,
        until(job.times[column]),
        part.level[state] + part.duration[state] * (horizon - job.sample.origin),
        part.level - part.level[state] + part.count[state],
        part.duration - part.duration[state],
        job.scale,
    )
    yield 1.0


def _sweep(job: Job, process: Process, rows: Indices, first: int, last: int) -> Task:
    sweep = process.sweep(job.exact, first, last)
    for column in np.argsort(job.times):
        sweep.aim(job.horizon(column), process.steps.count_until(until(job.times[column])))
        while made := sweep.advance(process.budget):
            yield 0.8 * made / process.n_moves
        job.estimates[rows, column] = sweep.emit(job.values, rows, column, job.scale)
        yield 0.2 / len(job.times)
