"""The long layouts of multistate data: a row per stay, per state entered, or as in R's mstate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, counted, listing, show
from pseudo._base.findings import warn
from pseudo._base.types import Array, Mask, States
from pseudo._inputs.tables.codes import (
    SOME_ARE_CENSORED,
    censoring_codes,
    listed,
    may_mean_censored,
    means_censored,
    read_indicator,
)
from pseudo._inputs.tables.columns import lookup
from pseudo._inputs.tables.frames import is_array
from pseudo._inputs.tables.labels import (
    Label,
    as_labels,
    canonical,
    check_state_count,
    find,
    match,
    read_states,
)
from pseudo._inputs.tables.text import case_twins

from .building import absent, read_cohort
from .cohort import Cohort
from .paths import Episodes
from .reader import Options, Reader, require

_NONE = 255  # in place of a state: the row makes no transition
_MOST_NAMED = 8  # doubtful states in one warning


def transitions(
    data: object,
    keys: Mapping[str, Any],
    options: Options,
    *,
    initial: Any = None,
    censored: Any = None,
    absorbing: Any = None,
) -> Cohort:
    """Read `start`, `stop`, `to_state`, and `from_state` or else the `initial` state."""
    require(keys, but=("start", "from_state"))
    chained = keys["from_state"] is None  # each stay begins where the one before led
    if initial is not None and not chained:
        raise DataError("Give `from_state` or `initial`, not both.")
    reader = Reader(
        data,
        {**keys, "initial": initial if is_array(initial) else None},
        options,
        optional={"to_state": _blank_is_censored(censored)},
        timed=["stop"] if keys["start"] is None else [],
        whole_subjects=chained,  # a row that is left out may hide a transition
    )
    source, target, states = _read_transitions(reader, initial, censored)
    episodes = Episodes.of(reader, start="start", stop="stop", source=source, target=target)
    row_stop = episodes.stop
    is_absorbing = _declared(absorbing, states)
    if chained:
        episodes = _in_sequence(episodes, reader.used, is_absorbing, len(states))
        _chain(episodes)
    np.copyto(episodes.target, episodes.source, where=episodes.target == _NONE)
    episodes = _until_absorbed(reader, episodes, states, is_absorbing)
    cohort = read_cohort(
        reader,
        episodes,
        kind="multistate",
        states=states,
        times=("start", "stop"),
        row_stop=row_stop,
        absorbing=is_absorbing,
    )
    if censored is None:
        _warn_of_unnamed_censoring(
            cohort, marked=_NONE in target, chained=chained, holds_events=chained
        )
    return cohort


def states_entered(
    data: object, keys: Mapping[str, Any], options: Options, *, censored: Any, absorbing: Any
) -> Cohort:
    """Read `time` and `state`. Each row but a subject's last begins a stay."""
    require({**keys, "id": options.id})
    optional = {"state": _blank_is_censored(censored)}
    reader = Reader(data, keys, options, optional=optional, whole_subjects=True)
    (codes,), states = _read_states(reader, ["state"], censored)
    visits = Episodes.of(reader, start="start", stop="time", source=codes, target=codes)
    row_stop = visits.stop.copy()
    is_absorbing = _declared(absorbing, states)
    visits = _in_sequence(visits, reader.used, is_absorbing, len(states))

    same_subject = visits.continues()
    is_first = np.append(True, ~same_subject)
    has_next = np.append(same_subject, False)
    begins_stay = has_next | is_first  # a subject's only row is a stay of no length
    misplaced = begins_stay & (visits.source == _NONE)
    if misplaced.any():
        reader["state"].fail(
            visits.row[misplaced],
            "marks a censoring that does not end a subject's follow-up",
            "Give the state that the subject is in. For gaps, use History.from_transitions.",
        )
    episodes = _until_next_visit(visits, has_next)
    row_stop[visits.row] = episodes.stop

    last_seen = np.maximum.reduceat(visits.stop, np.flatnonzero(is_first))  # [subject]
    seen_once = (last_seen == visits.stop[is_first]) & (last_seen > 0)
    episodes = _leave_out(reader, episodes.take(begins_stay), seen_once, "seen at one time only")
    episodes = _until_absorbed(reader, episodes, states, is_absorbing)
    cohort = read_cohort(
        reader,
        episodes,
        kind="multistate",
        states=states,
        times=["time"],
        row_stop=row_stop,
        absorbing=is_absorbing,
    )
    if censored is None:
        _warn_of_unnamed_censoring(cohort, marked=_NONE in codes, chained=True, holds_events=False)
    return cohort


def _until_next_visit(visits: Episodes, has_next: Mask) -> Episodes:
    """Return a stay from each of these sorted visits to the subject's next, or else to itself."""
    following = np.arange(len(has_next)) + has_next
    next_state = visits.target[following]
    return Episodes(
        row=visits.row,
        subject=visits.subject,
        start=visits.stop,
        stop=visits.stop[following],
        source=visits.source,
        target=np.where(next_state == _NONE, visits.source, next_state),
    )


