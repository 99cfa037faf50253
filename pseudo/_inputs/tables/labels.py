"""States, causes, groups, event codes and ids: when two values are the same label."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, listing, show, suggestion
from pseudo._base.findings import warn
from pseudo._base.tasks import side_by_side
from pseudo._base.types import Array, Indices, Mask

from .columns import Column, is_number, lookup
from .frames import is_array
from .text import case_twins, plain_text

Label: TypeAlias = Hashable


_PLAIN = re.compile(r"-?(0|[1-9]\d*)(\.\d*[1-9])?")
# Colours, HTML, Markdown and the like.
_DECORATION = re.compile(r"\x1b\[[\d;]*m|</?\w+>|\*\*|\s|\.$")
_PADDED = re.compile(r"[+-]?0\d")
_ROUNDING = 1e-12  # numbers this close differ by the rounding of arithmetic only
_TEXT = pd.Index([""]).dtype  # naming it spares pandas a look at each id
_SMALL_CODES = 256  # integers below it are counted, which is much faster than hashing them


def canonical(value: Any) -> Label:
    """Return the one form of a label: 1, 1.0, "1" and " 1 " are all 1, but "01" stays as it is."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)  # type: ignore[no-any-return]
    if isinstance(value, str | bytes):
        text = plain_text(value)
        plain = _PLAIN.fullmatch(text) and str(number(text)) == text
        return number(text) if plain else text
    if not isinstance(value, Hashable):
        raise DataError(f"{show(value)} is not a single label.")
    return number(value) if is_number(value) else value


def number(value: Any) -> int | float:
    """Return the number that a label is or spells, as an integer if it is whole."""
    if isinstance(value, int | np.integer | np.bool_) or str(value).removeprefix("-").isdigit():
        return int(value)
    real = float(str(value) if isinstance(value, np.floating) else value)
    return int(real) if real.is_integer() else real


def is_padded(value: object) -> bool:
    """Tell whether a value is text with a leading zero, such as "042"."""
    return isinstance(value, str) and _PADDED.match(value) is not None


def as_spelt(values: Sequence[Any] | Array) -> list[Label]:
    """Return the labels of values that occur together. Beside "042", "410" stays text too."""
    # The numbers that occur as numbers, and not only as text.
    numbers = {number(value) for value in values if is_number(value) and not isinstance(value, str)}
    labels = []
    for value in values:
        label = canonical(value)
        if is_number(label) and not is_padded(label) and number(label) in numbers:
            label = number(label)
        labels.append(label)
    if not any(isinstance(label, str) and is_number(label) for label in labels):
        return labels
    return [
        value if isinstance(value, str) and label not in numbers else label
        for value, label in zip(values, labels, strict=True)
    ]


def match(value: Any, labels: Sequence[Label]) -> int | None:
    """Return the position of the label that a user means by `value`, if there is one.

    A number may stand for the one text that spells it, and for the one that prints as it.
    """
    wanted = canonical(value)
    for position, label in enumerate(labels):
        if canonical(label) == wanted:
            return position
    if not is_number(wanted) or is_padded(wanted):
        return None
    near = [
        position
        for position, label in enumerate(labels)
        if is_number(label)
        and not (isinstance(value, str) and isinstance(label, str))
        and _prints_as(number(label), number(wanted))
    ]
    return near[0] if len(near) == 1 else None


def _prints_as(exact: float, shown: float) -> bool:
    """Tell whether a user who types `shown` may have read it off a print of `exact`."""
    if isinstance(exact, int):
        return bool(exact == shown) or (isinstance(shown, float) and abs(exact - shown) < _ROUNDING)
    if abs(exact - shown) <= _ROUNDING * abs(exact):
        return True
    printed = (f"{exact:.12g}", f"{exact:.7g}", f"{exact:g}", f"{exact:.6f}")
    return shown != 0 and shown in map(float, printed)


