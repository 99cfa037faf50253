"""The ways to write the same raw rows down, and to hand them to a constructor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from laws.people import PROCESSES, absorbing, transient
from pseudo import History


class Clock(NamedTuple):
    write: Callable  # from ticks, to a column
    unit: float = 1.0  # the length of a tick in the analysis
    has_origin: bool = False  # the ticks then count from long before each person's time 0
    time_unit: object = None


def _dates(ticks, unit="D", first="2019-11-03"):
    return pd.Timestamp(first) + pd.to_timedelta(ticks, unit)


CLOCKS = {
    "ticks": Clock(lambda ticks: ticks),
    "years": Clock(lambda ticks: ticks / 12, 1 / 12),
    "divided": Clock(lambda ticks: ticks, 1 / 365.25, time_unit=365.25),
    "float32": Clock(lambda ticks: (ticks / 10).astype("float32"), 1 / 10),
    "calendar years": Clock(lambda ticks: 1995 + ticks / 12, 1 / 12, True),
    "durations": Clock(lambda ticks: pd.to_timedelta(ticks, "D"), 1 / 7, time_unit="weeks"),
    "dates": Clock(_dates, 1 / 365.25, True, "years"),
    "ISO text": Clock(lambda ticks: _dates(ticks).dt.strftime("%Y-%m-%d"), 1, True),
    "timestamps": Clock(lambda ticks: _dates(ticks, "h", "2020-03-01 09:30"), 1, True, "hours"),
    "zoned dates": Clock(lambda ticks: _dates(ticks).dt.tz_localize("Europe/Oslo"), 1, True),
}
IDS = {
    "numbers": lambda person: person,
    "large numbers": lambda person: 2**60 - 7 * person,
    "floats": lambda person: person * 1.0,
    "text": lambda person: person.map("P-{}".format),
    "padded": lambda person: person.map("{:05}".format),
    "categories": lambda person: person.map("P-{}".format).astype("category"),
    "none": lambda person: person,
}
STATES = {  # the labels, and their type
    "text": ({"well": "well", "ill": "ill", "dead": "dead"}, "str"),
    "other text": ({"well": "Alive", "ill": "St. Vitus", "dead": "Zero"}, "str"),
    "numbers": ({"well": 3, "ill": 1, "dead": 2}, "int64"),
    "digits": ({"well": "10", "ill": "9", "dead": "11"}, "str"),
    "categories": ({"well": "w", "ill": "i", "dead": "d"}, "category"),
}
LEVELS = {
    "text": (["a", "b", "c"], "str"),
    "numbers": ([-1, 20, 100], "int64"),
    "categories": (["k", "l", "m"], pd.CategoricalDtype(["k", "l", "m", "unused"])),
    "categories of digits": (["1", "2", "3"], "category"),
}
ROWS = {
    "in order": lambda table: table,
    "reversed": lambda table: table[::-1],
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "sorted by state": lambda table: table.sort_values(list(table.columns[3:4]), kind="stable"),
}
INDEXES = {
    "counting": lambda table: table.reset_index(drop=True),
    "backwards": lambda table: table.set_axis(np.arange(len(table))[::-1]),
    "text": lambda table: table.set_axis([f"row {k}" for k in range(len(table))]),
    "repeated": lambda table: table.set_axis(np.arange(len(table)) // 3),
}
FRAMES = {
    "pandas": lambda table: table,
    "objects": lambda table: table.astype({x: object for x in table if table[x].dtype == "str"}),
    "nullable": lambda table: table.convert_dtypes(),
    "pandas on Arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "Polars": pl.from_pandas,
    "Arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dict": lambda table: dict(table.items()),
}
_TIMES = ("start", "stop", "when", "ill_at", "zero", "switch")


class Tables:
    """Writes one study's rows. `main` is the table that the constructor was given, in pandas."""

    def __init__(self, study, rows):
        self.study, self.rows = study, rows
        self.clock = CLOCKS[study.clock]
        self.states = dict(STATES[study.states][0])
        self.recurs = study.process == "recurrent events"
        self.main = None

    def history(self):
        return LAYOUTS[self.study.layout](self)

    def spelt(self, table, states=()):
        """Return a table with the study's ids, times, labels, order of rows and index."""
        study, table = self.study, ROWS[self.study.rows](table).reset_index(drop=True)
        recruited = table["person"].map(self.rows.people.set_index("person")["recruited"])
        since = recruited if self.clock.has_origin else 0
        table = table.assign(
            id=IDS[study.ids](table["person"]),
            **{x: self.clock.write(table[x] + since) for x in _TIMES if x in table},
        )
        for name in states:
            censored = {"censored": 0 if study.states == "numbers" else "censored"}
            table[name] = table[name].map(self.states | censored).astype(STATES[study.states][1])
        labels, dtype = LEVELS[study.levels]
        for name in {"g", "sex"} & set(table.columns):
            table[name] = table[name].map(dict(enumerate(labels))).astype(dtype)
        return INDEXES[study.index](table).drop(columns="person")

    def given(self, table, states=()):
        """Return the main table, with the people's columns, as it is handed over."""
        self.main = self.spelt(table.merge(self.rows.people).assign(zero=0), states)
        return FRAMES[self.study.frame](self.main)

    def other(self, table, states=()):
        return FRAMES[self.study.frame](self.spelt(table, states))

    def column(self, name):
        """Return a column of the main table as an argument: its name, or else its values."""
        if self.study.arguments == "names":
            return name
        values = self.main[name]
        return values.reset_index(drop=True) if self.study.frame in ("Polars", "Arrow") else values

    def options(self):
        study = self.study
        options = {"time_unit": self.clock.time_unit}
        if self.clock.has_origin:
            options["origin"] = self.column("zero")
        if study.ids != "none":
            options["id"] = "id"
        if study.reasons == "named":
            options["reason"] = self.column("why")
        if study.weights != "none" and study.copies != "written out":
            options |= {"weights": self.column("w"), "weight_type": study.weights.split()[0]}
        return options

    def start(self):
        """Return the column of the starts, where the stops do not imply them."""
        return None if self.study.entry == "together" else self.column("start")

    def labels(self, states):
        return [self.states[state] for state in states]

    def censored(self):
        return 0 if self.study.states == "numbers" else "censored"

    def marked(self):
        """Return the stays, with the word "censored" for no transition."""
        stays = self.rows.stays
        return stays.assign(to=stays["to"].where(stays["to"] != stays["from"], "censored"))

    def ends(self):
        """Return a row for each person, with the first stay's beginning and the last one's end."""
        by_person = self.rows.stays.groupby("person", as_index=False)
        ends = by_person.agg({"start": "first", "stop": "last", "from": "first", "to": "last"})
        return ends.assign(dead=ends["to"] == "dead", ill=ends["to"] == "ill")

    def visits(self):
        kept = self.rows.people[["person", "kept"]].rename(columns={"kept": "eligible"})
        return self.other(self.rows.visits.merge(kept))


