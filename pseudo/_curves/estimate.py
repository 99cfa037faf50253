"""`estimate`: the curves themselves, with standard errors."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats, Indices
from .._diagnostics.follow_up import warn_of_follow_up
from .._diagnostics.large_weights import warn_of_censoring_weights
from .._errors import DataError, check_alpha, check_option
from .._estimators.computation import undefined
from .._estimators.curves import SCALES, curve_columns, event_times, linear_curves
from .._estimators.datta_satten import DattaSatten, WeightedCurves
from .._formulas.censoring import read_censoring
from .._history.cohort import Cohort
from .._history.groups import Sample, read_groups, samples_of
from .._history.history import History, cohort_of
from .._outcomes.combinations import Sum, Undefined
from .._outcomes.quantities import Linear, Quantity, parts_of, read_outcomes
from .._outcomes.titles import titles_of
from .._types import ColumnLike
from .result import Estimate

_WORK = 50_000_000  # stays times points of a weighted curve, whose errors cost a pass each


def estimate(
    history: History,
    outcomes: Any,
    at: Any = None,
    *,
    by: ColumnLike | None = None,
    censoring: str | None = None,
    variance: str = "infinitesimal",
    interval: str = "logit",
    alpha: float = 0.05,
) -> Estimate:
    """Estimate outcomes by Kaplan-Meier, Aalen-Johansen or Nelson-Aalen.

    Parameters
    ----------
    history
        The data.
    outcomes
        One outcome, a list, or a dict that names them.
    at
        One time or several. None gives the whole curve: the origin, every transition time,
        and the end of follow-up.
    by
        Columns whose groups are estimated separately.
    censoring
        A Cox model of the censoring, as in `observations`. The standard errors allow for its
        being fitted. A whole curve of a large sample is then given at a selection of its times.
    variance
        ``"infinitesimal"`` needs no Markov assumption. ``"greenwood"`` does, and is for
        probabilities without sampling weights.
    interval
        The scale on which intervals are symmetric: ``"logit"``, ``"loglog"`` as in Stata and
        SAS, ``"log"`` as in R, or ``"plain"``. They stay within the outcome's range. Those of
        `failure` are one minus those of `survival`. Without an upper limit, as for counts, the
        first three are all the log scale.
    alpha
        Intervals have the level 1 - alpha.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
    >>> pseudo.estimate(history, pseudo.survival(), at=3).to_frame().round(3)
        outcome  at  estimate     se  lower  upper
    0  survival   3     0.533  0.248  0.139   0.89
    """
    cohort = cohort_of(history)
    quantities = read_outcomes(outcomes, cohort)
    greenwood = check_variance(variance, cohort)
    check_alpha(alpha)
    check_option("interval", interval, SCALES)
    for outcome in (x.outcome for x in quantities if not x.of_occupations):
        if greenwood:
            raise DataError(
                f"Greenwood's variance is for probabilities. For {outcome}, use "
                "variance='infinitesimal'."
            )
    if greenwood and censoring is not None:
        raise DataError(
            "Greenwood's variance takes weights as counts. With `censoring`, use "
            "variance='infinitesimal'."
        )
    groups = read_groups(cohort, by)
    found = samples_of(cohort, groups)
    times = None if at is None else cohort.requested(at)
    rows = len(cohort.stays) if times is None else len(times) * len(found)
    _limits.check_output(5 * rows * len(quantities), "These curves", "Ask for fewer, or give `at`.")
    names = pd.CategoricalDtype([quantity.name for quantity in quantities])
    (parts, _), pairs = parts_of(quantities), _pairs(quantities)
    grids = [event_times(sample) if times is None else times for sample in found]
    if censoring is None:
        facts, moments = (
            {},
            [
                linear_curves(
                    sample,
                    parts,
                    grid,
                    pairs=pairs,
                    greenwood=greenwood,
                    mass=sample.weights.in_variance.values,
                )
                for sample, grid in zip(found, grids, strict=True)
            ],
        )
    else:
        facts = {"Weighted for censoring on": censoring}
        most = max(100, _WORK // (len(cohort.stays) * len(parts)))
        if times is None and max(map(len, grids)) > most:
            grids = [x[np.unique(np.linspace(0, len(x) - 1, most).astype(np.intp))] for x in grids]
            facts["Times"] = f"at most {most:,} of each curve's, spread evenly over its events"
        moments = _weighted(cohort, censoring, found, parts, pairs, grids, times)
    blocks = [
        (sample.group, {"outcome": np.full(len(columns["at"]), code), **columns})
        for sample, grid, moment in zip(found, grids, moments, strict=True)
        for code, columns in enumerate(
            _curves(sample, quantities, grid, *moment, times is None, alpha, interval)
        )
    ]
    frame = groups.stack(blocks)
    frame["outcome"] = pd.Categorical.from_codes(frame["outcome"], dtype=names)
    warn_of_follow_up(cohort, found, groups, parts, times)
    facts["Standard errors"] = variance
    facts["Intervals"] = f"{100 * (1 - alpha):g}%" + f", {interval}" * (interval != "logit")
    return Estimate(
        frame,
        "Estimates",
        facts,
        titles_of(quantities, cohort.time_unit),
        times is None,
        (cohort, groups),
    )


def check_variance(variance: str, cohort: Cohort) -> bool:
    """Tell whether `variance` is Greenwood's, and refuse that for sampling weights."""
    check_option("variance", variance, ("infinitesimal", "greenwood"))
    if variance == "greenwood" and cohort.weights.sampling:
        raise DataError(
            "Greenwood's variance takes weights as counts. With sampling weights, use "
            "variance='infinitesimal'."
        )
    return variance == "greenwood"


