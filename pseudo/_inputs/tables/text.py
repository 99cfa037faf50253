"""Text: its codes, its tidy form, and twins in case. A million ids are looked at as one string."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.types import Indices
from pseudo._kernels import _numbering

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u00ad\u200b\u2060\ufeff"))
_MOST_ROWS = 2**31  # that the kernel can number


def text_codes(column: Any, n_rows: int) -> tuple[Indices, list[str]] | None:
    """Return the codes and the distinct values of text, in Arrow's form or as Python's objects."""
    if n_rows >= _MOST_ROWS:
        return None
    if hasattr(column, "__arrow_c_stream__"):
        return _numbering.of_text(column.__arrow_c_stream__(), n_rows)
    if isinstance(column, np.ndarray) and column.dtype == object:
        with suppress(UnicodeEncodeError):
            return _numbering.of_objects(np.ascontiguousarray(column), pd.NA)
    return None


def plain_text(value: str | bytes) -> str:
    """Return text as it looks: with single plain spaces, none at the ends, and nothing invisible.

    Bytes are UTF-8, or failing that Latin-1.
    """
    if isinstance(value, bytes):
        try:
            return plain_text(value.decode())
        except UnicodeDecodeError:
            return plain_text(value.decode("latin-1"))
    if not (value.isascii() and value.isprintable()):
        value = unicodedata.normalize("NFC", value.translate(_INVISIBLE))
    return " ".join(value.split())


def are_binary(values: list[Any]) -> bool:
    """Tell whether they are keys of bytes, which must not be tidied as text is."""
    return any(isinstance(x, bytes) and _CONTROL.search(x.rstrip(b"\0 ")) for x in values)


def are_plain(values: list[Any]) -> bool:
    """Tell whether all are surely text that is not blank, and that `plain_text` leaves as it is."""
    try:
        joined = "|".join(["", *values, ""])
    except TypeError:
        return False
    if not joined.isascii() or "||" in joined:
        return False
    letters = np.frombuffer(joined.encode(), np.uint8)
    if letters.min() < ord(" ") or letters.max() > ord("~"):
        return False
    return " " not in joined or not any(gap in joined for gap in ("  ", "| ", " |"))


def case_twins(labels: Iterable[Any]) -> tuple[str, str] | None:
    """Return two labels that differ only in case, if there are any."""
    labels = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if _surely_no_twins(labels):
        return None
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and seen.setdefault(label.casefold(), label) != label:
            return seen[label.casefold()], label
    return None


def _surely_no_twins(labels: list[Any]) -> bool:
    try:
        joined = "\0".join(labels)
    except TypeError:
        return False
    if joined.isascii():
        letters = np.frombuffer(joined.encode(), np.uint8)
        if not all((letters - np.uint8(ord(a)) < 26).any() for a in "aA"):  # all are in one case
            return True
    folded = joined.casefold().split("\0")
    return len(set(folded)) == len(folded)
