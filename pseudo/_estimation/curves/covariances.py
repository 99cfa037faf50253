"""Covariances of estimates from the subjects' influences, summed within any clusters."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError
from pseudo._base.types import ColumnLike, Floats, Indices, Mask
from pseudo._estimation.censoring.hazards import WIDTH
from pseudo._estimation.estimators.curves import linear_curves
from pseudo._estimation.estimators.risk_sets import RiskSets, batches
from pseudo._inference.influence import Clusters
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_clusters
from pseudo._inputs.outcomes.quantities import Linear

_WORK = 50_000_000  # stays times points of a whole curve whose errors cost a pass each
_LEAST_POINTS = 100  # of such a curve, whatever they cost

# From cells (the places of a part and a time) to their derivatives in the weights: [subject, cell].
Influence: TypeAlias = Callable[[Sequence[tuple[int, int]]], Floats]


def clusters_of(sample: Sample, codes: Indices | None) -> Clusters:
    """Return what is independent in a sample, from the `codes` of all the cohort's subjects."""
    copies = sample.weights.copies
    if codes is None:
        return Clusters.of_singles(pd.RangeIndex(copies.size), "subject", copies)
    own_codes, keys = pd.factorize(codes[sample.members])
    if len(keys) < 2:
        raise DataError(
            f"There is only one cluster{sample.place}, so there is no standard error. Merge "
            "groups, or leave `cluster` out."
        )
    return Clusters.of_subjects(own_codes, pd.Index(keys), "cluster", copies)


def inflation_of(sample: Sample, clusters: Clusters) -> float:
    """Return the factor g / (g - 1) on a variance from g clusters."""
    df = clusters.effective_df(sample.weights)
    return 1.0 if df is None else (df + 1) / df


def read_subject_clusters(cohort: Cohort, cluster: ColumnLike | None) -> Indices | None:
    """Return each subject's cluster, or None if each is independent of all others."""
    if cluster is None:
        return None
    codes, _ = read_clusters(cohort, cluster)
    counts = cohort.weights.positive
    sizes = cohort.weights.copies.take(counts).sum_by(codes[counts])
    return None if sizes.max() <= 1 else codes


def describe_clusters(clusters: Indices | None) -> str:
    """Return what a report adds to the kind of the standard errors."""
    return "" if clusters is None else f", {clusters.max() + 1:,} clusters"


def plain_moments(
    sample: Sample,
    parts: Sequence[Linear],
    times: Floats,
    pairs: Sequence[tuple[int, int]],
    clusters: Clusters,
    greenwood: bool,
    starting: Mask | None = None,
) -> tuple[Floats, Floats]:
    """Return Aalen-Johansen's estimates by [part, time], and the covariances by [pair, time]."""
    if clusters.own:  # the kernel then carries the covariances through time
        mass = sample.weights.in_variance.values
        return linear_curves(
            sample, parts, times, pairs=pairs, greenwood=greenwood, mass=mass, starting=starting
        )
    values, _ = linear_curves(sample, parts, times, starting=starting)
    influence = _plain_influence(sample, parts, times, starting)
    return values, covariances(influence, sample, clusters, values.shape, pairs)


def covariances(
    influence: Influence,
    sample: Sample,
    clusters: Clusters,
    shape: tuple[int, ...],
    pairs: Sequence[tuple[int, int]],
) -> Floats:
    """Return those of `pairs` of parts by [pair, time], for estimates by [part, time]."""
    n_parts, n_times = shape
    by_pair = np.empty((len(pairs), n_times))
    step = WIDTH // math.gcd(n_parts, WIDTH)  # times that fill whole sweeps of the kernel
    for first in range(0, n_times, step):
        times = range(first, min(first + step, n_times))
        derivatives = influence([(part, time) for time in times for part in range(n_parts)])
        totals = clusters.per_copy(clusters.sum(sample.weights.times(derivatives.T)))
        for number, (a, b) in enumerate(pairs):
            by_pair[number, times] = np.einsum("tc,tc->t", totals[a::n_parts], totals[b::n_parts])
    return by_pair * inflation_of(sample, clusters)


def _plain_influence(
    sample: Sample, parts: Sequence[Linear], times: Floats, starting: Mask | None
) -> Influence:
    """Return the influence on Aalen-Johansen estimates, which takes a pass for each cell."""
    served_by: dict[int, tuple[RiskSets, int]] = {}
    for rows in batches(parts):
        sets = RiskSets(sample, [parts[row] for row in rows], times.max(), starting)
        served_by |= {row: (sets, place) for place, row in enumerate(rows)}

    def influence(cells: Sequence[tuple[int, int]]) -> Floats:
        derivatives = np.empty((len(cells), sample.stays.n_subjects))
        for (part, time), out in zip(cells, derivatives, strict=True):
            sets, place = served_by[part]
            sets.derivatives(place, times[time], out)
        return derivatives.T

    return influence


def most_points(n_stays: int, n_curves: int) -> int:
    """Return at how many times whole curves are given, if each time costs a pass."""
    return max(_LEAST_POINTS, _WORK // (n_stays * n_curves))


def spread_evenly(times: Floats, most: int) -> Floats:
    """Return at most so many of the times, evenly spaced in rank."""
    if len(times) <= most:
        return times
    return times[np.unique(np.linspace(0, len(times) - 1, most).astype(np.intp))]


def thinning_fact(most: int) -> dict[str, str]:
    return {"Times": f"at most {most:,} of each curve's, spread evenly over its events"}