def _long(tables):
    stays = tables.rows.stays
    if tables.recurs:
        table = tables.given(stays.assign(dead=stays["to"] == "dead"))
        tables.states = {"well": 0, "dead": 1}
        columns = {"stop": tables.column("stop"), "event": "recurs", "terminal": "dead"}
        return History.from_recurrent(table, start=tables.start(), **columns, **tables.options())
    return History.from_transitions(
        tables.given(stays, ["from", "to"]),
        start=tables.start(),
        stop=tables.column("stop"),
        from_state="from",
        to_state=tables.column("to"),
        absorbing=tables.labels(set(absorbing(tables.study.process)) & set(stays["to"])),
        **tables.options(),
    )


def _survival(tables):
    stays = tables.rows.stays
    table = tables.given(stays.assign(dead=1 * (stays["to"] == "dead")))
    tables.states = {"well": 0, "dead": 1}
    columns = {"time": tables.column("stop"), "event": tables.column("dead")}
    return History.from_survival(table, entry=tables.start(), **columns, **tables.options())


def _competing_risks(tables):
    table = tables.given(tables.marked(), ["to"])
    columns = {"time": tables.column("stop"), "event": tables.column("to")}
    history = History.from_competing_risks(
        table, entry=tables.start(), **columns, **tables.options()
    )
    tables.states["well"] = history.states[0]
    return history


