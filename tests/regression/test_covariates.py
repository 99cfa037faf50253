"""Offsets, and covariates and weights that come after the pseudo-observations."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from cohorts import close, illness_death, multistate
from marks import few_events, small_sample

import pseudo
from pseudo import glm

STAYS = illness_death(300).assign(id=lambda d: d["id"] * 7)
PO = pseudo.observations(multistate(STAYS), pseudo.length_of_stay("ill"), [1, 2])
RANDOM = np.random.default_rng(0)
LATER = pd.DataFrame(
    {"id": STAYS["id"].unique(), "z": RANDOM.normal(size=300), "w": RANDOM.uniform(1, 3, 300)}
)
LATER["site"] = np.arange(300) % 30


def test_an_offset_has_the_coefficient_one():
    fit, long = glm("pseudo ~ x + offset(np.log(at)) + offset(z / 9)", PO, link="log"), PO.to_long()
    family = sm.families.Gaussian(sm.families.links.Log())
    peer = sm.GLM(
        long["pseudo"],
        sm.add_constant(long["x"]),
        family,
        offset=np.log(long["at"]) + long["z"] / 9,
    )
    close(fit.params, peer.fit(start_params=[-1, 0], tol=1e-14).params, 1e-7)
    close(fit.predict({"x": [0], "at": [3], "z": [9]}), 3 * np.exp(1 + fit.params.iloc[:1]))
    close(fit.standardize("x")["estimate"][3], np.exp(fit.params["x"]))
    with pytest.raises(pseudo.DataError, match=r"offset\(\) belongs"):
        pseudo.check_censoring(multistate(STAYS), "x + offset(z)")


@pytest.mark.parametrize(
    "form",
    [lambda x: x, lambda x: x.set_index("id"), pl.from_pandas, lambda x: x.astype({"id": str})],
)
@pytest.mark.parametrize("cluster", [None, "site"])
def test_covariates_are_matched_by_id(form, cluster):
    some = LATER.sample(200, random_state=0)
    fit = glm("pseudo ~ C(at) + x + z", PO, covariates=form(some), weights="w", cluster=cluster)
    long = PO.to_long().drop(columns="z").merge(some)
    table = glm(
        "pseudo ~ C(at) + x + z", long, weights="w", weight_type="sampling", cluster=cluster or "id"
    )
    close(fit.to_frame().iloc[:, 1:], table.to_frame().iloc[:, 1:])
    assert "100 not in `covariates`" in str(fit)


def test_weights_as_a_series_or_an_array():
    expected = glm("pseudo ~ x", PO, covariates=LATER[["id", "w"]], weights="w").bse
    by_id = LATER.set_index("id")["w"]
    for weights in (by_id.sort_values(), by_id.to_numpy(), STAYS["id"].map(by_id)):
        close(glm("pseudo ~ x", PO, weights=weights).bse, expected)
    with pytest.raises(pseudo.DataError, match="order of the subjects or of `covariates`"):
        glm("pseudo ~ x", PO, covariates=LATER[::-1], weights=by_id.to_numpy())


def test_without_ids_the_index_matches_and_position_never():
    data = pseudo.datasets.bmt()
    history = pseudo.History.from_competing_risks(data, time="time", event="cause")
    po, shuffled = (
        pseudo.observations(history, pseudo.survival(), 500),
        data.sample(frac=1, random_state=0),
    )
    close(glm("pseudo ~ age", po, covariates=shuffled).params, glm("pseudo ~ age", po).params)
    for table in (
        shuffled.reset_index(drop=True),
        data[50:].reset_index(drop=True),
        pl.from_pandas(data),
    ):
        with pytest.raises(pseudo.DataError, match="an `id`"):
            glm("pseudo ~ age", po, covariates=table)
    for table, message in ((LATER.drop(columns="id"), "column 'id'"), (STAYS, "one row for each")):
        with pytest.raises(pseudo.DataError, match=message):
            glm("pseudo ~ z", PO, covariates=table)


@few_events
@small_sample
def test_the_corrected_variance_carries_the_weights_of_the_regression():
    stays = illness_death(40, 2)
    some = pd.DataFrame({"id": np.arange(1, 31), "s": RANDOM.uniform(1, 3, 30)})

    def fit(subject, step, **options):
        weighted = stays.assign(w=1 + step * (stays["id"] == subject))
        history = multistate(weighted, weights="w", weight_type="sampling")
        po = pseudo.observations(history, pseudo.survival(), 1.5, method="infinitesimal")
        return glm("pseudo ~ z", po, covariates=some, weights="s", **options)

    slopes = [(fit(i, 1e-5).params - fit(i, -1e-5).params) / 2e-5 for i in range(1, 41)]
    close(fit(0, 0, cov_type="corrected").bse, np.linalg.norm(slopes, axis=0), 1e-7)


def test_the_bootstrap_carries_them_too():
    some = LATER.assign(w=1.0 * (LATER["site"] < 20))
    options = {"cov_type": "bootstrap", "replicates": 10}
    weighted = glm("pseudo ~ z", PO, covariates=some, weights="w", **options)
    close(weighted.bse, glm("pseudo ~ z", PO, covariates=some[some["w"] > 0], **options).bse)


def test_an_index_that_was_numbered_anew_is_not_trusted():
    data = pseudo.datasets.bmt().assign(
        id=np.arange(137)[::-1], x=lambda d: d["age"].mask(d.index < 9)
    )
    moved = data.sort_values("age").reset_index(drop=True)
    for options, tables in (
        ({}, [moved[["x"]].fillna(0)]),
        ({"id": "id"}, [moved[[]].assign(new=1)]),
    ):
        history = pseudo.History.from_competing_risks(data, time="time", event="cause", **options)
        po = pseudo.observations(history, pseudo.survival(), 500)
        for table in (*tables, moved[["fab"]][:100]):
            with pytest.raises(pseudo.DataError, match="index"):
                glm("pseudo ~ fab", po, covariates=table)
    by_id = data.groupby("id")["age"].first()  # whose index has the same numbers as the table's
    close(
        glm("pseudo ~ fab", po, weights=by_id).params, glm("pseudo ~ fab", po, weights="age").params
    )


def test_the_long_form_at_a_landmark_has_the_covariates_that_glm_uses():
    stays = {
        "id": [1, 1, 2, 3, 3, 4],
        "stop": [1, 6, 7, 1, 4, 8],
        "to": ["ill", "dead", "dead", "ill", "dead", "censor"],
        "age": [50, np.nan, 60, 70, np.nan, 40],
        "site": ["a", " ", "b", "b", None, "a"],
    }
    history = pseudo.History.from_transitions(stays, id="id", stop="stop", to_state="to")
    po = pseudo.observations(history.landmark(2, ["initial", "ill"]), pseudo.occupation("dead"), 6)
    assert po.to_long()["age"].tolist() == [50, 60, 70, 40]
    assert po.to_long()["site"].tolist() == ["a", "b", "b", "a"]
    close(pseudo.glm("pseudo ~ age", po).params, pseudo.glm("pseudo ~ age", po.to_long()).params)
