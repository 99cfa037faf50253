"""An estimator applied to each group of a cohort, in a form that can be computed again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, show
from pseudo._base.tasks import Runner, Task
from pseudo._base.types import Floats
from pseudo._base.weights import Weights
from pseudo._inputs.history.groups import Groups, Sample, samples
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.outcomes.combinations import Undefined
from pseudo._inputs.outcomes.quantities import Quantity, parts_of

from .estimator import Estimator, Job

LARGE = 20_000  # stays; a smaller sample is not worth dividing among threads


@dataclass(frozen=True, kw_only=True)
class Computed:
    """What a computation gives."""

    values: Floats  # [outcome, time, subject]
    entry_weights: Weights  # they multiply the subjects' own in a regression
    fitted: dict[int, Any] = field(default_factory=dict)  # what the estimator fitted in each group


@dataclass(frozen=True, kw_only=True)
class Computation:
    """Arrays only, so that it is cheap to send to another process."""

    estimator: Estimator
    stays: Stays
    weights: Weights
    units: Floats | float  # what the jackknife leaves out, also under other weights
    groups: Groups
    quantities: Sequence[Quantity]
    times: Floats
    origin: float

    def samples(self) -> list[Sample]:
        return list(
            samples(self.stays, self.weights.in_units(self.units), self.groups, self.origin)
        )

    def compute(
        self, groups: Sequence[Sample], threads: int = 1, progress: bool | str = False
    ) -> Computed:
        """Compute the values of these samples. A subject in none of them gets NaN."""
        n = self.stays.n_subjects
        result = Computed(
            values=np.empty((len(self.quantities), len(self.times), n)),
            entry_weights=Weights.of(np.zeros(n)) if self.estimator.reweighs else Weights.ones(n),
        )
        if groups[0].subjects is not None:
            result.values.fill(np.nan)
        with Runner(threads, len(self.stays), progress) as runner:
            # A thread does a group alone, unless the group is over half of a thread's share.
            least_shared = max(LARGE, len(self.stays) / (2 * threads))
            small = [sample for sample in groups if len(sample.stays) < least_shared]
            runner.run(
                [(len(sample.stays), self._whole(sample, result)) for sample in small],
                parallel=len(self.stays) >= LARGE,
            )
            for sample in groups:
                if len(sample.stays) >= least_shared:
                    job = self._job(sample, result)
                    tasks = self.estimator.tasks(job, threads)
                    runner.run([(len(sample.stays) / len(tasks), task) for task in tasks])
                    self._store(job, result)
        return result

    def under(self, weights: Weights) -> Computed:
        """Compute the values under other weights, on one thread."""
        other = replace(self, weights=weights)
        return other.compute(other.samples())

    def reweighted(self, groups: Sequence[Sample], weights: Floats) -> Computed:
        """Compute these samples again, under weights that leave none of their subjects out."""
        weights = weights / self.units
        reweighted = [
            replace(sample, weights=sample.weights.replaced(weights[sample.members]))
            for sample in groups
        ]
        return self.compute(reweighted)

    def first_order(self, outcome: int, time: int) -> "Computation":
        """Return the infinitesimal form, for one outcome and time."""
        return replace(
            self,
            estimator=self.estimator.first_order(),
            quantities=[self.quantities[outcome]],
            times=self.times[[time]],
        )

    def of_parts(self) -> "Computation":
        """Return the computation of the outcomes' linear parts."""
        parts = []
        for quantity in self.quantities:
            for number, part in enumerate(quantity.parts, start=1):
                name = quantity.name
                if len(quantity.parts) > 1:
                    name += f" (part {number})"
                parts.append(replace(quantity, name=name, parts=(part,), combination=None))
        return replace(self, quantities=parts)

    @property
    def _plain(self) -> bool:
        """Whether each outcome is one linear part, so that a job's values are the result's."""
        return all(quantity.combination is None for quantity in self.quantities)

    def _whole(self, sample: Sample, result: Computed) -> Task:
        job = self._job(sample, result)
        tasks = self.estimator.tasks(job, 1)
        for task in tasks:
            yield from (share / len(tasks) for share in task)
        self._store(job, result)

    def _job(self, sample: Sample, result: Computed) -> Job:
        parts, _ = parts_of(self.quantities)
        shape = (len(parts), len(self.times), sample.stays.n_subjects)
        in_place = sample.subjects is None and self._plain
        values = result.values if in_place else np.empty(shape)
        return Job(
            sample=sample,
            parts=parts,
            times=self.times,
            values=values,
            estimates=np.empty(shape[:2]),
        )

    def _store(self, job: Job, result: Computed) -> None:
        result.fitted[job.sample.group] = job.fitted
        values, estimates = job.values, job.estimates
        if not self._plain:
            firsts = parts_of(self.quantities)[1]
            values, estimates = values[firsts], estimates[firsts]
            for row, first in enumerate(firsts):
                if self.quantities[row].combination is not None:
                    values[row], estimates[row] = self._combined(job, self.quantities[row], first)
        subjects = job.sample.members
        if self.estimator.reweighs:
            result.entry_weights.values[subjects] = self.estimator.reweigh(
                job.sample, values, estimates
            )
        if values is not result.values:
            result.values[:, :, subjects] = values

    def _combined(self, job: Job, quantity: Quantity, first: int) -> tuple[Floats, Floats]:
        """Jackknife a sum or ratio, from its parts' deviations."""
        assert quantity.combination is not None
        sample = job.sample
        rows = slice(first, first + len(quantity.parts))
        deltas = job.values[rows] - job.estimates[rows, :, None]  # [part, time, subject]
        try:
            estimates, deltas = quantity.combination.evaluate(
                job.estimates[rows],
                deltas,
                job.horizons - sample.origin,
                self.estimator.step(sample),
            )
        except Undefined as error:
            raise undefined(
                quantity, sample, job.times[error.times].max(), error.left_out
            ) from None
        return estimates[:, None] + deltas, estimates


def undefined(quantity: Quantity, sample: Sample, time: float, left_out: bool = False) -> DataError:
    """Return the error for a ratio that divides by 0."""
    without = " once a subject is left out" if left_out else ""
    when = f"time {show(time)}{sample.place}"
    if quantity.outcome.kind != "conditional_mean":
        return DataError(
            f"{quantity.outcome} divides by 0{without} at {when}. Choose another time, or ask for "
            "the two outcomes apart."
        )
    events = sample.stays.stop[sample.stays.eventful()]
    later = events[events > time]
    advice = "You can"
    if len(later):
        advice = f"Choose a later time (the next event is at {show(later.min())}), or"
    return DataError(
        f"conditional_mean() has no event{without} by {when}. {advice} use restricted_mean(), "
        "which is always defined."
    )
