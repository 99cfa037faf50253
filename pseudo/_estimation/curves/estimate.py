"""`estimate`: the curves themselves, with standard errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, check_alpha, check_option, show
from pseudo._base.findings import Finding, report, worst_of
from pseudo._base.tasks import one_blas_thread
from pseudo._base.types import (
    CensoringFormulas,
    ColumnLike,
    CurveVariance,
    Floats,
    Indices,
    IntervalScale,
    Times,
)
from pseudo._estimation.censoring.model import (
    Censoring,
    CensoringOptions,
    accrued_weights,
    infinite_in,
    read_censoring,
)
from pseudo._estimation.diagnostics.follow_up import check_follow_up
from pseudo._estimation.diagnostics.positivity import (
    check_accrued_weights,
    check_censoring_weights,
    check_coefficients,
    check_sampling_weights,
)
from pseudo._estimation.estimators.computation import undefined
from pseudo._estimation.estimators.curves import SCALES, curve_columns, event_times
from pseudo._estimation.estimators.datta_satten import WeightedCurves
from pseudo._inference.influence import Clusters
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_groups, samples_of
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.outcomes.combinations import Sum, Undefined
from pseudo._inputs.outcomes.outcomes import Outcome
from pseudo._inputs.outcomes.quantities import Quantity, parts_of, read_outcomes

from .covariances import (
    clusters_of,
    covariances,
    describe_clusters,
    most_points,
    plain_moments,
    read_subject_clusters,
    spread_evenly,
    thinning_fact,
)
from .paper import Subjects
from .result import Estimate

N_NUMBERS = 5  # in a row of the result: at, estimate, se, lower and upper


class _Moments(NamedTuple):
    """One sample's estimates of the outcomes' linear parts."""

    times: Floats
    values: Floats  # [part, time]
    covariances: Floats  # [pair of parts, time], in the order of `_pairs`
    df: float | None  # of Student's t, or None for the normal
    weighted: WeightedCurves | None  # if there is a model of the censoring


@one_blas_thread()
def estimate(
    history: History,
    outcomes: Outcome | Sequence[Outcome] | Mapping[str, Outcome],
    at: Times | None = None,
    *,
    by: ColumnLike | None = None,
    cluster: ColumnLike | None = None,
    censoring: CensoringFormulas | None = None,
    censoring_weights: str | None = None,
    variance: CurveVariance = "infinitesimal",
    interval: IntervalScale = "logit",
    alpha: float = 0.05,
) -> Estimate:
    """Estimate outcomes by Kaplan-Meier, Aalen-Johansen or Nelson-Aalen.

    Parameters
    ----------
    history : History
        The data.
    outcomes : Outcome, list or dict
        One outcome, a list, or a dict that names them.
    at : float or array-like, optional
        One time or several. None gives the whole curve: the origin, every transition time,
        and the end of follow-up.
    by : column or list of columns, optional
        Columns whose groups are estimated separately.
    cluster : str or array, optional
        The column of independent groups, such as hospitals. The intervals then use Student's t.
        A whole curve of a large sample is given at a selection of its times.
    censoring : str or dict, optional
        A Cox model of the censoring, as in `observations`. The standard errors allow for its
        being fitted. A whole curve of a large sample is then given at a selection of its times.
    censoring_weights : str, optional
        A column or measurement that holds your own weights for censoring, as in `observations`.
    variance : {"infinitesimal", "greenwood"}, default "infinitesimal"
        ``"infinitesimal"`` needs no Markov assumption. ``"greenwood"`` does, and is for
        probabilities without sampling weights.
    interval : {"logit", "loglog", "log", "plain"}, default "logit"
        The scale on which intervals are symmetric: ``"logit"``, ``"loglog"`` as in Stata and
        SAS, ``"log"`` as in R, or ``"plain"``. They stay within the outcome's range. Those of
        `failure` are one minus those of `survival`. Without an upper limit, as for counts, the
        first three are all the log scale.
    alpha : float, default 0.05
        Intervals have the level 1 - alpha.

    Returns
    -------
    Estimate
        Its ``to_frame()`` has the by-columns, outcome, at, estimate, se, lower and upper, and its
        ``plot()`` draws them.

    Raises
    ------
    DataError
        If the history cannot give an outcome, a ratio of outcomes is undefined at a requested
        time, or Greenwood's variance does not apply.

    Warns
    -----
    FollowUpWarning
        If a time lies outside the follow-up, or an estimate rests on almost nobody.
    WeightWarning
        If the weights for `censoring` cannot stand for some subjects, or let a few decide.

    See Also
    --------
    observations : Each subject's contribution to these estimates, for regression.
    transition_probabilities : Estimates for those who are in some state at a later time.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
    >>> pseudo.estimate(history, pseudo.survival(), at=3).to_frame().round(3)
        outcome  at  estimate     se  lower  upper
    0  survival   3     0.533  0.248  0.139   0.89
    """
    cohort = cohort_of(history)
    quantities = read_outcomes(outcomes, cohort)
    greenwood = check_variance(variance, cohort, cluster)
    check_alpha(alpha)
    check_option("interval", interval, SCALES)
    options = CensoringOptions.read(censoring, censoring_weights)
    if greenwood:
        _check_greenwood(quantities, options)
    times = None if at is None else cohort.requested(at)
    whole = times is None
    groups, clusters = read_groups(cohort, by), read_subject_clusters(cohort, cluster)
    model = None
    if options is not None:
        cohort, model = read_censoring(cohort, options, np.inf if times is None else times.max())
    accrued = accrued_weights(cohort, model, by)
    samples = samples_of(replace(cohort, weights=cohort.weights.combined(accrued.weights)), groups)

    if model is not None:
        model.check(samples)

    n_rows = len(cohort.stays) if times is None else len(times) * len(samples)
    limits.check_output(
        N_NUMBERS * n_rows * len(quantities), "These curves", "Ask for fewer, or give `at`."
    )
    parts, _ = parts_of(quantities)
    grids = [event_times(sample) if times is None else times for sample in samples]
    most = most_points(len(cohort.stays), len(parts))
    costs_a_pass_each = model is not None or clusters is not None
    is_thinned = whole and costs_a_pass_each and max(map(len, grids)) > most
    if is_thinned:
        grids = [spread_evenly(grid, most) for grid in grids]

    moments = [
        _moments(sample, quantities, grid, clusters_of(sample, clusters), model, greenwood)
        for sample, grid in zip(samples, grids, strict=True)
    ]
    blocks, unequal = [], []
    for sample, of_sample in zip(samples, moments, strict=True):
        curves = _curves(sample, quantities, of_sample, whole=whole, alpha=alpha, interval=interval)
        for code, columns in enumerate(curves):
            unequal += [] if whole else _check_size(sample, quantities[code], columns)
            blocks.append((sample.group, {"outcome": np.full(len(columns["at"]), code), **columns}))
    frame = groups.stack(blocks)
    names = [quantity.name for quantity in quantities]
    frame["outcome"] = pd.Categorical.from_codes(frame["outcome"], names)
    findings = check_accrued_weights(accrued, cohort.origin) + worst_of(unequal)
    if model is not None:
        findings += _check_weights(model, [x.weighted for x in moments if x.weighted], times)
    unweighted = samples_of(cohort, groups) if accrued.weights.given else samples
    report(findings + check_follow_up(cohort, unweighted, groups, parts, times))

    facts = cohort.origin_facts()
    if isinstance(censoring, str) and censoring_weights is None:
        facts["Weighted for censoring on"] = censoring
    elif options is not None:
        facts["Weighted for censoring"] = options.describe()
    if is_thinned:
        facts |= thinning_fact(most)

    level = f"{100 * (1 - alpha):g}%"
    facts["Standard errors"] = variance + describe_clusters(clusters)
    facts["Intervals"] = level if interval == "logit" else f"{level}, {interval}"
    return Estimate(
        frame,
        title="Estimates",
        facts=facts,
        time_unit=cohort.clock.unit,
        alpha=alpha,
        whole=whole,
        subjects=Subjects(cohort, groups, quantities, is_weighted=model is not None),
    )


def check_variance(variance: str, cohort: Cohort, cluster: ColumnLike | None) -> bool:
    """Tell whether `variance` is Greenwood's, and refuse that for sampling weights and clusters."""
    check_option("variance", variance, ("infinitesimal", "greenwood"))
    if variance == "greenwood" and cohort.weights.sampling:
        raise DataError(
            "Greenwood's variance takes weights as counts. With sampling weights, use "
            "variance='infinitesimal'."
        )
    if variance == "greenwood" and cluster is not None:
        raise DataError(
            "Greenwood's variance takes subjects as independent. With `cluster`, use "
            "variance='infinitesimal'."
        )
    return variance == "greenwood"


