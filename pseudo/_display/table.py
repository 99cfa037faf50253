"""Tables for a manuscript: from numbers to text."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd

from pseudo._base.errors import DataError, check_count

from .export import PaperTable
from .report import LARGEST_PLAIN, p_value

_MOST_DECIMALS = 10
_NARROWEST_INTERVAL = 3  # in units of the last decimal that is shown


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float
    is_share: bool = False  # a probability, or a difference of two, which can be in percent

    def decimals(self, percent: bool) -> int:
        """Return as many as tell the limits apart."""
        scale, fewest = (100, 1) if percent and self.is_share else (1, 2)
        width = scale * (self.upper - self.lower)
        needed = math.ceil(math.log10(_NARROWEST_INTERVAL / width)) if 0 < width < math.inf else 0
        return min(max(needed, fewest), _MOST_DECIMALS)

    def text(self, decimals: int, percent: bool) -> str:
        scale = 100 if percent and self.is_share else 1
        estimate, lower, upper = (_rounded(scale * x, decimals) for x in self[:3])
        if math.isnan(self.estimate):
            return "Not estimable"
        return estimate if math.isnan(self.lower) else f"{estimate} ({lower}, {upper})"


class Moment(NamedTuple):
    """A time such as a median, perhaps with limits. It is NaN if the curve does not get there."""

    estimate: float
    lower: float | None = None
    upper: float | None = None

    def decimals(self, percent: bool) -> int:
        sizes = [x for x in self if x is not None and x > 0]
        return _for_digits(3, min(sizes, default=math.inf))

    def text(self, decimals: int, percent: bool) -> str:
        estimate, *limits = (
            "NR" if math.isnan(x) else _rounded(x, decimals) for x in self if x is not None
        )
        return f"{estimate} ({', '.join(limits)})" if limits else estimate


class Fixed(float):
    """A number with two decimals."""


class PValue(float):
    """A number that is written as journals write p-values."""


class Spread(NamedTuple):
    """A mean and its standard deviation. The `least` of those in its row sets the decimals."""

    mean: float
    sd: float
    least: float


class Share(NamedTuple):
    n: float
    share: float


Entry: TypeAlias = Interval | Moment | Spread | Share | float | str | None  # a float is a count


def _for_digits(digits: int, size: float) -> int:
    """Return the decimals that show so many digits of a number of this size."""
    return max(digits - 1 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0


def _rounded(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}" if abs(value) < LARGEST_PLAIN else f"{value:.2e}"


def as_column(
    entries: Sequence[Entry], percent: bool = False, digits: int | None = None
) -> list[str]:
    """Write numbers as a table or a forest plot shows them, all estimates to the same decimal."""
    estimates = [x for x in entries if isinstance(x, Interval | Moment)]
    decimals = (
        max((x.decimals(percent) for x in estimates), default=0) if digits is None else digits
    )

    def text(entry: Entry) -> str:
        match entry:
            case Interval() | Moment():
                return entry.text(decimals, percent)
            case Spread(mean, sd, least) if not math.isnan(mean):
                own = max(_for_digits(2, least), 1) if digits is None else digits
                return f"{_rounded(mean, own)} ({_rounded(sd, own)})".removesuffix(" (nan)")
            case Share(n, share) if not math.isnan(share):
                return f"{n:,.0f} ({100 * share:.1f})"
            case PValue():
                return p_value(entry)
            case float() | int() if not math.isnan(entry):
                return _rounded(entry, 2) if isinstance(entry, Fixed) else f"{entry:,.0f}"
        return entry if isinstance(entry, str) else ""

    return list(map(text, entries))


def paper_table(
    keys: pd.MultiIndex,
    rows: Sequence[Mapping[str, Entry]],
    caption: str | None,
    *,
    percent: bool = False,
    digits: int | None = None,
) -> PaperTable:
    """Return rows of numbers, each by its column's heading, as text."""
    check_format(percent, digits, [entry for row in rows for entry in row.values()])
    columns = {}
    for heading in dict.fromkeys(heading for row in rows for heading in row):
        entries = [row.get(heading) for row in rows]
        texts = as_column(entries, percent, digits)
        kinds = {x.is_share and percent for x in entries if isinstance(x, Interval)}
        if kinds == {True, False}:  # the heading cannot say which are percentages
            texts = list(map(_with_percent_sign, texts, entries))
        columns[in_percent(heading) if kinds == {True} else heading] = texts

    table = PaperTable(columns, keys)
    if table.index.nlevels == 1:
        table.index = table.index.get_level_values(0)
    return table.rename_axis(columns=caption)  # type: ignore[no-any-return]


def _with_percent_sign(text: str, entry: Entry) -> str:
    is_share = isinstance(entry, Interval) and entry.is_share
    return re.sub(r"^[-\d.]+", r"\g<0>%", text) if is_share else text


def in_percent(heading: str) -> str:
    """Return "Estimate, % (95% CI)" for "Estimate (95% CI)"."""
    return re.sub(r"( \([^()]* CI\))?$", r", %\g<0>", heading, count=1)


def check_format(percent: bool, digits: int | None, entries: Sequence[Entry]) -> None:
    if digits is not None:
        check_count("digits", digits, least=0)
    if percent and not any(isinstance(x, Interval) and x.is_share for x in entries):
        raise DataError(
            "`percent` is for probabilities and their differences, and there are none here. Leave "
            "it out."
        )
