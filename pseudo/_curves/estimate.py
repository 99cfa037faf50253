"""`estimate`: the curves themselves, with standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats
from .._errors import DataError, check_alpha, check_option
from .._estimators.computation import no_conditional_mean
from .._estimators.curves import curve_columns, event_times, linear_curves, squares_mass
from .._estimators.follow_up import warn_outside
from .._history.cohort import Cohort
from .._history.groups import Groups, Sample, read_groups, samples
from .._history.history import ColumnLike, History, cohort_of
from .._outcomes.quantities import PROBABILITIES, Quantity, parts_of, read_outcomes
from .result import Estimate


def estimate(
    history: History,
    outcomes: Any,
    at: Any = None,
    *,
    by: ColumnLike = None,
    variance: str = "infinitesimal",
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
    variance
        ``"infinitesimal"`` needs no Markov assumption. ``"greenwood"`` does, and is for
        probabilities without sampling weights.
    alpha
        Intervals have the level 1 - alpha. They are formed on the logit scale of the
        outcome's range, or the log scale for counts and hazards, and so stay inside it.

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
    for outcome in (quantity.outcome for quantity in quantities):
        if greenwood and outcome.kind not in PROBABILITIES:
            raise DataError(
                f"Greenwood's variance is for probabilities. For {outcome}, use "
                "variance='infinitesimal'."
            )
    groups = read_groups(cohort, by)
    found = list(samples(cohort.stays, cohort.weights, groups))
    times = None if at is None else cohort.requested(at)
    rows = len(cohort.stays) if times is None else len(times) * len(found)
    _limits.check_output(5 * rows * len(quantities), "These curves", "Ask for fewer, or give `at`.")
    names = pd.CategoricalDtype([quantity.name for quantity in quantities])
    blocks = [
        (sample.group, {"outcome": np.full(len(columns["at"]), code), **columns})
        for sample in found
        for code, columns in enumerate(
            _curves(sample, groups, quantities, times, greenwood, cohort.weights.sampling, alpha)
        )
    ]
    frame = groups.stack(blocks)
    frame["outcome"] = pd.Categorical.from_codes(frame["outcome"], dtype=names)
    if times is not None:
        warn_outside(found, groups, times)
    kinds = {quantity.outcome.kind for quantity in quantities}
    return Estimate(
        frame,
        "Estimates",
        {"Standard errors": variance, "Intervals": f"{100 * (1 - alpha):g}%"},
        "probability" if kinds <= set(PROBABILITIES) else "estimate",
        times is None,
        [quantity.name for quantity in quantities if quantity.parts[-1].duration.any()],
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


def _curves(
    sample: Sample,
    groups: Groups,
    quantities: Sequence[Quantity],
    at: Floats | None,
    greenwood: bool,
    sampling: bool,
    alpha: float,
) -> list[dict[str, Any]]:
    times = event_times(sample) if at is None else at
    parts, firsts = parts_of(quantities)
    pairs = [(row, row) for row in range(len(parts))]
    pairs += [(row, row + 1) for row, q in zip(firsts, quantities, strict=True) if len(q.parts) > 1]
    values, covariances = linear_curves(
        sample, parts, times, pairs=pairs, greenwood=greenwood, mass=squares_mass(sample, sampling)
    )
    elapsed, curves = np.maximum(times - sample.origin, 0.0), []
    for row, quantity in zip(firsts, quantities, strict=True):
        value, variance, shown = values[row], covariances[row], np.ones(len(times), dtype=bool)
        if len(quantity.parts) > 1:
            shown = values[row + 1] > 0
            if not (shown.any() if at is None else shown.all()):
                raise no_conditional_mean(sample, groups, "has no event", times[~shown].max())
            failed = np.where(shown, values[row + 1], 1.0)
            ratio, cross = value / failed, covariances[pairs.index((row, row + 1))]
            variance = (variance - 2 * ratio * cross + ratio**2 * covariances[row + 1]) / failed**2
            value = elapsed - ratio
        bound = quantity.upper_bound(elapsed)
        curves.append(
            curve_columns(times[shown], value[shown], variance[shown], bound[shown], alpha)
        )
    return curves
