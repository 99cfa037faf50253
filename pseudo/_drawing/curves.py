"""Curves and points, with their intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Floats
from .common import colour, legend_above, line, marker, name_axes, text, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 10  # up to so many requested times get a tick each


@dataclass(frozen=True, kw_only=True)
class Titles:
    """The words of a figure: its `axis` of estimates, and each of the `outcomes` by its name."""

    axis: str
    time_unit: str | None
    outcomes: Mapping[str, str] = field(default_factory=dict)
    sloping: Sequence[str] = ()  # the outcomes that change between events

    @property
    def time(self) -> str:
        return time_title(self.time_unit)


def time_title(unit: str | None) -> str:
    """Return the title of an axis of time."""
    return f"Time ({unit})" if unit else "Time"


def draw_curves(
    ax: "Axes",
    frame: pd.DataFrame,
    by: Sequence[str],
    titles: Titles,
    *,
    whole: bool,
    intervals: bool,
) -> None:
    """Draw estimates, a series per group and outcome: `whole` curves with bands, or points."""
    outcome_columns = ["outcome"] if "outcome" in frame else ["from_state", "to_state"]
    # The axis is named after a single outcome, so the legend need not be.
    name_outcomes = "outcome" not in frame or frame["outcome"].nunique() > 1
    series = []
    for key, estimates in frame.groupby([*by, *outcome_columns], observed=True, sort=False):
        group = dict(zip(by, key, strict=False))
        outcome = key[len(by) :] if name_outcomes else ()
        label = _label(group, outcome, titles)
        series.append(_Series(label, estimates.sort_values("at"), key[-1] in titles.sloping))

    if whole:
        _draw_whole(ax, series, intervals)
    else:
        _draw_at_times(ax, series, np.unique(frame["at"].to_numpy(np.float64)), intervals)
    name_axes(ax, titles.time, titles.axis)
    if frame["lower"].fillna(frame["estimate"]).min() >= 0:
        ax.set_ylim(bottom=0)
    if len(series) > 1 or name_outcomes:
        legend_above(ax)


class _Series(NamedTuple):
    label: str
    estimates: pd.DataFrame  # in the order of time
    sloping: bool


def _label(group: Mapping[str, Any], outcome: Sequence[Any], titles: Titles) -> str:
    """Return a series' name: its outcome or its pair of states, if given, and then its group."""
    parts = []
    if outcome:
        parts.append(" → ".join(str(titles.outcomes.get(name, name)) for name in outcome))
    parts += [f"{column} = {level}" for column, level in group.items()]
    return text(", ".join(parts))


def _draw_whole(ax: "Axes", series: Sequence[_Series], intervals: bool) -> None:
    for number, (label, estimates, sloping) in enumerate(series):
        shown = estimates.iloc[thinned(estimates["at"].to_numpy())]
        drawstyle = "default" if sloping else "steps-post"
        ax.plot(shown["at"], shown["estimate"], drawstyle=drawstyle, label=label, **line(number))
        if intervals:
            draw_band(ax, shown, number, len(series), step=None if sloping else "post")
    ax.margins(x=0.02)


def _draw_at_times(ax: "Axes", series: Sequence[_Series], times: Floats, intervals: bool) -> None:
    for number, (label, estimates, _) in enumerate(series):
        shift = side_by_side(times, number, len(series))
        draw_points(ax, estimates, number, label, shift, intervals=intervals)
    ax.update_datalim([(0, 0)])  # else the points of a single time would fill the axis
    ax.autoscale_view()
    if len(times) <= _MOST_TICKS:
        ax.set_xticks(times)


def side_by_side(times: Floats, number: int, count: int) -> float:
    """Return how far a series' points are moved: a small part of the gap to the next time."""
    smallest_gap = np.diff(times).min(initial=np.inf)
    spacing = min(smallest_gap / (3 * count), times[-1] / 50)
    middle = (count - 1) / 2
    return float(spacing * (number - middle))


def draw_points(
    ax: "Axes",
    estimates: pd.DataFrame,
    number: int,
    label: str,
    shift: float,
    intervals: bool = True,
) -> None:
    """Draw a series as points with bars, moved along the time axis by `shift`."""
    times = estimates["at"] + shift
    ax.plot(times, estimates["estimate"], label=label, **marker(number))
    if intervals:
        ax.vlines(times, estimates["lower"], estimates["upper"], color=colour(number))


def draw_band(
    ax: "Axes",
    estimates: pd.DataFrame,
    number: int,
    count: int,
    step: Literal["post"] | None = None,
) -> None:
    """Shade an interval, the more lightly the more there are."""
    ax.fill_between(
        estimates["at"],
        estimates["lower"],
        estimates["upper"],
        step=step,
        color=colour(number),
        alpha=min(0.18, 0.5 / count),
        linewidth=0,
    )
