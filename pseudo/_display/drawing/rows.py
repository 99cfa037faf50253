"""Figures with a labelled row for each thing: forests, and the balance of covariates."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.types import Floats
from pseudo._display.table import Entry, Interval, as_column

from .common import (
    LETTER_WIDTH,
    POINTS_PER_INCH,
    colour,
    font_size,
    grey,
    is_narrow,
    legend_above,
    marker,
    text,
    width_of,
    wrapped,
)
from .curves import Titles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INDENT = "  "  # of a level under its variable
_GAP = 6.0  # points between the axes and a column of text
_LEAST_SIDE = 0.5  # of the longer side of no effect, if the sides are named
_LEAST_WIDTH = 2.0  # inches, of a forest's axes with the page's margins
_BALANCED = 0.1  # the customary bound on a standardised difference

# Round ticks for an axis of ratios, from the finest to the coarsest. Each ladder holds 1.
_LADDERS = [
    *(1 + step * np.arange(-9, 10) for step in (0.01, 0.02, 0.05, 0.1)),
    np.array([0.5, 0.67, 0.8, 1, 1.25, 1.5, 2]),
    np.array([0.33, 0.5, 0.67, 1, 1.5, 2, 3]),
    *(base ** np.arange(-12.0, 13) for base in (2, 4, 10, 100, 1e6)),
]


def label_rows(ax: "Axes", labels: Sequence[str], bold: Sequence[bool], share: float) -> Floats:
    """Write labels down the left, in this `share` of the width, and return each row's height."""
    size = font_size(ax)
    texts = [
        "\n".join(wrapped(part, share * width_of(ax), size) for part in label.split("\n"))
        for label in labels
    ]
    n_lines = np.array([1 + label.count("\n") for label in texts])
    spans = 0.35 + 0.65 * n_lines  # a row of one line spans 1
    heights = spans / 2 - np.cumsum(spans)  # the rows' middles, downwards from 0
    if any(bold):  # there are headings, and levels are set in under them
        texts = [
            label if is_heading else _indented(label)
            for label, is_heading in zip(texts, bold, strict=True)
        ]

    ax.set_yticks(heights, texts, fontsize=size, ha="left")
    for tick, is_heading in zip(ax.get_yticklabels(), bold, strict=True):
        tick.set_fontweight("bold" if is_heading else "normal")
    # Labels that are aligned on the left must start as far out as the widest is wide.
    widest = max(tick.get_window_extent().width for tick in ax.get_yticklabels())
    ax.tick_params(axis="y", length=0, pad=widest * POINTS_PER_INCH / ax.figure.dpi + 6)
    ax.tick_params(axis="x", labelsize=size)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.set_ylim(-spans.sum() - 0.1, 0.1)
    return np.asarray(heights)


def _indented(label: str) -> str:
    return _INDENT + label.replace("\n", "\n" + _INDENT)


def height_for(ax: "Axes") -> float:
    """Return the inches that a figure of these labelled rows needs."""
    n_rows = float(np.ptp(ax.get_ylim()))
    return 1.0 + n_rows * 1.9 * font_size(ax) / POINTS_PER_INCH


def width_for(ax: "Axes") -> float:
    """Return the inches that leave the axes enough room between their columns of text."""
    texts = (ax.get_tightbbox() or ax.bbox).width - ax.bbox.width
    return float(texts / ax.figure.dpi + _LEAST_WIDTH)


class ForestRow(NamedTuple):
    label: str
    bold: bool = False
    entry: Entry = None  # an interval to draw, or words, which stand on the right
    counts: Sequence[str] = ()  # between the label and the axes


