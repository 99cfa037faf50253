"""Who is at risk, in which state, at a time. Warnings and tables of numbers at risk read this."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.types import Array, Floats, Indices, Mask, States
from pseudo._inputs.tables.times import TOLERANCE, as_shown, rounded, until

from .cohort import Cohort
from .groups import Groups, Sample

_TINY = 1e-300  # makes a moment just before time 0 too
_ENTRY_QUANTILES = np.linspace(0, 0.9, 91)  # the candidates for a good start
_GOOD_MANY = 100  # subjects at risk are a good many,
_PEAK_DIVISOR = 3  # and so is a third of the most that ever are


class Support:
    """The follow-up of one sample. A subject counts once, or by its frequency weight."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.stays = sample.stays

    @property
    def size(self) -> float:
        """The number of subjects."""
        return self.sample.weights.copies.total

    @cached_property
    def entries(self) -> Floats:
        """Each subject's time of entry."""
        return self.stays.start[self.stays.first]

    @cached_property
    def exits(self) -> Floats:
        """Each subject's last time under observation."""
        return self.stays.stop[self.stays.last]

    def count(self, subjects: Mask) -> float:
        """Return the number of these subjects."""
        return self.sample.weights.copies.count(subjects)

    def at_risk(self, times: Floats, n_states: int, glance: int | None = None) -> Floats:
        """Return the numbers at risk by [state, time], at sorted times.

        A stay is at risk on (start, stop], and at the origin those present then are. A `glance`
        counts only that many subjects, for a quick lower bound.
        """
        origin = self.sample.origin
        first = self.stays.first[:glance]
        counted = slice(self.stays.offsets[len(first)])
        start = self.stays.start[counted]
        source = self.stays.source[counted]
        entering = until(start)
        entering[first[start[first] == origin]] = _just_before(origin)
        n_entered = self._before(times, n_states, moments=entering, states=source, stays=counted)
        leaving = until(self.stays.stop[counted])
        n_left = self._before(times, n_states, moments=leaving, states=source, stays=counted)
        return n_entered - n_left

    def so_far(self, times: Floats, absorbing: Mask) -> tuple[Floats, Floats]:
        """Return the events from each state, and the censorings in it, up to each sorted time."""
        stays = self.stays
        events: Array = stays.source != stays.target
        if stays.repeats is not None:
            events = events + stays.repeats
        censored = stays.leaves() & ~absorbing[stays.target]
        moments = _just_before(stays.stop)
        n_states = len(absorbing)
        n_events = self._before(
            times, n_states, moments=moments, states=stays.source, counts=events
        )
        n_censored = self._before(
            times, n_states, moments=moments, states=stays.target, counts=censored
        )
        return n_events, n_censored

    def followed(self, time: float, absorbing: Mask) -> tuple[Mask, Mask]:
        """Tell who, of those who entered before `time`, was followed to it, and who was lost."""
        entered = until(self.entries) < time
        reached = until(self.exits) >= time
        absorbed = absorbing[self.stays.target[self.stays.last]]
        return entered & reached, entered & ~reached & ~absorbed

    def well_begun(self, after: float = 0.0) -> float:
        """Return a round time from `after` on at which a good many have entered and are at risk."""
        entries = self.sample.weights.quantiles(self.entries, _ENTRY_QUANTILES)
        entries = np.maximum(entries, until(after))
        span = entries[-1] - self.sample.origin
        times = np.unique([rounded(entry, span, up=True) for entry in entries])
        n_states = int(self.stays.source.max()) + 1
        n_at_risk = self.at_risk(times, n_states).sum(axis=0)
        enough = min(_GOOD_MANY, n_at_risk.max() / _PEAK_DIVISOR)
        return float(times[np.argmax(n_at_risk >= enough)])

    def _before(
        self,
        times: Floats,
        n_states: int,
        *,
        moments: Floats,
        states: States,
        stays: slice = slice(None),
        counts: Array | None = None,
    ) -> Floats:
        """Count, for each state and time, the stays whose moment is before the time."""
        copies = self.stays.spread(self.sample.weights.copies).take(stays)
        counts = copies.array if counts is None else copies.times(counts)
        # Each stay is entered at the first time after its moment, and the entries are summed up.
        cells: Indices = np.searchsorted(times, moments, "right")
        cells += states.astype(np.intp) * (len(times) + 1)
        table = np.bincount(cells, counts, n_states * (len(times) + 1)).reshape(n_states, -1)
        return np.cumsum(table[:, :-1], axis=1, dtype=np.float64)


def _just_before(times: Any) -> Any:
    """Return a moment that is before each of `times`, and before all that count as the same."""
    return times * (1 - TOLERANCE) - _TINY


def numbers_at_risk(
    cohort: Cohort, samples: Iterable[Sample], groups: Groups, times: Floats
) -> pd.DataFrame:
    """Return the by-columns, state, at, at_risk, events and censored."""
    sorted_times = np.sort(times)
    rank = np.argsort(np.argsort(times))  # where each time is among the sorted ones
    states = np.flatnonzero(~cohort.absorbing)
    blocks = []
    for sample in samples:
        support = Support(sample)
        at_risk = support.at_risk(sorted_times, len(cohort.states))
        events, censored = support.so_far(sorted_times, cohort.absorbing)
        columns = {"state": states.repeat(len(times)), "at": np.tile(as_shown(times), len(states))}
        for name, counts in {"at_risk": at_risk, "events": events, "censored": censored}.items():
            columns[name] = counts[states][:, rank].ravel().round().astype(np.int64)
        blocks.append((sample.group, columns))
    frame = groups.stack(blocks)
    frame["state"] = pd.Categorical.from_codes(frame["state"], cohort.states)
    return frame.assign(state=frame["state"].cat.remove_unused_categories())
