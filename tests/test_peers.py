"""Against what the R peers answer, at the tolerances that come with their answers."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close, multistate

import pseudo


def match(history, expected, **options):
    assert len(expected)
    for (label, at), part in expected.groupby(["outcome", "at"]):
        kind, *states = label.split()
        found = pseudo.observations(history, getattr(pseudo, kind)(*states), at, **options)
        scale = at if kind in ("restricted_mean", "time_lost", "length_of_stay") else 1
        actual = found.to_numpy()[part["subject"] - 1, 0, 0]
        np.testing.assert_allclose(actual, part["pseudo"], rtol=0, atol=1e-9 * scale)


def test_bmt_jackknife(shared, bmt):
    match(bmt, shared("reference/bmt_jackknife.csv"))


def test_ebmt4_infinitesimal(shared):
    history = multistate(shared("data/ebmt4_episodes.csv"))
    match(history, shared("reference/ebmt4_infinitesimal.csv"), method="infinitesimal")


def test_recurrent_jackknife(shared):
    data = shared("data/recurrent.csv")
    history = pseudo.History.from_recurrent(
        data, id="id", start="start", stop="stop", event=data.status == 1, terminal=data.status == 2
    )
    match(history, shared("reference/recurrent_jackknife.csv"))


def test_the_data_sets_are_the_papers(shared):
    pd.testing.assert_frame_equal(pseudo.datasets.bmt(), shared("data/bmt.csv"))
    ours = pseudo.datasets.ebmt4()
    ours = ours.assign(**{name: ours[name].cat.codes + 1 for name in ("from", "to")})
    pd.testing.assert_frame_equal(ours, shared("data/ebmt4_episodes.csv"), check_dtype=False)


@pytest.mark.parametrize("variance", ["infinitesimal", "greenwood"])
def test_ebmt4_estimates(shared, variance):
    whole = multistate(shared("data/ebmt4_episodes.csv"))
    for (time, source, state), part in shared("reference/ebmt4_estimates.csv").groupby(
        ["landmark", "from", "state"]
    ):
        history = whole.landmark(time, source) if time else whole
        found = pseudo.estimate(history, pseudo.occupation(state), part["at"], variance=variance)
        direct = pseudo.transition_probabilities(
            whole, time, part["at"], from_states=source, to_states=state, variance=variance
        )
        for table in (found.to_frame(), direct.to_frame()):
            close(table[["estimate", "se"]], part[["estimate", f"se_{variance}"]])


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
def test_bmt_gee(shared, bmt, correlation):
    expected = (
        shared("reference/bmt_gee.csv").query("correlation == @correlation").set_index("term")
    )
    po = pseudo.observations(bmt, pseudo.failure(), [280, 105, 530])
    fit = pseudo.glm(
        "pseudo ~ C(at) + fab + age", po, link="cloglog", cov_type="hc0", correlation=correlation
    )
    found = fit.to_frame().set_index("term").loc[expected.index, ["estimate", "se"]]
    tolerance = 1e-6 if correlation == "independence" else 1e-3
    np.testing.assert_allclose(found, expected[["estimate", "se"]], rtol=tolerance)


@pytest.mark.parametrize(
    ("cov_type", "tolerance"), [("hc0", 1e-4), ("hc3", 1e-4), ("corrected", 5e-3)]
)
def test_tie_free_variances(shared, cov_type, tolerance):
    history = pseudo.History.from_competing_risks(
        shared("data/tie_free.csv"), time="time", event="cause"
    )
    po = pseudo.observations(history, pseudo.cumulative_incidence(1), 1)
    for link, expected in shared("reference/tie_free_variances.csv").groupby("link"):
        fit = pseudo.glm("pseudo ~ x + z", po, link=link, cov_type=cov_type)
        np.testing.assert_allclose(fit.params, expected["estimate"], rtol=1e-4)
        np.testing.assert_allclose(fit.bse, expected[f"se_{cov_type}"], rtol=tolerance)
