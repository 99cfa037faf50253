"""Censoring by reason: per-protocol effects, the default check, and the manual's two recipes.

A marker is measured at each visit, and drives illness, death and switching. The truth is that of
two million people in whom nobody is censored.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pseudo

from .runs import Floats, Plan, mean, shown, table, with_messages

RUNS, N, TIME, END = 1_000, 2_000, 3.0, 4.0
OUTCOMES = {"risk": pseudo.failure(), "time ill": pseudo.length_of_stay("ill")}
MARKER = {"by": "arm", "censoring": {"switch": "marker"}}
_MOST_ROUNDS = 3  # of following a warning's advice


class People:
    """Paths under the assigned treatment. Rates are constant from one visit to the next."""

    def __init__(self, n: int, step: float, confounded: bool, random: np.random.Generator) -> None:
        self.n, self.random, self.step = n, random, step
        self.visits = np.arange(0, END, step)
        self.x = random.uniform(-1.5, 1.5, n)
        self.arm = random.random(n) < 1 / (1 + np.exp(-0.8 * self.x * confounded))
        moves = random.normal(size=(n, len(self.visits))) * np.sqrt(0.3 * step)
        self.marker = np.tanh(0.7 * random.normal(size=(n, 1)) + moves.cumsum(axis=1)) * 1.5

    def first_event(self, rates: Floats, after: Floats | float = 0.0) -> Floats:
        """Draw a time from rates by [person, visit]. It is infinite if that is after the end."""
        lengths = np.clip(self.visits + self.step - np.reshape(after, (-1, 1)), 0, self.step)
        hazards = (rates * lengths).cumsum(axis=1)
        needed = self.random.exponential(size=self.n)
        visit = np.minimum((hazards < needed[:, None]).sum(axis=1), len(self.visits) - 1)
        rows = np.arange(self.n)
        times = (
            self.visits[visit] + self.step - (hazards[rows, visit] - needed) / rates[rows, visit]
        )
        return np.where(hazards[:, -1] < needed, np.inf, times)

    def paths(self, treated: Any) -> tuple[Floats, Floats]:
        """Return the times of illness and of death, for a treatment by [person, visit]."""
        frailty = np.exp(0.8 * self.marker + 0.6 * self.x[:, None] - 0.4 * treated)
        ill, dies_well = self.first_event(0.2 * frailty), self.first_event(0.04 * frailty)
        ill = np.where(ill < dies_well, ill, np.inf)
        return ill, np.where(np.isfinite(ill), self.first_event(0.25 * frailty, ill), dies_well)

    def history(self, ill: Floats, dead: Floats, **columns: Any) -> pseudo.History:
        """Declare them with a closing date, and their markers."""
        closing = self.random.uniform(2, END, self.n)
        stop, ids = np.minimum(dead, closing), np.arange(self.n)
        data = pd.DataFrame(
            {"id": ids, "x": self.x, "arm": 1 * self.arm, "why": "closed", **columns}
        )
        data = data.assign(stop=stop, dead=dead < closing, ill=np.where(ill < stop, ill, np.nan))
        events: dict[str, Any] = {"ill": "ill", "dead": ("stop", "dead")}
        history = pseudo.History.from_wide(
            data, id="id", events=events, initial="well", reason="why"
        )
        return history.with_measurements(self.by_visit(marker=self.marker), time="visit")

    def by_visit(self, **columns: Any) -> pd.DataFrame:
        ids, visits = np.meshgrid(np.arange(self.n), self.visits, indexing="ij")
        return pd.DataFrame(
            {x: y.ravel() for x, y in {"id": ids, "visit": visits, **columns}.items()}
        )


def _outcomes(ill: Floats, dead: Floats) -> list[float]:
    time_ill = np.minimum(dead, TIME) - np.minimum(np.minimum(ill, dead), TIME)
    return [float(np.mean(dead <= TIME)), float(np.mean(time_ill))]


def _by_marker(people: People) -> dict[str, Floats]:
    """The treated stop when the marker is high, and the others start when it is low."""
    slope = np.where(people.arm, 0.8, -0.5)[:, None]
    return {"switch": people.first_event(0.15 * np.exp(slope * people.marker))}


def _by_marker_and_x(people: People) -> dict[str, Floats]:
    slope = np.where(people.arm, 0.8, -0.5)[:, None]
    rates = 0.15 * np.exp(slope * people.marker + 0.4 * people.x[:, None])
    return {"switch": people.first_event(rates)}


def _at_visits(people: People) -> dict[str, Floats]:
    """They switch at the visit that finds the marker, but not at the first."""
    slope = np.where(people.arm, 0.8, -0.5)[:, None]
    rates = 0.25 * np.exp(slope * people.marker)
    return {"switch": np.floor(people.first_event(rates, after=people.step))}


def _in_opposite_ways(people: People) -> dict[str, Floats]:
    """Those with a high x switch early, and those with a low x move away late."""
    x, is_early = people.x[:, None], people.visits < 1
    return {
        "switch": people.first_event(np.where(is_early, 0.4, 0.02) * np.exp(0.9 * x)),
        "moved": people.first_event(np.where(is_early, 0.01, 0.15) * np.exp(-0.9 * x)),
    }


def _at_random(people: People) -> dict[str, Floats]:
    rates = np.full(people.marker.shape, 0.1)
    return {reason: people.first_event(rates) for reason in ("switch", "moved")}


@dataclass(frozen=True)
class Design:
    name: str
    leaving: Callable[[People], dict[str, Floats]]
    model: dict[str, Any]
    step: float = 0.5
    confounded: bool = False
    adjust: str | None = None

    def truth(self, n: int) -> Floats:
        """Return each outcome's mean in the treated, and its difference."""
        people = People(n, self.step, self.confounded, np.random.default_rng(0))
        untreated, treated = (np.array(_outcomes(*people.paths(arm))) for arm in (0, 1))
        return np.column_stack([treated, treated - untreated]).ravel()

    def history(self, random: np.random.Generator) -> pseudo.History:
        people = People(N, self.step, self.confounded, random)
        times = self.leaving(people)
        columns = {reason: np.where(np.isinf(x), np.nan, x) for reason, x in times.items()}
        history = people.history(*people.paths(people.arm[:, None]), **columns)
        for reason in times:
            history = history.censor(reason, reason=reason)
        return history

    def effects(self, history: pseudo.History, check: bool, **options: Any) -> Floats:
        options = {"method": "infinitesimal", **options}
        po = pseudo.observations(history, OUTCOMES, TIME, threads=1, **options)
        return _rows(pseudo.compare(po, "arm", adjust=self.adjust, check=check))


