"""Covariate values with which nobody is followed to a time, so that nothing can stand for them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Array, Indices, Mask
from pseudo._base.errors import PseudoWarning, counted, listing, show
from pseudo._base.findings import Finding
from pseudo._base.weights import Weights
from pseudo._estimation.estimators.hazards import Absorptions
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.support import Support, rounded

UNFOLLOWED = "unfollowed"  # a kind of finding
_LEAST = 10  # subjects who are lost: fewer are not worth a warning
_SHARE = 0.05  # of the sample, beyond the range of a number among those who are followed
_CHANCE = 1e-4  # that so many are missed if censoring has nothing to do with the covariate
_GLANCE = 20_000  # subjects, who show whether a number is worth a look at all the rest
_MOST_LEVELS = 20  # of one variable that are looked into


@dataclass(frozen=True)
class Unfollowed:
    """What is wrong, as a sentence, and the latest time to which such subjects are followed."""

    problem: str
    latest: float
    variable: str | None  # or None if they are all the subjects of an analysis

    def message(self) -> str:
        remedy = (
            "Leave these values out with history.subset, or choose" if self.variable else "Choose"
        )
        return (
            f"{self.problem} Nothing can stand for them, weights included. {remedy} times up to "
            f"{show(self.latest)}."
        )

    def finding(self, category: type[PseudoWarning]) -> Finding:
        return Finding(UNFOLLOWED, self.message(), category, (self.variable,))


@dataclass(frozen=True, kw_only=True)
class _Gap:
    """Values of a variable that no followed subject has."""

    words: str  # such as "above 70"
    members: Mask  # who has them
    extreme: Mask  # those of the members whose follow-up gives the remedy
    least: float  # how many must be lost for it to matter


def unfollowed(
    sample: Sample,
    absorbing: Mask,
    time: float,
    variables: Mapping[str, Any],
    subjects: Indices | None = None,
) -> Unfollowed | None:
    """Look through `variables`, which have a value for each of the sample's `subjects`, or all."""
    if subjects is None:
        subjects = np.arange(sample.stays.n_subjects)
    copies = sample.weights.copies.take(subjects)
    if not variables or copies.total < _LEAST:
        return None
    support = Support(sample)
    followed, lost = support.followed(time, absorbing)
    followed = followed[subjects]
    lost = lost[subjects]
    if not followed.any() or not lost.any():
        return None

    for name, values in variables.items():
        for gap in _gaps(values, followed, lost, copies):
            if not _is_beyond_chance(gap, followed, lost, copies):
                continue
            members = subjects[gap.members & (support.entries[subjects] < time)]
            n_members = sample.weights.copies.take(members).total
            if n_members * _left_alive(sample, members, absorbing) < gap.least:
                continue  # nearly all are absorbed by then, so few need anybody to stand for them
            extreme = subjects[gap.extreme]
            entered = support.entries[extreme] < time
            latest = support.exits[extreme][entered].max(initial=sample.origin)
            return Unfollowed(
                problem=(
                    f"None of the {counted(n_members, 'subject')} with {name} {gap.words}"
                    f"{sample.place} is followed to time {show(time)}."
                ),
                latest=rounded(latest, time - sample.origin, up=False),
                variable=name,
            )
    return None


def unfollowed_subset(
    sample: Sample, absorbing: Mask, time: float, subjects: Indices
) -> Unfollowed | None:
    """Look at whether any of an analysis's `subjects` is followed to the time, as others are."""
    support = Support(sample)
    followed, lost = support.followed(time, absorbing)
    copies = sample.weights.copies.take(subjects)
    if followed[subjects].any() or not (followed & sample.weights.positive).any():
        return None
    n_left_alive = copies.total * _left_alive(sample, subjects, absorbing)
    if min(copies.count(lost[subjects]), n_left_alive) < _LEAST:
        return None
    latest = support.exits[subjects][support.entries[subjects] < time].max()
    return Unfollowed(
        problem=(
            f"None of the {counted(copies.total, 'subject')} in this analysis is followed to time "
            f"{show(time)}."
        ),
        latest=rounded(latest, time - sample.origin, up=False),
        variable=None,
    )


def _is_beyond_chance(gap: _Gap, followed: Mask, lost: Mask, copies: Weights) -> bool:
    """Tell whether so many in a gap are lost that a random choice of followers would hit one."""
    n_missed = copies.count(gap.members & lost)
    if n_missed < gap.least:
        return False
    n_followed = copies.count(followed)
    share_missed = n_missed / (n_followed + copies.count(lost))
    return bool((1 - share_missed) ** n_followed <= _CHANCE)


def _gaps(values: Any, followed: Mask, lost: Mask, copies: Weights) -> Iterator[_Gap]:
    if isinstance(values, pd.Categorical):
        return _unfollowed_levels(values, followed, lost, copies)
    return _unfollowed_tails(values, followed, lost, copies)


def _unfollowed_levels(
    values: pd.Categorical, followed: Mask, lost: Mask, copies: Weights
) -> Iterator[_Gap]:
    n_levels = len(values.categories)
    if np.bincount(values.codes[:_GLANCE][followed[:_GLANCE]], minlength=n_levels).all():
        return
    n_followed = np.bincount(values.codes[followed], minlength=n_levels)
    n_lost = copies.take(lost).sum_by(values.codes[lost], n_levels)
    for code in np.flatnonzero((n_followed == 0) & (n_lost >= _LEAST))[:_MOST_LEVELS]:
        members = values.codes == code
        words = listing([values.categories[code]])
        yield _Gap(words=words, members=members, extreme=members, least=_LEAST)


def _unfollowed_tails(values: Array, followed: Mask, lost: Mask, copies: Weights) -> Iterator[_Gap]:
    """Yield the numbers above those of all followers, and below them, if many have such."""
    some = slice(None, None, 1 + len(values) // _GLANCE)
    for side, sign in (("above", 1.0), ("below", -1.0)):
        # The glance asks for only half the share, so that chance does not hide a gap from it.
        glance = sign * values[some]
        beyond = glance > glance[followed[some]].max(initial=-np.inf)
        if copies.take(some).mean(beyond & lost[some]) < _SHARE / 2:
            continue
        signed = sign * values
        limit = signed[followed].max()
        members = signed > limit
        alive = followed | lost
        outermost = signed >= copies.take(alive).quantiles(signed[alive], 1 - _SHARE / 2)
        yield _Gap(
            words=f"{side} {sign * limit:.6g}",
            members=members,
            extreme=members & outermost,
            least=max(_LEAST, _SHARE * copies.total),
        )


def _left_alive(sample: Sample, members: Indices, absorbing: Mask) -> float:
    """Estimate the share of these subjects who are not absorbed when their follow-up ends."""
    part = replace(
        sample, stays=sample.stays.take(members), weights=sample.weights.copies.take(members)
    )
    events = Absorptions(part, absorbing, np.inf)
    _, step = np.unique(events.time, return_inverse=True)
    hazards = np.bincount(step, events.hazard)  # at each distinct time
    return float(np.prod(1 - hazards))  # Kaplan-Meier
