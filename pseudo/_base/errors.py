"""The classes of errors and warnings, and the phrases that their messages share."""

import difflib
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from .types import Array


class DataError(ValueError):
    """The data cannot be read, or cannot answer the question. The message gives the remedy."""


class ConvergenceError(RuntimeError):
    """The estimating equations have no solution, or none was found."""


class PseudoWarning(UserWarning):
    """The base of this package's warnings."""


class DataWarning(PseudoWarning):
    """Rows were left out, merged or read in a doubtful way, or are too few for an interval."""


class FollowUpWarning(PseudoWarning):
    """A requested time lies outside the follow-up, or an answer rests on almost nobody."""


class CensoringWarning(PseudoWarning):
    """Censoring depends on an analysis's terms, or on who is in it, enough to move a result."""


class LateEntryWarning(PseudoWarning):
    """Late entry lacks its weights, or depends on an analysis's terms enough to move a result."""


class WeightWarning(PseudoWarning):
    """Weights are ignored, cannot stand for some subjects, or let a few decide the result."""


def show(value: object) -> str:
    """Return a value as a user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.12g}"
    return repr(value) if isinstance(value, str) else str(value)


def listing(values: Sequence[object] | Array, limit: int = 5) -> str:
    """Return the first few values, and how many more there are."""
    text = ", ".join(show(value) for value in values[:limit])
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"


def counted(number: float, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,.12g} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" if something known is near `name`, else nothing."""
    folded = {str(item).strip().casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {show(folded[near[0]])}?" if near else ""


def no_such_column(name: object, columns: Collection[object]) -> str:
    """Say which columns there are, and why the wanted one may not be among them."""
    cause = _why_no_column(name, columns)
    return (
        f"{show(name)}, which is not a column.{cause} The columns are {listing(list(columns), 12)}."
    )


def _why_no_column(name: object, columns: Collection[object]) -> str:
    headers = [str(column) for column in columns]
    if len(headers) == 1:
        for separator in ";\t,|":
            if separator in headers[0]:
                return f" The file was read as one column: read it with sep={separator!r}."
    near_miss = suggestion(name, columns)
    if isinstance(name, str) and name in map(str.strip, headers):
        return f"{near_miss} Drop the spaces with data.rename(columns=str.strip)."
    if not near_miss and (len(headers) == 1 or "Unnamed: 1" in headers):
        return " If the file has lines above its header, skip them when you read it."
    return near_miss


def check_option(name: str, value: object, options: Collection[str]) -> None:
    """Raise ValueError unless `value` is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {listing(list(options), 12)}, not {show(value)}."
            + suggestion(value, options)
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise ValueError unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        given = f"the float {value}" if isinstance(value, float) else show(value)
        raise ValueError(f"{name} must be a whole number of at least {least}, not {given}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that is none."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
