"""The variance that allows for the dependence between pseudo-observations."""

import numpy as np

from .._arrays import Floats, Indices
from .._equations.clusters import Clusters
from .._equations.sandwich import cluster_scores
from .._equations.solver import Equations
from .model_data import Source

_STEP = 1e-4  # of the central difference; its relative error is about the square


def corrected(
    equations: Equations, coefficients: Floats, clusters: Clusters, source: Source
) -> tuple[Floats, Indices]:
    """Return the influence of Overgaard, Parner and Pedersen (2017), and whose it is.

    A subject also acts through everybody else's pseudo-observations, even if its own rows were
    dropped. The result has a column per cluster of the cohort; the second array gives the
    column of each of `clusters`.
    """
    derivatives, bread, scores = cluster_scores(equations, coefficients, clusters)
    if equations.working is not None:
        derivatives = equations.working.whiten(derivatives)
    # The terms themselves are sparser than the basis, which saves passes.
    basis, computation = equations.basis, source.computation
    weights = computation.weights.filled(computation.stays.n_subjects)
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
    computation = source.computation
    weights = computation.weights.filled(computation.stays.n_subjects)
    shape = (len(computation.quantities), len(computation.times))
    directions = directions.reshape(len(directions), len(source.subjects), *shape)
    result = np.zeros((len(directions), len(weights)))
    for term, outcome, time in np.ndindex(len(directions), *shape):
        direction = np.zeros(len(weights))
        direction[source.subjects] = directions[term, :, outcome, time]
        largest = np.abs(direction).max()
        if largest <= 1e-12 * np.abs(directions[term]).max():
            continue
        cell, step = computation.first_order(outcome, time), _STEP / largest
        for sign in (1, -1):
            moved = cell.again(weights * (1 + sign * step * direction))
            result[term] += sign / (2 * step) * moved.values[0, 0]
    result[:, weights == 0] = 0.0
    return result
