"""Stata's pseudo-observation commands. Each returns a copy of `data` with new columns.

What Stata takes from ``stset`` is given as arguments here. All commands take these options:

at
    Numbers, or a numlist such as ``"100(100)400"``. One time gives a column ``ps``; several
    give ``ps1``, ``ps2``, ...
atnumbers
    Name the columns by their times instead: ``ps100``, ``ps1826_25``.
by
    Columns whose groups are computed separately.
weights
    Treated as frequencies. If some are below 1, the smallest is the unit that is left out.
where
    Stata's ``if``: a boolean column or array. Other rows get NaN.
replace
    Overwrite existing columns.

A missing event or next state is a censoring. Rows with other missing values are left out with a
warning, and get NaN. In pandas,
``attrs["pseudo"]`` maps each new column to its kind, state, time and by-columns.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from pseudo._base.errors import DataError, show
from pseudo._base.types import ColumnLike, Labels, Placement, TableLike, Times
from pseudo._estimation.observations.observations import observations
from pseudo._estimation.observations.result import check_new_columns, numbered
from pseudo._inputs.history import layouts, multistate
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.history import History
from pseudo._inputs.history.reader import Options
from pseudo._inputs.outcomes import outcomes

from ._numlist import parse_numlist

__all__ = ["stpci", "stplost", "stpmean", "stpmstate", "stpsurv"]

_SPECIFICATION = re.compile(r"\s*(?P<kind>p|los)\s*\((?P<state>.+)\)\s*")


def stpmstate(
    data: TableLike,
    specifications: Mapping[str, str],
    *,
    at: Times | str,
    stop: ColumnLike,
    from_: ColumnLike,
    to: ColumnLike,
    start: ColumnLike | None = None,
    id: ColumnLike | None = None,
    placement: Placement = "first",
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of state occupation or of length of stay.

    Parameters
    ----------
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays, with a row per stay.
    specifications : dict of str to str
        Each new name, with an occupation such as ``"p(2)"`` or a length of stay such as
        ``"los(3)"``.
    at : float, list of float or str
        The times, or a numlist such as ``"100(100)400"``.
    stop : column
        The time at which the stay ends.
    from_ : column
        The state of the stay.
    to : column
        The state that it leads to, which for a censoring is the same state.
    start : column, optional
        The time at which the stay begins. By default it is the subject's previous stop, or 0.
    id : column, optional
        The subject of each row. Without it, each row is a subject.
    placement : {"first", "last", "all"}, default "first"
        The rows of a subject on which its values are put.
    by : column or list of columns, optional
        Groups that are computed separately.
    weights : column, optional
        Frequencies. If some are below 1, the smallest is the unit that is left out.
    where : column, optional
        Stata's ``if``, as a boolean column or array. Other rows get NaN.
    atnumbers : bool, default False
        Name the new columns by their times, instead of numbering them.
    replace : bool, default False
        Overwrite existing columns.

    Returns
    -------
    table
        A copy of `data`, of the same kind, with a new column for each name and time.

    Raises
    ------
    DataError
        If the data cannot be read, or a new column's name is taken and `replace` is not set.

    Warns
    -----
    DataWarning
        If rows are left out for their missing values.
    FollowUpWarning
        If a time lies outside the follow-up, or an answer rests on almost nobody.

    See Also
    --------
    pseudo.History.from_transitions : Read this layout, with more options.
    pseudo.observations : Compute pseudo-observations of any outcome, for `pseudo.glm`.

    Examples
    --------
    >>> result = pseudo.stata.stpmstate(
    ...     pseudo.datasets.ebmt4(), {"ps": "p(recovered)"}, at="365(365)730",
    ...     id="id", stop="stop", from_="from", to="to",
    ... )
    >>> list(result.columns[-2:]), result.attrs["pseudo"]["ps2"]["time"]
    (['ps1', 'ps2'], 730.0)
    """
    if not isinstance(specifications, Mapping):
        raise TypeError("Give the new columns as a dict, such as {'ps': 'p(2)', 'ae': 'los(3)'}.")
    wanted = {name: _outcome(text) for name, text in specifications.items()}
    keys = {"start": start, "stop": stop, "from_state": from_, "to_state": to}
    options = _options(id=id, by=by, weights=weights, where=where)
    cohort = multistate.transitions(data, keys, options)
    return _generate(
        cohort, wanted, at=at, by=by, placement=placement, atnumbers=atnumbers, replace=replace
    )


