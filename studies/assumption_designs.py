"""Designs in which an assumption may fail, each with its analysis and the true answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

import pseudo

from .runs import Floats, history

Random = np.random.Generator
Analysis = Callable[..., pd.Series]  # from the values and any options, the row that is studied
TIME = 3.0
HEALTHY, ILL, SHARE_ILL = 0.06, 0.4, 0.4  # two rates of death


def _survival(data: pd.DataFrame) -> pseudo.History:
    return pseudo.History.from_survival(data, time="time", event="event")


@dataclass(frozen=True, kw_only=True)
class Design:
    name: str
    draw: Callable[[Random, int], pd.DataFrame]
    analyse: Analysis
    truth: float
    declare: Callable[[pd.DataFrame], pseudo.History] = _survival
    outcome: pseudo.Outcome = field(default_factory=pseudo.failure)
    time: float = TIME
    options: Mapping[str, Any] = field(default_factory=dict)  # of `observations`
    sizes: tuple[int, int] = (500, 4_000)


def risk(rate: Any, time: float = TIME) -> Any:
    return 1 - np.exp(-rate * time)


def coefficient(formula: str, term: str, **given: Any) -> Analysis:
    return lambda po, **options: (
        pseudo.glm(formula, po, **given, **options).to_frame().set_index("term").loc[term]
    )


def difference(**given: Any) -> Analysis:
    return lambda po, **options: (
        pseudo.compare(po, "arm", **given, **options)
        .to_frame()
        .set_index("contrast")
        .loc["difference"]
    )


def measure(name: str) -> Analysis:
    return lambda po: pseudo.score(po, "risk").to_frame().set_index("measure").loc[name]


def _followed(random: Random, rate: Floats, leaves: Any, **columns: Any) -> pd.DataFrame:
    death = random.exponential(1 / rate)
    return pd.DataFrame({"time": np.minimum(death, leaves), "event": death <= leaves, **columns})


def _trial(leaving: Callable[[pd.DataFrame], Any], random: Random, n: int) -> pd.DataFrame:
    """The arm and the site do nothing. `leaving` gives each subject's rate of censoring."""
    ill = (random.random(n) < SHARE_ILL).astype(int)
    rate = np.where(ill, ILL, HEALTHY)
    columns = {"arm": random.integers(0, 2, n), "site": random.integers(0, 2, n), "ill": ill}
    leaves = random.exponential(1 / leaving(pd.DataFrame(columns)), n)
    return _followed(random, rate, leaves, risk=risk(rate), **columns)


def _useless_drug(random: Random, n: int) -> pd.DataFrame:
    ill = (random.random(n) < SHARE_ILL).astype(int)
    arm = (random.random(n) < np.where(ill, 0.75, 0.2)).astype(int)
    leaves = random.exponential(1 / np.where(arm, 0.4, 0.04))
    return _followed(random, np.where(ill, ILL, HEALTHY), leaves, arm=arm, ill=ill)


def _recorded(first: float, last: float, random: Random, n: int) -> pd.DataFrame:
    year, x = random.uniform(0, 10, n), random.integers(0, 2, n)
    recorded = np.where((first <= year) & (year <= last), x, np.nan)
    return _followed(random, 0.08 * 2.0**x, 10.5 - year, x=recorded)


def _early_and_late(random: Random, n: int) -> pd.DataFrame:
    arm = np.arange(n) % 2
    when = np.where(arm, random.uniform(0, 0.3, n), random.uniform(1, 2.5, n))
    leaves = np.where(random.random(n) < np.where(arm, 0.35, 0.62), when, 9.0)
    return _followed(random, np.where(arm, 0.14, 0.35), leaves, arm=arm)


def _by_a_number(random: Random, n: int) -> pd.DataFrame:
    z = random.uniform(-1, 1, n)
    rate = -np.log(0.6 - 0.3 * z) / TIME
    return _followed(random, rate, random.exponential(1 / (0.15 * np.exp(1.3 * z))), z=z)


def _tied(yearly: bool, random: Random, n: int) -> pd.DataFrame:
    x = random.integers(0, 2, n)
    if yearly:
        leaves = random.geometric(np.where(x, 0.45, 0.1)).astype(float)
    else:
        leaves = np.where(random.random(n) < np.where(x, 0.7, 0.2), 0.5, 9.0)
    return _followed(random, np.where(x, 0.3, 0.06), leaves, x=x)


def _before_a_landmark(random: Random, n: int) -> pd.DataFrame:
    x = random.integers(0, 2, n)
    leaves = random.exponential(1 / np.where(x, 0.3, 0.05))
    return _followed(random, np.where(x, 0.25, 0.05), leaves, x=x)


