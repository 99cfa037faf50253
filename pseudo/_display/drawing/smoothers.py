"""The mean of noisy values as a function of a covariate, with its band."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.types import Floats, Indices
from pseudo._base.weights import Weights
from pseudo._inference.intervals import critical_value

from .common import MOST_POINTS, colour, font_size, grey, line, marker, text, width_of, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_VALUES = 6  # of a covariate: up to so many get a mean each, and no smoother

_Z = critical_value(0.05)  # of 95% intervals
_MOST_BINS = 400  # whose means stand for the rows, far more than a smoother can resolve
_GRID_POINTS = 80  # at which a smoother is drawn
_SPAN = 0.5  # the share of all the weight that a local line takes in
_LEAST_BINS = 4  # that a local line takes in
_WIDENING = 1.01  # of the window, so that its farthest bin keeps a little weight
_MANY_DOTS = 500  # from so many, dots are small and faint
_MOST_VECTOR_DOTS = 1_000  # more are stored as an image, to keep a PDF small


class Means(NamedTuple):
    """Estimated means at some values of a covariate, with their 95% limits."""

    x: Floats
    fitted: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def with_errors(cls, x: Floats, fitted: Floats, errors: Floats) -> "Means":
        return cls(x=x, fitted=fitted, lower=fitted - _Z * errors, upper=fitted + _Z * errors)

    def on_scale(self, scale: Callable[[Floats], Floats]) -> "Means":
        return Means(
            x=self.x, fitted=scale(self.fitted), lower=scale(self.lower), upper=scale(self.upper)
        )


@dataclass(frozen=True, kw_only=True)
class Values:
    """Rows of values. `cluster` joins dependent ones, and each stands for so many `copies`."""

    y: Floats
    weights: Floats
    cluster: Indices | None  # None if each row is one
    copies: Weights

    def take(self, rows: Indices) -> "Values":
        cluster = None if self.cluster is None else self.cluster[rows]
        return Values(
            y=self.y[rows],
            weights=self.weights[rows],
            cluster=cluster,
            copies=self.copies.take(rows),
        )

    def masses(self, bins: Indices) -> Floats:
        """Return the weight of each bin."""
        return np.asarray(np.bincount(bins, self.weights), dtype=np.float64)

    def average(self, bins: Indices, numbers: Floats) -> Floats:
        """Return each bin's weighted mean of a number per row."""
        return np.asarray(np.bincount(bins, self.weights * numbers) / self.masses(bins))

    def means(self, bins: Indices, x: Floats) -> Means:
        """Return the mean of each bin, to be drawn at `x`."""
        means = self.average(bins, self.y)
        errors = np.sqrt(np.diag(self._covariance(bins, means[bins])))
        return Means.with_errors(x, means, errors)

    def smooth(self, x: Floats) -> Means:
        """Return local lines with tricube weights, on a grid.

        The lines are fitted to the means of at most 400 bins of x. Lowess as libraries offer it
        has neither weights nor errors, and takes the bands of pseudo-observations for outliers.
        """
        distinct, ranks = np.unique(x, return_inverse=True)
        bins = ranks * min(_MOST_BINS, len(distinct)) // len(distinct)
        masses = self.masses(bins)
        centres = self.average(bins, x)
        grid = np.linspace(centres[0], centres[-1], _GRID_POINTS)
        smoother = np.array([_local_line(at, centres, masses) for at in grid])  # [grid, bin]

        # The fit S m is linear in the bins' means, so its covariance is S cov(m) S'.
        fitted = smoother @ self.average(bins, self.y)
        covariance = self._covariance(bins, np.interp(x, grid, fitted))
        variances = ((smoother @ covariance) * smoother).sum(axis=1)
        return Means.with_errors(grid, fitted, np.sqrt(np.maximum(variances, 0)))

    def _covariance(self, bins: Indices, fitted: Floats) -> Floats:
        """Return the sandwich covariance of the bins' means, from each row's fitted value."""
        from scipy.sparse import csr_array

        influence = self.weights * (self.y - fitted) / self.masses(bins)[bins]
        influence /= np.sqrt(self.copies.values)
        if self.cluster is None:
            return np.diag(np.bincount(bins, influence**2))
        sums = csr_array((influence, (self.cluster, bins)))  # [cluster, bin]
        return np.asarray((sums.T @ sums).toarray())


