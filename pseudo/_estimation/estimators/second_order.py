"""Each subject's effect on sums of everybody else's pseudo-observations.

This is the term h of the corrected variance. docs/method.md has the formulas.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pseudo._base.arrays import Floats, Indices
from pseudo._base.tasks import each, showing
from pseudo._inputs.history.groups import Sample

from .computation import LARGE, Computation, Computed

_STEP = 1e-4  # of the central difference; its relative error is about the square
_NEGLIGIBLE = 1e-12  # of a term's largest direction: a cell with less does not hold the term


def second_order(
    computation: Computation, computed: Computed, directions: Floats, means: Floats, used: Indices
) -> Floats:
    """Return the effects by [term, subject], as `Recomputation.second_order` describes them."""
    effects = _through_values(computation, directions, used)
    if computed.entry_weights.given:
        position = np.full(computation.stays.n_subjects, -1)  # of each subject among the used
        position[used] = np.arange(len(used))
        for sample in computation.samples():
            members = sample.members
            effects[:, members] = _with_entry_weights(
                computation, computed, sample, effects[:, members], directions, means, position
            )
    return effects


def _through_values(computation: Computation, directions: Floats, used: Indices) -> Floats:
    """Differentiate the infinitesimal values along the weights w (1 + step * direction).

    The second derivative of an estimate is symmetric. So the effect of subject i on the sum of
    w_j direction_j value_j is the change in its own value when the weights move in that direction.
    """
    weights = computation.weights.values
    effects = np.zeros((len(directions), len(weights)))
    largest = np.array([np.abs(term).max(axis=2) for term in directions])  # [term, outcome, time]
    needed = largest > _NEGLIGIBLE * largest.max(axis=(1, 2), keepdims=True)

    def add(of_cell: Computation, samples: list[Sample], cell: tuple[int, ...], term: int) -> None:
        step = _STEP / largest[term][cell]
        change = np.zeros(len(weights))
        change[used] = step * directions[term][cell]
        for sign in (1, -1):
            moved = of_cell.reweighted(samples, weights * (1 + sign * change))
            effects[term] += sign / (2 * step) * moved.values[0, 0]

    few = 1 if len(computation.stays) >= LARGE else len(directions)
    with showing("Corrected variance", int(needed.sum())) as advance:
        for cell in np.ndindex(directions.shape[1:3]):
            of_cell = computation.first_order(*cell)
            samples = [replace(sample, memory={}) for sample in of_cell.samples()]
            terms = np.flatnonzero(needed[:, *cell]).tolist()
            each(partial(add, of_cell, samples, cell), terms, few, advance)
    effects[:, weights == 0] = 0.0
    return effects


def _with_entry_weights(
    computation: Computation,
    computed: Computed,
    sample: Sample,
    through_plain: Floats,
    directions: Floats,
    means: Floats,
    position: Indices,
) -> Floats:
    """Turn a sample's effects through the plain values to those through the weighted ones.

    Let W be the weight for late entry, and D the plain value less the estimate. A subject's term
    in the equations is its direction times  W (estimate - mean) + mean(W) D.  So a subject acts
    through D, through every W, through mean(W), and through the estimate.
    In the subscripts, c is the term, o the outcome, t the time and s the subject.
    """
    entry_weights = computed.entry_weights.values[sample.members]
    mean_weight = sample.weights.mean(entry_weights)
    values = computed.values[:, :, sample.members]  # [o, t, s]
    estimate = np.average(values, axis=2, weights=sample.weights.times(entry_weights))[:, :, None]
    deviations = (values - estimate) * (entry_weights / mean_weight)  # D

    used = position[sample.members] >= 0
    places = position[sample.members][used]
    along = directions[..., places]  # [c, o, t, s]
    weights = sample.weights.values[used]
    d_mean_weight = np.einsum("cots,ots,s->c", along, deviations[..., used], weights) / sample.size
    d_estimate = np.einsum("cots,s->cot", along, weights * (entry_weights[used] - mean_weight))
    d_entry_weights = np.tile(d_mean_weight, (len(used), 1))  # [s, c]
    d_entry_weights[used] += np.einsum("cots,ots->sc", along, estimate - means[..., places])
    return np.asarray(
        mean_weight * through_plain
        + computation.estimator.weight_slopes(sample, d_entry_weights).T
        + np.outer(d_mean_weight, entry_weights - mean_weight)
        + np.einsum("cot,ots->cs", d_estimate, deviations) / sample.size
    )
