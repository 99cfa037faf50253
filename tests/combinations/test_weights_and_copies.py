"""Weights give what the rows that they stand for give."""

import numpy as np
import pandas as pd
import pytest
from hearing import heard

import pseudo


def test_equal_sampling_weights_test_a_separating_term_as_no_weights_do():
    """The only two who are lost are in one arm, which is little evidence."""
    data = pd.DataFrame({"time": np.arange(1.0, 41), "died": 1, "arm": [0, 1] * 20, "w": 3.0})
    data.loc[[4, 10], "died"] = 0

    def chi2(**options):
        history = pseudo.History.from_survival(data, time="time", event="died", **options)
        return pseudo.check_censoring(history, "arm").to_frame()["chi2"][0]

    assert chi2(weights="w", weight_type="sampling") == pytest.approx(chi2(), rel=1e-6)


def test_a_table_of_counts_is_told_of_a_kind_of_whom_nobody_is_followed():
    columns = {
        "time": [1, 2, 6, 1],
        "died": [0, 1, 0, 0],
        "kind": list("aaab"),
        "w": [5, 30, 60, 40],
    }
    history = pseudo.History.from_survival(columns, time="time", event="died", weights="w")
    po = pseudo.observations(history, pseudo.failure(), 5)
    assert (
        "None of the 40 subjects with 'kind' 'b'"
        in heard(lambda: pseudo.glm("pseudo ~ kind", po))[1]
    )
