"""The mean of noisy values as a function of a covariate, with its band."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._intervals import critical_value
from .._weights import Weights
from .common import MOST_POINTS, colour, font_size, room, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Z = critical_value(0.05)  # of 95% intervals


@dataclass(frozen=True, kw_only=True)
class Values:
    """Rows of values. `cluster` joins dependent ones, and each stands for so many `copies`."""

    y: Floats
    weights: Floats
    cluster: Indices | None  # None if each row is one
    copies: Weights

    def masses(self, bins: Indices) -> Floats:
        return np.asarray(np.bincount(bins, self.weights), dtype=np.float64)

    def means(self, bins: Indices) -> tuple[Floats, Floats, Floats]:
        """Return each bin's weight, mean, and the errors of the means."""
        mass = self.masses(bins)
        means = np.bincount(bins, self.weights * self.y) / mass
        return mass, means, np.sqrt(np.diag(self.covariance(bins, mass, means[bins])))

    def covariance(self, bins: Indices, mass: Floats, fitted: Floats) -> Floats:
        """Return the sandwich covariance of the bins' means."""
        from scipy.sparse import csr_array

        shares = self.weights * (self.y - fitted) / mass[bins]
        shares = shares / np.sqrt(self.copies.values)
        if self.cluster is None:
            return np.diag(np.bincount(bins, shares**2))
        sums = csr_array((shares, (self.cluster, bins)))
        return np.asarray((sums.T @ sums).toarray())

    def smooth(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a grid, and on it local lines with tricube weights and their errors.

        The lines are fitted to the means of at most 400 bins of x. Lowess as libraries offer it
        has neither weights nor errors, and takes the bands of pseudo-observations for outliers.
        """
        ranks = np.unique(x, return_inverse=True)[1]
        bins = ranks * min(400, ranks.max() + 1) // (ranks.max() + 1)
        mass = self.masses(bins)
        centres, means = (np.bincount(bins, self.weights * z) / mass for z in (x, self.y))
        grid, smoother = np.linspace(centres[0], centres[-1], 80), np.empty((80, len(mass)))
        for place, centre in enumerate(grid):
            distance = np.abs(centres - centre)
            order = np.argsort(distance)
            reach = np.searchsorted(np.cumsum(mass[order]), 0.5 * mass.sum())
            width = 1.01 * distance[order[min(max(reach, 3), len(order) - 1)]]
            root = np.sqrt(mass * np.clip(1 - (distance / width) ** 3, 0, None) ** 3)
            local = np.column_stack([root, root * (centres - centre) / width])
            smoother[place] = np.linalg.pinv(local)[0] * root
        fitted = smoother @ means
        covariance = self.covariance(bins, mass, np.interp(x, grid, fitted))
        return (
            grid,
            fitted,
            np.sqrt(np.maximum(((smoother @ covariance) * smoother).sum(axis=1), 0)),
        )


def draw_smoother(ax: "Axes", x: Any, values: Values, points: bool, scale: Any = None) -> None:
    """Draw a smoother with its band, or each category's mean, over a sample of the `points`.

    `scale` transforms what is drawn, and gives NaN outside its range.
    """
    random = np.random.default_rng(0)
    shown = random.choice(len(values.y), min(len(values.y), MOST_POINTS) * points, replace=False)
    dots: dict[str, Any] = {"color": "0.6", "linewidths": 0, "rasterized": len(shown) > 1000}
    dots |= {"s": 14, "alpha": 0.6} if len(shown) < 500 else {"s": 6, "alpha": 0.35}
    codes, levels = pd.factorize(x, sort=True)
    few = isinstance(x, pd.Categorical) or len(levels) <= 6
    if few:
        x = codes + random.uniform(-0.2, 0.2, len(codes))
        grid, (_, fitted, errors) = np.arange(len(levels), dtype=np.float64), values.means(codes)
    else:
        grid, fitted, errors = values.smooth(x)
    curves = np.array([fitted, fitted - Z * errors, fitted + Z * errors])
    fitted, lower, upper = curves if scale is None else scale(curves)
    if points:
        ax.scatter(x[shown], values.y[shown], **dots)
    if few:
        ax.hlines(fitted, grid - 0.3, grid + 0.3, color=colour(0), linewidth=2.5, label="Mean")
        ax.vlines(grid, lower, upper, color=colour(0), label="95% interval")
        size, width = font_size(ax), 0.8 * room(ax)[0] / len(levels)
        tilted = width < 6 * size and max(len(str(level)) for level in levels) * 0.7 * size > width
        labels = [wrapped(level, 12 * size if tilted else width, size) for level in levels]
        ax.set_xticks(grid, labels, fontsize=size, rotation=90 * tilted)
    else:
        ax.plot(grid, fitted, color=colour(0), linewidth=2, label="Smoother")
        ax.fill_between(
            grid, lower, upper, color=colour(0), alpha=0.25, linewidth=0, label="95% band"
        )
