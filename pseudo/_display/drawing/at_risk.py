"""The table of numbers at risk under a time axis. Lengths are in points."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pseudo._base.types import Floats

from .common import KEY_LENGTH, LETTER_WIDTH, font_size, line, marker, text, width_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Gives each group's label, and its numbers at some times, as text.
CountAtRisk: TypeAlias = Callable[[Floats], list[tuple[str, list[str]]]]

_DIGIT_WIDTH = 0.62  # in font sizes
_LINE_HEIGHT = 1.35  # in font sizes
_LABEL_SHARE = 0.2  # of the width: longer labels do not fit to the left of the numbers


def draw_at_risk(ax: "Axes", times: Floats | None, count: CountAtRisk, heading: str) -> None:
    """Write each group's numbers under the ticks, which are put at `times` if those are given.

    They are written again whenever the limits or the ticks of the axis change.
    """
    from matplotlib.ticker import FixedLocator

    if times is not None:
        ax.set_xticks(times)  # which widens the axis to hold them
    drawn: list[Any] = []
    locator = ax.xaxis.get_major_locator()  # ours, unless the user later sets ticks

    followed = locator

    def follow(_: "Axes") -> None:
        nonlocal locator, followed
        while drawn:
            drawn.pop().remove()
        low, high = sorted(ax.get_xlim())
        if times is None and ax.xaxis.get_major_locator() is locator:
            locator = followed = FixedLocator(_round_times(ax, low, high, count).tolist())
            ax.xaxis.set_major_locator(locator)
        followed = ax.xaxis.get_major_locator()
        ticks = np.asarray(ax.get_xticks(), dtype=np.float64)
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if len(ticks):
            before = {*ax.texts, *ax.artists}
            _write(ax, ticks, count, heading)
            drawn.extend({*ax.texts, *ax.artists} - before)

    # New ticks raise no event, but they mark the axis as stale.
    pass_on = ax.xaxis.stale_callback

    def on_stale(axis: Any, is_stale: bool) -> None:
        if pass_on is not None:
            pass_on(axis, is_stale)
        if axis.get_major_locator() is not followed:
            follow(ax)

    follow(ax)
    ax.callbacks.connect("xlim_changed", follow)
    ax.xaxis.stale_callback = on_stale


def _write(ax: "Axes", times: Floats, count: CountAtRisk, heading: str) -> None:
    size = font_size(ax)
    groups = count(times)

    # A group's label, or else its symbol, ends to the left of its first number.
    label_end = -(6 + _DIGIT_WIDTH / 2 * size * _most_digits(groups))
    longest_label = max(len(label) for label, _ in groups)
    labels_fit = longest_label * LETTER_WIDTH * size < _LABEL_SHARE * width_of(ax)
    legend_handles, _ = ax.get_legend_handles_labels()
    legend_names_groups = len(groups) > 1 and len(groups) == len(legend_handles)

    style: dict[str, Any] = {"fontsize": size, "va": "center", "clip_on": False}
    ax.text(0, 0, heading, transform=_under(ax, ax.transAxes, row=0), weight="bold", **style)
    row = 1
    for number, (label, at_risk) in enumerate(groups):
        beside = _under(ax, ax.transAxes, row, shift=label_end)
        if labels_fit:
            ax.text(0, 0, text(label), transform=beside, ha="right", **style)
        elif legend_names_groups:
            _draw_key(ax, number, beside, size)
        else:  # the label gets a row to itself
            above = _under(ax, ax.transAxes, row)
            ax.text(0, 0, text(label), transform=above, style="italic", **style)
            row += 1
        by_time = _under(ax, ax.get_xaxis_transform(), row)
        for time, n_at_risk in zip(times, at_risk, strict=True):
            ax.text(time, 0, n_at_risk, transform=by_time, ha="center", **style)
        row += 1


def _round_times(ax: "Axes", low: float, high: float, count: CountAtRisk) -> Floats:
    """Return round times within the data and the limits, far enough apart for their numbers."""
    from matplotlib.ticker import MaxNLocator

    first, last = np.clip(ax.dataLim.intervalx, low, high)
    digits = max(4, *(len(x) for _, texts in count(np.linspace(first, last, 4)) for x in texts))
    column_width = (_DIGIT_WIDTH * digits + 1.5) * font_size(ax)
    n_intervals = int(np.clip(0.7 * width_of(ax) / column_width, 2, 7))
    for steps in ([1, 2, 2.5, 5, 10], [1, 1.5, 2, 2.5, 3, 4, 5, 10]):  # the rounder if they serve
        ticks = np.asarray(MaxNLocator(n_intervals, steps=steps).tick_values(first, last))
        within: Floats = ticks[(ticks >= first) & (ticks <= last)]
        if len(within) > 2:
            break
    return within


def _most_digits(groups: Sequence[tuple[str, list[str]]]) -> int:
    """Return the length of the longest number at the first time, as it is written."""
    return max(len(texts[0]) for _, texts in groups)


def _under(ax: "Axes", transform: Any, row: int, shift: float = 0) -> Any:
    """Move a transform down to a row of the table, and to the right by `shift`."""
    from matplotlib.transforms import offset_copy

    size = font_size(ax)
    title_size = float(ax.xaxis.label.get_fontsize())
    top = 14 + 2.4 * title_size + 0.6 * size  # below the axis's ticks and its title
    depth = top + _LINE_HEIGHT * size * row
    return offset_copy(transform, ax.figure.figure, x=shift, y=-depth, units="points")


def _draw_key(ax: "Axes", number: int, transform: Any, size: float) -> None:
    """Draw a series' symbol, ending where `transform` puts (0, 0)."""
    from matplotlib.lines import Line2D
    from matplotlib.offsetbox import AnchoredOffsetbox, DrawingArea

    length = KEY_LENGTH * size
    middle = size / 2
    drawn_as_points = ax.lines[0].get_linestyle() == "None"
    if drawn_as_points:
        symbol = Line2D([2 * size], [middle], **marker(number))
    else:
        symbol = Line2D([0, length], [middle, middle], **line(number))
    area = DrawingArea(length, size)
    area.add_artist(symbol)
    box = AnchoredOffsetbox(
        "center right",
        child=area,
        pad=0,
        borderpad=0,
        frameon=False,
        bbox_to_anchor=(0, 0),
        bbox_transform=transform,
    )
    ax.add_artist(box).set_clip_on(False)
