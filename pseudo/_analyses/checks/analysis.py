"""What an analysis offers to the checks, which change none of its numbers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from pseudo._analyses.data import AnalysisData
from pseudo._base.findings import Finding
from pseudo._base.types import Floats
from pseudo._inference.effective_size import Regression
from pseudo._inference.influence import Estimates

from .few_events import Scarce
from .suspects import Suspects


@dataclass(frozen=True, kw_only=True)
class Analysis(ABC):
    """A result that has been computed from `data`."""

    data: AnalysisData
    scarce: Sequence[Scarce] = ()  # the levels and cells with few events
    withheld: str = ""  # what is not given for those without any
    treatment: str | None = None  # the column whose levels are compared
    cov_type: str | None = None  # if the user can choose one
    df: float | None = None  # of Student's t, or None for the normal
    inflation: float = 1.0  # the small-sample factor on its errors

    @abstractmethod
    def estimates(self, data: AnalysisData) -> Estimates:
        """Estimate again, perhaps roughly, with other values, weights or clusters."""

    def reported_errors(self, estimates: Estimates) -> Floats:
        """Return the standard errors that the user sees, of the `estimates` from its own data."""
        return estimates.errors

    @abstractmethod
    def suspects(self) -> Suspects:
        """Return the terms on which the censoring must not depend."""

    @abstractmethod
    def as_regressions(self) -> Sequence[Regression]:
        """Return the estimates whose intervals must cover."""

    def check_own(self) -> list[Finding]:
        """Find its own reasons to distrust the intervals. They stand for lesser ones."""
        return []

    def better_family(self) -> str | None:
        """Return one that would share the leverage out more evenly."""
        return None

    def has_hc3(self) -> bool:
        """Tell whether every model can be fitted without each cluster."""
        return True
