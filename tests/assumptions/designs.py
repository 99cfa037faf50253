"""Cohorts with a known truth, and following a warning's remedy as it is printed."""

import re

import numpy as np
import pandas as pd

import pseudo


def risk(rate, time):
    return 1 - np.exp(-rate * time)


def followed(death, censoring, **columns):
    return pd.DataFrame({"t": np.minimum(death, censoring), "e": death <= censoring, **columns})


def history_of(data, **options):
    return pseudo.History.from_survival(data, time="t", event="e", **options)


def risks(data, at, **options):
    return pseudo.observations(history_of(data), pseudo.failure(), at, **options)


def unequal_drop_out(n=6000, seed=0, **columns):
    """A trial with no effect. The control arm drops out five times as fast."""
    random = np.random.default_rng(seed)
    arm, ill = random.integers(0, 2, n), (random.random(n) < 0.3).astype(int)
    death = random.exponential(1 / np.where(ill, 0.4, 0.06))
    leaves = random.exponential(1 / np.where(arm, 0.05, 0.25))
    return followed(death, leaves, arm=arm, ill=ill, **columns)


def remedy(message, data, history, **names):
    """Return the history and the arguments of `observations` that a message advises."""
    names |= {"data": data, "covariates": data, "history": history, "pd": pd, "np": np}
    if subset := re.search(r"history\.subset\(.*?\)(?=\.( |$))", str(message)):
        history = eval(subset[0], names)
    arguments = re.search(r"Pass (.*) to observations", str(message))
    return history, eval(f"dict({arguments[1]})", names) if arguments else {}


def move(message):
    """Return from what, and to what, a warning says that an estimate would move."""
    return tuple(map(float, re.search(r"from (\S+) to about (\S+),", str(message)).groups()))