def as_labels(values: Any) -> tuple[Label, ...]:
    """Return one label, or a collection of them, as distinct canonical labels."""
    if isinstance(values, set | frozenset):
        return tuple(in_order(map(canonical, values)))
    if not is_array(values):
        values = [values]
    return tuple(dict.fromkeys(map(canonical, values)))


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Sort distinct labels: numbers first, then text."""
    return sorted(set(labels), key=_sort_key)


def _sort_key(label: Label) -> tuple[int, float, str]:
    if is_number(label):
        return 0, number(label), str(label)
    return 1, 0, str(label)


def read_labels(
    columns: Sequence[Column], most: int | None = None
) -> tuple[list[Indices], list[Label]]:
    """Code columns against one list of labels, in a categorical's order or else sorted.

    Where there may be `most` labels, those that a categorical declares count too, if they fit.
    """
    coded = side_by_side(lambda column: _coded(column, most), columns, len(columns[0].values))
    levels_by_column = [levels for _, levels in coded]
    for column, levels in zip(columns, levels_by_column, strict=True):
        if most is not None and len(levels) > most:
            raise DataError(
                f"There are {len(levels):,} different values in {column.name}, and the limit is "
                f"{most}. Was an id or a time passed in its place?"
            )
    labels_by_column = _spelt_together(levels_by_column)
    labels = _common_order(columns, labels_by_column)

    code_of = {label: code for code, label in enumerate(labels)}
    codes = []
    for (column_codes, _), column_labels in zip(coded, labels_by_column, strict=True):
        common_codes = np.array([code_of[label] for label in column_labels], dtype=np.intp)
        same = np.array_equal(common_codes, np.arange(len(common_codes)))
        codes.append(column_codes if same else lookup(common_codes, column_codes, missing=-1))

    _check_case(columns, codes, labels)
    if not any(column.categorical for column in columns):
        source = " and ".join(column.name for column in columns)
        warn_of_lookalikes(labels, source, "different labels")
    return codes, labels


def _coded(column: Column, most: int | None) -> tuple[Indices, Array]:
    """Return a column's own codes and levels."""
    if _holds_small_codes(column):
        occurs = np.bincount(column.values) > 0
        code_of_value = np.cumsum(occurs, dtype=np.intp) - 1
        return code_of_value.take(column.values), np.flatnonzero(occurs)
    all_levels_fit = most is not None and column.levels is not None and len(column.levels) <= most
    return column.coded(declared=all_levels_fit)


def _holds_small_codes(column: Column) -> bool:
    values = column.values
    if column.levels is not None or values.dtype != np.intp or not len(values):
        return False
    # Read as unsigned, a negative number is huge.
    return not column.missing.any() and bool(values.view(np.uintp).max() < _SMALL_CODES)


def _spelt_together(levels_by_column: Sequence[Array]) -> list[list[Label]]:
    """Return each column's levels as labels, whose spelling depends on all the columns."""
    spelt = iter(as_spelt([level for levels in levels_by_column for level in levels]))
    return [list(islice(spelt, len(levels))) for levels in levels_by_column]


def _common_order(
    columns: Sequence[Column], labels_by_column: Sequence[list[Label]]
) -> list[Label]:
    """Return each label once: those of categoricals in their order, then the rest sorted."""
    declared: list[Label] = []
    for column, labels in zip(columns, labels_by_column, strict=True):
        if column.categorical:
            declared += labels
    return list(dict.fromkeys(declared + in_order(chain.from_iterable(labels_by_column))))


def _check_case(columns: Sequence[Column], codes: Sequence[Indices], labels: list[Label]) -> None:
    """Refuse two labels that differ only in case, if both occur."""
    if not case_twins(labels):
        return
    used = np.unique(np.concatenate(codes))
    twins = case_twins(labels[code] for code in used[used >= 0])
    if not twins:
        return
    for column, column_codes in zip(columns, codes, strict=True):
        rows = column_codes == labels.index(twins[1])
        if rows.any():
            refuse_twins(column, rows, twins)


def read_states(columns: Sequence[Column]) -> tuple[list[Indices], list[Label]]:
    """Code columns of states or causes, of which there is a limited number."""
    codes, labels = read_labels(columns, limits.STATES)
    check_state_count(len(labels), " and ".join(column.name for column in columns))
    return codes, labels


def check_state_count(count: int, source: str) -> None:
    """Refuse more states than the kernels can tell apart."""
    if count > limits.STATES:
        raise DataError(f"There are {count:,} states in {source}; the limit is {limits.STATES}.")


def refuse_twins(column: Column, rows: Mask | Indices, twins: tuple[str, str]) -> None:
    """Raise the error for labels that differ only in case."""
    column.fail(
        rows,
        f"has {twins[1]!r}, which differs only in case from {twins[0]!r},",
        "Use one spelling, or rename one if they are different things.",
    )


