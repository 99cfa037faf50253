"""The test of independent censoring, and its advice."""

import numpy as np
from cohorts import close, illness_death, multistate
from statsmodels.duration.hazard_regression import PHReg

import pseudo


def test_the_cox_model_is_statsmodels():
    stays = illness_death(300, censoring=lambda d: 0.1 * np.exp(0.4 * d["z"]))
    history, last = multistate(stays), stays.groupby("id").tail(1)
    model = pseudo.observations(
        history, pseudo.survival(), [1, 2], censoring="x + z", method="infinitesimal"
    ).censoring_model
    early = PHReg(last["stop"], last[["x", "z"]], (last["to"] != "dead") & (last["stop"] < 2)).fit()
    close(model.to_frame()[["estimate", "se"]].T, [early.params, early.bse], 1e-7)
    peers = [PHReg(last["stop"], last[z], last["to"] != "dead").fit() for z in (["x", "z"], ["x"])]
    assert model.largest_weights["weight"].is_monotonic_increasing
    assert "Largest weights" in repr(model)
    check = pseudo.check_censoring(history, "x + z")
    close(check.to_frame()["chi2"][1], 2 * (peers[0].llf - peers[1].llf), 1e-7)
    assert "censoring='z'" in check.advice
    assert "no evidence" in pseudo.check_censoring(history, "x").advice


def test_the_check_advises_by_for_a_factor(ebmt4):
    assert "by=['year']" in pseudo.check_censoring(ebmt4, "year + match").advice
    assert pseudo.check_censoring(ebmt4, "year", by="year").pvalue == 1
