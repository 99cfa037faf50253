"""Stacked landmarks with a marker that moves, and the size and power of the Markov test.

A marker is low, middle or high, and may change at each yearly visit. The rates of the next year
depend on it. So the pair of state and marker is a Markov chain, and the truth is a product of
matrices. The regression has a coefficient for each level of the marker, and for each landmark.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

import pseudo

from .runs import Floats, Plan, history, mean, shown, table, with_warnings

YEARS, WINDOW, LANDMARKS = 6, 2, [0, 1, 2, 3]
MOVES = np.array([[0.75, 0.2, 0.05], [0.15, 0.65, 0.2], [0.05, 0.2, 0.75]])  # of the marker
HARM = np.array([0.5, 1.0, 2.0])  # the marker's factor on falling ill and on dying
THRESHOLD = 0.2
WELL, ILL, DEAD = range(3)


@dataclass(frozen=True)
class Design:
    """Without `illness` it is survival. With `selective`, a high marker is lost more often."""

    illness: bool
    selective: bool

    def rates(self) -> Floats:
        """Return them by [marker, from, to]."""
        rates = np.zeros((3, 3, 3))
        rates[:, WELL, DEAD] = (0.06 if self.illness else 0.15) * HARM
        if self.illness:
            rates[:, WELL, ILL], rates[:, ILL, WELL] = 0.3 * HARM, 0.3
            rates[:, ILL, DEAD] = 0.12 * HARM
        return rates

    @property
    def target(self) -> int:
        return ILL if self.illness else DEAD

    @cached_property
    def yearly(self) -> Floats:
        """The chain's matrix over a year, by [marker and state, marker and state]."""
        within = [expm(rates - np.diag(rates.sum(axis=1))) for rates in self.rates()]
        return np.asarray(np.einsum("mab,mn->manb", within, MOVES).reshape(9, 9))

    @cached_property
    def risks(self) -> Floats:
        """The true risk of each marker, for one who is well at a landmark."""
        ahead = np.linalg.matrix_power(self.yearly, WINDOW).reshape(3, 3, 3, 3)
        return np.asarray(ahead[:, WELL, :, self.target].sum(axis=1))

    def shares(self, landmark: int) -> Floats:
        """Return the markers' shares among those who would be well then, had nobody been lost."""
        start = np.outer(np.full(3, 1 / 3), np.eye(3)[WELL]).ravel()
        well = (start @ np.linalg.matrix_power(self.yearly, landmark)).reshape(3, 3)[:, WELL]
        return np.asarray(well / well.sum())

    def simulate(self, n: int, random: np.random.Generator) -> pseudo.History:
        marker = np.empty((YEARS, n), dtype=int)
        marker[0] = random.integers(0, 3, n)
        for year in range(1, YEARS):
            marker[year] = (random.random((n, 1)) > MOVES.cumsum(axis=1)[marker[year - 1]]).sum(1)
        losing = 0.12 * (HARM**1.3 if self.selective else np.ones(3))
        who, now, state = np.arange(n), np.zeros(n), np.zeros(n, dtype=int)
        exits, died, events = np.full(n, float(YEARS)), np.zeros(n, dtype=bool), []
        while len(who):  # each turn takes everybody to an event, or to the next visit
            level = marker[now.astype(int), who]
            rates = np.column_stack([self.rates()[level, state], losing[level]]).cumsum(axis=1)
            time = now + random.exponential(1 / rates[:, -1])
            happens = time < np.floor(now) + 1
            what = (random.random(len(who))[:, None] * rates[:, -1:] > rates).sum(axis=1)
            now = np.where(happens, time, np.floor(now) + 1)
            ends, moves = happens & (what >= DEAD), happens & (what < DEAD)
            exits[who[ends]], died[who[ends]] = now[ends], what[ends] == DEAD
            events.append(pd.DataFrame({"id": who, "time": now, "to": what})[moves])
            goes_on = ~ends & (now < YEARS)
            who, now, state = who[goes_on], now[goes_on], np.where(moves, what, state)[goes_on]

        people = {"id": np.arange(n), "exit": exits, "died": died}
        if self.illness:
            last = pd.DataFrame({"id": np.arange(n), "time": exits, "to": np.where(died, DEAD, -1)})
            declared = pseudo.History.from_transitions(
                pd.concat([*events, last]),
                id="id",
                stop="time",
                to_state="to",
                initial=WELL,
                censored=-1,
            )
        else:
            declared = pseudo.History.from_survival(people, id="id", time="exit", event="died")
        visits = {"id": np.tile(np.arange(n), YEARS), "year": np.arange(YEARS).repeat(n)}
        columns = {"marker": marker.ravel(), "risk": self.risks[marker.ravel()]}
        return declared.with_measurements({**visits, **columns}, time="year")

    def truths(self) -> dict[str, float]:
        """The scores are those of the true risks, at the last landmark."""
        risks, shares = self.risks, self.shares(LANDMARKS[-1])
        cases, controls = shares * risks, shares * (1 - risks)
        ranked = (risks[:, None] > risks) + 0.5 * np.eye(3)
        gains = cases - controls * THRESHOLD / (1 - THRESHOLD)
        return {
            "high marker": float(risks[2] - risks[0]),
            "landmark": 0.0,
            "Brier score": float(cases @ (1 - risks)),
            "AUC": float(cases @ ranked @ controls / cases.sum() / controls.sum()),
            "net benefit": float(gains @ (risks >= THRESHOLD)),
        }


