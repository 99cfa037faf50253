"""Do intervals and tests keep their level, or else warn, with few events, clusters or subjects?

Censoring is independent, and every model is right. The remedy is what the warning says to pass.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pseudo
from pseudo._inference.links import LINKS

from .runs import Floats, Plan, table, with_messages

RUNS, TIME = 400, 4.0

Trial = Callable[
    ..., bool
]  # takes options, and tells whether an interval missed or a test rejected


def _risks(
    data: pd.DataFrame, risks: Any, random: np.random.Generator, **options: Any
) -> pseudo.History:
    death = random.exponential(-TIME / np.log1p(-np.minimum(risks, 1 - 1e-12)))
    leaves = random.uniform(1, 15, len(data))
    data = data.assign(time=np.minimum(death, leaves), died=death <= leaves)
    return pseudo.History.from_survival(data, time="time", event="died", **options)


def _misses(po: pseudo.PseudoObservations, truth: float, **options: Any) -> bool:
    lower, upper = pseudo.glm("pseudo ~ arm + x", po, **options).conf_int().loc["x"]
    return not lower <= truth <= upper


def _rare_events(
    link: str, family: str, n_events: int, effect: float, random: np.random.Generator
) -> Trial:
    """A normal covariate has this effect. It is cut at 3, so that risks stay below 1."""
    n = max(2_000, (20 if link == "log" else 5) * n_events)
    data = pd.DataFrame({"x": random.normal(size=n).clip(-3, 3), "arm": random.integers(0, 2, n)})
    share = 1.1 * n_events / n
    if link == "identity":
        effect *= share / 3.5
        risks = share + effect * data["x"].to_numpy()
    else:
        linear = np.log(share) - effect**2 / 2 + effect * data["x"] - 0.4 * (data["arm"] - 0.5)
        risks = LINKS[link].mean(linear.to_numpy())
    po = pseudo.observations(_risks(data, risks, random), pseudo.failure(), TIME)
    return partial(_misses, po, effect, link=link, family=family)


def _recurrences(family: str, n: int, effect: float, random: np.random.Generator) -> Trial:
    """People differ in their rates, and have about two events each."""
    data = pd.DataFrame({"x": random.normal(size=n), "arm": random.integers(0, 2, n)})
    rate = 0.6 * random.gamma(1, 1, n) * np.exp(effect * data["x"] - 0.4 * data["arm"])
    end = np.minimum(random.exponential(1 / 0.15, n), 5)
    who = np.repeat(np.arange(n), random.poisson(rate * end))
    events = pd.DataFrame({"id": who, "stop": random.random(len(who)) * end[who], "event": 1})
    exits = pd.DataFrame({"id": np.arange(n), "stop": end, "event": 0})
    rows = pd.concat([events, exits]).sort_values(["id", "stop"]).join(data, on="id")
    history = pseudo.History.from_recurrent(rows, id="id", stop="stop", event="event")
    po = pseudo.observations(history, pseudo.mean_count(), TIME)
    return partial(_misses, po, effect, link="log", family=family)


@dataclass(frozen=True)
class Sites:
    """Nothing has any effect but the sites. Groups lie `within` the sites, or are made of them."""

    n_sites: int
    n_contrasts: int
    within: bool
    n_events: int

    def values(self, random: np.random.Generator, n: int = 2_400) -> pseudo.PseudoObservations:
        site, n_groups = random.integers(0, self.n_sites, n), self.n_contrasts + 1
        group = random.integers(0, n_groups, n) if self.within else site % n_groups
        data = pd.DataFrame({"site": site, "group": group, "arm": random.integers(0, 2, n)})
        risks = 1.1 * self.n_events / n * random.uniform(0.8, 1.2, self.n_sites)[site]
        return pseudo.observations(_risks(data, risks, random), pseudo.failure(), TIME)

    def wald(self, link: str, family: str, random: np.random.Generator) -> Trial:
        po = self.values(random)

        def rejects(**options: Any) -> bool:
            options = {"link": link, "family": family, **options}
            fit = pseudo.glm("pseudo ~ C(group)", po, cluster="site", **options)
            return bool(fit.wald_test("C(group)").pvalue < 0.05)

        return rejects

    def subgroups(self, hypothesis: str, random: np.random.Generator) -> Trial:
        po = self.values(random)

        def rejects(**options: Any) -> bool:
            tests = pseudo.compare(po, "arm", by="group", cluster="site", **options).test()
            return bool(tests.set_index("hypothesis")["p_value"][hypothesis] < 0.05)

        return rejects


def _weighted(n: int, heavy: float, risk: float, random: np.random.Generator) -> Trial:
    """A tenth have a heavy sampling weight."""
    data = pd.DataFrame({"weight": np.where(random.random(n) < 0.1, heavy, 1.0)})
    history = _risks(data, np.full(n, risk), random, weights="weight", weight_type="sampling")

    def misses() -> bool:
        found = pseudo.estimate(history, pseudo.failure(), TIME).to_frame().iloc[0]
        return not found["lower"] <= risk <= found["upper"]

    return misses


def _run(draw: Callable[[np.random.Generator], Trial], random: np.random.Generator) -> list[float]:
    """Return whether it is wrong, whether it is told, and whether the advised remedy is wrong."""
    trial = draw(random)
    wrong, messages = _told(trial)
    advice = re.search(
        r"(?:Pass|Fit again with) ((?:\w+=\S+?(?:, )?)+)(?:\.|, or)(?: |$)", " ".join(messages)
    )
    remedied = wrong if advice is None else _told(partial(trial, **eval(f"dict({advice[1]})")))[0]
    return [wrong, bool(messages), remedied]


def _told(trial: Trial) -> tuple[float, list[str]]:
    try:
        return with_messages(trial)
    except (pseudo.ConvergenceError, pseudo.DataError) as error:
        return np.nan, [str(error)]


def _summary(runs: Floats) -> list[str]:
    wrong, told, remedied = runs.T
    shares = [
        wrong[~np.isnan(wrong)],
        told,
        (wrong == 1) & (told == 0),
        remedied[~np.isnan(remedied)],
    ]
    return [f"{100 * share.mean():.1f}" if len(share) else "" for share in shares]


def cells() -> dict[
    tuple[str, ...], list[tuple[list[Any], Callable[[np.random.Generator], Trial]]]
]:
    """Return each table's cells, under its headings."""
    pairs = [("identity", "gaussian"), ("log", "gaussian"), ("log", "poisson")]
    pairs += [("logit", "binomial"), ("cloglog", "gaussian"), ("cloglog", "binomial")]
    sites = [
        Sites(n_sites, n_contrasts, within, n_events)
        for n_sites, n_contrasts, within, n_events in product(
            [10, 30, 100], [1, 3, 10], [True, False], [100, 1_000]
        )
        if n_sites >= (2 if within else 3) * (n_contrasts + 1) - 2 and (within or n_events > 100)
    ]

    def named(x: Sites) -> list[Any]:
        return [x.n_sites, x.n_contrasts, "within" if x.within else "of sites", x.n_events]

    of_sites = ("Sites", "Contrasts", "Groups", "Events")
    return {
        ("Link", "Family", "Events", "Effect"): [
            ([*pair, n, effect], partial(_rare_events, *pair, n, effect))
            for pair, n, effect in product(pairs, [20, 50, 200, 2_000], [0.3, 1.0])
            if effect == 1 or n < 200
        ],
        ("Counts: family", "Subjects", "Effect"): [
            (list(cell), partial(_recurrences, *cell))
            for cell in product(["gaussian", "poisson"], [100, 500, 2_000], [0.2, 0.7])
        ],
        ("`wald_test`: link", "Family", *of_sites): [
            ([*pair, *named(x)], partial(x.wald, *pair))
            for pair, x in product([("identity", "gaussian"), ("cloglog", "binomial")], sites)
            if pair[0] == "identity" or x.n_contrasts > 1
        ],
        ("Test of subgroups", *of_sites): [
            ([hypothesis, *named(x)], partial(x.subgroups, hypothesis))
            for hypothesis, x in product(["same difference", "no difference"], sites)
            if x.n_events > 100 and x.n_contrasts > 1 and x.n_sites == 30
        ],
        ("`estimate`: subjects", "Heavy weight", "Risk"): [
            (list(cell), partial(_weighted, *cell))
            for cell in product([200, 1_000], [3, 20], [0.03, 0.1, 0.4])
        ],
    }


def study(plan: Plan) -> str:
    tables = []
    for headings, of_table in cells().items():
        rows = [
            [*labels, *_summary(plan.repeat(partial(_run, draw), RUNS, str(labels)))]
            for labels, draw in (of_table[:2] if plan.quick else of_table)
        ]
        tables.append(table([*headings, "Wrong", "Told", "Wrong untold", "Wrong as advised"], rows))
    return "\n".join(tables)
