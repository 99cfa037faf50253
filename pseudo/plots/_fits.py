"""Figures of a fit: its residuals and its effects. Their imports are slow, and so come late."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing
from pseudo._base.types import Floats, Indices, Mask
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    grey,
    legend_above,
    line,
    marker,
    name_axes,
    text,
)
from pseudo._display.drawing.curves import Titles
from pseudo._display.drawing.smoothers import Values, draw_smoother, draw_smoothers
from pseudo._inputs.outcomes.titles import titles_of
from pseudo._inputs.tables.frames import is_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pseudo._analyses.regression.fit import Fit
    from pseudo._analyses.regression.model import Model
    from pseudo._analyses.regression.pool import Pooled

_MOST_TIMES = 3  # whose residuals are drawn: the first, a middle one and the last
_FEW_VALUES = 6  # of a covariate, which are drawn as points


def residuals(
    fit: Fit,
    covariate: str = "fitted",
    *,
    link: bool = False,
    outcome: str | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fit's residuals against its fitted values or a column, with a smoother and its band.

    Single residuals fall in bands and say little. The smoother should stay near 0. A fit to several
    times gets a smoother for the first, a middle one and the last, and no single residuals.

    Parameters
    ----------
    fit : Fit
        The result of `pseudo.glm`.
    covariate : str, default "fitted"
        A column of the data or of glm's `covariates`, in the model or not; an expression such as
        ``"np.log(bili)"``; or "fitted" for the fitted values.
    link : bool, default False
        Draw the smoother alone, on the scale of the link: it is what the linear predictor lacks.
    outcome : str, optional
        The outcome to draw. By default each has its own smoothers.
    labels : mapping, optional
        New names for outcomes, columns and levels. A key (column, level) renames any level.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    scatter : The pseudo-observations themselves against a covariate.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=365)
    >>> fit = pseudo.glm("pseudo ~ fab", po, link="logit")
    >>> pseudo.plots.residuals(fit, "age", link=True).get_ylabel()
    'Residual, logit scale'
    """
    from pseudo._analyses.regression.fit import model_of

    if is_array(covariate):
        raise TypeError(
            "`covariate` is the name of a column of the data, or of glm's `covariates`."
        )
    model = model_of(fit)
    x, shown, name = _long_covariate(model, covariate)
    values = _residuals(model, shown, on_link_scale=link)
    titles = titles_of([], model.data.time_unit, labels)
    name_level = partial(titles.level, covariate)
    series, legend = _series(model, shown, covariate, outcome, titles)
    title = f"Residual, {model.link.name} scale" if link else "Residual"
    with fitted_in(axes(ax), grow=ax is None) as ax:
        ax.axhline(0, color=grey(0.3), linewidth=0.8)
        if len(series) == 1:
            (rows,) = series.values()
            draw_smoother(ax, x[rows], values.take(rows), name_level, points=not link)
        else:
            draw_smoothers(ax, x, values, name_level, series)
        name_axes(ax, titles.labels.get(covariate, name), title)
        legend_above(ax, legend if len(series) > 1 else None)
    return ax


def _series(
    model: Model, shown: Mask, covariate: str, outcome: str | None, titles: Titles
) -> tuple[dict[str, Indices], str]:
    """Return the long rows of each outcome and time that is drawn, and the legend's title."""
    grid = model.data.grid
    keys = {}
    for name in ("outcome", "at"):
        with suppress(DataError):  # a table need not have them
            values, known, _ = _long_covariate(model, name)
            if known.all():
                keys[name] = np.asarray(values)[shown.repeat(grid.m)]
    frame = pd.DataFrame(keys, index=range(int(shown.sum()) * grid.m))
    if outcome is not None:
        names = frame["outcome"].unique().tolist() if "outcome" in frame else []
        if outcome not in names:
            raise DataError(
                f"There is no outcome {outcome!r}. They are {listing(names) or 'none'}."
            )
        frame = frame[frame["outcome"] == outcome]
    parting = [name for name in frame if name != covariate and frame[name].nunique() > 1]
    if not parting:
        return {"": frame.index.to_numpy()}, ""
    if "at" in parting:
        times = np.unique(frame["at"])
        places = np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)
        frame = frame[frame["at"].isin(times[places])].sort_values("at", kind="stable")
    series = {
        ", ".join(
            f"{x:g}" if isinstance(x, float) else titles.name(x) for x in key
        ): rows.index.to_numpy()
        for key, rows in frame.groupby(parting, sort=False)
    }
    words = {"outcome": "Outcome", "at": titles.time()}
    return series, ", ".join(words[name] for name in parting)


