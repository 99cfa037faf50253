"""Figures of a history."""

from typing import TYPE_CHECKING

import numpy as np

from .._drawing.common import axes, colour, fitted_in, legend_above, name_axes, text, thinned
from .._drawing.curves import Titles
from .._estimators.curves import event_times, linear_curves
from .._history.groups import Groups, samples_of
from .._history.history import History, cohort_of
from .._outcomes.quantities import Linear
from ._diagram import draw_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHES = (
    "",
    "///",
    "...",
    "\\\\\\",
    "xxx",
    "|||",
    "ooo",
    "---",
)  # which tell the states apart in grey


def stacked(history: History, *, ax: "Axes | None" = None) -> "Axes":
    """Stack the state occupation probabilities over time."""
    cohort = cohort_of(history)
    (sample,) = samples_of(cohort, Groups(None, {}))
    times = event_times(sample)
    times = times[thinned(times)]
    parts = [Linear.occupation(state) for state in np.eye(len(cohort.states), dtype=bool)]
    with fitted_in(axes(ax), grow=ax is None) as ax:
        areas = ax.stackplot(
            times,
            linear_curves(sample, parts, times)[0],
            labels=[text(state) for state in cohort.states],
            colors=[colour(number) for number in range(len(parts))],
            step="post",
            edgecolor="white",
            linewidth=0.4,
        )
        for number, area in enumerate(areas):
            area.set_hatch(_HATCHES[number % len(_HATCHES)])
        name_axes(ax, Titles("", cohort.time_unit).time, "Probability")
        ax.set_ylim(0, 1)
        ax.margins(x=0)
        legend_above(ax)
    return ax


def diagram(history: History, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the states, and the transitions between them with their counts."""
    cohort, ax = cohort_of(history), axes(ax)
    draw_diagram(ax, cohort.states, history.transitions().to_numpy()[:, :-1], cohort.absorbing)
    return ax
