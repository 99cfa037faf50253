"""Covariate values with which nobody is followed to a time, so that nothing can stand for them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Indices, Mask
from .._errors import counted, listing, show
from .._estimators.hazards import Absorptions
from .._history.groups import Sample
from .._history.support import Support, rounded
from .._weights import Weights

_LEAST = 10  # subjects
_SHARE = 0.05  # of the sample, beyond the range of a number among those who are followed
_CHANCE = 1e-4  # that so many are missed if censoring has nothing to do with the covariate
_GLANCE = 20_000


@dataclass(frozen=True)
class Unfollowed:
    """What is wrong, as a sentence, and the latest time to which such subjects are followed."""

    problem: str
    latest: float

    def message(self) -> str:
        return (
            f"{self.problem} Nothing can stand for them, weights included. Leave these values out "
            f"of the history, or choose times up to {show(self.latest)}."
        )


def unfollowed(
    sample: Sample,
    absorbing: Mask,
    time: float,
    variables: Mapping[str, Any],
    subjects: Indices | None = None,
) -> Unfollowed | None:
    """Look through `variables`, which have a value for each of the sample's `subjects`, or all."""
    support = Support(sample)
    subjects = np.arange(sample.stays.n_subjects) if subjects is None else subjects
    if not variables or len(subjects) < _LEAST:
        return None
    followed, lost = (mask[subjects] for mask in support.followed(time, absorbing))
    if not followed.any() or not lost.any():
        return None
    n_followed, n_lost = np.count_nonzero(followed), np.count_nonzero(lost)
    for name, values in variables.items():
        for which, outside, least, extreme in _outside(values, followed, lost):
            missed = np.count_nonzero(outside & lost)
            if missed < least or (1 - missed / (n_followed + n_lost)) ** n_followed > _CHANCE:
                continue
            members = subjects[outside & (support.entries[subjects] < time)]
            if len(members) * _left_alive(sample, members, absorbing) < least:
                continue
            entered = support.entries[subjects[extreme]] < time
            latest = support.exits[subjects[extreme]][entered].max(initial=sample.origin)
            return Unfollowed(
                f"None of the {counted(len(members), 'subject')} with {name} {which}{sample.place} "
                f"is followed to time {show(time)}.",
                rounded(latest, time - sample.origin, up=False),
            )
    return None


def _outside(values: Any, followed: Mask, lost: Mask) -> Iterator[tuple[str, Mask, float, Mask]]:
    """Yield the values that no follower has: in words, who has them, how many matter, the worst."""
    if isinstance(values, pd.Categorical):
        size = len(values.categories)
        seen, missed = (np.bincount(values.codes[x], minlength=size) for x in (followed, lost))
        for code in np.flatnonzero((seen == 0) & (missed >= _LEAST))[:20]:
            members = values.codes == code
            yield listing([values.categories[code]]), members, _LEAST, members
        return
    least, some = max(_LEAST, _SHARE * len(values)), slice(None, None, 1 + len(values) // _GLANCE)
    for word, sign in (("above", 1.0), ("below", -1.0)):
        glimpse = sign * values[some]
        beyond = glimpse > glimpse[followed[some]].max(initial=-np.inf)
        if np.mean(beyond & lost[some]) >= _SHARE / 2:
            signed = sign * values
            limit = signed[followed].max()
            extreme = signed >= np.quantile(signed[followed | lost], 1 - _SHARE / 2)
            yield f"{word} {sign * limit:.6g}", signed > limit, least, extreme & (signed > limit)


def _left_alive(sample: Sample, members: Indices, absorbing: Mask) -> float:
    """Estimate the share of these subjects who are not absorbed when their follow-up ends."""
    part = replace(sample, stays=sample.stays.take(members), weights=Weights.ones(len(members)))
    events = Absorptions(part, absorbing, np.inf)
    step = np.unique(events.time, return_inverse=True)[1]
    return float(np.prod(1 - np.bincount(step, events.hazard)))