def _check_greenwood(quantities: Sequence[Quantity], censoring: CensoringOptions | None) -> None:
    for quantity in quantities:
        if not quantity.of_occupations:
            raise DataError(
                f"Greenwood's variance is for probabilities. For {quantity.outcome}, use "
                "variance='infinitesimal'."
            )
    if censoring is not None:
        raise DataError(
            "Greenwood's variance takes weights as counts. With `censoring`, use "
            "variance='infinitesimal'."
        )


def _part_numbers(quantities: Sequence[Quantity]) -> list[range]:
    """Return the numbers of each outcome's parts, among those of all."""
    _, firsts = parts_of(quantities)
    return [
        range(first, first + len(quantity.parts))
        for first, quantity in zip(firsts, quantities, strict=True)
    ]


def _pairs(quantities: Sequence[Quantity]) -> list[tuple[int, int]]:
    """Return the pairs of parts whose covariance is needed: each with itself, then in outcomes."""
    of_outcomes = _part_numbers(quantities)
    variances = [(part, part) for parts in of_outcomes for part in parts]
    covariances = [pair for parts in of_outcomes for pair in combinations(parts, 2)]
    return variances + covariances


def _moments(
    sample: Sample,
    quantities: Sequence[Quantity],
    times: Floats,
    clusters: Clusters,
    censoring: Censoring | None,
    greenwood: bool,
) -> _Moments:
    (parts, _), pairs, curves = parts_of(quantities), _pairs(quantities), None
    if censoring is None:
        values, by_pair = plain_moments(sample, parts, times, pairs, clusters, greenwood)
    else:
        curves = WeightedCurves(censoring, sample, parts, times)
        values = curves.estimates
        by_pair = covariances(curves.influence, sample, clusters, values.shape, pairs)
    return _Moments(times, values, by_pair, clusters.effective_df(sample.weights), curves)


