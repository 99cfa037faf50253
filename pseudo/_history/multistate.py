"""The long layouts of multistate data: a row per stay, per state entered, or as in R's mstate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Mask, States
from .._errors import DataError, counted, listing, show, warn
from .._sorting import order_by_code, order_by_time
from .._tables.codes import (
    SOME_ARE_CENSORED,
    censoring_codes,
    listed,
    may_mean_censored,
    means_censored,
    read_indicator,
)
from .._tables.frames import is_array
from .._tables.labels import (
    Label,
    as_labels,
    canonical,
    case_twins,
    check_state_count,
    find,
    match,
    read_states,
)
from .cohort import Cohort, absent, read_cohort
from .paths import Episodes
from .reader import Options, Reader, require

_NONE = 255  # in place of a state: the row makes no transition


def transitions(
    data: object,
    keys: Mapping[str, Any],
    options: Options,
    initial: Any = None,
    censored: Any = None,
    absorbing: Any = None,
) -> Cohort:
    """Read `start`, `stop`, `to_state`, and `from_state` or else the `initial` state."""
    require(keys, but=("start", "from_state"))
    chained = keys["from_state"] is None
    if initial is not None and not chained:
        raise DataError("Give `from_state` or `initial`, not both.")
    reader = Reader(
        data,
        {**keys, "initial": initial if is_array(initial) else None},
        options,
        optional={"to_state": censored is not None and censoring_codes(censored)[1]},
        timed=["stop"] * (keys["start"] is None),
        whole_subjects=chained,  # a row that is left out may hide a transition
    )
    given = [name for name in ("from_state", "initial") if name in reader]
    (*first, target), states = _read_states(reader, [*given, "to_state"], censored)
    if not given:
        initial = canonical("initial" if initial is None else initial)
        if match(initial, states) is None:
            _check_initial(reader, initial, states)
            states, target = [initial, *states], target + (target != _NONE)
            check_state_count(len(states), reader["to_state"].name)
        first = [np.full(len(target), find(initial, states), dtype=np.uint8)]
    episodes = Episodes.of(reader, "start", "stop", first[0], target)
    ends, row_stop = _declared(absorbing, states), episodes.stop
    if chained:
        episodes = _in_sequence(episodes, reader.used, ends, len(states))
        _chain(episodes)
    np.copyto(episodes.target, episodes.source, where=episodes.target == _NONE)
    episodes = _until_absorbed(reader, episodes, states, ends)
    cohort = read_cohort("multistate", states, reader, episodes, ("start", "stop"), row_stop, ends)
    return _checked(cohort, _NONE in target, chained, chained) if censored is None else cohort


def states_entered(
    data: object, keys: Mapping[str, Any], options: Options, censored: Any, absorbing: Any
) -> Cohort:
    """Read `time` and `state`. Each row but a subject's last begins a stay."""
    require({**keys, "id": options.id})
    blank = censored is not None and censoring_codes(censored)[1]
    reader = Reader(data, keys, options, optional={"state": blank}, whole_subjects=True)
    (codes,), states = _read_states(reader, ["state"], censored)
    rows, ends = Episodes.of(reader, "start", "time", codes, codes), _declared(absorbing, states)
    row_stop, rows = rows.stop.copy(), _in_sequence(rows, reader.used, ends, len(states))
    follows = rows.subject[1:] == rows.subject[:-1]
    first, goes_on = np.append(True, ~follows), np.append(follows, False)
    if (wrong := (rows.source == _NONE) & (goes_on | first)).any():
        reader["state"].fail(
            rows.row[wrong],
            "marks a censoring that does not end a subject's follow-up",
            "Give the state that the subject is in. For gaps, use History.from_transitions.",
        )
    after = np.arange(len(first)) + goes_on
    target = np.where(rows.target[after] == _NONE, rows.source, rows.target[after])
    episodes = Episodes(rows.row, rows.subject, rows.stop, rows.stop[after], rows.source, target)
    row_stop[rows.row] = episodes.stop
    seen = np.maximum.reduceat(rows.stop, np.flatnonzero(first))
    unseen = (seen == rows.stop[first]) & (seen > 0)
    episodes = _leave_out(reader, episodes.take(goes_on | first), unseen, "seen at one time only")
    episodes = _until_absorbed(reader, episodes, states, ends)
    cohort = read_cohort("multistate", states, reader, episodes, ["time"], row_stop, ends)
    return _checked(cohort, _NONE in codes, chained=True) if censored is None else cohort


