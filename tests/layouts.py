"""One table of times and causes, handed to every constructor in the layout it reads."""

import numpy as np
import pandas as pd
import pytest

import pseudo

H = pseudo.History


def _transitions(d, **options):
    d = d.assign(source=0)
    start = "entry" if "entry" in d else None
    return H.from_transitions(
        d, start=start, stop="time", from_state="source", to_state="event", **options
    )


def _survival(d, **options):
    entry = "entry" if "entry" in d else None
    return H.from_survival(d, time="time", event="event", entry=entry, **options)


def _competing_risks(d, **options):
    entry = "entry" if "entry" in d else None
    return H.from_competing_risks(d, time="time", event="event", entry=entry, **options)


def _recurrent(d, **options):
    d = d.assign(subject=np.arange(len(d)), again=0)
    start = "entry" if "entry" in d else None
    options = {"id": "subject", **options}
    return H.from_recurrent(d, start=start, stop="time", event="again", terminal="event", **options)


def _wide(d, **options):
    events = {1: ("time", "event")}
    if _has_causes(d):
        d = d.assign(first=d["event"] == 1, second=d["event"] == 2)
        events = {1: ("time", "first"), 2: ("time", "second")}
    entry = "entry" if "entry" in d else None
    return H.from_wide(d, events=events, initial=0, absorbing=list(events), entry=entry, **options)


def _msdata(d, **options):
    d = d.assign(
        subject=np.arange(len(d)), entry=d["entry"] if "entry" in d else d["time"] * 0, source=0
    )
    rows = d.assign(to=1)
    if _has_causes(d):
        rows = pd.concat([d.assign(to=k, event=d["event"] == k) for k in (1, 2)])
    names = {"start": "entry", "stop": "time", "from_state": "source", "status": "event"}
    return H.from_msdata(rows, **names, **{"id": "subject", **options})


def _has_causes(d):
    return d.attrs.get("causes", False)


def table(time, event=None, cause=None, **columns):
    frame = pd.DataFrame({"time": time, "event": event if cause is None else cause, **columns})
    frame.attrs["causes"] = cause is not None
    return frame


ONE_CAUSE = {
    "transitions": _transitions,
    "survival": _survival,
    "competing_risks": _competing_risks,
    "recurrent": _recurrent,
    "wide": _wide,
    "msdata": _msdata,
}
CAUSES = {name: ONE_CAUSE[name] for name in ("transitions", "competing_risks", "wide", "msdata")}
INDICATORS = {name: ONE_CAUSE[name] for name in ("survival", "recurrent", "wide", "msdata")}


def each(layouts):
    return pytest.mark.parametrize("build", layouts.values(), ids=layouts)
