"""Curves, points and traces, with their intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.types import Floats
from pseudo._display.report import p_is

from .common import (
    colour,
    grey,
    is_narrow,
    legend_above,
    legend_of_figure,
    line,
    marker,
    name_axes,
    name_panel,
    panels,
    text,
    thinned,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 10  # up to so many requested times get a tick each

_PANEL = (3.3, 2.6)  # inches
_POINTWISE = 1.96


@dataclass(frozen=True, kw_only=True)
class Titles:
    """The words of a figure: its `axis` of estimates, and each of the `outcomes` by its name."""

    axis: str
    time_unit: str | None
    outcomes: Mapping[Any, str]  # and states
    sloping: Sequence[str]  # the outcomes that change between events
    labels: Mapping[Any, str]  # the user's
    level: Callable[[Any, Any], str]  # from a column and its level

    def name(self, column: Any) -> str:
        return self.labels.get(column, str(column))

    def group(self, column: Any, level: Any) -> str:
        """Return "sex = 1", or a level's own label alone."""
        label = self.level(column, level)
        is_named = label in self.labels.values() or (
            column in self.labels and isinstance(level, str)
        )
        return label if is_named else f"{self.name(column)} = {label}"

    def time(self, noun: str = "Time") -> str:
        key = "landmark" if noun == "Landmark" else "at"
        return self.labels.get(key) or time_title(self.time_unit, noun)


def time_title(unit: str | None, noun: str = "Time") -> str:
    """Return the title of an axis of time."""
    return f"{noun} ({unit})" if unit else noun


def draw_curves(
    ax: "Axes",
    frame: pd.DataFrame,
    by: Sequence[str],
    titles: Titles,
    *,
    whole: bool,
    intervals: bool,
    until: float = np.inf,
    censorings: Sequence[Floats] | None = None,
    legend: bool = True,
) -> None:
    """Draw estimates, a series per group and outcome: `whole` curves with bands, or points.

    `censorings` holds the times of each group's marks. If there are several groups and outcomes,
    a group keeps its colour, and an outcome its dashes.
    """
    outcome_columns = ["outcome"] if "outcome" in frame else ["from_state", "to_state"]
    # The axis is named after a single outcome, so the legend need not be.
    name_outcomes = "outcome" not in frame or frame["outcome"].nunique() > 1
    curves = dict(list(frame.groupby([*by, *outcome_columns], observed=True, sort=False)))
    groups = list(dict.fromkeys(key[: len(by)] for key in curves))
    outcomes = list(dict.fromkeys(key[len(by) :] for key in curves))
    in_short = is_narrow(ax) or not legend  # the legend's title then names the columns
    series = []
    for number, (key, estimates) in enumerate(curves.items()):
        group, outcome = key[: len(by)], key[len(by) :]
        levels = list(map(titles.level if in_short else titles.group, by, group))
        is_crossed = len(groups) > 1 and len(outcomes) > 1
        series.append(
            _Series(
                label=_label(levels, outcome if name_outcomes else (), titles),
                estimates=estimates.sort_values("at"),
                sloping=key[-1] in titles.sloping,
                colour=groups.index(group) if is_crossed else number,
                pattern=outcomes.index(outcome) if is_crossed else number,
                marks=None if censorings is None else censorings[groups.index(group)],
            )
        )

    if whole:
        _draw_whole(ax, series, intervals, until)
    else:
        series = [x._replace(estimates=x.estimates[x.estimates["at"] <= until]) for x in series]
        times = np.unique(frame["at"].to_numpy(np.float64))
        _draw_at_times(ax, series, times[times <= until], intervals)
    name_axes(ax, titles.time(), titles.axis)
    if legend:
        start_at_zero(ax)
    if legend and (len(series) > 1 or name_outcomes):
        legend_above(ax, ", ".join(map(titles.name, by)) if in_short and by else None)


def start_at_zero(ax: "Axes") -> None:
    """Let the axis of the estimates begin at 0, unless something that shares it is negative."""
    if all(other.dataLim.y0 >= 0 for other in ax.get_shared_y_axes().get_siblings(ax)):
        ax.set_ylim(bottom=0)