def msdata(data: object, keys: Mapping[str, Any], options: Options) -> Cohort:
    """Read a row per possible transition, of which at most one in a stay has `status` 1."""
    reader = Reader(data, keys, options, whole_subjects=True)
    (source, target), states = read_states([reader["from_state"], reader["to_state"]])
    made = read_indicator(reader["status"], advice="It tells whether the transition was made.")
    rows = Episodes.of(reader, "start", "stop", source, np.where(made, target, source))
    stop, rows = rows.stop, rows.take(reader.used)
    assert rows.start is not None
    # The row with the transition comes first among those of its stay, and stands for them.
    rows = rows.take(
        np.lexsort((~made[rows.row], rows.source, rows.start, rows.stop, rows.subject))
    )
    assert rows.start is not None
    parts = (rows.subject, rows.start, rows.stop, rows.source)
    again = np.append(False, np.logical_and.reduce([part[1:] == part[:-1] for part in parts]))
    if (twice := again & made[rows.row]).any():
        reader["status"].fail(
            rows.row[twice], "is 1 for a second transition of a stay", "Only one can be made."
        )
    cohort = read_cohort("multistate", states, reader, rows.take(~again), ("start", "stop"), stop)
    # The layout says which states can be left, whether or not anybody left them.
    final = absent(source[reader.used], len(states))
    return replace(cohort, absorbing=final, final=final, inferred=False)


def _read_states(
    reader: Reader, arguments: Sequence[str], censored: Any
) -> tuple[list[States], list[Label]]:
    """Code these columns, of which the last may hold censorings. They become _NONE."""
    codes, labels = read_states([reader[name] for name in arguments])
    quiet = np.array([*map(means_censored, labels)], dtype=bool)
    if len(codes) > 1 and quiet.any():
        quiet &= absent(codes[0][codes[0] >= 0], len(labels))
    if censored is not None:
        quiet |= listed(censoring_codes(censored)[0], labels, "censored", reader[arguments[-1]])
    # A code such as 0 may be the initial state where stays begin, and a censoring where they end.
    kept = ~quiet
    if len(codes) > 1 and quiet.any():
        kept |= ~absent(codes[0][codes[0] >= 0], len(labels))
    place = np.append(np.cumsum(kept) - 1, _NONE).astype(np.uint8)
    last = np.where(np.append(quiet, True), np.uint8(_NONE), place).take(codes[-1])
    states = [label for label, is_kept in zip(labels, kept, strict=True) if is_kept]
    return [*(place.take(x) for x in codes[:-1]), last], states


def _check_initial(reader: Reader, initial: Label, states: Sequence[Label]) -> None:
    if twins := case_twins([initial, *states]):
        raise DataError(
            f"initial={initial!r} differs only in case from {twins[1]!r}. Use one spelling."
        )
    if isinstance(initial, str) and initial in reader.table.frame.columns:
        warn(
            f"initial={initial!r} is taken as the name of a state. For the column of that name, "
            f"pass initial=data[{initial!r}]."
        )


def _declared(absorbing: Any, states: Sequence[Label]) -> Mask | None:
    if absorbing is None:
        return None
    return np.isin(np.arange(len(states)), [find(label, states) for label in as_labels(absorbing)])


