"""Weights give what the rows that they stand for give."""

import numpy as np
import pandas as pd
import pytest

import pseudo


def test_equal_sampling_weights_test_a_separating_term_as_no_weights_do():
    """The only two who are lost are in one arm, which is little evidence."""
    data = pd.DataFrame({"time": np.arange(1.0, 41), "died": 1, "arm": [0, 1] * 20, "w": 3.0})
    data.loc[[4, 10], "died"] = 0

    def chi2(**options):
        history = pseudo.History.from_survival(data, time="time", event="died", **options)
        return pseudo.check_censoring(history, "arm").to_frame()["chi2"][0]

    assert chi2(weights="w", weight_type="sampling") == pytest.approx(chi2(), rel=1e-6)