def _pairs(quantities: Sequence[Quantity]) -> list[tuple[int, int]]:
    """Return the pairs of parts whose covariance is needed: each with itself, then in outcomes."""
    parts, firsts = parts_of(quantities)
    own = (range(row, row + len(x.parts)) for row, x in zip(firsts, quantities, strict=True))
    return [(row, row) for row in range(len(parts))] + [
        x for xs in own for x in combinations(xs, 2)
    ]


def _weighted(
    cohort: Cohort,
    formula: str,
    samples: Sequence[Sample],
    parts: Sequence[Linear],
    pairs: Sequence[tuple[int, int]],
    grids: Sequence[Floats],
    times: Floats | None,
) -> list[tuple[Floats, Floats]]:
    """Return each sample's estimates and covariances, with risk sets weighted for censoring."""
    covariates, variables = read_censoring(cohort, formula)
    estimator = DattaSatten(False, covariates, cohort.absorbing, max(x.max() for x in grids))
    curves = {
        sample.group: WeightedCurves(estimator, sample, parts, grid)
        for sample, grid in zip(samples, grids, strict=True)
    }

    def influence(sample: Sample, place: int) -> Floats:
        return curves[sample.group].influence([(row, place) for row in range(len(parts))]).T

    if times is not None:  # a whole curve may end thinly
        fitted = [(sample, curves[sample.group].summary(times)) for sample in samples]
        warn_of_censoring_weights(estimator, variables, fitted, times, influence)
    return [
        (x.estimates, x.covariances(pairs, x.sample.weights.in_variance)) for x in curves.values()
    ]


def _curves(
    sample: Sample,
    quantities: Sequence[Quantity],
    times: Floats,
    values: Floats,
    covariances: Floats,
    whole: bool,
    alpha: float,
    interval: str,
) -> list[dict[str, Any]]:
    firsts, pairs = parts_of(quantities)[1], _pairs(quantities)
    elapsed, curves = np.maximum(times - sample.origin, 0.0), []
    for row, quantity in zip(firsts, quantities, strict=True):
        value, variance, shown = values[row], covariances[row], np.arange(len(times))
        if quantity.combination is not None:
            own = range(row, row + len(quantity.parts))
            shown, value, slopes = _combined(quantity.combination, values[own], elapsed)
            if not (len(shown) if whole else len(shown) == len(times)):
                raise undefined(quantity, sample, np.delete(times, shown).max())
            variance = np.zeros(len(shown))
            for (a, b), covariance in zip(pairs, covariances, strict=True):
                if a in own:
                    variance += (
                        (2 - (a == b)) * slopes[a - row] * slopes[b - row] * covariance[shown]
                    )
        bounds = quantity.bounds(elapsed[shown])
        columns = curve_columns(times[shown], value, variance, bounds, alpha, interval)
        if quantity.outcome.kind == "failure" and interval != "logit":
            alive = curve_columns(times, 1 - value, variance, bounds, alpha, interval)
            columns |= {"lower": 1 - alive["upper"], "upper": 1 - alive["lower"]}
        curves.append(columns)
    return curves


def _combined(combination: Sum, values: Floats, elapsed: Floats) -> tuple[Indices, Floats, Floats]:
    """Return the places of the times at which it is defined, its values, and its slopes by part."""
    shown, size = np.arange(len(elapsed)), len(values)
    while True:
        units = np.broadcast_to(np.eye(size)[:, None], (size, len(shown), size))
        try:
            value, slopes = combination.evaluate(values[:, shown], units, elapsed[shown])
        except Undefined as error:
            shown = shown[~error.times]
        else:
            return shown, value, slopes.T
