"""Requests that are too large are refused before any allocation."""

import numpy as np
import pandas as pd
import pytest

import pseudo


def test_limits():
    n = 200_000
    data = pd.DataFrame({"id": range(n), "time": 1, "event": 0})
    with pytest.raises(pseudo.DataError, match=r"limit is 200\. Was an id"):
        pseudo.History.from_competing_risks(data, time="time", event="id")
    history = pseudo.History.from_survival(data, time="time", event="event")
    with pytest.raises(pseudo.DataError, match=r"2,000,000,000 values \(16 GB\)"):
        pseudo.observations(history, pseudo.survival(), np.linspace(0, 1, 10_000))
