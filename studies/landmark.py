"""The three designs of Putter and Spitoni (2018), for estimators of transition probabilities.

Truths are proportions among uncensored paths of the same generator. Pepe's and Titman's
estimators go without coverage, since a bootstrap in every run would cost a hundred times as much.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pseudo
from pseudo._base.types import TransitionMethod

from .runs import Floats, Plan, history, mean, rmse, table

RUNS = 5_000


@dataclass(frozen=True)
class Process:
    """Arguments of `simulate`, and the probabilities from `sources` to `targets` to estimate."""

    name: str
    model: dict[str, Any]
    sources: list[int]
    targets: list[int]
    times: tuple[float, float] | None = (5.0, 15.0)  # None: percentiles 15 and 45 of absorption


def irreversible() -> Iterator[Process]:
    rates = {(1, 2): 0.12, (1, 3): 0.03, (2, 3): 0.1}
    # This reading, unlike the paper's wording, gives the paper's truth and bias.
    milder_if_ill_by_4 = {**rates, (2, 3): lambda d: np.where(d["start"] <= 4, 0.05, 0.1)}
    yield Process("Markov", {"rates": rates}, [1], [2], None)
    yield Process("frailty", {"rates": rates, "frailty": 2.0}, [1], [2], None)
    yield Process("non-Markov", {"rates": milder_if_ill_by_4}, [1], [2], None)


def renewal() -> Iterator[Process]:
    """Weibull sojourns, with the means and the destinations of the Markov model."""
    markov, leaving = {(1, 2): 0.12, (1, 3): 0.03, (2, 3): 0.09, (2, 1): 0.06}, 0.15
    for second, first in product((1.0, 0.5), (1.0, 1.5)):
        shape = {key: (first, second)[key[0] - 1] for key in markov}
        rates = {
            key: leaving * math.gamma(1 + 1 / shape[key]) * (rate / leaving) ** (1 / shape[key])
            for key, rate in markov.items()
        }
        yield Process(
            f"shapes {first:g}, {second:g}", {"rates": rates, "shape": shape}, [1, 2], [1]
        )


def four_states() -> Iterator[Process]:
    rates = {(1, 2): 0.2, (2, 3): 0.2, (2, 1): 0.1, (3, 2): 0.1}
    rates |= {(1, 4): 0.06, (2, 4): 0.09, (3, 4): 0.12}
    for frailty in (0, 1, 2):
        yield Process(f"frailty {frailty}", {"rates": rates, "frailty": frailty}, [1, 2], [1, 2])


def _states_at(stays: pd.DataFrame, time: float, n: int) -> Floats:
    """Return each subject's state, or 0 if it is absorbed."""
    holding = stays[(stays["start"] <= time) & (time < stays["stop"])]
    states = np.zeros(n)
    states[holding["id"] - 1] = holding["from"].astype(int)
    return states


def truth(process: Process, n: int) -> tuple[tuple[float, float], list[tuple[float, float]]]:
    """Return the two times, and each probability with its Monte Carlo error."""
    stays = pseudo.simulate(n, **process.model, end=40, seed=0)
    s, t = process.times or np.quantile(stays.groupby("id")["stop"].max(), [0.15, 0.45])
    before, after = _states_at(stays, s, n), _states_at(stays, t, n)
    pairs = product(process.sources, process.targets)
    return (s, t), [mean(after[before == h] == k) for h, k in pairs]


def run(
    process: Process,
    times: tuple[float, float],
    n: int,
    censoring: str,
    methods: list[TransitionMethod],
    random: np.random.Generator,
) -> list[Floats]:
    """Return estimate, lower and upper, by method and probability."""
    end = random.uniform(5, 40, n) if censoring == "uniform" else random.exponential(25, n)
    data = history(pseudo.simulate(n, **process.model, end=end, seed=random))
    options: dict[str, Any] = {
        "from_states": [[state] for state in process.sources],
        "to_states": [[state] for state in process.targets],
        "replicates": 0,
    }
    results = (pseudo.transition_probabilities(data, *times, method=m, **options) for m in methods)
    return [result.to_frame()[["estimate", "lower", "upper"]].to_numpy() for result in results]


def design(
    plan: Plan,
    processes: Iterator[Process],
    samples: list[tuple[str, int]],
    methods: list[TransitionMethod],
) -> str:
    rows, errors = [], []
    for process in processes:
        times, truths = truth(process, 20_000 if plan.quick else 8_000_000)
        for censoring, n in samples:
            name = f"{process.name}, {censoring}, {n}"
            results = plan.repeat(partial(run, process, times, n, censoring, methods), RUNS, name)
            for place, (h, k) in enumerate(product(process.sources, process.targets)):
                true, cells = truths[place][0], []
                for estimate, lower, upper in results[:, :, place].transpose(1, 2, 0):
                    figures = [mean(estimate - true), rmse(estimate - true)]
                    cell = f"{100 * figures[0][0]:.2f} / {100 * figures[1][0]:.2f}"
                    covered = mean((lower <= true) & (true <= upper))
                    cells.append(
                        cell + f" / {100 * covered[0]:.1f}" * int(np.isfinite(lower).all())
                    )
                    errors.append([truths[place][1], figures[0][1], figures[1][1], covered[1]])
                label = f"P{h}{k}({times[0]:.3g}, {times[1]:.3g})"
                rows.append([name, label, f"{100 * true:.2f}", *cells])
    largest = "truth {:.2f}, bias {:.2f}, RMSE {:.2f}, coverage {:.1f}"
    return table(["Process, censoring, n", "Target", "Truth", *methods], rows) + (
        f"\nLargest Monte Carlo errors: {largest.format(*100 * np.max(errors, axis=0))}.\n"
    )


def study(plan: Plan) -> str:
    uniform = [("uniform", 200), ("uniform", 500)]
    both = [*uniform, ("exponential", 200), ("exponential", 500)]
    methods: list[TransitionMethod] = ["markov", "landmark", "titman"]
    return "\n".join(
        [
            design(plan, irreversible(), both, [*methods, "pepe"]),
            design(plan, renewal(), uniform, methods),
            design(plan, four_states(), uniform[1:], methods),
        ]
    )