def _check_weights(
    censoring: Censoring, curves: Sequence[WeightedCurves], times: Floats | None
) -> list[Finding]:
    if times is None:  # a whole curve may end thinly
        masks = [[reason.infinite for reason in curve.model.reasons] for curve in curves]
        return check_coefficients("", infinite_in(censoring, masks))
    by_group = {curve.sample.group: curve for curve in curves}

    def influence(sample: Sample, time: int) -> Floats:
        curve = by_group[sample.group]
        return curve.influence([(part, time) for part in range(len(curve.parts))]).T

    fitted = [(curve.sample, curve.model.summary(times)) for curve in curves]
    return check_censoring_weights(censoring, fitted, times, influence)


def _check_size(sample: Sample, quantity: Quantity, curve: Mapping[str, Floats]) -> list[Finding]:
    """A probability rests on those with the rarer outcome, and another mean on half at most."""
    shares = (
        np.minimum(curve["estimate"], 1 - curve["estimate"]) if quantity.is_probability else 0.5
    )
    shares = np.where(curve["se"] > 0, shares, 1.0)
    least = int(shares.argmin())
    return check_sampling_weights(
        sample, shares[least], f"the estimate at time {show(curve['at'][least])}"
    )


def _curves(
    sample: Sample,
    quantities: Sequence[Quantity],
    moments: _Moments,
    *,
    whole: bool,
    alpha: float,
    interval: str,
) -> list[dict[str, Any]]:
    """Return each outcome's columns. A `whole` curve skips the times at which it is undefined."""
    times = moments.times
    elapsed = np.maximum(times - sample.origin, 0.0)
    covariances = dict(zip(_pairs(quantities), moments.covariances, strict=True))
    curves = []
    for quantity, parts in zip(quantities, _part_numbers(quantities), strict=True):
        if quantity.combination is None:
            (part,) = parts
            defined = np.arange(len(times))
            value = moments.values[part]
            variance = covariances[part, part]
        else:
            defined, value, slopes = _combined(quantity.combination, moments.values[parts], elapsed)
            n_needed = 1 if whole else len(times)
            if len(defined) < n_needed:
                raise undefined(quantity, sample, np.delete(times, defined).max())
            variance = _delta_method(slopes, covariances, parts, defined)

        bounds = quantity.bounds(elapsed[defined])
        columns = curve_columns(
            times[defined], value, variance, bounds, alpha, interval, moments.df
        )
        if quantity.outcome.kind == "failure" and interval != "logit":
            # The logit alone gives the same interval for F as for 1 - S.
            survival = curve_columns(
                times, 1 - value, variance, bounds, alpha, interval, moments.df
            )
            columns["lower"] = 1 - survival["upper"]
            columns["upper"] = 1 - survival["lower"]
        curves.append(columns)
    return curves


def _combined(combination: Sum, values: Floats, elapsed: Floats) -> tuple[Indices, Floats, Floats]:
    """Return the times at which it is defined, and there its values and slopes [part, time]."""
    n_parts = len(values)
    defined = np.arange(len(elapsed))
    while True:  # each ratio in turn may rule out some times
        # Part j has the derivative 1 in itself and 0 in the others: [part, time, part].
        identity = np.broadcast_to(np.eye(n_parts)[:, None], (n_parts, len(defined), n_parts))
        try:
            value, slopes = combination.evaluate(values[:, defined], identity, elapsed[defined])
        except Undefined as error:
            defined = defined[~error.times]
        else:
            return defined, value, slopes.T


def _delta_method(
    slopes: Floats, covariances: Mapping[tuple[int, int], Floats], parts: range, defined: Indices
) -> Floats:
    """Return the sum over an outcome's parts a and b of slope_a slope_b cov(a, b), by time."""
    slope_of = dict(zip(parts, slopes, strict=True))
    variance = np.zeros(len(defined))
    for (a, b), covariance in covariances.items():
        if a in parts:
            n_terms = 1 if a == b else 2  # (a, b) stands for (b, a) too
            variance += n_terms * slope_of[a] * slope_of[b] * covariance[defined]
    return variance