def warn_of_lookalikes(labels: Iterable[Any], source: str, taken_as: str) -> None:
    """Warn of text that may be one label spelt twice: "1.1" and "1.10", or "dead" and "dead."."""
    seen: dict[object, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        bare = _bare(label)
        if bare != "" and seen.setdefault(bare, label) != label:
            warn(
                f"{seen[bare]!r} and {label!r} in {source} are taken as {taken_as}. Use one "
                "spelling if they are the same, or make the column categorical if they are not."
            )
            return


def _bare(text: str) -> object:
    """Return what lookalikes have in common: their number, or their text without decoration."""
    if not is_number(text):
        return _DECORATION.sub("", unicodedata.normalize("NFKC", text))
    return text if is_padded(text) else number(text)


def find(label: Any, labels: Sequence[Label], noun: str = "state") -> int:
    """Return the position of a label, or say which ones exist."""
    position = match(label, labels)
    if position is None:
        label = canonical(label)
        raise DataError(
            f"There is no {noun} {show(label)}.{suggestion(label, labels)} "
            f"The {noun}s are {listing(labels, 20) or 'none'}."
        )
    return position


def level_label(labels: Mapping[Any, str], columns: Collection[Any], level: Any) -> str:
    """Return a level or a state by a key of `labels`: (column, level), or else the level alone."""
    shown = show(level) if isinstance(level, float) else str(level)
    of_columns = {
        key[1]: x for key, x in labels.items() if isinstance(key, tuple) and key[0] in columns
    }
    plain = {key: x for key, x in labels.items() if not isinstance(key, tuple)}
    for key, label in chain(of_columns.items(), plain.items()):
        if key == shown or match(key, [level]) is not None:
            return label
    return shown


def without_numbers(
    labels: Mapping[Any, str], taken: Sequence[Label] | None = None
) -> dict[Any, str]:
    """Leave out the keys that are plain numbers, or those of them that are `taken` by states."""
    return {
        key: label
        for key, label in labels.items()
        if not (is_number(key) and (taken is None or match(key, taken) is not None))
    }


def read_ids(column: Column) -> tuple[Indices, pd.Index]:
    """Number the ids in order of first appearance, -1 where missing. "07" is not "7"."""
    values = column.values
    if column.levels is None:
        if values.dtype.kind == "f":
            _refuse_rounded_ids(column)
        if len(values) and not column.missing.any() and (values[1:] >= values[:-1]).all():
            return _number_sorted_ids(values)

    codes, levels = column.coded()
    kind = pd.api.types.infer_dtype(levels)
    if kind.startswith("mixed"):  # 7 and "7" are one id
        as_text = [level if isinstance(level, str) else str(canonical(level)) for level in levels]
        new_codes, levels = pd.factorize(np.array(as_text, dtype=object))
        codes = lookup(new_codes, codes, missing=-1)
    if column.categorical:  # its codes are in the order of its levels
        present = codes >= 0
        codes[present], order = pd.factorize(codes[present])
        levels = levels[order]
    twins = None if column.levels is None else case_twins(levels)
    if twins:
        warn(
            f"The ids {twins[0]!r} and {twins[1]!r} in {column.name} differ only in case, and "
            "are taken as different. Use one spelling if they are the same."
        )
    return codes, pd.Index(levels, dtype=_TEXT) if kind == "string" else pd.Index(
        levels
    ).infer_objects()


def _refuse_rounded_ids(column: Column) -> None:
    dtype = column.values.dtype
    first_inexact = 2.0 ** (np.finfo(dtype).nmant + 1)
    rounded = (np.abs(column.values) >= first_inexact) & ~column.missing
    if rounded.any():
        column.fail(
            rounded,
            f"holds ids too large for {dtype} to keep every digit",
            "Read the column as text or as 'Int64'.",
        )


def _number_sorted_ids(values: Array) -> tuple[Indices, pd.Index]:
    """Number ids that never decrease by counting their changes, with no hashing."""
    is_first = np.append(True, values[1:] != values[:-1])
    codes = is_first.astype(np.intp)
    codes[0] = 0
    return np.cumsum(codes, out=codes), pd.Index(values.compress(is_first))
