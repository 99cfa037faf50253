"""From rows in any order to each subject's path, refusing paths that cannot be."""

from collections import Counter
from dataclasses import dataclass, fields
from typing import NoReturn

import numpy as np

from .._arrays import Array, Floats, Indices, Mask, States
from .._errors import DataError, counted, warn
from .._sorting import offsets_of, order_by_code, order_by_time
from .reader import Reader
from .stays import Stays


@dataclass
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
    def of(cls, reader: Reader, start: str, stop: str, source: Array, target: Array) -> "Episodes":
        """Return an episode for each row of the table. `start` and `stop` name the arguments."""
        times = reader.times(*([start, stop] if start in reader else [stop]))
        return cls(
            np.arange(len(source), dtype=np.intp),
            reader.subject,
            times[0] if start in reader else None,
            times[-1],
            source.astype(np.uint8),
            target.astype(np.uint8),
        )

    def take(self, which: Indices | Mask) -> "Episodes":
        arrays = (getattr(self, field.name) for field in fields(self))
        return Episodes(*(None if a is None else a[which] for a in arrays))  # type: ignore[arg-type]


class Paths:
    """Sorts and checks episodes. `times` and `states` name their columns in messages."""

    def __init__(self, reader: Reader, times: str, states: str) -> None:
        self.reader, self.times, self.states = reader, times, states

    def trace(self, episodes: Episodes, terminal: bool) -> tuple[Stays, Indices]:
        """Return the stays, and each one's row. If `terminal`, nothing follows a transition."""
        if not self.reader.used.all():
            episodes = episodes.take((episodes.subject >= 0) & ~np.isnan(episodes.stop))
        single = self.reader.ids is None and len(episodes.row) == self.reader.used.sum()
        if not single:
            episodes = _sorted(episodes)
        implied = episodes.start is None
        if implied:
            episodes.start = np.zeros(len(episodes.stop))
            if not single:
                np.copyto(episodes.start[1:], episodes.stop[:-1], where=_continues(episodes))
        if not self.reader.used.all():
            episodes = episodes.take(self.reader.used[episodes.row])
        assert episodes.start is not None
        if (backwards := episodes.start > episodes.stop).any():
            self._fail(episodes, backwards, f"A stay stops before it starts, by {self.times},")
        if not single:
            episodes = self._merge_instants(episodes, implied)
        episodes = self._drop_points(episodes)
        assert episodes.start is not None
        if single:
            offsets = np.arange(len(episodes.row) + 1, dtype=np.intp)
        else:
            self._check_sequence(episodes, terminal)
            offsets = offsets_of(np.bincount(episodes.subject))
        stays = Stays(
            offsets,
            episodes.start,
            episodes.stop,
            episodes.source,
            episodes.target,
            episodes.repeats,
        )
        return stays, episodes.row

    def _fail(
        self, episodes: Episodes, which: Array, problem: str, remedy: str = "Correct these rows."
    ) -> NoReturn:
        raise DataError(f"{problem} in {self.reader.locate(episodes.row[which])}. {remedy}")

    def _refuse_overlap(self, episodes: Episodes, which: Array) -> NoReturn:
        self._fail(
            episodes,
            which,
            f"Stays overlap, by {self.times},",
            "A subject is in one stay at a time. Look for repeated rows or a reused id.",
        )

    def _merge_instants(self, episodes: Episodes, implied: bool) -> Episodes:
        """Make one stay of a subject's rows that stop at the same time."""
        same = _continues(episodes) & (episodes.stop[1:] == episodes.stop[:-1])
        if not same.any():
            return episodes
        edges = np.flatnonzero(np.diff(same, prepend=False, append=False))
        several = []
        for first, last in edges.reshape(-1, 2):
            if self._merge(episodes, np.arange(first, last + 1), implied) > 1:
                several.append(episodes.row[first])
        if several:
            effect = "Each is one jump, from the first state to the last; those between are skipped"
            if episodes.repeats is not None:
                effect = "All of them are counted"
            warn(
                f"At {counted(len(several), 'instant')} a subject has several transitions "
                f"({self.reader.name_subjects(np.array(several))}). {effect}."
            )
        return episodes.take(np.append(True, ~same))

    def _merge(self, episodes: Episodes, group: Indices, implied: bool) -> int:
        """Write the merged stay to the group's first place, and count its transitions."""
        assert episodes.start is not None
        first = group[0]
        lasting = group[episodes.start[group] < episodes.stop[group]]
        if len(lasting) > 1:
            self._refuse_overlap(episodes, lasting)
        pairs = list(
            zip(episodes.source[group].tolist(), episodes.target[group].tolist(), strict=True)
        )
        begins = _possible_beginnings(pairs)
        if len(lasting) and not implied:
            begins &= {int(episodes.source[lasting[0]])}
        elif len(begins) > 1 and first and episodes.subject[first - 1] == episodes.subject[first]:
            begins &= {int(episodes.target[first - 1])}
        if len(begins) != 1:
            self._fail(
                episodes,
                group,
                f"Rows that stop at the same time form no single path, by {self.states},",
                "Look for repeated rows, or give these events their true order in time.",
            )
        (begin,) = begins
        balance = Counter([begin, *(k for _, k in pairs)]) - Counter(h for h, _ in pairs)
        head = next(i for i in group if episodes.source[i] == begin)
        episodes.row[first] = episodes.row[lasting[0] if len(lasting) and not implied else head]
        episodes.start[first] = episodes.start[group].min()
        episodes.source[first], episodes.target[first] = begin, next(iter(balance))
        moves = sum(h != k for h, k in pairs)
        if episodes.repeats is None:
            return moves
        busy = (episodes.repeats[group] > 0) | (episodes.source[group] != episodes.target[group])
        episodes.repeats[first] = episodes.repeats[group].sum()
        return int(busy.sum())

    def _drop_points(self, episodes: Episodes) -> Episodes:
        """Drop the stays without length that say nothing, and refuse the others."""
        points = (episodes.start == episodes.stop) & (episodes.stop > 0)
        if not points.any():
            return episodes
        event = episodes.source != episodes.target
        if episodes.repeats is not None:
            event |= episodes.repeats > 0
        observed = np.bincount(episodes.subject, ~points) > 0
        if (lost := points & (event | ~observed[episodes.subject])).any():
            self._fail(
                episodes,
                lost,
                f"A stay stops when it starts, by {self.times}, and is never at risk",
                "Remove these rows, or give them their true length.",
            )
        return episodes.take(~points)

    def _check_sequence(self, episodes: Episodes, terminal: bool) -> None:
        assert episodes.start is not None
        continues = _continues(episodes)
        start, stop = episodes.start[1:], episodes.stop[:-1]
        if len(overlap := np.flatnonzero(continues & (start < stop))):
            self._refuse_overlap(episodes, np.append(overlap, overlap + 1))
        if terminal and (late := continues & (episodes.source != episodes.target)[:-1]).any():
            self._fail(
                episodes,
                np.flatnonzero(late) + 1,
                f"Follow-up goes on after the event that ends it, by {self.states},",
                "Remove these rows. For events that can recur, use History.from_recurrent."
                if episodes.repeats is None
                else "`terminal` must be 1 only in the row that ends with that event. If it holds "
                "the subject's final status in every row, set it to 0 in all but the last.",
            )
        broken = continues & (start == stop) & (episodes.source[1:] != episodes.target[:-1])
        if broken.any():
            self._fail(
                episodes,
                np.flatnonzero(broken) + 1,
                f"A stay begins in another state than the previous one ended in, by {self.states},",
                "Correct the states, or give start times that show a gap.",
            )


def _continues(episodes: Episodes) -> Mask:
    """Tell for each episode but the first whether it has the subject of the one before."""
    same: Mask = episodes.subject[1:] == episodes.subject[:-1]
    return same


def _sorted(episodes: Episodes) -> Episodes:
    subject, stop = episodes.subject, episodes.stop
    if ((subject[1:] > subject[:-1]) | (_continues(episodes) & (stop[1:] >= stop[:-1]))).all():
        return episodes
    order = order_by_time(stop)
    return episodes.take(order[order_by_code(subject[order])])


def _possible_beginnings(pairs: list[tuple[int, int]]) -> set[int]:
    """Return the states from which one walk can make all these transitions, in some order."""
    surplus = Counter(h for h, _ in pairs) - Counter(k for _, k in pairs)
    if surplus.total() > 1:
        return set()
    states = {state for pair in pairs for state in pair}
    reached = set(surplus) or {pairs[0][0]}
    for _ in pairs:
        reached |= {k for h, k in pairs if h in reached}
    return (set(surplus) or states) if reached == states else set()
