"""Trials with permuted blocks within strata, tests at a margin, and effects in the overlap.

Death is exponential, so the truths are sums over the strata of integrals over a normal covariate.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pseudo

from .runs import Floats, Plan, table, with_warnings

RUNS, TIME = 1_000, 3.0
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(60)


def _time_alive(rate: Any) -> Any:
    return -np.expm1(-rate * TIME) / rate


def _values(
    data: pd.DataFrame, rate: Any, random: np.random.Generator
) -> pseudo.PseudoObservations:
    death, leaves = random.exponential(1 / rate), random.uniform(1, 9, len(data))
    data = data.assign(time=np.minimum(death, leaves), died=death <= leaves)
    history = pseudo.History.from_survival(data, time="time", event="died")
    return pseudo.observations(history, pseudo.restricted_mean(), TIME, method="infinitesimal")


def _difference(result: pseudo.Comparison, truth: float) -> list[float]:
    """Return the first difference's error, its standard error, and whether it is covered."""
    row = result.to_frame().query("contrast == 'difference'").iloc[0]
    return [row["estimate"] - truth, row["se"], row["lower"] <= truth <= row["upper"]]


@dataclass(frozen=True)
class Trial:
    n: int
    n_centres: int
    spread: float  # of the centres' log rates
    block: tuple[int, ...] = (0, 0, 1, 1)

    def rate(self, centre: Any, x: Any, arm: Any) -> Any:
        of_centre = self.spread * np.sqrt(3) * np.linspace(-1, 1, self.n_centres)[centre]
        return 0.3 * np.exp(of_centre + 0.5 * x - 0.3 * arm)

    @cached_property
    def truth(self) -> float:
        centres = np.arange(self.n_centres)[:, None]
        treated, control = (_time_alive(self.rate(centres, _NODES, arm)) for arm in (1, 0))
        return float(np.average((treated - control).mean(axis=0), weights=_MASSES))

    def run(self, random: np.random.Generator) -> list[float]:
        centre = np.sort(random.integers(0, self.n_centres, self.n))
        blocks = random.permuted(np.tile(self.block, (self.n_centres, self.n, 1)), axis=2)
        place = np.arange(self.n) - np.searchsorted(centre, centre)
        data = pd.DataFrame({"centre": centre, "x": random.normal(size=self.n)})
        data["arm"] = blocks.reshape(self.n_centres, -1)[centre, place]
        po = _values(data, self.rate(centre, data["x"], data["arm"]), random)

        compare = partial(pseudo.compare, po, "arm", check=False)
        plain = compare(randomized="centre")
        at_margin = plain.test(self.truth).query("hypothesis == 'beyond margin'")["p_value"].iloc[0]
        results = compare(), plain, compare(randomized="centre", adjust="x")
        return [
            *(x for result in results for x in _difference(result, self.truth)),
            at_margin < 0.025,
        ]


TRIALS = [
    Trial(100, 4, 0.8),
    Trial(100, 50, 0.8),
    Trial(300, 50, 0.8),
    Trial(300, 50, 0.0),
    Trial(300, 20, 0.8, (0, 1, 1)),
    Trial(300, 20, 0.8, (0, 1, 2)),
    Trial(1_000, 8, 0.8),
    Trial(1_000, 50, 0.8),
]
METHODS = ("weighting", "regression", "doubly_robust")


def _cohort_rate(is_frail: Any, arm: Any) -> Any:
    """The treatment helps the frail alone."""
    return 0.1 + 0.6 * is_frail * (1 - 0.6 * arm)


def _overlap(n: int, slope: float, random: np.random.Generator) -> list[float]:
    """The chance of being frail is linear in tanh(x), and so then is the time alive."""
    x = random.normal(size=n)
    data = pd.DataFrame({"x": x, "arm": 1 * (random.random(n) < expit(slope * x - 0.7))})
    is_frail = random.random(n) < (1 + np.tanh(x)) / 2
    po = _values(data, _cohort_rate(is_frail, data["arm"]), random)

    propensity = expit(slope * _NODES - 0.7)
    frail = np.average((1 + np.tanh(_NODES)) / 2, weights=_MASSES * propensity * (1 - propensity))
    truth = frail * (_time_alive(_cohort_rate(1, 1)) - _time_alive(_cohort_rate(1, 0)))
    compare = partial(
        pseudo.compare,
        po,
        "arm",
        adjust="np.tanh(x)",
        propensity="x",
        target="overlap",
        check=False,
    )
    told = [with_warnings(partial(compare, method=method)) for method in METHODS]
    return [x for result, warns in told for x in (*_difference(result, truth), warns)]


def _bias(runs: Floats) -> str:
    return f"{runs[:, 0].mean() / runs[:, 0].std():z.2f}"


def _percent(shares: Floats) -> str:
    return f"{100 * shares.mean():.1f}"


def study(plan: Plan) -> str:
    of_trials = []
    for trial in TRIALS:
        runs = plan.repeat(trial.run, RUNS, str(trial))
        ignored, *allowed = np.split(runs[:, :9], 3, axis=1)
        arms = ":".join(map(str, np.bincount(trial.block)))
        row = [f"{trial.n:,}", trial.n_centres, "yes" if trial.spread else "no", arms]
        row.append(_percent(ignored[:, 2]))
        for x in allowed:
            row += [_percent(x[:, 2]), f"{x[:, 1].mean() / ignored[:, 1].mean():.2f}"]
        of_trials.append([*row, _bias(allowed[1]), _percent(runs[:, 9])])

    of_cohorts = []
    for n, slope in ((300, 1.0), (1_000, 3.0)):
        runs = plan.repeat(partial(_overlap, n, slope), 3 * RUNS, f"overlap {n}")
        for method, x in zip(METHODS, np.split(runs, len(METHODS), axis=1), strict=True):
            of_cohorts.append([f"{n:,}", slope, method, _bias(x), *map(_percent, x.T[2:])])

    headings = ["Patients", "Centres", "Prognostic", "Block", "Strata ignored: covers"]
    headings += ["Allowed for: covers", "length", "With `adjust`: covers", "length", "bias"]
    return "\n".join(
        [
            table([*headings, "Rejects at the margin"], of_trials),
            table(["Subjects", "Slope", "Method", "Bias", "Covers", "Warns"], of_cohorts),
        ]
    )
