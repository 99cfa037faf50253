"""A table of people with a table of dated events, read by the rules of R's tmerge."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, check_option, counted, listing, show, suggestion
from pseudo._base.findings import warn
from pseudo._base.sorting import last_up_to, offsets_of, order_by_code, order_by_subject_and_time
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._inputs.tables.codes import means_censored, read_indicator
from pseudo._inputs.tables.columns import Column, any_missing, lookup, read_columns
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import (
    Label,
    as_labels,
    canonical,
    check_state_count,
    in_order,
    match,
    read_labels,
)
from pseudo._inputs.tables.times import merge_near_ties, until

from .building import read_cohort
from .cohort import Cohort
from .dated import at_the_same_time, check_scale, described, naming, placement, subjects_of
from .paths import Episodes
from .reader import Options, Reader, require

RULES = ("latest", "highest", "count", "recurrent")
_MOST_KINDS = 64  # of a set that is kept as the bits of one number

_EVENTS = "`events`"
_NEARLY_ALL = 0.9  # of the rows of a kind fall on an exit, if it is the way that follow-up ends
_LEAST_ENDINGS = 5


class Reached(NamedTuple):
    states: list[Label]  # the first is that of a subject to whom nothing has happened
    after: Indices  # each event


def states_after(
    rule: Any,
    subjects: Indices,
    kinds: Indices,
    labels: Sequence[Label],
    initial: Label,
    n_final: int,
) -> Reached:
    """Apply a rule to events that are sorted by subject, time and kind."""
    if callable(rule):
        return _by_function(rule, subjects, kinds, labels)
    check_option("state", rule, RULES)
    if rule == "recurrent":
        return Reached([initial], np.zeros(len(kinds), dtype=np.intp))
    if rule == "count":
        counts = _running_sums(_is_first(subjects, kinds, len(labels)).astype(np.intp), subjects)
        most = len(labels) if len(labels) + n_final < limits.STATES else counts.max(initial=0)
        return Reached(list(range(most + 1)), counts)
    if rule == "highest":  # the subjects increase, so the maximum starts anew with each
        offsets = subjects * len(labels)
        kinds = np.maximum.accumulate(offsets + kinds) - offsets
    states = list(dict.fromkeys([initial, *labels]))  # an event may lead back to the first
    return Reached(states, np.array([states.index(x) for x in labels], dtype=np.intp)[kinds])


def _is_first(subjects: Indices, kinds: Indices, n_kinds: int) -> Mask:
    """Tell which events are their subject's first of the kind."""
    return ~np.asarray(pd.Index(subjects * n_kinds + kinds).duplicated())


def _running_sums(values: Array, subjects: Indices) -> Array:
    """Sum up within each subject. Unsigned sums may wrap round, and their differences are right."""
    sums = np.cumsum(values, dtype=values.dtype)
    begins = np.diff(subjects, prepend=-1) != 0
    before = (sums - values)[begins]
    return np.asarray(sums - before[np.cumsum(begins) - 1])


def _by_function(
    rule: Callable[[frozenset[Label]], Any],
    subjects: Indices,
    kinds: Indices,
    labels: Sequence[Label],
) -> Reached:
    """Ask the function once for each set of kinds that occurs, the smaller sets first."""
    if len(labels) > _MOST_KINDS:
        raise DataError(
            f"A function as `state` can take {_MOST_KINDS} kinds, not {len(labels)}. Choose or "
            "merge them."
        )
    bits = np.uint64(1) << kinds.astype(np.uint64)
    bits[~_is_first(subjects, kinds, len(labels))] = 0
    codes, sets = pd.factorize(_running_sums(bits, subjects))
    state_of = {}
    for members in sorted([0, *sets.tolist()], key=lambda members: (members.bit_count(), members)):
        so_far = frozenset(label for k, label in enumerate(labels) if members >> k & 1)
        state = rule(so_far)
        if state is None or pd.isna(state) is True:
            raise DataError(f"`state` gives no label for {set(so_far) or 'the empty set'}.")
        state_of[members] = canonical(state)
    states = list(dict.fromkeys(state_of.values()))
    places = np.array([states.index(state_of[members]) for members in sets.tolist()], dtype=np.intp)
    return Reached(states, places[codes])


