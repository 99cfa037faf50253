"""The state diagram: a box per state, and an arrow with its count per transition."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array, Floats, Mask
from .._drawing.common import colour, font_size, room, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_diagram(ax: "Axes", states: Sequence[object], counts: Array, absorbing: Mask) -> None:
    """Draw the states, and an arrow for each transition that was seen."""
    places, size = _places(counts, absorbing), font_size(ax)
    boxes = [
        ax.text(
            x,
            y,
            wrapped(state, 0.2 * room(ax)[0], size) + f"\n↻ {counts[h, h]:,}" * bool(counts[h, h]),
            ha="center",
            va="center",
            zorder=4,
            fontsize=size,
            bbox={
                "boxstyle": "round,pad=0.5",
                "fc": "white",
                "ec": colour(int(absorbing[h])),
                "lw": 2.5 if absorbing[h] else 1.2,
            },
        )
        for h, (state, (x, y)) in enumerate(zip(states, places, strict=True))
    ]
    pairs = np.argwhere(counts * ~np.eye(len(counts), dtype=bool))
    bends = [0.15 if counts[k, h] else 0.0 for h, k in pairs]
    paths = np.array(
        [_path(places[h], places[k], b) for (h, k), b in zip(pairs, bends, strict=True)]
    )
    taken = list(places)
    for number, ((h, k), bend) in enumerate(zip(pairs, bends, strict=True)):
        arrow = {"arrowstyle": "-|>", "color": "0.35", "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": boxes[h].get_bbox_patch(), "patchB": boxes[k].get_bbox_patch()}
        ax.annotate("", places[k], places[h], arrowprops=arrow | ends, zorder=5)
        # The count goes as near the middle as it can, clear of boxes, counts and other arrows.
        spots = paths[number, sorted(range(10, 31), key=lambda place: abs(place - 20))]
        others = np.vstack([*np.delete(paths, number, axis=0), places])
        clear = np.minimum(_distances(spots, np.array(taken)), 2 * _distances(spots, others))
        taken.append(spots[np.argmax(np.minimum(clear, 0.35))])
        label = {"fc": "white", "ec": "none", "pad": 1.5}
        x, y = taken[-1]
        ax.text(
            x, y, f"{counts[h, k]:,}", ha="center", va="center", bbox=label, zorder=6, fontsize=size
        )
    low, high = places.min(axis=0), places.max(axis=0)
    ax.set(xlim=(low[0] - 0.35, high[0] + 0.35), ylim=(low[1] - 0.2, high[1] + 0.2), aspect="equal")
    ax.set_axis_off()


def _path(start: Floats, end: Floats, bend: float) -> Floats:
    """Return 41 points along the arc that matplotlib draws."""
    along, span = np.linspace(0, 1, 41)[:, None], end - start
    path: Floats = start + along * span + 2 * along * (1 - along) * bend * span[::-1] * [1, -1]
    return path


def _distances(spots: Floats, obstacles: Floats) -> Floats:
    nearest: Floats = np.linalg.norm(spots[:, None] - obstacles, axis=2).min(axis=1)
    return nearest


def _places(counts: Array, absorbing: Mask) -> Floats:
    """Put the states on an ellipse, so that no straight arrow runs through a box.

    They go from left to right, alternately above and below, with absorbing states last.
    """
    n = len(counts)
    order = np.argsort(absorbing, kind="stable")
    turns = (np.arange(n) + 1) // 2 * (-1) ** (np.arange(n) + 1) * 2 * np.pi / n
    places = np.empty((n, 2))
    places[order] = np.column_stack([-1.3 * np.cos(turns), np.sin(turns)])
    return places
