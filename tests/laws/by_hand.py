"""Counts and plain averages, made from the raw rows without the package."""

import numpy as np
import pandas as pd

from laws.analyses import BY, ORIGINS, WINDOWS
from laws.answers import rows_of
from laws.people import TICKS, absorbing, transient


class Raw:
    """A study's stays after its subset and its landmark, in ticks, with the people's columns."""

    def __init__(self, study):
        self.study = study
        rows, self.step = rows_of(study), TICKS[study.ticks]
        self.origin = ORIGINS[study.origin][0] * self.step
        self.times = [self.origin + window * self.step for window in WINDOWS[study.times]]

        stays = rows.stays.merge(rows.people).query("w > 0 and stop > @self.origin")
        if study.subset != "none":
            stays = stays[stays["kept"]]
        if study.origin.startswith("landmark"):
            states = ["well"] if study.origin.endswith("well") else transient(study.process)
            there = stays[(stays["start"] <= self.origin) & stays["from"].isin(states)]
            stays = stays[stays["person"].isin(there["person"])]
        self.stays = stays.assign(
            start=stays["start"].clip(self.origin),
            copies=stays["w"] if study.weights.startswith("frequency") else 1,
            current=stays.groupby("person")["from"].transform("first"),
        )

    def groups(self):
        names = BY[self.study.by]
        for labels, stays in self.stays.groupby(names) if names else [((), self.stays)]:
            yield dict(zip(names, labels, strict=True)), stays

    def outcome(self, name, time):
        """Return each person's outcome, if nobody is lost before the time."""
        stays = self.stays
        has_ended = stays["stop"] <= time
        length = stays["stop"].clip(upper=time) - stays["start"].clip(upper=time)
        absorbed_since = (time - stays["stop"]) * has_ended * (stays["to"] == "ill")
        is_well = (stays["start"] <= time) & ~has_ended & (stays["from"] == "well")
        endings = ["dead"] if self.study.outcomes == "two" else absorbing(self.study.process)
        falls_ill = (stays["from"] == "well") & (stays["to"] == "ill")
        of_stays = {
            "risk": has_ended & stays["to"].isin(endings),
            "well": is_well,
            "time alive": length / self.step,
            "time ill": (absorbed_since if "ill" in endings else length * (stays["from"] == "ill"))
            / self.step,
            "count": has_ended & (falls_ill | (stays["recurs"] > 0)),
        }
        return of_stays[name].astype(float).groupby(stays["person"]).sum()

    def at_risk(self, stays, time, states):
        is_there = (stays["start"] < time) & (time <= stays["stop"]) & stays["from"].isin(states)
        return stays["copies"][is_there].sum()

    def events(self, stays, time, among):
        return stays["copies"][(stays["stop"] <= time) & among].sum()

    def subjects_and_deaths(self, stays, time):
        ended = stays["to"].isin(absorbing(self.study.process))
        return [stays.drop_duplicates("person")["copies"].sum(), self.events(stays, time, ended)]


def numbers_at_risk(raw):
    rows = []
    for labels, stays in raw.groups():
        moves = (stays["from"] != stays["to"]) | (stays["recurs"] > 0)
        for state in set(stays["from"]):
            for time in raw.times:
                counts = {
                    "at_risk": raw.at_risk(stays, time, [state]),
                    "events": raw.events(stays, time, moves & (stays["from"] == state)),
                }
                rows.append({**labels, "state": state, "at": round(time / raw.step, 5), **counts})
    return pd.DataFrame(rows)


def under_the_figure(raw):
    """Those are at risk who can still move the curve, and the events are those that moved it."""
    process, is_risk = raw.study.process, raw.study.outcomes == "risk"
    anybody_recovers = ((raw.stays["from"] == "ill") & (raw.stays["to"] == "well")).any()
    states = transient(process) if is_risk or anybody_recovers else ["well"]
    rows = []
    for _, stays in raw.groups():
        moves = (stays["from"] == "well") != (stays["to"] == "well")
        moves = stays["to"].isin(absorbing(process)) if is_risk else moves
        rows += [[raw.at_risk(stays, t, states), raw.events(stays, t, moves)] for t in raw.times]
    return _sorted(rows, ["at_risk", "events"])


def table_of_arms(raw):
    groups = raw.stays.groupby(["arm"] if raw.study.analysis == "compare" else ["sex", "arm"])
    groups = [*groups, *(raw.stays.groupby("arm") if raw.study.analysis == "subgroups" else ())]
    rows = [raw.subjects_and_deaths(stays, t) for _, stays in groups for t in raw.times]
    return _sorted(rows, ["subjects", "events"])


def table_of_fit(raw):
    """Each sex has a row of its own, and one for the effect of the arm in it."""
    sizes = raw.stays.drop_duplicates("person").groupby("sex")["copies"].sum()
    return _sorted(min(len(sizes), 2) * sizes.tolist(), ["subjects"])


def _sorted(rows, columns):
    return pd.DataFrame(sorted(rows), columns=columns).reset_index(names="row")


def plain_outcomes(raw, names):
    """Return the values of each person, and their weighted means in each group."""
    values, means = [], []
    people = raw.stays.drop_duplicates("person").set_index("person")
    for name in names:
        for time in raw.times:
            keys = {"outcome": name, "at": round(time / raw.step, 5)}
            outcome = raw.outcome(name, time)
            values.append(pd.DataFrame({"copy_of": outcome.index, **keys, "pseudo": outcome}))
            for labels, stays in raw.groups():
                members = stays["person"].unique()
                mean = np.average(outcome[members], weights=people["w"][members])
                means.append({**labels, **keys, "estimate": mean})
    return pd.concat(values), pd.DataFrame(means)
