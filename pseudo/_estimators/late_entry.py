"""Weights that make the survivors who entered stand for the cohort at the origin.

Those absorbed before they could enter are shared among the subjects seen to be absorbed at the
same time. docs/method.md has the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Mask
from .._errors import DataError, counted, show
from .._history.groups import Sample
from .._history.support import Support
from .._sorting import order_by_time
from .._tasks import Task
from .cox import cumulative
from .estimator import Estimator, Job


@dataclass(frozen=True)
class LateEntry(Estimator):
    """Another estimator's values, rescaled to go with weights in the regression."""

    reweighs = True

    plain: Estimator
    absorbing: Mask
    horizon: float  # the last requested time

    def describe(self) -> str:
        return f"{self.plain.describe()}, weighted for late entry"

    def check(self, samples: Sequence[Sample]) -> None:
        self.plain.check(samples)

    def tasks(self, job: Job, pieces: int) -> list[Task]:
        return self.plain.tasks(job, pieces)

    def first_order(self) -> Estimator:
        return self.plain.first_order()

    def step(self, sample: Sample) -> float:
        return self.plain.step(sample)

    def reweigh(self, sample: Sample, values: Floats, estimates: Floats) -> Floats:
        if not sample.has_late_entry():
            return np.ones(sample.stays.n_subjects)
        weights = _Ghosts(self, sample).weights()
        mean = sample.weights.mean(weights)
        values -= estimates[:, :, None]
        values *= mean / np.where(weights > 0, weights, np.inf)
        values += estimates[:, :, None]
        return weights

    def weight_slopes(self, sample: Sample, values: Floats) -> Floats:
        if not sample.has_late_entry():
            return np.zeros_like(values)
        return _Ghosts(self, sample).slopes(values)


class _Ghosts:
    """Entrant j stands for 1 / S(entry) subjects at the origin, with S the chance of surviving."""

    def __init__(self, estimator: LateEntry, sample: Sample) -> None:
        self.own, entry = sample.weights.values, sample.stays.start[sample.stays.first]
        self.events = events = estimator.plain.absorptions(sample, estimator.absorbing, entry.max())
        late = np.flatnonzero(entry > sample.origin)
        self.late = late[order_by_time(entry[late])]
        entry, new = entry[self.late], np.diff(events.time, prepend=-1.0) > 0
        self.step, times = np.cumsum(new) - 1, events.time[new]
        self.spared = 1 - np.bincount(self.step, events.hazard, len(times))
        self.unknown = self.late[:0]
        if len(ends := np.flatnonzero(self.spared < 1e-10)):
            if times[ends[0]] <= estimator.horizon:
                raise _dies_out(sample, times[ends], entry)
            # Nobody can be stood for after that. Later entrants say nothing of the horizon.
            known = entry < times[ends[0]]
            self.late, self.unknown, entry = self.late[known], self.late[~known], entry[known]
            self.spared[ends[0] :] = 1.0
        self.survival = np.cumprod(np.append(1.0, self.spared))
        self.passed = np.searchsorted(times, entry, "right")
        stood_for = self.own[self.late] / self.survival[self.passed]
        self.to_come = cumulative(stood_for[::-1])[::-1][np.searchsorted(entry, times)]
        self.mass = self.survival[self.step] * events.hazard

    def weights(self) -> Floats:
        weights, subject = np.ones(len(self.own)), self.events.subject
        weights[subject] += self.mass * self.to_come[self.step] / self.own[subject]
        weights[self.unknown] = 0.0
        return weights

    def slopes(self, values: Floats) -> Floats:
        """Differentiate the sum of own * values * weights, through the weights alone."""
        events, step = self.events, self.step
        marked = values[events.subject] * self.mass[:, None]
        ends = np.searchsorted(step, np.arange(len(self.spared) + 1))
        so_far = cumulative(marked)[ends]
        by_hazard = marked + so_far[step + 1] * (events.hazard / self.spared[step])[:, None]
        slopes = events.influence(by_hazard * self.to_come[step, None])
        slopes[self.late] += so_far[self.passed] / self.survival[self.passed, None]
        slopes[events.subject] -= marked * (self.to_come[step] / self.own[events.subject])[:, None]
        return slopes


def _dies_out(sample: Sample, times: Floats, entries: Floats) -> DataError:
    later = int(np.count_nonzero(entries >= times[0]))
    start = Support(sample).well_begun(after=times[times <= np.median(entries)].max(initial=0.0))
    return DataError(
        f"Everybody at risk is absorbed at time {show(times[0])}{sample.place}, before "
        f"{counted(later, 'subject')} entered, so that no weight can stand for those who did not. "
        + (
            f"Begin where more are at risk, with history.starting_at({show(start)})."
            if times[0] <= np.median(entries)
            else "Choose times before that."
        )
    )
