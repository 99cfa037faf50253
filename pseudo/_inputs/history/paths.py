"""From rows in any order to each subject's path, refusing paths that cannot be."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from pseudo._base.errors import DataError, counted
from pseudo._base.findings import warn
from pseudo._base.sorting import offsets_of, order_by_subject_and_time, taken
from pseudo._base.types import Array, Floats, Indices, Mask, States

from .reader import Reader
from .stays import Stays

_PAIRS = (
    "If the rows are separate units, such as two eyes, leave `id` out and give it to the analysis "
    "as `cluster`."
)


@dataclass(kw_only=True)
class Episodes:
    """Stays as the data give them. `row` is each one's row in the table."""

    row: Indices
    subject: Indices
    start: Floats | None
    stop: Floats
    source: States
    target: States
    repeats: Array | None = None

    @classmethod
    def of(
        cls, reader: Reader, *, start: str, stop: str, source: Array, target: Array
    ) -> "Episodes":
        """Return an episode for each row of the table. `start` and `stop` name the arguments."""
        start_times = None
        if start in reader:
            start_times, stop_times = reader.times(start, stop)
        else:
            (stop_times,) = reader.times(stop)
        return cls(
            row=np.arange(len(source), dtype=np.intp),
            subject=reader.subject,
            start=start_times,
            stop=stop_times,
            source=source.astype(np.uint8),
            target=target.astype(np.uint8),
        )

    def take(self, which: Indices | Mask) -> "Episodes":
        """Return these episodes."""
        arrays = {name: values for name, values in vars(self).items() if values is not None}
        places = np.flatnonzero(which) if which.dtype == bool else np.asarray(which, np.intp)
        return replace(self, **{name: taken(values, places) for name, values in arrays.items()})

    def continues(self) -> Mask:
        """Tell for each episode but the first whether it has the subject of the one before."""
        same_subject: Mask = self.subject[1:] == self.subject[:-1]
        return same_subject

    def by_subject_and_stop(self) -> "Episodes":
        """Return a copy that is sorted by subject and then by stop. Ties keep their order."""
        return self.take(order_by_subject_and_time(self.subject, self.stop))


