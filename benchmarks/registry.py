"""A simulated cohort as a registry delivers it: text, dates, categories and shuffled rows."""

from typing import Any

import numpy as np
import pandas as pd

import pseudo

LAYOUT: dict[str, Any] = {
    "id": "pid",
    "start": "begin",
    "stop": "end",
    "origin": "index_date",
    "time_unit": "years",
    "from_state": "from",
    "to_state": "to",
}
DATED_LAYOUT: dict[str, Any] = {
    "id": "pid",
    "exit": "end",
    "time": "date",
    "event": "kind",
    "final": {"dead": "died"},
    "state": "count",
    "origin": "index_date",
    "time_unit": "years",
}
AT = [1, 2, 3, 4, 5]
CONDITIONS = " + ".join(f"c{k}" for k in range(10))
ADJUST = f"cr(age, df=4) + sex + region + education + score + {CONDITIONS}"
MODEL = f"pseudo ~ C(at) + drug + {ADJUST}"  # on the logit link
HOSPITALS = "pseudo ~ C(at) + drug + hospital + age"


def table(n: int, seed: int = 1, hospitals: int = 200) -> pd.DataFrame:
    """Return the stays of n subjects in an illness-death model with recovery."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "pid": [f"P{x:011d}" for x in rng.permutation(n) * 7919 + 13],
            "index_date": pd.Timestamp("2000-01-01")
            + pd.to_timedelta(rng.integers(0, 3650, n), "D"),
            "age": rng.normal(65, 10, n).round(1),
            "sex": rng.choice(["F", "M"], n),
            "region": rng.choice([f"region {k}" for k in range(21)], n),
            "education": rng.choice(["short", "medium", "long"], n),
            "hospital": rng.choice([f"H{k}" for k in range(hospitals)], n),
            "score": rng.poisson(1, n),
            "drug": rng.choice(["a", "b"], n),
            **{f"c{k}": rng.random(n) < 0.15 for k in range(10)},
        }
    )
    risk = np.exp(0.02 * (people["age"] - 65) + 0.2 * (people["drug"] == "b")).to_numpy()
    closing = np.ceil(rng.exponential(5, n) * 365.25)
    who, now, ill, parts = np.arange(n), np.zeros(n), np.zeros(n, bool), []
    while len(who):
        switch = np.where(ill, 0.5, 0.4 * risk[who])
        stop = now + np.ceil(rng.exponential(365.25 / (switch + 0.14)))
        moves, dies = stop <= closing[who], rng.random(len(who)) * (switch + 0.14) < 0.14
        stop, to = np.minimum(stop, closing[who]), np.where(moves, np.where(dies, 2, ~ill), ill)
        parts.append(
            pd.DataFrame({"who": who, "begin": now, "end": stop, "from": ill * 1, "to": to})
        )
        on = moves & ~dies & (stop < closing[who])
        who, now, ill = who[on], stop[on], ~ill[on]
    stays = pd.concat(parts).sample(frac=1, random_state=seed).join(people, on="who")
    for name in ("begin", "end"):
        stays[name] = stays["index_date"] + pd.to_timedelta(stays[name], "D")
    for name in ("from", "to"):
        stays[name] = np.array(["well", "ill", "dead"])[stays[name]]
    return stays.drop(columns="who").reset_index(drop=True)


def values(stays: Any, at: Any = AT) -> pseudo.PseudoObservations:
    history = pseudo.History.from_transitions(stays, **LAYOUT)
    return pseudo.observations(history, pseudo.occupation("ill"), at, progress=False)


def frame_to_fit(stays: Any) -> pseudo.Fit:
    return pseudo.glm(MODEL, values(stays), link="logit")


def dated_tables(n: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return people, and for each about five events and five measurements, half before entry."""
    rng = np.random.default_rng(2)
    index_date = pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(0, 3650, n), "D")
    people = pd.DataFrame(
        {
            "pid": [f"P{x:011d}" for x in rng.permutation(n) * 7919 + 13],
            "index_date": index_date,
            "end": index_date + pd.to_timedelta(np.ceil(rng.exponential(2500, n)), "D"),
            "died": rng.random(n) < 0.4,
        }
    )

    def rows() -> pd.DataFrame:
        whose = people.iloc[rng.integers(0, n, 5 * n)].reset_index(drop=True)
        days = pd.to_timedelta(rng.integers(-2500, 2500, 5 * n), "D")
        return pd.DataFrame({"pid": whose["pid"], "date": whose["index_date"] + days})

    events = rows().assign(kind=rng.choice(["diabetes", "htn", "stroke", "mi"], 5 * n))
    return people, events, rows().drop_duplicates().assign(hdl=lambda x: rng.normal(50, 10, len(x)))
