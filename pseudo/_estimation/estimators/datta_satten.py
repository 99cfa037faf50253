"""Datta and Satten's estimator: Aalen-Johansen's, with risk sets weighted for censoring."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pseudo._base import limits
from pseudo._base.errors import DataError
from pseudo._base.tasks import Task
from pseudo._base.types import Floats, Mask
from pseudo._estimation.censoring.hazards import WIDTH, Events, WeightedHazards
from pseudo._estimation.censoring.model import Censoring
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._inputs.tables.times import until
from pseudo._kernels import _weighted

from .estimator import Estimator, Hazards, Job
from .jackknife import Jackknife

_MOST_TASKS = 2  # each holds several arrays as long as the stays
_NOBODY = 1e-12  # the weight that rounding leaves of a subject who is left out

Cell = tuple[int, int]  # the places of a part and of a time


@dataclass(frozen=True, kw_only=True)
class DattaSatten(Jackknife):
    """Either jackknife, with Cox models of the censorings."""

    censoring: Censoring
    is_for_size: bool = False  # it is infinitesimal because the exact one would be refused

    def check(self, samples: Sequence[Sample]) -> None:
        """Refuse groups that are too large for a refit without each subject."""
        self.censoring.check(samples)
        largest = max(sample.stays.n_subjects for sample in samples)
        if self.exact and largest > limits.EXACT_WEIGHTED_SUBJECTS:
            raise DataError(
                "With `censoring`, the exact jackknife refits the Cox model for each subject, and "
                f"is limited to {limits.EXACT_WEIGHTED_SUBJECTS:,} in a group, not {largest:,}. "
                "Pass method='infinitesimal'."
            )

    def describe(self) -> str:
        why = f" (the exact one is for up to {limits.EXACT_WEIGHTED_SUBJECTS:,} subjects)"
        method = super().describe() + why * self.is_for_size
        return f"{method}, weighted for censoring {self.censoring.options.describe()}"

    def quickest(self) -> Estimator:
        return self.first_order()

    def tasks(self, job: Job, pieces: int) -> list[Task]:
        curves = WeightedCurves(self.censoring, job.sample, job.parts, job.times)
        job.estimates[:] = curves.estimates
        job.fitted = curves.model.summary(job.times)
        if self.exact:
            return [_refits(job, curves)]
        batches = curves.batches()
        count = min(pieces, len(batches), _MOST_TASKS)
        return [_first_order(job, curves, batches[first::count]) for first in range(count)]

    def absorptions(self, sample: Sample, absorbing: Mask, limit: float) -> Hazards:
        return self.censoring.fit(sample).absorptions(absorbing, limit)


class WeightedCurves:
    """One sample's estimates by [part, time], and their derivatives in the subjects' weights.

    Each event moves a flow of probability: its hazard times the occupation of its state. An
    estimate is its value without events, plus the sum of the flows times the events' rewards.
    """

    def __init__(
        self, censoring: Censoring, sample: Sample, parts: Sequence[Linear], times: Floats
    ) -> None:
        self.sample = sample
        self.parts = parts
        self.times = times
        self.n_states = len(parts[0].level)
        self.model = censoring.fit(sample)

        stays = self.model.spells.stays
        eventful = stays.eventful() & (stays.stop <= until(times.max()))
        self.events = Events(self.model.spells, stays.source, eventful)
        self._source = stays.source[self.events.stay]
        self._target = stays.target[self.events.stay]
        self._repeats = None if stays.repeats is None else stays.repeats[self.events.stay]
        self._n_events = np.searchsorted(self.events.time, until(times), "right")  # by each time
        self._elapsed = np.maximum(times - sample.origin, 0.0)
        self._present = np.flatnonzero(stays.start[stays.first] == sample.first_entry)
        self._starts_in = stays.source[stays.first[self._present]]
        self._given = np.ones(len(self._present))
        if self.model.given is not None:
            self._given = self.model.given[self.model.spells.offsets[self._present]]
        if not self._given.any():
            raise DataError(
                f"All who are there at the start{sample.place} have a `censoring_weights` of 0."
            )

        self.hazards = WeightedHazards(self.events, self.model.weights, self.model.influences())
        self.initial = self._initial(sample.weights.values)
        self._flow = self._flows(self.hazards.hazard, self.initial)
        self.estimates = self._estimates(self.hazards.hazard, self._flow, self.initial)

    def under(self, weights: Floats) -> Floats:
        """Return the estimates under other weights, with the censoring model fitted again."""
        hazard = WeightedHazards(self.events, self.model.under(weights).weights).hazard
        initial = (
            self._initial(weights)
            if weights[self._present] @ self._given > _NOBODY
            else self.initial
        )
        return self._estimates(hazard, self._flows(hazard, initial), initial)

    def batches(self) -> list[list[Cell]]:
        """Divide the cells into those that one sweep serves."""
        cells = [(part, time) for time, part in np.ndindex(len(self.times), len(self.parts))]
        size = -(-len(cells) // max(-(-len(cells) // WIDTH), _MOST_TASKS))  # as even as can be
        return [cells[first : first + size] for first in range(0, len(cells), size)]

    def influence(self, cells: Sequence[Cell]) -> Floats:
        """Return the derivatives of these estimates, by [subject, cell].

        The derivative in an event's log hazard is its flow times its gain: its own reward, and
        the change in what is expected from the later events.
        """
        hazard = self.hazards.hazard
        gain = self._rewards_by(cells)  # [event, cell]
        expected = np.zeros((self.n_states, len(cells)))  # from each state at the origin
        of_hazards = [column for column, (part, _) in enumerate(cells) if self.parts[part].hazard]
        hazard_slopes = gain[:, of_hazards] * hazard[:, None]  # no probability flows for these
        _weighted.expect(self.events.time, self._source, self._target, hazard, gain, expected)
        gain *= self._flow[:, None]
        gain[:, of_hazards] = hazard_slopes
        expected[:, of_hazards] = 0.0
        out = self.hazards.influence(gain)

        # Those present at the origin also make the initial distribution.
        for column, (part, time) in enumerate(cells):
            linear = self.parts[part]
            expected[:, column] += linear.level + linear.duration * self._elapsed[time]
        expected -= self.initial @ expected
        shares = self._given / (self.sample.weights.take(self._present).values @ self._given)
        out[self._present] += expected[self._starts_in] * shares[:, None]
        return out

    def _initial(self, weights: Floats) -> Floats:
        present = np.bincount(self._starts_in, weights[self._present] * self._given, self.n_states)
        return np.asarray(present / present.sum())

    def _flows(self, hazard: Floats, initial: Floats) -> Floats:
        return _weighted.occupy(self.events.time, self._source, self._target, hazard, initial)

    def _rewards(self, part: Linear, n_events: int) -> tuple[Floats, Floats]:
        """Return what each of the first events adds at once, and per unit of time after it."""
        source, target = self._source[:n_events], self._target[:n_events]
        pair = source.astype(np.intp) * self.n_states + target
        jump = part.level - part.level[:, None] + part.count * (1 - np.eye(self.n_states))
        at_once = jump.ravel()[pair]
        if self._repeats is not None:
            at_once += np.diag(part.count)[source] * self._repeats[:n_events]
        return at_once, (part.duration - part.duration[:, None]).ravel()[pair]

    def _rewards_by(self, cells: Sequence[Cell]) -> Floats:
        """Return what each event has added by the time of each cell, as [event, cell]."""
        rewards = np.zeros((len(self.events.time), len(cells)))
        for column, (part, time) in enumerate(cells):
            n_events = self._n_events[time]
            at_once, per_time = self._rewards(self.parts[part], n_events)
            remaining = self._elapsed[time] - (self.events.time[:n_events] - self.sample.origin)
            rewards[:n_events, column] = at_once + per_time * remaining
        return rewards

    def _estimates(self, hazard: Floats, flow: Floats, initial: Floats) -> Floats:
        """Between events, an estimate is a line in the time elapsed."""
        estimates = np.empty((len(self.parts), len(self.times)))
        since_origin = self.events.time - self.sample.origin
        for row, part in enumerate(self.parts):
            at_once, per_time = self._rewards(part, len(flow))
            moved = hazard if part.hazard else flow
            intercepts = np.append(
                initial @ part.level, moved * (at_once - per_time * since_origin)
            )
            slopes = np.append(initial @ part.duration, moved * per_time)
            intercept = np.cumsum(intercepts)[self._n_events]
            estimates[row] = intercept + np.cumsum(slopes)[self._n_events] * self._elapsed
        return estimates


def _first_order(job: Job, curves: WeightedCurves, batches: list[list[Cell]]) -> Task:
    for cells in batches:
        slopes = curves.influence(cells)
        for column, cell in enumerate(cells):
            job.values[cell] = job.estimates[cell] + job.sample.size * slopes[:, column]
        del slopes
        yield 1 / len(batches)


def _refits(job: Job, curves: WeightedCurves) -> Task:
    for subject in range(job.sample.stays.n_subjects):
        weights = job.sample.weights.values.copy()
        weights[subject] = max(weights[subject] - 1.0, 0.0)
        change = job.estimates - curves.under(weights) if weights.any() else 0.0
        job.values[:, :, subject] = job.estimates + (job.sample.size - 1) * change
        yield 1 / len(weights)