class _Series(NamedTuple):
    label: str
    estimates: pd.DataFrame  # in the order of time
    sloping: bool
    colour: int
    pattern: int
    marks: Floats | None


def _label(group: Sequence[Any], outcome: Sequence[Any], titles: Titles) -> str:
    """Return a series' name: its outcome or its pair of states, if given, and then its group."""
    parts = []
    if outcome:
        parts.append(" → ".join(str(titles.outcomes.get(name, name)) for name in outcome))
    return text(", ".join([*parts, *map(str, group)]))


def _draw_whole(ax: "Axes", series: Sequence[_Series], intervals: bool, until: float) -> None:
    for each in series:
        estimates = _up_to(each.estimates, until, each.sloping)
        shown = estimates.iloc[thinned(estimates["at"].to_numpy())]
        style = {**line(each.pattern), "color": colour(each.colour)}
        drawstyle = "default" if each.sloping else "steps-post"
        ax.plot(shown["at"], shown["estimate"], drawstyle=drawstyle, label=each.label, **style)
        if intervals:
            draw_band(ax, shown, each.colour, len(series), step=None if each.sloping else "post")
        if each.marks is not None:
            times = each.marks[each.marks <= until]
            times = times[thinned(times)]
            heights = _values_at(estimates, "estimate", times, each.sloping)
            ax.plot(
                times, heights, "|", color=colour(each.colour), markersize=5, markeredgewidth=0.7
            )
    ax.margins(x=0.02)


def _values_at(curve: pd.DataFrame, column: str, times: Floats, sloping: bool) -> Floats:
    at, values = curve["at"].to_numpy(np.float64), curve[column].to_numpy()
    if sloping:
        return np.asarray(np.interp(times, at, values))
    return np.asarray(values[np.maximum(np.searchsorted(at, times, "right") - 1, 0)])


def _up_to(curve: pd.DataFrame, end: float, sloping: bool) -> pd.DataFrame:
    """Return a curve that ends at a time, unless it ends sooner."""
    if not curve["at"].iloc[0] < end < curve["at"].iloc[-1]:
        return curve[curve["at"] <= end]
    columns = ["estimate", "lower", "upper"]
    last = {name: _values_at(curve, name, np.array([end]), sloping) for name in columns}
    return pd.concat(
        [curve.loc[curve["at"] < end, ["at", *columns]], pd.DataFrame({"at": end, **last})]
    )


def _draw_at_times(ax: "Axes", series: Sequence[_Series], times: Floats, intervals: bool) -> None:
    for number, each in enumerate(series):
        shift = side_by_side(times, number, len(series))
        draw_points(ax, each.estimates, each.colour, each.label, shift, intervals, each.pattern)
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
    pattern: int | None = None,
) -> None:
    """Draw a series as points with bars, moved along the time axis by `shift`."""
    times = estimates["at"] + shift
    style = {**marker(number if pattern is None else pattern), "color": colour(number)}
    ax.plot(times, estimates["estimate"], label=label, **style)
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


def draw_traces(traces: pd.DataFrame, tests: pd.DataFrame, titles: Titles) -> "Axes":
    """Draw z over the landmarks, in a panel for each transition. A state keeps its colour."""
    tests = tests.dropna(subset="p_value")
    states, names = traces["state"].unique().tolist(), titles.outcomes
    all_axes = panels(len(tests), _PANEL, share_y=True)
    for ax, (source, target, _, p) in zip(all_axes, tests.itertuples(index=False), strict=True):
        ax.axhspan(-_POINTWISE, _POINTWISE, color=grey(0.92), linewidth=0)
        ax.axhline(0, color=grey(0.3), linewidth=0.8)
        own = traces[(traces["from_state"] == source) & (traces["to_state"] == target)]
        for state, trace in own.groupby("state", sort=False):
            style = line(states.index(state))
            ax.plot(trace["landmark"], trace["z"], marker=".", label=text(names[state]), **style)
        name_panel(ax, f"{names[source]} → {names[target]}, {p_is(p)}")
        name_axes(ax, titles.time("Landmark"), "Log-rank z")
    legend_of_figure(all_axes, "State at the landmark")
    return all_axes[0]
