"""Link functions, defined as in Stata and statsmodels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import logit, ndtr, ndtri

from .._arrays import Floats

# The mean, and its first and second derivatives in the linear predictor.
Derivatives: TypeAlias = tuple[Floats, Floats, Floats]


@dataclass(frozen=True)
class Link:
    """`of` maps a mean in (lower, upper) to the linear predictor, and `inverse` maps back."""

    name: str
    of: Callable[[float], float]
    inverse: Callable[[Floats], Derivatives]
    lower: float = 0.0
    upper: float = 1.0

    def mean(self, linear: Floats) -> Floats:
        return self.inverse(linear)[0]

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return _named, (self.name,)


def _identity(linear: Floats) -> Derivatives:
    return linear, np.ones_like(linear), np.zeros_like(linear)


def _log(linear: Floats) -> Derivatives:
    mean = np.exp(np.minimum(linear, 300.0))
    return mean, mean, mean


def _logit(linear: Floats) -> Derivatives:
    odds = np.exp(np.minimum(linear, 300.0))
    rest = 1 / (1 + odds)
    mean = odds * rest
    slope = mean * rest
    return mean, slope, slope * (rest - mean)


def _probit(linear: Floats) -> Derivatives:
    slope = np.exp(-0.5 * linear**2) / np.sqrt(2 * np.pi)
    return ndtr(linear), slope, -linear * slope


def _cloglog(linear: Floats) -> Derivatives:
    hazard = np.exp(np.minimum(linear, 300.0))
    slope = hazard * np.exp(-hazard)
    return -np.expm1(-hazard), slope, slope * (1 - hazard)


def _loglog(linear: Floats) -> Derivatives:
    hazard = np.exp(np.minimum(-linear, 300.0))
    mean = np.exp(-hazard)
    return mean, hazard * mean, hazard * mean * (hazard - 1)


LINKS = {
    link.name: link
    for link in (
        Link("identity", float, _identity, -np.inf, np.inf),
        Link("log", np.log, _log, upper=np.inf),
        Link("logit", logit, _logit),
        Link("probit", ndtri, _probit),
        Link("cloglog", lambda mean: np.log(-np.log1p(-mean)), _cloglog),
        Link("loglog", lambda mean: -np.log(-np.log(mean)), _loglog),
    )
}


def _named(name: str) -> Link:
    return LINKS[name]
