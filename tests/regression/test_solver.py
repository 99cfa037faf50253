"""The solver keeps no long form, and gives its numbers, in any pieces and on any threads."""

import long_form
import numpy as np
import pandas as pd
import pytest
from cohorts import close, illness_death, multistate, randoms, weight_kinds
from hypothesis import assume, given
from hypothesis import strategies as st
from marks import small_sample

import pseudo

TERMS = [
    "C(at) + x + z",
    "C(at) * x + bs(z, df=3)",
    "np.log(at) * z + scale(v)",
    "C(at) + I(np.abs(z - at)) * x",  # these do not factor
    "0 + C(at) + C(at):z + C(v > at / 3)",
]


def cohort(random, n=500, kind="none"):
    stays = illness_death(n, int(random.integers(1000)))
    subject = stays["id"] - 1
    v = np.where(random.random(n) < 0.05, np.nan, random.uniform(0, 1, n))
    weights = random.integers(1, 4, n) * (1 if kind != "sampling" else random.uniform(0.5, 1, n))
    stays = stays.assign(v=v[subject], w=weights[subject], site=subject % 40)
    return multistate(stays, **({} if kind == "none" else {"weights": "w", "weight_type": kind}))


@small_sample
@given(
    randoms,
    st.sampled_from(TERMS),
    st.sampled_from(list(long_form.MEANS)),
    st.sampled_from(["independence", "exchangeable", "ar1", "unstructured"]),
    st.sampled_from(["robust", "hc0", "hc3"]),
    weight_kinds,
)
def test_the_fit_is_that_of_the_long_form(random, terms, link, correlation, cov_type, kind):
    po = pseudo.observations(cohort(random, kind=kind), pseudo.occupation("ill"), [0.7, 1.5, 2.5])
    options = {"link": link, "correlation": correlation, "cov_type": cov_type}
    fit = pseudo.glm(f"pseudo ~ {terms}", po, **options)
    assume("own scale" not in str(fit))
    long = po.to_long().dropna(subset=["v"] * ("v" in terms))
    weights = np.ones(len(long) // 3) if kind == "none" else long["w"].to_numpy(float)[::3]
    params, covariance = long_form.fit(
        terms, long, 3, *options.values(), weights, kind == "frequency", fit.params
    )
    close(fit.params, params)
    close(fit.bse, np.sqrt(np.diag(covariance)))
    if kind != "frequency":  # in a table, a cluster keeps all the copies of its rows
        weighting = {"weights": "w", "weight_type": kind} if kind == "sampling" else {}
        table = pseudo.glm(f"pseudo ~ {terms}", long, cluster="id", **options, **weighting)
        close(table.params, params)
        close(table.bse, fit.bse)
        close(table.fittedvalues, fit.fittedvalues)


@pytest.mark.parametrize("cov_type", ["corrected", "bootstrap"])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("kind", ["none", "frequency", "sampling"])
def test_resampled_variances_do_not_depend_on_how_terms_factor(cov_type, correlation, kind):
    history = cohort(np.random.default_rng(0), 300, kind)
    po = pseudo.observations(history, pseudo.occupation("ill"), [0.7, 1.5, 2.5])
    options = {"link": "logit", "cov_type": cov_type, "correlation": correlation, "replicates": 5}
    factored, by_row = (
        pseudo.glm(f"pseudo ~ {terms}", po, **options)
        for terms in ("C(at) + v + x:at", "C(at + 0 * v) + I(v + 0 * at) + I(x * at)")
    )
    close(by_row.params, factored.params)
    close(by_row.bse, factored.bse)


def analyses(history):
    po = pseudo.observations(history, pseudo.occupation("ill"), [1, 2])
    for options in (
        {"cov_type": "hc3"},
        {"cov_type": "hc3", "cluster": "site", "correlation": "exchangeable"},
        {"cov_type": "corrected", "correlation": "ar1"},
        {"cov_type": "bootstrap", "replicates": 10},
        {},
    ):
        fit = pseudo.glm("pseudo ~ C(at) + x + v + I(z * at)", po, link="logit", **options)
        yield from (fit.params, fit.bse)
    yield fit.standardize("x")["se"]
    yield fit.predict_interval()
    yield pseudo.check_censoring(history, "x + z").to_frame()["chi2"]
    yield pseudo.next_state(history, "x + z", current="well").bse


def test_pieces_and_threads_change_nothing(monkeypatch):
    history = cohort(np.random.default_rng(0), 2500)
    whole = list(analyses(history))
    for name in ("factored", "basis", "sandwich"):
        monkeypatch.setattr(f"pseudo._inference.{name}.PIECE", 2**11)
    monkeypatch.setattr("pseudo._analyses.next_state.jackknife.PIECE", 2**11)
    for name in ("_inference.solver._MANY", "_analyses.regression.variances._MANY"):
        monkeypatch.setattr(f"pseudo.{name}", 1000)
    monkeypatch.setattr("pseudo._inference.solver._PER_TERM", 1)
    for name in ("_analyses.checks.term_tests._MANY", "_estimation.estimators.computation.LARGE"):
        monkeypatch.setattr(f"pseudo.{name}", 0)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr("pseudo._base.tasks.thread_count", lambda _, threads=threads: threads)
        results.append(list(analyses(history)))
    for expected, one, three in zip(whole, *results, strict=True):
        close(one, expected)
        np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize(("n", "terms"), [(1500, "x + z + rare"), (2500, "z + time")])
def test_the_next_state_jackknife_equals_literal_refits(n, terms):
    rates = {("a", "b"): 1.0, ("b", "a"): 0.7, ("a", "c"): 0.4, ("a", "d"): 0.3}
    random = np.random.default_rng(0)
    covariates = {"x": np.arange(n) % 2, "z": random.standard_t(4, n), "rare": np.arange(n) < 40}
    stays = pseudo.simulate(n, rates, covariates=covariates, censoring=0.3, seed=1)
    fit = pseudo.next_state(multistate(stays), terms, current="a", reference="b")
    moves = stays[(stays["from"] == "a") & (stays["to"] != "a")].assign(time=lambda d: d["stop"])
    x = np.column_stack([np.ones(len(moves)), moves[terms.split(" + ")].astype(float)])
    chosen = np.column_stack([moves["to"] == "c", moves["to"] == "d"])
    subject = pd.factorize(moves["id"])[0]

    def refit(kept):
        coefficients, z = fit.params.to_numpy().reshape(2, -1), x[kept]
        for _ in range(4):
            odds = np.exp(z @ coefficients.T)
            p = odds / (1 + odds.sum(axis=1, keepdims=True))
            blocks = [[z.T * (p[:, a] * ((a == b) - p[:, b])) @ z for b in (0, 1)] for a in (0, 1)]
            step = np.linalg.solve(np.block(blocks), ((chosen[kept] - p).T @ z).ravel())
            coefficients = coefficients + step.reshape(2, -1)
        return coefficients.ravel()

    refits = np.array([refit(subject != i) for i in range(subject.max() + 1)])
    expected = np.cov(refits.T, ddof=0) * (len(refits) - 1)
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    close(fit.cov_params() / scale, expected / scale, 1e-7)
