"""Dependent censoring and late entry, each without and with its remedy.

A truth is the same regression in complete cohorts, followed from the origin with no censoring.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pseudo
from pseudo._base.types import CovType, LinkName

from .runs import Floats, Plan, mean, shown, table, with_warnings

RUNS, TIME, Z = 2_000, 5.0, 1.959964
Rates = dict[Any, Any]

DEATH: Rates = {("well", "dead"): lambda d: 0.1 * np.exp(0.7 * d["x"] + 0.3 * d["z"])}
CAUSES: Rates = {**DEATH, ("well", "other"): 0.05}
# Recovery is slower after a late onset, so that this is no Markov process.
RECOVERY: Rates = {
    ("well", "ill"): lambda d: 0.3 * np.exp(0.6 * d["x"] + 0.3 * d["z"]),
    ("ill", "well"): lambda d: 0.6 / (1 + 0.2 * d["start"]),
    ("well", "dead"): 0.04,
    ("ill", "dead"): 0.2,
}
MARKOV: Rates = {**RECOVERY, ("ill", "well"): 0.4}
Draw = Callable[[pd.DataFrame, np.random.Generator], Any]


def _at_random(subjects: pd.DataFrame, random: np.random.Generator) -> Any:
    return random.exponential(15, len(subjects))


def _by_covariates(strength: float, subjects: pd.DataFrame, random: np.random.Generator) -> Any:
    rate = 0.08 * np.exp(strength * (0.7 * subjects["x"] + 0.35 * subjects["z"]))
    return random.exponential(1 / rate)


def _closing_date(subjects: pd.DataFrame, random: np.random.Generator) -> Any:
    return np.minimum(10 - subjects["year"], _at_random(subjects, random))


def _uniform(low: float, high: float, subjects: pd.DataFrame, random: np.random.Generator) -> Any:
    return np.maximum(random.uniform(low, high, len(subjects)), 0.0)


def _by_group(subjects: pd.DataFrame, random: np.random.Generator) -> Any:
    return np.maximum(random.uniform(-1, np.where(subjects["x"], 5, 1.5)), 0.0)


@dataclass(frozen=True)
class Design:
    """`follow_up` draws how long after entry a subject is censored. `ill` is an extra rate."""

    name: str
    n: int
    rates: Rates
    outcomes: list[pseudo.Outcome]
    remedy: dict[str, Any]
    follow_up: Draw = _at_random
    entry: Draw | None = None
    ill: float = 0.0
    terms: str = "x + z"
    shown: tuple[str, ...] = ("Intercept", "x")
    link: LinkName = "identity"
    query: str = ""  # the subjects that the remedy keeps

    def cohort(self, n: int, random: np.random.Generator, complete: bool) -> pd.DataFrame:
        """Return the stays of the first n subjects who are seen."""
        size = n if complete or self.entry is None else 3 * n
        subjects = pd.DataFrame(
            {
                "x": random.integers(0, 2, size),
                "z": random.uniform(-1.7, 1.7, size),
                "year": random.uniform(0, 10, size),
            }
        )
        stays = pseudo.simulate(size, self.rates, covariates=subjects, end=12, seed=random)
        if complete:
            return stays
        entry = np.zeros(size) if self.entry is None else self.entry(subjects, random)
        leaves = entry + np.asarray(self.follow_up(subjects, random))
        subject = stays["id"].to_numpy() - 1
        if self.ill:
            lost = stays["start"] + random.exponential(1 / self.ill, len(stays))
            happens = ((stays["from"] == "ill") & (lost < stays["stop"])).to_numpy()
            np.minimum.at(leaves, subject[happens], lost.to_numpy()[happens])
        stays["to"] = stays["to"].where(stays["stop"] <= leaves[subject], stays["from"])
        stays["start"] = np.maximum(stays["start"], entry[subject])
        stays["stop"] = np.minimum(stays["stop"], leaves[subject])
        stays = stays[stays["start"] < stays["stop"]]
        return stays[stays["id"] <= stays["id"].unique()[n - 1]]

    def fit(
        self, stays: pd.DataFrame, outcome: Any, kinds: list[CovType], **options: Any
    ) -> Floats:
        """Return the coefficients, then their standard errors of each kind."""
        history = pseudo.History.from_transitions(
            stays, id="id", start="start", stop="stop", from_state="from", to_state="to"
        )
        po = pseudo.observations(history, outcome, TIME, threads=1, **options)
        fits = [pseudo.glm(f"pseudo ~ {self.terms}", po, link=self.link, cov_type=k) for k in kinds]
        return np.array([x[list(self.shown)] for x in (fits[0].params, *(f.bse for f in fits))])

    def truth(self, n: int, random: np.random.Generator) -> list[Floats]:
        stays = self.cohort(n, random, complete=True)
        return [self.fit(stays, outcome, ["robust"])[0] for outcome in self.outcomes]

    def run(self, random: np.random.Generator) -> list[Floats]:
        """Return, per outcome: plain estimate and error; remedied with two errors; warned."""
        stays, results = self.cohort(self.n, random, complete=False), []
        kept = stays.query(self.query) if self.query else stays
        for outcome in self.outcomes:
            plain, _ = with_warnings(partial(self.fit, stays, outcome, ["robust"]))
            remedied, warned = with_warnings(
                partial(self.fit, kept, outcome, ["robust", "corrected"], **self.remedy)
            )
            results.append(np.vstack([plain, remedied, np.full(len(self.shown), warned)]))
        return results


def _weights(formula: str) -> dict[str, str]:
    return {"censoring": formula, "method": "infinitesimal"}


ILL = [pseudo.length_of_stay("ill"), pseudo.occupation("ill")]
RISK, LATE = [pseudo.failure()], {"late_entry": "weight"}
YEAR: dict[str, Any] = {"follow_up": _closing_date, "terms": "year", "shown": ("year",)}
TREND: Rates = {("well", "dead"): lambda d: -np.log(1 - 0.6 + 0.04 * d["year"]) / TIME}
COMMON, STRONG = partial(_by_covariates, 1.0), partial(_by_covariates, 2.0)
EARLY, SPREAD, FEW = (partial(_uniform, *x) for x in ((-1, 3), (-2, 7), (-0.3, 5)))
DESIGNS = [
    Design("Censoring by covariates", 1_000, RECOVERY, ILL, _weights("x + z"), COMMON),
    Design("The same, twice as strong", 1_000, RECOVERY, ILL, _weights("x + z"), STRONG),
    Design("Censoring by state", 1_000, RECOVERY, ILL, _weights("current"), ill=0.25),
    Design("One closing date", 1_500, DEATH, RISK, _weights("year"), **YEAR),
    Design("The same, with a trend", 1_500, TREND, RISK, {}, query="year < 5", **YEAR),
    Design("Entry by time 3", 5_000, DEATH, RISK, LATE, entry=EARLY),
    Design("Entry by time 7", 5_000, DEATH, [pseudo.restricted_mean()], LATE, entry=SPREAD),
    Design("Few at the origin, cloglog", 5_000, DEATH, RISK, LATE, entry=FEW, link="cloglog"),
    Design(
        "Entry, two causes", 5_000, CAUSES, [pseudo.cumulative_incidence("dead")], LATE, entry=EARLY
    ),
    Design("Entry, with recovery", 2_000, MARKOV, ILL, LATE, entry=EARLY),
    Design("Entry by group", 5_000, DEATH, RISK, {**LATE, "by": "x"}, entry=_by_group),
    Design(
        "Entry, and censoring by covariates",
        2_000,
        DEATH,
        RISK,
        LATE | _weights("x + z"),
        COMMON,
        EARLY,
    ),
]


def _rows(plan: Plan, design: Design) -> list[list[str]]:
    size = 2_000 if plan.quick else 500_000
    truths = plan.repeat(partial(design.truth, size), 16, f"truth {design.name}")
    results = plan.repeat(design.run, RUNS, design.name)
    rows: list[list[str]] = []
    for place, term in np.ndindex(len(design.outcomes), len(design.shown)):
        true, error = mean(truths[:, place, term])
        plain, se, remedied, robust, corrected, warned = results[:, place, :, term].T
        bias = mean(remedied - true)[0], float(np.hypot(mean(remedied)[1], error))
        pairs = (plain, se), (remedied, robust), (remedied, corrected)
        covered = [f"{100 * np.mean(np.abs(x - true) <= Z * y):.1f}" for x, y in pairs]
        rows.append(
            [
                f"{design.name}, {design.n:,}" * (not rows),
                f"{design.outcomes[place].kind.replace('_', ' ')}: {design.shown[term]}",
                f"{np.mean(plain - true):.3f}",
                f"{plain.std():.3f}",
                covered[0],
                shown(bias, 4),
                f"{remedied.std():.3f}",
                *covered[1:],
                f"{100 * warned.mean():.1f}",
            ]
        )
    return rows


def trial(rates: Rates, outcome: pseudo.Outcome, random: np.random.Generator) -> list[float]:
    """Return whether a trial of 300 warns, plain, by arm and weighted, and the share at risk."""
    design = Design("", 300, rates, [], {}, lambda x, r: r.uniform(3, 9, len(x)))
    stays = design.cohort(design.n, random, complete=False)
    options: list[dict[str, Any]] = [{}, {"by": "x"}, _weights("x + z")]
    warned = [
        with_warnings(partial(design.fit, stays, outcome, ["robust"], **x))[1] for x in options
    ]
    return [*warned, float((stays.groupby("id")["stop"].max() >= TIME).mean())]


def study(plan: Plan) -> str:
    header = ["Design, subjects", "Coefficient", "Plain: bias", "SD", "coverage"]
    header += ["Remedy: bias", "SD", "coverage", "corrected", "warns"]
    rows, trials = [row for design in DESIGNS for row in _rows(plan, design)], []
    for name, rates, outcome in (
        ("Survival", DEATH, RISK[0]),
        ("Competing risks", CAUSES, pseudo.cumulative_incidence("dead")),
        ("Illness-death with recovery", RECOVERY, ILL[1]),
    ):
        results = plan.repeat(partial(trial, rates, outcome), 1_000, f"trial {name}")
        trials.append([name, *(f"{100 * x:.1f}" for x in results.mean(axis=0))])
    last = ["Trial", "Warns: plain", "by arm", "weighted", "At risk at the time"]
    return table(header, rows) + "\n" + table(last, trials)
