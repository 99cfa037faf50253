"""Other tables than the history's own: whose each row is, and where its time falls."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing
from pseudo._base.findings import warn
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inputs.tables.columns import Column, is_number, lookup
from pseudo._inputs.tables.labels import canonical, is_padded, read_ids
from pseudo._inputs.tables.times import until

_MANY_UNKNOWN = 0.05  # of the rows
_FEW_ROWS = 10  # which may fall anywhere by chance
_MOST = 0.9  # of the rows after entry
_LONG_BEFORE = 10  # times the whole span of follow-up
_SHRUNKEN = 5  # the ratio of two units is at least this, as for weeks and days


@contextmanager
def naming(table: str) -> Iterator[None]:
    """Say in any error which of the tables it is about."""
    try:
        yield
    except DataError as error:
        message = str(error)
        if table in message:
            raise
        raise DataError(f"In {table}: {message}") from None


def subjects_of(column: Column, ids: pd.Index, table: str, whose: str) -> Indices:
    """Return each row's place among `ids`, or -1. `whose` says where those are from."""
    codes, keys = read_ids(column)

    subjects = lookup(locate(keys, ids, column, table, whose), codes, missing=-1)
    unknown = (subjects < 0) & (codes >= 0)
    if not unknown.any():
        return subjects
    examples = listing(keys[pd.unique(codes[unknown])], 3)
    if (subjects < 0).all():
        raise DataError(
            f"No id in {table} is in {whose}. They are {examples}, against {listing(ids, 3)}. "
            "Spell them alike in both."
        )
    if unknown.sum() > _MANY_UNKNOWN * np.count_nonzero(codes >= 0):
        warn(
            f"In {table}, {unknown.sum():,} of {np.count_nonzero(codes >= 0):,} rows have an id "
            f"that is not in {whose}, and are left out: {examples}. Check that the ids are spelt "
            "alike. If these people are not in the study, remove their rows."
        )
    return subjects


def locate(keys: pd.Index, ids: pd.Index, column: Column, table: str, whose: str) -> Indices:
    """Return where among the distinct `ids` each of a column's `keys` is, or -1.

    A number is the id that its text is. But beside numbers, "07" may be 7 or somebody else.
    """
    are_numbers = [
        len(x) > 0 and is_number(x[0]) and not isinstance(x[0], str) for x in (keys, ids)
    ]
    if are_numbers[0] == are_numbers[1] or not len(keys):
        return np.asarray(ids.get_indexer(keys))

    texts = [pd.Index([str(canonical(label)) for label in labels]) for labels in (keys, ids)]
    places: Indices = texts[1].get_indexer(texts[0])
    if (places < 0).all() or any(map(is_padded, ids if are_numbers[0] else keys)):
        kinds = ["numbers" if x else "text" for x in are_numbers]
        raise DataError(
            f"In {table}, {column.name} holds {kinds[0]}, such as {listing(keys[:2])}, but the ids "
            f"in {whose} are {kinds[1]}, such as {listing(ids[:2])}. Read both columns with one "
            "type, and as text if any id begins with 0."
        )
    return places


def at_the_same_time(subjects: Indices, times: Floats) -> Mask:
    """Tell for each of some sorted rows whether the next is of its subject and time."""
    is_tied = np.zeros(len(times), dtype=bool)
    is_tied[:-1] = (subjects[1:] == subjects[:-1]) & (times[1:] == times[:-1])
    return is_tied


def placement(times: Floats, entries: Floats, exits: Floats) -> dict[str, Mask]:
    """Tell where each row falls, given its subject's entry and exit."""
    by_entry = times <= until(entries)
    before = until(times) < entries
    after = ~by_entry & (times > until(exits))
    at_exit = ~by_entry & ~after & (until(times) >= exits)
    return {
        "before entry": before,
        "at entry": by_entry & ~before,
        "inside follow-up": ~(by_entry | at_exit | after),
        "at exit": at_exit,
        "after exit": after,
    }


def check_scale(
    subjects: Indices, times: Floats, entries: Floats, exits: Floats, rows: str, columns: str
) -> None:
    """Notice times in another unit than the follow-up, or from another time 0.

    `entries` and `exits` are by subject. `rows` and `columns` are words for the message.
    """
    if len(times) <= _FEW_ROWS:
        return
    remedy = f"Check that {columns} have the same unit and the same time 0."
    n_late = np.count_nonzero(times > until(exits)[subjects])
    if n_late == len(times):
        raise DataError(f"All the {rows} lie after their subject's exit. {remedy}")
    if times.max() < entries.min() - _LONG_BEFORE * (exits.max() - entries.min()):
        raise DataError(f"All the {rows} lie long before any follow-up. {remedy}")

    n_after_entry = np.count_nonzero(times > until(entries)[subjects])
    if n_late > max(_MOST * n_after_entry, _FEW_ROWS):
        warn(
            f"{n_late:,} of the {len(times):,} {rows} lie after their subject's exit, and are "
            f"ignored. {remedy}"
        )
    elif _look_shrunken(subjects, times, exits):
        warn(
            f"The {rows} end at time {times.max():g} and follow-up at {exits.max():g}, yet those "
            f"who are followed longer have later {rows}. {remedy}"
        )


def _look_shrunken(subjects: Indices, times: Floats, exits: Floats) -> bool:
    """Tell whether rows that all come early foretell the exits of those who outlast them all."""
    if not 0 < times.max() < exits.max() / _SHRUNKEN:
        return False
    last_rows = np.full(len(exits), -np.inf)
    np.maximum.at(last_rows, subjects, times)
    outlast = np.isfinite(last_rows) & (exits > times.max())
    pairs = np.array([last_rows[outlast], exits[outlast]])
    if outlast.sum() <= _FEW_ROWS or not np.ptp(pairs, axis=1).all():
        return False
    return bool(np.corrcoef(pairs)[0, 1] > max(0.5, 3.5 / np.sqrt(outlast.sum())))


def described(n_rows: int, counts: Mapping[str, int], n_tied: int) -> str:
    """Return "12 rows: 8 before entry, 4 inside follow-up", with those places that have any."""
    places = ", ".join(f"{count:,} {place}" for place, count in counts.items() if count)
    text = f"{n_rows:,} rows: {places}" if places else "no rows"
    return f"{text}; {n_tied:,} on one day with another" if n_tied else text
