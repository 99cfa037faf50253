"""The variance that allows for the dependence between pseudo-observations."""

import numpy as np

from pseudo._analyses.model_data.parts import Source
from pseudo._base import limits
from pseudo._base.arrays import Floats
from pseudo._inference.basis import gram
from pseudo._inference.clusters import Clusters
from pseudo._inference.influence import Kept
from pseudo._inference.solver import Equations

from .model import Variance


def corrected(
    equations: Equations, coefficients: Floats, clusters: Clusters, source: Source
) -> Variance:
    """Return the variance of Overgaard, Parner and Pedersen (2017).

    A cluster's influence is  bread⁻¹ (U + h),  where U is its own score and h its effect on the
    scores through everybody's pseudo-observations. A subject has an h even if its own rows were
    dropped, so the influence has a column for every cluster of the history.
    """
    basis = equations.basis
    residuals, slopes = equations.linearised(coefficients)
    row_scores, bread = equations.row_scores(coefficients, observed=False)
    limits.check_output(
        len(bread) * row_scores.size, "cov_type='corrected'", "Use the default variance."
    )

    # The score of a term is the sum of weight * direction * residual. The terms themselves are
    # sparser than the basis, which saves passes.
    directions = basis.matrix.times(basis.from_terms).rows()  # [term, cell, row]
    directions *= slopes
    if equations.working is not None:
        directions = np.array([equations.working.divide(term, 1.0) for term in directions])
    directions = source.row_weights.times(directions).reshape(len(directions), *source.shape, -1)
    means = (equations.y - residuals).reshape(*source.shape, -1)
    effects = source.recomputation.second_order(directions, means, source.used)  # [term, subject]

    all_clusters = source.subject_clusters
    places = all_clusters.places_of(clusters, source.subject)
    total = basis.to_terms.T @ all_clusters.sum(source.subject_weights.times(effects))  # h
    total[:, places] += clusters.sum(basis.matrix.by_subject(row_scores))  # U
    influence = basis.to_terms @ np.linalg.solve(bread, all_clusters.per_copy(total))
    return Variance(
        covariance=gram(influence),
        description="corrected",
        influence=Kept(influence),
        keys=all_clusters.keys,
        places=places,
    )
