"""Can the intervals be trusted? Not with few events, few clusters, or a weight that decides."""

from dataclasses import replace

import numpy as np

from pseudo._analyses.data import RecordData
from pseudo._base.errors import WeightWarning
from pseudo._base.findings import Finding
from pseudo._estimation.censoring.weights import LARGE
from pseudo._estimation.observations.part import Part
from pseudo._inference.influence import Clusters
from pseudo._inference.intervals import critical_value, two_sided_p

from .analysis import Analysis
from .few_events import LEAST_SUBJECTS, check_events

NO_ERRORS = "no standard errors"  # the gravest kind of finding
_DECISIVE_SHARE = 0.25  # of an estimate's variance: without the subject it moves by half an error
_ENOUGH = 0.92  # coverage of a 95% interval
_ENOUGH_FOR_GROUPS = 0.925  # the approximation is a little optimistic for given clusters ...
_FEW_GROUPS = 100  # ... that are so few
_ENOUGH_WITH_REMEDY = 0.89  # the approximation is too pessimistic for hc3

# While no cluster has a larger share of the whole fit, the coverage is enough.
_HARMLESS_TRACE = 0.05
_HARMLESS_TRACE_OF_GROUPS = 0.02  # whose shares may grow with the square of their size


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
        if regression.has_trace_over(
            _HARMLESS_TRACE if clusters.own else _HARMLESS_TRACE_OF_GROUPS
        ):
            mean, df = regression.design.laws(regression.combinations[:, None], is_hc3)
            reach = critical_value(0.05, analysis.df) * analysis.inflation * np.sqrt(mean)
            coverages = 1 - two_sided_p(reach, df)
            if coverages.min() < coverage:
                coverage, label = coverages.min(), regression.labels[int(coverages.argmin())]

    is_remedied = is_hc3 and analysis.df is not None
    enough = _ENOUGH if clusters.own or clusters.count > _FEW_GROUPS else _ENOUGH_FOR_GROUPS
    if coverage >= (_ENOUGH_WITH_REMEDY if is_remedied else enough):
        return []

    units = "subjects or rows" if clusters.own else "clusters"
    remedy = "Pass cov_type='hc3', use_t=True."
    if (better := analysis.better_family()) is not None:
        family = f"family={better!r}"
        remedy = f"Pass {family}." if is_remedied else f"Pass {family}, cov_type='hc3', use_t=True."
    elif is_remedied or analysis.cov_type is None:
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