def _rows(comparison: pseudo.Comparison) -> Floats:
    """Return the rows of `Design.truth`, with the columns estimate, se, lower and upper."""
    rows = comparison.to_frame().query("level == 1 and contrast != 'ratio'")
    return np.asarray(rows[["estimate", "se", "lower", "upper"]], dtype=float)


DESIGNS = [
    Design("A marker, and a closing date", _by_marker, MARKER),
    Design(
        "The same, confounded",
        _by_marker_and_x,
        {"by": "arm", "censoring": {"switch": "marker + x"}},
        confounded=True,
        adjust="x",
    ),
    Design(
        "Two opposite reasons",
        _in_opposite_ways,
        {"censoring": {"switch": "x", "moved": "x"}},
        adjust="x",
    ),
    Design("Yearly visits", _at_visits, MARKER, step=1.0),
]
INDEPENDENT = Design("Independent", _at_random, {}, confounded=True, adjust="x")


def _advice(messages: list[str]) -> dict[str, Any] | None:
    """Return the arguments that a warning of dependent censoring gives, as they are written."""
    for message in messages:
        if found := re.search(r"^Censoring.* depends.*? Pass (.*?) to observations", message):
            return dict(eval(f"dict({found[1]})"))
    return None


def _run(design: Design, random: np.random.Generator) -> Floats:
    """Return the plain, the advised and the rightly modelled effects, and whether it warned."""
    history = design.history(random)
    plain, messages = with_messages(partial(design.effects, history, True))
    advised, warned = plain, _advice(messages) is not None
    for _ in range(_MOST_ROUNDS):
        if (options := _advice(messages)) is not None:
            advised, messages = with_messages(partial(design.effects, history, True, **options))
    right = design.effects(history, False, **design.model)
    return np.array([plain, advised, right, np.full(plain.shape, warned)])


def _warns(random: np.random.Generator) -> bool:
    return bool(with_messages(partial(INDEPENDENT.effects, INDEPENDENT.history(random), True))[1])


def _truncated(random: np.random.Generator) -> Floats:
    """Take the weights each tenth of a year, and cut them at their 99th percentile."""
    design = DESIGNS[0]
    history = design.history(random)
    po = pseudo.observations(history, OUTCOMES, TIME, method="infinitesimal", **design.model)
    assert po.censoring_model is not None
    weights = po.censoring_model.weights(np.arange(0, TIME, 0.1))[["id", "at", "weight"]]
    weights["weight"] = weights["weight"].clip(upper=weights["weight"].quantile(0.99))
    history = history.with_measurements(weights, time="at")
    return design.effects(history, False, by="arm", censoring_weights="weight")