def _chained(tables):
    stays = tables.marked()
    stays["first"] = stays.groupby("person")["from"].transform("first")
    table = tables.given(stays, ["first", "to"])
    return History.from_transitions(
        table,
        start=tables.start(),
        stop="stop",
        to_state="to",
        initial=tables.main["first"].to_numpy(),
        censored=[tables.censored()] if (stays["to"] == "censored").any() else [],
        absorbing=tables.labels(set(absorbing(tables.study.process)) & set(stays["to"])),
        **tables.options(),
    )


def _states(tables):
    ends = tables.ends()
    entered = ends.assign(stop=ends["start"], to=ends["from"])
    visits = pd.concat([entered, tables.rows.stays])[["person", "start", "stop", "to"]]
    return History.from_states(
        tables.given(visits.sort_values(["person", "stop"]), ["to"]),
        time="stop",
        state=tables.column("to"),
        censored=[],
        absorbing=tables.labels(set(absorbing(tables.study.process)) & set(ends["to"])),
        **tables.options(),
    )


def _msdata(tables):
    ways = pd.DataFrame(PROCESSES[tables.study.process].keys(), columns=["from", "way"])
    rows = tables.rows.stays.merge(ways)
    table = tables.given(rows.assign(status=rows["to"] == rows["way"]), ["from", "way"])
    return History.from_msdata(
        table, start="start", stop="stop", to_state="way", **tables.options()
    )


def _wide(tables):
    study, ends, stays = tables.study, tables.ends(), tables.rows.stays
    falls_ill = stays[(stays["from"] == "well") & (stays["to"] == "ill")].set_index("person")
    before_entry = (ends["start"] - 1).where(ends["from"] == "ill")
    ends["ill_at"] = ends["person"].map(falls_ill["stop"]).fillna(before_entry)
    events = {"dead": ("stop", "dead")}
    if study.process != "survival":
        events = {
            "ill": "ill_at" if "ill" in transient(study.process) else ("stop", "ill"),
            **events,
        }
    table = tables.given(ends)
    return History.from_wide(
        table,
        events={tables.states[state]: columns for state, columns in events.items()},
        initial=tables.states["well"],
        absorbing=tables.labels(absorbing(study.process)),
        entry="start" if study.first_state == "mixed" else tables.start(),
        **tables.options(),
    )


def _dated(tables):
    study, ends, stays = tables.study, tables.ends(), tables.rows.stays
    moves = (stays["from"] != stays["to"]) & stays["to"].isin(transient(study.process))
    prevalent = ends.assign(stop=ends["start"] - 5, to="ill")[ends["from"] == "ill"]
    events = pd.concat([prevalent, stays[moves | (stays["recurs"] > 0)]])
    events = events[["person", "stop", "to"]].rename(columns={"stop": "when", "to": "kind"})
    people = tables.given(ends)
    return History.from_events(
        people,
        tables.other(events.astype({"when": int}), ["kind"]),
        entry=tables.start(),
        exit=tables.column("stop"),
        time="when",
        event="kind",
        final={tables.states[state]: state for state in absorbing(study.process)},
        state="recurrent" if tables.recurs else "latest",
        initial=tables.states["well"],
        **tables.options(),
    )


LAYOUTS = {
    "long": _long,
    "survival": _survival,
    "competing risks": _competing_risks,
    "chained": _chained,
    "states": _states,
    "msdata": _msdata,
    "wide": _wide,
    "dated": _dated,
}
