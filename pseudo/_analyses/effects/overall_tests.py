"""Tests of a comparison over all its times, and over its subgroups."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pseudo._analyses.inference import check_size
from pseudo._base.findings import report
from pseudo._base.types import Floats, Mask
from pseudo._inference.contrasts import simultaneous_p
from pseudo._inference.effective_size import Regression
from pseudo._inference.intervals import (
    TOO_OFTEN,
    ChiSquared,
    SandwichLaw,
    chi_squared,
    critical_value,
    two_sided_p,
)

Row: TypeAlias = tuple[str, float, float, float]  # the hypothesis, statistic, df and p-value


@dataclass(frozen=True, kw_only=True)
class Means:
    """Those of one outcome, by [subgroup, time, level]. Level 0 is the reference."""

    values: Floats
    covariance: Floats  # of the values in that order
    eventless: Mask
    at_zero: Mask
    df: float | None  # of Student's t, or None for the normal
    regression: Regression  # of the means by [subgroup, level], by which the covariance is judged
    is_hc3: bool
    use_t: bool  # whether the user asked for the small-sample laws

    def against_reference(self, slopes: Floats) -> Floats:
        """Return the covariance of  slope * mean,  for each level less that for the reference."""
        shape = self.values.shape
        scaled = (self.covariance * np.outer(slopes, slopes)).reshape(*shape, *shape)
        scaled = scaled[:, :, 1:] - scaled[:, :, :1]
        return np.asarray(scaled[..., 1:] - scaled[..., :1])

    def laws(self, contrasts: Floats, with_tails: bool = False) -> tuple[Floats, Floats]:
        """Return those of some tests, whose contrasts are by [test, part, subgroup and level]."""
        combinations = contrasts @ self.regression.combinations
        return self.regression.design.laws(combinations, self.is_hc3, with_tails)

    def differences(self) -> Floats:
        """Return the contrasts against the reference, by [subgroup, level, subgroup and level]."""
        n_subgroups, _, n_levels = self.values.shape
        unit = np.eye(n_subgroups * n_levels).reshape(n_subgroups, n_levels, -1)
        return np.asarray(unit[:, 1:] - unit[:, :1])


def tests(means: Means) -> Iterator[Row]:
    """Yield those that apply."""
    differences = means.values[:, :, 1:] - means.values[:, :, :1]
    covariance = means.against_reference(np.ones(means.values.shape))
    yield _no_difference(means, differences, covariance)
    if len(differences) < 2:
        return
    n_times = differences.shape[1]
    yield _same("same difference", differences, covariance, np.ones(n_times), means)

    # d log(mean) = d mean / mean. Early ratios rest on few events, and get little weight.
    has_ratio = np.asarray(((means.values > 0) & ~means.at_zero).all(axis=(0, 2)))  # [time]
    positive = np.where(has_ratio[:, None], means.values, 1.0)
    log_ratios = np.log(positive[:, :, 1:] / positive[:, :, :1])
    covariance = means.against_reference(1 / positive)
    variances = np.einsum("gtlgtl->t", covariance)
    usable = has_ratio & (variances > 0)
    if usable.any():
        weights = usable / np.where(usable, variances, 1.0)
        yield _same("same ratio", log_ratios, covariance, weights, means)


def _no_difference(means: Means, differences: Floats, covariance: Floats) -> Row:
    """The largest |z|. Its p-value is the level at which the simultaneous band first leaves 0."""
    covariance = covariance.reshape(differences.size, -1)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    only_noise = (means.eventless[:, :, 1:] & means.eventless[:, :, :1]).ravel()
    has_interval = (errors > 0) & ~only_noise
    if not has_interval.any():
        return ("no difference", np.nan, np.nan, np.nan)
    z = np.abs(differences.ravel() / np.where(has_interval, errors, np.inf))
    tail = two_sided_p(z.max(), means.df)
    if len(differences) > 1:  # the test of a single comparison goes with its band
        tail = _tail_in_subgroups(means, z.reshape(differences.shape).max(axis=1), tail)
    return ("no difference", float(z.max()), np.nan, simultaneous_p(covariance, float(tail)))


def _tail_in_subgroups(means: Means, z: Floats, plain: float) -> float:
    """Return the least tail of some z by [subgroup, level], each under its own law if need be."""
    mean, df = means.laws(means.differences().reshape(z.size, 1, -1))
    critical = critical_value(1 - 0.95 ** (1 / z.size))  # as if they were independent
    size = 1 - np.prod(1 - two_sided_p(critical * np.sqrt(mean), df))
    if not means.use_t:
        report(check_size(size, "the test of subgroups"))
    if not means.use_t or (means.regression.clusters.own and size <= TOO_OFTEN):
        return plain
    tails = two_sided_p(z.ravel() * np.sqrt(np.minimum(mean, 1.0)), np.minimum(df, means.df or df))
    return float(tails.min())


def _same(
    hypothesis: str, effects: Floats, covariance: Floats, weights: Floats, means: Means
) -> Row:
    """Wald's test that the effects' weighted mean over the times is the same in all subgroups.

    In the subscripts, g and h are subgroups, s and t times, and k and l levels.
    """
    averages = np.einsum("gtl,t->gl", effects, weights)
    covariance = np.einsum("gtlhsk,t,s->glhk", covariance, weights, weights, optimize=True)
    gaps = (averages[1:] - averages[:1]).ravel()
    covariance = covariance[1:] - covariance[:1]
    covariance = (covariance[:, :, 1:] - covariance[:, :, :1]).reshape(len(gaps), -1)
    test = chi_squared(gaps, covariance)
    if not test.df:
        return hypothesis, np.nan, np.nan, np.nan

    contrasts = means.differences()
    (mean,), (df,) = means.laws(
        (contrasts[1:] - contrasts[:1]).reshape(1, len(gaps), -1), with_tails=test.df > 1
    )
    law = SandwichLaw(mean, df, means.regression.clusters.own)
    if not means.use_t:
        report(check_size(law.size(test.df), "the test of subgroups"))
    if not (means.use_t and law.is_needed(test.df)):
        return hypothesis, *test, test.p_value(means.df)
    factor, df = law.to_f(test.df)
    return (
        hypothesis,
        *test,
        ChiSquared(test.statistic * factor, test.df).p_value(min(df, means.df or df)),
    )