def draw_forest(
    ax: "Axes",
    rows: Sequence[ForestRow],
    *,
    heads: Sequence[str],
    heading: str,
    axis: str,
    ratios: bool,
    percent: bool,
    digits: int | None,
    favours: Sequence[str] | None,
) -> None:
    """Draw the rows under column heads: those of the counts, and the `heading` of the numbers.

    At the width of one column, the counts go under the labels.
    """
    size, no_effect = font_size(ax), 1.0 if ratios else 0.0
    labels = [row.label for row in rows]
    if is_narrow(ax):
        labels = [_with_counts(row, len(heads)) for row in rows]
    heights = label_rows(ax, labels, [row.bold for row in rows], share=0.32)
    if is_narrow(ax):
        _write_counts_head(ax, heads)
    else:
        _write_counts(ax, rows, heights, heads)

    entries = [row.entry for row in rows]
    texts = as_column(entries, percent, digits)
    estimates, lower, upper = np.transpose(
        [
            np.multiply(x[:3], 100 if percent and x.is_share else 1)
            if isinstance(x, Interval)
            else [np.nan] * 3
            for x in entries
        ]
    )
    is_estimate = ~np.isnan(estimates)
    is_reference = np.array([words == "Reference" for words in texts])
    ax.axvline(no_effect, color=grey(0.3), linewidth=0.8)
    ax.hlines(heights[is_estimate], lower[is_estimate], upper[is_estimate], color=colour(0))
    square = 0.55 * size
    ax.plot(estimates[is_estimate], heights[is_estimate], "s", color=colour(0), markersize=square)
    references = np.full(is_reference.sum(), no_effect)
    ax.plot(
        references, heights[is_reference], "s", color=grey(0.3), fillstyle="none", markersize=square
    )
    for height, words in zip(heights, texts, strict=True):
        _write(ax, words, side=1, shift=_GAP, height=height)
    widest = LETTER_WIDTH * size * max(map(len, texts))
    if LETTER_WIDTH * size * len(heading) > 1.05 * widest:  # the level then gets a line of its own
        name, bracket, level = heading.rpartition(" (")
        heading = f"{wrapped(name, 1.1 * widest, size)}\n{bracket.strip()}{level}"
    _write(ax, heading, side=1, shift=_GAP, height=None)

    ax.set_xlabel(wrapped(axis, 0.5 * width_of(ax), size), fontsize=size)
    if ratios:
        log_ticks(ax, "x", most=3 if is_narrow(ax) else 5)
    else:
        ax.locator_params(
            axis="x", nbins=2 if is_narrow(ax) else 4, min_n_ticks=2 if is_narrow(ax) else 3
        )
    if favours is not None:
        _write_sides(ax, favours, no_effect)


def _write_sides(ax: "Axes", favours: Sequence[str], no_effect: float) -> None:
    """Say under the ticks whom each side of no effect favours, and see that both sides show."""
    scale, size = ax.xaxis.get_transform(), font_size(ax)
    low, middle, high = scale.transform(np.array([ax.get_xlim()[0], no_effect, ax.get_xlim()[1]]))
    reach = _LEAST_SIDE * max(middle - low, high - middle)
    ax.set_xlim(
        *scale.inverted().transform(np.array([min(low, middle - reach), max(high, middle + reach)]))
    )

    texts = [wrapped(f"Favours {name}", 0.22 * width_of(ax), size) for name in favours]
    for words, side in zip((f"← {texts[0]}", f"{texts[1]} →"), (-1, 1), strict=True):
        ax.annotate(
            words,
            xy=(no_effect, 0),
            xycoords=ax.get_xaxis_transform(),
            xytext=(side * _GAP, -_GAP - 1.5 * size),
            textcoords="offset points",
            ha="right" if side < 0 else "left",
            va="top",
            fontsize=size,
        )
    ax.xaxis.labelpad += 1.25 * size * (1 + max(x.count("\n") for x in texts)) + 2


def _with_counts(row: ForestRow, n_heads: int) -> str:
    counts = (" v " if n_heads > 1 else "").join(filter(None, row.counts))
    return f"{row.label}\n{counts}" if counts else row.label


def _write_counts_head(ax: "Axes", heads: Sequence[str]) -> None:
    if heads:
        names = [head.rpartition("\n") for head in heads]
        head = "\n".join(filter(None, [" v ".join(x for x, _, _ in names if x), names[0][2]]))
        _write(ax, text(head), side=0, shift=-_label_pad(ax), height=None)


