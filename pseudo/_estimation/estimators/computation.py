"""An estimator applied to each group of a cohort, in a form that can be computed again.

`second_order` gives the term h of the corrected variance. docs/method.md has the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, show
from pseudo._base.tasks import Runner, Task, each, showing
from pseudo._base.types import Floats, Indices
from pseudo._base.weights import Weights
from pseudo._inputs.history.groups import Groups, Sample, samples
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.outcomes.combinations import Undefined
from pseudo._inputs.outcomes.quantities import Quantity, parts_of

from .estimator import Estimator, Job

LARGE = 20_000  # stays; a smaller sample is not worth dividing among threads

_STEP = 1e-4  # of the central difference; its relative error is about the square
_NEGLIGIBLE = 1e-12  # of a term's largest direction: a cell with less does not hold the term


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


def second_order(
    computation: Computation, computed: Computed, directions: Floats, means: Floats, used: Indices
) -> Floats:
    """Return the effects by [term, subject], as `Recomputation.second_order` describes them."""
    effects = _through_values(computation, directions, used)
    if computed.entry_weights.given:
        position = np.full(computation.stays.n_subjects, -1)  # of each subject among the used
        position[used] = np.arange(len(used))
        for sample in computation.samples():
            members = sample.members
            effects[:, members] = _with_entry_weights(
                computation, computed, sample, effects[:, members], directions, means, position
            )
    return effects


def _through_values(computation: Computation, directions: Floats, used: Indices) -> Floats:
    """Differentiate the infinitesimal values along the weights w (1 + step * direction).

    The second derivative of an estimate is symmetric. So the effect of subject i on the sum of
    w_j direction_j value_j is the change in its own value when the weights move in that direction.
    """
    weights = computation.weights.values
    effects = np.zeros((len(directions), len(weights)))
    largest = np.array([np.abs(term).max(axis=2) for term in directions])  # [term, outcome, time]
    needed = largest > _NEGLIGIBLE * largest.max(axis=(1, 2), keepdims=True)

    def add(of_cell: Computation, samples: list[Sample], cell: tuple[int, ...], term: int) -> None:
        step = _STEP / largest[term][cell]
        change = np.zeros(len(weights))
        change[used] = step * directions[term][cell]
        for sign in (1, -1):
            moved = of_cell.reweighted(samples, weights * (1 + sign * change))
            effects[term] += sign / (2 * step) * moved.values[0, 0]

    few = 1 if len(computation.stays) >= LARGE else len(directions)
    with showing("Corrected variance", int(needed.sum())) as advance:
        for cell in np.ndindex(directions.shape[1:3]):
            of_cell = computation.first_order(*cell)
            samples = [replace(sample, memory={}) for sample in of_cell.samples()]
            terms = np.flatnonzero(needed[:, *cell]).tolist()
            each(partial(add, of_cell, samples, cell), terms, few, advance)
    effects[:, weights == 0] = 0.0
    return effects


def _with_entry_weights(
    computation: Computation,
    computed: Computed,
    sample: Sample,
    through_plain: Floats,
    directions: Floats,
    means: Floats,
    position: Indices,
) -> Floats:
    """Turn a sample's effects through the plain values to those through the weighted ones.

    Let W be the weight for late entry, and D the plain value less the estimate. A subject's term
    in the equations is its direction times  W (estimate - mean) + mean(W) D.  So a subject acts
    through D, through every W, through mean(W), and through the estimate.
    In the subscripts, c is the term, o the outcome, t the time and s the subject.
    """
    entry_weights = computed.entry_weights.values[sample.members]
    mean_weight = sample.weights.mean(entry_weights)
    values = computed.values[:, :, sample.members]  # [o, t, s]
    estimate = np.average(values, axis=2, weights=sample.weights.times(entry_weights))[:, :, None]
    deviations = (values - estimate) * (entry_weights / mean_weight)  # D

    used = position[sample.members] >= 0
    places = position[sample.members][used]
    along = directions[..., places]  # [c, o, t, s]
    weights = sample.weights.values[used]
    d_mean_weight = np.einsum("cots,ots,s->c", along, deviations[..., used], weights) / sample.size
    d_estimate = np.einsum("cots,s->cot", along, weights * (entry_weights[used] - mean_weight))
    d_entry_weights = np.tile(d_mean_weight, (len(used), 1))  # [s, c]
    d_entry_weights[used] += np.einsum("cots,ots->sc", along, estimate - means[..., places])
    return np.asarray(
        mean_weight * through_plain
        + computation.estimator.weight_slopes(sample, d_entry_weights).T
        + np.outer(d_mean_weight, entry_weights - mean_weight)
        + np.einsum("cot,ots->cs", d_estimate, deviations) / sample.size
    )
