"""Figures with a labelled row for each thing: forests, and the balance of covariates."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arrays import Floats
from .common import colour, font_size, legend_above, marker, room, text, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def label_rows(ax: "Axes", labels: Sequence[str], bold: Sequence[bool], share: float) -> Floats:
    """Write labels down the left, in this `share` of the width, and return each row's height."""
    size = font_size(ax)
    lines = [wrapped(label, share * room(ax)[0], size) for label in labels]
    spans = np.array([0.35 + 0.65 * (1 + line.count("\n")) for line in lines])
    heights = spans / 2 - np.cumsum(spans)
    # Levels are set in under their variable, if any row is a variable's heading.
    inset = ["  " * (any(bold) and not strong) for strong in bold]
    lines = [space + x.replace("\n", "\n" + space) for space, x in zip(inset, lines, strict=True)]
    ax.set_yticks(heights, lines, fontsize=size, ha="left")
    for tick, strong in zip(ax.get_yticklabels(), bold, strict=True):
        tick.set_fontweight("bold" if strong else "normal")
    widest = max(tick.get_window_extent().width for tick in ax.get_yticklabels())
    ax.tick_params(axis="y", length=0, pad=widest * 72 / ax.figure.dpi + 6)
    ax.tick_params(axis="x", labelsize=size)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.set_ylim(-spans.sum() - 0.1, 0.1)
    return np.asarray(heights)


def height_for(ax: "Axes") -> float:
    """Return the inches that a figure of these labelled rows needs."""
    return 1.0 + float(np.ptp(ax.get_ylim())) * 1.9 * font_size(ax) / 72


def draw_forest(ax: "Axes", rows: pd.DataFrame, heading: str, ratios: bool) -> None:
    """Draw rows of label, bold, estimate, lower, upper and text; NaN where there is no estimate."""
    size, null = font_size(ax), float(ratios)
    heights = label_rows(ax, rows["label"].tolist(), rows["bold"].tolist(), 0.3)
    known, base = rows["estimate"].notna(), (rows["text"] != "") & rows["estimate"].isna()
    ax.axvline(null, color="0.3", linewidth=0.8)
    ax.hlines(heights[known], rows["lower"][known], rows["upper"][known], color=colour(0))
    ax.plot(rows["estimate"][known], heights[known], "s", color=colour(0), markersize=0.55 * size)
    ax.plot(
        [null] * base.sum(),
        heights[base],
        "s",
        color="0.3",
        fillstyle="none",
        markersize=0.55 * size,
    )
    for height, shown in zip(heights, rows["text"], strict=True):
        place = ax.get_yaxis_transform()
        ax.annotate(shown, (1, height), (6, 0), place, "offset points", va="center", fontsize=size)
    ax.set_xlabel(wrapped(f"{heading} (95% CI)", 0.5 * room(ax)[0], size), fontsize=size)
    if ratios:
        log_ticks(ax, "x", 3 if room(ax)[0] < 300 else 6)
    else:
        ax.locator_params(axis="x", nbins=2 if room(ax)[0] < 300 else 5)


def log_ticks(ax: "Axes", which: str, most: int) -> None:
    """Give an axis of ratios a log scale, with at most so many round ticks, 1 among them."""
    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    ladders = [1 + step * np.arange(-9, 10) for step in (0.01, 0.02, 0.05, 0.1)]
    ladders += [
        np.array([0.5, 0.67, 0.8, 1, 1.25, 1.5, 2]),
        np.array([0.33, 0.5, 0.67, 1, 1.5, 2, 3]),
    ]
    ladders += [base ** np.arange(-12.0, 13) for base in (2, 4, 10, 100, 1e6)]
    for ladder in ladders:
        ticks = ladder[(ladder >= low) & (ladder <= high)]
        if len(ticks) <= most and ladder[0] <= low and ladder[-1] >= high:
            break
    axis.set_ticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def draw_balance(ax: "Axes", balance: pd.DataFrame) -> None:
    """Draw each term's largest standardised difference, before weighting and after."""
    largest = balance[["before", "after"]].abs().groupby(balance["term"], sort=False).max()
    heights = label_rows(ax, [*map(_readable, largest.index)], [False] * len(largest), 0.35)
    ax.axvline(0.1, color="0.5", linewidth=0.8, linestyle=":")
    ax.hlines(heights, largest["before"], largest["after"], color="0.75", linewidth=1)
    ax.plot(largest["before"], heights, label="Before weighting", fillstyle="none", **marker(1))
    ax.plot(largest["after"], heights, label="After", clip_on=False, **marker(0))
    several = balance["level"].nunique() > 1
    title = "Largest standardised difference" if several else "Absolute standardised difference"
    ax.set_xlabel(text(title), fontsize=font_size(ax))
    ax.set_xlim(left=-0.03 * ax.get_xlim()[1])
    legend_above(ax)


def _readable(term: str) -> str:
    """Return "size: >50" for "C(size)[T.>50]"."""
    term = (
        re.sub(r"^[CI]\(([^()]*?)(,.*)?\)(?=\[|$)", r"\1", term).replace("`", "").replace("np.", "")
    )
    return re.sub(r"\[(?:T\.)?(.*?)\](?=:|$)", r": \1", term).replace(" ** ", "^")
