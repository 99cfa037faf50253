"""What a way of making pseudo-observations must offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from pseudo._base.sorting import order_by_time
from pseudo._base.tasks import Task
from pseudo._base.types import Floats, Indices, Mask
from pseudo._estimation.censoring.cox import cumulative
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._kernels._weighted import add_rows


class Hazards(Protocol):
    """Events in time order. An event's `hazard` is its weight over that of its risk set."""

    time: Floats
    hazard: Floats

    @property
    def subject(self) -> Indices: ...

    def influence(self, slopes: Floats) -> Floats:
        """Turn derivatives in the log hazards, [event, column], to those in subjects' weights."""


class Absorptions:
    """The absorptions up to `limit`, among all who are under observation."""

    def __init__(self, sample: Sample, absorbing: Mask, limit: float) -> None:
        # A period is a run of adjoining stays. It is at risk on (start, stop].
        stays = sample.stays
        self._weights = sample.weights.values
        enters = ~stays.adjoins()
        last_stays = np.flatnonzero(np.append(enters[1:], True))
        self._owner = stays.subjects()[enters]
        self._start = stays.start[enters]
        self._stop = stays.stop[last_stays]
        self._start[self._start == 0] = -1.0  # those present at 0 are at risk at 0

        by_stop = order_by_time(self._stop)
        is_absorbed = absorbing[stays.target[last_stays]] & (self._stop <= limit)
        absorbed = by_stop[is_absorbed[by_stop]]
        self.time = self._stop[absorbed]
        self.subject = self._owner[absorbed]

        # At risk are those who have not left, less those who have not entered. The sums run from
        # the end, so that a last small risk set is not a difference of large ones.
        weights = self._weights[self._owner]
        late = np.flatnonzero(self._start > 0)
        by_start = late[order_by_time(self._start[late])]
        not_left = cumulative(weights[by_stop][::-1])[::-1]
        not_entered = cumulative(weights[by_start][::-1])[::-1]
        self._at_risk = not_left[np.searchsorted(self._stop[by_stop], self.time)]
        self._at_risk -= not_entered[np.searchsorted(self._start[by_start], self.time)]
        self.hazard = self._weights[self.subject] / self._at_risk

    def influence(self, slopes: Floats) -> Floats:
        # d log(hazard) / d w_i = [the event is i's] / w_i - [i is at risk] / at_risk.
        out = np.zeros((len(self._weights), slopes.shape[1]))
        add_rows(out, self.subject, 1 / self._weights[self.subject], slopes, None)
        sums = cumulative(slopes / self._at_risk[:, None])
        ones = np.ones(len(self._owner))
        add_rows(out, self._owner, -ones, sums, np.searchsorted(self.time, self._stop, "right"))
        add_rows(out, self._owner, ones, sums, np.searchsorted(self.time, self._start, "right"))
        return out


@dataclass(kw_only=True)
class Job:
    """What to compute for a sample, and the arrays that receive it."""

    sample: Sample
    parts: Sequence[Linear]
    times: Floats
    values: Floats  # [part, time, subject]
    estimates: Floats  # [part, time]
    fitted: Any = None  # what the estimator fitted on the way, if anything

    @cached_property
    def columns(self) -> Indices:
        """The places of the requested times, from the earliest to the latest."""
        return np.argsort(self.times)

    @cached_property
    def horizons(self) -> Floats:
        """The requested times, or the origin where they are earlier than that."""
        return np.maximum(self.times, self.sample.origin)


class Estimator(ABC):
    """A way to make the pseudo-observations of a sample.

    It holds arrays and options only, since the bootstrap sends it to other processes.
    """

    reweighs: ClassVar[bool] = False  # its values go with weights in a regression

    @abstractmethod
    def describe(self) -> str:
        """Name the method, for a report."""

    @abstractmethod
    def tasks(self, job: Job, pieces: int) -> list[Task]:
        """Return tasks that fill in the job, and may run side by side on `pieces` threads."""

    def check(self, samples: Sequence[Sample]) -> None:  # noqa: B027
        """Refuse samples that the method cannot serve."""

    def first_order(self) -> "Estimator":
        """Return the infinitesimal form, which the corrected variance differentiates."""
        return self

    def quickest(self) -> "Estimator":
        """Return the form of this method that a check should use, which may be the first-order."""
        return self

    def step(self, sample: Sample) -> float:
        """Return the share of its deviation by which leaving a subject out moves an estimate.

        A ratio of outcomes needs it. To first order it is 0.
        """
        return 0.0

    def absorptions(self, sample: Sample, absorbing: Mask, limit: float) -> Hazards:
        """Return the hazards of being absorbed up to `limit`, with this estimator's risk sets."""
        return Absorptions(sample, absorbing, limit)

    def reweigh(self, sample: Sample, values: Floats, estimates: Floats) -> Floats:
        """Return the weights that a regression needs, and rescale `values` to match."""
        return np.ones(sample.stays.n_subjects)

    def weight_slopes(self, sample: Sample, values: Floats) -> Floats:
        """Return each subject's effect, through those weights, on weighted sums of `values`."""
        return np.zeros_like(values)
