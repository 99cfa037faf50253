"""Tests over all the times, and over the subgroups."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pseudo._base.arrays import Floats, Mask
from pseudo._inference.contrasts import simultaneous_p
from pseudo._inference.intervals import two_sided_p
from pseudo._inference.tests import chi_squared

Row: TypeAlias = tuple[str, float, float, float]  # the hypothesis, statistic, df and p-value


@dataclass(frozen=True, kw_only=True)
class Means:
    """Those of one outcome, by [subgroup, time, level]. Level 0 is the reference."""

    values: Floats
    covariance: Floats  # of the values in that order
    eventless: Mask
    at_zero: Mask
    df: float | None  # of Student's t, or None for the normal

    def against_reference(self, slopes: Floats) -> Floats:
        """Return the covariance of  slope * mean,  for each level less that for the reference."""
        shape = self.values.shape
        scaled = (self.covariance * np.outer(slopes, slopes)).reshape(*shape, *shape)
        scaled = scaled[:, :, 1:] - scaled[:, :, :1]
        return np.asarray(scaled[..., 1:] - scaled[..., :1])


def tests(means: Means) -> Iterator[Row]:
    """Yield those that apply."""
    differences = means.values[:, :, 1:] - means.values[:, :, :1]
    covariance = means.against_reference(np.ones(means.values.shape))
    yield _no_difference(means, differences, covariance)
    if len(differences) < 2:
        return
    n_times = differences.shape[1]
    yield _same("same difference", differences, covariance, np.ones(n_times), means.df)

    # d log(mean) = d mean / mean. Early ratios rest on few events, and get little weight.
    has_ratio = np.asarray(((means.values > 0) & ~means.at_zero).all(axis=(0, 2)))  # [time]
    positive = np.where(has_ratio[:, None], means.values, 1.0)
    log_ratios = np.log(positive[:, :, 1:] / positive[:, :, :1])
    covariance = means.against_reference(1 / positive)
    variances = np.einsum("gtlgtl->t", covariance)
    usable = has_ratio & (variances > 0)
    if usable.any():
        weights = usable / np.where(usable, variances, 1.0)
        yield _same("same ratio", log_ratios, covariance, weights, means.df)


def _no_difference(means: Means, differences: Floats, covariance: Floats) -> Row:
    """The largest |z|. Its p-value is the level at which the simultaneous band first leaves 0."""
    covariance = covariance.reshape(differences.size, -1)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    only_noise = (means.eventless[:, :, 1:] & means.eventless[:, :, :1]).ravel()
    has_interval = (errors > 0) & ~only_noise
    if not has_interval.any():
        return ("no difference", np.nan, np.nan, np.nan)
    largest = float(np.abs(differences.ravel()[has_interval] / errors[has_interval]).max())
    p_value = simultaneous_p(covariance, float(two_sided_p(largest, means.df)))
    return ("no difference", largest, np.nan, p_value)


def _same(
    hypothesis: str, effects: Floats, covariance: Floats, weights: Floats, df: float | None
) -> Row:
    """Wald's test that the effects' weighted mean over the times is the same in all subgroups.

    In the subscripts, g and h are subgroups, s and t times, and k and l levels.
    """
    means = np.einsum("gtl,t->gl", effects, weights)
    covariance = np.einsum("gtlhsk,t,s->glhk", covariance, weights, weights, optimize=True)
    gaps = (means[1:] - means[:1]).ravel()
    covariance = covariance[1:] - covariance[:1]
    covariance = (covariance[:, :, 1:] - covariance[:, :, :1]).reshape(len(gaps), -1)
    test = chi_squared(gaps, covariance)
    return (
        (hypothesis, *test, test.p_value(df)) if test.df else (hypothesis, np.nan, np.nan, np.nan)
    )
