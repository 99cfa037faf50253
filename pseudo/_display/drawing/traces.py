"""The traces of the Markov test."""

from typing import TYPE_CHECKING

import pandas as pd

from pseudo._display.report import p_is

from .common import grey, legend_of_figure, line, name_axes, name_panel, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = (3.3, 2.6)  # inches
_POINTWISE = 1.96


def draw_traces(traces: pd.DataFrame, tests: pd.DataFrame, time_unit: str | None) -> "Axes":
    """Draw z over the landmarks, in a panel for each transition. A state keeps its colour."""
    tests = tests.dropna(subset="p_value")
    states = traces["state"].unique().tolist()
    all_axes = panels(len(tests), _PANEL, share_y=True)
    for ax, (source, target, _, p) in zip(all_axes, tests.itertuples(index=False), strict=True):
        ax.axhspan(-_POINTWISE, _POINTWISE, color=grey(0.92), linewidth=0)
        ax.axhline(0, color=grey(0.3), linewidth=0.8)
        own = traces[(traces["from_state"] == source) & (traces["to_state"] == target)]
        for state, trace in own.groupby("state", sort=False):
            style = line(states.index(state))
            ax.plot(trace["landmark"], trace["z"], marker=".", label=text(state), **style)
        name_panel(ax, f"{source} → {target}, {p_is(p)}")
        name_axes(ax, f"Landmark ({time_unit})" if time_unit else "Landmark", "Log-rank z")
    legend_of_figure(all_axes, "State at the landmark")
    return all_axes[0]
