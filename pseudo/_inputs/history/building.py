"""From checked episodes to a cohort, with the warnings that need all of them."""

from collections.abc import Sequence

import numpy as np

from pseudo._base.errors import counted
from pseudo._base.findings import warn
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._inputs.tables.columns import read_column
from pseudo._inputs.tables.labels import Label

from .cohort import Cohort, Declared
from .paths import Episodes, Paths
from .reader import Reader
from .reasons import with_reasons
from .stays import Stays

_STARTS = {"_t": "_t0", "tstop": "tstart", "Tstop": "Tstart"}  # by the column of the stops
_LEAST_ENDLESS = 5  # subjects whose follow-up ends at an event ...
_ENDLESS_SHARE = 0.9  # ... and their share of the censored, which chance does not explain


def read_cohort(
    reader: Reader,
    episodes: Episodes,
    *,
    kind: str,
    states: Sequence[Label],
    times: Sequence[str],
    row_stop: Floats | None = None,
    absorbing: Mask | None = None,
) -> Cohort:
    """Check the episodes and build the cohort. `times` are the arguments that gave the times.

    A multistate history's `absorbing` states, unless given, are those in which no time is spent.
    """
    is_multistate = kind == "multistate"
    inferred = is_multistate and absorbing is None
    if row_stop is None:
        row_stop = episodes.stop
    paths = Paths(
        reader,
        times=_names(reader, times),
        states=_names(reader, ("from_state", "to_state", "state", "event", "terminal")),
    )
    stays, stay_row = paths.trace(episodes, terminal=not is_multistate)
    weights = reader.weights()
    _warn_of_unused_starts(reader, times, stays, stay_row)

    if is_multistate:
        counting = stays.take(np.flatnonzero(weights.positive)) if weights.given else stays
        final = absent(counting.source[counting.source != counting.target], len(states))
        if absorbing is None:
            absorbing = final & absent(counting.source[counting.stop > 0], len(states))
        if reader.ids is None and "start" in reader:
            _warn_if_linked(stays)
    else:
        final = np.arange(len(states)) > 0
        absorbing = final

    if kind in ("multistate", "recurrent events"):
        _warn_if_endless(stays, absorbing, is_multistate)
        if not is_multistate and times[0] in reader:
            _warn_of_gaps_after_events(stays)

    row_subject = reader.subject if reader.used.all() else np.where(reader.used, reader.subject, -1)
    cohort = Cohort(
        kind=kind,
        states=tuple(states),
        stays=stays,
        weights=weights,
        absorbing=absorbing,
        final=final,
        clock=reader.clock,
        table=reader.table,
        ids=reader.ids,
        stay_row=stay_row,
        row_subject=row_subject,
        row_stop=row_stop,
        inferred=inferred,
        declared=Declared(
            ids=reader.ids,
            stays=stays,
            stay_row=stay_row,
            row_subject=row_subject,
        ),
    )
    return cohort if reader.options.reason is None else with_reasons(cohort, reader.options.reason)


def _warn_of_unused_starts(
    reader: Reader, times: Sequence[str], stays: Stays, rows: Indices
) -> None:
    """Warn if Stata's or R's column of starts is not given, and says that stays begin later."""
    stop = reader.keys.get(times[-1])
    name = _STARTS.get(stop) if isinstance(stop, str) else None
    if name not in reader.table.columns or len(times) < 2 or times[0] in reader:
        return
    column = read_column(reader.table, name, times[0])
    if column.levels is not None or column.values.dtype.kind not in "iuf":
        return
    n_ignored = int(np.count_nonzero((column.values[rows] > 0) & (stays.start == 0)))
    if n_ignored:
        warn(
            f"By {column.name}, {counted(n_ignored, 'row')} begin after time 0, but they are taken "
            f"to begin at 0. Pass {times[0]}={name!r}. If a subject has several rows, give its "
            "`id` too, to the History or to stpmstate."
        )


def _warn_of_gaps_after_events(stays: Stays) -> None:
    """Warn if subjects are out of observation because of their events, as in a hospital."""
    before_a_gap = stays.leaves()
    before_a_gap[stays.last] = False
    n_gaps, n_after_events = before_a_gap.sum(), (before_a_gap & stays.eventful()).sum()
    if n_after_events >= max(2 * _LEAST_ENDLESS, n_gaps / 2):
        warn(
            f"Of the {n_gaps:,} gaps in follow-up, {n_after_events:,} begin with an event. A gap "
            "is taken as lost follow-up, in which events go on unseen, so counts will be too high. "
            "If none can happen then, as during a stay in hospital, leave `start` out, or let each "
            "stay start where the last one stopped."
        )


def _warn_if_endless(stays: Stays, absorbing: Mask, is_multistate: bool) -> None:
    """Warn of a log of events that has no rows for the end of follow-up."""
    last, eventful = stays.last, stays.eventful()
    is_censored = ~absorbing[stays.target[last]]
    at_an_event = is_censored & (eventful[last] | (stays.stop[last] == stays.start[stays.first]))
    n_censored, n_at_an_event = is_censored.sum(), at_an_event.sum()
    if n_at_an_event < _LEAST_ENDLESS:
        return
    # Those without any event may have been given an end, and the others not.
    # In a multistate history, that looks like a state that ends follow-up, and has its own warning.
    suspects = [(is_censored, _LEAST_ENDLESS)]
    if not is_multistate:
        had_an_event = is_censored & np.logical_or.reduceat(eventful, stays.first)
        suspects.append((had_an_event, 2 * _LEAST_ENDLESS))
    if any(at_an_event[x].sum() >= max(least, _ENDLESS_SHARE * x.sum()) for x, least in suspects):
        warn(
            f"Of the {n_censored:,} subjects who are censored, {n_at_an_event:,} are followed "
            "only until their last event, or not at all. If the table is a log of events, every "
            "rate will be too high. Give each subject a last row, at the end of its follow-up."
        )


def _warn_if_linked(stays: Stays) -> None:
    """Warn if rows that were given no id look like the successive stays of subjects."""
    late = stays.start > 0
    if not late.any():
        return
    moved = stays.source != stays.target
    # A complex number holds a pair of time and state, so that one search matches both.
    entries = stays.start[late] + 1j * stays.source[late]
    arrivals = stays.stop[moved] + 1j * stays.target[moved]
    if np.isin(entries, arrivals).all():
        warn(
            "No `id` was given, so each row is a subject. But every row that starts after 0 "
            "starts where another ends: pass `id` if they belong together."
        )


def absent(codes: Array | Indices, n_states: int) -> Mask:
    """Tell for each state whether it is never among `codes`."""
    never = np.ones(max(n_states, int(codes.max(initial=0)) + 1), dtype=bool)
    never[codes] = False
    return never


def _names(reader: Reader, arguments: Sequence[str]) -> str:
    return " and ".join(reader[name].name for name in arguments if name in reader) or "the events"
