"""What all figures share: axes, styles, labels, and legends that keep clear of the data."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from pseudo._base.types import Floats, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# After Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
# Each series has its own dashes and marker too, so that it can be told apart in grey.
_DASHES = [  # the lengths of ink and of gaps, in turn
    (),
    (4, 1.5),
    (1, 1.2),
    (5, 1.3, 1, 1.3),
    (9, 2),
    (3, 1.2, 1, 1.2, 1, 1.2),
    (2, 2.5),
    (1, 3),
]
_MARKERS = "os^Dv<>p"
MOST_POINTS = 4_000  # more than a figure has pixels across

# Lengths are in points, and a font's size is one too.
POINTS_PER_INCH = 72
LETTER_WIDTH = 0.56  # of an average letter, in font sizes
KEY_LENGTH = 2.8  # of the line that stands for a series in a legend, in font sizes
_NARROW = 300  # a figure of less is about one column of a journal wide
_SHORTEST_LINE = 8  # letters: no label is wrapped to fewer
_Y_LABELS_WIDTH = 60  # what the ticks and the title of the y axis take from the legend's width
_MARGINS_WIDTH = 15  # what a legend of the whole figure leaves free
_LABELS_INCHES = 0.75  # the height of labels that a new figure has room for
_PAGE_MARGIN = 0.01  # the share of the figure that stays clear on each side
_LEAST_SHARE = 0.1  # of the figure's width and height, to which axes may be shrunk


def axes(ax: "Axes | None", size: tuple[float, float] | None = None) -> "Axes":
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need the extra 'plot' of pseudo-observations: pip install matplotlib"
        ) from error
    _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(count: int, size: tuple[float, float], share_y: bool = False) -> list["Axes"]:
    """Return the axes of a new figure, each of this size in inches, in rows of up to three.

    Where the style's figures are one column wide, the panels are too, and stand above each other.
    """
    figure: Any = axes(None).figure
    narrow = figure.get_figwidth() * POINTS_PER_INCH < _NARROW
    n_columns = 1 if narrow else 2 if count == 4 else min(count, 3)
    n_rows = -(-count // n_columns)
    width = figure.get_figwidth() if narrow else size[0]
    figure.clear()
    figure.get_layout_engine().set(wspace=0.06)
    figure.set_size_inches(width * n_columns, size[1] * min(width / size[0], 1.0) * n_rows)
    grid = figure.subplots(n_rows, n_columns, sharey=share_y, squeeze=False).ravel()
    for ax in grid[count:]:
        ax.remove()
    for ax in grid[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return list(grid[:count])


def name_panel(ax: "Axes", title: str) -> None:
    """Give one of several panels its title."""
    size = font_size(ax) + 1
    ax.set_title(wrapped(title, 0.85 * width_of(ax), size), loc="left", fontsize=size)


def legend_of_figure(panels: Sequence["Axes"], title: str | None = None) -> None:
    """Put one legend above all the panels, with each label once."""
    figure: Any = panels[0].figure
    entries: dict[str, Any] = {}
    for ax in panels:
        place = ax.get_subplotspec()
        if place and not place.is_first_col() and ax.get_shared_y_axes().joined(ax, panels[0]):
            ax.set_ylabel("")  # the first of the row says it
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    width = figure.get_figwidth() * POINTS_PER_INCH - _MARGINS_WIDTH
    options = _legend_options(list(entries), title, width, font_size(panels[0]))
    legend = figure.legend(handles=list(entries.values()), loc="outside upper center", **options)
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def colour(number: int) -> str:
    chosen = COLOURS[number % len(COLOURS)]
    return grey(0.0) if chosen == "#000000" else chosen


def grey(paleness: float) -> str:
    """Return a colour between that of the style's text, at 0, and that of its background, at 1."""
    from matplotlib import rcParams

    return paler(rcParams["text.color"], paleness)


def paler(ink: Any, paleness: float) -> str:
    """Return a colour between this one, at 0, and that of the style's background, at 1."""
    from matplotlib import rcParams
    from matplotlib.colors import to_hex, to_rgb, to_rgba

    *paper, opacity = to_rgba(rcParams["axes.facecolor"])
    background = np.array(paper) if opacity else 1 - np.array(to_rgb(rcParams["text.color"]))
    red, green, blue = (1 - paleness) * np.array(to_rgb(ink)) + paleness * background
    return to_hex((red, green, blue))


def line(number: int) -> dict[str, Any]:
    """Return the style of a series' line."""
    dashes = _DASHES[_pattern(number) % len(_DASHES)]
    return {"color": colour(number), "linestyle": (0, dashes) if dashes else "-"}


def marker(number: int) -> dict[str, Any]:
    """Return the style of a series' points."""
    shape = _MARKERS[_pattern(number) % len(_MARKERS)]
    return {"color": colour(number), "marker": shape, "linestyle": "none", "markersize": 5}


def _pattern(number: int) -> int:
    """Skip a pattern each time that the colours come round, so that the pairs are new."""
    return number + number // len(COLOURS)


def room(ax: "Axes") -> tuple[float, float]:
    """Return the width and height, in points, that these axes and their labels may take."""
    figure = ax.figure
    width = figure.bbox.width * POINTS_PER_INCH / figure.dpi
    height = figure.bbox.height * POINTS_PER_INCH / figure.dpi
    panel = ax.get_subplotspec()
    if panel is None:
        position = ax.get_position()
        return width * position.width, height * position.height
    n_rows, n_columns = panel.get_gridspec().get_geometry()
    return width * len(panel.colspan) / n_columns, height * len(panel.rowspan) / n_rows


