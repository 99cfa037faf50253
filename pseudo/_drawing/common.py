"""What all figures share: axes, styles, labels, and legends that keep clear of the data."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# After Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
# Each series has its own dashes and marker too, so that it can be told apart in grey.
_DASHES = [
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
    ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def line(number: int) -> dict[str, Any]:
    """Return the style of a series' line."""
    dashes = _DASHES[(number + number // len(COLOURS)) % len(_DASHES)]
    return {"color": colour(number), "linestyle": (0, dashes) if dashes else "-"}


def marker(number: int) -> dict[str, Any]:
    """Return the style of a series' points."""
    shape = _MARKERS[(number + number // len(COLOURS)) % len(_MARKERS)]
    return {"color": colour(number), "marker": shape, "linestyle": "none", "markersize": 5}


def room(ax: "Axes") -> tuple[float, float]:
    """Return the width and height, in points, that these axes and their labels may take."""
    whole, spec = ax.figure.bbox, ax.get_subplotspec()
    width, height = whole.width * 72 / ax.figure.dpi, whole.height * 72 / ax.figure.dpi
    if spec is None:
        return width * ax.get_position().width, height * ax.get_position().height
    rows, columns = spec.get_gridspec().get_geometry()
    return width * len(spec.colspan) / columns, height * len(spec.rowspan) / rows


def font_size(ax: "Axes") -> float:
    """Return the size of small text, which is smaller still at the width of one column."""
    from matplotlib import rcParams

    return float(rcParams["font.size"]) * (0.72 if room(ax)[0] < 300 else 0.9)


def wrapped(label: object, points: float, size: float) -> str:
    """Return a label in lines that are at most about so wide."""
    return text(
        textwrap.fill(str(label), max(int(points / (0.56 * size)), 8), break_long_words=False)
    )


def name_axes(ax: "Axes", x: str, y: str) -> None:
    """Give the axes titles that fit beside them."""
    (width, height), size = room(ax), float(ax.xaxis.label.get_fontsize())
    ax.set(xlabel=wrapped(x, 0.75 * width, size), ylabel=wrapped(y, 0.62 * height, size))


def legend_above(ax: "Axes", title: str | None = None) -> None:
    """Put the legend above the data, in as many columns as fit."""
    (handles, labels), size, width = ax.get_legend_handles_labels(), font_size(ax), room(ax)[0] - 60
    most = max(int((width - 4 * size) / (0.56 * size)), 8)
    labels = [textwrap.fill(label, most, break_long_words=False) for label in labels]
    longest = max(len(part) for label in labels for part in label.split("\n"))
    ax.legend(
        handles,
        labels,
        title=title and wrapped(title, width, size),
        ncols=max(1, min(len(labels), int(width / ((0.56 * longest + 4.4) * size)))),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        alignment="left",
        fontsize=size,
        title_fontsize=size,
        handlelength=2.8,
        handletextpad=0.5,
        columnspacing=1.1,
        labelspacing=0.25,
        borderpad=0,
    )


@contextmanager
def fitted_in(ax: "Axes", grow: bool = False) -> Iterator["Axes"]:
    """Draw on the axes, then see that the labels are on the page.

    A figure that may `grow` gets taller for them. One without a layout has its axes shrunk.
    """
    yield ax
    figure: Any = ax.figure
    if grow:
        extra = (_extent(ax).height - ax.bbox.height) / figure.dpi - 0.75
        figure.set_figheight(figure.get_figheight() + max(extra, 0.0))
    elif figure.figure.get_layout_engine() is None:
        for _ in range(2):
            taken, place = (
                _extent(ax).transformed(figure.transSubfigure.inverted()),
                ax.get_position(),
            )
            left, bottom = (max(0.01 - x, 0.0) for x in (taken.x0, taken.y0))
            right, top = (max(x - 0.99, 0.0) for x in (taken.x1, taken.y1))
            size = max(place.width - left - right, 0.1), max(place.height - bottom - top, 0.1)
            if left or bottom or right or top:
                ax.set_position((place.x0 + left, place.y0 + bottom, *size))
                ax.set_in_layout(True)


def _extent(ax: "Axes") -> Any:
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
    even = np.searchsorted(times, np.linspace(times[0], times[-1], MOST_POINTS // 2))
    ranks = np.linspace(0, len(times) - 1, MOST_POINTS // 2).astype(np.intp)
    return np.unique(np.concatenate([even, np.maximum(even - 1, 0), ranks]))
