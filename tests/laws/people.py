"""The raw rows of a study: its people, their stays and their visits, in whole ticks of time."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

STEPS = 24  # of follow-up. Rates, landmarks and times are in steps.
TICKS = {"tied": 1, "fine": 30}  # in a step
SIZES = {"100": 100, "30": 30, "300": 300}
ILLNESS = {("well", "ill"): 0.07, ("well", "dead"): 0.02, ("ill", "dead"): 0.08}
PROCESSES = {
    "survival": {("well", "dead"): 0.05},
    "competing risks": {("well", "dead"): 0.04, ("well", "ill"): 0.03},
    "illness-death": ILLNESS,
    "recovery": {**ILLNESS, ("ill", "well"): 0.1},
    "recurrent events": {("well", "well"): 0.12, ("well", "dead"): 0.03},
}
LOSSES = {  # the rates of being censored in the first 8 steps, and later
    "independent": [lambda p: 0.04] * 2,
    "by x": [lambda p: 0.03 + 0.2 * (p["x"] > 0.3), lambda p: 0.05 * np.exp(1.2 * p["x"])],
    "by arm": [lambda p: 0.02 + 0.1 * p["arm"]] * 2,
    "by x, then by arm": [lambda p: 0.01 + 0.25 * (p["x"] > 0.3), lambda p: 0.01 + 0.25 * p["arm"]],
    "none": [lambda p: 1e-12] * 2,
}
WEIGHTS = {
    "none": lambda random, n: np.ones(n),
    "frequency": lambda random, n: random.choice([2, 3, 6], n, p=[0.6, 0.3, 0.1]),
    "frequency with zeros": lambda random, n: random.choice([0, 1, 1, 2], n),
    "sampling": lambda random, n: random.uniform(0.5, 4, n).round(2),
    "sampling with zeros": lambda random, n: random.choice([0, 1.5, 2, 7], n),
}
STAY_COLUMNS = ["person", "start", "stop", "from", "to", "recurs"]


@dataclass(frozen=True)
class Rows:
    """A stay that ends in a censoring has `to` equal to `from`."""

    people: pd.DataFrame
    stays: pd.DataFrame
    visits: pd.DataFrame

    def of(self, chosen):
        """Return the rows of the chosen people."""
        kept = self.people["person"][chosen]
        return Rows(*(table[table["person"].isin(kept)] for table in vars(self).values()))

    def written_out(self):
        """Return as many copies of each person as the weight says. `copy_of` tells whose."""
        copies = self.people.loc[self.people.index.repeat(self.people["w"]), ["person"]]
        copies["new"] = np.arange(len(copies))
        tables = (copies.merge(table, on="person") for table in vars(self).values())
        people, stays, visits = (x.assign(person=x["new"]).drop(columns="new") for x in tables)
        return Rows(people.assign(w=1), stays, visits)

    def stopped_at_the_switch(self):
        """End the follow-up of those who switch before their exit, and say that this is why."""
        switch = self.stays["person"].map(self.people.set_index("person")["switch"])
        stays = self.stays[~(self.stays["start"] >= switch)].copy()
        is_cut = stays["stop"] > switch[stays.index]
        stays.loc[is_cut, ["stop", "to", "recurs"]] = stays.assign(
            stop=switch.fillna(0).astype(int), to=stays["from"], recurs=0
        )[["stop", "to", "recurs"]][is_cut]

        was_followed = (self.stays["start"] <= switch) & (switch < self.stays["stop"])
        goes_on = was_followed & (switch != self.stays["start"]) | (
            was_followed & (self.stays["start"] == self.stays.groupby("person")["stop"].shift())
        )
        person, why = self.people["person"], self.people["why"]
        why = why.mask(person.isin(self.stays["person"][switch < self.stays["stop"]]))
        why = why.mask(person.isin(self.stays["person"][goes_on]), "switch")
        return replace(self, people=self.people.assign(why=why), stays=stays)

    def with_stays_cut(self):
        long = self.stays["stop"] - self.stays["start"] > 1
        middle = (self.stays["start"] + self.stays["stop"]) // 2
        before = self.stays.assign(stop=middle, to=self.stays["from"], recurs=0)[long]
        after = self.stays.assign(start=middle.where(long, self.stays["start"]))
        return replace(self, stays=pd.concat([before, after]).sort_values(["person", "stop"]))

    def with_visits_repeated(self):
        again = self.visits.assign(when=self.visits["when"] + 1)
        visits = pd.concat([self.visits, again]).drop_duplicates(["person", "when"])
        return replace(self, visits=visits.sort_values(["person", "when"]))

    def with_other_visits_after(self, tick):
        marker = self.visits["m"].where(self.visits["when"] <= tick, 3 - self.visits["m"])
        return replace(self, visits=self.visits.assign(m=marker))

    def with_other_paths_after(self, tick):
        """Everybody who is followed beyond the tick dies, or is lost, soon after it."""
        stays = self.stays[self.stays["start"] <= tick].copy()
        beyond = stays["stop"] > tick
        stays.loc[beyond, "stop"] = tick + 1 + stays["person"] % 3
        stays.loc[beyond, "to"] = stays["from"].where(stays["person"] % 2 == 0, "dead")
        stays.loc[beyond, "recurs"] = 0
        later = self.stays[~self.stays["person"].isin(stays["person"])]
        return replace(self, stays=pd.concat([stays, later]).sort_values(["person", "stop"]))


def transient(process):
    return list(dict.fromkeys(source for source, _ in PROCESSES[process]))


def absorbing(process):
    return [
        x for x in dict.fromkeys(to for _, to in PROCESSES[process]) if x not in transient(process)
    ]


@lru_cache(maxsize=4)
def simulated(seed, process, size, ticks, entry, first_state, loss, weights):
    random = np.random.default_rng(seed)
    n, step = SIZES.get(size, size), TICKS[ticks]
    people = _people(random, n).assign(w=WEIGHTS[weights](random, n))
    frailties = np.exp(0.7 * people["x"] + 0.3 * people["arm"] + 0.4 * (people["g"] == 1))
    entries = random.integers(0, 7 * step, n) * (random.random(n) < 0.5) * (entry == "late")
    early, late = (random.exponential(1 / rate(people), n) for rate in LOSSES[loss])
    exits = entries + np.ceil(step * np.where(early < 8, early, 8 + late))
    exits = np.minimum(exits, STEPS * step).astype(int)
    begins_ill = (random.random(n) < 0.45) & (first_state == "mixed")

    stays, visits = [], []
    for person, frailty in enumerate(frailties):
        state = "ill" if begins_ill[person] else "well"
        span = (entries[person], exits[person])
        path = list(_path(random, PROCESSES[process], frailty / step, state, *span))
        if entry == "gaps" and person % 4 == 0:
            path = _with_gap(path, step)
        stays += [(person, *stay) for stay in path]
        days = {span[0], path[-1][1], *random.integers(span[0], path[-1][1], 2)}
        markers = np.log(frailty) + random.normal(size=len(days))
        visits += [(person, *visit) for visit in zip(sorted(days), markers.round(1), strict=True)]

    switches = (people["x"] > 0) & (people["site"] % 2 == 0) | (people["site"] % 7 == 0)
    people["switch"] = (entries + step * (1 + people["site"] % 9)).where(switches)
    people["why"] = (people["person"] % 5).map({0: "lost", 1: "lost", 2: "lost", 3: "moved"})
    return Rows(
        people,
        pd.DataFrame(stays, columns=STAY_COLUMNS),
        pd.DataFrame(visits, columns=["person", "when", "m"]),
    )


def _people(random, n):
    sex = random.integers(0, 2, n)
    return pd.DataFrame(
        {
            "person": np.arange(n),
            "copy_of": np.arange(n),
            "recruited": random.integers(0, 240, n),
            "arm": np.arange(n) % 2,
            "sex": sex,
            "g": random.integers(0, 3, n),
            "site": random.integers(0, 25, n),
            "x": random.normal(size=n).round(2),
            "z": np.where(random.random(n) < 0.15, np.nan, random.normal(size=n).round(2)),
            "pregnant": (sex == 0) * random.integers(0, 2, n),
            "country": "here",
            "v": 1 + np.arange(n) % 3,
            "kept": random.random(n) < 0.7,
        }
    )


def _path(random, rates, per_tick, state, start, end):
    while start < end:
        ways = {to: rate for (source, to), rate in rates.items() if source == state}
        if not ways:
            return
        waits = random.exponential(1 / per_tick / np.array(list(ways.values())))
        stop, to = start + int(np.ceil(waits.min())), list(ways)[waits.argmin()]
        yield (
            (start, stop, state, to, int(to == state))
            if stop <= end
            else (start, end, state, state, 0)
        )
        start, state = stop, to


def _with_gap(path, step):
    (start, stop, state, *ending), *later = path
    if stop - start < 4 * step:
        return path
    return [
        (start, start + step, state, state, 0),
        (start + 3 * step, stop, state, *ending),
        *later,
    ]
