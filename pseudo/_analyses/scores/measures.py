"""Measures of predictions r against pseudo-observations y, each with the subjects' influence.

Each is linear in each subject's outcome, which is why a pseudo-observation can stand for it.
A mean is weighted: it is the sum over the subjects with their `shares` s, which add up to 1.
A subject's influence is its weight times the measure's derivative in that weight.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pseudo._base.errors import ConvergenceError, DataError
from pseudo._base.sorting import order_by_time
from pseudo._base.types import Floats
from pseudo._base.weights import Weights
from pseudo._inference.basis import Basis
from pseudo._inference.factored import Factored
from pseudo._inference.influence import Clusters, Estimates
from pseudo._inference.links import LINKS
from pseudo._inference.solver import Equations

_SAME = 1e-14  # relatively: a product of matrices may round two equal rows differently
_NO_VARIANCE = 1e-12  # of an outcome that is 0 for all, or 1 for all, but for rounding


class Measure(NamedTuple):
    """An estimate and its influences; or NaN, None and the reason why it does not exist."""

    estimate: float
    influence: Floats | None
    reason: str = ""


def measures(y: Floats, r: Floats, weights: Weights, is_probability: bool) -> dict[str, Measure]:
    """Return the measures that make sense for a probability, or for another mean."""
    shares = weights.values / weights.total
    by_name = {}
    if is_probability:
        by_name["brier"] = brier = _brier(y, r, shares)
        risk = float(shares @ y)
        if risk * (1 - risk) > _NO_VARIANCE:
            by_name["scaled_brier"] = _scaled_brier(brier, y, shares)
            by_name["auc"] = _auc(y, r, shares, shares / weights.copies.values)
        else:
            by_name["scaled_brier"] = by_name["auc"] = _absent("everybody has the same outcome")
    by_name["observed_expected"] = _observed_expected(y, r, shares)
    by_name["calibration_intercept"] = _calibration(y, r, weights, is_probability, slope=False)
    by_name["calibration_slope"] = _calibration(y, r, weights, is_probability, slope=True)
    return by_name


def estimates_of(by_label: Mapping[str, Measure], clusters: Clusters) -> Estimates:
    n_rows = len(clusters.of_rows())
    by_row = [np.zeros(n_rows) if x.influence is None else x.influence for x in by_label.values()]
    values = np.array([measure.estimate for measure in by_label.values()])
    return Estimates.of_rows(list(by_label), values, np.array(by_row), clusters)


def _absent(reason: str) -> Measure:
    return Measure(np.nan, None, reason)


def _brier(y: Floats, r: Floats, shares: Floats) -> Measure:
    """The mean of (y - r)², which for an outcome of 0 or 1 is that of  y (1 - 2 r) + r²."""
    losses = y * (1 - 2 * r) + r * r
    brier = float(shares @ losses)
    return Measure(brier, shares * (losses - brier))


def _scaled_brier(brier: Measure, y: Floats, shares: Floats) -> Measure:
    """1 - Brier / null,  where null = p (1 - p) is the score of predicting the mean p for all."""
    assert brier.influence is not None
    risk = float(shares @ y)
    null = risk * (1 - risk)
    null_influence = (1 - 2 * risk) * shares * (y - risk)
    ratio = brier.estimate / null
    return Measure(1 - ratio, (ratio * null_influence - brier.influence) / null)


def _observed_expected(y: Floats, r: Floats, shares: Floats) -> Measure:
    """mean(y) / mean(r)."""
    expected = float(shares @ r)
    if not expected:
        return _absent("the mean prediction is 0")
    ratio = float(shares @ y) / expected
    return Measure(ratio, shares * (y - ratio * r) / expected)


def _auc(y: Floats, r: Floats, shares: Floats, self_shares: Floats) -> Measure:
    """The share of the pairs of a case and a control in which the case has the higher prediction.

    Subject i is a case with the mass s_i y_i, and a control with the mass s_i (1 - y_i). So

        AUC = sum over i ≠ j of s_i y_i s_j (1 - y_j) ([r_i > r_j] + [r_i = r_j] / 2) / pairs,

    where `pairs` is the same sum without the last factor. A subject is no pair with itself.
    `self_shares` is that part of its share: all of it, or with a frequency weight one copy's.
    """
    order = order_by_time(r + 0.0)  # adding 0 turns -0.0 into 0.0
    r, y, shares, self_shares = r[order], y[order], shares[order], self_shares[order]
    rank = np.cumsum(np.append(False, np.diff(r) > _SAME * r[1:]))  # tied predictions share one
    cases = np.bincount(rank, shares * y)  # [rank]
    controls = np.bincount(rank, shares * (1 - y))
    self_as_case = self_shares * y  # [subject]
    self_as_control = self_shares * (1 - y)

    # For each subject, the mass of the others. Those tied with it count half as below or above.
    other_cases = cases.sum() - self_as_case
    other_controls = controls.sum() - self_as_control
    controls_below = (np.cumsum(controls) - controls / 2)[rank] - self_as_control / 2
    cases_above = (np.cumsum(cases[::-1])[::-1] - cases / 2)[rank] - self_as_case / 2
    pairs = float(shares @ (y * other_controls))
    auc = float(shares @ (y * controls_below)) / pairs

    # A subject adds to both sums, as a case and as a control. By the quotient rule, its influence
    # is  (what it adds to the numerator - AUC * what it adds to pairs) / pairs.
    as_case = y * (controls_below - auc * other_controls)
    as_control = (1 - y) * (cases_above - auc * other_cases)
    influence = np.empty(len(y))
    influence[order] = shares * (as_case + as_control) / pairs
    return Measure(auc, influence)


def _calibration(
    y: Floats, r: Floats, weights: Weights, is_probability: bool, *, slope: bool
) -> Measure:
    """The b of  g(mean y) = a + b g(r);  or unless `slope`, the a of  g(mean y) = a + g(r).

    The link g is cloglog for a probability, and else the identity.
    """
    if is_probability and not 0 < r.min() <= r.max() < 1:
        return _absent("some predictions are exactly 0 or 1")
    link = LINKS["cloglog" if is_probability else "identity"]
    linear = np.log(-np.log1p(-r)) if is_probability else r
    ones = np.ones(len(r))
    if slope:
        matrix, names = Factored.of(np.array([ones, linear])), ["intercept", "slope"]
    else:
        matrix, names = Factored.of(ones[None], offset=linear[None]), ["intercept"]
    try:
        basis = Basis.of(matrix, weights, names)
        equations = Equations(basis=basis, y=y[None], weights=weights, link=link)
        coefficients = equations.solve()
    except DataError:
        return _absent("the predictions do not vary")
    except ConvergenceError:
        return _absent("the regression on the predictions has no finite solution")
    if slope and np.ptp(y) <= _NO_VARIANCE * np.abs(y).max():
        return Measure(0.0, np.zeros(len(y)))
    # The intercept's model is wrong unless the slope is 1, and so needs the observed Hessian.
    row_scores, hessian = equations.row_scores(coefficients, observed=not slope)
    scores = basis.matrix.by_subject(row_scores)  # [term, subject]
    last_term = basis.to_terms[-1]  # as a combination of the basis
    return Measure(float(last_term @ coefficients), np.linalg.solve(hessian, last_term) @ scores)
