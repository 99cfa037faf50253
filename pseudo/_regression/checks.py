"""Reasons to distrust a fit's estimates or standard errors."""

import numpy as np
import pandas as pd

from .._equations.sandwich import rest_on_one
from .._equations.solver import Equations
from .._errors import listing, warn
from .._formulas.model_matrix import Design
from .._model_data.parts import Numbers
from .model import Variance

_ROUNDING = 1e-11  # of the scale of the linear predictor: a smaller standard error is 0


def check_inference(
    numbers: Numbers, design: Design, equations: Equations, variance: Variance
) -> None:
    """Warn of each reason, and set the variances that are only rounding to 0."""
    n_terms = len(design.names)
    if numbers.clusters.count <= n_terms:
        warn(
            f"There are {numbers.clusters.count:g} independent clusters for {n_terms} "
            "coefficients, so the standard errors are too small, or 0."
        )
        return
    rests_on_one = _warn_of_lone_levels(numbers, design) or _warn_of_lone_terms(numbers, equations)
    constant = _zero_rounding(variance, equations)
    if constant and not rests_on_one:
        warn(
            f"The outcome does not vary in the rows that determine {listing(constant)}, so there "
            "is no standard error or test. Has anything happened to these subjects by the time, "
            "in the unit of the data?"
        )


def _warn_of_lone_levels(numbers: Numbers, design: Design) -> bool:
    """Warn of the levels that a single cluster has, and tell whether there are any."""
    one = "subject or row" if numbers.clusters.own else "cluster"
    warned = False
    for name, values in numbers.grid.subjects.items():
        if not (isinstance(values, pd.Categorical) or name in design.side.wrapped.values()):
            continue
        lone = numbers.clusters.alone(values)
        if len(lone):
            warn(
                f"In {name!r}, only one {one} has {listing(lone)}, so the standard errors of "
                "comparisons with it are too small. Correct the label if it is misspelt, or merge "
                "it with another."
            )
            warned = True
    return warned


def _warn_of_lone_terms(numbers: Numbers, equations: Equations) -> bool:
    """Warn of the terms that a single cluster determines, and tell whether there are any."""
    terms = rest_on_one(equations.basis, equations.weights, numbers.clusters)
    if terms:
        one = "subject or row" if numbers.clusters.own else "cluster"
        several = "subjects or rows" if numbers.clusters.own else "clusters"
        warn(
            f"The estimate of {listing(terms)} rests on one {one}, so its standard error is too "
            f"small. Leave the term out, or find more {several} of that kind."
        )
    return bool(terms)


def _zero_rounding(variance: Variance, equations: Equations) -> list[str]:
    """Set to 0 and name the variances that are rounding, which make any test significant."""
    basis = equations.basis
    noise = _ROUNDING * equations.unit * np.linalg.norm(basis.to_terms, axis=1)
    constant = np.sqrt(np.diag(variance.covariance)) <= noise
    if constant.any():
        variance.covariance[constant] = 0.0
        variance.covariance[:, constant] = 0.0
        if variance.influence is not None:
            variance.influence[constant] = 0.0
    return [basis.names[term] for term in np.flatnonzero(constant).tolist()]
