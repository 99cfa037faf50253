"""The public face of a checked data set."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from pseudo._base.errors import listing, show
from pseudo._base.types import (
    ColumnLike,
    KeepRule,
    Labels,
    MissingRule,
    Origin,
    StateRule,
    TableLike,
    Time,
    Times,
    TimeUnit,
    WeightType,
)
from pseudo._display.report import Printable, Report

from . import layouts, multistate
from .cohort import Cohort
from .events import dated_events
from .groups import read_groups, samples_of, subset
from .measurements import with_measurements
from .reader import Options
from .reasons import censor, describe_censorings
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

    See Also
    --------
    observations : Compute pseudo-observations from a history.
    estimate : Estimate curves and means from it.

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
        data: TableLike,
        *,
        stop: ColumnLike,
        to_state: ColumnLike,
        from_state: ColumnLike | None = None,
        initial: Labels | None = None,
        censored: Labels | None = None,
        absorbing: Labels | None = None,
        start: ColumnLike | None = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read a row per stay. A row whose two states are equal ends in censoring.

        Parameters
        ----------
        data : table
            A table with a row per stay.
        stop : column
            The time at which the stay ends.
        to_state : column
            The state that the stay leads to.
        from_state : column, optional
            The state of the stay. Without it, a stay begins in the state that the last one led
            to, and the first in `initial`.
        initial : label or array, optional
            The state of each subject's first stay, by default ``"initial"``. Give it only if
            there is no `from_state`.
        censored : label or list of labels, optional
            The labels in `to_state` that mean no transition; ``""`` is a blank. "censor", "cens"
            and "censored" always do.
        absorbing : label or list of labels, optional
            The states that end follow-up. Later rows are ignored. By default they are the states
            in which no time is spent.
        start : column, optional
            The time at which the stay begins. By default it is the subject's previous stop, and
            for the first 0. With it, subjects may enter late, and leave and come back.
        id : column, optional
            The subject of each row. Without it, each row is a subject.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or left out with a warning. Without
            `from_state`, their subjects are left out whole.
        origin : column or date, optional
            Each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        History.from_states : Read a row per state entered.
        History.from_wide : Read a row per subject.

        Examples
        --------
        >>> data = {"id": [1, 1, 2], "t": [2, 5, 4], "event": ["ill", "dead", "censor"]}
        >>> pseudo.History.from_transitions(data, id="id", stop="t", to_state="event").states
        ('initial', 'dead', 'ill')
        """
        keys = {"start": start, "stop": stop, "from_state": from_state, "to_state": to_state}
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
        return cls(
            multistate.transitions(
                data, keys, options, initial=initial, censored=censored, absorbing=absorbing
            )
        )

    @classmethod
    def from_states(
        cls,
        data: TableLike,
        *,
        id: ColumnLike,
        time: ColumnLike,
        state: ColumnLike,
        censored: Labels | None = None,
        absorbing: Labels | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read a row for each time that a subject enters a state, or is confirmed in it.

        A subject's first row is its entry, and its last the end of its follow-up. The times are
        taken as exact: visits at which a change is only discovered are interval censored, and
        would give biased results.

        Parameters
        ----------
        data : table
            A table with a row per subject and time.
        id : column
            The subject of each row.
        time : column
            The time from which the subject is in the state.
        state : column
            The state that is entered or confirmed.
        censored : label or list of labels, optional
            The labels in `state` that mean no transition; ``""`` is a blank. "censor", "cens"
            and "censored" always do.
        absorbing : label or list of labels, optional
            The states that end follow-up. Later rows are ignored. By default they are the states
            in which no time is spent.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or their subjects left out whole with a warning.
        origin : column or date, optional
            Each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        History.from_transitions : Read a row per stay, which also allows gaps.

        Examples
        --------
        >>> data = {"id": [1, 1, 1], "t": [0, 2, 5], "state": ["well", "ill", "ill"]}
        >>> pseudo.History.from_states(data, id="id", time="t", state="state").to_frame()
           id  start  stop  from   to
        0   1    0.0   2.0  well  ill
        1   1    2.0   5.0   ill  ill
        """
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
        keys = {"time": time, "state": state}
        return cls(
            multistate.states_entered(data, keys, options, censored=censored, absorbing=absorbing)
        )

    @classmethod
    def from_adam(
        cls,
        data: TableLike,
        *,
        parameter: Hashable | None = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read a CDISC ADaM time-to-event table, such as ADTTE, as survival data.

        The time is AVAL, and CNSR is 0 for the event.

        Parameters
        ----------
        data : table
            A table with a row per subject and parameter.
        parameter : label, optional
            The PARAMCD to analyse. It may be left out if the table has only one.
        id : column, optional
            The subject of each row, by default USUBJID.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or left out with a warning.
        time_unit : str or float, optional
            If AVALU gives the unit, this may name another. A number divides the times.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        History.from_survival : Read times and events under any names.

        Examples
        --------
        >>> adtte = {"USUBJID": ["a", "b", "c"], "AVAL": [5, 8, 9], "CNSR": [0, 1, 0]}
        >>> pseudo.History.from_adam(adtte).to_frame()["to"].tolist()
        [1, 0, 1]
        """
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            time_unit=time_unit,
            reason=reason,
        )
        return cls(layouts.adam(data, parameter, options))

    @classmethod
    def from_survival(
        cls,
        data: TableLike | None = None,
        *,
        time: ColumnLike,
        event: ColumnLike,
        entry: ColumnLike | None = None,
        event_value: Labels | None = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read survival times. The states are 0 before the event and 1 after it.

        Parameters
        ----------
        data : table, optional
            A table with a row per subject. It may be left out if all the columns are arrays.
        time : column
            The time of the event or of censoring.
        event : column
            Whether the event happened: 0/1 or boolean, unless `event_value` is given.
        entry : column, optional
            The time of late entry.
        event_value : label or list of labels, optional
            The codes in `event` that mean an event.
        id : column, optional
            The subject of each row. Without it, each row is a subject.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or left out with a warning.
        origin : column or date, optional
            Each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        History.from_competing_risks : Read times to the first of several causes.
        History.from_adam : Read a CDISC table, in which 0 is the event.

        Examples
        --------
        >>> data = {"t": [2, 3, 5], "end": ["dead", "alive", "dead"]}
        >>> history = pseudo.History.from_survival(data, time="t", event="end", event_value="dead")
        >>> history.to_frame()["to"].tolist()
        [1, 0, 1]
        """
        keys = {"entry": entry, "time": time, "event": event}
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
        return cls(layouts.survival(data, keys, options, event_value))

    @classmethod
    def from_competing_risks(
        cls,
        data: TableLike | None = None,
        *,
        time: ColumnLike,
        event: ColumnLike,
        censored: Labels = 0,
        entry: ColumnLike | None = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read times to the first of several causes.

        The causes are states, and so are the unused levels of a categorical. The state before them
        is called by the censoring code if that is a number, and otherwise ``"event-free"``.

        Parameters
        ----------
        data : table, optional
            A table with a row per subject. It may be left out if all the columns are arrays.
        time : column
            The time of the first event or of censoring.
        event : column
            The cause, as a number, text or category, or else a code of `censored`.
        censored : label or list of labels, default 0
            The codes in `event` that mean a censoring; ``""`` is a blank.
        entry : column, optional
            The time of late entry.
        id : column, optional
            The subject of each row. Without it, each row is a subject.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or left out with a warning.
        origin : column or date, optional
            Each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        History.from_survival : Read times to one kind of event.
        cumulative_incidence : Ask for the risk of one cause.

        Examples
        --------
        >>> pseudo.History.from_competing_risks(time=[2, 3, 5], event=[1, 0, 2]).states
        (0, 1, 2)
        """
        keys = {"entry": entry, "time": time, "event": event}
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
        return cls(layouts.competing_risks(data, keys, options, censored))

    @classmethod
    def from_recurrent(
        cls,
        data: TableLike,
        *,
        id: ColumnLike,
        stop: ColumnLike,
        event: ColumnLike,
        terminal: ColumnLike | None = None,
        start: ColumnLike | None = None,
        event_value: Labels | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read a row per interval that ends in a recurrence, the terminal event or censoring.

        The states are 0, and 1 after the terminal event. Times count from time 0, not from the
        previous event. A subject's follow-up ends with its last row.

        Parameters
        ----------
        data : table
            A table with a row per interval.
        id : column
            The subject of each row.
        stop : column
            The time at which the interval ends.
        event : column
            Whether it ends in a recurrence: 0/1 or boolean, unless `event_value` is given.
        terminal : column, optional
            Whether it ends in the terminal event, such as death: 0/1 or boolean.
        start : column, optional
            The time at which the interval begins. By default it is the subject's previous stop, and
            for the first 0. With it, subjects may enter late, and leave and come back.
        event_value : label or list of labels, optional
            The codes in `event` that mean a recurrence.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or left out with a warning.
        origin : column or date, optional
            Each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        mean_count : Ask for the expected number of recurrences.

        Examples
        --------
        >>> data = {"id": [1, 1, 1, 2], "t": [1, 2, 4, 3], "event": [1, 1, 0, 0]}
        >>> history = pseudo.History.from_recurrent(data, id="id", stop="t", event="event")
        >>> history.to_frame()["events"].tolist()
        [1, 1, 0, 0]
        """
        keys = {"start": start, "stop": stop, "event": event, "terminal": terminal}
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
        return cls(layouts.recurrent(data, keys, options, event_value))

    @classmethod
    def from_wide(
        cls,
        data: TableLike,
        *,
        events: Mapping[Any, tuple[ColumnLike, ColumnLike] | ColumnLike],
        keep: KeepRule = "highest",
        initial: Hashable = "initial",
        combined: Mapping[tuple[Any, ...], Hashable] | None = None,
        absorbing: Labels | None = None,
        entry: ColumnLike | None = None,
        event_value: Labels | None = None,
        id: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read a row per subject, with a time, or a time and a status, per event.

        Parameters
        ----------
        data : table
            A table with a row per subject.
        events : dict
            The events, as ``{state: (time, status)}``, from the least to the most advanced. An
            event may be a time alone, which is missing if it did not happen.
            ``{"censored": time}`` gives the time at which a subject was last seen.
        keep : {"highest", "latest"}, default "highest"
            A subject is in the state of the ``"highest"`` event that it has had, the one listed
            last, or in that of the ``"latest"``.
        initial : label, default "initial"
            The name of the state before any event.
        combined : dict, optional
            States that mean having had several events, as ``{(event, event): state}``.
        absorbing : label or list of labels, optional
            The events that end follow-up; by default the last one. Where none happened, their
            time is the time of censoring.
        entry : column, optional
            The time of entry. Earlier events, also those before time 0, decide the first state.
        event_value : label or list of labels, optional
            The status codes that mean an event, if the columns are not 0/1 or boolean.
        id : column, optional
            The subject of each row. Without it, each row is a subject.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or left out with a warning.
        origin : column or date, optional
            Each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        History.from_transitions : Read a row per stay, which also allows returns to a state.

        Examples
        --------
        >>> data = {"t_ill": [2, 4], "ill": [1, 0], "t_dead": [5, 4], "dead": [1, 0]}
        >>> events = {"ill": ("t_ill", "ill"), "dead": ("t_dead", "dead")}
        >>> pseudo.History.from_wide(data, events=events, initial="well").states
        ('well', 'ill', 'dead')
        """
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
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
        data: TableLike,
        *,
        start: ColumnLike = "Tstart",
        stop: ColumnLike = "Tstop",
        from_state: ColumnLike = "from",
        to_state: ColumnLike = "to",
        status: ColumnLike = "status",
        id: ColumnLike = "id",
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read the layout of R's mstate: a row per transition that a stay could end in.

        Parameters
        ----------
        data : table
            A table with a row per stay and possible transition.
        start : column, default "Tstart"
            The time at which the stay begins.
        stop : column, default "Tstop"
            The time at which it ends.
        from_state : column, default "from"
            The state of the stay.
        to_state : column, default "to"
            The state that the transition would lead to.
        status : column, default "status"
            Whether the transition was made, which at most one of a stay can be.
        id : column, default "id"
            The subject of each row.
        weights : column, optional
            A weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows are refused, or their subjects left out whole with a warning.
        origin : column or date, optional
            Each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If a column cannot be read, or the rows describe what cannot have happened.

        Warns
        -----
        DataWarning
            If rows are left out, merged, or read in a way that should be checked.

        See Also
        --------
        History.from_transitions : Read a row per stay.

        Examples
        --------
        >>> data = {"id": [1, 1], "Tstart": [0, 0], "Tstop": [4, 4]}
        >>> data |= {"from": [1, 1], "to": [2, 3], "status": [0, 1]}
        >>> pseudo.History.from_msdata(data).to_frame()["to"].tolist()
        [3]
        """
        keys = {
            "start": start,
            "stop": stop,
            "from_state": from_state,
            "to_state": to_state,
            "status": status,
        }
        options = Options(
            id="id" if id is None else id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
        return cls(multistate.msdata(data, keys, options))

    @classmethod
    def from_events(
        cls,
        people: TableLike,
        events: TableLike,
        *,
        id: str,
        exit: ColumnLike,
        time: ColumnLike,
        event: ColumnLike,
        final: Mapping[Any, ColumnLike] | None = None,
        kinds: Labels | None = None,
        state: StateRule = "latest",
        initial: Hashable = "initial",
        entry: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        weight_type: WeightType = "frequency",
        missing: MissingRule = "raise",
        origin: Origin | None = None,
        time_unit: TimeUnit | float | None = None,
        reason: ColumnLike | None = None,
    ) -> Self:
        """Read a table of people and a table of their dated events, as a registry has them.

        Events up to the day of entry set the first state. Those after the exit are ignored. Events
        on one day make one jump, and on the day of exit a final state wins. The printed history
        says where the rows fell.

        Parameters
        ----------
        people : table
            A row per subject. Its columns are the covariates.
        events : table
            A row per event.
        id : str
            The column with the subject, in both tables.
        exit : column
            In `people`, the end of follow-up.
        time : column
            In `events`, the time or date of the event.
        event : column
            In `events`, the kind of event.
        final : dict, optional
            Each absorbing state, with the column of `people` that is 1 if follow-up ended in it,
            as in ``{"dead": "status"}``.
        kinds : list, optional
            The kinds of event that count, in their order. By default all do.
        state : {"latest", "highest", "count", "recurrent"} or function, default "latest"
            What a subject's state is: the kind of its latest event, and of several on one day the
            last in `kinds`; the highest kind so far; the number of different kinds so far; or a
            function of the frozenset of the kinds so far. With ``"recurrent"``, each day with an
            event is a recurrence.
        initial : label, default "initial"
            The state before any event. A count begins at 0, and a function names its own.
        entry : column, optional
            In `people`, the beginning of follow-up; by default time 0.
        weights : column, optional
            In `people`, a weight per subject; see `History`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights stand for; see `History`.
        missing : {"raise", "drop"}, default "raise"
            Whether incomplete rows of either table are refused, or left out with a warning.
        origin : column or date, optional
            In `people`, each subject's time 0, which dates need; see `History`.
        time_unit : str or float, optional
            The unit of time, or a number to divide by; see `History`.
        reason : str or array, optional
            Why a subject was censored. It is read on the subject's last row, and ignored after an
            event that ends follow-up.

        Returns
        -------
        History
            The checked data.

        Raises
        ------
        DataError
            If the two tables have different types of id or time, or a kind never occurs.

        Warns
        -----
        DataWarning
            If many events have an id that is not among the people, or lie after the exit.

        See Also
        --------
        History.with_measurements : Add covariates that change.

        Examples
        --------
        >>> people = {"id": [1, 2], "end": [9, 7], "died": [1, 0]}
        >>> events = {"id": [1, 2, 2], "day": [4, -30, 8], "kind": ["stroke", "stroke", "stroke"]}
        >>> history = pseudo.History.from_events(
        ...     people, events, id="id", exit="end", time="day", event="kind",
        ...     final={"dead": "died"},
        ... )
        >>> history.to_frame()
           id  start  stop     from      to
        0   1    0.0   4.0  initial  stroke
        1   1    4.0   9.0   stroke    dead
        2   2    0.0   7.0   stroke  stroke
        """
        keys = {"entry": entry, "exit": exit, "time": time, "event": event}
        options = Options(
            id=id,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            origin=origin,
            time_unit=time_unit,
            reason=reason,
        )
        return cls(
            dated_events(
                people, events, keys, options, final=final, kinds=kinds, rule=state, initial=initial
            )
        )

    def with_measurements(
        self, table: TableLike, *, time: ColumnLike, max_age: Time | None = None
    ) -> Self:
        """Return the history with time-varying covariates, from a table of dated measurements.

        A value holds from its time until the next. Where a value is missing, the earlier one holds
        on. An analysis uses the value at its origin or landmark, and a model of the censoring uses
        each value in its time. No value is ever used before its time.

        Parameters
        ----------
        table : table
            A row per subject and time, with the history's id. Its other columns become covariates,
            in place of any of the same name.
        time : column
            The time of each row, as a date or in the unit that the constructor was given.
        max_age : float or timedelta, optional
            How long a value holds at most, in the history's unit of time. After that it is
            missing, but a model of the censoring still uses it.

        Returns
        -------
        History
            The same subjects and stays, with the new covariates.

        Raises
        ------
        DataError
            If the history has no ids, or the table has another type of id or time.

        Warns
        -----
        DataWarning
            If two values at one time differ, or many rows have an unknown id.

        See Also
        --------
        landmark_observations : Regress on the values as they were at several landmarks.

        Examples
        --------
        >>> people = {"id": [1, 2], "end": [9, 7], "died": [1, 0]}
        >>> history = pseudo.History.from_survival(people, id="id", time="end", event="died")
        >>> visits = {"id": [1, 1, 2], "day": [0, 3, 0], "hdl": [50, 42, 61]}
        >>> later = history.with_measurements(visits, time="day").starting_at(5)
        >>> pseudo.observations(later, pseudo.survival(), at=6).to_long()["hdl"].tolist()
        [42, 61]
        """
        return type(self)(with_measurements(self._cohort, table, time, max_age))

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The states, in a categorical column's order or else sorted."""
        return self._cohort.states

    @property
    def n_subjects(self) -> int:
        """The number of subjects, not counting their weights."""
        return self._cohort.n_subjects

    def landmark(self, time: Time, states: Labels) -> Self:
        """Return the history, from `time` on, of those who are then in one of `states`.

        A transition at `time` has already happened, and a subject censored at `time` is not
        included. Times keep their scale, and lengths of stay count from the landmark.

        Parameters
        ----------
        time : float or timedelta
            The landmark.
        states : label or list of labels
            The states from which subjects are taken.

        Returns
        -------
        History
            The stays of those subjects after the landmark.

        Raises
        ------
        DataError
            If a state does not exist, or nobody is under observation in the states at `time`.

        See Also
        --------
        History.starting_at : Keep everybody, later entrants included.

        Examples
        --------
        >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
        >>> history.landmark(2, states=0).n_subjects
        3
        """
        cohort = self._cohort
        start = cohort.clock.one_requested(time, "time")
        return type(self)(cohort.at_landmark(start, cohort.state_mask(states)))

    def starting_at(self, time: Time) -> Self:
        """Return everybody's history from `time` on, later entrants included.

        `time` becomes the origin: estimates are for those alive then, and lengths of stay count
        from it. Times keep their scale. With age as the time, choose an age at which many are
        under observation.

        Parameters
        ----------
        time : float or timedelta
            The new origin.

        Returns
        -------
        History
            The stays after `time`, of all who have any.

        Raises
        ------
        DataError
            If nobody is followed after `time`, or it is before this history's landmark.

        See Also
        --------
        History.landmark : Keep only those who are in some states at the time.

        Examples
        --------
        >>> ages = {"entry": [40, 45, 62], "time": [48, 70, 75], "event": [1, 1, 0]}
        >>> pseudo.History.from_survival(**ages).starting_at(50).to_frame()["start"].tolist()
        [50.0, 62.0]
        """
        cohort = self._cohort
        start = cohort.clock.one_requested(time, "time")
        cohort.requested(start)  # refuses a time before the landmark
        return type(self)(cohort.starting_at(start))

    def subset(self, where: ColumnLike) -> Self:
        """Return the history of some subjects.

        Pseudo-observations of a subset must be computed from it alone, unless its follow-up is
        like that of the others. So take the subset here, and not in the regression.

        Parameters
        ----------
        where : str or array
            A boolean column, by name or as an array with a value for each row of the data. It
            may not change within a subject. An array may instead have a value for each subject,
            in their order, or as a Series indexed by id. After a landmark, `censoring` needs a
            value for those who had left too.

        Returns
        -------
        History
            The stays of the subjects for whom `where` is true. It has the same states.

        Raises
        ------
        DataError
            If `where` is missing for a subject, changes within one, or is true for nobody.

        See Also
        --------
        History.landmark : Keep those who are in some states at a time.

        Examples
        --------
        >>> bmt = pseudo.datasets.bmt()
        >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
        >>> history.subset(bmt["age"] > 30).n_subjects
        54
        """
        return type(self)(subset(self._cohort, where))

    def censor(self, time: ColumnLike | Time | datetime.date, *, reason: Hashable) -> Self:
        """End follow-up early for a reason, such as a switch of treatment.

        A transition at that very time still counts. Calls can be chained.

        Parameters
        ----------
        time : str, array, float or date
            A column, in the units or the dates that the constructor was given; or one number in
            the history's unit, or one date. A Series may be indexed by id. A missing time, or one
            at or after the subject's exit, changes nothing.
        reason : str or int
            The name by which ``censoring=`` can give these censorings a model of their own.

        Returns
        -------
        History
            A history of the same subjects.

        See Also
        --------
        observations : Weight for the censorings, with a model for each reason.
        check_censoring : Test what they depend on.

        Examples
        --------
        >>> history = pseudo.History.from_survival(time=[1, 2, 4, 5], event=[1, 1, 0, 1])
        >>> history.censor([3, 2, None, 3], reason="switch").to_frame()["stop"].tolist()
        [1.0, 2.0, 4.0, 3.0]
        """
        return type(self)(censor(self._cohort, time, reason))

    def at_risk(self, at: Times, *, by: ColumnLike | None = None) -> pd.DataFrame:
        """Count the subjects at risk in each state, and the events and censorings so far.

        A subject is at risk at a time if it was in the state just before, and at the origin if
        it is present then. Frequency weights count; sampling weights do not.

        Parameters
        ----------
        at : float, timedelta or list of them
            The times.
        by : column or list of columns, optional
            Groups that are counted separately.

        Returns
        -------
        pandas.DataFrame
            The by-columns, state, at, at_risk, events and censored. `events` counts the
            transitions out of the state and the recurrences, and `censored` the censorings in
            it, both up to and including the time. Absorbing states have no rows.

        Raises
        ------
        DataError
            If a time is not valid, or a by-column is missing or changes within a subject.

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

        Returns
        -------
        pandas.DataFrame
            The counts, with a row and a column per state, and the column censored.
        """
        cohort = self._cohort
        stays = cohort.stays
        weights = cohort.weights.copies
        leaves = stays.leaves() & ~cohort.absorbing[stays.target]
        leaving = stays.spread(weights).take(leaves)
        censored = leaving.sum_by(stays.target[leaves], len(cohort.states))
        counts = np.column_stack([stays.counts(len(cohort.states), weights), censored])
        censored_heading = "(censored)" if "censored" in cohort.states else "censored"
        return pd.DataFrame(
            counts.astype(np.int64),
            index=pd.Index(cohort.states, name="from"),
            columns=pd.Index([*cohort.states, censored_heading], name="to"),
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the stays as they were understood.

        Returns
        -------
        pandas.DataFrame
            A row per stay, with the columns id, start, stop, from and to. Recurrent events are
            counted in a further column, `events`.
        """
        cohort = self._cohort
        stays = cohort.stays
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
        cohort = self._cohort
        stays = cohort.stays
        table = self.transitions()
        facts = {"Subjects": f"{cohort.n_subjects:,}, with {len(stays):,} stays"}
        if cohort.weights.given:
            facts["Weights"] = f"{cohort.weights.kind}, summing to {cohort.weights.total:g}"
        landmark = cohort.landmark
        if landmark and landmark.states:
            facts["Landmark"] = f"in {listing(landmark.states)} at {show(landmark.time)}"
        elif landmark:
            facts["Origin"] = show(cohort.origin)
        facts["States"] = listing(cohort.states, 20)
        facts["Transitions"] = f"{table.iloc[:, :-1].to_numpy().sum():,}"
        facts["Censorings"] = describe_censorings(cohort)
        facts["Follow-up"] = (
            f"from {stays.start.min():g} to {stays.stop.max():g}; "
            f"median exit at {np.median(stays.stop[stays.last]):g}"
        )
        n_late = np.count_nonzero(stays.start[stays.first] > cohort.origin)
        if n_late:
            facts["Late entries"] = f"{n_late:,}"
        for name, rows in cohort.dated_rows:
            facts[name] = f"{facts[name]}. And {rows}" if name in facts else rows
        return Report(title=f"History ({cohort.kind})", facts=facts, table=table[~cohort.absorbing])


def cohort_of(history: object) -> Cohort:
    """Return the checked data behind a History, for the layers above."""
    if not isinstance(history, History):
        raise TypeError(
            f"A History is needed, not {type(history).__name__}. Declare the data first, with "
            "History.from_survival, History.from_transitions or another constructor."
        )
    return history._cohort  # noqa: SLF001
