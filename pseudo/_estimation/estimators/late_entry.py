"""Weights that make the survivors who entered stand for the cohort at the origin.

Those absorbed before they could enter are shared among the subjects seen to be absorbed at the
same time. docs/method.md has the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pseudo._base.errors import DataError, counted, show
from pseudo._base.sorting import order_by_time
from pseudo._base.tasks import Task
from pseudo._base.types import Floats, Mask
from pseudo._estimation.censoring.cox import cumulative
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.support import Support

from .estimator import Estimator, Job

_NOBODY = 1e-10  # a share that is spared by rounding only


@dataclass(frozen=True, kw_only=True)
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

    def quickest(self) -> Estimator:
        return replace(self, plain=self.plain.quickest())

    def step(self, sample: Sample) -> float:
        return self.plain.step(sample)

    def reweigh(self, sample: Sample, values: Floats, estimates: Floats) -> Floats:
        if not sample.has_late_entry():
            return np.ones(sample.stays.n_subjects)
        weights = _Ghosts(self, sample).weights()
        # estimate + D  becomes  estimate + D mean(W) / W.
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
    """Entrant j stands for 1 / S(entry) subjects at the origin, with S the chance of surviving.

    A subject who is absorbed at T, with the hazard 1 / Y(T), gets the weight

        W = 1 + S(T-) / Y(T) * (the sum over those who enter at T or later of 1 / S(entry)).

    A step is a time at which somebody is absorbed.
    """

    def __init__(self, estimator: LateEntry, sample: Sample) -> None:
        self.own_weights = sample.weights.values
        entry = sample.stays.start[sample.stays.first]
        self.events = events = estimator.plain.absorptions(sample, estimator.absorbing, entry.max())
        late = np.flatnonzero(entry > sample.origin)
        self.late = late[order_by_time(entry[late])]  # the late entrants, in order of entry
        entry = entry[self.late]

        begins_step = np.diff(events.time, prepend=-1.0) > 0
        self.step = np.cumsum(begins_step) - 1  # per event
        times = events.time[begins_step]
        self.spared = 1 - np.bincount(self.step, events.hazard, len(times))  # per step
        self.unknown = self.late[:0]
        extinctions = np.flatnonzero(self.spared < _NOBODY)
        if len(extinctions):
            if times[extinctions[0]] <= estimator.horizon:
                raise _dies_out(sample, times[extinctions], entry)
            # Nobody can be stood for after that. Later entrants say nothing of the horizon.
            known = entry < times[extinctions[0]]
            self.unknown = self.late[~known]
            self.late, entry = self.late[known], entry[known]
            self.spared[extinctions[0] :] = 1.0

        self.survival = np.cumprod(np.append(1.0, self.spared))  # S, after so many steps
        self.steps_before = np.searchsorted(times, entry, "right")  # per late entrant
        stood_for = self.own_weights[self.late] / self.survival[self.steps_before]
        self.to_come = cumulative(stood_for[::-1])[::-1][np.searchsorted(entry, times)]  # per step
        self.mass = self.survival[self.step] * events.hazard  # per event: its drop in S

    def weights(self) -> Floats:
        subject = self.events.subject
        weights = np.ones(len(self.own_weights))
        weights[subject] += self.mass * self.to_come[self.step] / self.own_weights[subject]
        weights[self.unknown] = 0.0
        return weights

    def slopes(self, values: Floats) -> Floats:
        """Differentiate the sum of own weight * value * W, through W alone: [subject, column].

        What W adds to that sum is the sum over the events of value * mass * to_come. An event's
        hazard enters its own mass, and S in every later entrant's 1 / S.
        """
        events, step = self.events, self.step
        valued_mass = values[events.subject] * self.mass[:, None]  # [event, column]
        step_ends = np.searchsorted(step, np.arange(len(self.spared) + 1))
        so_far = cumulative(valued_mass)[step_ends]  # after so many steps
        odds = events.hazard / self.spared[step]
        d_log_hazard = (valued_mass + so_far[step + 1] * odds[:, None]) * self.to_come[step, None]
        slopes = events.influence(d_log_hazard)
        # An entrant's own weight is in to_come. That of an absorbed subject divides its W.
        slopes[self.late] += so_far[self.steps_before] / self.survival[self.steps_before, None]
        per_weight = self.to_come[step] / self.own_weights[events.subject]
        slopes[events.subject] -= valued_mass * per_weight[:, None]
        return slopes


def _dies_out(sample: Sample, times: Floats, entries: Floats) -> DataError:
    n_later = int(np.count_nonzero(entries >= times[0]))
    early = times[times <= np.median(entries)]
    remedy = "Choose times before that."
    if len(early):
        start = Support(sample).well_begun(after=early.max())
        remedy = f"Begin where more are at risk, with history.starting_at({show(start)})."
    return DataError(
        f"Everybody at risk is absorbed at time {show(times[0])}{sample.place}, before "
        f"{counted(n_later, 'subject')} entered, so that no weight can stand for those who did "
        f"not. {remedy}"
    )
