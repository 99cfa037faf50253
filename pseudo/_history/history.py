"""The public face of a checked data set."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import listing, show
from .._report import Printable, Report
from .._tables.times import requested_time
from .._types import ColumnLike
from . import layouts, multistate
from .cohort import Cohort
from .groups import read_groups, samples_of
from .reader import Options
from .support import numbers_at_risk
from .wide import wide


class History(Printable):
    """Who was in which state when: a checked, immutable copy of survival or multistate data.

    Build one with the ``from_*`` constructor that fits the layout of the table. ``data`` is a
    pandas, Polars or Arrow table or a dict of arrays, and a column argument is a column's name
    or an array. A stay is at risk on (start, stop]. Rows may come in any order.

    All constructors take these options:

    id
        The subject of each row. Without it, each row is a subject.
    weights, weight_type
        A weight per subject. ``"frequency"`` weights are whole numbers that stand for
        repeated subjects. The scale of ``"sampling"`` weights does not matter.
    missing
        ``"raise"``, or ``"drop"`` to leave out incomplete rows with a warning.
    origin
        The column with each subject's time 0, or one date for all. Dates need it.
    time_unit
        For dates and durations, ``"days"`` (the default), ``"weeks"``, ``"months"``,
        ``"years"`` (365.25 days), ``"hours"``, ``"minutes"`` or ``"seconds"``. A number
        divides times of any kind.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
    >>> history.n_subjects, history.states
    (5, (0, 1))
    """

    def __init__(self, cohort: Cohort) -> None:
        if not isinstance(cohort, Cohort):
            raise TypeError("Build a History with History.from_transitions or another from_*.")
        self._cohort = cohort

    @classmethod
    def from_transitions(
        cls,
        data: object,
        *,
        stop: ColumnLike,
        to_state: ColumnLike,
        from_state: ColumnLike | None = None,
        initial: Any = None,
        censored: Any = None,
        absorbing: Any = None,
        start: ColumnLike | None = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        origin: Any = None,
        time_unit: str | float | None = None,
    ) -> Self:
        """Read a row per stay. A row whose two states are equal ends in censoring.

        Without `start`, a stay begins where the subject's previous one stopped, and the first
        at 0. With it, subjects may enter late, and leave and come back.

        Parameters
        ----------
        from_state, initial
            Without `from_state`, a stay begins in the state that the last one led to, and the
            first in `initial`: a label, by default ``"initial"``, or an array.
        censored
            The label, or labels, in `to_state` that mean no transition; ``""`` is a blank.
            "censor", "cens" and "censored" always do.
        absorbing
            The states that end follow-up. Later rows are ignored. By default they are the states
            in which no time is spent.

        Examples
        --------
        >>> data = {"id": [1, 1, 2], "t": [2, 5, 4], "event": ["ill", "dead", "censor"]}
        >>> pseudo.History.from_transitions(data, id="id", stop="t", to_state="event").states
        ('initial', 'dead', 'ill')
        """
        keys = {"start": start, "stop": stop, "from_state": from_state, "to_state": to_state}
        options = Options(id, weights, weight_type, missing, origin, time_unit)
        return cls(
            multistate.transitions(
                data, keys, options, initial=initial, censored=censored, absorbing=absorbing
            )
        )

    @classmethod
    def from_states(
        cls,
        data: object,
        *,
        id: ColumnLike,
        time: ColumnLike,
        state: ColumnLike,
        censored: Any = None,
        absorbing: Any = None,
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        origin: Any = None,
        time_unit: str | float | None = None,
    ) -> Self:
        """Read a row for each time that a subject enters a state, or is confirmed in it.

        A subject's first row is its entry, and its last the end of its follow-up. The times are
        taken as exact: visits at which a change is only discovered are interval censored, and
        would give biased results. `censored` and `absorbing` are as in `from_transitions`.

        Examples
        --------
        >>> data = {"id": [1, 1, 1], "t": [0, 2, 5], "state": ["well", "ill", "ill"]}
        >>> pseudo.History.from_states(data, id="id", time="t", state="state").to_frame()
           id  start  stop  from   to
        0   1    0.0   2.0  well  ill
        1   1    2.0   5.0   ill  ill
        """
        options = Options(id, weights, weight_type, missing, origin, time_unit)
        keys = {"time": time, "state": state}
        return cls(
            multistate.states_entered(data, keys, options, censored=censored, absorbing=absorbing)
        )

    @classmethod
    def from_adam(
        cls,
        data: object,
        *,
        parameter: Any = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        time_unit: str | float | None = None,
    ) -> Self:
        """Read a CDISC ADaM time-to-event table, such as ADTTE, as survival data.

        The id is USUBJID, the time AVAL, and CNSR is 0 for the event. `parameter` is the
        PARAMCD to analyse, and may be left out if the table has only one. If AVALU gives the
        unit, `time_unit` may name another.
        """
        options = Options(id, weights, weight_type, missing, None, time_unit)
        return cls(layouts.adam(data, parameter, options))

    @classmethod
    def from_survival(
        cls,
        data: object = None,
        *,
        time: ColumnLike,
        event: ColumnLike,
        entry: ColumnLike | None = None,
        event_value: Any = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        origin: Any = None,
        time_unit: str | float | None = None,
    ) -> Self:
        """Read survival times. The states are 0 before the event and 1 after it.

        `event` is 0/1 or boolean, unless `event_value` gives the code, or the list of codes,
        that means an event. `entry` is the time of late entry.
        """
        keys = {"entry": entry, "time": time, "event": event}
        options = Options(id, weights, weight_type, missing, origin, time_unit)
        return cls(layouts.survival(data, keys, options, event_value))

    @classmethod
    def from_competing_risks(
        cls,
        data: object = None,
        *,
        time: ColumnLike,
        event: ColumnLike,
        censored: Any = 0,
        entry: ColumnLike | None = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        origin: Any = None,
        time_unit: str | float | None = None,
    ) -> Self:
        """Read times to the first of several causes.

        `event` holds the cause, as a number, text or category, or else `censored`, which is a
        code or a list of codes; ``""`` is a blank. The causes are states, and so are the unused
        levels of a categorical. The state before them is called by the censoring code if that
        is a number, and otherwise ``"event-free"``.
        """
        keys = {"entry": entry, "time": time, "event": event}
        options = Options(id, weights, weight_type, missing, origin, time_unit)
        return cls(layouts.competing_risks(data, keys, options, censored))

    @classmethod
    def from_recurrent(
        cls,
        data: object,
        *,
        id: ColumnLike,
        stop: ColumnLike,
        event: ColumnLike,
        terminal: ColumnLike | None = None,
        start: ColumnLike | None = None,
        event_value: Any = None,
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        origin: Any = None,
        time_unit: str | float | None = None,
    ) -> Self:
        """Read a row per interval that ends in a recurrence, the terminal event or censoring.

        `event` and `terminal` are indicators, and `event_value` gives another code for a
        recurrence. The states are 0, and 1 after the terminal event. Times count from time 0,
        not from the previous event. A subject's follow-up ends with its last row.
        """
        keys = {"start": start, "stop": stop, "event": event, "terminal": terminal}
        options = Options(id, weights, weight_type, missing, origin, time_unit)
        return cls(layouts.recurrent(data, keys, options, event_value))

    @classmethod
    def from_wide(
        cls,
        data: object,
        *,
        events: Mapping[Any, tuple[ColumnLike, ColumnLike] | ColumnLike],
        keep: str = "highest",
        initial: Hashable = "initial",
        combined: Mapping[tuple[Any, ...], Hashable] | None = None,
        absorbing: Any = None,
        entry: ColumnLike | None = None,
        event_value: Any = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        origin: Any = None,
        time_unit: str | float | None = None,
    ) -> Self:
        """Read a row per subject, with a time, or a time and a status, per event.

        Parameters
        ----------
        events
            ``{state: (time, status)}``, from the least to the most advanced. An event may be a
            time alone, which is missing if it did not happen. ``{"censored": time}`` gives the
            time at which a subject was last seen.
        keep
            A subject is in the state of the ``"highest"`` event that it has had, the one listed
            last, or in that of the ``"latest"``.
        initial
            The name of the state before any event.
        combined
            ``{(event, event): state}``, for a state that means having had them all.
        absorbing
            The events that end follow-up; by default the last one. Where none happened, their
            time is the time of censoring.
        entry
            The time of late entry. Earlier events decide the state at entry.
        event_value
            The status code that means an event, if the columns are not 0/1 or boolean.

        Examples
        --------
        >>> data = {"t_ill": [2, 4], "ill": [1, 0], "t_dead": [5, 4], "dead": [1, 0]}
        >>> events = {"ill": ("t_ill", "ill"), "dead": ("t_dead", "dead")}
        >>> pseudo.History.from_wide(data, events=events, initial="well").states
        ('well', 'ill', 'dead')
        """
        options = Options(id, weights, weight_type, missing, origin, time_unit)
        return cls(
            wide(
                data,
                events,
                options,
                keep=keep,
                initial=initial,
                combined=combined,
                absorbing=absorbing,
                entry=entry,
                event_value=event_value,
            )
        )

    @classmethod
    def from_msdata(
        cls,
        data: object,
        *,
        start: ColumnLike = "Tstart",
        stop: ColumnLike = "Tstop",
        from_state: ColumnLike = "from",
        to_state: ColumnLike = "to",
        status: ColumnLike = "status",
        id: ColumnLike = "id",
        weights: ColumnLike | None = None,
        weight_type: str = "frequency",
        missing: str = "raise",
        origin: Any = None,
        time_unit: str | float | None = None,
    ) -> Self:
        """Read the layout of R's mstate: a row per transition that a stay could end in.

        With ``missing="drop"``, a subject with an incomplete row is left out whole.
        """
        keys = {"start": start, "stop": stop, "from_state": from_state, "to_state": to_state}
        options = Options(
            "id" if id is None else id, weights, weight_type, missing, origin, time_unit
        )
        return cls(multistate.msdata(data, {**keys, "status": status}, options))

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The states, in a categorical column's order or else sorted."""
        return self._cohort.states

    @property
    def n_subjects(self) -> int:
        """The number of subjects, not counting their weights."""
        return self._cohort.n_subjects

    def landmark(self, time: float, states: Any) -> Self:
        """Return the history, from `time` on, of those who are then in one of `states`.

        A transition at `time` has already happened, and a subject censored at `time` is not
        included. Times keep their scale, and lengths of stay count from the landmark.
        """
        cohort = self._cohort
        time = requested_time(time, cohort.days_per_unit, "time")
        return type(self)(cohort.at_landmark(time, cohort.state_mask(states)))

    def starting_at(self, time: float) -> Self:
        """Return everybody's history from `time` on, later entrants included.

        `time` becomes the origin: estimates are for those alive then, and lengths of stay count
        from it. Times keep their scale. With age as the time, choose an age at which many are
        under observation.

        Examples
        --------
        >>> ages = {"entry": [40, 45, 62], "time": [48, 70, 75], "event": [1, 1, 0]}
        >>> pseudo.History.from_survival(**ages).starting_at(50).to_frame()["start"].tolist()
        [50.0, 62.0]
        """
        cohort = self._cohort
        time = requested_time(time, cohort.days_per_unit, "time")
        cohort.requested(time)
        return type(self)(cohort.starting_at(time))

    def at_risk(self, at: Any, *, by: ColumnLike | None = None) -> pd.DataFrame:
        """Return the numbers at risk: by-columns, state, at, at_risk, events and censored.

        A subject is at risk at a time if it was in the state just before, and at the origin if
        it is present then. `events` counts the transitions out of the state and the recurrences,
        and `censored` the censorings in it, both up to and including the time. Frequency weights
        count; sampling weights do not.

        Examples
        --------
        >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
        >>> history.at_risk([0, 3])
          state  at  at_risk  events  censored
        0     0   0        5       0         0
        1     0   3        3       2         1
        """
        cohort = self._cohort
        groups = read_groups(cohort, by)
        return numbers_at_risk(cohort, samples_of(cohort, groups), groups, cohort.requested(at))

    def transitions(self) -> pd.DataFrame:
        """Count the transitions, from-state by to-state, with a last column of censorings.

        Recurrent events are on the diagonal. Frequency weights count; sampling weights do not.
        A subject that leaves and comes back is censored each time it leaves.
        """
        cohort, stays = self._cohort, self._cohort.stays
        weights = cohort.weights.copies
        leaves = stays.leaves() & ~cohort.absorbing[stays.target]
        leaving = stays.spread(weights).take(leaves)
        censored = leaving.sum_by(stays.target[leaves], len(cohort.states))
        counts = np.column_stack([stays.counts(len(cohort.states), weights), censored])
        last = "(censored)" if "censored" in cohort.states else "censored"
        return pd.DataFrame(
            counts.astype(np.int64),
            index=pd.Index(cohort.states, name="from"),
            columns=pd.Index([*cohort.states, last], name="to"),
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the stays as they were understood: id, start, stop, from and to.

        Recurrent events are counted in a further column, `events`.
        """
        cohort, stays = self._cohort, self._cohort.stays
        frame = pd.DataFrame(
            {
                "id": cohort.index().to_flat_index()[stays.subjects()],
                "start": stays.start,
                "stop": stays.stop,
                "from": pd.Categorical.from_codes(stays.source, cohort.states),
                "to": pd.Categorical.from_codes(stays.target, cohort.states),
            }
        )
        return frame if stays.repeats is None else frame.assign(events=stays.repeats)

    def _report(self) -> Report:
        cohort, stays, table = self._cohort, self._cohort.stays, self.transitions()
        facts = {"Subjects": f"{cohort.n_subjects:,}, with {len(stays):,} stays"}
        if cohort.weights.given:
            facts["Weights"] = f"{cohort.weights.kind}, summing to {cohort.weights.total:g}"
        if cohort.landmark and not cohort.landmark[1]:
            facts["Origin"] = show(cohort.origin)
        elif cohort.landmark:
            facts["Landmark"] = f"in {listing(cohort.landmark[1])} at {show(cohort.landmark[0])}"
        facts["States"] = listing(cohort.states, 20)
        facts["Transitions"] = f"{table.iloc[:, :-1].to_numpy().sum():,}"
        facts["Censorings"] = f"{table.iloc[:, -1].sum():,}"
        facts["Follow-up"] = (
            f"from {stays.start.min():g} to {stays.stop.max():g}; "
            f"median exit at {np.median(stays.stop[stays.last]):g}"
        )
        if late := np.count_nonzero(stays.start[stays.first] > cohort.origin):
            facts["Late entries"] = f"{late:,}"
        return Report(f"History ({cohort.kind})", facts, table[~cohort.absorbing])


def cohort_of(history: object) -> Cohort:
    """Return the checked data behind a History, for the layers above."""
    if not isinstance(history, History):
        raise TypeError(
            f"A History is needed, not {type(history).__name__}. Declare the data first, with "
            "History.from_survival, History.from_transitions or another constructor."
        )
    return history._cohort  # noqa: SLF001
