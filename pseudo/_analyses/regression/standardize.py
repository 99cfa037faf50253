"""Standardised means by the g-formula, with their differences and ratios.

The mean under a level is  sum of s_i m_i,  where m_i is the prediction for row i with that level,
and the shares s_i add up to 1. It varies with the coefficients, and with the sample of rows.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._analyses.checks.few_events import count_events
from pseudo._analyses.data import RecordData
from pseudo._base.errors import DataError, listing, show, suggestion
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inference.basis import gram
from pseudo._inference.contrasts import ROUNDING, contrasts
from pseudo._inference.factored import Factored
from pseudo._inference.links import Link
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.tables.labels import as_labels, match

from .model import Model, Variance

_MOST_VALUES = 20  # of a numeric covariate, which are all taken unless some are chosen


class _Mean(NamedTuple):
    estimate: float
    gradient: Floats  # in the coefficients
    influence: Floats  # of each cluster through its covariates: the sum of s_i (m_i - mean)


def levels_of(design: Design, variable: str, values: Any) -> Sequence[Any]:
    """Return the values that `variable` is to be set to."""
    choices = [name for name in design.variables if name not in ("outcome", "at")]
    if variable not in choices:
        raise DataError(
            f"{show(variable)} is not a covariate of the model.{suggestion(variable, choices)} "
            f"They are {listing(choices, 12) or 'none'}."
        )
    if values is not None:
        return as_labels(values)
    levels = design.levels(variable)
    if levels is not None:
        return levels
    numbers: list[Any] = np.sort(pd.unique(design.grid.subjects[variable])).tolist()
    if len(numbers) > _MOST_VALUES:
        raise DataError(f"{variable!r} has {len(numbers):,} values. Choose some with `values`.")
    return numbers


def predicted(
    matrix: Factored, estimates: Floats, link: Link, weights: Floats
) -> tuple[Floats, Floats]:
    """Return the predictions by [cell, row], and their weighted sum's gradient by [cell, term]."""
    means = np.empty((matrix.m, matrix.n))

    def fill(piece: slice) -> Floats:
        part = matrix.take(piece)
        means[:, piece], slopes, _ = link.inverse(part.linear(estimates))
        return part.totals(slopes * weights[piece])

    return means, np.asarray(sum(matrix.over_pieces(fill)))


def standardize(
    model: Model, variable: str, levels: Sequence[Any], critical: float
) -> pd.DataFrame:
    """Average the predictions with everybody set to each level, per outcome and time."""
    names = [name for name in ("outcome", "at") if name in model.design.variables]
    strata = _strata(model.data.grid, names)
    by_level = [
        _means(model, model.design.with_value(variable, level), strata.values()) for level in levels
    ]
    at_zero = _at_zero(model, variable, levels)
    rows = []
    for (key, cells), means in zip(strata.items(), zip(*by_level, strict=True), strict=True):
        without_ratio = np.zeros(len(levels), dtype=bool)
        if at_zero is not None:
            without_ratio[:] = at_zero[cells].all(axis=0)
        covariance = _covariance(means, model.variance)
        for contrast in contrasts(np.array([mean.estimate for mean in means]), without_ratio):
            se = contrast.error(covariance)
            is_noise = without_ratio[contrast.slopes != 0].all()
            lower, upper = contrast.limits(critical * se if se > 0 and not is_noise else np.nan)
            rows.append(
                {
                    **dict(zip(names, key, strict=True)),
                    "contrast": contrast.kind,
                    "level": levels[contrast.level],
                    "reference": levels[0],
                    "estimate": contrast.estimate,
                    "se": se,
                    "lower": lower,
                    "upper": upper,
                }
            )
    return pd.DataFrame(rows)


def _at_zero(model: Model, variable: str, levels: Sequence[Any]) -> Mask | None:
    """Tell by [cell, level] whether the rows that have a level of a category have no events.

    Unless the category has its own effect at each time, the events of all times count.
    """
    data = model.data
    values = model.design.grid.subjects[variable]
    if not isinstance(data, RecordData) or (
        model.design.levels(variable) is None and len(pd.unique(values)) > 2
    ):
        return None
    codes, present = pd.factorize(values)
    at_zero = count_events(data, codes, len(present)).at_zero
    places = [match(level, present.tolist()) for level in levels]
    at_zero = np.column_stack(
        [np.zeros(len(at_zero), bool) if place is None else at_zero[:, place] for place in places]
    )
    by_cell = any(
        variable in term.names and {"at", "outcome"} & set(term.names)
        for term in model.design.side.terms
    )
    return at_zero if by_cell else np.tile(at_zero.all(axis=0), (len(at_zero), 1))


def _covariance(means: Sequence[_Mean], variance: Variance) -> Floats:
    """Return that of the levels' means: through the coefficients, the covariates, and both.

    The last needs the clusters' influence on the coefficients, which a bootstrap lacks.
    """
    gradients = np.array([mean.gradient for mean in means])  # [level, term]
    of_covariates = np.array([mean.influence for mean in means])  # [level, cluster]
    of_covariates *= variance.inflation
    if variance.influence is None:
        return np.asarray(gradients @ variance.covariance @ gradients.T + gram(of_covariates))
    influence = variance.influence.along(gradients)
    influence[:, variance.places] += of_covariates
    return gram(influence)


def _strata(grid: Grid, names: Sequence[str]) -> dict[tuple[Any, ...], Indices]:
    """Return the cells of each outcome and time in the model, or in a table its rows."""
    if not names:
        return {(): np.arange(grid.m if grid.cells else grid.n)}
    columns = {name: (grid.cells or grid.subjects)[name] for name in names}
    groups = pd.DataFrame(columns).groupby(list(names), observed=True).indices
    return {key if isinstance(key, tuple) else (key,): rows for key, rows in groups.items()}


def _means(model: Model, matrix: Factored, strata: Iterable[Indices]) -> list[_Mean]:
    """Return each stratum's mean prediction from this matrix."""
    data = model.data

    def mean_of(predictions: Floats, shares: Floats, gradient: Floats) -> _Mean:
        estimate = float(np.einsum("s,s->", predictions, shares))
        predictions -= estimate
        predictions[np.abs(predictions) <= ROUNDING * abs(estimate)] = 0.0
        predictions *= shares
        influence = data.clusters.per_copy(data.clusters.sum(predictions[None]))[0]
        return _Mean(estimate=estimate, gradient=gradient, influence=influence)

    if data.grid.cells:  # every row is in every stratum
        shares = data.weights.values / data.weights.total
        by_cell, gradients = predicted(matrix, model.estimates, model.link, shares)
        return [
            mean_of(by_cell[cells].mean(axis=0), shares, gradients[cells].mean(axis=0))
            for cells in strata
        ]
    means = []
    for rows in strata:
        weights = data.weights.take(rows)
        shares, predictions = np.zeros((2, matrix.n))
        shares[rows] = weights.values / weights.total
        of_rows, gradients = predicted(matrix.take(rows), model.estimates, model.link, shares[rows])
        predictions[rows] = of_rows[0]
        means.append(mean_of(predictions, shares, gradients[0]))
    return means
