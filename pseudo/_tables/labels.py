"""States, causes, groups, event codes and ids: when two values are the same label."""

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


def canonical(value: Any) -> Label:
    """Return the one form of a label: 1, 1.0, "1" and " 1 " are all 1."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)  # type: ignore[no-any-return]
    if isinstance(value, str | bytes):
        value = plain_text(value)
    if not isinstance(value, Hashable):
        raise DataError(f"{show(value)} is not a single label.")
    if not is_number(value):
        return value
    if isinstance(value, int | np.integer | np.bool_) or str(value).isdigit():
        return int(value)  # type: ignore[call-overload,no-any-return]
    number = float(str(value) if isinstance(value, np.floating) else value)  # type: ignore[arg-type]
    return int(number) if number.is_integer() else number


def as_labels(values: Any) -> tuple[Label, ...]:
    """Return one label, or a collection of them, as distinct canonical labels."""
    if isinstance(values, set | frozenset):
        return tuple(in_order(map(canonical, values)))
    return tuple(dict.fromkeys(map(canonical, values if is_array(values) else [values])))


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Sort distinct labels: numbers first, then text."""
    return sorted(set(labels), key=lambda x: (0, x, "") if is_number(x) else (1, 0, str(x)))


def read_labels(
    columns: Sequence[Column], most: int | None = None
) -> tuple[list[Indices], list[Label]]:
    """Code columns against one list of labels, in a categorical's order or else sorted."""
    coded = [column.coded() for column in columns]
    for column, (_, levels) in zip(columns, coded, strict=True):
        if most is not None and len(levels) > most:
            raise DataError(
                f"There are {len(levels):,} different values in {column.name}, and the limit is "
                f"{most}. Was an id or a time passed in its place?"
            )
    found = [[canonical(level) for level in levels] for _, levels in coded]
    given = [x for column, xs in zip(columns, found, strict=True) if column.categorical for x in xs]
    labels = list(dict.fromkeys(given + in_order(x for xs in found for x in xs)))
    position = {label: code for code, label in enumerate(labels)}
    codes = [
        np.array([*(position[x] for x in xs), -1], dtype=np.intp)[old]
        for xs, (old, _) in zip(found, coded, strict=True)
    ]
    if twins := case_twins(labels):
        for column, code in zip(columns, codes, strict=True):
            if (rows := code == position[twins[1]]).any():
                refuse_twins(column, rows, twins)
    return codes, labels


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


def find(label: Any, labels: Sequence[Label], noun: str = "state") -> int:
    """Return the position of a label, or say which ones exist."""
    label = canonical(label)
    if label not in labels:
        raise DataError(
            f"There is no {noun} {show(label)}.{suggestion(label, labels)} "
            f"The {noun}s are {listing(labels, 20) or 'none'}."
        )
    return labels.index(label)


def check_absent(wanted: Label, labels: Sequence[Label], argument: str, column: Column) -> None:
    """React to a code that never occurs: a near miss is an error, anything else a warning."""
    hint = suggestion(wanted, labels) if isinstance(wanted, str) else ""
    message = (
        f"`{argument}` is {show(wanted)}, which is never in {column.name}. "
        f"It holds {listing(labels, 8)}.{hint}"
    )
    if hint or (labels and all(is_number(label) != is_number(wanted) for label in labels)):
        raise DataError(message)
    warn(message)


def read_indicator(column: Column, event_value: Any = None, advice: str | None = None) -> Mask:
    """Return where a 0/1 or boolean column is 1, or where it holds `event_value`."""
    if event_value is None and column.levels is None and column.values.dtype.kind in "biuf":
        event: Mask = column.values == 1
        if (event | (column.values == 0) | column.missing).all():
            return event & ~column.missing
    (codes,), labels = read_labels([column], _limits.STATES)
    if event_value is not None:
        wanted = as_labels(event_value)
        if not set(wanted) & set(labels):
            check_absent(wanted[0], labels, "event_value", column)
        return np.array([*(label in wanted for label in labels), False])[codes]
    meanings = [{"1": 1, "true": 1, "0": 0, "false": 0}.get(str(x).lower(), -1) for x in labels]
    values: Array = np.array([*meanings, 0])[codes]
    if -1 in meanings:
        example = next((x for x in labels if str(x).lower() in ("yes", "dead")), labels[-1])
        column.fail(
            values < 0,
            f"must be 0/1 or boolean, but its codes are {listing(labels, 8)}; the others are",
            advice
            or f"Say which code is the event, as in event_value={show(example)}, or use "
            "History.from_competing_risks if the codes are causes.",
        )
    return np.asarray(values == 1)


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
        return np.cumsum(first) - 1, pd.Index(values[first])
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
