"""How results print, in a terminal and in a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

_FORMAT = "{:.7g}".format
_MAX_ROWS = 60


@dataclass(frozen=True, repr=False)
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
        return None if self.whole or len(self.table) <= _MAX_ROWS else 20

    __repr__ = as_text
    _repr_html_ = as_html


def p_value(value: float) -> str:
    """Return a p-value as journals print it."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Return "1.27 (1.01, 1.59)", with more decimals if two would not tell the limits apart."""
    digits = next((x for x in range(2, 10) if not 0 < upper - lower < 3 * 10.0**-x), 10)
    texts = (f"{x:z.{digits}f}" if abs(x) < 1e9 else f"{x:.2e}" for x in (estimate, lower, upper))
    return "{} ({}, {})".format(*texts)


class Printable:
    """A result that prints as its report."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
