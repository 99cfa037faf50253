"""The term h of the corrected variance. docs/method.md has the formulas."""

from dataclasses import replace

import numpy as np

from pseudo._base.types import Floats, Indices
from pseudo._inputs.history.groups import Sample

from .computation import Computation, Computed

_STEP = 1e-4  # of the central difference; its relative error is about the square
_NEGLIGIBLE = 1e-12  # of the largest direction: a cell with less does not hold the term


class SecondOrder:
    """The subjects' effects, through all the values, on sums over the `used` subjects."""

    def __init__(self, computation: Computation, computed: Computed, used: Indices) -> None:
        self._computation, self._computed, self._used = computation, computed, used
        self._samples = [replace(sample, memory={}) for sample in computation.samples()]

    def effects(self, directions: Floats, means: Floats) -> Floats:
        """Return those on the sum of  weight * direction * (value - mean),  by [subject].

        The directions and the means are by [outcome, time, used subject].
        """
        effects = self._through_values(directions)
        for sample in self._samples if self._computed.entry_weights.given else ():
            members = sample.members
            effects[members] = self._with_entry_weights(sample, effects[members], directions, means)
        return effects

    def _through_values(self, directions: Floats) -> Floats:
        """Differentiate the infinitesimal values along the weights w (1 + step * direction).

        The second derivative of an estimate is symmetric. So the effect of subject i on the sum of
        w_j direction_j value_j is the change in its own value when the weights move that way.
        """
        weights = self._computation.weights.values
        effects, change = np.zeros((2, len(weights)))
        largest = np.abs(directions).max(axis=2)
        for outcome, time in np.argwhere(largest > _NEGLIGIBLE * largest.max()).tolist():
            of_cell = self._computation.first_order(outcome, time)
            step = _STEP / largest[outcome, time]
            change[self._used] = step * directions[outcome, time]
            for sign in (1, -1):
                moved = of_cell.reweighted(self._samples, weights * (1 + sign * change))
                effects += sign / (2 * step) * moved.values[0, 0]
        effects[weights == 0] = 0.0
        return effects

    def _with_entry_weights(
        self, sample: Sample, through_plain: Floats, directions: Floats, means: Floats
    ) -> Floats:
        """Turn a sample's effects through the plain values to those through the weighted ones.

        Let W be the weight for late entry, and D the plain value less the estimate. A subject's
        term in the equations is its direction times  W (estimate - mean) + mean(W) D.  So it acts
        through D, through every W, through mean(W), and through the estimate.
        In the subscripts, o is the outcome, t the time and s the subject.
        """
        entry_weights = self._computed.entry_weights.values[sample.members]
        mean_weight = sample.weights.mean(entry_weights)
        values = self._computed.values[:, :, sample.members]  # [o, t, s]
        estimate = np.average(values, 2, sample.weights.times(entry_weights), keepdims=True)
        deviations = (values - estimate) * (entry_weights / mean_weight)  # D

        position = np.full(self._computation.stays.n_subjects, -1)  # of each subject among the used
        position[self._used] = np.arange(len(self._used))
        used = position[sample.members] >= 0
        places = position[sample.members][used]
        along, weights = directions[..., places], sample.weights.values[used]

        d_mean_weight = (
            np.einsum("ots,ots,s->", along, deviations[..., used], weights) / sample.size
        )
        d_estimate = along @ (weights * (entry_weights[used] - mean_weight))  # [o, t]
        d_entry_weights = np.full(len(used), d_mean_weight)
        d_entry_weights[used] += np.einsum("ots,ots->s", along, estimate - means[..., places])
        return np.asarray(
            mean_weight * through_plain
            + self._computation.estimator.weight_slopes(sample, d_entry_weights[:, None])[:, 0]
            + d_mean_weight * (entry_weights - mean_weight)
            + np.einsum("ot,ots->s", d_estimate, deviations) / sample.size
        )
