"""Event codes: which values of a column mean an event, and which a censoring."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, listing, show, suggestion
from pseudo._base.findings import warn
from pseudo._base.types import Mask

from .columns import Column, is_number, lookup
from .frames import is_array
from .labels import Label, as_labels, match, number, read_labels

SOME_ARE_CENSORED = 20  # among so many subjects, if the codes were read rightly
_CENSORED = re.compile(r"\W*(right.?|admin\w*\W*)?(cens|censor|censored|censoring|cnsr)\W*", re.I)
_PERHAPS_CENSORED = re.compile(
    r".*\bcensor.*|lost.*|ltfu|alive|none|no.?event|event.?free|end.of.study|.*follow.?up"
    r"|last.?(seen|contact|visit|alive).*",
    re.I,
)
_INDICATOR_WORDS = {"1": 1, "true": 1, "0": 0, "false": 0}
_NEITHER = -1  # the meaning of any other word


def means_censored(label: object) -> bool:
    """Tell whether a label is one of the words by which other tools mark a censoring."""
    return isinstance(label, str) and _CENSORED.fullmatch(label) is not None


def may_mean_censored(label: object) -> bool:
    """Tell whether a label more often marks a censoring than a state that nobody leaves."""
    return label == 0 or (isinstance(label, str) and bool(_PERHAPS_CENSORED.fullmatch(label)))


def censoring_codes(censored: Any) -> tuple[tuple[Label, ...], bool]:
    """Return the codes in `censored`, and whether a blank is among them."""
    values = list(censored) if is_array(censored) else [censored]
    codes = [value for value in values if not _is_blank(value)]
    has_blank = len(codes) < len(values)
    if isinstance(censored, set | frozenset):
        return as_labels(set(codes)), has_blank
    return as_labels(codes), has_blank


def _is_blank(value: object) -> bool:
    return pd.isna(value) is True or (isinstance(value, str) and not value.strip())


def listed(codes: Sequence[Label], labels: Sequence[Label], argument: str, column: Column) -> Mask:
    """Tell which labels are among the codes, each of which should occur or be declared."""
    positions = [match(code, labels) for code in codes]
    chosen = np.array([position in positions for position in range(len(labels))], dtype=bool)
    others = [label for label, is_chosen in zip(labels, chosen, strict=True) if not is_chosen]
    verb = "is" if len(codes) == 1 else "holds"
    for code, position in zip(codes, positions, strict=True):
        if position is not None:
            continue
        hint = _spelling_hint(code, others)
        message = (
            f"`{argument}` {verb} {show(code)}, which is never in {column.name}. "
            f"It holds {listing(labels, 8)}.{hint}"
        )
        of_other_kind = labels and all(is_number(label) != is_number(code) for label in labels)
        if hint or (of_other_kind and not chosen.any()):
            raise DataError(message)
        warn(message)
    return chosen


def _spelling_hint(code: Label, labels: Sequence[Label]) -> str:
    """Suggest the label that a code may misspell. "cause 3" is no misspelling of "cause 2"."""
    if not isinstance(code, str):
        return ""
    letters = re.sub(r"\d", "", code)
    return suggestion(code, [label for label in labels if re.sub(r"\d", "", str(label)) != letters])


def read_indicator(column: Column, event_value: Any = None, advice: str | None = None) -> Mask:
    """Return where a 0/1 or boolean column is 1, or where it holds `event_value`."""
    if event_value is None and column.levels is None and column.values.dtype.kind in "biuf":
        event: Mask = column.values == 1
        if (event | (column.values == 0) | column.missing).all():
            return event & ~column.missing
    (codes,), labels = read_labels([column], limits.STATES)
    if event_value is not None:
        chosen = listed(as_labels(event_value), labels, "event_value", column)
        return lookup(chosen, codes, missing=False)

    words = [str(number(label) if is_number(label) else label).lower() for label in labels]
    meanings = np.array([_INDICATOR_WORDS.get(word, _NEITHER) for word in words], dtype=int)
    values = lookup(meanings, codes, missing=0)
    if (values == _NEITHER).any():
        likely_events = (label for label in labels if str(label).lower() in ("yes", "dead"))
        example = next(likely_events, labels[-1])
        remedy = advice or (
            f"Say which code is the event, as in event_value={show(example)}, or use "
            "History.from_competing_risks if the codes are causes."
        )
        problem = f"must be 0/1 or boolean, but its codes are {listing(labels, 8)}; the others are"
        column.fail(values == _NEITHER, problem, remedy)
    return np.asarray(values == 1)
