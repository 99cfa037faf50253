"""Measures of predictions r against pseudo-observations y, each with the subjects' influence.

Each is linear in each subject's outcome, which is why a pseudo-observation can stand for it.
docs/method.md has the formulas.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._equations.basis import Basis
from .._equations.factored import Factored
from .._equations.links import LINKS
from .._equations.solver import Equations
from .._errors import ConvergenceError, DataError
from .._sorting import order_by_time


class Measure(NamedTuple):
    """An estimate and its influences; or NaN, None and the reason why it does not exist."""

    estimate: float
    influence: Floats | None
    reason: str = ""


def measures(
    y: Floats, r: Floats, weights: Floats, frequencies: Floats | None, probability: bool
) -> dict[str, Measure]:
    """Return the measures that make sense for a probability, or for another mean."""
    shares, found = weights / weights.sum(), {}
    observed, expected = float(shares @ y), float(shares @ r)
    if probability:
        losses = y * (1 - 2 * r) + r * r
        brier, null = float(shares @ losses), observed * (1 - observed)
        found["brier"] = Measure(brier, shares * (losses - brier))
        found["scaled_brier"] = found["auc"] = _absent("everybody has the same outcome")
        if null > 1e-12:
            slopes = brier / null * (1 - 2 * observed) * (y - observed) - (losses - brier)
            found["scaled_brier"] = Measure(1 - brier / null, shares * slopes / null)
            found["auc"] = _auc(
                y, r, shares, shares if frequencies is None else shares / frequencies
            )
    found["observed_expected"] = _absent("the mean prediction is 0")
    if expected:
        ratio = observed / expected
        found["observed_expected"] = Measure(ratio, shares * (y - ratio * r) / expected)
    for name in ("intercept", "slope"):
        found[f"calibration_{name}"] = _calibration(y, r, weights, probability, name == "slope")
    return found


def _absent(reason: str) -> Measure:
    return Measure(np.nan, None, reason)


def _auc(y: Floats, r: Floats, shares: Floats, own: Floats) -> Measure:
    """Weight each ordered pair by y[i] (1 - y[j]). A subject has the share `own` of itself."""
    order = order_by_time(r + 0.0)
    r, y, shares, own = r[order], y[order], shares[order], own[order]
    tie = np.cumsum(np.append(False, r[1:] != r[:-1]))
    cases, controls = np.bincount(tie, shares * y), np.bincount(tie, shares * (1 - y))
    below = (np.cumsum(controls) - controls / 2)[tie] - own * (1 - y) / 2
    above = (np.cumsum(cases[::-1])[::-1] - cases / 2)[tie] - own * y / 2
    others = controls.sum() - own * (1 - y), cases.sum() - own * y
    pairs = float(shares @ (y * others[0]))
    auc, influence = float(shares @ (y * below)) / pairs, np.empty(len(y))
    influence[order] = shares * (
        y * (below - auc * others[0]) + (1 - y) * (above - auc * others[1])
    )
    return Measure(auc, influence / pairs)


def _calibration(y: Floats, r: Floats, weights: Floats, probability: bool, slope: bool) -> Measure:
    """Regress y on the predictions, on the link's scale: as an offset, or for the `slope`."""
    link, ones = LINKS["cloglog" if probability else "identity"], np.ones(len(r))
    if probability and not 0 < r.min() <= r.max() < 1:
        return _absent("some predictions are exactly 0 or 1")
    linear = np.log(-np.log1p(-r)) if probability else r
    matrix = (
        Factored.of(np.array([ones, linear])) if slope else Factored.of(ones[None], linear[None])
    )
    try:
        basis = Basis.of(matrix, weights, ["intercept", "slope"][: matrix.size])
        equations = Equations(basis, y[None], weights, link)
        coefficients = equations.solve()
    except DataError:
        return _absent("the predictions do not vary")
    except ConvergenceError:
        return _absent("the regression on the predictions has no finite solution")
    # The intercept's model is wrong unless the slope is 1, and so needs the observed Hessian.
    (scores, hessian), last = equations.scores(coefficients, observed=not slope), basis.to_terms[-1]
    return Measure(float(last @ coefficients), np.linalg.solve(hessian, last) @ scores)