def stpsurv(
    data: TableLike,
    *,
    at: Times | str,
    time: ColumnLike,
    event: ColumnLike,
    generate: str = "pseudo",
    failure: bool = False,
    entry: ColumnLike | None = None,
    event_value: Labels | None = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of survival, or of one minus it.

    Parameters
    ----------
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays, with a row per subject.
    at : float, list of float or str
        The times, or a numlist such as ``"100(100)400"``.
    time : column
        The time of the event or of censoring.
    event : column
        The indicator of the event, 0/1 or boolean.
    generate : str, default "pseudo"
        The name of the new column, or the stub of the names if there are several times.
    failure : bool, default False
        Compute one minus survival.
    entry : column, optional
        The time of late entry.
    event_value : label or list of labels, optional
        The codes in `event` that mean the event, if it is not 0/1 or boolean.
    by : column or list of columns, optional
        Groups that are computed separately.
    weights : column, optional
        Frequencies. If some are below 1, the smallest is the unit that is left out.
    where : column, optional
        Stata's ``if``, as a boolean column or array. Other rows get NaN.
    atnumbers : bool, default False
        Name the new columns by their times, instead of numbering them.
    replace : bool, default False
        Overwrite existing columns.

    Returns
    -------
    table
        A copy of `data`, of the same kind, with a new column for each time.

    Raises
    ------
    DataError
        If the data cannot be read, or a new column's name is taken and `replace` is not set.

    Warns
    -----
    DataWarning
        If rows are left out for their missing values.
    FollowUpWarning
        If a time lies outside the follow-up, or an answer rests on almost nobody.

    See Also
    --------
    stpmean : The same for the restricted mean.
    pseudo.observations : Compute pseudo-observations of any outcome, for `pseudo.glm`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "dead": [1, 1, 0, 1]}
    >>> result = pseudo.stata.stpsurv(data, at="1/2", time="t", event="dead", generate="ps")
    >>> list(result)
    ['t', 'dead', 'ps1', 'ps2']
    """
    keys = {"entry": entry, "time": time, "event": event}
    options = _options(by=by, weights=weights, where=where)
    cohort = layouts.survival(data, keys, options, event_value)
    outcome = outcomes.failure() if failure else outcomes.survival()
    return _generate(
        cohort, {generate: outcome}, at=at, by=by, atnumbers=atnumbers, replace=replace
    )


def stpmean(
    data: TableLike,
    *,
    at: Times | str,
    time: ColumnLike,
    event: ColumnLike,
    generate: str = "pseudo",
    conditional: bool = False,
    entry: ColumnLike | None = None,
    event_value: Labels | None = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of the restricted mean, or of the conditional mean.

    Parameters
    ----------
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays, with a row per subject.
    at : float, list of float or str
        The times, or a numlist such as ``"100(100)400"``.
    time : column
        The time of the event or of censoring.
    event : column
        The indicator of the event, 0/1 or boolean.
    generate : str, default "pseudo"
        The name of the new column, or the stub of the names if there are several times.
    conditional : bool, default False
        Compute the mean time of failure among those who fail by the time.
    entry : column, optional
        The time of late entry.
    event_value : label or list of labels, optional
        The codes in `event` that mean the event, if it is not 0/1 or boolean.
    by : column or list of columns, optional
        Groups that are computed separately.
    weights : column, optional
        Frequencies. If some are below 1, the smallest is the unit that is left out.
    where : column, optional
        Stata's ``if``, as a boolean column or array. Other rows get NaN.
    atnumbers : bool, default False
        Name the new columns by their times, instead of numbering them.
    replace : bool, default False
        Overwrite existing columns.

    Returns
    -------
    table
        A copy of `data`, of the same kind, with a new column for each time.

    Raises
    ------
    DataError
        If the data cannot be read, or a new column's name is taken and `replace` is not set.

    Warns
    -----
    DataWarning
        If rows are left out for their missing values.
    FollowUpWarning
        If a time lies outside the follow-up, or an answer rests on almost nobody.

    See Also
    --------
    stpsurv : The same for survival.
    pseudo.observations : Compute pseudo-observations of any outcome, for `pseudo.glm`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "dead": [1, 1, 0, 1]}
    >>> result = pseudo.stata.stpmean(data, at=3, time="t", event="dead")
    >>> result["pseudo"].round(3)
    array([1., 2., 3., 3.])
    """
    keys = {"entry": entry, "time": time, "event": event}
    options = _options(by=by, weights=weights, where=where)
    cohort = layouts.survival(data, keys, options, event_value)
    outcome = outcomes.conditional_mean() if conditional else outcomes.restricted_mean()
    return _generate(
        cohort, {generate: outcome}, at=at, by=by, atnumbers=atnumbers, replace=replace
    )