def _checked(cohort: Cohort, marked: bool, chained: bool, events: bool = False) -> Cohort:
    """Warn of a state that may be meant as a censoring, where the user has named none.

    Some rows may be `marked` as censored by a word that we know. `chained` stays have no
    from-state, and with `events` their to-state is what happened, so that 0 is often nothing.
    """
    stays, size = cohort.stays, len(cohort.states)
    moves = stays.source != stays.target
    nobody, many = bool(moves[stays.last].all()), stays.n_subjects >= SOME_ARE_CENSORED
    if not (nobody or marked or events):
        return cohort
    reached = ~absent(stays.target[moves], size)
    ends = reached & absent(stays.source, size) & (cohort.inferred | ~cohort.absorbing)
    doubtful = [
        label
        for label in cohort.labels(reached if events and not marked else ends)
        if may_mean_censored(label)
        and (
            (events and not marked)
            or (nobody and many)
            or (isinstance(label, str) and (nobody or marked))
        )
    ]
    if not doubtful and chained and nobody and ends.sum() > 1:
        doubtful = list(cohort.labels(ends))
    if doubtful:
        warn(
            f"{'Nobody is censored. ' * nobody}If {' or '.join(map(show, doubtful[:8]))} means "
            f"that nothing happened, say so, as in censored={show(doubtful[0])}. If it is a state, "
            "as it is taken to be, pass censored=[]."
        )
    return cohort


def _in_sequence(rows: Episodes, used: Mask, ends: Mask | None, n_states: int) -> Episodes:
    """Sort the used rows. At one instant, a state that ends follow-up comes after the others."""
    rows = rows if used.all() else rows.take(used)
    order = order_by_time(rows.stop)
    rows = rows.take(order[order_by_code(rows.subject[order])])
    same = rows.subject[1:] == rows.subject[:-1]
    tied = same & (rows.stop[1:] == rows.stop[:-1])
    if not tied.any():
        return rows
    instant = np.cumsum(np.append(True, ~tied))
    if ends is None:
        alone = same & ~tied & np.append(True, ~tied[:-1])
        ends = absent(rows.target[:-1][alone], _NONE + 1)[:n_states]
    rank = np.pad(ends.astype(np.intp), (0, _NONE + 1 - n_states), constant_values=2)[rows.target]
    start = np.zeros(len(rank)) if rows.start is None else rows.start
    return rows.take(np.lexsort((rank, start, instant)))


def _chain(episodes: Episodes) -> None:
    """Let each of these sorted stays begin where the subject's last transition led."""
    first = np.append(True, episodes.subject[1:] != episodes.subject[:-1])
    reached = np.where(first, episodes.source, np.roll(episodes.target, 1))
    episodes.source = reached[np.maximum.accumulate(np.arange(len(first)) * (reached != _NONE))]


def _until_absorbed(
    reader: Reader, episodes: Episodes, states: Sequence[Label], ends: Mask | None
) -> Episodes:
    """Leave out what follows the arrival in a state that is declared absorbing."""
    if ends is None:
        return episodes
    used, ends = reader.used[episodes.row], np.pad(ends, (0, _NONE + 1 - len(ends)))
    inside = ends[episodes.source] & used
    arrives = ends[episodes.target] & used & ~inside
    absorbed = np.full(episodes.subject.max() + 2, np.inf)
    np.minimum.at(absorbed, episodes.subject[arrives], episodes.stop[arrives])
    later = used & (episodes.stop > absorbed[episodes.subject])
    if (back := (inside & ~ends[episodes.target]) | (later & ~inside)).any():
        declared = [states[k] for k in np.flatnonzero(ends).tolist()]
        raise DataError(
            f"Follow-up goes on in another state after an absorbing one, in "
            f"{reader.locate(episodes.row[back])}. Remove these rows, or leave the state out of "
            f"`absorbing`, which is {listing(declared, 20)}."
        )
    outside = np.bincount(episodes.subject[used & ~inside], minlength=len(absorbed) - 1)
    return _leave_out(reader, episodes.take(~inside), outside == 0, "absorbed from the start")


def _leave_out(reader: Reader, episodes: Episodes, subjects: Mask, reason: str) -> Episodes:
    if not subjects.any():
        return episodes
    rows = np.flatnonzero(np.append(subjects, False)[reader.subject])
    warn(f"Left out {counted(subjects.sum(), 'subject')} {reason}: {reader.name_subjects(rows)}.")
    reader.leave_out(subjects)
    episodes.subject = reader.subject[episodes.row]
    return episodes.take(episodes.subject >= 0)
