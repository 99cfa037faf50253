"""Reasons to distrust a fit's estimates or standard errors."""

import numpy as np
import pandas as pd

from .._equations.sandwich import rest_on_one
from .._equations.solver import Equations
from .._errors import listing, warn
from .._formulas.model_matrix import Design
from .model import Variance
from .model_data import ModelData


def check_inference(
    rows: ModelData, design: Design, equations: Equations, variance: Variance
) -> None:
    """Warn of each reason, and set the variances that are only rounding to 0."""
    n_terms = len(design.names)
    if rows.clusters.count <= n_terms:
        warn(
            f"There are {rows.clusters.count:g} independent clusters for {n_terms} coefficients, "
            "so the standard errors are too small, or 0."
        )
        return
    one, lonely = "subject or row" if rows.clusters.own else "cluster", False
    for name, values in rows.grid.subjects.items():
        categorical = isinstance(values, pd.Categorical) or name in design.side.wrapped.values()
        if categorical and len(lone := rows.clusters.alone(values)):
            warn(
                f"In {name!r}, only one {one} has "
                f"{listing(lone)}, so the standard errors of comparisons with it are too small. "
                "Correct the label if it is misspelt, or merge it with another."
            )
            lonely = True
    if not lonely and (terms := rest_on_one(equations.basis, equations.weights, rows.clusters)):
        warn(
            f"The estimate of {listing(terms)} rests on one {one}, so its standard error is too "
            f"small. Leave the term out, or find more {one.replace(' or', 's or')}s of that kind."
        )
        lonely = True
    if (constant := _zero_rounding(variance, equations)) and not lonely:
        warn(
            f"The outcome does not vary in the rows that determine {listing(constant)}, so there "
            "is no standard error or test. Has anything happened to these subjects by the time, "
            "in the unit of the data?"
        )


def _zero_rounding(variance: Variance, equations: Equations) -> list[str]:
    """Set to 0 and name the variances that are rounding, which make any test significant."""
    basis = equations.basis
    noise = 1e-11 * equations.unit * np.linalg.norm(basis.to_terms, axis=1)
    constant = np.sqrt(np.diag(variance.covariance)) <= noise
    if constant.any():
        variance.covariance[constant] = variance.covariance[:, constant] = 0.0
        if variance.influence is not None:
            variance.influence[constant] = 0.0
    return [basis.names[j] for j in np.flatnonzero(constant).tolist()]
