"""How results print, in a terminal and in a notebook."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

DIGITS = 4  # significant, unless more are asked for
_P_VALUES = ("p", "p_value", "p_changing")
_SMALLEST_PLAIN = 1e-5  # smaller numbers get an exponent
_MAX_ROWS = 60  # a longer table is cut,
_CUT_ROWS = 20  # to so many rows
_SMALLEST_P = 0.001  # journals print no smaller one
LARGEST_PLAIN = 1e9  # larger numbers get an exponent


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """A title, named facts, a table and notes. Long tables are cut unless `whole` is set."""

    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame
    notes: Sequence[str] = ()
    whole: bool = True
    digits: int = DIGITS
    keys: Sequence[Any] = ()  # columns that are labels, such as times, and so are not rounded

    def as_text(self) -> str:
        """Return the report as plain text."""
        width = max(map(len, self.facts), default=0) + 1
        facts = [f"{name + ':':{width}} {value}" for name, value in self.facts.items()]
        table = self._shown(aligned=True).to_string(max_rows=self._max_rows())
        table = "\n".join(line.rstrip() for line in table.splitlines())
        parts = ["\n".join([self.title, *facts]), table, "\n".join(self.notes)]
        return "\n\n".join(part for part in parts if part)

    def as_html(self) -> str:
        """Return the report as HTML, with all text escaped."""
        facts = "".join(
            f"<br>{escape(name)}: {escape(value)}" for name, value in self.facts.items()
        )
        table = self._shown(aligned=False).to_html(escape=True, max_rows=self._max_rows())
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><p><b>{escape(self.title)}</b>{facts}</p>{table}{notes}</div>"

    def _shown(self, aligned: bool) -> pd.DataFrame:
        """Return the table with its numbers as text. Of a long one, only the ends are needed."""
        table = pd.DataFrame(self.table)
        if self._max_rows() is not None:
            table = pd.concat([table.head(_CUT_ROWS), table.tail(_CUT_ROWS)])
        table = table.copy()
        for place, name in enumerate(table.columns):
            column = table.iloc[:, place]
            if column.dtype.kind != "f":
                continue
            if name in _P_VALUES:
                texts = list(map(p_value, column))
            elif name in ("at", "landmark", "df", *self.keys):
                texts = [f"{value:.7g}".replace("nan", "") for value in column]
            else:
                texts = [significant(value, self.digits) for value in column]
                texts = _at_the_point(texts) if aligned else texts
            table.isetitem(place, np.array(texts, dtype=object))
        return table

    def _max_rows(self) -> int | None:
        return None if self.whole or len(self.table) <= _MAX_ROWS else _CUT_ROWS

    __repr__ = as_text
    _repr_html_ = as_html


def significant(value: float, digits: int = DIGITS) -> str:
    """Return a number with so many significant digits, or with all that it has before the point."""
    if not math.isfinite(value) or value == 0:
        return f"{value:zg}".replace("nan", "NaN")
    scientific = f"{value:.{digits - 1}e}"
    if not _SMALLEST_PLAIN <= abs(value) < LARGEST_PLAIN:
        return scientific
    exponent = int(scientific.partition("e")[2])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}"


def _at_the_point(texts: Sequence[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points stand under each other."""
    decimals = [len(text) - text.index(".") if "." in text else 0 for text in texts]
    return [text + " " * (max(decimals) - n) for text, n in zip(texts, decimals, strict=True)]


def p_is(value: float) -> str:
    """Return "p = 0.012" or "p < 0.001"."""
    shown = p_value(value)
    return f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"


def p_value(value: float) -> str:
    """Return a p-value as journals print it, and nothing for one that is missing."""
    if math.isnan(value):
        return ""
    return f"<{_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3f}"


class Printable:
    """A result that prints as its report."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