def _analysis(design: Design, n: int, weighted: bool, random: np.random.Generator) -> Any:
    """Return each estimate with its limits, and then whether there was a warning."""

    def analyse() -> Floats:
        options: dict[str, Any] = {}
        if weighted:
            options = {"censoring": "C(marker)", "method": "infinitesimal"}
        outcome = pseudo.occupation(ILL) if design.illness else pseudo.failure()
        po = pseudo.landmark_observations(
            design.simulate(n, random), outcome, LANDMARKS, window=WINDOW, states=WELL, **options
        )
        fit = pseudo.glm("pseudo ~ C(marker) + landmark", po).to_frame()
        scores = pseudo.score(po, "risk")
        last = f"landmark == {LANDMARKS[-1]}"
        measures = scores.to_frame().query(f"{last} and measure in ['brier', 'auc']")
        frames = [fit[-2:], measures, scores.net_benefit(THRESHOLD).query(last)]
        return np.asarray(pd.concat(frames)[["estimate", "lower", "upper"]]).ravel()

    numbers, warned = with_warnings(analyse)
    return [*numbers, warned]


def _landmark_table(plan: Plan) -> str:
    rows = []
    for illness, (selective, weighted) in product(
        (False, True), ((False, False), (True, False), (True, True))
    ):
        design = Design(illness, selective)
        name = "Illness-death" if illness else "Survival"
        censoring = "by the marker" if selective else "independent"
        if weighted:
            censoring += ", with `censoring=`"
        runs = plan.repeat(partial(_analysis, design, 2_000, weighted), 1_000, f"{name}{censoring}")
        cells = []
        for place, truth in enumerate(design.truths().values()):
            estimate, lower, upper = runs[:, 3 * place : 3 * place + 3].T
            covered = np.mean((lower <= truth) & (truth <= upper))
            cells.append(f"{100 * covered:.1f} ({np.mean(estimate) - truth:+.3f})")
        rows.append([name, censoring, *cells, f"{100 * runs[:, -1].mean():.1f}"])
    return table(["Model", "Censoring", *design.truths(), "Warns"], rows)


def _stays(kind: str, n: int, random: np.random.Generator) -> pd.DataFrame:
    """Illness-death with recovery. A frailty, or a clock that starts anew, makes it non-Markov."""
    frailty = random.gamma(2, 0.5, n) if kind == "frailty" else np.ones(n)
    closing = random.uniform(3, 10, n)
    who, now, ill, parts = np.arange(n), np.zeros(n), np.zeros(n, dtype=bool), []
    while len(who):
        waits = random.exponential(size=len(who))
        if kind == "clock":
            waits = np.where(ill, waits ** (1 / 1.5), waits)
        switch = now + waits / np.where(ill, 0.5, 0.4 * frailty[who])
        death = now + random.exponential(1 / np.where(ill, 0.2, 0.08))
        stop = np.minimum.reduce([switch, death, closing[who]])
        to = np.select([stop == death, stop == switch], [DEAD, 1 - ill], ill)
        if kind == "tied":
            stop = np.ceil(stop * 12 - 1e-9) / 12
        parts.append(pd.DataFrame({"id": who, "stop": stop, "from": ill * 1, "to": to}))
        goes_on = (to == 1 - ill) & (stop < closing[who])
        who, now, ill = who[goes_on], stop[goes_on], ~ill[goes_on]
    return pd.concat(parts)


def _markov(kind: str, n: int, random: np.random.Generator) -> Any:
    result = pseudo.check_markov(history(_stays(kind, n, random)), seed=int(random.integers(2**31)))
    return [*result.to_frame()["p_value"], "depends on earlier states:" in result.advice]


def _markov_table(plan: Plan) -> str:
    kinds = {
        "markov": "Markov",
        "tied": "Markov, in whole months",
        "frailty": "A frailty in falling ill",
        "clock": "Recovery by the time since falling ill",
    }
    rows = []
    for (kind, name), n in product(kinds.items(), (300, 2_000)):
        runs = plan.repeat(
            partial(_markov, kind, n), 2_000 if "Markov" in name else 400, f"{kind}{n}"
        )
        rejects = [f"{100 * np.mean(p[~np.isnan(p)] < 0.05):.1f}" for p in runs[:, :-1].T]
        rows.append([name, f"{n:,}", *rejects, shown(mean(runs[:, -1]), 1, 100)])
    transitions = ["Well to ill", "Well to dead", "Ill to well", "Ill to dead"]
    return table(["Process", "Subjects", *transitions, "Advises against"], rows)


def study(plan: Plan) -> str:
    return f"{_landmark_table(plan)}\n{_markov_table(plan)}"
