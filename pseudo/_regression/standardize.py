"""Standardised means by the g-formula, with their differences and ratios."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._equations.basis import gram
from .._equations.contrasts import contrasts
from .._equations.factored import Factored
from .._equations.links import Link
from .._errors import DataError, listing, show, suggestion
from .._formulas.model_matrix import Design, Grid
from .._tables.labels import as_labels
from .model import Model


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
    if (levels := design.levels(variable)) is not None:
        return levels
    found: list[Any] = np.sort(pd.unique(design.grid.subjects[variable])).tolist()
    if len(found) > 20:
        raise DataError(f"{variable!r} has {len(found):,} values. Choose some with `values`.")
    return found


def predicted(
    matrix: Factored, estimates: Floats, link: Link, weights: Floats
) -> tuple[Floats, Floats]:
    """Return the predictions by [cell, subject], and their total's slopes by [cell, term]."""
    means = np.empty((matrix.m, matrix.n))

    def fill(piece: slice) -> Floats:
        part = matrix.take(piece)
        means[:, piece], slopes, _ = link.inverse(part.linear(estimates))
        return part.totals(slopes * weights[piece])

    return means, np.asarray(sum(matrix.over_pieces(fill)))


def standardize(
    model: Model, variable: str, levels: Sequence[Any], quantile: float
) -> pd.DataFrame:
    """Average the predictions with everybody set to each level, per outcome and time.

    The variance has that of the coefficients, that of the covariates' distribution, and, if
    the clusters' influence is known, their covariance.
    """
    names = [name for name in ("outcome", "at") if name in model.design.variables]
    strata, variance = _strata(model.data.numbers.grid, names), model.variance
    found = [_means(model, model.design.with_value(variable, level), strata) for level in levels]
    influence = None if variance.influence is None else variance.influence[:, variance.places]
    records = []
    for place, key in enumerate(strata):
        means, gradients, spreads = (np.array([x[place][j] for x in found]) for j in range(3))
        spreads *= variance.inflation
        covariance = gradients @ variance.covariance @ gradients.T + gram(spreads)
        if influence is not None:
            cross = gradients @ (influence @ spreads.T)
            covariance += cross + cross.T
        for x in contrasts(means):
            se = x.error(covariance)
            labels = (*key, x.kind, levels[x.level], levels[0])
            records.append((*labels, x.estimate, se, *x.limits(quantile * se)))
    columns = [*names, "contrast", "level", "reference", "estimate", "se", "lower", "upper"]
    return pd.DataFrame(records, columns=columns)


def _strata(grid: Grid, names: Sequence[str]) -> dict[tuple[Any, ...], Indices]:
    """Return the cells of each outcome and time in the model, or in a table its rows."""
    if not names:
        return {(): np.arange(grid.m if grid.cells else grid.n)}
    columns = {name: (grid.cells or grid.subjects)[name] for name in names}
    groups = pd.DataFrame(columns).groupby(list(names), observed=True).indices
    return {key if isinstance(key, tuple) else (key,): rows for key, rows in groups.items()}


def _means(
    model: Model, matrix: Factored, strata: Mapping[Any, Indices]
) -> list[tuple[float, Floats, Floats]]:
    """Return each stratum's mean, its slopes in the coefficients, and the clusters' part in it."""
    rows, found = model.data.numbers, []
    weights = rows.weights.values
    if rows.grid.cells:
        shares = weights / weights.sum()
        predictions, slopes = predicted(matrix, model.estimates, model.link, shares)
    for members in strata.values():
        if rows.grid.cells:
            own, gradient = predictions[members].mean(axis=0), slopes[members].mean(axis=0)
        else:
            shares, own = np.zeros((2, matrix.n))
            shares[members] = weights[members] / weights[members].sum()
            part = matrix.take(members)
            (own[members],), (gradient,) = predicted(
                part, model.estimates, model.link, shares[members]
            )
        mean = float(np.einsum("s,s->", own, shares))
        own -= mean
        own *= shares
        found.append((mean, gradient, rows.clusters.per_copy(rows.clusters.sum(own[None]))[0]))
    return found
