"""One sample's estimates, with standard errors and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pseudo._base.errors import DataError
from pseudo._base.types import Floats, Mask
from pseudo._inference.intervals import critical_value, interval
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._inputs.tables.times import as_shown, until

from .risk_sets import RiskSets, batches

_CHUNK = 50_000  # times between two looks for Ctrl-C
_WORK = 10**9  # stays times times
_FEW_TIMES = 100  # for which a pass each is always allowed
_AT_BOUND = 1e-12  # of an outcome's upper bound: an estimate so near a bound is on it
_NO_ERROR = 1e-6  # likewise for a standard error, which is the root of what rounding leaves

SCALES = ("logit", "loglog", "log", "plain")


def event_times(sample: Sample) -> Floats:
    """Return the times of a whole curve: the origin, each transition, and the end."""
    stays = sample.stays
    return np.unique(np.concatenate([[sample.origin, sample.end], stays.stop[stays.eventful()]]))


def linear_curves(
    sample: Sample,
    parts: Sequence[Linear],
    times: Floats,
    *,
    pairs: Sequence[tuple[int, int]] = (),
    greenwood: bool = True,
    mass: Floats | None = None,
    starting: Mask | None = None,
) -> tuple[Floats, Floats]:
    """Return the estimates by [part, time], and the covariances of `pairs` by [pair, time].

    A subject's squared influence counts `mass` times; by default, once.
    """
    order = np.argsort(times, kind="stable")
    horizons = np.maximum(times[order], sample.origin)
    limits = until(times[order])
    mass = np.ones(sample.stays.n_subjects) if mass is None else mass
    estimates = np.empty((len(parts), len(times)))
    covariances = np.empty((len(pairs), len(times)))
    for rows in batches(parts):
        sets = RiskSets(sample, [parts[row] for row in rows], times.max(), starting)
        curve = sets.curve(mass, greenwood)
        places = [place for place, pair in enumerate(pairs) if set(pair) <= set(rows)]
        pairs_in_batch = np.searchsorted(rows, [pairs[place] for place in places]).reshape(-1, 2)
        of_rows = np.empty((len(times), len(rows)))
        of_pairs = np.empty((len(times), len(places)))
        for first in range(0, len(times), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            curve.advance(
                horizons[chunk], limits[chunk], pairs_in_batch, of_rows[chunk], of_pairs[chunk]
            )
        estimates[np.ix_(np.array(rows, dtype=np.intp), order)] = of_rows.T
        covariances[np.ix_(np.array(places, dtype=np.intp), order)] = of_pairs.T
    for place, (a, b) in enumerate(pairs):
        if a != b and (parts[a].hazard or parts[b].hazard):  # which are in different batches
            covariances[place] = _across(sample, [parts[a], parts[b]], times, mass)
    return estimates, covariances


def _across(sample: Sample, pair: Sequence[Linear], times: Floats, mass: Floats) -> Floats:
    """Return the covariance of a hazard with another part. It costs a pass for each time."""
    if len(times) > _FEW_TIMES and len(times) * len(sample.stays) > _WORK:
        raise DataError(
            "A whole curve that combines a cumulative hazard is too slow here. Give `at`."
        )
    sets = [RiskSets(sample, [part], times.max()) for part in pair]
    slopes = np.empty((2, len(mass)))  # [part, subject]
    covariances = np.empty(len(times))
    for place, time in enumerate(times):
        for of_part, out in zip(sets, slopes, strict=True):
            of_part.derivatives(0, time, out)
        covariances[place] = np.einsum("s,s,s->", mass, *slopes)
    return covariances


def curve_columns(
    times: Floats,
    estimate: Floats,
    variance: Floats,
    bounds: tuple[Floats, Floats],
    alpha: float,
    scale: str = "logit",
    df: float | None = None,
) -> dict[str, Any]:
    """Return at, estimate, se, lower and upper, for an outcome that lies within `bounds`.

    The interval is symmetric on this `scale` of the estimate's share of its upper bound. Without
    that bound, logit and loglog are log. For an outcome that may be negative, all are plain.
    """
    least, most = bounds
    size = np.where(np.isfinite(most), most, 0.0)
    at_zero = np.abs(estimate) <= _AT_BOUND * size
    at_most = np.abs(estimate - most) <= _AT_BOUND * size
    estimate = np.select([at_zero, at_most], [0.0, most], estimate)
    se = np.sqrt(np.maximum(variance, 0.0))
    se[(at_zero | at_most) & (se <= _NO_ERROR * size)] = 0.0

    margin = critical_value(alpha, df) * se
    on_scale, plain = interval(estimate, margin, scale, most), interval(estimate, margin)
    has_scale = (least == 0) & (estimate < most)
    lower, upper = np.clip(np.where(has_scale, on_scale, plain), least, most)
    return {"at": as_shown(times), "estimate": estimate, "se": se, "lower": lower, "upper": upper}
