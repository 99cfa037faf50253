"""How often a sandwich interval would cover, from the design alone, and the warning if too seldom.

An estimate is a weighted sum of the rows' outcomes. Cluster c has the share g_c of its variance,
and fitting takes the share l_c, its leverage, out of its residuals. So the sandwich is too small by
the factor  sum of g_c (1 - l_c),  and varies like a chi-squared with 1 / (sum of g_c²) degrees of
freedom, less those that the fit takes. This follows Bell and McCaffrey (2002).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pseudo._base.arrays import Floats
from pseudo._base.errors import warn
from pseudo._base.weights import Weights
from pseudo._inference.basis import Basis
from pseudo._inference.clusters import Clusters
from pseudo._inference.intervals import critical_value, two_sided_p

_ENOUGH = 0.92  # coverage of a 95% interval
_ENOUGH_FOR_GROUPS = 0.925  # the approximation is a little optimistic for given clusters
_ENOUGH_WITH_REMEDY = 0.89  # the approximation is too pessimistic for hc3
LEAST_SUBJECTS = 20  # in a smaller study, nobody needs telling that it is small
# While no cluster has a larger share of the whole fit, the coverage is enough.
_HARMLESS_TRACE = 0.05
_HARMLESS_TRACE_OF_GROUPS = 0.02  # whose shares may grow with the square of their size
_MOST_CLUSTERS = 40  # of most leverage, which are looked at one by one
_MOST_ROWS = 2_000  # of a cluster, which stand for it


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """The sandwich variance of each of some estimates, as a share of the true one."""

    hc0: Floats  # its mean
    hc3: Floats
    df: Floats

    def coverage(self, *, hc3: bool, inflation: float = 1.0, df: float | None = None) -> Floats:
        """Return that of 95% intervals from t with `df` degrees of freedom, or from the normal."""
        relative_error = inflation * np.sqrt(self.hc3 if hc3 else self.hc0)
        return np.asarray(1 - two_sided_p(critical_value(0.05, df) * relative_error, self.df))


def may_fall_short(traces: Floats, clusters: Clusters, study_size: float) -> bool:
    """Tell from the clusters' leverages, summed over all directions, whether to look further."""
    if clusters.own:
        return study_size >= LEAST_SUBJECTS and bool(traces.max() > _HARMLESS_TRACE)
    return bool(traces.max() > _HARMLESS_TRACE_OF_GROUPS)


def within_correlation(residuals: Floats, clusters: Clusters) -> float:
    """Return that of the rows' residuals within the clusters that a user gave."""
    if clusters.own:
        return 0.0
    sums, sizes = clusters.sum(np.array([residuals, np.ones(len(residuals))]))
    squares, n_pairs = residuals @ residuals, sizes @ (sizes - 1)
    if not (squares > 0 and n_pairs > 0):
        return 0.0
    return float(np.clip((sums @ sums - squares) / n_pairs / (squares / len(residuals)), 0, 1))


def sandwich_of(
    combinations: Floats,
    basis: Basis,
    weights: Weights,
    clusters: Clusters,
    traces: Floats,
    correlation: float,
) -> Sandwich:
    """Describe the sandwiches of some `combinations` of the basis, by [estimate, coefficient]."""
    matrix = basis.matrix
    directions = combinations / np.linalg.norm(combinations, axis=1, keepdims=True)
    row_shares = clusters.of_one_copy(weights.values) / weights.total / matrix.m
    usual_share = weights.times(row_shares).sum() / weights.total
    largest = np.argsort(-traces)[:_MOST_CLUSTERS]
    copies = clusters.copies.take(largest).values[:, None]
    cluster_of_row = clusters.of_rows()

    # By [cluster, estimate]: the share of the bread, the share of the variance, and the leverage.
    of_bread, of_variance, leverage = np.empty((3, len(largest), len(directions)))
    for place, cluster in enumerate(largest):
        members = (
            np.array([cluster])
            if clusters.codes is None
            else np.flatnonzero(cluster_of_row == cluster)
        )
        step = 1 + len(members) // _MOST_ROWS
        members = members[::step]
        rows = matrix.take(members).rows()  # [coefficient, cell, row]
        along = np.tensordot(directions, rows, 1)  # [estimate, cell, row]
        pull = along * (step * row_shares[members])  # of each outcome on the estimate
        of_bread[place] = (pull * along).sum(axis=(1, 2))
        apart = (pull**2).sum(axis=(1, 2)) / step
        together = (pull.sum(axis=2) ** 2).sum(axis=1)
        of_variance[place] = ((1 - correlation) * apart + correlation * together) / usual_share
        moved = np.tensordot(pull, rows, ((1, 2), (1, 2)))  # [estimate, coefficient]
        leverage[place] = (moved**2).sum(axis=1) / np.where(of_bread[place] > 0, of_bread[place], 1)

    # The other clusters are taken as alike, and as having as much variance for their bread.
    n_others = clusters.count - copies.sum()
    rest = np.maximum(1 - (copies * of_bread).sum(axis=0), 0.0)
    if n_others > 0:
        others_trace = max(matrix.size - float(copies[:, 0] @ traces[largest]), 0.0) / n_others
        size = matrix.n / len(clusters.keys)
        copies = np.vstack([copies, [n_others]])
        of_variance = np.vstack([of_variance, rest / n_others * (1 + correlation * (size - 1))])
        leverage = np.vstack([leverage, np.full(len(rest), others_trace / size)])
    shares = of_variance / (copies * of_variance).sum(axis=0)
    remaining = np.clip(1 - leverage, np.finfo(float).eps, 1.0)
    hc0 = (copies * shares * remaining).sum(axis=0)
    return Sandwich(
        hc0=hc0,
        hc3=(copies * shares / remaining).sum(axis=0),
        df=np.maximum(hc0 / (copies * shares**2).sum(axis=0), 1.0),
    )


def warn_if_short(
    coverage: float,
    label: str,
    clusters: Clusters,
    *,
    remedied: bool,
    has_options: bool = True,
    has_hc3: Callable[[], bool] = lambda: True,
) -> bool:
    """Warn if the interval of the estimate with this `label` would cover too seldom."""
    enough = _ENOUGH if clusters.own else _ENOUGH_FOR_GROUPS
    if coverage >= (_ENOUGH_WITH_REMEDY if remedied else enough):
        return False
    units = "subjects or rows" if clusters.own else "clusters"
    remedy = "Pass cov_type='hc3', use_t=True."
    if remedied or not has_options:
        remedy = f"Only more {units} of that kind would help."
    elif not has_hc3():
        one = "subject" if clusters.own else "cluster"
        remedy = (
            f"A single {one} determines some coefficient. Merge its category with another, or "
            "leave that term out, so that the variance can be corrected."
        )
    warn(
        f"Few of the {clusters.count:,.0f} {units} weigh on {label}, so its standard error is too "
        f"small, and unsteady. A 95% interval would cover about {coverage:.0%} of the time. "
        f"{remedy}"
    )
    return True
