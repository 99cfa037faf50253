"""The arrays that the kernels read: a row per stay, by subject and time."""

from dataclasses import dataclass, replace

import numpy as np

from pseudo._base.sorting import last_up_to, offsets_of, order_by_subject_and_time, ranges
from pseudo._base.types import Array, Codes, Floats, Indices, Mask, States
from pseudo._base.weights import Weights
from pseudo._inputs.tables.times import until


@dataclass(frozen=True, kw_only=True)
class Stays:
    """Subject i has the stays offsets[i]:offsets[i + 1], and at least one.

    A stay is at risk in `source` on (start, stop]. It ends in `target`, which for a censoring
    is `source`, and with `repeats` recurrent events if the history has such. Only a stay at
    time 0 can have no length.
    """

    offsets: Indices
    start: Floats
    stop: Floats
    source: States
    target: States
    repeats: Array | None
    reason: Codes | None = None  # why the subject's last stay is censored: 0 if nobody said
    remeasured: Mask | None = None  # a covariate of the censoring takes a new value at the stop

    def __len__(self) -> int:
        return len(self.stop)

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def first(self) -> Indices:
        """Each subject's first stay."""
        return self.offsets[:-1]

    @property
    def last(self) -> Indices:
        """Each subject's last stay."""
        return self.offsets[1:] - 1

    def subjects(self) -> Indices:
        """Return each stay's subject."""
        return np.repeat(np.arange(self.n_subjects, dtype=np.intp), np.diff(self.offsets))

    def adjoins(self) -> Mask:
        """Tell for each stay whether the subject's previous one stopped when it starts."""
        adjoins = np.append(False, self.start[1:] == self.stop[:-1])
        adjoins[self.first] = False
        return adjoins

    def select(self, stays: Indices | Mask | slice, offsets: Indices) -> "Stays":
        """Return these stays, divided among subjects by `offsets`."""
        return Stays(
            offsets=offsets,
            start=self.start[stays],
            stop=self.stop[stays],
            source=self.source[stays],
            target=self.target[stays],
            repeats=None if self.repeats is None else self.repeats[stays],
            reason=None if self.reason is None else self.reason[stays],
            remeasured=None if self.remeasured is None else self.remeasured[stays],
        )

    def take(self, subjects: Indices) -> "Stays":
        """Return the stays of these subjects, in this order."""
        first = self.offsets[subjects]
        counts = self.offsets[subjects + 1] - first
        return self.select(ranges(first, counts), offsets_of(counts))

    def of_subjects(self, subjects: Indices | None) -> Indices | slice:
        """Return the places of these subjects' stays, or of everybody's."""
        if subjects is None:
            return slice(None)
        first = self.offsets[subjects]
        return ranges(first, self.offsets[subjects + 1] - first)

    def holding(self, time: float, states: Mask) -> Mask:
        """Tell for each subject whether it is in one of `states` at `time`, and followed on."""
        holds = states[self.source] & (self.start <= until(time)) & (self.stop > until(time))
        return np.logical_or.reduceat(holds, self.first)

    def after(self, time: float, subjects: Mask) -> tuple["Stays", Indices, Mask]:
        """Return what these subjects do after `time`, who of them is left, and which stays."""
        is_kept = subjects[self.subjects()] & (self.stop > until(time))
        n_kept = np.add.reduceat(is_kept, self.first, dtype=np.intp)  # [subject]
        remaining = np.flatnonzero(n_kept)
        stays = self.select(is_kept, offsets_of(n_kept[remaining]))
        stays.start[stays.start <= until(time)] = time
        return stays, remaining, is_kept

    def leaves(self) -> Mask:
        """Tell for each stay whether observation ends with it, for now or for good."""
        return ~np.append(self.adjoins()[1:], False)

    def reasons_of_leaving(self) -> Codes:
        """Return each stay's reason, if it were censored. To leave for a gap has none."""
        codes = np.zeros(len(self), dtype=np.int32)
        if self.reason is not None:
            codes[self.last] = self.reason[self.last]
        return codes

    def censored_at(self, times: Floats, reason: int) -> tuple["Stays", Mask]:
        """End each subject's follow-up at its time, unless that is later. Also tell which stays."""
        subjects = self.subjects()
        time = times[subjects]
        is_kept = (self.start < time) | (self.stop <= time)
        is_kept[self.first] = True
        is_cut = is_kept & (self.stop > time)
        is_stopped = is_cut | ((self.stop == time) & ~self.leaves())

        codes = np.zeros(self.n_subjects, dtype=np.int32)
        if self.reason is not None:
            codes = self.reason[self.last]
        codes[subjects[~is_kept]] = 0  # the time may be in a gap, for which the subject had left
        codes[subjects[is_stopped]] = reason
        whole = replace(
            self,
            stop=np.minimum(self.stop, time),
            target=np.where(is_cut, self.source, self.target),
            repeats=None if self.repeats is None else self.repeats * ~is_cut,
            reason=codes[subjects],
        )
        return whole.select(is_kept, offsets_of(np.bincount(subjects[is_kept]))), is_kept

    def with_arrivals(self, absorbing: Mask) -> tuple["Stays", Indices | slice]:
        """Add a stay of no length for each subject who leaves just as something changes.

        Also return the stay that each of the result comes from.
        """
        changes = self.source != self.target
        if self.remeasured is not None:
            changes |= self.remeasured
        arrives = self.leaves() & changes & ~absorbing[self.target]
        if not arrives.any():
            return self, slice(None)
        # Each such stay is doubled, and its second copy is made the arrival.
        n_copies = 1 + arrives
        original = np.repeat(np.arange(len(self)), n_copies)
        first_copy = offsets_of(n_copies)
        stays = self.select(original, first_copy[self.offsets])
        added = first_copy[:-1][arrives] + 1
        stays.start[added] = stays.stop[added]
        stays.source[added] = stays.target[added]
        if stays.repeats is not None:
            stays.repeats[added] = 0
        if stays.remeasured is not None:
            stays.remeasured[added] = False
        return stays, original

    def split(self, subjects: Indices, times: Floats) -> tuple["Stays", Indices]:
        """Cut these subjects' stays where they are measured. Also return the stay of each part."""
        stay = last_up_to(self.offsets, self.start, subjects, times)
        inside = (stay >= 0) & (until(self.start[stay]) < times) & (until(times) < self.stop[stay])
        original = np.append(np.arange(len(self)), stay[inside])
        start = np.append(self.start, times[inside])
        order = order_by_subject_and_time(original, start)
        original, start = original[order], start[order]
        is_new = np.append(True, (np.diff(original) > 0) | (start[1:] > until(start[:-1])))
        original, start = original[is_new], start[is_new]

        stays = self.select(original, np.searchsorted(original, self.offsets))
        goes_on = np.flatnonzero(np.diff(original) == 0)  # nothing happens where these stop
        stays.start[:] = start
        stays.stop[goes_on] = start[goes_on + 1]
        stays.target[goes_on] = stays.source[goes_on]
        if stays.repeats is not None:
            stays.repeats[goes_on] = 0

        remeasured = np.zeros(len(stays), dtype=bool)
        ended = last_up_to(stays.offsets, stays.stop, subjects, until(times))
        remeasured[ended[(ended >= 0) & (until(stays.stop[ended]) >= times)]] = True
        return replace(stays, remeasured=remeasured), original

    def eventful(self) -> Mask:
        """Tell for each stay whether it ends in a transition or a recurrence."""
        moves: Mask = self.source != self.target
        return moves if self.repeats is None else moves | (self.repeats > 0)

    def spread(self, weights: Weights) -> Weights:
        """Give each stay the weight of its subject."""
        return weights.take(self.subjects()) if weights.given else Weights.ones(len(self))

    def counts(self, n_states: int, weights: Weights) -> Array:
        """Return the transitions from state to state, with recurrences on the diagonal."""
        weights = self.spread(weights)
        cells = self.source.astype(np.intp) * n_states + self.target
        counts = weights.sum_by(cells, n_states**2).reshape(n_states, n_states)
        np.fill_diagonal(counts, 0)
        if self.repeats is not None:
            recurrences = np.bincount(self.source, weights.times(self.repeats), n_states)
            counts += np.diag(recurrences).astype(counts.dtype)
        return counts