def _started(people: People, strategy: int | None = None) -> Any:
    """Tell by [person, visit] who is treated. Strategy 1 starts all by the second visit."""
    chances = 1 / (1 + np.exp(1 - 0.8 * people.marker))
    starts = people.random.random(chances.shape) < chances
    starts[:, 1] |= strategy == 1
    return np.maximum.accumulate(starts, axis=1) & (strategy != 0)


def _grace_truth(n: int) -> Floats:
    people = People(n, 1.0, False, np.random.default_rng(0))
    never, soon = (np.array(_outcomes(*people.paths(_started(people, x)))) for x in (0, 1))
    return np.column_stack([soon, soon - never]).ravel()


def _cloned(random: np.random.Generator) -> Floats:
    """Compare starting by the second yearly visit with never starting, with logistic weights."""
    import statsmodels.formula.api as smf

    people = People(N, 1.0, False, random)
    treated = _started(people)
    ill, dead = people.paths(treated)
    stop = np.minimum(dead, random.uniform(2, END, N))
    was_treated = np.column_stack([np.zeros(N, dtype=bool), treated[:, :-1]])
    visits = people.by_visit(marker=people.marker, starts=1 * treated, was_treated=was_treated)
    visits = visits[~visits["was_treated"] & (visits["visit"] < stop[visits["id"]])]
    chance = smf.logit("starts ~ marker", visits).fit(disp=False).predict(visits)

    never = visits.assign(weight=(1 / (1 - chance)).groupby(visits["id"]).cumprod())
    soon = visits.assign(id=visits["id"] + N, weight=(1 / chance).where(visits["visit"] == 1, 1))
    weights = pd.concat([never, soon[soon["visit"] <= 1]])[["id", "visit", "weight"]]
    start = np.where(treated.any(axis=1), treated.argmax(axis=1), np.nan)
    data = pd.DataFrame({"person": np.arange(N), "stop": stop, "dead": dead == stop})
    data["ill"] = np.where(ill < stop, ill, np.nan)
    clones = pd.concat(
        [
            data.assign(arm=0, leaves=start),
            data.assign(arm=1, leaves=np.where(start <= 1, np.nan, 1)),
        ]
    ).assign(id=np.arange(2 * N))

    events: dict[str, Any] = {"ill": "ill", "dead": ("stop", "dead")}
    history = pseudo.History.from_wide(clones, id="id", events=events, initial="well")
    history = history.censor("leaves", reason="deviates").with_measurements(weights, time="visit")
    po = pseudo.observations(
        history, OUTCOMES, TIME, by="arm", censoring_weights="weight", method="infinitesimal"
    )
    return _rows(pseudo.compare(po, "arm", cluster="person"))


ESTIMATES = [f"{outcome}: {what}" for outcome in OUTCOMES for what in ("treated", "difference")]


def _judged(runs: Floats, truth: float) -> list[str]:
    """Return the bias in standard errors, and the coverage, from runs by [run, column]."""
    covered = (runs[:, 2] <= truth) & (truth <= runs[:, 3])
    return [f"{np.mean(runs[:, 0] - truth) / runs[:, 1].mean():.2f}", f"{100 * covered.mean():.1f}"]


def study(plan: Plan) -> str:
    n_true, rows = 10_000 if plan.quick else 2_000_000, []
    for design in DESIGNS:
        runs, truth = plan.repeat(partial(_run, design), RUNS, design.name), design.truth(n_true)
        for k, name in enumerate(ESTIMATES):
            plain, advised, right = (_judged(runs[:, way, k], truth[k]) for way in range(3))
            warned = f"{100 * runs[:, 3, 0, 0].mean():.1f}"
            rows.append([design.name, name, f"{truth[k]:.3f}", *plain, warned, *advised, *right])
    header = ["Design", "Estimate", "Truth", "Plain: bias", "covers", "warned"]
    tables = [table([*header, "Advised: bias", "covers", "Right model: bias", "covers"], rows)]

    rows = []
    recipes = {
        "Truncation": (_truncated, DESIGNS[0].truth(n_true)),
        "Cloning": (_cloned, _grace_truth(n_true)),
    }
    for recipe, (run, truth) in recipes.items():
        runs = plan.repeat(run, RUNS, recipe)
        rows += [
            [recipe, x, f"{truth[k]:.3f}", *_judged(runs[:, k], truth[k])]
            for k, x in enumerate(ESTIMATES)
        ]
    tables.append(table(["Recipe", "Estimate", "Truth", "Bias", "Covers"], rows))
    warned = shown(mean(plan.repeat(_warns, RUNS, INDEPENDENT.name)), 1, 100)
    return "\n".join(
        [*tables, f"Under independent censoring, {warned} percent of the runs warn.\n"]
    )
