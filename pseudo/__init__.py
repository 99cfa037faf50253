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
        "_kernels._backward",
        "_kernels._coded",
        "_kernels._glm",
        "_kernels._km",
        "_kernels._numbering",
        "_kernels._order",
        "_kernels._risk",
        "_kernels._variance",
        "_kernels._weighted",
    ]
):
    raise ImportError(
        "The kernels of pseudo are not compiled. In this checkout, run `pip install -e .` (which "
        "needs a C compiler) or `make demo`. If you have installed the package, start Python "
        "outside the checkout."
    )

from ._analyses.checks.check_markov import MarkovCheck, check_markov
from ._base.errors import (
    CensoringWarning,
    ConvergenceError,
    DataError,
    DataWarning,
    FollowUpWarning,
    LateEntryWarning,
    PseudoWarning,
    WeightWarning,
)
from ._estimation.curves.estimate import estimate
from ._estimation.curves.result import Estimate
from ._estimation.curves.transition_probabilities import transition_probabilities
from ._estimation.observations.censoring_model import CensoringModel
from ._estimation.observations.landmarks import landmark_observations
from ._estimation.observations.observations import observations
from ._estimation.observations.result import PseudoObservations
from ._inputs.history.history import History
from ._inputs.outcomes.outcomes import (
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
    from ._analyses.checks.check_censoring import CensoringCheck, check_censoring
    from ._analyses.effects.compare import Comparison, compare
    from ._analyses.inference import Inference
    from ._analyses.next_state.next_state import next_state
    from ._analyses.next_state.result import NextState
    from ._analyses.pool import pool
    from ._analyses.regression.check_fit import FitCheck, check_fit
    from ._analyses.regression.fit import Fit
    from ._analyses.regression.glm import glm
    from ._analyses.regression.joint import joint
    from ._analyses.regression.pool import Pooled
    from ._analyses.scores.result import Scores
    from ._analyses.scores.score import score
else:
    # These are imported on first use, since formulaic and scipy take longer than all the rest.
    _HOMES = {
        "CensoringCheck": "._analyses.checks.check_censoring",
        "Comparison": "._analyses.effects.compare",
        "Fit": "._analyses.regression.fit",
        "FitCheck": "._analyses.regression.check_fit",
        "Inference": "._analyses.inference",
        "NextState": "._analyses.next_state.result",
        "Pooled": "._analyses.regression.pool",
        "Scores": "._analyses.scores.result",
        "check_censoring": "._analyses.checks.check_censoring",
        "check_fit": "._analyses.regression.check_fit",
        "compare": "._analyses.effects.compare",
        "glm": "._analyses.regression.glm",
        "joint": "._analyses.regression.joint",
        "next_state": "._analyses.next_state.next_state",
        "pool": "._analyses.pool",
        "score": "._analyses.scores.score",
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