def width_of(ax: "Axes") -> float:
    """Return the width, in points, that these axes and their labels may take."""
    width, _ = room(ax)
    return width


def is_narrow(ax: "Axes") -> bool:
    """Tell whether the axes have no more than about the width of one column."""
    return width_of(ax) < _NARROW


def font_size(ax: "Axes") -> float:
    """Return the size of small text, which is smaller still at the width of one column."""
    from matplotlib import rcParams

    return float(rcParams["font.size"]) * (0.72 if is_narrow(ax) else 0.9)


def wrapped(label: object, points: float, size: float) -> str:
    """Return a label in lines that are at most about so wide, to be shown as it is."""
    return text(_in_lines(str(label), points, size))


def _in_lines(label: str, points: float, size: float) -> str:
    letters = max(int(points / (LETTER_WIDTH * size)), _SHORTEST_LINE)
    return textwrap.fill(label, letters, break_long_words=False)


def name_axes(ax: "Axes", x: str, y: str) -> None:
    """Give the axes titles that fit beside them."""
    width, height = room(ax)
    size = float(ax.xaxis.label.get_fontsize())
    ax.set(xlabel=wrapped(x, 0.75 * width, size), ylabel=wrapped(y, 0.62 * height, size))


def legend_above(ax: "Axes", title: str | None = None) -> None:
    """Put the legend above the data, in as many columns as fit."""
    handles, labels = ax.get_legend_handles_labels()
    options = _legend_options(labels, title, width_of(ax) - _Y_LABELS_WIDTH, font_size(ax))
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), **options)


def _legend_options(
    labels: Sequence[str], title: str | None, width: float, size: float
) -> dict[str, Any]:
    # An entry's key takes about 4 font sizes, and 4.4 with the space between two columns.
    labels = [_in_lines(label, width - 4 * size, size) for label in labels]
    widths = [(LETTER_WIDTH * max(map(len, label.split("\n"))) + 4.4) * size for label in labels]
    fitting = [
        n_columns
        for n_columns in range(1, len(labels) + 1)
        if sum(column.max() for column in np.array_split(np.array(widths), n_columns)) <= width
    ]
    return {
        "labels": labels,
        "title": wrapped(title, width, size) if title else title,
        "ncols": max(fitting, default=1),
        "frameon": False,
        "alignment": "left",
        "fontsize": size,
        "title_fontsize": size,
        "handlelength": KEY_LENGTH,
        "handletextpad": 0.5,
        "columnspacing": 1.1,
        "labelspacing": 0.25,
        "borderpad": 0,
    }


@contextmanager
def fitted_in(ax: "Axes", grow: bool = False) -> Iterator["Axes"]:
    """Draw on the axes, then see that the labels are on the page.

    A figure that may `grow` gets taller for them. One without a layout has its axes shrunk.
    """
    yield ax
    if grow:
        _grow_figure(ax)
    elif ax.figure.figure.get_layout_engine() is None:
        for _ in range(2):  # shrinking moves the ticks, and so the labels
            _shrink_axes(ax)


def _grow_figure(ax: "Axes") -> None:
    figure: Any = ax.figure
    labels_inches = (_extent(ax).height - ax.bbox.height) / figure.dpi
    figure.set_figheight(figure.get_figheight() + max(labels_inches - _LABELS_INCHES, 0.0))


def _shrink_axes(ax: "Axes") -> None:
    """Move each side in by as much as its labels overhang. Lengths are shares of the figure."""
    extent = _extent(ax).transformed(ax.figure.transSubfigure.inverted())
    position = ax.get_position()
    left = max(_PAGE_MARGIN - extent.x0, 0.0)
    bottom = max(_PAGE_MARGIN - extent.y0, 0.0)
    right = max(extent.x1 - (1 - _PAGE_MARGIN), 0.0)
    top = max(extent.y1 - (1 - _PAGE_MARGIN), 0.0)
    if left or bottom or right or top:
        width = max(position.width - left - right, _LEAST_SHARE)
        height = max(position.height - bottom - top, _LEAST_SHARE)
        ax.set_position((position.x0 + left, position.y0 + bottom, width, height))
        ax.set_in_layout(True)


def _extent(ax: "Axes") -> Any:
    """Return the box around the axes and their labels, in pixels."""
    return ax.get_tightbbox() or ax.bbox


def text(label: object) -> str:
    """Return a label that matplotlib shows as it is: no mathematics, and not hidden."""
    # A legend drops a label that begins with an underscore, unless an empty formula precedes it.
    return re.sub("^_", r"$\\,$_", str(label).replace("$", r"\$"))


def lowered(title: str) -> str:
    """Return a title as it goes on a sentence. An abbreviation keeps its capitals."""
    return title if title[:2].isupper() else title[:1].lower() + title[1:]


def thinned(times: Floats) -> Indices:
    """Choose among sorted times so few that they draw quickly, and so many that they look alike."""
    if len(times) <= MOST_POINTS:
        return np.arange(len(times))
    # Half are evenly spaced in time, each with the one before it, and half are so in rank.
    by_time = np.searchsorted(times, np.linspace(times[0], times[-1], MOST_POINTS // 2))
    just_before = np.maximum(by_time - 1, 0)
    by_rank = np.linspace(0, len(times) - 1, MOST_POINTS // 2).astype(np.intp)
    return np.unique(np.concatenate([by_time, just_before, by_rank]))
