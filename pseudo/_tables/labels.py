"""States, causes, groups, event codes and ids: when two values are the same label."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Array, Indices, Mask
from .._errors import DataError, listing, show, suggestion, warn
from .columns import Column, is_number, plain_text
from .frames import is_array

Label: TypeAlias = Hashable


_PLAIN = re.compile(r"-?(0|[1-9]\d*)(\.\d*[1-9])?")
_DECORATION = re.compile(
    r"\x1b\[[\d;]*m|</?\w+>|\*\*|\s|\.$"
)  # colours, HTML, Markdown and the like
_PADDED = re.compile(r"[+-]?0\d")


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
    numbers = {number(x) for x in values if is_number(x) and not isinstance(x, str)}
    labels = [canonical(x) for x in values]
    labels = [
        number(x) if is_number(x) and not is_padded(x) and number(x) in numbers else x
        for x in labels
    ]
    if not any(isinstance(x, str) and is_number(x) for x in labels):
        return labels
    return [
        x if isinstance(x, str) and label not in numbers else label
        for x, label in zip(values, labels, strict=True)
    ]


def match(value: Any, labels: Sequence[Label]) -> int | None:
    """Return the position of the label that a user means by `value`, if there is one.

    A number may stand for the one text that spells it, and for the one that prints as it.
    """
    wanted = canonical(value)
    for place, label in enumerate(labels):
        if canonical(label) == wanted:
            return place
    if not is_number(wanted) or is_padded(wanted):
        return None
    near = [
        place
        for place, label in enumerate(labels)
        if is_number(label)
        and not (isinstance(value, str) and isinstance(label, str))
        and _prints_as(number(label), number(wanted))
    ]
    return near[0] if len(near) == 1 else None


def _prints_as(exact: float, shown: float) -> bool:
    if isinstance(exact, int):
        return bool(exact == shown) or (isinstance(shown, float) and abs(exact - shown) < 1e-12)
    printed = (f"{exact:.12g}", f"{exact:.7g}", f"{exact:g}", f"{exact:.6f}")
    return abs(exact - shown) <= 1e-12 * abs(exact) or (shown != 0 and shown in map(float, printed))


def as_labels(values: Any) -> tuple[Label, ...]:
    """Return one label, or a collection of them, as distinct canonical labels."""
    if isinstance(values, set | frozenset):
        return tuple(in_order(map(canonical, values)))
    return tuple(dict.fromkeys(map(canonical, values if is_array(values) else [values])))


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Sort distinct labels: numbers first, then text."""
    return sorted(
        set(labels), key=lambda x: (0, number(x), str(x)) if is_number(x) else (1, 0, str(x))
    )


def read_labels(
    columns: Sequence[Column], most: int | None = None
) -> tuple[list[Indices], list[Label]]:
    """Code columns against one list of labels, in a categorical's order or else sorted.

    Where there may be `most` labels, those that a categorical declares count too, if they fit.
    """
    coded = [_coded(column, most) for column in columns]
    for column, (_, levels) in zip(columns, coded, strict=True):
        if most is not None and len(levels) > most:
            raise DataError(
                f"There are {len(levels):,} different values in {column.name}, and the limit is "
                f"{most}. Was an id or a time passed in its place?"
            )
    spelt = iter(as_spelt([level for _, levels in coded for level in levels]))
    found = [[next(spelt) for _ in levels] for _, levels in coded]
    given = [x for column, xs in zip(columns, found, strict=True) if column.categorical for x in xs]
    labels = list(dict.fromkeys(given + in_order(x for xs in found for x in xs)))
    position = {label: code for code, label in enumerate(labels)}
    codes = [
        np.array([*(position[x] for x in xs), -1], dtype=np.intp)[old]
        for xs, (old, _) in zip(found, coded, strict=True)
    ]
    if case_twins(labels):
        used = np.unique(np.concatenate(codes))
        if twins := case_twins(labels[code] for code in used[used >= 0]):
            for column, code in zip(columns, codes, strict=True):
                if (rows := code == position[twins[1]]).any():
                    refuse_twins(column, rows, twins)
    if not any(column.categorical for column in columns):
        warn_of_lookalikes(
            labels, " and ".join(column.name for column in columns), "different labels"
        )
    return codes, labels