def _local_line(at: float, centres: Floats, masses: Floats) -> Floats:
    """Return each bin's coefficient in the height, `at` a point, of a line fitted around it."""
    distances = np.abs(centres - at)
    nearest_first = np.argsort(distances)
    farthest = np.searchsorted(np.cumsum(masses[nearest_first]), _SPAN * masses.sum())
    farthest = np.clip(farthest, _LEAST_BINS - 1, len(centres) - 1)
    width = _WIDENING * distances[nearest_first[farthest]]
    tricube = np.clip(1 - (distances / width) ** 3, 0, None) ** 3
    root_weights = np.sqrt(masses * tricube)
    design = np.column_stack([root_weights, root_weights * (centres - at) / width])
    of_intercept: Floats = np.linalg.pinv(design)[0] * root_weights
    return of_intercept


def draw_smoother(
    ax: "Axes",
    x: Any,
    values: Values,
    name_level: Callable[[Any], str],
    *,
    points: bool,
    scale: Callable[[Floats], Floats] | None = None,
) -> None:
    """Draw a smoother with its band, or each category's mean, over a sample of the `points`.

    `scale` transforms what is drawn, and gives NaN outside its range.
    """
    codes, levels = pd.factorize(x, sort=True)
    as_categories = isinstance(x, pd.Categorical) or len(levels) <= FEW_VALUES
    if as_categories:
        means = values.means(codes, x=np.arange(len(levels), dtype=np.float64))
    else:
        means = values.smooth(x)
    if scale is not None:
        means = means.on_scale(scale)

    if points:
        _draw_dots(ax, codes if as_categories else x, values.y, jitter=as_categories)
    if as_categories:
        _draw_categories(ax, means, list(map(name_level, levels)))
    else:
        _draw_curve(ax, means)


def draw_smoothers(
    ax: "Axes",
    x: Any,
    values: Values,
    name_level: Callable[[Any], str],
    series: Mapping[str, Indices],
) -> None:
    """Draw a smoother, or each category's mean, for each of several sets of rows."""
    codes, levels = pd.factorize(x, sort=True)
    as_categories = isinstance(x, pd.Categorical) or len(levels) <= FEW_VALUES
    for number, (label, rows) in enumerate(series.items()):
        own_codes, present = pd.factorize(codes[rows], sort=True)
        if as_categories or len(present) <= FEW_VALUES:
            shift = 0.5 * (number - (len(series) - 1) / 2) / len(series)
            places = present + shift if as_categories else levels[present]
            at, fitted, lower, upper = values.take(rows).means(own_codes, x=places)
            ax.vlines(at, lower, upper, color=colour(number))
            ax.plot(at, fitted, label=text(label), **marker(number))
        else:
            at, fitted, lower, upper = values.take(rows).smooth(x[rows])
            ax.plot(at, fitted, label=text(label), **line(number))
            ax.fill_between(at, lower, upper, color=colour(number), alpha=0.15, linewidth=0)
    if as_categories:
        _name_categories(ax, list(map(name_level, levels)))
        ax.set_xlim(-0.6, len(levels) - 0.4)


def _draw_dots(ax: "Axes", x: Any, y: Floats, jitter: bool) -> None:
    """Draw a sample of the rows, which is the same each time."""
    random = np.random.default_rng(0)
    shown = random.choice(len(y), min(len(y), MOST_POINTS), replace=False)
    if jitter:
        x = x + random.uniform(-0.2, 0.2, len(x))
    many = len(shown) >= _MANY_DOTS
    ax.scatter(
        x[shown],
        y[shown],
        s=6 if many else 14,
        alpha=0.35 if many else 0.6,
        color=grey(0.6),
        linewidths=0,
        rasterized=len(shown) > _MOST_VECTOR_DOTS,
    )


def _draw_curve(ax: "Axes", means: Means) -> None:
    x, fitted, lower, upper = means
    ax.plot(x, fitted, color=colour(0), linewidth=2, label="Smoother")
    ax.fill_between(x, lower, upper, color=colour(0), alpha=0.25, linewidth=0, label="95% band")


def _draw_categories(ax: "Axes", means: Means, levels: Any) -> None:
    x, fitted, lower, upper = means
    ax.hlines(fitted, x - 0.3, x + 0.3, color=colour(0), linewidth=2.5, label="Mean")
    ax.vlines(x, lower, upper, color=colour(0), label="95% interval")
    _name_categories(ax, levels)


def _name_categories(ax: "Axes", levels: Any) -> None:
    """Labels stand upright if they do not fit, and there is too little room to wrap them."""
    size = font_size(ax)
    width = 0.8 * width_of(ax) / len(levels)
    longest = max(len(str(level)) for level in levels)
    upright = width < 6 * size and longest * 0.7 * size > width
    labels = [wrapped(level, 12 * size if upright else width, size) for level in levels]
    ax.set_xticks(np.arange(len(levels)), labels, fontsize=size, rotation=90 if upright else 0)
