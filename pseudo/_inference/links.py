"""Link functions, defined as in Stata and statsmodels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import logit, ndtri

from pseudo._base.types import Floats
from pseudo._kernels import _glm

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
