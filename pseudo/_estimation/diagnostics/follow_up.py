"""Times outside a group's follow-up, and risk sets that are empty or nearly so."""

from collections.abc import Sequence

from pseudo._base.arrays import Floats
from pseudo._base.errors import FollowUpWarning, counted, listing, show
from pseudo._base.findings import Finding
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._inputs.tables.times import until

from .risk_sets import RiskSetCheck

THIN_START = "thin start"  # a kind of finding
_MOST_GROUPS_NAMED = 3  # in a message, besides the one that it describes


def check_follow_up(
    cohort: Cohort,
    samples: Sequence[Sample],
    groups: Groups,
    parts: Sequence[Linear],
    times: Floats | None,
) -> list[Finding]:
    """Find each way in which follow-up falls short. A whole curve may end thinly."""
    checks = [RiskSetCheck(cohort, sample, parts, times) for sample in samples]
    findings = [] if times is None else check_times(samples, groups, times)
    return findings + _check_start(checks, groups, times) + check_thin_states(checks, groups)


def _check_start(
    checks: Sequence[RiskSetCheck], groups: Groups, times: Floats | None
) -> list[Finding]:
    """Find whether too few are at risk before most have entered."""
    shortages = [check.early() for check in checks]
    thin = [shortage for shortage in shortages if shortage is not None]
    if not thin:
        return []
    # One start must serve every group, also those that begin well.
    start = max(
        check.support.well_begun(check.sample.origin if shortage is None else shortage.time)
        for check, shortage in zip(checks, shortages, strict=True)
    )
    remedy = f"Begin where more are at risk, with history.starting_at({show(start)})"
    if times is not None and times.min() <= start:
        remedy += ", and ask for later times"
    others = _likewise([shortage.sample for shortage in thin], groups)
    message = (
        f"{thin[0].problem}{others}. {remedy}. The answer is then for those alive at that time."
    )
    return [Finding(THIN_START, message, FollowUpWarning)]


def check_thin_states(checks: Sequence[RiskSetCheck], groups: Groups) -> list[Finding]:
    """Find whether follow-up in a state has all but ended before a requested time."""
    shortages = [check.late() for check in checks]
    thin = [shortage for shortage in shortages if shortage is not None]
    if not thin:
        return []

    latest = min(shortage.time for shortage in thin)
    if latest <= thin[0].sample.origin:
        remedy = "No time is supported there: merge the state with another"
    else:
        remedy = f"Choose times up to {show(latest)}"
    if groups.labels:
        remedy += ", or merge groups"
    others = _likewise([shortage.sample for shortage in thin], groups)
    return [Finding("thin state", f"{thin[0].problem}{others}. {remedy}.", FollowUpWarning)]


def check_times(samples: Sequence[Sample], groups: Groups, times: Floats) -> list[Finding]:
    """Find the times after the follow-up, and those before it."""
    findings = []
    ended = [sample for sample in samples if times.max() > until(sample.end)]
    if ended:
        first = ended[0]
        message = (
            f"Time {listing(times[times > until(first.end)])} is past the end of follow-up at "
            f"{show(first.end)}{first.place}{_likewise(ended, groups)}. The curve is carried "
            "forward."
        )
        findings.append(Finding("after follow-up", message, FollowUpWarning))

    not_begun = [sample for sample in samples if until(times.min()) < sample.first_entry]
    if not_begun:
        first = not_begun[0]
        message = (
            f"Time {listing(times[until(times) < first.first_entry])} is before the first entry at "
            f"{show(first.first_entry)}{first.place}{_likewise(not_begun, groups)}. The value at "
            "entry is used."
        )
        findings.append(Finding("before follow-up", message, FollowUpWarning))
    return findings


def _likewise(samples: Sequence[Sample], groups: Groups) -> str:
    """Return the clause that names the groups of these samples, but for that of the first."""
    distinct = list(dict.fromkeys(sample.group for sample in samples))
    others = distinct[1:]
    if not others:
        return ""
    names = "; ".join(map(groups.describe, others[:_MOST_GROUPS_NAMED]))
    if len(others) > _MOST_GROUPS_NAMED:
        names += "; ..."
    return f", and likewise in {counted(len(others), 'other group')} ({names})"
