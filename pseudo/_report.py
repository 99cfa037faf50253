"""How results print, in a terminal and in a notebook."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

_FORMAT = "{:.7g}".format
_MAX_ROWS = 60  # a longer table is cut,
_CUT_ROWS = 20  # to so many rows
_SMALLEST_P = 0.001  # journals print no smaller one
_FEWEST_DECIMALS = 2
_MOST_DECIMALS = 10
_NARROWEST_INTERVAL = 3  # in units of the last decimal that is shown
_LARGEST_PLAIN = 1e9  # larger numbers get an exponent


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """A title, named facts, a table and notes. Long tables are cut unless `whole` is set."""

    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame
    notes: Sequence[str] = ()
    whole: bool = True

    def as_text(self) -> str:
        """Return the report as plain text."""
        width = max(map(len, self.facts), default=0) + 1
        facts = [f"{name + ':':{width}} {value}" for name, value in self.facts.items()]
        table = self.table.to_string(float_format=_FORMAT, max_rows=self._max_rows())
        parts = ["\n".join([self.title, *facts]), table, "\n".join(self.notes)]
        return "\n\n".join(part for part in parts if part)

    def as_html(self) -> str:
        """Return the report as HTML, with all text escaped."""
        facts = "".join(
            f"<br>{escape(name)}: {escape(value)}" for name, value in self.facts.items()
        )
        table = self.table.to_html(float_format=_FORMAT, escape=True, max_rows=self._max_rows())
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><p><b>{escape(self.title)}</b>{facts}</p>{table}{notes}</div>"

    def _max_rows(self) -> int | None:
        return None if self.whole or len(self.table) <= _MAX_ROWS else _CUT_ROWS

    __repr__ = as_text
    _repr_html_ = as_html


def p_value(value: float) -> str:
    """Return a p-value as journals print it, and nothing for one that is missing."""
    if math.isnan(value):
        return ""
    return f"<{_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3f}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Return "1.27 (1.01, 1.59)", with more decimals if two would not tell the limits apart."""
    if math.isnan(estimate):
        return "Not estimable"
    if math.isnan(lower):
        return _rounded(estimate, _FEWEST_DECIMALS)
    decimals = _decimals_for(upper - lower)
    interval = f"{_rounded(lower, decimals)}, {_rounded(upper, decimals)}"
    return f"{_rounded(estimate, decimals)} ({interval})"


def _decimals_for(width: float) -> int:
    for decimals in range(_FEWEST_DECIMALS, _MOST_DECIMALS):
        too_narrow = 0 < width < _NARROWEST_INTERVAL * 10.0**-decimals
        if not too_narrow:
            return decimals
    return _MOST_DECIMALS


def _rounded(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}" if abs(value) < _LARGEST_PLAIN else f"{value:.2e}"


class Printable:
    """A result that prints as its report."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
