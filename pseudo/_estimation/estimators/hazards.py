"""Each absorption's share of its risk set, from which the weights for late entry are made."""

from typing import Protocol

import numpy as np

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.sorting import order_by_time
from pseudo._estimation.censoring.proportional_hazards import cumulative
from pseudo._inputs.history.groups import Sample
from pseudo._kernels._weighted import add_rows


class Hazards(Protocol):
    """Events in time order. An event's `hazard` is its weight over that of its risk set."""

    time: Floats
    subject: Indices
    hazard: Floats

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
