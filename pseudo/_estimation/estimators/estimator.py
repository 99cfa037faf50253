"""What a way of making pseudo-observations must offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.tasks import Task
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.outcomes.quantities import Linear

from .hazards import Absorptions, Hazards


@dataclass(kw_only=True)
class Job:
    """What to compute for a sample, and the arrays that receive it."""

    sample: Sample
    parts: Sequence[Linear]
    times: Floats
    values: Floats  # [part, time, subject]
    estimates: Floats  # [part, time]
    fitted: Any = None  # what the estimator fitted on the way, if anything

    @cached_property
    def columns(self) -> Indices:
        """The places of the requested times, from the earliest to the latest."""
        return np.argsort(self.times)

    @cached_property
    def horizons(self) -> Floats:
        """The requested times, or the origin where they are earlier than that."""
        return np.maximum(self.times, self.sample.origin)


class Estimator(ABC):
    """A way to make the pseudo-observations of a sample.

    It holds arrays and options only, since the bootstrap sends it to other processes.
    """

    reweighs: ClassVar[bool] = False  # its values go with weights in a regression

    @abstractmethod
    def describe(self) -> str:
        """Name the method, for a report."""

    @abstractmethod
    def tasks(self, job: Job, pieces: int) -> list[Task]:
        """Return tasks that fill in the job, and may run side by side on `pieces` threads."""

    def check(self, samples: Sequence[Sample]) -> None:  # noqa: B027
        """Refuse samples that the method cannot serve."""

    def first_order(self) -> "Estimator":
        """Return the infinitesimal form, which the corrected variance differentiates."""
        return self

    def quickest(self) -> "Estimator":
        """Return the form of this method that a check should use, which may be the first-order."""
        return self

    def step(self, sample: Sample) -> float:
        """Return the share of its deviation by which leaving a subject out moves an estimate.

        A ratio of outcomes needs it. To first order it is 0.
        """
        return 0.0

    def absorptions(self, sample: Sample, absorbing: Mask, limit: float) -> Hazards:
        """Return the hazards of being absorbed up to `limit`, with this estimator's risk sets."""
        return Absorptions(sample, absorbing, limit)

    def reweigh(self, sample: Sample, values: Floats, estimates: Floats) -> Floats:
        """Return the weights that a regression needs, and rescale `values` to match."""
        return np.ones(sample.stays.n_subjects)

    def weight_slopes(self, sample: Sample, values: Floats) -> Floats:
        """Return each subject's effect, through those weights, on weighted sums of `values`."""
        return np.zeros_like(values)
