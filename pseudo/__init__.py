"""Regression on censored survival and multistate data, by exact pseudo-observations.

Declare the data as a `History`, ask `observations` for an outcome, and fit it with `glm`.
"""

import importlib as _importlib
import importlib.util as _util
import typing as _typing

__version__ = "0.1.0"

if not all(
    _util.find_spec(f"{__name__}.{name}")
    for name in [
        "_aj",
        "_backward",
        "_coded",
        "_glm",
        "_km",
        "_numbering",
        "_order",
        "_risk",
        "_variance",
        "_weighted",
    ]
):
    raise ImportError(
        "The kernels of pseudo are not compiled. In this checkout, run `pip install -e .` (which "
        "needs a C compiler) or `make demo`. If you have installed the package, start Python "
        "outside the checkout."
    )

from ._assumptions.check_censoring import CensoringCheck, check_censoring
from ._assumptions.check_markov import MarkovCheck, check_markov
from ._curves.estimate import estimate
from ._curves.result import Estimate
from ._curves.transition_probabilities import transition_probabilities
from ._errors import (
    CensoringWarning,
    ConvergenceError,
    DataError,
    DataWarning,
    FollowUpWarning,
    LateEntryWarning,
    PseudoWarning,
    WeightWarning,
)
from ._history.history import History
from ._observations.censoring_model import CensoringModel
from ._observations.landmarks import landmark_observations
from ._observations.observations import observations
from ._observations.result import PseudoObservations
from ._outcomes.outcomes import (
    Outcome,
    conditional_mean,
    cumulative_hazard,
    cumulative_incidence,
    failure,
    length_of_stay,
    mean_count,
    occupation,
    restricted_mean,
    survival,
    time_lost,
)
from ._simulation import simulate

__all__ = [
    "CensoringCheck",
    "CensoringModel",
    "CensoringWarning",
    "Comparison",
    "ConvergenceError",
    "DataError",
    "DataWarning",
    "Estimate",
    "Fit",
    "FitCheck",
    "FollowUpWarning",
    "History",
    "Inference",
    "LateEntryWarning",
    "MarkovCheck",
    "NextState",
    "Outcome",
    "Pooled",
    "PseudoObservations",
    "PseudoWarning",
    "Scores",
    "WeightWarning",
    "check_censoring",
    "check_fit",
    "check_markov",
    "compare",
    "conditional_mean",
    "cumulative_hazard",
    "cumulative_incidence",
    "datasets",
    "estimate",
    "failure",
    "glm",
    "joint",
    "landmark_observations",
    "length_of_stay",
    "mean_count",
    "next_state",
    "observations",
    "occupation",
    "plots",
    "pool",
    "restricted_mean",
    "score",
    "simulate",
    "stata",
    "survival",
    "time_lost",
    "transition_probabilities",
]

if _typing.TYPE_CHECKING:
    from . import datasets, plots, stata
    from . import sklearn as sklearn
    from ._effects.compare import compare
    from ._effects.result import Comparison
    from ._equations.inference import Inference
    from ._multinomial.next_state import next_state
    from ._multinomial.result import NextState
    from ._pool import pool
    from ._regression.check_fit import FitCheck, check_fit
    from ._regression.fit import Fit
    from ._regression.glm import glm
    from ._regression.joint import joint
    from ._regression.pooled import Pooled
    from ._scores.result import Scores
    from ._scores.score import score
else:
    # These are imported on first use, since formulaic and scipy take longer than all the rest.
    _HOMES = {
        "Comparison": "._effects.result",
        "Fit": "._regression.fit",
        "FitCheck": "._regression.check_fit",
        "Inference": "._equations.inference",
        "NextState": "._multinomial.result",
        "Pooled": "._regression.pooled",
        "Scores": "._scores.result",
        "check_fit": "._regression.check_fit",
        "compare": "._effects.compare",
        "glm": "._regression.glm",
        "joint": "._regression.joint",
        "next_state": "._multinomial.next_state",
        "pool": "._pool",
        "score": "._scores.score",
    }

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(_importlib.import_module(_HOMES[name], __name__), name)
        # sklearn is not in __all__, so that a star import works without its extra.
        if name in ("datasets", "plots", "sklearn", "stata"):
            return _importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
