"""Sandwich variances, as each cluster's influence on the coefficients.

An influence is by [term, cluster], scaled so that the covariance is its product with itself.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Floats, Indices
from .._errors import DataError
from .._regression.model_data import Source
from .._sorting import offsets_of, order_by_code
from .basis import gram
from .clusters import Clusters
from .solver import Equations

_STEP = 1e-4  # of the central difference; its relative error is about the square


def sandwich(equations: Equations, coefficients: Floats, clusters: Clusters, kind: str) -> Floats:
    """Return the influence for `robust`, `hc0` or `hc3`."""
    weights, to_terms = equations.weights, equations.basis.to_terms
    factor = inflation(clusters, kind)
    if kind != "hc3" and equations.working is None:
        bread = equations.independent(coefficients, observed=kind == "robust").hessian
        mean, slope, _ = equations.link.inverse(coefficients @ equations.basis.vectors)
        influence = (factor * to_terms @ np.linalg.inv(bread)) @ equations.basis.vectors
        influence *= slope * (equations.y - mean) * (1.0 if weights is None else weights)
        return clusters.per_copy(clusters.sum(influence))
    derivatives, bread, scores = _scores(equations, coefficients, clusters)
    if kind == "hc3":
        return clusters.per_copy(
            to_terms @ _without_own(bread, derivatives, weights, scores, clusters)
        )
    return clusters.per_copy((factor * to_terms @ np.linalg.inv(bread)) @ scores)


def _scores(
    equations: Equations, coefficients: Floats, clusters: Clusters
) -> tuple[Floats, Floats, Floats]:
    """Return the decorrelated derivatives, the expected bread, and each cluster's score."""
    stacked, weights = equations.linearised(coefficients), equations.weights
    derivatives, residuals = stacked[:-1], stacked[-1]
    scores = clusters.sum(derivatives * (residuals if weights is None else residuals * weights))
    return derivatives, gram(derivatives, weights), scores


def inflation(clusters: Clusters, kind: str) -> float:
    """Return the factor on each influence: the root of Stata's g / (g - 1) for `robust`."""
    return float(np.sqrt(clusters.count / (clusters.count - 1))) if kind == "robust" else 1.0


def _without_own(
    bread: Floats, derivatives: Floats, weights: Floats | None, scores: Floats, clusters: Clusters
) -> Floats:
    """Solve each cluster's score with a bread that lacks it: Mancl and DeRouen's correction."""
    size = len(bread)
    root = np.linalg.inv(np.linalg.cholesky(bread))
    vectors, scores = root @ derivatives, root @ scores
    if weights is not None and clusters.copies is None:
        vectors *= np.sqrt(weights)
    if clusters.codes is None:
        remaining = 1 - (vectors**2).sum(axis=0)
        _check_leverage(remaining)
        return np.asarray(root.T @ (scores / remaining))
    order, bounds = order_by_code(clusters.codes), offsets_of(np.bincount(clusters.codes))
    sizes = np.diff(bounds)
    for length in np.unique(sizes):
        members = np.flatnonzero(sizes == length)
        for part in np.array_split(members, 1 + len(members) * size * max(size, length) // 2**21):
            block = vectors[:, order[bounds[part, None] + np.arange(length)]].transpose(1, 0, 2)
            rest = np.eye(size) - block @ block.transpose(0, 2, 1)
            doubtful = (block**2).sum(axis=(1, 2)) > 0.999
            _check_leverage(np.linalg.eigvalsh(rest[doubtful]))
            scores[:, part] = np.linalg.solve(rest, scores[:, part].T[:, :, None])[:, :, 0].T
    return root.T @ scores


def _check_leverage(remaining: Floats) -> None:
    if (remaining < 1e-10).any():
        raise DataError(
            "cov_type='hc3' is undefined, because one cluster alone determines a coefficient. "
            "Merge its category with another, or use cov_type='robust'."
        )


def corrected(
    equations: Equations, coefficients: Floats, clusters: Clusters, source: Source
) -> tuple[Floats, Indices]:
    """Return the influence of Overgaard, Parner and Pedersen (2017), and whose it is.

    A subject also acts through everybody else's pseudo-observations, even if its own rows were
    dropped. The result has a column per cluster of the cohort; the second array gives the
    column of each of `clusters`.
    """
    derivatives, bread, scores = _scores(equations, coefficients, clusters)
    if equations.working is not None:
        derivatives = equations.working.whiten(derivatives)
    # The terms themselves are sparser than the basis, which saves passes.
    basis, recipe = equations.basis, source.recipe
    weights = recipe.weights.filled(recipe.stays.n_subjects)
    through_others = weights * _second_order(basis.from_terms.T @ derivatives, source)

    rows_each = len(equations.y) // len(source.subjects)
    owner = np.arange(len(weights)) if source.cluster is None else source.cluster
    places = np.empty(len(clusters.keys), dtype=np.intp)
    codes = np.arange(len(places)) if clusters.codes is None else clusters.codes[::rows_each]
    places[codes] = owner[source.subjects]
    total = basis.to_terms.T @ np.array([np.bincount(owner, row) for row in through_others])
    total[:, places] += scores
    if clusters.copies is not None:
        total /= np.sqrt(np.where(weights > 0, weights, 1.0))
    return basis.to_terms @ np.linalg.solve(bread, total), places


def _second_order(directions: Floats, source: Source) -> Floats:
    """Differentiate the infinitesimal pseudo-observations along weights 1 + step * direction."""
    recipe = source.recipe
    weights = recipe.weights.filled(recipe.stays.n_subjects)
    shape = (len(recipe.quantities), len(recipe.times))
    directions = directions.reshape(len(directions), len(source.subjects), *shape)
    result = np.zeros((len(directions), len(weights)))
    for term, outcome, time in np.ndindex(len(directions), *shape):
        direction = np.zeros(len(weights))
        direction[source.subjects] = directions[term, :, outcome, time]
        largest = np.abs(direction).max()
        if largest <= 1e-12 * np.abs(directions[term]).max():
            continue
        cell = replace(
            recipe, quantities=[recipe.quantities[outcome]], times=recipe.times[[time]], exact=False
        )
        step = _STEP / largest
        for sign in (1, -1):
            moved = recipe.weights.replaced(weights * (1 + sign * step * direction))
            result[term] += sign / (2 * step) * replace(cell, weights=moved).values()[0, 0]
    result[:, weights == 0] = 0.0
    return result