class Paths:
    """Sorts and checks episodes. `times` and `states` name their columns in messages."""

    def __init__(self, reader: Reader, *, times: str, states: str) -> None:
        self.reader = reader
        self.times = times
        self.states = states

    def trace(self, episodes: Episodes, terminal: bool) -> tuple[Stays, Indices]:
        """Return the stays, and each one's row. If `terminal`, nothing follows a transition."""
        used = self.reader.used
        # A row that is left out, but has a subject and a stop, still starts the next stay.
        if not used.all():
            episodes = episodes.take((episodes.subject >= 0) & ~np.isnan(episodes.stop))
        one_each = self.reader.ids is None and len(episodes.row) == used.sum()
        if not one_each:
            episodes = _sorted(episodes)
        implied_starts = episodes.start is None
        if implied_starts:
            episodes.start = np.zeros(len(episodes.stop))
            if not one_each:
                np.copyto(episodes.start[1:], episodes.stop[:-1], where=episodes.continues())
        if not used.all():
            episodes = episodes.take(used[episodes.row])

        self._refuse_backwards(episodes)
        if one_each:
            episodes = self._drop_points(episodes)
            offsets = np.arange(len(episodes.row) + 1, dtype=np.intp)
        else:
            episodes = self._merge_instants(episodes, implied_starts)
            episodes = self._drop_points(episodes)
            self._check_sequence(episodes, terminal)
            offsets = offsets_of(np.bincount(episodes.subject))
        assert episodes.start is not None
        stays = Stays(
            offsets=offsets,
            start=episodes.start,
            stop=episodes.stop,
            source=episodes.source,
            target=episodes.target,
            repeats=episodes.repeats,
        )
        return stays, episodes.row

    def _fail(
        self, episodes: Episodes, which: Array, problem: str, remedy: str = "Correct these rows."
    ) -> NoReturn:
        raise DataError(f"{problem} in {self.reader.locate(episodes.row[which])}. {remedy}")

    def _refuse_backwards(self, episodes: Episodes) -> None:
        assert episodes.start is not None
        backwards = episodes.start > episodes.stop
        if backwards.any():
            self._fail(episodes, backwards, f"A stay stops before it starts, by {self.times},")

    def _refuse_overlap(self, episodes: Episodes, which: Array) -> NoReturn:
        self._fail(
            episodes,
            which,
            f"Stays overlap, by {self.times},",
            f"A subject is in one stay at a time. Look for repeated rows or a reused id. {_PAIRS}",
        )

    def _merge_instants(self, episodes: Episodes, implied_starts: bool) -> Episodes:
        """Make one stay of a subject's rows that stop at the same time."""
        tied = episodes.continues() & (episodes.stop[1:] == episodes.stop[:-1])
        if not tied.any():
            return episodes
        # `tied` changes at the first and at the last episode of each instant.
        edges = np.flatnonzero(np.diff(tied, prepend=False, append=False))
        with_several = []  # a row of each instant that has several transitions
        for first, last in edges.reshape(-1, 2):
            n_transitions = self._merge(episodes, np.arange(first, last + 1), implied_starts)
            if n_transitions > 1:
                with_several.append(episodes.row[first])
        if with_several:
            effect = "Each is one jump, from the first state to the last; those between are skipped"
            if episodes.repeats is not None:
                effect = "All of them are counted"
            warn(
                f"At {counted(len(with_several), 'instant')} a subject has several transitions "
                f"({self.reader.name_subjects(np.array(with_several))}). {effect}."
            )
        return episodes.take(np.append(True, ~tied))

    def _merge(self, episodes: Episodes, group: Indices, implied_starts: bool) -> int:
        """Write the merged stay over the group's first episode, and count its transitions."""
        assert episodes.start is not None
        first = group[0]
        lasting = group[episodes.start[group] < episodes.stop[group]]
        if len(lasting) > 1:
            self._refuse_overlap(episodes, lasting)
        # Where the starts were given, the one stay that has any length came first.
        leading = lasting[0] if len(lasting) and not implied_starts else None
        sources = episodes.source[group].tolist()
        targets = episodes.target[group].tolist()

        beginnings = _possible_beginnings(sources, targets)
        has_previous = first > 0 and episodes.subject[first - 1] == episodes.subject[first]
        if leading is not None:
            beginnings &= {int(episodes.source[leading])}
        elif len(beginnings) > 1 and has_previous:
            beginnings &= {int(episodes.target[first - 1])}
        if len(beginnings) != 1:
            self._fail(
                episodes,
                group,
                f"Rows that stop at the same time form no single path, by {self.states},",
                f"Look for repeated rows, or give these events their true order in time. {_PAIRS}",
            )
        (beginning,) = beginnings
        # The walk ends in the one state that it enters more often than it leaves.
        (end,) = Counter([beginning, *targets]) - Counter(sources)
        if leading is None:
            leading = group[sources.index(beginning)]

        episodes.row[first] = episodes.row[leading]
        episodes.start[first] = episodes.start[group].min()
        episodes.source[first] = beginning
        episodes.target[first] = end
        if episodes.repeats is None:
            return sum(source != target for source, target in zip(sources, targets, strict=True))
        eventful = (episodes.repeats[group] > 0) | (
            episodes.source[group] != episodes.target[group]
        )
        episodes.repeats[first] = episodes.repeats[group].sum()
        return int(eventful.sum())

    def _drop_points(self, episodes: Episodes) -> Episodes:
        """Drop the stays without length that say nothing, and refuse the others."""
        points = (episodes.start == episodes.stop) & (episodes.stop > 0)
        if not points.any():
            return episodes
        event = episodes.source != episodes.target
        if episodes.repeats is not None:
            event |= episodes.repeats > 0
        observed = np.bincount(episodes.subject, ~points) > 0  # [subject]
        lost = points & (event | ~observed[episodes.subject])
        if lost.any():
            self._fail(
                episodes,
                lost,
                f"A stay stops when it starts, by {self.times}, and is never at risk",
                "Remove these rows, or give them their true length.",
            )
        return episodes.take(~points)

    def _check_sequence(self, episodes: Episodes, terminal: bool) -> None:
        """Refuse a stay that cannot follow the subject's previous one."""
        assert episodes.start is not None
        # Each mask here has an entry for each episode but the first.
        continues = episodes.continues()
        start = episodes.start[1:]
        previous_stop = episodes.stop[:-1]
        overlap = np.flatnonzero(continues & (start < previous_stop))
        if len(overlap):
            self._refuse_overlap(episodes, np.append(overlap, overlap + 1))
        if terminal:
            after_event = continues & (episodes.source != episodes.target)[:-1]
            if after_event.any():
                self._refuse_after_event(episodes, np.flatnonzero(after_event) + 1)
        broken = (
            continues & (start == previous_stop) & (episodes.source[1:] != episodes.target[:-1])
        )
        if broken.any():
            self._fail(
                episodes,
                np.flatnonzero(broken) + 1,
                f"A stay begins in another state than the previous one ended in, by {self.states},",
                "Correct the states, or give start times that show a gap.",
            )

    def _refuse_after_event(self, episodes: Episodes, which: Indices) -> NoReturn:
        if episodes.repeats is None:
            remedy = (
                "Remove these rows. For events that can recur, use History.from_recurrent. "
                + _PAIRS
            )
        else:
            remedy = (
                "`terminal` must be 1 only in the row that ends with that event. If it holds "
                "the subject's final status in every row, set it to 0 in all but the last."
            )
        problem = f"Follow-up goes on after the event that ends it, by {self.states},"
        self._fail(episodes, which, problem, remedy)


def _sorted(episodes: Episodes) -> Episodes:
    """Return the episodes by subject and stop, with no copy if they already are."""
    next_subject = episodes.subject[1:] > episodes.subject[:-1]
    next_stay = episodes.continues() & (episodes.stop[1:] >= episodes.stop[:-1])
    if (next_subject | next_stay).all():
        return episodes
    return episodes.by_subject_and_stop()


def _possible_beginnings(sources: list[int], targets: list[int]) -> set[int]:
    """Return the states from which one walk can make all these transitions, in some order.

    This is Euler's condition. The walk begins in the one state that it leaves more often than it
    enters, or anywhere if there is none, and it must be able to reach all the states.
    """
    surplus = Counter(sources) - Counter(targets)
    if surplus.total() > 1:
        return set()
    states = {*sources, *targets}
    reached = set(surplus) or {sources[0]}
    for _ in sources:
        reached |= {
            target for source, target in zip(sources, targets, strict=True) if source in reached
        }
    if reached != states:
        return set()
    return set(surplus) or states
