"""Event codes: which values of a column mean an event, and which a censoring."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Array, Mask
from .._errors import DataError, listing, show, suggestion, warn
from .columns import Column, is_number
from .frames import is_array
from .labels import Label, as_labels, match, number, read_labels

SOME_ARE_CENSORED = 20  # among so many subjects, if the codes were read rightly
_CENSORED = re.compile(r"\W*(right.?|admin\w*\W*)?(cens|censor|censored|censoring|cnsr)\W*", re.I)
_PERHAPS_CENSORED = re.compile(
    r".*\bcensor.*|lost.*|ltfu|alive|none|no.?event|event.?free|end.of.study|.*follow.?up"
    r"|last.?(seen|contact|visit|alive).*",
    re.I,
)


def means_censored(label: object) -> bool:
    """Tell whether a label is one of the words by which other tools mark a censoring."""
    return isinstance(label, str) and _CENSORED.fullmatch(label) is not None


def may_mean_censored(label: object) -> bool:
    """Tell whether a label more often marks a censoring than a state that nobody leaves."""
    return label == 0 or (isinstance(label, str) and bool(_PERHAPS_CENSORED.fullmatch(label)))


def censoring_codes(censored: Any) -> tuple[tuple[Label, ...], bool]:
    """Return the codes in `censored`, and whether a blank is among them."""
    given = list(censored) if is_array(censored) else [censored]
    blank = [pd.isna(x) is True or (isinstance(x, str) and not x.strip()) for x in given]
    codes = [x for x, is_blank in zip(given, blank, strict=True) if not is_blank]
    return as_labels(set(codes) if isinstance(censored, set | frozenset) else codes), any(blank)


def listed(codes: Sequence[Label], labels: Sequence[Label], argument: str, column: Column) -> Mask:
    """Tell which labels are among the codes, each of which should occur or be declared."""
    places = [match(code, labels) for code in codes]
    chosen = np.array([place in places for place in range(len(labels))], dtype=bool)
    others = [label for label, taken in zip(labels, chosen, strict=True) if not taken]
    for code in (code for code, place in zip(codes, places, strict=True) if place is None):
        # "cause 3" is no misspelling of "cause 2".
        unlike = [x for x in others if re.sub(r"\d", "", str(x)) != re.sub(r"\d", "", str(code))]
        hint = suggestion(code, unlike) if isinstance(code, str) else ""
        message = (
            f"`{argument}` {'is' if len(codes) == 1 else 'holds'} {show(code)}, which is never in "
            f"{column.name}. It holds {listing(labels, 8)}.{hint}"
        )
        other_kind = labels and all(is_number(label) != is_number(code) for label in labels)
        if hint or (other_kind and not chosen.any()):
            raise DataError(message)
        warn(message)
    return chosen


def read_indicator(column: Column, event_value: Any = None, advice: str | None = None) -> Mask:
    """Return where a 0/1 or boolean column is 1, or where it holds `event_value`."""
    if event_value is None and column.levels is None and column.values.dtype.kind in "biuf":
        event: Mask = column.values == 1
        if (event | (column.values == 0) | column.missing).all():
            return event & ~column.missing
    (codes,), labels = read_labels([column], _limits.STATES)
    if event_value is not None:
        chosen = listed(as_labels(event_value), labels, "event_value", column)
        return np.append(chosen, False)[codes]
    words = [str(number(x) if is_number(x) else x).lower() for x in labels]
    meanings = [{"1": 1, "true": 1, "0": 0, "false": 0}.get(word, -1) for word in words]
    values: Array = np.array([*meanings, 0])[codes]
    if (values < 0).any():
        example = next((x for x in labels if str(x).lower() in ("yes", "dead")), labels[-1])
        column.fail(
            values < 0,
            f"must be 0/1 or boolean, but its codes are {listing(labels, 8)}; the others are",
            advice
            or f"Say which code is the event, as in event_value={show(example)}, or use "
            "History.from_competing_risks if the codes are causes.",
        )
    return np.asarray(values == 1)