def _write_counts(
    ax: "Axes", rows: Sequence[ForestRow], heights: Floats, heads: Sequence[str]
) -> None:
    """Write the columns from the right, and move the labels out of their way."""
    shift = -_GAP
    for place in reversed(range(len(heads))):
        written = [_write(ax, text(heads[place]), side=0, shift=shift, height=None, align="right")]
        for height, row in zip(heights, rows, strict=True):
            if row.counts:
                cell = row.counts[place]
                written.append(_write(ax, cell, side=0, shift=shift, height=height, align="right"))
        widest = max(cell.get_window_extent().width for cell in written)
        shift -= widest * POINTS_PER_INCH / ax.figure.dpi + 1.5 * _GAP
    ax.tick_params(axis="y", pad=_label_pad(ax) - shift - _GAP)


def _label_pad(ax: "Axes") -> float:
    """Return how far to the left of the axes the labels begin, in points."""
    return float(ax.yaxis.get_tick_params()["pad"])


def _write(
    ax: "Axes", words: str, *, side: int, shift: float, height: float | None, align: str = "left"
) -> Any:
    """Write beside the axes, at a row's height, or without one as a head above the rows."""
    is_head = height is None
    return ax.annotate(
        words,
        xy=(side, 1 if height is None else height),
        xycoords=ax.transAxes if is_head else ax.get_yaxis_transform(),
        xytext=(shift, 2 if is_head else 0),
        textcoords="offset points",
        ha=align,
        va="bottom" if is_head else "center",
        fontsize=font_size(ax),
        weight="bold" if is_head else "normal",
    )


def log_ticks(ax: "Axes", which: str, most: int) -> None:
    """Give an axis of ratios a log scale, with at most so many round ticks, 1 among them."""
    if which == "x":
        ax.set_xscale("log")
    else:
        ax.set_yscale("log")
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    for ladder in _LADDERS:  # if none serves, the coarsest stays
        ticks = ladder[(ladder >= low) & (ladder <= high)]
        covers_axis = ladder[0] <= low and ladder[-1] >= high
        if covers_axis and len(ticks) <= most:
            break
    axis.set_ticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def draw_balance(ax: "Axes", balance: pd.DataFrame, titles: Titles) -> None:
    """Draw each term's largest standardised difference, before weighting and after."""
    largest = balance[["before", "after"]].abs().groupby(balance["term"], sort=False).max()
    labels = [_readable(term, titles) for term in largest.index]
    heights = label_rows(ax, labels, bold=[False] * len(labels), share=0.35)
    ax.axvline(_BALANCED, color=grey(0.5), linewidth=0.8, linestyle=":")
    ax.hlines(heights, largest["before"], largest["after"], color=grey(0.75), linewidth=1)
    ax.plot(largest["before"], heights, label="Before weighting", fillstyle="none", **marker(1))
    ax.plot(largest["after"], heights, label="After", clip_on=False, **marker(0))
    several = balance["level"].nunique() > 1
    title = "Largest standardised difference" if several else "Absolute standardised difference"
    ax.set_xlabel(text(title), fontsize=font_size(ax))
    ax.set_xlim(left=-0.03 * ax.get_xlim()[1])
    legend_above(ax)


def _readable(term: str, titles: Titles) -> str:
    """Return "size: >50" for "C(size)[T.>50]", with any new names."""

    def of_factor(found: re.Match[str]) -> str:
        name = re.sub(r"^[CI]\(([^()]*?)(,.*)?\)$", r"\1", found[1]).replace(
            "`", ""
        )  # C(size, ...)
        plain = re.sub(r"[A-Za-z_]\w*", lambda x: titles.name(x[0]), name.replace("np.", ""))
        words = titles.labels.get(found[1]) or titles.labels.get(name) or plain.replace(" ** ", "^")
        return words if found[2] is None else f"{words}: {titles.level(name, found[2])}"

    return re.sub(r"([^:\[]+)(?:\[(?:T\.)?(.*?)\](?=:|$))?", of_factor, term)
