"""The data that are timed, and what a user would write to analyse them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import pseudo

TIMES = (1.0, 2.0, 3.0, 4.0, 5.0)
RECOVERY: Any = {(1, 2): 0.4, (2, 1): 0.5, (1, 3): 0.14, (2, 3): 0.14}
COVARIATES = [f"x{number}" for number in range(1, 10)]
FORMULA = "y ~ " + " + ".join(COVARIATES)


def exits(n: int) -> pd.DataFrame:
    """Return a row per subject: time, cause (0 censored, 1 or 2), event and a covariate x."""
    random = np.random.default_rng(1)
    cause = random.choice(3, n, p=[0.4, 0.4, 0.2])
    columns = {"time": random.exponential(2.5, n), "cause": cause, "event": np.minimum(cause, 1)}
    return pd.DataFrame({**columns, "x": random.integers(0, 2, n)})


def stays(n: int, rates: Any = RECOVERY) -> pd.DataFrame:
    """Return a row per stay, with integer states. By default: illness-death with recovery."""
    frame = pseudo.simulate(n, rates, censoring=0.2, seed=1)
    return frame.astype({"from": np.int64, "to": np.int64})


def emptying(n: int) -> pd.DataFrame:
    """Stays in state 2 are so short that it holds less than one subject on average."""
    return stays(n, {**RECOVERY, (2, 1): 1.0 * n})


def daily(n: int) -> pd.DataFrame:
    """Every stay lasts a whole number of days. Times remain in years."""
    frame = stays(n)
    days = np.ceil((frame["stop"] - frame["start"]) * 365)
    stop = days.groupby(frame["id"]).cumsum()
    return frame.assign(start=(stop - days) / 365, stop=stop / 365)


def late(n: int) -> pd.DataFrame:
    """Half of the subjects are seen only from a time between 0 and 2, if they last until then."""
    frame = stays(n)
    entry = np.random.default_rng(2).uniform(-2, 2, n + 1)[frame["id"]]
    frame["start"] = np.maximum(frame["start"], entry)
    return frame[frame["start"] < frame["stop"]].reset_index(drop=True)


def dependent(n: int) -> pd.DataFrame:
    """The usual model with nine covariates, of which three act on the censoring."""
    random = np.random.default_rng(0)
    frame = pseudo.simulate(
        n,
        RECOVERY,
        covariates={name: random.normal(size=n) for name in COVARIATES},
        censoring=lambda d: 0.2 * np.exp(0.3 * d["x1"] - 0.2 * d["x2"] + 0.1 * d["x3"]),
        seed=1,
    )
    return frame.astype({"from": np.int64, "to": np.int64})


def grouped(n: int, groups: int) -> pd.DataFrame:
    """Subjects are dealt at random into groups."""
    frame = stays(n)
    return frame.assign(group=np.random.default_rng(2).integers(0, groups, n + 1)[frame["id"]])


def twenty_states(n: int) -> pd.DataFrame:
    """Each of 19 states leads to every other and to death, at the usual total rates."""
    rates = {(h, k): 0.45 / 18 for h in range(1, 20) for k in range(1, 20) if h != k}
    return stays(n, rates | {(h, 20): 0.14 for h in range(1, 20)})


def regression(n: int, size: int = 1) -> pd.DataFrame:
    """Return n clusters of `size` rows: y, a pseudo-observation of failure, and nine terms.

    In clusters, the rows are times, and the middle term is the logarithm of the time.
    """
    random = np.random.default_rng(3)
    x = random.normal(size=(n, len(COVARIATES)))
    failure = random.exponential(size=n) / (0.2 * np.exp(x @ np.linspace(-0.3, 0.3, x.shape[1])))
    censoring = random.exponential(10, n)
    history = pseudo.History.from_survival(
        time=np.minimum(failure, censoring), event=failure < censoring
    )
    y = pseudo.observations(history, pseudo.failure(), TIMES[-size:]).to_numpy().ravel()
    frame = pd.DataFrame(x.repeat(size, axis=0), columns=COVARIATES)
    if size > 1:
        frame["x5"] = np.tile(np.log(TIMES[-size:]), n)
    return frame.assign(y=y, id=np.arange(n).repeat(size))


def treated(n: int) -> pd.DataFrame:
    """Return time, cause, nine covariates, a confounded treatment a, and a predicted risk.

    Given the covariates, the odds of cause 1 by time 3 follow a logit model.
    """
    random = np.random.default_rng(4)
    x = random.normal(size=(n, len(COVARIATES)))
    treated = random.logistic(size=n) < 0.4 * x[:, 0] - 0.3 * x[:, 1]
    risk = 1 / (1 + np.exp(1 - x @ np.linspace(-0.3, 0.3, x.shape[1])))
    first = random.random(n) < risk
    time = np.where(first, random.uniform(0, 3, n), random.exponential(8, n))
    censoring = random.exponential(8, n)
    columns = {"time": np.minimum(time, censoring), "cause": (2 - first) * (time < censoring)}
    return pd.DataFrame(x, columns=COVARIATES).assign(**columns, a=treated.astype(int), risk=risk)


def survival(data: pd.DataFrame, **options: Any) -> Any:
    history = pseudo.History.from_survival(data, time="time", event="event")
    return pseudo.observations(history, pseudo.survival(), TIMES, progress=False, **options)


def incidence(data: pd.DataFrame) -> Any:
    history = pseudo.History.from_competing_risks(data, time="time", event="cause")
    return pseudo.observations(history, pseudo.cumulative_incidence(1), TIMES, progress=False)


def history(data: pd.DataFrame) -> pseudo.History:
    return pseudo.History.from_transitions(
        data, id="id", start="start", stop="stop", from_state="from", to_state="to"
    )


def multistate(data: pd.DataFrame, at: Sequence[float] = TIMES, **options: Any) -> Any:
    outcomes = [pseudo.occupation(2), pseudo.length_of_stay(2)]
    return pseudo.observations(history(data), outcomes, at, progress=False, **options)


def small_study(data: pd.DataFrame) -> Any:
    """One run of a simulation study: pseudo-observations at five times, and a fit."""
    return pseudo.glm("pseudo ~ C(at) + x", survival(data), link="logit").bse


def glm(data: pd.DataFrame) -> Any:
    return pseudo.glm(FORMULA, data, link="cloglog", cov_type="hc0")


def gee(data: pd.DataFrame) -> Any:
    return pseudo.glm(
        FORMULA, data, link="cloglog", cov_type="hc0", cluster="id", correlation="exchangeable"
    )