def msdata(data: object, keys: Mapping[str, Any], options: Options) -> Cohort:
    """Read a row per possible transition, of which at most one in a stay has `status` 1."""
    reader = Reader(data, keys, options, whole_subjects=True)
    (source, target), states = read_states([reader["from_state"], reader["to_state"]])
    made = read_indicator(reader["status"], advice="It tells whether the transition was made.")
    possible = Episodes.of(
        reader, start="start", stop="stop", source=source, target=np.where(made, target, source)
    )
    row_stop = possible.stop
    possible = possible.take(reader.used)

    # The row with the transition comes first among those of its stay, and stands for them.
    possible = possible.take(np.lexsort((~made[possible.row], *_stay_keys(possible))))
    unchanged = [key[1:] == key[:-1] for key in _stay_keys(possible)]
    same_stay = np.append(False, np.logical_and.reduce(unchanged))
    second = same_stay & made[possible.row]
    if second.any():
        reader["status"].fail(
            possible.row[second], "is 1 for a second transition of a stay", "Only one can be made."
        )
    cohort = read_cohort(
        reader,
        possible.take(~same_stay),
        kind="multistate",
        states=states,
        times=("start", "stop"),
        row_stop=row_stop,
    )
    # The layout says which states can be left, whether or not anybody left them.
    final = absent(source[reader.used], len(states))
    return replace(cohort, absorbing=final, final=final, inferred=False)


def _stay_keys(episodes: Episodes) -> tuple[Array, ...]:
    """Return what the rows of one stay have in common, with the first key to sort by last."""
    assert episodes.start is not None
    return episodes.source, episodes.start, episodes.stop, episodes.subject


def _blank_is_censored(censored: Any) -> bool:
    if censored is None:
        return False
    _, has_blank = censoring_codes(censored)
    return has_blank


def _read_transitions(
    reader: Reader, initial: Any, censored: Any
) -> tuple[States, States, list[Label]]:
    """Return each row's from-state, or else the initial state; its to-state; and the states."""
    for argument in ("from_state", "initial"):
        if argument in reader:
            (source, target), states = _read_states(reader, [argument, "to_state"], censored)
            return source, target, states

    (target,), states = _read_states(reader, ["to_state"], censored)
    initial = canonical("initial" if initial is None else initial)
    if match(initial, states) is None:
        _check_initial(reader, initial, states)
        states = [initial, *states]
        target = target + (target != _NONE)  # the other states move up by one
        check_state_count(len(states), reader["to_state"].name)
    source = np.full(len(target), find(initial, states), dtype=np.uint8)
    return source, target, states


def _read_states(
    reader: Reader, arguments: Sequence[str], censored: Any
) -> tuple[list[States], list[Label]]:
    """Code these columns, of which the last may hold censorings. They become _NONE."""
    (*sources, target), labels = read_states([reader[name] for name in arguments])

    def begins_stays() -> Mask:
        """Tell for each label whether it is in the first of two columns."""
        if not sources:
            return np.zeros(len(labels), dtype=bool)
        return ~absent(sources[0][sources[0] >= 0], len(labels))

    is_censoring = np.array([means_censored(label) for label in labels], dtype=bool)
    if is_censoring.any():
        is_censoring &= ~begins_stays()
    if censored is not None:
        named, _ = censoring_codes(censored)
        is_censoring |= listed(named, labels, "censored", reader[arguments[-1]])
    # A code such as 0 may be the initial state where stays begin, and a censoring where they end.
    is_state = ~is_censoring
    if is_censoring.any():
        is_state |= begins_stays()

    # The last entry of each table is for the code -1, which is a missing value.
    as_source = np.append(np.cumsum(is_state) - 1, _NONE).astype(np.uint8)
    as_target = np.where(np.append(is_censoring, True), np.uint8(_NONE), as_source)
    codes = [as_source.take(source) for source in sources] + [as_target.take(target)]
    return codes, list(compress(labels, is_state))


def _check_initial(reader: Reader, initial: Label, states: Sequence[Label]) -> None:
    if twins := case_twins([initial, *states]):
        raise DataError(
            f"initial={initial!r} differs only in case from {twins[1]!r}. Use one spelling."
        )
    if isinstance(initial, str) and initial in reader.table.columns:
        warn(
            f"initial={initial!r} is taken as the name of a state. For the column of that name, "
            f"pass initial=data[{initial!r}]."
        )


def _declared(absorbing: Any, states: Sequence[Label]) -> Mask | None:
    """Tell for each state whether it is among the labels `absorbing`, if those are given."""
    if absorbing is None:
        return None
    return np.isin(np.arange(len(states)), [find(label, states) for label in as_labels(absorbing)])


