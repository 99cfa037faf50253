"""Standard errors of curves for subjects who come in clusters."""

import numpy as np
import pytest
from cohorts import censored, close, illness_death, multistate
from scipy import stats

import pseudo


def test_without_censoring_the_interval_is_that_of_the_clusters_means():
    random, centre = np.random.default_rng(10), np.repeat(np.arange(8), 50)
    death = random.exponential(1 / (0.2 * random.gamma(4, 1 / 4, 8)[centre]))
    history, means = censored(death, 4.0, centre=centre), (death <= 3).reshape(8, 50).mean(axis=1)
    found = pseudo.estimate(history, pseudo.failure(), 3, cluster="centre", interval="plain")
    expected = [stats.sem(means), *stats.ttest_1samp(means, 0).confidence_interval()]
    close(found.to_frame()[["se", "lower", "upper"]].iloc[0], expected)
    assert "8 clusters" in repr(found)


def clustered(n=300, **options):
    stays = illness_death(n).assign(site=lambda d: d["id"] ** 2 % 23, w=lambda d: 1 + d["id"] % 3)
    return stays, multistate(stays, **options)


def from_values(po, site):
    """The errors that follow from infinitesimal pseudo-observations."""
    weights = np.ones(len(site)) if po.weights is None else po.weights
    values, shares = po.to_numpy().reshape(len(site), -1), weights / weights.sum()
    sums = [shares[site == k] @ (values - shares @ values)[site == k] for k in np.unique(site)]
    return np.linalg.norm(sums, axis=0) / np.sqrt(1 - np.sum(np.bincount(site, shares) ** 2))


@pytest.mark.parametrize("censoring", [None, "z"])
@pytest.mark.parametrize("kind", [None, "frequency", "sampling"])
def test_the_variance_sums_the_clusters_influences(censoring, kind):
    stays, history = clustered(**({"weights": "w", "weight_type": kind} if kind else {}))
    outcomes = [
        pseudo.occupation("ill"),
        pseudo.cumulative_hazard("well", "ill"),
        pseudo.length_of_stay("ill") / pseudo.restricted_mean(),
    ]
    po = pseudo.observations(history, outcomes, [3, 1], censoring=censoring, method="infinitesimal")
    found = pseudo.estimate(history, outcomes, [3, 1], censoring=censoring, cluster="site")
    close(found.to_frame()["se"], from_values(po, stays.groupby("id")["site"].first().to_numpy()))


def test_transition_probabilities_are_those_of_the_landmark_sample():
    _, history = clustered(600)
    options = {"from_states": "ill", "to_states": "dead", "cluster": "site", "by": "x"}
    landmark, outcome = history.landmark(1, "ill"), pseudo.occupation("dead")
    for at in (3, None):
        expected = pseudo.estimate(landmark, outcome, at, cluster="site", by="x").to_frame()
        found = pseudo.transition_probabilities(history, 1, at, **options).to_frame()
        close(found[["se", "lower", "upper"]], expected[["se", "lower", "upper"]])


def test_the_bootstrap_draws_clusters():
    stays = illness_death(300)
    twins = multistate(
        stays.loc[stays.index.repeat(3)].assign(
            twin=lambda d: d["id"], id=lambda d: 3 * d["id"] + np.arange(len(d)) % 3
        )
    )
    options = {"from_states": "well", "to_states": "ill", "method": "titman"}
    single = pseudo.transition_probabilities(multistate(stays), 1, 2, **options).to_frame()
    found = pseudo.transition_probabilities(twins, 1, 2, cluster="twin", **options).to_frame()
    n = multistate(stays).landmark(1, "well").n_subjects
    close(found["se"], single["se"] * np.sqrt(n / (n - 1)))


def test_subjects_as_clusters_change_nothing_and_what_cannot_be_is_refused():
    _, history = clustered()
    plain, by_id = (pseudo.estimate(history, pseudo.survival(), cluster=x) for x in (None, "id"))
    assert plain.to_frame().equals(by_id.to_frame())
    with pytest.raises(pseudo.DataError, match="only one cluster in the group x=0"):
        pseudo.estimate(history, pseudo.survival(), 2, by="x", cluster="x")
    with pytest.raises(
        pseudo.DataError, match="Greenwood's variance takes subjects as independent"
    ):
        pseudo.estimate(history, pseudo.survival(), 2, cluster="site", variance="greenwood")
