"""One sample's estimates, with standard errors and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats, Mask
from .._errors import DataError
from .._history.groups import Sample
from .._intervals import critical_value
from .._outcomes.quantities import Linear
from .._tables.times import as_shown, until
from .risk_sets import RiskSets, batches

_CHUNK = 50_000  # times between two looks for Ctrl-C
_WORK = 10**9  # stays times times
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
    horizons, limits = np.maximum(times[order], sample.origin), until(times[order])
    mass = np.ones(sample.stays.n_subjects) if mass is None else mass
    estimates, covariances = np.empty((len(parts), len(times))), np.empty((len(pairs), len(times)))
    for rows in batches(parts):
        sets = RiskSets(sample, [parts[row] for row in rows], times.max(), starting)
        curve = sets.curve(mass, greenwood)
        places = [place for place, pair in enumerate(pairs) if set(pair) <= set(rows)]
        local = np.searchsorted(rows, [pairs[place] for place in places]).reshape(-1, 2)
        found = np.empty((len(times), len(rows))), np.empty((len(times), len(places)))
        for first in range(0, len(times), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            curve.advance(horizons[chunk], limits[chunk], local, found[0][chunk], found[1][chunk])
        estimates[np.ix_(np.array(rows, dtype=np.intp), order)] = found[0].T
        covariances[np.ix_(np.array(places, dtype=np.intp), order)] = found[1].T
    apart = [j for j, (a, b) in enumerate(pairs) if a != b and (parts[a].hazard or parts[b].hazard)]
    for place in apart:
        covariances[place] = _across(sample, [parts[row] for row in pairs[place]], times, mass)
    return estimates, covariances


def _across(sample: Sample, pair: Sequence[Linear], times: Floats, mass: Floats) -> Floats:
    """Return the covariance of a hazard with another part. It costs a pass for each time."""
    if len(times) > 100 and len(times) * len(sample.stays) > _WORK:
        raise DataError(
            "A whole curve that combines a cumulative hazard is too slow here. Give `at`."
        )
    sets = [RiskSets(sample, [part], times.max()) for part in pair]
    slopes, covariances = np.empty((2, len(mass))), np.empty(len(times))
    for place, time in enumerate(times):
        for own, out in zip(sets, slopes, strict=True):
            own.derivatives(0, time, out)
        covariances[place] = np.einsum("s,s,s->", mass, *slopes)
    return covariances


def curve_columns(
    times: Floats,
    estimate: Floats,
    variance: Floats,
    bounds: tuple[Floats, Floats],
    alpha: float,
    scale: str = "logit",
) -> dict[str, Any]:
    """Return at, estimate, se, lower and upper, for an outcome that lies within `bounds`.

    The interval is symmetric on this `scale` of the estimate's share of its upper bound. Without
    that bound, logit and loglog are log. For an outcome that may be negative, all are plain.
    """
    least, bound = bounds
    slack = 1e-12 * np.where(np.isfinite(bound), bound, 0.0)
    low, high = np.abs(estimate) <= slack, np.abs(estimate - bound) <= slack
    estimate = np.select([low, high], [0.0, bound], estimate)
    se = np.sqrt(np.maximum(variance, 0.0))
    # What rounding leaves of a variance that is 0 has a root that looks like something.
    se[(low | high) & (se <= 1e6 * slack)] = 0.0
    margin = critical_value(alpha) * se
    inside = (estimate > 0) & (estimate < bound) & (least == 0) & (scale != "plain")
    limits = {}
    for name, sign in (("lower", -1), ("upper", 1)):
        with np.errstate(all="ignore"):
            share = estimate / bound * (scale != "log")
            factor = np.exp(np.clip(-sign * margin / (estimate * (1 - share)), -700, 700))
            limit = estimate / (share + (1 - share) * factor)
            if scale == "loglog":
                power = np.exp(sign * margin / (estimate * np.log(share)))
                limit = np.where(share > 0, bound * share**power, limit)
        limits[name] = np.clip(np.where(inside, limit, estimate + sign * margin), least, bound)
    return {"at": as_shown(times), "estimate": estimate, "se": se, **limits}
