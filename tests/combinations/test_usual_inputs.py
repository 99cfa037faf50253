"""The kinds of input that users of other packages bring."""

import warnings

import matplotlib
import matplotlib.pyplot
import numpy as np
import pandas as pd
import pytest

import pseudo
from pseudo import History

matplotlib.use("Agg")


def told(call):
    """Return the result, or None if it is refused, and what the package said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, said = call(), []
        except pseudo.DataError as error:
            result, said = None, [str(error)]
    said += [str(x.message) for x in caught if issubclass(x.category, pseudo.PseudoWarning)]
    return result, said


def admissions(days_in_hospital, n=400, seed=2):
    """Everybody is followed for a year. The rows are the spells at home."""
    random, rows = np.random.default_rng(seed), []
    for person in range(n):
        arm, start = person % 2, 0.0
        while start < 365:
            stop = start + random.exponential(60)
            rows.append((person, arm, start, min(stop, 365), stop < 365))
            start = stop + days_in_hospital[arm]
    return pd.DataFrame(rows, columns=["id", "arm", "start", "stop", "admitted"])


def read_admissions(data):
    return History.from_recurrent(data, id="id", start="start", stop="stop", event="admitted")


def test_a_mean_count_is_the_plain_average_or_warns_when_each_gap_follows_an_event():
    """Time in hospital is known to be free of admissions, so it is no random loss of follow-up."""
    data = admissions([30, 30])
    right = (data["admitted"] & (data["stop"] <= 360)).sum() / data["id"].nunique()
    result, said = told(lambda: pseudo.estimate(read_admissions(data), pseudo.mean_count(), 360))
    assert said or result.to_frame()["estimate"].iloc[0] == pytest.approx(right, rel=0.02)
