"""Figures of a history."""

from typing import TYPE_CHECKING

import numpy as np

from pseudo._base.errors import DataError
from pseudo._base.types import ColumnLike
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    grey,
    legend_above,
    legend_of_figure,
    name_axes,
    name_panel,
    panels,
    text,
    thinned,
)
from pseudo._display.drawing.curves import time_title
from pseudo._estimation.estimators.curves import event_times, linear_curves
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_groups, samples_of
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.outcomes.quantities import Linear

from ._diagram import draw_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = (3.3, 2.8)  # inches
# These tell the states apart in grey.
_HATCHES = ("", "///", "...", "\\\\\\", "xxx", "|||", "ooo", "---")


def stacked(history: History, *, by: ColumnLike | None = None, ax: "Axes | None" = None) -> "Axes":
    """Stack the state occupation probabilities over time.

    The absorbing states lie on top, in grey.

    Parameters
    ----------
    history : History
        The subjects' paths through the states.
    by : str, array or list, optional
        Columns whose groups each get a panel, in a new figure.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the first of several.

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
    groups = read_groups(cohort, by)
    samples = samples_of(cohort, groups)
    if len(samples) == 1:
        with fitted_in(axes(ax), grow=ax is None) as ax:
            _draw_stack(ax, cohort, samples[0])
            legend_above(ax)
        return ax
    if ax is not None:
        raise DataError("Each group needs a panel. Leave `ax` out, or draw a history.subset on it.")
    all_axes = panels(len(samples), _PANEL, share_y=True)
    for panel, sample in zip(all_axes, samples, strict=True):
        _draw_stack(panel, cohort, sample)
        panel.set_xlim(cohort.origin, max(each.end for each in samples))
        labels = (f"{name} = {values[sample.group]}" for name, values in groups.labels.items())
        name_panel(panel, ", ".join(labels))
    legend_of_figure(all_axes)
    return all_axes[0]


def _draw_stack(ax: "Axes", cohort: Cohort, sample: Sample) -> None:
    times = event_times(sample)
    times = times[thinned(times)]
    order = np.argsort(cohort.absorbing, kind="stable")
    parts = [Linear.occupation(state) for state in np.eye(len(order), dtype=bool)[order]]
    n_absorbing = int(cohort.absorbing.sum())
    n_transient = len(order) - n_absorbing
    palenesses = np.linspace(0.88, 0.62, n_absorbing)[::-1]
    areas = ax.stackplot(
        times,
        linear_curves(sample, parts, times)[0],  # [state, time]
        labels=[text(cohort.states[state]) for state in order],
        colors=[*map(colour, range(n_transient)), *map(grey, palenesses)],
        step="post",
        edgecolor=grey(1.0),
        linewidth=0.4,
    )
    for number, area in enumerate(areas[:n_transient]):
        area.set_hatch(_HATCHES[number % len(_HATCHES)])
    name_axes(ax, time_title(cohort.clock.unit), "Probability")
    ax.set_ylim(0, 1)
    ax.margins(x=0)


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
