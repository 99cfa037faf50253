"""Figures of a history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pseudo._base.errors import DataError
from pseudo._base.types import Array, ColumnLike, Floats, Mask
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    font_size,
    grey,
    legend_above,
    legend_of_figure,
    name_axes,
    name_panel,
    paler,
    panels,
    text,
    thinned,
    width_of,
    wrapped,
)
from pseudo._display.drawing.curves import Titles
from pseudo._estimation.estimators.curves import event_times, linear_curves
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_groups, samples_of
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._inputs.outcomes.titles import titles_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = (3.3, 2.8)  # inches
# These tell the states apart in grey.
_HATCHES = ("", "", "///", "...", "\\\\\\", "xxx", "|||", "---", "oo", "++", "**")

_BEND = 0.15  # of two arrows that run both ways between two states, so that they lie apart
_ARC_POINTS = 41  # stand for an arrow, when counts are kept clear of it
# The points of an arc's middle half, where its count may go: the nearest to the middle first.
_COUNT_POINTS = sorted(range(10, 31), key=lambda point: abs(point - _ARC_POINTS // 2))
_CLEAR = 0.35  # so far from all else, a count gains nothing by moving further
_ELLIPSE_WIDTH = 1.3  # over its height


def stacked(
    history: History,
    *,
    by: ColumnLike | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack the state occupation probabilities over time.

    The absorbing states lie on top, in grey.

    Parameters
    ----------
    history : History
        The subjects' paths through the states.
    by : str, array or list, optional
        Columns whose groups each get a panel, in a new figure.
    labels : mapping, optional
        New names for states, columns and levels. A key (column, level) renames any level.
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
    titles = titles_of([], cohort.clock.unit, labels, cohort.states)
    if len(samples) == 1:
        with fitted_in(axes(ax), grow=ax is None) as ax:
            _draw_stack(ax, cohort, samples[0], titles)
            legend_above(ax)
        return ax
    if ax is not None:
        raise DataError("Each group needs a panel. Leave `ax` out, or draw a history.subset on it.")
    all_axes = panels(len(samples), _PANEL, share_y=True)
    for panel, sample in zip(all_axes, samples, strict=True):
        _draw_stack(panel, cohort, sample, titles)
        panel.set_xlim(cohort.origin, max(each.end for each in samples))
        name_panel(
            panel, ", ".join(titles.group(x, y[sample.group]) for x, y in groups.labels.items())
        )
    legend_of_figure(all_axes)
    return all_axes[0]


def _draw_stack(ax: Axes, cohort: Cohort, sample: Sample, titles: Titles) -> None:
    times = event_times(sample)
    times = times[thinned(times)]
    order = np.argsort(cohort.absorbing, kind="stable")
    parts = [Linear.occupation(state) for state in np.eye(len(order), dtype=bool)[order]]
    areas = ax.stackplot(
        times,
        linear_curves(sample, parts, times)[0],  # [state, time]
        labels=[text(titles.outcomes[cohort.states[state]]) for state in order],
        step="post",
        linewidth=0.4,
    )
    n_transient = int((~cohort.absorbing).sum())
    for number, area in enumerate(areas):
        # Neighbours differ in darkness, and those that are alike in that differ in their hatching.
        is_dark = number % 2 == 0
        ink = colour(number) if number < n_transient else grey(0.15)
        area.set_facecolor(paler(ink, 0.1 if is_dark else 0.72))
        area.set_edgecolor(grey(1.0) if is_dark else paler(ink, 0.15))
        area.set_hatch(_HATCHES[number % len(_HATCHES)])
    name_axes(ax, titles.time(), "Probability")
    ax.set_ylim(0, 1)
    ax.margins(x=0)


def diagram(
    history: History, *, labels: Mapping[Any, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the states, and the transitions between them with their counts.

    Absorbing states have a heavy outline. Transitions from a state to itself are counted in its
    box.

    Parameters
    ----------
    history : History
        The subjects' paths through the states.
    labels : mapping, optional
        New names for the states.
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
    names = titles_of([], None, labels, cohort.states).outcomes
    draw_diagram(ax, list(names.values()), counts, cohort.absorbing)
    return ax


def draw_diagram(ax: Axes, states: Sequence[object], counts: Array, absorbing: Mask) -> None:
    """Draw the states, and an arrow for each transition that was seen. Counts are by [from, to]."""
    centres = _centres(absorbing)
    boxes = [
        _draw_box(ax, state, centres[h], n_recurrences=counts[h, h], absorbing=absorbing[h])
        for h, state in enumerate(states)
    ]
    _draw_arrows(ax, counts, centres, boxes)
    left, bottom = centres.min(axis=0)
    right, top = centres.max(axis=0)
    ax.set(xlim=(left - 0.35, right + 0.35), ylim=(bottom - 0.2, top + 0.2), aspect="equal")
    ax.set_axis_off()


def _draw_box(ax: Axes, state: object, centre: Floats, n_recurrences: int, absorbing: bool) -> Any:
    """Draw a state, with the count of its transitions to itself, and return its outline."""
    size = font_size(ax)
    label = wrapped(state, 0.2 * width_of(ax), size)
    if n_recurrences:
        label += f"\n↻ {n_recurrences:,}"
    outline = {
        "boxstyle": "round,pad=0.5",
        "fc": grey(1.0),
        "ec": colour(1 if absorbing else 0),
        "lw": 2.5 if absorbing else 1.2,
    }
    x, y = centre
    box = ax.text(x, y, label, ha="center", va="center", zorder=4, fontsize=size, bbox=outline)
    return box.get_bbox_patch()


def _draw_arrows(ax: Axes, counts: Array, centres: Floats, boxes: Sequence[Any]) -> None:
    """Draw each transition h -> k between two states, with its count."""
    transitions = [(h, k) for h, k in np.argwhere(counts) if h != k]
    bends = [_BEND if counts[k, h] else 0.0 for h, k in transitions]
    arcs = [
        _arc(centres[h], centres[k], bend) for (h, k), bend in zip(transitions, bends, strict=True)
    ]
    texts = list(centres)  # where something is written: the boxes, and the counts so far
    for number, (h, k) in enumerate(transitions):
        arrow = {
            "arrowstyle": "-|>",
            "color": grey(0.35),
            "connectionstyle": f"arc3,rad={bends[number]}",
            "patchA": boxes[h],
            "patchB": boxes[k],
        }
        ax.annotate("", xy=centres[k], xytext=centres[h], arrowprops=arrow, zorder=5)
        other_arcs = arcs[:number] + arcs[number + 1 :]
        spot = _clear_spot(arcs[number], np.array(texts), np.vstack([*other_arcs, centres]))
        _draw_count(ax, counts[h, k], spot)
        texts.append(spot)


def _draw_count(ax: Axes, count: int, spot: Floats) -> None:
    x, y = spot
    backing = {"fc": grey(1.0), "ec": "none", "pad": 1.5}
    size = font_size(ax)
    ax.text(x, y, f"{count:,}", ha="center", va="center", bbox=backing, zorder=6, fontsize=size)


def _clear_spot(arc: Floats, texts: Floats, lines: Floats) -> Floats:
    """Return the point nearest an arc's middle that is clear of the rest, or else the clearest.

    A line needs half the distance that a text does.
    """
    candidates = arc[_COUNT_POINTS]
    clearance = np.minimum(_distances(candidates, texts), 2 * _distances(candidates, lines))
    spot: Floats = candidates[np.argmax(np.minimum(clearance, _CLEAR))]  # the first of equals
    return spot


def _arc(start: Floats, end: Floats, bend: float) -> Floats:
    """Return points along the quadratic Bézier curve that matplotlib draws, by [point, x or y]."""
    t = np.linspace(0, 1, _ARC_POINTS)[:, None]
    chord = end - start
    normal = chord[::-1] * [1, -1]
    arc: Floats = start + t * chord + 2 * t * (1 - t) * bend * normal
    return arc


def _distances(points: Floats, obstacles: Floats) -> Floats:
    """Return the distance from each point to the nearest obstacle."""
    nearest: Floats = np.linalg.norm(points[:, None] - obstacles, axis=2).min(axis=1)
    return nearest


def _centres(absorbing: Mask) -> Floats:
    """Put the states on an ellipse, so that no straight arrow runs through a box.

    They go from left to right, alternately above and below, with absorbing states last.
    """
    n_states = len(absorbing)
    rank = np.arange(1, n_states + 1)
    steps = rank // 2 * (-1) ** rank  # 0, 1, -1, 2, -2, ... round the ellipse
    angles = steps * 2 * np.pi / n_states
    order = np.argsort(absorbing, kind="stable")
    centres = np.empty((n_states, 2))
    centres[order] = np.column_stack([-_ELLIPSE_WIDTH * np.cos(angles), np.sin(angles)])
    return centres
