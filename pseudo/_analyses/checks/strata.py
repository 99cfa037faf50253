"""Strata within which follow-up is much alike, and in each of which an estimate is possible."""

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.weights import Weights

from .remedies import LEAST_GROUP, n_groups_for

_FEW_VALUES = 10  # of a score, each of which is then a stratum
_GLANCE = 50_000  # rows, whose quantiles serve for all
_LEAST_FOLLOWED = 5  # to the last time, in a stratum in which anybody is lost


def strata_of(
    score: Floats, groups: Indices, followed: Mask, lost: Mask, copies: Weights, most: int
) -> Indices:
    """Cut a score within each by-group, into at most so many strata unless it has few values.

    A stratum that is small, or in which hardly anybody reaches the last time, proves nothing. It
    is merged with its neighbour.
    """
    bins = _cut(score, copies, most)
    n_bins = int(bins.max()) + 1
    cells = groups * n_bins + bins
    size = (int(groups.max()) + 1) * n_bins
    counts = np.column_stack(
        [
            np.bincount(cells, kind, size)
            for kind in (copies.array, copies.times(followed), copies.times(lost))
        ]
    )
    merged = [_merged(of_group) for of_group in counts.reshape(-1, n_bins, 3)]
    stratum_of_cell = np.arange(size) // n_bins * n_bins + np.concatenate(merged)
    return np.asarray(np.unique(stratum_of_cell, return_inverse=True)[1][cells])


def _cut(score: Floats, copies: Weights, most: int) -> Indices:
    some = slice(None, None, 1 + len(score) // _GLANCE)
    glance = score[some]
    values = np.sort(pd.unique(glance))
    if len(values) <= _FEW_VALUES:
        edges = (values[1:] + values[:-1]) / 2
    else:
        n_bins = min(most, n_groups_for(copies.total))
        edges = copies.take(some).quantiles(glance, np.arange(1, n_bins) / n_bins)
    return np.searchsorted(edges, score)


def _merged(counts: Indices) -> Indices:
    """Return each bin's stratum, from its numbers in all, followed and lost: [bin, 3]."""
    strata = np.zeros(len(counts), dtype=np.intp)
    stratum, so_far = 0, np.zeros(3)
    for place, of_bin in enumerate(counts):
        strata[place] = stratum
        so_far += of_bin
        size, n_followed, n_lost = so_far
        if size >= LEAST_GROUP and (n_followed >= _LEAST_FOLLOWED or not n_lost):
            stratum += 1
            so_far[:] = 0.0
    # What is left over at the end joins the last whole stratum.
    return np.minimum(strata, max(stratum - 1, 0))
