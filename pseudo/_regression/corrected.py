"""The variance that allows for the dependence between pseudo-observations."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Floats, Indices
from .._equations.clusters import Clusters
from .._equations.solver import Equations
from .._estimators.computation import LARGE, Computation
from .._history.groups import Sample
from .._tasks import each, showing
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
    basis, computation = equations.basis, source.computation
    residuals, slopes = equations.linearised(coefficients)
    scores, bread = equations.scores(coefficients, observed=False)
    weights = computation.weights.values
    # The terms themselves are sparser than the basis, which saves passes.
    directions = basis.matrix.times(basis.from_terms).rows()
    directions *= slopes
    if equations.working is not None:
        directions = np.array([equations.working.divide(term, 1.0) for term in directions])
    if source.extra is not None:
        directions *= source.extra[source.subjects]
    directions = directions.reshape(len(directions), *source.values.shape[:2], -1)
    through_others = _second_order(directions, source)
    if source.factors is not None:
        means = (equations.y - residuals).T.reshape(-1, *source.values.shape[:2])
        _through_weights(through_others, directions.transpose(0, 3, 1, 2), means, source)
    through_others *= weights

    owner = np.arange(len(weights)) if source.cluster is None else source.cluster
    places = np.empty(len(clusters.keys), dtype=np.intp)
    codes = np.arange(len(places)) if clusters.codes is None else clusters.codes
    places[codes] = owner[source.subjects]
    total = basis.to_terms.T @ np.array([np.bincount(owner, row) for row in through_others])
    total[:, places] += clusters.sum(scores)
    if clusters.copies is not None:
        total /= np.sqrt(np.where(weights > 0, weights, 1.0))
    return basis.to_terms @ np.linalg.solve(bread, total), places


def _second_order(directions: Floats, source: Source) -> Floats:
    """Differentiate the infinitesimal pseudo-observations along weights 1 + step * direction."""
    computation = source.computation
    weights = computation.weights.values
    result = np.zeros((len(directions), len(weights)))
    largest = np.array([np.abs(term).max(axis=2) for term in directions])
    needed = largest > 1e-12 * largest.max(axis=(1, 2), keepdims=True)

    def add(cell: Computation, samples: list[Sample], place: tuple[int, ...], term: int) -> None:
        direction, step = np.zeros(len(weights)), _STEP / largest[term][place]
        direction[source.subjects] = step * directions[term][place]
        for sign in (1, -1):
            moved = cell.reweighted(samples, weights * (1 + sign * direction))
            result[term] += sign / (2 * step) * moved.values[0, 0]

    few = 1 if len(computation.stays) >= LARGE else len(directions)
    with showing("Corrected variance", int(needed.sum())) as advance:
        for place in np.ndindex(directions.shape[1:3]):
            cell = computation.first_order(*place)
            samples = [replace(sample, memory={}) for sample in cell.samples()]
            terms = np.flatnonzero(needed[:, *place]).tolist()
            each(partial(add, cell, samples, place), terms, few, advance)
    result[:, weights == 0] = 0.0
    return result


def _through_weights(effects: Floats, directions: Floats, means: Floats, source: Source) -> None:
    """Turn the subjects' effects through the plain values to those through the weighted ones.

    With W for late entry, a subject's term in the equations is its direction times
    W (estimate - mean) + mean(W) D, where D is its plain value less the estimate.
    """
    assert source.factors is not None
    place = np.full(len(source.factors), -1)
    place[source.subjects] = np.arange(len(source.subjects))
    for sample in source.computation.samples():
        members = np.arange(len(place)) if sample.subjects is None else sample.subjects
        own, factors = sample.weights.values, source.factors[members]
        mean_factor, values = np.average(factors, weights=own), source.values[:, :, members].T
        estimate = np.average(values, axis=0, weights=own * factors).T
        plain = (values.transpose(0, 2, 1) - estimate) * (factors / mean_factor)[:, None, None]
        used = place[members] >= 0
        along, own = directions[:, place[members[used]]], own[used]
        of_mean = np.einsum("csot,sot,s->c", along, plain[used], own) / sample.size
        of_estimate = np.einsum("csot,s->cot", along, own * (factors[used] - mean_factor))
        per_weight = np.tile(of_mean, (len(members), 1))
        per_weight[used] += np.einsum("csot,sot->sc", along, estimate - means[place[members[used]]])
        effects[:, members] = (
            mean_factor * effects[:, members]
            + source.computation.estimator.weight_slopes(sample, per_weight).T
            + np.outer(of_mean, factors - mean_factor)
            + np.einsum("cot,sot->cs", of_estimate, plain) / sample.size
        )