def _late_entry(random: Random, n: int) -> pd.DataFrame:
    x = random.integers(0, 2, n)
    entry = np.where(random.random(n) < np.where(x, 0.1, 0.7), random.uniform(0, 8, n), 0.0)
    data = _followed(random, 0.1 * 2.0**x, entry + random.uniform(2, 10, n), x=x, entry=entry)
    return data[data["time"] > entry]


def _rates_of_illness(x: Any) -> dict[tuple[int, int], Any]:
    return {(0, 1): 0.1 + 0.7 * x, (1, 0): 0.3 + 0 * x, (1, 2): 0.2 + 0 * x}


def _multistate(random: Random, n: int) -> pd.DataFrame:
    rates: Any = {
        pair: partial(lambda pair, d: _rates_of_illness(d["x"])[pair], pair)
        for pair in _rates_of_illness(0)
    }
    x = {"x": random.integers(0, 2, n)}
    return pseudo.simulate(
        n, rates, covariates=x, censoring=lambda d: 0.04 + 0.4 * d["x"], end=8, seed=random
    )


def _time_ill(x: int) -> float:
    generator = np.zeros((4, 4))
    for pair, rate in _rates_of_illness(x).items():
        generator[pair] = rate
    generator -= np.diag(generator.sum(axis=1))
    generator[1, 3] = 1.0  # the last column gathers the time in state 1
    return float(expm(generator * TIME)[0, 3])


def _recurrent(random: Random, n: int) -> pd.DataFrame:
    """Events come at the rate 0.4 + 0.6 x, times a frailty."""
    x = random.integers(0, 2, n)
    leaves = np.minimum(random.exponential(1 / (0.04 + 0.4 * x)), 4.0)
    counts = random.poisson((0.4 + 0.6 * x) * random.gamma(4, 1 / 4, n) * leaves)
    subject = np.repeat(np.arange(n), counts)
    events = pd.DataFrame({"id": subject, "stop": random.uniform(0, leaves[subject]), "event": 1})
    ends = pd.DataFrame({"id": np.arange(n), "stop": leaves, "event": 0})
    rows = pd.concat([events, ends]).sort_values(["id", "stop"], ignore_index=True)
    return rows.assign(x=x[rows["id"]], start=rows.groupby("id")["stop"].shift(fill_value=0.0))


def _clusters(n_clusters: int, random: Random, n: int) -> pd.DataFrame:
    """The clusters are randomised, and differ in size and in risk."""
    sizes = random.uniform(0.5, 1.5, n_clusters)
    centre = random.choice(n_clusters, n, p=sizes / sizes.sum())
    rate = 0.2 * random.gamma(4, 1 / 4, n_clusters)[centre]
    return _followed(random, rate, random.uniform(2, 8, n), centre=centre, arm=centre % 2)


def _small_trial(random: Random, n: int) -> pd.DataFrame:
    z = dict(zip("abcd", random.uniform(-1, 1, (4, n)), strict=True))
    rate = 0.3 * np.exp(0.7 * z["a"])
    return _followed(random, rate, random.uniform(2, 12, n), arm=np.arange(n) % 2, **z)


def _rare(random: Random, n: int) -> pd.DataFrame:
    return _followed(random, np.full(n, 0.005), random.uniform(1.5, 6, n), arm=np.arange(n) % 2)


def _surviving(time: float) -> float:
    return float(np.exp(-0.25 * time) + np.exp(-0.05 * time))


_EFFECT_OF_ILLNESS = risk(ILL) - risk(HEALTHY)
_BRIER = sum(
    share * risk(rate) * (1 - risk(rate))
    for share, rate in ((SHARE_ILL, ILL), (1 - SHARE_ILL, HEALTHY))
)
# With two predictions, the AUC is the mean of the sensitivity and the specificity.
_CASES = np.array([SHARE_ILL * risk(ILL), (1 - SHARE_ILL) * risk(HEALTHY)])
_CONTROLS = np.array([SHARE_ILL, 1 - SHARE_ILL]) - _CASES
_AUC = (_CASES[0] / _CASES.sum() + _CONTROLS[1] / _CONTROLS.sum()) / 2

_OF_ILLNESS = coefficient("pseudo ~ arm + site + ill", "ill")
_INTERACTION = coefficient("pseudo ~ arm * ill", "arm:ill")
_OF_X = coefficient("pseudo ~ x", "x")
_MEAN = coefficient("pseudo ~ 1", "Intercept")
_UNEQUAL = partial(_trial, lambda d: np.where(d["arm"], 0.05, 0.25))
_ILL_LEAVE = partial(_trial, lambda d: np.where(d["ill"], 0.4, 0.04))
_WEIGHTED = {"censoring": "x", "method": "infinitesimal"}

