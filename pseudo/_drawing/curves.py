"""Curves and points with intervals, and the numbers at risk under them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .common import colour, font_size, legend_above, line, marker, name_axes, room, text, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Titles:
    """The words of a figure: its `axis` of estimates, and each of the `outcomes` by its name."""

    axis: str
    time_unit: str | None
    outcomes: Mapping[str, str] = field(default_factory=dict)
    sloping: Sequence[str] = ()  # the outcomes that change between events

    @property
    def time(self) -> str:
        return "Time" + f" ({self.time_unit})" * bool(self.time_unit)


def draw_curves(
    ax: "Axes", frame: pd.DataFrame, by: Sequence[str], titles: Titles, whole: bool, intervals: bool
) -> None:
    """Draw estimates, a series per group and outcome: step curves with bands, or points."""
    kinds = ["outcome"] if "outcome" in frame else ["from_state", "to_state"]
    named = kinds != ["outcome"] or frame["outcome"].nunique() > 1
    series = list(frame.groupby([*by, *kinds], observed=True, sort=False))
    times = np.zeros(1) if whole else np.unique(frame["at"].to_numpy(np.float64))
    for number, (key, part) in enumerate(series):
        names = [" → ".join(str(titles.outcomes.get(x, x)) for x in key[len(by) :])] * named
        names += [f"{name} = {label}" for name, label in zip(by, key, strict=False)]
        part, label = part.sort_values("at"), text(", ".join(names))
        if not whole:
            draw_points(
                ax, part, number, label, side_by_side(times, number, len(series)), intervals
            )
            continue
        part = part.iloc[thinned(part["at"].to_numpy())]
        step: Any = None if key[-1] in titles.sloping else "post"
        drawstyle = "steps-post" if step else "default"
        ax.plot(part["at"], part["estimate"], drawstyle=drawstyle, label=label, **line(number))
        if intervals:
            draw_band(ax, part, number, len(series), step)
    if whole:
        ax.margins(x=0.02)
    else:
        ax.update_datalim([(0, 0)])  # else the points of a single time would fill the axis
        ax.autoscale_view()
        if len(times) <= 10:
            ax.set_xticks(times)
    name_axes(ax, titles.time, titles.axis)
    if frame["lower"].fillna(frame["estimate"]).min() >= 0:
        ax.set_ylim(bottom=0)
    if len(series) > 1 or named:
        legend_above(ax)


def side_by_side(times: Floats, number: int, count: int) -> float:
    """Return how far a series' points are moved: a small part of the gap to the next time."""
    apart = min(np.diff(times).min(initial=np.inf) / (3 * count), times[-1] / 50)
    return float(apart * (number - (count - 1) / 2))


def draw_points(
    ax: "Axes", part: pd.DataFrame, number: int, label: str, shift: float, intervals: bool = True
) -> None:
    ax.plot(part["at"] + shift, part["estimate"], label=label, **marker(number))
    if intervals:
        ax.vlines(part["at"] + shift, part["lower"], part["upper"], color=colour(number))


def draw_band(ax: "Axes", part: pd.DataFrame, number: int, count: int, step: Any = None) -> None:
    """Shade an interval, the more lightly the more there are."""
    limits, alpha = (part["at"], part["lower"], part["upper"]), min(0.18, 0.5 / count)
    ax.fill_between(*limits, step=step, color=colour(number), alpha=alpha, linewidth=0)


def draw_at_risk(
    ax: "Axes", times: Floats | None, count: Callable[[Floats], list[tuple[str, Floats]]]
) -> None:
    """Write each group's numbers under the ticks, which are put at `times` if those are given."""
    from matplotlib.ticker import MaxNLocator
    from matplotlib.transforms import offset_copy

    size, (first, last), width = font_size(ax), ax.dataLim.intervalx, room(ax)[0]
    if times is None:
        longest = max(len(f"{x[0]:,.0f}") for _, x in count(np.array([first])))
        bins = int(np.clip(0.7 * width / ((0.62 * max(longest, 4) + 1.5) * size), 2, 7))
        ticks = np.asarray(MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]).tick_values(first, last))
        times = ticks[(ticks >= first) & (ticks <= last)]
    ax.set_xticks(times)
    rows, normal = count(times), float(ax.xaxis.label.get_fontsize())
    top = 14 + 2.4 * normal + 0.6 * size  # points under the axis: below its ticks and its title
    style: dict[str, Any] = {"fontsize": size, "va": "center", "clip_on": False}

    def under(transform: Any, x: float, row: float) -> Any:
        return offset_copy(transform, ax.figure.figure, x, -top - 1.35 * size * row, "points")

    ax.text(0, 0, "Number at risk", transform=under(ax.transAxes, 0, 0), weight="bold", **style)
    margin = 6 + 0.31 * size * max(len(f"{x[0]:,.0f}") for _, x in rows)
    named = max(len(label) for label, _ in rows) * 0.56 * size < 0.2 * width
    keyed = len(rows) > 1 and len(rows) == len(ax.get_legend_handles_labels()[0])
    row = 0.0
    for number, (label, numbers) in enumerate(rows):
        row += 1
        if keyed and not named:  # the legend has the long names, so its symbol serves here
            _key(ax, number, under(ax.transAxes, -margin, row), size)
        elif named:
            ax.text(
                0, 0, text(label), transform=under(ax.transAxes, -margin, row), ha="right", **style
            )
        else:
            ax.text(
                0, 0, text(label), transform=under(ax.transAxes, 0, row), style="italic", **style
            )
            row += 1
        place = under(ax.get_xaxis_transform(), 0, row)
        for time, number_at_risk in zip(times, numbers, strict=True):
            ax.text(time, 0, f"{number_at_risk:,.0f}", transform=place, ha="center", **style)


def _key(ax: "Axes", number: int, transform: Any, size: float) -> None:
    """Draw a series' symbol, ending where `transform` puts (0, 0)."""
    from matplotlib.lines import Line2D
    from matplotlib.offsetbox import AnchoredOffsetbox, DrawingArea

    area, points = DrawingArea(2.8 * size, size), ax.lines[0].get_linestyle() == "None"
    xs = [2 * size] if points else [0, 2.8 * size]
    area.add_artist(Line2D(xs, [size / 2] * len(xs), **(marker if points else line)(number)))
    anchor: dict[str, Any] = {"bbox_to_anchor": (0, 0), "bbox_transform": transform}
    box = AnchoredOffsetbox("center right", child=area, pad=0, borderpad=0, frameon=False, **anchor)
    ax.add_artist(box).set_clip_on(False)
