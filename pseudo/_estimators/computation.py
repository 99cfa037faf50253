"""An estimator applied to each group of a cohort, in a form that can be computed again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from .._errors import DataError, show
from .._history.groups import Groups, Sample, samples
from .._history.stays import Stays
from .._outcomes.quantities import Quantity, parts_of
from .._tables.weights import Weights
from .._tasks import Runner, Task
from .estimator import Estimator, Job

LARGE = 20_000  # stays; a smaller sample is not worth dividing among threads


@dataclass
class Computed:
    """Values by [outcome, time, subject], and what the estimator fitted in each group.

    `factors` multiply the subjects' own weights in a regression, if the estimator has such.
    """

    values: Floats
    factors: Floats | None = None
    fitted: dict[int, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Computation:
    """Arrays only, so that it is cheap to send to another process."""

    estimator: Estimator
    stays: Stays
    weights: Weights
    groups: Groups
    quantities: Sequence[Quantity]
    times: Floats
    origin: float

    def samples(self) -> list[Sample]:
        return list(samples(self.stays, self.weights, self.groups, self.origin))

    def compute(
        self, groups: Sequence[Sample], threads: int = 1, progress: bool | str = False
    ) -> Computed:
        """Compute the values of these samples. A subject in none of them gets NaN."""
        result = Computed(np.empty((len(self.quantities), len(self.times), self.stays.n_subjects)))
        if self.estimator.reweighs:
            result.factors = np.zeros(self.stays.n_subjects)
        if groups[0].subjects is not None:
            result.values.fill(np.nan)
        with Runner(threads, len(self.stays), progress) as runner:
            small = [sample for sample in groups if len(sample.stays) < LARGE]
            runner.run(
                [(len(sample.stays), self._whole(sample, result)) for sample in small],
                parallel=len(self.stays) >= LARGE,
            )
            for sample in groups:
                if len(sample.stays) >= LARGE:
                    job = self._job(sample, result)
                    tasks = self.estimator.tasks(job, threads)
                    runner.run([(len(sample.stays) / len(tasks), task) for task in tasks])
                    self._store(job, result)
        return result

    def again(self, weights: Floats) -> Computed:
        """Compute the values under other weights, on one thread."""
        other = replace(self, weights=self.weights.replaced(weights))
        return other.compute(other.samples())

    def reweighted(self, groups: Sequence[Sample], weights: Floats) -> Computed:
        """Compute these samples again, under weights that leave none of their subjects out."""
        weights = weights / self.weights.unit
        return self.compute(
            [
                replace(x, weights=weights if x.subjects is None else weights[x.subjects])
                for x in groups
            ]
        )

    def first_order(self, outcome: int, time: int) -> "Computation":
        """Return the infinitesimal form, for one outcome and time."""
        return replace(
            self,
            estimator=self.estimator.first_order(),
            quantities=[self.quantities[outcome]],
            times=self.times[[time]],
        )

    def _whole(self, sample: Sample, result: Computed) -> Task:
        job = self._job(sample, result)
        tasks = self.estimator.tasks(job, 1)
        for task in tasks:
            yield from (share / len(tasks) for share in task)
        self._store(job, result)

    def _job(self, sample: Sample, result: Computed) -> Job:
        parts, _ = parts_of(self.quantities)
        shape = (len(parts), len(self.times), sample.stays.n_subjects)
        in_place = sample.subjects is None and shape == result.values.shape
        values = result.values if in_place else np.empty(shape)
        return Job(sample, parts, self.times, values, np.empty(shape[:2]))

    def _store(self, job: Job, result: Computed) -> None:
        result.fitted[job.sample.group] = job.fitted
        values, estimates = job.values, job.estimates
        if len(job.parts) > len(self.quantities):
            firsts = parts_of(self.quantities)[1]
            values, estimates = values[firsts], estimates[firsts]
            for row, first in enumerate(firsts):
                if len(self.quantities[row].parts) > 1:
                    values[row], estimates[row] = self._ratio(job, first)
        subjects = slice(None) if job.sample.subjects is None else job.sample.subjects
        if result.factors is not None:
            result.factors[subjects] = self.estimator.reweigh(job.sample, values, estimates)
        if values is not result.values:
            result.values[:, :, subjects] = values

    def _ratio(self, job: Job, first: int) -> tuple[Floats, Floats]:
        """Jackknife the conditional mean, elapsed - lost / failed, from its parts' deltas."""
        lost, failed = job.estimates[first : first + 2, :, None]
        scaled_lost, scaled_failed = job.values[first] - lost, job.values[first + 1] - failed
        without = self.estimator.left_out(job, first + 1)
        for problem, times in (
            ("has no event", failed[:, 0] <= 0),
            ("has no event once a subject is left out", (without <= 1e-9 * failed).any(axis=1)),
        ):
            if times.any():
                raise no_conditional_mean(job.sample, problem, job.times[times].max())
        elapsed = job.times[:, None] - job.sample.origin
        change = (lost * scaled_failed - failed * scaled_lost) / (failed * without)
        estimates = elapsed - lost / failed
        return estimates + change, estimates[:, 0]


def no_conditional_mean(sample: Sample, problem: str, time: float) -> DataError:
    """Return the error for a conditional mean that is undefined."""
    events = np.sort(sample.stays.stop[sample.stays.eventful()])
    later = events[events > time]
    advice = (
        f"Choose a later time (the next event is at {show(later[0])}), or"
        if len(later)
        else "You can"
    )
    return DataError(
        f"conditional_mean() {problem} by time {show(time)}{sample.place}. "
        f"{advice} use restricted_mean(), which is always defined."
    )
