"""The multinomial model of the next state."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import close, multistate

import pseudo

RATES = {
    ("a", "b"): 0.5,
    ("a", "c"): 0.5,
    ("c", "b"): 1.0,
    ("b", "a"): lambda d: 0.5 * np.exp(0.5 * d["z"]),
    ("b", "c"): lambda d: 0.4 * (1 + (d["previous"] == "c")),
    ("b", "dead"): 0.4,
}


@pytest.fixture(scope="module")
def stays():
    covariates = {"z": np.random.default_rng(0).normal(size=70)}
    stays = pseudo.simulate(70, RATES, covariates=covariates, censoring=0.05, seed=1)
    return stays.assign(came=stays.groupby("id")["from"].shift())


def peer(stays, columns, **options):
    rows = stays[(stays["from"] == "b") & (stays["to"] != "b")]
    rows = rows.assign(one=1.0, from_c=1.0 * (rows["came"] == "c"))
    if options:
        options["cov_kwds"] = {"groups": rows["id"], "use_correction": False}
    model = sm.MNLogit(
        rows["to"].map({"a": 0, "c": 1, "dead": 2}).astype(int), rows[["one", *columns]]
    )
    return model.fit(disp=False, tol=1e-12, **options), rows


def flat(fit):
    return fit.params.to_numpy().T.ravel()


def test_estimates_are_statsmodels_and_errors_are_refits(stays):
    fit = pseudo.next_state(multistate(stays), "z + time + previous", current="b")
    whole, rows = peer(stays, ["z", "stop", "from_c"])
    close(fit.params, flat(whole), 1e-8)
    ids = rows["id"].unique()
    refits = [flat(peer(stays[stays["id"] != i], ["z", "stop", "from_c"])[0]) for i in ids]
    close(fit.cov_params(), np.cov(np.transpose(refits), bias=True) * (len(ids) - 1), 1e-8)
    close(fit.odds_ratios()["estimate"], np.exp(flat(whole)), 1e-8)
    close(fit.predict(), whole.predict(), 1e-8)
    assert fit.nobs == len(rows)


def test_one_previous_state_and_the_sandwich(stays):
    fit = pseudo.next_state(multistate(stays), "z", current="b", previous="a", cov_type="robust")
    whole, rows = peer(stays[stays["came"] == "a"], ["z"], cov_type="cluster")
    g = rows["id"].nunique()
    close(fit.params, flat(whole), 1e-8)
    close(fit.cov_params(), whole.cov_params() * g / (g - 1), 1e-8)


def test_predicted_probabilities_have_delta_method_errors(stays):
    fit = pseudo.next_state(multistate(stays), "z", current="b", reference="dead")

    def probabilities(b):
        odds = np.exp([0, b[0] + 0.7 * b[1], b[2] + 0.7 * b[3]])
        return odds / odds.sum()

    b = fit.params.to_numpy()
    slopes = np.array(
        [(probabilities(b + h) - probabilities(b - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    )
    table = fit.predict_interval({"z": [0.7]})
    assert table["to_state"].tolist() == ["dead", "a", "c"]
    close(table["estimate"], probabilities(b))
    close(table["se"] ** 2, np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes))


@pytest.mark.parametrize("cov_type", ["jackknife", "robust"])
def test_frequency_weights_are_repeated_subjects(stays, cov_type):
    stays = stays.assign(w=1 + stays["id"] % 2)
    again = stays[stays["w"] == 2].assign(id=lambda d: -d["id"])
    weighted, repeated = (
        pseudo.next_state(history, "z", current="b", cov_type=cov_type).to_frame()
        for history in (multistate(stays, weights="w"), multistate(pd.concat([stays, again])))
    )
    pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-8)


def test_a_rare_destination_is_named_and_can_be_excluded(stays):
    rare = stays.astype({"from": str, "to": str})
    rare.loc[rare.index[rare["to"] == "dead"][0], "to"] = "lost"
    with pytest.raises(pseudo.ConvergenceError, match=r"'lost', with 1 transition.*exclude='lost'"):
        pseudo.next_state(multistate(rare), "previous", current="b")
    fit = pseudo.next_state(multistate(rare), "z", current="b", exclude="lost")
    close(fit.params, flat(peer(rare[rare["to"] != "lost"], ["z"])[0]), 1e-8)
