"""Standardised means by the g-formula, with their differences and ratios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._equations.links import Link
from .._errors import DataError, listing, show, suggestion
from .._formulas.model_matrix import Design
from .._tables.labels import as_labels
from .model_data import ModelData


def levels_of(design: Design, rows: ModelData, variable: str, values: Any) -> Sequence[Any]:
    """Return the values that `variable` is to be set to."""
    choices = [name for name in design.variables if name not in ("outcome", "at")]
    if variable not in choices:
        raise DataError(
            f"{show(variable)} is not a covariate of the model.{suggestion(variable, choices)} "
            f"They are {listing(choices, 12) or 'none'}."
        )
    if values is not None:
        return as_labels(values)
    found = design.levels.get(variable) or np.unique(rows.values[variable]).tolist()
    if len(found) > 20 and variable not in design.levels:
        raise DataError(f"{variable!r} has {len(found):,} values. Choose some with `values`.")
    return design.base_first(variable, found)


def standardize(
    design: Design,
    rows: ModelData,
    link: Link,
    estimates: Floats,
    covariance: Floats,
    influence: Floats | None,
    inflation: float,
    variable: str,
    levels: Sequence[Any],
    quantile: float,
) -> pd.DataFrame:
    """Average the predictions with everybody set to each level, per outcome and time.

    The variance has that of the coefficients, that of the covariates' distribution, and, if
    the clusters' `influence` is known, their covariance.
    """
    n = len(rows.y)
    weights = np.ones(n) if rows.weights is None else rows.weights
    strata = {name: rows.values[name] for name in ("outcome", "at") if name in design.variables}
    cells = (
        pd.DataFrame(strata).groupby(list(strata), observed=True).indices
        if strata
        else {(): slice(None)}
    )
    shares = np.zeros((len(cells), n))
    for share, members in zip(shares, cells.values(), strict=True):
        share[members] = weights[members] / weights[members].sum()
    means, gradients, spreads = [], [], []
    for level in levels:
        column = design.conform(variable, np.array([level]))[np.zeros(n, dtype=np.intp)]
        matrix = design.evaluate({**rows.values, variable: column}, n)
        mean, slope, _ = link.inverse(matrix @ estimates)
        means.append(shares @ mean)
        gradients.append((shares * slope) @ matrix)
        spreads.append(
            rows.clusters.per_copy(rows.clusters.sum(shares * (mean - means[-1][:, None])))
        )

    def error(cell: int, combination: Floats) -> float:
        gradient = combination @ np.array([x[cell] for x in gradients])
        spread = inflation * combination @ np.array([x[cell] for x in spreads])
        cross = 0.0 if influence is None else gradient @ (influence @ spread)
        return float(
            np.sqrt(max(gradient @ covariance @ gradient + spread @ spread + 2 * cross, 0))
        )

    records, unit = [], np.eye(len(levels))
    for cell, key in enumerate(cells):
        mean = np.array([x[cell] for x in means])
        found = [("mean", j, mean[j], unit[j]) for j in range(len(levels))]
        found += [
            ("difference", j, mean[j] - mean[0], unit[j] - unit[0]) for j in range(1, len(levels))
        ]
        found += [
            ("ratio", j, mean[j] / mean[0], unit[j] / mean[0] - unit[0] * mean[j] / mean[0] ** 2)
            for j in range(1, len(levels))
            if mean[0] > 0 and mean[j] > 0
        ]
        for contrast, j, value, combination in found:
            se = error(cell, combination)
            margin = np.array([-quantile, quantile]) * se
            limits = value * np.exp(margin / value) if contrast == "ratio" else value + margin
            labels = key if isinstance(key, tuple) else (key,)
            records.append((*labels, contrast, levels[j], levels[0], value, se, *limits))
    columns = [*strata, "contrast", "level", "reference", "estimate", "se", "lower", "upper"]
    return pd.DataFrame(records, columns=columns)