def _long_covariate(model: Model, name: str) -> tuple[Any, Mask, str]:
    """Return a column with a row per subject and cell, the subjects that have it, and its title."""
    grid = model.data.grid
    everybody = np.ones(grid.n, dtype=bool)
    if name in grid.subjects or name in grid.cells:
        return grid.long(name), everybody, name
    try:
        located = model.data.column(name)
    except DataError:
        if name == "fitted":
            means = model.link.mean(model.design.matrix.linear(model.estimates))
            return means.T.ravel(), everybody, "Fitted value"
        if not isinstance(name, str) or not set(name) & set("(+-*/<>="):
            raise
        return *_expression(model, name), name.replace("np.", "")
    values, shown = located.drawable()
    return values.repeat(grid.m), shown, name


def _expression(model: Model, expression: str) -> tuple[Any, Mask]:
    from pseudo._inputs.formulas.factors import FittedFactor
    from pseudo._inputs.formulas.model_matrix import Grid
    from pseudo._inputs.formulas.syntax import parse

    grid = model.data.grid
    (factor,) = parse(f"I({expression})", response=False)[1].factors
    located = {x: model.data.column(x) for x in factor.names if x not in grid.cells}
    shown = np.ones(grid.n, dtype=bool)
    for column in located.values():
        shown &= ~column.missing
    subjects = {name: column.drawable(shown)[0] for name, column in located.items()}
    part = Grid(subjects=subjects, n=int(shown.sum()), cells=grid.cells, m=grid.m)
    fitted = FittedFactor(factor)
    values = fitted.fit({name: part.long(name) for name in factor.names}, part.n * part.m)
    if len(values) > 1 or not np.isfinite(values).all():
        raise DataError(f"{expression!r} must give one finite number or category for each row.")
    is_number = fitted.levels is None
    return values[0] if is_number else pd.Categorical.from_codes(values[0], fitted.levels), shown


def _residuals(model: Model, shown: Mask, on_link_scale: bool) -> Values:
    """Return the residuals of these subjects, with a row per subject and cell.

    On the scale of the link they are the working residuals (y - mean) / slope, of weight slope^2.
    """
    data = model.data
    mean, slope, _ = model.link.inverse(model.design.matrix.linear(model.estimates))
    residuals = (data.y - mean).T[shown].ravel()
    subject = np.flatnonzero(shown).repeat(data.grid.m)
    weights = data.weights.values[subject]
    if on_link_scale:
        slope = slope.T[shown].ravel()
        residuals = residuals / slope
        weights = slope**2 * weights
    cluster = data.clusters.of_rows()[subject]
    copies = data.clusters.copies.take(cluster)
    return Values(y=residuals, weights=weights, cluster=cluster, copies=copies)


def effect(
    fit: Fit | Pooled,
    covariate: str,
    *,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted effect along a covariate, with its 95% band. It shows what a spline says.

    The effect is against the covariate's median, or its base level. It is a ratio on the log, logit
    and cloglog links. If it differs between the times, or the levels of another covariate, each has
    its own line. Other numbers are held at their medians.

    Parameters
    ----------
    fit : Fit or Pooled
        The result of `pseudo.glm`, or of `pseudo.pool` for such fits.
    covariate : str
        The name of a column in the model.
    labels : mapping, optional
        New names for columns and levels. A key (column, level) renames any level.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    residuals : What the model misses.
    Fit.standardize : The mean outcome at chosen values of a covariate.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.failure(), at=530)
    >>> fit = pseudo.glm("pseudo ~ cr(age, df=3)", po, link="log")
    >>> pseudo.plots.effect(fit, "age").get_ylabel()
    'Risk ratio, against 28'
    """
    from pseudo._analyses.regression.effect_curves import effect_curves
    from pseudo._display.drawing.rows import log_ticks

    titles = titles_of([], None, labels)
    curves = effect_curves(fit, covariate, titles)
    as_points = isinstance(curves.x, pd.Categorical) or len(curves.x) <= _FEW_VALUES
    with fitted_in(axes(ax), grow=ax is None) as ax:
        ax.axhline(float(curves.are_ratios), color=grey(0.3), linewidth=0.8)
        for number, (label, limits) in enumerate(curves.series.items()):
            if as_points:
                shift = 0.4 * (number - (len(curves.series) - 1) / 2) / len(curves.series)
                _draw_points(ax, np.arange(len(curves.x)) + shift, limits, number, label)
                ax.set_xticks(
                    np.arange(len(curves.x)), [text(titles.level(covariate, x)) for x in curves.x]
                )
                ax.margins(x=0.2)
            else:
                estimate, lower, upper = limits
                ax.plot(curves.x, estimate, label=text(label), **line(number))
                ax.fill_between(
                    curves.x, lower, upper, color=colour(number), alpha=0.18, linewidth=0
                )
        if curves.are_ratios:
            log_ticks(ax, "y", 6)
        name_axes(ax, titles.name(covariate), curves.title)
        if len(curves.series) > 1:
            legend_above(ax)
    return ax


def _draw_points(ax: Axes, x: Any, limits: Floats, number: int, label: str) -> None:
    estimate, lower, upper = limits
    ax.vlines(x, lower, upper, color=colour(number))
    ax.plot(x, estimate, label=text(label), **marker(number))
