"""Warnings for requested times that lie outside a group's follow-up."""

from collections.abc import Sequence

from .._arrays import Floats
from .._errors import FollowUpWarning, counted, listing, show, warn
from .._history.groups import Groups, Sample
from .._tables.times import until


def warn_outside(samples: Sequence[Sample], groups: Groups, times: Floats) -> None:
    """Warn once of times after the follow-up, and once of times before it."""
    late = [sample for sample in samples if times.max() > until(sample.end)]
    if late:
        first = late[0]
        warn(
            f"Time {listing(times[times > until(first.end)])} is past the end of follow-up at "
            f"{show(first.end)}{_where(late, groups)}. The curve is carried forward.",
            FollowUpWarning,
        )
    early = [sample for sample in samples if until(times.min()) < sample.origin]
    if early:
        first = early[0]
        warn(
            f"Time {listing(times[until(times) < first.origin])} is before the first entry at "
            f"{show(first.origin)}{_where(early, groups)}. The value at entry is used.",
            FollowUpWarning,
        )


def _where(samples: Sequence[Sample], groups: Groups) -> str:
    place = groups.place(samples[0].group)
    if len(samples) == 1:
        return place
    others = "; ".join(groups.describe(sample.group) for sample in samples[1:4])
    more = "; ..." * (len(samples) > 4)
    return f"{place}, and likewise in {counted(len(samples) - 1, 'other group')} ({others}{more})"