HARMLESS = [
    Design(
        name="Independent censoring",
        draw=partial(_trial, lambda d: 0.15),
        analyse=_OF_ILLNESS,
        truth=_EFFECT_OF_ILLNESS,
    ),
    Design(
        name="It depends on a variable that predicts nothing",
        draw=partial(_trial, lambda d: np.where(d["site"], 0.2, 0.1)),
        analyse=_OF_ILLNESS,
        truth=_EFFECT_OF_ILLNESS,
    ),
    Design(
        name="It depends mildly on a prognostic variable",
        draw=partial(_trial, lambda d: np.where(d["ill"], 0.16, 0.135)),
        analyse=_OF_ILLNESS,
        truth=_EFFECT_OF_ILLNESS,
    ),
    *(
        Design(
            name=f"`censoring=`, with {name}",
            draw=partial(_tied, yearly),
            analyse=_MEAN,
            truth=(risk(0.3) + risk(0.06)) / 2,
            options=_WEIGHTED,
        )
        for name, yearly in (("yearly visits", True), ("the end of a grace period", False))
    ),
    Design(
        name="`censoring=` after a landmark",
        draw=_before_a_landmark,
        declare=lambda data: _survival(data).landmark(2, [0]),
        analyse=_MEAN,
        truth=1 - _surviving(4) / _surviving(2),
        time=4,
        options=_WEIGHTED,
    ),
]

HARMFUL = [
    Design(
        name="Censoring depends moderately on a prognostic variable",
        draw=partial(_trial, lambda d: np.where(d["ill"], 0.17, 0.13)),
        analyse=_OF_ILLNESS,
        truth=_EFFECT_OF_ILLNESS,
    ),
    Design(name="Unequal drop-out: arm by subgroup", draw=_UNEQUAL, analyse=_INTERACTION, truth=0),
    Design(
        name="The same, for the restricted mean",
        draw=_UNEQUAL,
        analyse=_INTERACTION,
        truth=0,
        outcome=pseudo.restricted_mean(),
    ),
    Design(
        name="The ill leave sooner", draw=_ILL_LEAVE, analyse=_OF_ILLNESS, truth=_EFFECT_OF_ILLNESS
    ),
    Design(name="The same: Brier score", draw=_ILL_LEAVE, analyse=measure("brier"), truth=_BRIER),
    Design(name="The same: AUC", draw=_ILL_LEAVE, analyse=measure("auc"), truth=_AUC),
    Design(
        name="A useless drug is stopped sooner: the treated",
        draw=_useless_drug,
        analyse=difference(adjust="ill", target="treated"),
        truth=0,
    ),
    *(
        Design(
            name=f"A covariate is recorded in the {name} years",
            draw=partial(_recorded, *years),
            analyse=_OF_X,
            truth=risk(0.16, 5) - risk(0.08, 5),
            time=5,
        )
        for name, years in (("early", (0, 5)), ("late", (4, 10)))
    ),
    Design(
        name="Early drop-out in one arm, late in the other",
        draw=_early_and_late,
        analyse=difference(),
        truth=risk(0.14) - risk(0.35),
    ),
    Design(
        name="Censoring depends on a number",
        draw=_by_a_number,
        analyse=coefficient("pseudo ~ z", "z"),
        truth=0.3,
    ),
    Design(
        name="Entry depends on a term",
        draw=_late_entry,
        declare=partial(pseudo.History.from_survival, entry="entry", time="time", event="event"),
        analyse=_OF_X,
        truth=risk(0.2, 5) - risk(0.1, 5),
        time=5,
        options={"late_entry": "weight"},
    ),
    Design(
        name="Illness with recovery: length of stay",
        draw=_multistate,
        declare=history,
        analyse=_OF_X,
        truth=_time_ill(1) - _time_ill(0),
        outcome=pseudo.length_of_stay(1),
    ),
    Design(
        name="Recurrent events: mean count",
        draw=_recurrent,
        declare=partial(
            pseudo.History.from_recurrent, id="id", start="start", stop="stop", event="event"
        ),
        analyse=_OF_X,
        truth=0.6 * TIME,
        outcome=pseudo.mean_count(),
    ),
]

SMALL = [
    *(
        Design(
            name=f"{n_clusters} clusters, `glm`",
            draw=partial(_clusters, n_clusters),
            analyse=coefficient("pseudo ~ arm", "arm", cluster="centre"),
            truth=0,
        )
        for n_clusters in (6, 12, 20, 40)
    ),
    Design(
        name="12 clusters, `compare`",
        draw=partial(_clusters, 12),
        analyse=difference(cluster="centre"),
        truth=0,
    ),
    Design(
        name="A small trial with four covariates, `compare`",
        draw=_small_trial,
        analyse=difference(adjust="a + b + c + d", method="regression"),
        truth=0,
        outcome=pseudo.restricted_mean(),
        sizes=(40, 120),
    ),
    Design(name="A risk of 1.5%, `compare`", draw=_rare, analyse=difference(), truth=0),
]
