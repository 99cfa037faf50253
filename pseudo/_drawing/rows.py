"""Figures with a labelled row for each thing: forests, and the balance of covariates."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arrays import Floats
from .common import (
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

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INDENT = "  "  # of a level under its variable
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
    texts = [wrapped(label, share * width_of(ax), size) for label in labels]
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


def draw_forest(ax: "Axes", rows: pd.DataFrame, heading: str, ratios: bool) -> None:
    """Draw rows of label, bold, estimate, lower, upper and text; NaN where there is no estimate."""
    size = font_size(ax)
    no_effect = 1.0 if ratios else 0.0
    heights = label_rows(ax, rows["label"].tolist(), rows["bold"].tolist(), share=0.3)
    is_estimate = rows["estimate"].notna()
    is_reference = rows["text"] == "Reference"
    estimates = rows[is_estimate]

    ax.axvline(no_effect, color=grey(0.3), linewidth=0.8)
    ax.hlines(heights[is_estimate], estimates["lower"], estimates["upper"], color=colour(0))
    square = 0.55 * size
    ax.plot(estimates["estimate"], heights[is_estimate], "s", color=colour(0), markersize=square)
    references = np.full(is_reference.sum(), no_effect)
    ax.plot(
        references, heights[is_reference], "s", color=grey(0.3), fillstyle="none", markersize=square
    )
    for height, numbers in zip(heights, rows["text"], strict=True):
        ax.annotate(
            numbers,
            xy=(1, height),
            xycoords=ax.get_yaxis_transform(),
            xytext=(6, 0),
            textcoords="offset points",
            va="center",
            fontsize=size,
        )

    ax.set_xlabel(wrapped(f"{heading} (95% CI)", 0.5 * width_of(ax), size), fontsize=size)
    if ratios:
        log_ticks(ax, "x", most=3 if is_narrow(ax) else 6)
    else:
        ax.locator_params(axis="x", nbins=2 if is_narrow(ax) else 5)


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


def draw_balance(ax: "Axes", balance: pd.DataFrame) -> None:
    """Draw each term's largest standardised difference, before weighting and after."""
    largest = balance[["before", "after"]].abs().groupby(balance["term"], sort=False).max()
    labels = [_readable(term) for term in largest.index]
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


def _readable(term: str) -> str:
    """Return "size: >50" for "C(size)[T.>50]"."""
    term = re.sub(r"^[CI]\(([^()]*?)(,.*)?\)(?=\[|$)", r"\1", term)  # C(size, ...) becomes size
    term = term.replace("`", "").replace("np.", "")
    term = re.sub(r"\[(?:T\.)?(.*?)\](?=:|$)", r": \1", term)  # [T.>50] becomes ": >50"
    return term.replace(" ** ", "^")