@dataclass(frozen=True, kw_only=True)
class _People:
    """Each has one entry per subject."""

    rows: Indices
    entries: Floats
    exits: Floats
    ending: Indices  # its place among the final states, or -1 for a censoring


@dataclass(frozen=True, kw_only=True)
class _Events:
    """Those up to their subject's exit, sorted by subject, time and kind."""

    subjects: Indices
    times: Floats
    kinds: Indices
    labels: list[Label]  # of the kinds
    description: str


def dated_events(
    people_data: object,
    event_data: object,
    keys: Mapping[str, Any],
    options: Options,
    *,
    final: Mapping[Any, Any] | None,
    kinds: Any,
    rule: Any,
    initial: Any,
) -> Cohort:
    """Read `entry` and `exit` of the people, and `time` and `event` of the events."""
    require({**keys, "id": options.id}, but=("entry",))
    if is_array(options.id):
        raise DataError("`id` must be the name of a column that both tables have.")
    if not isinstance(final, Mapping | None):
        raise DataError("`final` maps each absorbing state to a column, as in {'dead': 'status'}.")
    indicators = {f"final[{show(state)}]": key for state, key in (final or {}).items()}
    require(indicators)
    with naming("`people`"):
        reader = Reader(
            people_data, {"entry": keys["entry"], "exit": keys["exit"], **indicators}, options
        )
        people = _read_people(reader, list(indicators))
    if final is None:
        reader.warn_of_unused_deaths("Pass final={{'dead': {!r}}}, or final={{}} if that is meant.")
    with naming(_EVENTS):
        events = _read_events(
            reader, people, event_data, keys, kinds, needs_order=rule == "highest"
        )
    if kinds is None:
        _warn_of_endings(people, events, recurrent=rule == "recurrent")

    reached = states_after(
        rule, events.subjects, events.kinds, events.labels, canonical(initial), len(indicators)
    )
    states = _all_states(reached.states, [canonical(state) for state in final or {}])
    with naming("`people`"):
        cohort = read_cohort(
            reader,
            _episodes(people, events, reached, recurrent=rule == "recurrent"),
            kind="recurrent events" if rule == "recurrent" else "multistate",
            states=states,
            times=("entry", "exit"),
            row_stop=lookup(people.exits, reader.subject, missing=np.nan),
            absorbing=np.arange(len(states)) >= len(reached.states),
        )
    return replace(cohort, dated_rows=(("Events", events.description),))


def _read_people(reader: Reader, indicators: Sequence[str]) -> _People:
    reader.check_one_row_each("`people`", "Keep one row for each, and put the others in `events`.")
    rows = np.flatnonzero(reader.used)
    *entries, exits = reader.times(*(name for name in ("entry", "exit") if name in reader))
    ending = np.full(len(rows), -1)
    advice = "Give a condition, such as people['status'] == 2."
    for place, name in enumerate(indicators):
        ends_so = read_indicator(reader[name], advice=advice)[rows]
        twice = ends_so & (ending >= 0)
        if twice.any():
            reader[name].fail(rows[twice], "is a second final state", "Only one can come first.")
        ending[ends_so] = place
    return _People(
        rows=rows,
        entries=entries[0][rows] if entries else np.zeros(len(rows)),
        exits=exits[rows],
        ending=ending,
    )


