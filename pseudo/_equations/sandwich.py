"""Sandwich variances, as each cluster's influence on the coefficients.

An influence is by [term, cluster], scaled so that the covariance is its product with itself.
"""

import numpy as np

from .._arrays import Floats
from .._errors import DataError
from .._sorting import offsets_of, order_by_code
from .basis import Basis, gram
from .clusters import Clusters
from .solver import Equations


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
    derivatives, bread, scores = cluster_scores(equations, coefficients, clusters)
    if kind == "hc3":
        return clusters.per_copy(
            to_terms @ _without_own(bread, derivatives, weights, scores, clusters)
        )
    return clusters.per_copy((factor * to_terms @ np.linalg.inv(bread)) @ scores)


def cluster_scores(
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
    if weights is not None:
        vectors *= np.sqrt(clusters.of_one_copy(weights))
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


def rest_on_one(basis: Basis, weights: Floats | None, clusters: Clusters) -> list[str]:
    """Name the terms that could not be estimated without some one cluster."""
    vectors = basis.vectors
    share = (
        1 / vectors.shape[1] if weights is None else clusters.of_one_copy(weights) / weights.sum()
    )
    leverage = np.einsum("tr,tr->r", vectors, vectors) * share
    for cluster in np.flatnonzero(clusters.sum(leverage[None])[0] > 1 - 1e-8):
        rows = [cluster] if clusters.codes is None else np.flatnonzero(clusters.codes == cluster)
        values, directions = np.linalg.eigh(
            gram(vectors[:, rows], np.broadcast_to(share, len(leverage))[rows])
        )
        if values[-1] > 1 - 1e-8:
            return basis.involved(directions[:, -1])
    return []
