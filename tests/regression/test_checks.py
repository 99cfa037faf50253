"""A fit that is not to be trusted says so."""

import numpy as np
import pandas as pd
import pytest
from cohorts import (
    A,
)

import pseudo


def test_late_entry_is_warned_of():
    data = pd.DataFrame(A).assign(entry=[0, 0, 1, 0, 0])
    history = pseudo.History.from_survival(data, time="time", event="event", entry="entry")
    po = pseudo.observations(history, pseudo.survival(), 3)
    for given in (po, po.to_long(), po.assign()):
        with pytest.warns(pseudo.LateEntryWarning):
            pseudo.glm("pseudo ~ 1", given)


@pytest.mark.parametrize("cov_type", ["robust", "hc3", "corrected", "bootstrap"])
def test_a_time_in_the_wrong_unit_gives_no_test(lung_history, cov_type):
    po = pseudo.observations(lung_history, pseudo.survival(), [1, 365])
    with pytest.warns(pseudo.DataWarning, match=r"does not vary .* 'C\(at\)\[1\]:sex'"):
        fit = pseudo.glm("pseudo ~ 0 + C(at) + C(at):sex", po, cov_type=cov_type, replicates=20)
    assert fit.pvalues.isna().tolist() == [True, False, True, False]
    assert np.isnan(fit.t_test("C(at)[1]:sex").pvalue)
    assert fit.summary().table["p"].tolist()[::2] == ["", ""]


def test_a_category_of_one_subject_is_warned_of():
    data = pd.DataFrame({"y": [0, 1, 0, 1, 1, 0], "g": ["a", "a", "b", "b", "b", "c"], "w": 2})
    with pytest.warns(pseudo.DataWarning, match="only one subject or row has 'c'"):
        pseudo.glm("y ~ g", data)
    assert pseudo.glm("y ~ g", data, weights="w").nobs == 6