def _read_events(
    reader: Reader,
    people: _People,
    data: object,
    keys: Mapping[str, Any],
    wanted: Any,
    needs_order: bool,
) -> _Events:
    assert reader.ids is not None
    table = Table(data)
    columns = read_columns(
        table, {"id": reader.keys["id"], **{x: keys[x] for x in ("time", "event")}}
    )
    kinds, labels = _read_kinds(columns["event"], wanted, needs_order)
    of_other_kinds = (kinds < 0) & ~columns["event"].missing
    incomplete = any_missing(columns.values(), len(table)) & ~of_other_kinds
    if incomplete.any():
        _drop_or_refuse(list(columns.values()), np.flatnonzero(incomplete), reader.options.missing)
    is_censoring = of_other_kinds & (wanted is None)  # such rows are only checked
    unused = (of_other_kinds & ~is_censoring) | incomplete
    unused |= is_censoring & any_missing(columns.values(), len(table))
    subjects = subjects_of(columns["id"].without(unused), reader.ids, _EVENTS, "`people`")
    rows_of_people = lookup(people.rows, subjects, missing=-1)
    times, instants, slack = reader.clock.read(
        columns["time"].without(subjects < 0), rows_of_people, _EVENTS
    )

    early = is_censoring & (until(times) + slack < lookup(people.exits, subjects, missing=-np.inf))
    if early.any():
        remedy = "Make that time the subject's `exit`, or list the kinds that count in `kinds`."
        columns["event"].fail(early, "has a censoring before the exit", remedy)

    unused |= is_censoring
    known = np.flatnonzero((subjects >= 0) & ~unused)
    subjects, times, instants, kinds = subjects[known], times[known], instants[known], kinds[known]
    merge_near_ties([people.entries, people.exits, times], slack)
    places = placement(times, people.entries[subjects], people.exits[subjects])
    is_final = people.ending[subjects] >= 0
    counts = {}
    for place, rows in places.items():
        if place == "at exit":
            counts["at a censoring"] = int(np.count_nonzero(rows & ~is_final))
            counts["at a final event"] = int(np.count_nonzero(rows & is_final))
        else:
            counts[place] = int(np.count_nonzero(rows))
    counts["with an unknown id"] = int(np.count_nonzero(~unused)) - len(known)
    counts["incomplete"] = int(incomplete.sum())
    counts["of other kinds"] = int(of_other_kinds.sum())
    names = f"{columns['time'].name} and the history's {reader.clock.column}"
    check_scale(subjects, times, people.entries, people.exits, "events", names)

    order = np.flatnonzero(~places["after exit"])
    order = order[order_by_code(kinds[order])]
    in_order_of = times if reader.clock.kind == "numbers" else instants  # whose ties were merged
    order = order[order_by_subject_and_time(subjects[order], in_order_of[order])]
    n_tied = int(at_the_same_time(subjects[order], times[order]).sum())
    return _Events(
        subjects=subjects[order],
        times=times[order],
        kinds=kinds[order],
        labels=labels,
        description=described(len(table), counts, n_tied),
    )


def _read_kinds(column: Column, wanted: Any, needs_order: bool) -> tuple[Indices, list[Label]]:
    """Return each row's place among the kinds that are wanted, or -1, and those kinds."""
    (codes,), labels = read_labels([column])
    if wanted is None:
        has_order = column.ordered or (column.categorical and labels != in_order(labels))
        if needs_order and not has_order and any(isinstance(x, str) for x in labels):
            raise DataError(
                f"state='highest' needs the order of the kinds in {column.name}. List them in "
                f"`kinds`, from the lowest: they are {listing(labels, 12)}."
            )
        wanted = [label for label in labels if not means_censored(label)]
        if len(wanted) == len(labels):
            return codes, labels
    if needs_order and isinstance(wanted, set | frozenset):
        raise DataError("state='highest' needs `kinds` as a list, from the lowest to the highest.")
    chosen = []
    for kind in as_labels(wanted):
        place = match(kind, labels)
        if place is None:
            raise DataError(
                f"The kind {show(kind)} never occurs in {column.name}.{suggestion(kind, labels)} "
                "Correct it, or leave it out of `kinds`. "
                f"There are {listing(labels, 12) or 'none'}."
            )
        chosen.append(place)
    new_codes = np.full(len(labels), -1)
    new_codes[chosen] = np.arange(len(chosen))
    return lookup(new_codes, codes, missing=-1), [labels[place] for place in chosen]