def stpci(
    data: TableLike,
    *,
    at: Times | str,
    time: ColumnLike,
    event: ColumnLike,
    competing: ColumnLike,
    generate: str = "pseudo",
    entry: ColumnLike | None = None,
    event_value: Labels | None = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of the cumulative incidence of `event`.

    Parameters
    ----------
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays, with a row per subject.
    at : float, list of float or str
        The times, or a numlist such as ``"100(100)400"``.
    time : column
        The time of the event or of censoring.
    event : column
        The indicator of the event of interest, 0/1 or boolean.
    competing : column
        The indicator of a competing event. At most one of the two indicators is 1 in a row.
    generate : str, default "pseudo"
        The name of the new column, or the stub of the names if there are several times.
    entry : column, optional
        The time of late entry.
    event_value : label or list of labels, optional
        The codes in `event` that mean the event, if it is not 0/1 or boolean.
    by : column or list of columns, optional
        Groups that are computed separately.
    weights : column, optional
        Frequencies. If some are below 1, the smallest is the unit that is left out.
    where : column, optional
        Stata's ``if``, as a boolean column or array. Other rows get NaN.
    atnumbers : bool, default False
        Name the new columns by their times, instead of numbering them.
    replace : bool, default False
        Overwrite existing columns.

    Returns
    -------
    table
        A copy of `data`, of the same kind, with a new column for each time.

    Raises
    ------
    DataError
        If the data cannot be read, or a new column's name is taken and `replace` is not set.

    Warns
    -----
    DataWarning
        If rows are left out for their missing values.
    FollowUpWarning
        If a time lies outside the follow-up, or an answer rests on almost nobody.

    See Also
    --------
    stplost : The same for the time lost to the event.
    pseudo.observations : Compute pseudo-observations of any outcome, for `pseudo.glm`.

    Examples
    --------
    >>> data = pseudo.datasets.bmt()
    >>> result = pseudo.stata.stpci(
    ...     data, at=365, time="time", event=data["cause"] == 1, competing=data["cause"] == 2
    ... )
    >>> print(result["pseudo"].mean().round(3))
    0.212
    """
    keys = {"entry": entry, "time": time, "event": event, "competing": competing}
    options = _options(by=by, weights=weights, where=where)
    cohort = layouts.two_indicators(data, keys, options, event_value)
    outcome = outcomes.cumulative_incidence(1)
    return _generate(
        cohort, {generate: outcome}, at=at, by=by, atnumbers=atnumbers, replace=replace
    )


def stplost(
    data: TableLike,
    *,
    at: Times | str,
    time: ColumnLike,
    event: ColumnLike,
    competing: ColumnLike,
    generate: str = "pseudo",
    entry: ColumnLike | None = None,
    event_value: Labels | None = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of the time lost to `event`.

    Parameters
    ----------
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays, with a row per subject.
    at : float, list of float or str
        The times, or a numlist such as ``"100(100)400"``.
    time : column
        The time of the event or of censoring.
    event : column
        The indicator of the event of interest, 0/1 or boolean.
    competing : column
        The indicator of a competing event. At most one of the two indicators is 1 in a row.
    generate : str, default "pseudo"
        The name of the new column, or the stub of the names if there are several times.
    entry : column, optional
        The time of late entry.
    event_value : label or list of labels, optional
        The codes in `event` that mean the event, if it is not 0/1 or boolean.
    by : column or list of columns, optional
        Groups that are computed separately.
    weights : column, optional
        Frequencies. If some are below 1, the smallest is the unit that is left out.
    where : column, optional
        Stata's ``if``, as a boolean column or array. Other rows get NaN.
    atnumbers : bool, default False
        Name the new columns by their times, instead of numbering them.
    replace : bool, default False
        Overwrite existing columns.

    Returns
    -------
    table
        A copy of `data`, of the same kind, with a new column for each time.

    Raises
    ------
    DataError
        If the data cannot be read, or a new column's name is taken and `replace` is not set.

    Warns
    -----
    DataWarning
        If rows are left out for their missing values.
    FollowUpWarning
        If a time lies outside the follow-up, or an answer rests on almost nobody.

    See Also
    --------
    stpci : The same for the cumulative incidence.
    pseudo.observations : Compute pseudo-observations of any outcome, for `pseudo.glm`.

    Examples
    --------
    >>> data = pseudo.datasets.bmt()
    >>> result = pseudo.stata.stplost(
    ...     data, at=365, time="time", event=data["cause"] == 1, competing=data["cause"] == 2
    ... )
    >>> print(result["pseudo"].mean().round(1))
    48.5
    """
    keys = {"entry": entry, "time": time, "event": event, "competing": competing}
    options = _options(by=by, weights=weights, where=where)
    cohort = layouts.two_indicators(data, keys, options, event_value)
    outcome = outcomes.time_lost(1)
    return _generate(
        cohort, {generate: outcome}, at=at, by=by, atnumbers=atnumbers, replace=replace
    )


def _options(
    *,
    id: ColumnLike | None = None,
    by: ColumnLike | None,
    weights: ColumnLike | None,
    where: ColumnLike | None,
) -> Options:
    return Options(
        id=id,
        weights=weights,
        missing="drop",
        where=where,
        by=by,
        blanks_censor=True,
        fractional=True,
    )


def _outcome(text: str) -> outcomes.Outcome:
    """Read a specification such as "p(2)" or "los('ill')"."""
    match = _SPECIFICATION.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise DataError(f"A specification is 'p(state)' or 'los(state)', not {show(text)}.")
    state = match["state"].strip().strip("\"'")
    return outcomes.occupation(state) if match["kind"] == "p" else outcomes.length_of_stay(state)


def _generate(
    cohort: Cohort,
    wanted: Mapping[str, outcomes.Outcome],
    *,
    at: Times | str,
    by: ColumnLike | None,
    placement: Placement = "first",
    atnumbers: bool,
    replace: bool,
) -> Any:
    """Return the table with the pseudo-observations of the `wanted` outcomes, by name."""
    times = cohort.requested(parse_numlist(at) if isinstance(at, str) else at)
    names = [name for stub in wanted for name in numbered(stub, times, atnumbers)]
    check_new_columns(cohort, names, placement, replace)  # before the work, not after it
    po = observations(History(cohort), wanted, times, by=by)
    return po.assign(placement=placement, atnumbers=atnumbers, replace=replace)
