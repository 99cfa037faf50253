"""The events that were seen behind each level and time. Without any, a mean is only noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pseudo._analyses.data import RecordData
from pseudo._base.errors import counted, show
from pseudo._base.findings import Finding
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._estimation.observations.part import Part
from pseudo._estimation.observations.records import Records
from pseudo._inference.vectors import Coded
from pseudo._inputs.tables.times import until

LEAST_SUBJECTS = 20  # in a smaller study, nobody needs telling that it is small
FEW = 5  # events, with fewer than which a 95% interval often covers under 90%

_GLANCE = 20_000  # rows, which may show that every level has enough
_NEAR_BOUND = 0.1  # a probability so near to 0 or 1 rests on those who have the rare outcome
_SURELY_ENOUGH = 50  # expected with the rare outcome, so that they need not be counted
_MOST_NAMED = 3


@dataclass(frozen=True, kw_only=True)
class Events:
    """All are by [cell, level]."""

    counts: Floats
    at_zero: Mask  # none were seen, and without any the outcome is 0
    all_alike: Mask  # the count is of those seen with the rare outcome, since most have the other


def _glance_at(n_rows: int) -> slice:
    """Return some of many rows, which nearly always show that every level has enough events."""
    return slice(None, None, n_rows // _GLANCE if n_rows > 2 * _GLANCE else 1)


def count_events(data: RecordData, codes: Indices, n_levels: int) -> Events:
    """Count the subjects in each level to whom something was seen to happen, by each time.

    A count of FEW or more may be too low, since a glance can settle that.
    """
    return EventCounter(data).count(codes, n_levels)


class EventCounter:
    """Counts the events of some rows in several divisions of them."""

    def __init__(self, data: RecordData) -> None:
        self._data = data
        self._first_events: dict[int, Sequence[Floats]] = {}  # by the step between the rows

    def count(self, codes: Indices, n_levels: int) -> Events:
        """As `count_events`."""
        glance = _glance_at(len(self._data.used))
        events = self._among(glance, codes[glance], n_levels)
        if glance.step > 1 and events.counts.min() < FEW:
            events = self._among(slice(None, None, 1), codes, n_levels)
        return events

    def _among(self, chosen: slice, codes: Indices, n_levels: int) -> Events:
        records, used = self._data.records, self._data.used[chosen]
        if chosen.step not in self._first_events:
            self._first_events[chosen.step] = records.first_events(used)
        return _count(records, used, self._first_events[chosen.step], codes, n_levels)


def _count(
    records: Records, used: Indices, first_events: Sequence[Floats], codes: Indices, n_levels: int
) -> Events:
    zero_without_events = np.all([part.zero_without_events() for part in records.parts], axis=0)
    # Each level is a vector, which holds the copies of its rows.
    levels = Coded(codes.astype(np.int32), n_levels, records.weights.copies.take(used).array)

    def count(which: Array) -> Floats:
        """Sum [..., row] to [..., level]."""
        by_row = which.reshape(-1, len(used)).astype(float, copy=False)
        return levels.totals(by_row).reshape(*which.shape[:-1], n_levels)

    sizes = count(np.ones(len(used)))
    shape = (len(records.quantities), len(records.times), n_levels)
    counts, all_alike = np.empty(shape), np.zeros(shape, dtype=bool)
    at_zero = np.repeat(zero_without_events[:, :, None], n_levels, axis=2)
    for outcome, quantity in enumerate(records.quantities):
        by_then = first_events[outcome][:, None] <= until(records.times)[:, None]
        counts[outcome] = count(by_then).min(axis=0)  # over the sides of [side, time, level]
        if not quantity.is_probability:
            continue
        # Where nearly all have had the event, or have left the state again, the others count.
        n_ones = count(records.values[outcome].take(used, axis=1))  # [time, level]
        n_rare = np.minimum(n_ones, sizes - n_ones)
        is_near_bound = n_rare < np.minimum(_NEAR_BOUND * sizes, _SURELY_ENOUGH)
        doubtful = is_near_bound & (counts[outcome] > 2 * np.maximum(n_rare, 0))
        for time in np.flatnonzero(doubtful.any(axis=1)).tolist():
            cell = (outcome, time)
            seen = records.gather(used, partial(Part.seen_outcome, outcome=outcome, time=time))
            ones_are_rare = n_ones[time] < sizes / 2
            n_seen = np.where(ones_are_rare, count(seen == 1), count(seen == 0))
            all_alike[cell] = doubtful[time] & (n_seen < counts[cell])
            counts[cell] = np.where(all_alike[cell], n_seen, counts[cell])
            at_zero[cell] = np.where(all_alike[cell], ones_are_rare, at_zero[cell])
    at_zero &= counts == 0
    return Events(
        counts=counts.reshape(-1, n_levels),
        at_zero=at_zero.reshape(-1, n_levels),
        all_alike=all_alike.reshape(-1, n_levels),
    )


class Scarce(NamedTuple):
    """A level with too few events in a cell."""

    n_events: float
    all_alike: bool
    level: str  # such as "arm = 'B'", or nothing for all the subjects
    cell: int


def check_events(data: RecordData, scarce: Sequence[Scarce], withheld: str) -> list[Finding]:
    """Name the worst levels. `withheld` is what is not given for those without any events."""
    if data.study_size < LEAST_SUBJECTS and not withheld:
        return []
    # At the origin nothing can have happened. Of a level's other cells, the last says most.
    elapsed = np.tile(data.records.axis.elapsed, len(data.records.outcomes))
    latest = {
        (entry.level, entry.n_events == 0): entry for entry in scarce if elapsed[entry.cell] > 0
    }
    worst = sorted(latest.values(), key=lambda entry: entry.n_events)
    if not worst:
        return []
    named = "; ".join(_describe(data, entry) for entry in worst[:_MOST_NAMED])
    if len(worst) > _MOST_NAMED:
        named += f"; and {len(worst) - _MOST_NAMED:,} more"
    consequence = f"With under {FEW}, intervals and p-values cannot be trusted."
    if withheld and worst[0].n_events == 0:
        consequence += f" Without any, a mean is only noise, so there is no {withheld}."
    remedy = "Choose another time"
    if any(entry.level for entry in worst):
        remedy += ", merge levels,"
    message = f"Too few events were seen: {named}. {consequence} {remedy} or report the counts."
    return [Finding("few events", message, about=(worst[0].n_events == 0 and withheld,))]


def _describe(data: RecordData, scarce: Scarce) -> str:
    records = data.records
    outcome, time = divmod(scarce.cell, len(records.times))
    when = show(records.times[time])
    if scarce.all_alike:
        text = f"{counted(scarce.n_events, 'subject')} with the rarer outcome at time {when}"
    else:
        text = f"{counted(scarce.n_events, 'event')} by time {when}"
    if len(records.outcomes) > 1:
        text += f" of {records.outcomes[outcome]}"
    return f"{text} for {scarce.level}" if scarce.level else text


def scarce_in(events: Events, levels: Sequence[str], among: Sequence[int]) -> list[Scarce]:
    """Return the cells with too few events, of those levels that are reported."""
    return [
        Scarce(events.counts[cell, level], bool(events.all_alike[cell, level]), levels[level], cell)
        for cell, level in np.argwhere(events.counts < FEW).tolist()
        if level in among
    ]