def _drop_or_refuse(columns: Sequence[Column], rows: Indices, rule: str) -> None:
    lacking = [column for column in columns if column.missing[rows].any()]
    if rule == "raise":
        remedy = "Fill in the values, or pass missing='drop' to leave these rows out."
        lacking[0].fail(rows[lacking[0].missing[rows]], "is missing", remedy)
    warn(
        f"Left out {counted(len(rows), 'row')} of {_EVENTS} because of missing values in "
        f"{' or '.join(column.name for column in lacking)}: {columns[0].table.name_rows(rows)}."
    )


def _warn_of_endings(people: _People, events: _Events, recurrent: bool) -> None:
    """Warn of a kind that only records the end of follow-up, and would count as an event."""
    at_exit = until(events.times) >= people.exits[events.subjects]
    takes_effect = at_exit & (recurrent | (people.ending[events.subjects] < 0))
    n_rows, n_at_exit, n_taking_effect = (
        np.bincount(events.kinds, rows, len(events.labels))
        for rows in (None, at_exit, takes_effect)
    )
    ends = (n_at_exit >= _NEARLY_ALL * n_rows) & (n_taking_effect >= _LEAST_ENDINGS)
    if ends.any():
        endings, others = (list(compress(events.labels, x)) for x in (ends, ~ends))
        warn(
            f"The events {listing(endings)} fall on their subject's exit, and are counted like the "
            f"others. If they only say how follow-up ended, pass kinds={others}, and give a death "
            "in `final`. If they are events, list them in `kinds` too."
        )


def _all_states(transient: list[Label], final: list[Label]) -> list[Label]:
    states = [*transient, *final]
    twice = [state for place, state in enumerate(states) if state in states[:place]]
    if twice:
        raise DataError(
            f"Two states would be called {show(twice[0])}. Give `initial` and the states in "
            "`final` their own names. If such rows of `events` end follow-up, leave them out of "
            "`kinds`."
        )
    check_state_count(len(states), "`events` and `final`")
    return states


def _episodes(people: _People, events: _Events, reached: Reached, recurrent: bool) -> Episodes:
    """Begin a stay at each entry, and at each later time before the exit when something happens."""
    n = len(people.rows)
    offsets = offsets_of(np.bincount(events.subjects, minlength=n))

    def state_at(moments: Floats) -> Indices:
        latest = last_up_to(offsets, events.times, np.arange(n), until(moments))
        return lookup(reached.after, latest, missing=0)

    # Of a subject's events at one time, the last has the state that they leave it in.
    is_last = ~at_the_same_time(events.subjects, events.times)
    subjects, times, after = events.subjects[is_last], events.times[is_last], reached.after[is_last]
    before = np.where(np.diff(subjects, prepend=-1) == 0, np.roll(after, 1), 0)
    happens = (times > until(people.entries[subjects])) & (recurrent | (after != before))
    at_exit = happens & (until(times) >= people.exits[subjects])
    inside = happens & ~at_exit

    # A subject's stays are one for each such event, and a last one up to its exit.
    last = np.cumsum(np.bincount(subjects[inside], minlength=n) + 1) - 1
    ends_in_event = np.ones(last[-1] + 1, dtype=bool)
    ends_in_event[last] = False
    first = np.append(0, last[:-1] + 1)
    stop, target = np.empty(len(ends_in_event)), np.empty(len(ends_in_event), dtype=np.uint8)
    stop[ends_in_event], stop[last] = times[inside], people.exits
    target[ends_in_event] = after[inside]
    final_states = len(reached.states) + people.ending
    target[last] = np.where(people.ending >= 0, final_states, state_at(people.exits))
    start, source = np.roll(stop, 1), np.roll(target, 1)
    start[first], source[first] = people.entries, state_at(people.entries)

    repeats = None
    if recurrent:
        repeats = ends_in_event.astype(np.intc)
        repeats[last[subjects[at_exit]]] = 1
    subject = np.repeat(np.arange(n), last - first + 1)
    return Episodes(
        row=people.rows[subject],
        subject=subject,
        start=start,
        stop=stop,
        source=source,
        target=target,
        repeats=repeats,
    )
