"""Who is at risk, in which state, at a time. Warnings and tables of numbers at risk read this."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import Array, Floats, Indices, Mask, States
from .._tables.times import TOLERANCE, as_shown, until
from .cohort import Cohort
from .groups import Groups, Sample


class Support:
    """The follow-up of one sample. A subject counts once, or by its frequency weight."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.stays = sample, sample.stays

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
        return self.sample.weights.copies.take(subjects).total

    def at_risk(self, times: Floats, n_states: int, glance: int | None = None) -> Floats:
        """Return the numbers at risk by [state, time], at sorted times.

        A stay is at risk on (start, stop], and at the origin those present then are. A `glance`
        counts only that many subjects, for a quick lower bound.
        """
        stays = self.stays
        first = stays.first[:glance]
        some = slice(stays.offsets[len(first)])
        start, source = stays.start[some], stays.source[some]
        entered = until(start)
        entered[first[start[first] == self.sample.origin]] = (
            self.sample.origin * (1 - TOLERANCE) - 1e-300
        )
        return self._before(times, n_states, entered, source, some) - self._before(
            times, n_states, until(stays.stop[some]), source, some
        )

    def so_far(self, times: Floats, absorbing: Mask) -> tuple[Floats, Floats]:
        """Return the events from each state, and the censorings in it, up to each sorted time."""
        stays = self.stays
        events = (stays.source != stays.target) + (0 if stays.repeats is None else stays.repeats)
        censored = stays.leaves() & ~absorbing[stays.target]
        just_before = stays.stop * (1 - TOLERANCE) - 1e-300
        return (
            self._before(times, len(absorbing), just_before, stays.source, slice(None), events),
            self._before(times, len(absorbing), just_before, stays.target, slice(None), censored),
        )

    def followed(self, time: float, absorbing: Mask) -> tuple[Mask, Mask]:
        """Tell who, of those who entered before `time`, was followed to it, and who was lost."""
        entered = until(self.entries) < time
        reached, stays = until(self.exits) >= time, self.stays
        return entered & reached, entered & ~reached & ~absorbing[stays.target[stays.last]]

    def well_begun(self, after: float = 0.0) -> float:
        """Return a round time from `after` on at which a good many have entered and are at risk."""
        entries = np.maximum(np.quantile(self.entries, np.linspace(0, 0.9, 91)), until(after))
        times = np.unique([rounded(x, entries[-1] - self.sample.origin, up=True) for x in entries])
        at_risk = self.at_risk(times, int(self.stays.source.max()) + 1).sum(axis=0)
        return float(times[np.argmax(at_risk >= min(100, at_risk.max() / 3))])

    def _before(
        self,
        times: Floats,
        n_states: int,
        moments: Floats,
        states: States,
        stays: slice,
        counts: Array | None = None,
    ) -> Floats:
        """Count, for each state and time, the stays whose moment is before the time."""
        copies = self.stays.spread(self.sample.weights.copies).take(stays)
        counts = copies.array if counts is None else copies.times(counts)
        cells: Indices = np.searchsorted(times, moments, "right")
        cells += states.astype(np.intp) * (len(times) + 1)
        table = np.bincount(cells, counts, n_states * (len(times) + 1)).reshape(n_states, -1)
        return np.cumsum(table[:, :-1], axis=1, dtype=np.float64)


def rounded(time: float, span: float, up: bool) -> float:
    """Round a time up or down for a message, by a hundredth of `span` at most."""
    if span <= 0:
        return float(time)
    digits = 2 - math.floor(math.log10(span))
    scaled = round(time * 10.0**digits, 6)
    return round((math.ceil(scaled) if up else math.floor(scaled)) / 10.0**digits, digits)


def numbers_at_risk(
    cohort: Cohort, samples: Iterable[Sample], groups: Groups, times: Floats
) -> pd.DataFrame:
    """Return the by-columns, state, at, at_risk, events and censored."""
    order, states = np.argsort(times), np.flatnonzero(~cohort.absorbing)
    blocks = []
    for sample in samples:
        support = Support(sample)
        at_risk = support.at_risk(times[order], len(cohort.states))
        counts = (at_risk, *support.so_far(times[order], cohort.absorbing))
        columns = {"state": states.repeat(len(times)), "at": np.tile(as_shown(times), len(states))}
        for name, table in zip(("at_risk", "events", "censored"), counts, strict=True):
            columns[name] = table[states][:, np.argsort(order)].ravel().round().astype(np.int64)
        blocks.append((sample.group, columns))
    frame = groups.stack(blocks)
    frame["state"] = pd.Categorical.from_codes(frame["state"], cohort.states)
    return frame.assign(state=frame["state"].cat.remove_unused_categories())
