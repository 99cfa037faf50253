"""What all plots share, and the drawing of curves. matplotlib is imported on first use."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._arrays import Floats, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
LINES = ("-", "--", ":", "-.")
MOST_POINTS = 4_000  # more than a figure has pixels across


def axes(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need the extra 'plot' of pseudo-observations: pip install matplotlib"
        ) from error
    ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def line(number: int) -> str:
    """Return a line style that sets a series apart once the colours repeat."""
    return LINES[number // len(COLOURS) % len(LINES)]


def text(label: object) -> str:
    """Return a label that matplotlib shows as it is: no mathematics, and not hidden."""
    # A legend drops a label that begins with an underscore, unless an empty formula precedes it.
    return re.sub("^_", r"$\\,$_", str(label).replace("$", r"\$"))


def thinned(times: Floats) -> Indices:
    """Choose among sorted times so few that they draw quickly, and so many that they look alike."""
    if len(times) <= MOST_POINTS:
        return np.arange(len(times))
    even = np.searchsorted(times, np.linspace(times[0], times[-1], MOST_POINTS // 2))
    ranks = np.linspace(0, len(times) - 1, MOST_POINTS // 2).astype(np.intp)
    return np.unique(np.concatenate([even, np.maximum(even - 1, 0), ranks]))


def draw_curves(
    frame: pd.DataFrame,
    quantity: str,
    whole: bool,
    sloping: Sequence[str],
    intervals: bool,
    ax: "Axes | None",
) -> "Axes":
    """Draw a frame of estimates: step curves with bands, or points with bars."""
    ax = axes(ax)
    series = list(_series(frame))
    # Points at the same time stand side by side, within a small part of the gap to the next.
    times = np.zeros(1) if whole else np.unique(frame["at"].to_numpy(np.float64))
    apart = min(np.diff(times).min(initial=np.inf) / (3 * len(series)), times[-1] / 80)
    for number, (label, part) in enumerate(series):
        part = part.sort_values("at")
        part = part.iloc[thinned(part["at"].to_numpy())]
        part = part.assign(at=part["at"] + apart * (number - (len(series) - 1) / 2))
        style = {"color": colour(number), "linestyle": line(number), "label": label}
        steps = "outcome" not in part or part["outcome"].iloc[0] not in sloping
        if whole:
            drawstyle = "steps-post" if steps else "default"
            ax.plot(part["at"], part["estimate"], drawstyle=drawstyle, **style)  # type: ignore[arg-type]
        else:
            ax.plot(part["at"], part["estimate"], "o", color=colour(number), label=label)
        band = part["at"], part["lower"], part["upper"]
        if intervals and whole:
            step = "post" if steps else None
            ax.fill_between(*band, step=step, color=colour(number), alpha=0.18, linewidth=0)  # type: ignore[arg-type]
        elif intervals:
            ax.vlines(*band, color=colour(number))
    if not whole:
        ax.update_datalim([(0, 0)])  # else the points of a single time would fill the axis
        ax.autoscale_view()
        if len(times) <= 10:
            ax.set_xticks(times)
    single = "outcome" in frame and frame["outcome"].nunique() == 1
    ax.set(xlabel="time", ylabel=text(frame["outcome"].iloc[0]) if single else quantity)
    ax.set_ylim(bottom=0)
    if len(series) > 1 or not single:
        ax.legend(frameon=False)
    return ax


def _series(frame: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    keys = list(frame.columns[: frame.columns.get_loc("at")])
    by = keys[: -1 if keys[-1] == "outcome" else -2]
    several = keys[-1] != "outcome" or frame["outcome"].nunique() > 1
    for labels, part in frame.groupby(keys, observed=True, sort=False):
        names = [" → ".join(map(str, labels[len(by) :]))] * several
        names += [f"{name} = {label}" for name, label in zip(by, labels, strict=False)]
        yield text(", ".join(names)), part
