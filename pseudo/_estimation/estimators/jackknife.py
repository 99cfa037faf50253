"""The exact and the infinitesimal jackknife, by either kernel."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pseudo._base.sorting import order_by_time
from pseudo._base.tasks import Task
from pseudo._base.types import Indices
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.tables.times import until
from pseudo._kernels import _km

from .estimator import Estimator, Job
from .risk_sets import RiskSets, batches

_VALUES = 2**24  # written between two looks for Ctrl-C
_SWEEPING = 0.8  # the share of a sweep's time, roughly, that is not spent writing values
_FEW_CELLS = 8  # outcomes times times, for which a backward pass each is faster than one sweep


@dataclass(frozen=True)
class Jackknife(Estimator):
    """n θ - (n - 1) θ(-i) of the Aalen-Johansen estimator; unless `exact`, θ + n ∂θ/∂w(i)."""

    exact: bool

    def describe(self) -> str:
        return "exact jackknife" if self.exact else "infinitesimal jackknife"

    def first_order(self) -> Estimator:
        return replace(self, exact=False)

    def step(self, sample: Sample) -> float:
        return 1 / (sample.size - 1) if self.exact and sample.size != 1 else 0.0

    def tasks(self, job: Job, pieces: int) -> list[Task]:
        if has_one_exit(job):
            return self._one_exit_tasks(job, pieces)
        tasks = []
        for rows in batches(job.parts):
            sets = RiskSets(job.sample, [job.parts[row] for row in rows], job.times.max())
            if not self.exact and len(rows) * len(job.times) <= _FEW_CELLS:
                tasks += [self._backward(job, sets, part, row) for part, row in enumerate(rows)]
                continue
            for first, last in _spans(job.sample.stays.n_subjects, pieces):
                tasks.append(self._sweep(job, sets, np.array(rows, dtype=np.intp), first, last))
        return tasks

    def _one_exit_tasks(self, job: Job, pieces: int) -> list[Task]:
        sample, stays = job.sample, job.sample.stays
        memory = {} if sample.memory is None else sample.memory
        if "order" not in memory:
            memory["order"] = order_by_time(stays.stop)
        state = int(stays.source[0])
        exits = _km.Exits(memory["order"], stays.stop, stays.target, sample.weights.array, state)
        if len(job.parts) >= pieces:  # each kernel then lives no longer than its task
            return [self._exits(job, exits, row) for row in range(len(job.parts))]
        tasks = []
        for row in range(len(job.parts)):
            kernel = self._exit_kernel(job, exits, row)
            for first, last in _spans(len(stays), pieces):
                tasks.append(self._emit(job, kernel, row, first, last))
        return tasks

    def _scale(self, job: Job) -> float:
        """A pseudo-observation is estimate + scale * delta."""
        return job.sample.size - 1 if self.exact else job.sample.size

    def _exits(self, job: Job, exits: _km.Exits, row: int) -> Task:
        kernel = self._exit_kernel(job, exits, row)
        yield from self._emit(job, kernel, row, 0, len(job.sample.stays))

    def _exit_kernel(self, job: Job, exits: _km.Exits, row: int) -> _km.Jackknife:
        part, columns = job.parts[row], job.columns
        kernel = _km.Jackknife(
            exits,
            part.level,
            part.duration,
            part.count[job.sample.stays.source[0]],
            job.sample.origin,
            job.horizons[columns],
            until(job.times[columns]),
            self.exact,
        )
        job.estimates[row, columns] = kernel.estimates
        return kernel

    def _emit(self, job: Job, kernel: _km.Jackknife, row: int, first: int, last: int) -> Task:
        spans = _spans(last - first, 1 + (last - first) * len(job.times) // _VALUES)
        for begin, end in spans:
            kernel.emit(job.values[row], job.columns, self._scale(job), first + begin, first + end)
            yield 1 / len(spans)

    def _backward(self, job: Job, sets: RiskSets, part: int, row: int) -> Task:
        for column, time in enumerate(job.times):
            values = job.values[row, column]
            job.estimates[row, column] = estimate = sets.derivatives(part, time, values)
            values *= self._scale(job)
            values += estimate
            yield 1 / len(job.times)

    def _sweep(self, job: Job, sets: RiskSets, rows: Indices, first: int, last: int) -> Task:
        sweep = sets.sweep(self.exact, first, last)
        for column in job.columns:
            sweep.aim(job.horizons[column], sets.steps.count_until(until(job.times[column])))
            while n_moved := sweep.advance(sets.budget):
                yield _SWEEPING * n_moved / sets.n_moves
            job.estimates[rows, column] = sweep.emit(job.values, rows, column, self._scale(job))
            yield (1 - _SWEEPING) / len(job.times)


def has_one_exit(job: Job) -> bool:
    """Tell whether all start together in one state and leave it once, as `_km` requires."""
    stays = job.sample.stays
    return (
        len(stays) == stays.n_subjects
        and stays.repeats is None
        and not any(part.hazard for part in job.parts)
        and bool(stays.source.min() == stays.source.max())
        and job.sample.last_entry == job.sample.first_entry
    )


def _spans(n: int, pieces: int) -> list[tuple[int, int]]:
    """Divide range(n) evenly into at most so many pieces, none of them empty."""
    return list(pairwise(sorted({n * piece // pieces for piece in range(pieces + 1)})))
