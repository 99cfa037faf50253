"""Plots, with matplotlib from the extra ``plot``.

Each draws on `ax`, or on a new figure, and returns the axes. Curves with intervals are drawn by
``pseudo.estimate(...).plot()``, and effects by ``pseudo.compare(...).plot()``. Scatter plots show
a fixed sample of 4,000 points at most, and their smoothers use all.
"""

from ._fits import effect, residuals
from ._forest import forest
from ._histories import diagram, stacked
from ._overlap import overlap
from ._predictions import calibration, decision
from ._values import scatter, trajectories, weights

__all__ = [
    "calibration",
    "decision",
    "diagram",
    "effect",
    "forest",
    "overlap",
    "residuals",
    "scatter",
    "stacked",
    "trajectories",
    "weights",
]
