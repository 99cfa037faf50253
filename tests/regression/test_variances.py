"""The variances that allow for the dependence between pseudo-observations."""

import joblib
import numpy as np
import pandas as pd
import pytest
import reference
from cohorts import as_frame, close, illness_death, multistate, random_cohort
from marks import ends_at_events, small_sample

import pseudo

pytestmark = ends_at_events  # as a random cohort may


@small_sample
def test_corrected_is_the_formula_with_ties_times_and_groups():
    """h1(i) is the derivative, in i's weight, of everybody's weighted infinitesimal values."""
    random, n, times = np.random.default_rng(2), 24, [2, 3]
    cohort = random_cohort(random, n, 3, late=0, gaps=0)
    z, group = random.normal(size=n), np.arange(n) % 2
    frame = as_frame(cohort).assign(z=lambda d: z[d["id"]], g=lambda d: group[d["id"]])
    outcomes = [pseudo.occupation(1), pseudo.length_of_stay(0)]
    po = pseudo.observations(multistate(frame), outcomes, times, by="g")
    fit = pseudo.glm("pseudo ~ C(outcome) + at + z", po, cov_type="corrected")

    def infinitesimal(weights):
        result = np.empty((n, 2, 2))
        for g in (0, 1):
            result[g::2] = reference.infinitesimal(
                cohort[g::2], weights[g::2], 3, times, lambda c, _: [c["p"][1], c["los"][0]]
            )
        return result.ravel()

    long = po.to_long()
    x = np.column_stack([np.ones(4 * n), long["outcome"].cat.codes, long["at"], long["z"]])
    own = (x * fit.resid.to_numpy()[:, None]).reshape(n, 4, 4).sum(axis=1)
    second = np.array(
        [x.T @ (infinitesimal(1 + h) - infinitesimal(1 - h)) / 2e-4 for h in 1e-4 * np.eye(n)]
    )
    bread = np.linalg.inv(x.T @ x)
    close(fit.cov_params(), bread @ (own + second).T @ (own + second) @ bread, 1e-6)


def test_without_censoring_there_is_nothing_to_correct():
    history = multistate(illness_death(150, censoring=0.0))
    po = pseudo.observations(history, pseudo.occupation("ill"), [1, 2])
    options = {"link": "logit", "correlation": "exchangeable"}
    plain, corrected = (
        pseudo.glm("pseudo ~ C(at) + z", po, cov_type=kind, **options)
        for kind in ("hc0", "corrected")
    )
    close(corrected.cov_params(), plain.cov_params(), 1e-8)


@pytest.fixture(scope="module")
def po():
    stays = illness_death(150).assign(site=lambda d: d["id"] % 30)
    return pseudo.observations(multistate(stays), pseudo.occupation("ill"), [1, 3])


def bootstrap(po, **options):
    options = {"cov_type": "bootstrap", "replicates": 60, "seed": 5, **options}
    return pseudo.glm("pseudo ~ C(at) + z", po, **options).cov_params()


def test_the_bootstrap_repeats_the_whole_analysis(po):
    stays, draws = illness_death(150), []
    for seed in np.random.SeedSequence(5).spawn(6):
        ids = 1 + np.random.default_rng(seed).choice(150, 150)
        drawn = (
            pd.DataFrame({"id": ids, "new": range(150)}).merge(stays).assign(id=lambda d: d["new"])
        )
        again = pseudo.observations(multistate(drawn), pseudo.occupation("ill"), [1, 3])
        draws.append(pseudo.glm("pseudo ~ C(at) + z", again, correlation="exchangeable").params)
    close(bootstrap(po, replicates=6, correlation="exchangeable"), pd.DataFrame(draws).cov())


@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_bootstrap_is_near_the_corrected_variance(po, cluster):
    corrected = pseudo.glm("pseudo ~ C(at) + z", po, cov_type="corrected", cluster=cluster)
    # 800 replicates give a standard error to within 2.5%, and this allows four times that.
    errors = np.sqrt(np.diag(bootstrap(po, replicates=800, cluster=cluster)))
    np.testing.assert_allclose(errors, corrected.bse, rtol=0.1)


def test_workers_do_not_change_the_bootstrap(po):
    assert bootstrap(po, n_jobs=2).equals(bootstrap(po))
    assert not bootstrap(po, seed=6).equals(bootstrap(po))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_serial_bootstrap(po):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            spread = bootstrap(po, n_jobs=-1)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 0
    assert spread.equals(bootstrap(po))
