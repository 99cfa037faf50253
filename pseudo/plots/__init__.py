"""Plots, with matplotlib from the extra ``plot``.

Each draws on `ax`, or on a new figure, and returns the axes. Curves with intervals are drawn
by ``pseudo.estimate(...).plot()``. Scatter plots show a fixed sample of 4,000 points at most,
and their smoothers use all.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._drawing import MOST_POINTS, axes, colour, line, text, thinned
from .._errors import DataError, listing, show, suggestion
from .._estimators.curves import event_times, linear_curves
from .._formulas.covariates import clean
from .._history.groups import Groups, samples_of
from .._history.history import History, cohort_of
from .._observations.result import PseudoObservations, data_of
from .._outcomes.quantities import Linear
from .._tables.frames import is_array
from .._tables.labels import find
from ._diagram import draw_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._equations.inference import Inference
    from .._regression.fit import Fit

__all__ = ["diagram", "forest", "residuals", "scatter", "stacked", "trajectories"]


def stacked(history: History, *, ax: "Axes | None" = None) -> "Axes":
    """Stack the state occupation probabilities over time."""
    cohort = cohort_of(history)
    (sample,) = samples_of(cohort, Groups(None, {}))
    times = event_times(sample)
    times = times[thinned(times)]
    parts = [Linear.occupation(state) for state in np.eye(len(cohort.states), dtype=bool)]
    ax = axes(ax)
    ax.stackplot(
        times,
        linear_curves(sample, parts, times)[0],
        labels=[text(state) for state in cohort.states],
        colors=[colour(number) for number in range(len(parts))],
        step="post",
        alpha=0.85,
    )
    ax.set(xlabel="time", ylabel="probability", ylim=(0, 1))
    ax.margins(x=0)
    ax.legend(frameon=False, reverse=True, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def diagram(history: History, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the states, and the transitions between them with their counts."""
    cohort, ax = cohort_of(history), axes(ax)
    draw_diagram(ax, cohort.states, history.transitions().to_numpy()[:, :-1], cohort.absorbing)
    return ax


def trajectories(
    po: PseudoObservations, subjects: Any, *, outcome: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the pseudo-observations of some `subjects`, given by id or index, over time.

    Ask `observations` for many times first. `outcome` names one of several.
    """
    data = data_of(po)
    index, wanted = data.cohort.index(), list(subjects) if is_array(subjects) else [subjects]
    if absent := [subject for subject in wanted if subject not in index]:
        raise DataError(f"There is no subject {listing(absent)}. They are {listing(index)}.")
    row, order, ax = _outcome(po, outcome), np.argsort(po.at), axes(ax)
    for number, subject in enumerate(index.get_indexer_for(wanted)):
        values, label = data.values[row, order, subject], text(index[subject])
        ax.plot(po.at[order], values, color=colour(number), linestyle=line(number), label=label)
    ax.set(xlabel="time", ylabel=f"pseudo-observation of {text(po.outcomes[row])}")
    ax.legend(frameon=False, title=text(index.name or "subject"))
    return ax


def scatter(
    po: PseudoObservations,
    covariate: str,
    *,
    outcome: str | None = None,
    at: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw pseudo-observations against a baseline covariate, with a smoother.

    The smoother estimates the outcome as a function of the covariate. `outcome` and `at`
    choose among several.
    """
    data = data_of(po)
    cohort, row = data.cohort, _outcome(po, outcome)
    if at is None and len(po.at) > 1:
        raise DataError(f"Choose one of the times {listing(po.at, 10)} with `at`.")
    place = 0 if at is None else find(at, po.at.tolist(), "time")
    (column,) = data.covariates([covariate]).values()
    weights = data.filled_weights()
    shown = ~column.missing[cohort.baseline_rows] & (weights > 0)
    ax = axes(ax)
    _points(
        ax,
        clean(column, cohort.baseline_rows[shown]),
        data.values[row, place, shown],
        weights[shown],
    )
    label = f"pseudo-observation of {text(po.outcomes[row])} at {po.at[place]:g}"
    ax.set(xlabel=text(covariate), ylabel=label)
    return ax


def residuals(fit: "Fit", covariate: str, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a fit's residuals against one of its covariates, with a smoother.

    Single residuals fall in bands and say little. The smoother should stay near 0.
    """
    from .._regression.fit import model_of  # formulaic and scipy are slow to import

    rows, names = model_of(fit).rows, model_of(fit).design.variables
    if covariate not in names:
        raise DataError(
            f"{show(covariate)} is not in the model.{suggestion(covariate, names)} "
            f"Its covariates are {listing(names, 12) or 'none'}."
        )
    ax = axes(ax)
    ax.axhline(0, color="0.3", linewidth=0.8)
    weights = np.ones(fit.nobs) if rows.weights is None else rows.weights.repeat(rows.grid.m)
    _points(ax, rows.grid.long(covariate), fit.resid.to_numpy(), weights)
    ax.set(xlabel=text(covariate), ylabel="residual")
    return ax


def forest(
    fit: "Inference", *, eform: bool = False, terms: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a fit's coefficients with 95% intervals: `terms`, or all but the intercepts."""
    table = fit.to_frame(eform=eform)
    names = table["term"].tolist()
    if terms is None:
        terms = [name for name in names if name.split(":")[-1] != "Intercept"] or names
    table = table.iloc[
        [find(term, names, "term") for term in (terms if is_array(terms) else [terms])]
    ]
    ax, height = axes(ax), -np.arange(len(table))
    ax.axvline(1 if eform else 0, color="0.3", linewidth=0.8)
    ax.hlines(height, table["lower"], table["upper"], color=colour(0))
    ax.plot(table["estimate"], height, "s", color=colour(0))
    ax.set_yticks(height, [text(term) for term in table["term"]])
    ax.set_ylim(height[-1] - 0.6, 0.6)
    ax.set(
        xlabel=f"{'exp(coefficient)' if eform else 'coefficient'} with 95% interval", ylabel="term"
    )
    if eform:
        from matplotlib.ticker import LogLocator, NullFormatter

        ax.set_xscale("log")
        narrow = table["upper"].max() / table["lower"].min() < 4
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 1.25, 1.5, 2, 3, 5, 6.5, 8) if narrow else (1, 2, 5))
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def _outcome(po: PseudoObservations, outcome: str | None) -> int:
    if outcome is None and len(po.outcomes) == 1:
        return 0
    if outcome not in po.outcomes:
        raise DataError(f"Choose one of {listing(po.outcomes, 10)} with `outcome`.")
    return po.outcomes.index(outcome)


