"""A drug study in which a marker drives both death and switching, and its per-protocol effect."""

import numpy as np
import pandas as pd

import pseudo

GAP, N_VISITS, HORIZON = 90, 13, 1080  # days between visits; about ten of which a person lives to


def tables(n: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the people, and their measurements. People switch on any day, in either arm."""
    random = np.random.default_rng(5)
    age, days = random.uniform(-1, 1, n), GAP * np.arange(N_VISITS)
    marker = np.tanh(random.normal(size=(n, N_VISITS)).cumsum(axis=1) / 2).round(3)

    def first_day(rate: np.ndarray) -> np.ndarray:
        waits = random.exponential(1 / rate)
        return np.asarray(np.where(waits < GAP, days + np.ceil(waits), np.inf).min(axis=1))

    death = first_day(2.5e-4 * np.exp(marker + 0.5 * age[:, None]))
    switch = first_day(3e-4 * np.exp(marker))
    end = np.minimum(death, random.integers(780, 1400, n))
    people = pd.DataFrame({"id": np.arange(n), "age": age, "end": end, "died": death == end})
    people["treated"] = random.random(n) < 0.5
    people["switch"] = np.where(switch < end, switch, np.nan)

    who, visit = np.nonzero(days < end[:, None])
    return people, pd.DataFrame({"id": who, "day": days[visit], "marker": marker[who, visit]})


def effect(people: pd.DataFrame, measurements: pd.DataFrame) -> pd.DataFrame:
    history = pseudo.History.from_survival(people, id="id", time="end", event="died")
    history = history.with_measurements(measurements, time="day").censor("switch", reason="switch")
    po = pseudo.observations(
        history,
        pseudo.failure(),
        HORIZON,
        by="treated",
        censoring={"switch": "marker + age"},
        method="infinitesimal",
        progress=False,
    )
    return pseudo.compare(po, "treated").to_frame()


def split_rows(people: pd.DataFrame, measurements: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each person and visit, up to any switch, as R's survival needs."""
    rows = measurements.merge(people).rename(columns={"day": "start"})
    leaves = np.fmin(rows["end"], rows["switch"])
    rows["stop"] = np.minimum(rows["start"] + GAP, leaves)
    rows["died"] &= rows["stop"] == rows["end"]
    rows["switch"] = rows["stop"] == rows["switch"]
    return rows[rows["start"] < leaves].drop(columns="end")
