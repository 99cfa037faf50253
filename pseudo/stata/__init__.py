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

Rows with missing values are left out with a warning, and get NaN. In pandas,
``attrs["pseudo"]`` maps each new column to its kind, state, time and by-columns.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

from .._errors import DataError, show
from .._history import layouts, multistate
from .._history.cohort import Cohort
from .._history.history import History
from .._history.reader import Options
from .._observations.observations import observations
from .._observations.placement import check_new_columns, numbered
from .._outcomes import outcomes
from .._types import ColumnLike
from ._numlist import parse_numlist

__all__ = ["stpci", "stplost", "stpmean", "stpmstate", "stpsurv"]


def stpmstate(
    data: Any,
    specifications: Mapping[str, str],
    *,
    at: Any,
    stop: ColumnLike,
    from_: ColumnLike,
    to: ColumnLike,
    start: ColumnLike | None = None,
    id: ColumnLike | None = None,
    placement: str = "first",
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of state occupation, ``"p(2)"``, or length of stay, ``"los(3)"``.

    `specifications` maps each new name to one of these. `placement` puts a subject's values on
    its ``"first"`` or ``"last"`` row, or on ``"all"``.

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
    cohort = multistate.transitions(data, keys, _options(id, by, weights, where))
    return _generate(cohort, wanted, at, by, placement, atnumbers, replace)


def stpsurv(
    data: Any,
    *,
    at: Any,
    time: ColumnLike,
    event: ColumnLike,
    generate: str = "pseudo",
    failure: bool = False,
    entry: ColumnLike | None = None,
    event_value: Any = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of survival, or with `failure` of one minus it.

    `entry` and `event_value` are as in `History.from_survival`.
    """
    keys = {"entry": entry, "time": time, "event": event}
    cohort = layouts.survival(data, keys, _options(None, by, weights, where), event_value)
    outcome = outcomes.failure() if failure else outcomes.survival()
    return _generate(cohort, {generate: outcome}, at, by, "first", atnumbers, replace)


def stpmean(
    data: Any,
    *,
    at: Any,
    time: ColumnLike,
    event: ColumnLike,
    generate: str = "pseudo",
    conditional: bool = False,
    entry: ColumnLike | None = None,
    event_value: Any = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of the restricted mean, or of the `conditional` mean."""
    keys = {"entry": entry, "time": time, "event": event}
    cohort = layouts.survival(data, keys, _options(None, by, weights, where), event_value)
    outcome = outcomes.conditional_mean() if conditional else outcomes.restricted_mean()
    return _generate(cohort, {generate: outcome}, at, by, "first", atnumbers, replace)


def stpci(
    data: Any,
    *,
    at: Any,
    time: ColumnLike,
    event: ColumnLike,
    competing: ColumnLike,
    generate: str = "pseudo",
    entry: ColumnLike | None = None,
    event_value: Any = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of the cumulative incidence of `event`.

    `event` and `competing` are indicators, of which at most one is 1 in a row.
    """
    keys = {"entry": entry, "time": time, "event": event, "competing": competing}
    cohort = layouts.two_indicators(data, keys, _options(None, by, weights, where), event_value)
    outcome = outcomes.cumulative_incidence(1)
    return _generate(cohort, {generate: outcome}, at, by, "first", atnumbers, replace)


def stplost(
    data: Any,
    *,
    at: Any,
    time: ColumnLike,
    event: ColumnLike,
    competing: ColumnLike,
    generate: str = "pseudo",
    entry: ColumnLike | None = None,
    event_value: Any = None,
    by: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    where: ColumnLike | None = None,
    atnumbers: bool = False,
    replace: bool = False,
) -> Any:
    """Add pseudo-observations of the time lost to `event`, with indicators as for `stpci`."""
    keys = {"entry": entry, "time": time, "event": event, "competing": competing}
    cohort = layouts.two_indicators(data, keys, _options(None, by, weights, where), event_value)
    outcome = outcomes.time_lost(1)
    return _generate(cohort, {generate: outcome}, at, by, "first", atnumbers, replace)


def _options(
    id: ColumnLike | None,
    by: ColumnLike | None,
    weights: ColumnLike | None,
    where: ColumnLike | None,
) -> Options:
    return Options(id, weights, missing="drop", where=where, by=by, fractional=True)


def _outcome(text: str) -> outcomes.Outcome:
    kinds: dict[str, Callable[[str], outcomes.Outcome]] = {
        "p": outcomes.occupation,
        "los": outcomes.length_of_stay,
    }
    match = re.fullmatch(r"\s*(p|los)\s*\((.+)\)\s*", text) if isinstance(text, str) else None
    if match is None:
        raise DataError(f"A specification is 'p(state)' or 'los(state)', not {show(text)}.")
    return kinds[match[1]](match[2].strip().strip("\"'"))


def _generate(
    cohort: Cohort,
    wanted: Mapping[str, outcomes.Outcome],
    at: Any,
    by: ColumnLike | None,
    placement: str,
    atnumbers: bool,
    replace: bool,
) -> Any:
    times = cohort.requested(parse_numlist(at) if isinstance(at, str) else at)
    names = [name for stub in wanted for name in numbered(stub, times, atnumbers)]
    check_new_columns(cohort, names, placement, replace)  # before the work, not after it
    po = observations(History(cohort), wanted, times, by=by)
    return po.assign(placement=placement, atnumbers=atnumbers, replace=replace)