def _points(ax: "Axes", x: Any, y: Floats, weights: Floats) -> None:
    """Draw a sample of the points, and a local linear smoother or each category's mean."""
    random = np.random.default_rng(0)
    shown = random.choice(len(y), min(len(y), MOST_POINTS), replace=False)
    dots: dict[str, Any] = {"color": colour(0), "linewidths": 0}
    dots |= {"s": 18, "alpha": 0.55} if len(shown) < 500 else {"s": 9, "alpha": 0.3}
    codes, levels = pd.factorize(x, sort=True)
    if isinstance(x, pd.Categorical) or len(levels) <= 6:
        ax.scatter(codes[shown] + random.uniform(-0.2, 0.2, len(shown)), y[shown], **dots)
        means = np.bincount(codes, weights * y) / np.bincount(codes, weights)
        places = np.arange(len(levels))
        ax.hlines(means, places - 0.3, places + 0.3, color=colour(1), linewidth=2.5, label="mean")
        ax.set_xticks(places, [text(level) for level in levels])
    else:
        ax.scatter(x[shown], y[shown], **dots)
        ax.plot(*_smooth(x, codes, y, weights), color=colour(1), linewidth=2.5, label="smoother")
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1))


def _smooth(x: Floats, ranks: Indices, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Fit local lines with tricube weights, to the means of at most 400 bins of x.

    Lowess as libraries offer it takes no weights, and by default treats the bands that
    pseudo-observations form as outliers.
    """
    bins = ranks * min(400, ranks.max() + 1) // (ranks.max() + 1)
    mass = np.bincount(bins, weights)
    x, y = np.bincount(bins, weights * x) / mass, np.bincount(bins, weights * y) / mass
    grid, fitted = np.linspace(x[0], x[-1], 80), np.empty(80)
    for place, centre in enumerate(grid):
        distance = np.abs(x - centre)
        order = np.argsort(distance)
        reach = np.searchsorted(np.cumsum(mass[order]), 0.5 * mass.sum())
        width = 1.01 * distance[order[max(reach, 3)]]
        local = mass * np.clip(1 - (distance / width) ** 3, 0, None) ** 3
        fitted[place] = np.polynomial.polynomial.polyfit(x - centre, y, 1, w=np.sqrt(local))[0]
    return grid, fitted
