"""Can the intervals be trusted? Not with few events, few clusters, or a weight that decides.

How often a sandwich interval would cover is told from the design alone.
An estimate is a weighted sum of the rows' outcomes. Cluster c has the share g_c of its variance,
and fitting takes the share l_c, its leverage, out of its residuals. So the sandwich is too small by
the factor  sum of g_c (1 - l_c),  and varies like a chi-squared with 1 / (sum of g_c²) degrees of
freedom, less those that the fit takes. This follows Bell and McCaffrey (2002).
"""

from dataclasses import replace

import numpy as np

from pseudo._analyses.data import RecordData
from pseudo._base.errors import WeightWarning
from pseudo._base.findings import Finding
from pseudo._base.types import Floats
from pseudo._estimation.censoring.weights import LARGE
from pseudo._estimation.observations.part import Part
from pseudo._inference.influence import Clusters
from pseudo._inference.intervals import critical_value, two_sided_p

from .analysis import Analysis, Regression
from .few_events import LEAST_SUBJECTS, check_events

NO_ERRORS = "no standard errors"  # the gravest kind of finding
_DECISIVE_SHARE = 0.25  # of an estimate's variance: without the subject it moves by half an error
_ROUNDING = 1e-20  # of the largest sum of squares
_ENOUGH = 0.92  # coverage of a 95% interval
_ENOUGH_FOR_GROUPS = 0.925  # the approximation is a little optimistic for given clusters
_ENOUGH_WITH_REMEDY = 0.89  # the approximation is too pessimistic for hc3

# While no cluster has a larger share of the whole fit, the coverage is enough.
_HARMLESS_TRACE = 0.05
_HARMLESS_TRACE_OF_GROUPS = 0.02  # whose shares may grow with the square of their size
_MOST_CLUSTERS = 40  # of most leverage, which are looked at one by one
_MOST_ROWS = 2_000  # of a cluster, which stand for it


def check_precision(analysis: Analysis) -> list[Finding]:
    """Find why the intervals cannot be trusted. A graver reason stands for the lesser ones."""
    data, findings = analysis.data, analysis.check_own()
    has_errors = all(finding.kind != NO_ERRORS for finding in findings)
    if isinstance(data, RecordData) and (has_errors or analysis.withheld):
        findings += check_events(data, analysis.scarce, analysis.withheld)
    # Few events, or few who overlap, already say that few subjects count. Few clusters are news.
    has_warning = any(finding.category is not None for finding in findings)
    if has_errors and not (has_warning and data.clusters.own):
        findings += _check_coverage(analysis)
    if isinstance(data, RecordData):
        findings += _check_heavy_rows(analysis, data)
    return findings


def _check_heavy_rows(analysis: Analysis, data: RecordData) -> list[Finding]:
    """Find the estimate that one subject with a large weight decides most, if it decides any."""
    records, copies = data.records, data.weights.copies
    if records.censoring is None and not records.entry_weights.given:
        return []
    weights = records.gather(data.used, Part.largest_weights)
    heavy = np.flatnonzero(weights > LARGE)
    if not len(heavy):
        return []

    estimates = analysis.estimates(
        replace(data, clusters=Clusters.of_singles(data.index, "row", copies))
    )
    has_error = (estimates.errors > 0) & (analysis.reported_errors(estimates) > 0)
    variances = np.where(has_error, estimates.errors**2, np.inf)
    shares = (
        estimates.influence.of_some(heavy) ** 2 / copies.take(heavy).values / variances[:, None]
    )
    estimate, place = np.unravel_index(np.argmax(shares), shares.shape)
    if shares.max() <= _DECISIVE_SHARE:
        return []

    remedy = "Begin where more are at risk, with history.starting_at."
    if records.censoring is not None:
        remedy = (
            "If a term of `censoring` has extreme values, limit them, as in np.clip(x, low, high), "
            "or take its logarithm. Otherwise choose an earlier time."
        )
    message = (
        f"One subject, {records.name(data.used[heavy[[place]]])}, has a weight of "
        f"{weights[heavy[place]]:.3g}, and makes {shares.max():.0%} of the variance of "
        f"{estimates.labels[int(estimate)]}. {remedy}"
    )
    return [Finding("deciding weight", message, WeightWarning)]


def _check_coverage(analysis: Analysis) -> list[Finding]:
    """Find the estimate whose 95% interval would cover least often, if that is too seldom."""
    clusters, is_hc3 = analysis.data.clusters, analysis.cov_type == "hc3"
    if clusters.own and analysis.data.study_size < LEAST_SUBJECTS:
        return []

    coverage, label = 1.0, ""
    for regression in analysis.as_regressions():
        if regression.traces.max() > (
            _HARMLESS_TRACE if clusters.own else _HARMLESS_TRACE_OF_GROUPS
        ):
            mean, df = _sandwich(regression, is_hc3)
            reach = critical_value(0.05, analysis.df) * analysis.inflation * np.sqrt(mean)
            coverages = 1 - two_sided_p(reach, df)
            if coverages.min() < coverage:
                coverage, label = coverages.min(), regression.labels[int(coverages.argmin())]

    is_remedied = is_hc3 and analysis.df is not None
    enough = _ENOUGH if clusters.own else _ENOUGH_FOR_GROUPS
    if coverage >= (_ENOUGH_WITH_REMEDY if is_remedied else enough):
        return []

    units = "subjects or rows" if clusters.own else "clusters"
    remedy = "Pass cov_type='hc3', use_t=True."
    if is_remedied or analysis.cov_type is None:
        remedy = f"Only more {units} of that kind would help."
    elif not analysis.has_hc3():
        remedy = (
            f"A single {'subject' if clusters.own else 'cluster'} determines some coefficient. "
            "Merge its category with another, or leave that term out, so that the variance can be "
            "corrected."
        )
    message = (
        f"Few of the {clusters.count:,.0f} {units} weigh on {label}, so its standard error is too "
        f"small, and unsteady. A 95% interval would cover about {coverage:.0%} of the time. "
        f"{remedy}"
    )
    return [Finding("few clusters", message, about=(remedy,))]


def _within_correlation(residuals: Floats, clusters: Clusters) -> float:
    """Return that of the rows' residuals within the clusters that a user gave, over the cells."""
    residuals = np.atleast_2d(residuals)  # [cell, row]
    (sizes,) = clusters.sum(np.ones((1, residuals.shape[1])))
    squares, n_pairs = (residuals**2).sum(axis=1), sizes @ (sizes - 1)
    varies = squares > _ROUNDING * squares.max()
    if not (varies.any() and n_pairs > 0):
        return 0.0
    of_pairs = (clusters.sum(residuals[varies]) ** 2).sum(axis=1) / squares[varies] - 1
    return float(np.clip(of_pairs.mean() * residuals.shape[1] / n_pairs, 0, 1))


def _sandwich(regression: Regression, is_hc3: bool) -> tuple[Floats, Floats]:
    """Return the mean of each estimate's sandwich as a share of its variance, and its df."""
    matrix, combinations = regression.basis.matrix, regression.combinations
    weights, clusters, traces = regression.weights, regression.clusters, regression.traces
    correlation = 0.0 if clusters.own else _within_correlation(regression.residuals(), clusters)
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
    df = np.maximum(hc0 / (copies * shares**2).sum(axis=0), 1.0)
    return (copies * shares / remaining).sum(axis=0) if is_hc3 else hc0, df