def _warn_of_unnamed_censoring(
    cohort: Cohort, *, marked: bool, chained: bool, holds_events: bool
) -> None:
    """Warn of a state that may be meant as a censoring, where the user has named none.

    Some rows may be `marked` as censored by a word that we know. `chained` stays have no
    from-state. A to-state column that `holds_events` says what happened, and 0 is often nothing.
    """
    stays = cohort.stays
    n_states = len(cohort.states)
    moves = stays.source != stays.target
    nobody_censored = bool(moves[stays.last].all())
    if not (nobody_censored or marked or holds_events):
        return
    reached = ~absent(stays.target[moves], n_states)
    dead_ends = reached & absent(stays.source, n_states) & (cohort.inferred | ~cohort.absorbing)

    # The weaker the sign that a censoring was missed, the fewer labels are suspected.
    if holds_events and not marked:
        suspects = list(cohort.labels(reached))
    elif nobody_censored and stays.n_subjects >= SOME_ARE_CENSORED:
        suspects = list(cohort.labels(dead_ends))
    else:
        suspects = [label for label in cohort.labels(dead_ends) if isinstance(label, str)]
    doubtful = [label for label in suspects if may_mean_censored(label)]
    if not doubtful and chained and nobody_censored and dead_ends.sum() > 1:
        doubtful = list(cohort.labels(dead_ends))
    if not doubtful:
        return

    opening = "Nobody is censored. " if nobody_censored else ""
    names = " or ".join(map(show, doubtful[:_MOST_NAMED]))
    warn(
        f"{opening}If {names} means that nothing happened, say so, as in "
        f"censored={show(doubtful[0])}. If it is a state, as it is taken to be, pass censored=[]."
    )


def _in_sequence(
    episodes: Episodes, used: Mask, is_absorbing: Mask | None, n_states: int
) -> Episodes:
    """Sort the used rows. At one instant, a state that ends follow-up comes after the others."""
    if not used.all():
        episodes = episodes.take(used)
    episodes = episodes.by_subject_and_stop()
    same_subject = episodes.continues()
    tied = same_subject & (episodes.stop[1:] == episodes.stop[:-1])  # with the next row
    if not tied.any():
        return episodes

    if is_absorbing is None:
        # Follow-up is seen to go on after a row that is alone at its instant, and is not the last.
        goes_on = same_subject & ~tied & np.append(True, ~tied[:-1])
        is_absorbing = absent(episodes.target[:-1][goes_on], _NONE + 1)[:n_states]
    # Ordinary states have rank 0, absorbing ones 1, and a censoring 2.
    rank_of_state = np.full(_NONE + 1, 2, dtype=np.intp)
    rank_of_state[:n_states] = is_absorbing
    rank = rank_of_state[episodes.target]
    instant = np.cumsum(np.append(True, ~tied))
    start = np.zeros(len(rank)) if episodes.start is None else episodes.start
    return episodes.take(np.lexsort((rank, start, instant)))


def _chain(episodes: Episodes) -> None:
    """Let each of these sorted stays begin where the subject's last transition led."""
    is_first = np.append(True, ~episodes.continues())
    entered = np.where(is_first, episodes.source, np.roll(episodes.target, 1))
    # After a row without a transition, the last state that was entered is carried forward.
    last_entry = np.maximum.accumulate(np.arange(len(entered)) * (entered != _NONE))
    episodes.source = entered[last_entry]


def _until_absorbed(
    reader: Reader, episodes: Episodes, states: Sequence[Label], is_absorbing: Mask | None
) -> Episodes:
    """Leave out what follows the arrival in a state that is declared absorbing."""
    if is_absorbing is None:
        return episodes
    absorbs = np.pad(is_absorbing, (0, _NONE + 1 - len(states)))  # by code, _NONE included
    used = reader.used[episodes.row]
    inside = absorbs[episodes.source] & used
    arrives = absorbs[episodes.target] & used & ~inside

    n_subjects = episodes.subject.max() + 1
    absorbed_at = np.full(n_subjects + 1, np.inf)  # the last is for subject -1, of unused rows
    np.minimum.at(absorbed_at, episodes.subject[arrives], episodes.stop[arrives])
    later = used & (episodes.stop > absorbed_at[episodes.subject])
    comes_back = (inside & ~absorbs[episodes.target]) | (later & ~inside)
    if comes_back.any():
        raise DataError(
            f"Follow-up goes on in another state after an absorbing one, in "
            f"{reader.locate(episodes.row[comes_back])}. Remove these rows, or leave the state out "
            f"of `absorbing`, which is {listing(list(compress(states, is_absorbing)), 20)}."
        )
    n_outside = np.bincount(episodes.subject[used & ~inside], minlength=n_subjects)
    return _leave_out(reader, episodes.take(~inside), n_outside == 0, "absorbed from the start")


def _leave_out(reader: Reader, episodes: Episodes, subjects: Mask, reason: str) -> Episodes:
    """Go on without these subjects, and warn of it."""
    if not subjects.any():
        return episodes
    rows = np.flatnonzero(lookup(subjects, reader.subject, missing=False))
    warn(f"Left out {counted(subjects.sum(), 'subject')} {reason}: {reader.name_subjects(rows)}.")
    reader.leave_out(subjects)
    episodes.subject = reader.subject[episodes.row]
    return episodes.take(episodes.subject >= 0)
