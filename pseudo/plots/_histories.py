"""Figures of a history."""

from typing import TYPE_CHECKING

import numpy as np

from .._drawing.common import axes, colour, fitted_in, grey, legend_above, name_axes, text, thinned
from .._drawing.curves import time_title
from .._estimators.curves import event_times, linear_curves
from .._history.groups import Groups, samples_of
from .._history.history import History, cohort_of
from .._outcomes.quantities import Linear
from ._diagram import draw_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These tell the states apart in grey.
_HATCHES = ("", "///", "...", "\\\\\\", "xxx", "|||", "ooo", "---")


def stacked(history: History, *, ax: "Axes | None" = None) -> "Axes":
    """Stack the state occupation probabilities over time.

    Parameters
    ----------
    history : History
        The subjects' paths through the states.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    pseudo.estimate : The same probabilities as numbers, with intervals and by group.
    diagram : The states and the transitions between them.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> pseudo.plots.stacked(history).get_ylabel()
    'Probability'
    """
    cohort = cohort_of(history)
    (sample,) = samples_of(cohort, Groups(None, {}))
    times = event_times(sample)
    times = times[thinned(times)]
    parts = [Linear.occupation(state) for state in np.eye(len(cohort.states), dtype=bool)]
    probabilities = linear_curves(sample, parts, times)[0]  # [state, time]
    with fitted_in(axes(ax), grow=ax is None) as ax:
        areas = ax.stackplot(
            times,
            probabilities,
            labels=[text(state) for state in cohort.states],
            colors=[colour(number) for number in range(len(parts))],
            step="post",
            edgecolor=grey(1.0),
            linewidth=0.4,
        )
        for number, area in enumerate(areas):
            area.set_hatch(_HATCHES[number % len(_HATCHES)])
        name_axes(ax, time_title(cohort.time_unit), "Probability")
        ax.set_ylim(0, 1)
        ax.margins(x=0)
        legend_above(ax)
    return ax


def diagram(history: History, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the states, and the transitions between them with their counts.

    Absorbing states have a heavy outline. Transitions from a state to itself are counted in its
    box.

    Parameters
    ----------
    history : History
        The subjects' paths through the states.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    pseudo.History.transitions : The same counts as a table.
    stacked : The probability of each state over time.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> ax = pseudo.plots.diagram(history)
    """
    cohort = cohort_of(history)
    ax = axes(ax)
    counts = history.transitions().to_numpy()[:, :-1]  # the last column counts the censored
    draw_diagram(ax, cohort.states, counts, cohort.absorbing)
    return ax
