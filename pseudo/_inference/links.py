"""Link functions and working variances, defined as in Stata and statsmodels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import logit, ndtri

from pseudo._base.types import Floats
from pseudo._kernels import _glm

_LEAST = 1e-100  # mean, whose variance and its square are still numbers

# The mean, and its first and second derivatives in the linear predictor.
Derivatives: TypeAlias = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, kw_only=True)
class Link:
    """`of` maps a mean in (lower, upper) to the linear predictor, and `inverse` maps back."""

    name: str
    of: Callable[[float], float]
    lower: float = 0.0
    upper: float = 1.0

    @property
    def code(self) -> int:
        """Its number in the kernel."""
        return _glm.LINKS.index(self.name)

    def inverse(self, linear: Floats) -> Derivatives:
        """Return the mean, and its first two derivatives in the linear predictor."""
        mean, slope, curve = _glm.inverse(self.code, linear.ravel()).reshape(3, *linear.shape)
        return mean, slope, curve

    def mean(self, linear: Floats) -> Floats:
        return self.inverse(linear)[0]

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        """Pickle by name, since a lambda cannot be pickled."""
        return _named, (self.name,)


LINKS = {
    link.name: link
    for link in (
        Link(name="identity", of=float, lower=-np.inf, upper=np.inf),
        Link(name="log", of=np.log, upper=np.inf),
        Link(name="logit", of=logit),
        Link(name="probit", of=ndtri),
        Link(name="cloglog", of=lambda mean: np.log(-np.log1p(-mean))),
        Link(name="loglog", of=lambda mean: -np.log(-np.log(mean))),
    )
}


def _named(name: str) -> Link:
    return LINKS[name]


@dataclass(frozen=True)
class Family:
    """The working variance V of a mean in (lower, upper). Single values may lie anywhere."""

    name: str
    lower: float = -np.inf
    upper: float = np.inf
    safe_link: str = "identity"  # whose means cannot leave that range

    def holds(self, link: Link) -> bool:
        return self.lower <= link.lower and link.upper <= self.upper

    def variance(self, mean: Floats) -> Floats:
        """Return V, which is 1, μ or μ (1 - μ). It is kept above 0, where rounding may take it."""
        if self.name == "gaussian":
            return np.ones(mean.shape)
        return np.maximum(mean, _LEAST) * (self._complement(mean) if self.upper == 1 else 1.0)

    def _complement(self, mean: Floats) -> Floats:
        return np.maximum(1 - mean, np.finfo(float).eps)

    def terms(self, link: Link, linear: Floats, y: Floats, observed: bool) -> Derivatives:
        """Return minus the quasi-likelihood of each row, its score, and minus the score's slope.

        The score is  slope (y - μ) / V.  A mean outside the range has an infinite loss.
        """
        mean, slope, curve = link.inverse(linear)
        variance = self.variance(mean)
        loss, d_variance = mean - y * np.log(np.maximum(mean, _LEAST)), np.ones(mean.shape)
        if self.upper == 1:
            loss -= mean + (1 - y) * np.log(self._complement(mean))
            d_variance -= 2 * mean
        if not self.holds(link):
            loss[(mean <= self.lower) | (mean >= self.upper)] = np.inf

        gain = slope / variance
        curvature = gain * slope
        if observed:
            curvature -= (y - mean) * (curve / variance - gain**2 * d_variance)
        return loss, gain * (y - mean), curvature


GAUSSIAN = Family("gaussian")
FAMILIES = {
    family.name: family
    for family in (
        GAUSSIAN,
        Family("poisson", 0.0, np.inf, "log"),
        Family("binomial", 0.0, 1.0, "logit"),
    )
}