def _coded(column: Column, most: int | None) -> tuple[Indices, Array]:
    values = column.values
    small = column.levels is None and values.dtype == np.intp and len(values) > 0
    if small and not column.missing.any() and values.view(np.uintp).max() < 256:
        present = np.bincount(values) > 0  # much faster than hashing
        return (np.cumsum(present, dtype=np.intp) - 1).take(values), np.flatnonzero(present)
    return column.coded(
        most is not None and column.levels is not None and len(column.levels) <= most
    )


def read_states(columns: Sequence[Column]) -> tuple[list[Indices], list[Label]]:
    """Code columns of states or causes, of which there is a limited number."""
    codes, labels = read_labels(columns, _limits.STATES)
    check_state_count(len(labels), " and ".join(column.name for column in columns))
    return codes, labels


def check_state_count(count: int, source: str) -> None:
    """Refuse more states than the kernels can tell apart."""
    if count > _limits.STATES:
        raise DataError(f"There are {count:,} states in {source}; the limit is {_limits.STATES}.")


def case_twins(labels: Iterable[Any]) -> tuple[str, str] | None:
    """Return two labels that differ only in case, if there are any."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and seen.setdefault(label.casefold(), label) != label:
            return seen[label.casefold()], label
    return None


def refuse_twins(column: Column, rows: Mask, twins: tuple[str, str]) -> None:
    """Raise the error for labels that differ only in case."""
    column.fail(
        rows,
        f"has {twins[1]!r}, which differs only in case from {twins[0]!r},",
        "Use one spelling, or rename one if they are different things.",
    )


def warn_of_lookalikes(labels: Iterable[Any], source: str, taken_as: str) -> None:
    """Warn of text that may be one label spelt twice: "1.1" and "1.10", or "dead" and "dead."."""
    seen: dict[object, str] = {}
    for x in (label for label in labels if isinstance(label, str)):
        key: object = _DECORATION.sub("", unicodedata.normalize("NFKC", x))
        if is_number(x):
            key = x if is_padded(x) else number(x)
        if key != "" and seen.setdefault(key, x) != x:
            warn(
                f"{seen[key]!r} and {x!r} in {source} are taken as {taken_as}. Use one spelling if "
                "they are the same, or make the column categorical if they are not."
            )
            return


def find(label: Any, labels: Sequence[Label], noun: str = "state") -> int:
    """Return the position of a label, or say which ones exist."""
    if (place := match(label, labels)) is None:
        label = canonical(label)
        raise DataError(
            f"There is no {noun} {show(label)}.{suggestion(label, labels)} "
            f"The {noun}s are {listing(labels, 20) or 'none'}."
        )
    return place


def read_ids(column: Column) -> tuple[Indices, pd.Index]:
    """Number the ids in order of first appearance, -1 where missing. "07" is not "7"."""
    values = column.values
    if column.levels is None and values.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
        if (rounded := (np.abs(values) >= exact) & ~column.missing).any():
            column.fail(
                rounded,
                f"holds ids too large for {values.dtype} to keep every digit",
                "Read the column as text or as 'Int64'.",
            )
    if column.levels is None and not column.missing.any() and (values[1:] >= values[:-1]).all():
        first = np.append(True, values[1:] != values[:-1])
        codes = first.astype(np.intp)
        codes[0] = 0
        return np.cumsum(codes, out=codes), pd.Index(values.compress(first))
    codes, levels = column.coded()
    if pd.api.types.infer_dtype(levels).startswith("mixed"):
        spelt = np.array([x if isinstance(x, str) else str(canonical(x)) for x in levels], object)
        merged, levels = pd.factorize(spelt)
        codes = np.append(merged, -1)[codes]
    if column.categorical:
        present = codes >= 0
        codes[present], order = pd.factorize(codes[present])
        levels = levels[order]
    if column.levels is not None and (twins := case_twins(levels)):
        warn(
            f"The ids {twins[0]!r} and {twins[1]!r} in {column.name} differ only in case, and "
            "are taken as different. Use one spelling if they are the same."
        )
    return codes, pd.Index(levels).infer_objects()
