"""`glm` and its results, against statsmodels and the formulas written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import PA, close, illness_death, multistate
from marks import one_mean, small_sample
from scipy import stats

import pseudo
from pseudo._inference.links import LINKS

PEER_LINKS = {
    name.lower(): getattr(sm.families.links, name)()
    for name in ("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog")
}


def design(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["z"]])


@pytest.mark.parametrize("name", LINKS)
def test_links_and_their_derivatives(name):
    link, x, h = LINKS[name], np.linspace(-2.5, 1.5, 17), 1e-5
    here, above, below = (np.array(link.inverse(x + shift)) for shift in (0, h, -h))
    close(here[0], PEER_LINKS[name].inverse(x), 1e-12)
    close(here[1:], (above - below)[:2] / (2 * h), 1e-8)
    close([link.of(mean) for mean in here[0]], x)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("link", LINKS)
@one_mean
def test_glm_is_statsmodels(data, link):
    family = sm.families.Gaussian(PEER_LINKS[link], check_link=False)
    start = [PEER_LINKS[link](data["pseudo"].mean()), 0, 0]
    options = {"start_params": start, "tol": 1e-13, "tol_criterion": "params"}
    clustered = {"groups": data["id"], "use_correction": False}
    model = sm.GLM(data["pseudo"].to_numpy(), design(data), family)
    fit = pseudo.glm("pseudo ~ x + z", data, link=link, cluster="id")
    peer = model.fit(**options, cov_type="cluster", cov_kwds=clustered)
    close(fit.params, peer.params, 1e-8)
    gee = sm.GEE(data["pseudo"].to_numpy(), design(data), data["id"], family=family)
    hc0 = pseudo.glm("pseudo ~ x + z", data, link=link, cluster="id", cov_type="hc0")
    close(hc0.cov_params(), gee.fit(start_params=peer.params).cov_params(), 1e-8)
    # Stata's sandwich has the observed Hessian, and the factor g / (g - 1).
    bread = np.linalg.inv(model.hessian(peer.params, scale=1, observed=True))
    scores = pd.DataFrame(model.score_obs(peer.params, scale=1)).groupby(data["id"]).sum()
    close(fit.cov_params(), bread @ (scores.T @ scores).to_numpy() @ bread * 240 / 239, 1e-8)


def test_hc3_is_that_of_least_squares(data):
    rows = pd.DataFrame(data.query("at == 2").to_dict("list"))
    fit = pseudo.glm("pseudo ~ x + z", rows, cov_type="hc3", use_t=True)
    peer = sm.OLS(rows["pseudo"], design(rows)).fit(cov_type="HC3", use_t=True)
    close(fit.cov_params(), peer.cov_params())
    close(fit.conf_int(0.1), peer.conf_int(0.1))
    close(fit.pvalues, peer.pvalues)
    close(fit.wald_test("x = z = 0").pvalue, peer.f_test(np.eye(3)[1:]).pvalue)


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("cov_type", ["hc0", "hc3"])
@one_mean
def test_gee_with_incomplete_clusters_is_the_formula(data, correlation, cov_type):
    rows = data.sample(frac=0.8, random_state=1)
    options = {"link": "logit", "cluster": "id", "correlation": correlation}
    fit = pseudo.glm("pseudo ~ x + z", rows, cov_type=cov_type, **options)
    matrix = np.eye(3) if correlation == "independence" else fit.working_correlation.to_numpy()
    if correlation == "exchangeable":
        matrix = np.where(np.eye(3), 1, matrix[0, 1])
    parts, products, pairs = [], np.zeros((3, 3)), np.zeros((3, 3))
    for _, cluster in rows.groupby("id"):
        mean = 1 / (1 + np.exp(-design(cluster) @ fit.params.to_numpy()))
        places = np.ix_(*[np.searchsorted([1, 2, 4], cluster["at"])] * 2)
        slope = design(cluster) * (mean * (1 - mean))[:, None]
        residuals = cluster["pseudo"].to_numpy() - mean
        parts.append((slope, slope.T @ np.linalg.inv(matrix[places]), residuals))
        products[places] += np.outer(residuals, residuals)
        pairs[places] += 1
    close(sum(a @ r for _, a, r in parts), 0, 1e-7)
    bread = np.linalg.inv(sum(a @ d for d, a, _ in parts))
    inflate = cov_type == "hc3"
    scores = np.array(
        [a @ np.linalg.solve(np.eye(len(r)) - inflate * d @ bread @ a, r) for d, a, r in parts]
    )
    close(fit.cov_params(), bread @ scores.T @ scores @ bread, 1e-8)
    scaled, off = products / products.trace() * pairs.trace(), ~np.eye(3, dtype=bool)
    if correlation == "unstructured":
        close(matrix[off], (scaled / pairs)[off], 1e-7)
    if correlation == "exchangeable":
        close(matrix[0, 1], scaled[off].sum() / pairs[off].sum(), 1e-7)


@small_sample
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "unstructured"])
@pytest.mark.parametrize("cov_type", ["robust", "hc3", "corrected"])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_frequency_weights_are_repeated_subjects(correlation, cov_type, cluster):
    stays = illness_death(90).assign(w=lambda d: d["id"] % 3, site=lambda d: d["id"] % 11)
    copies = pd.concat(
        [stays[stays["w"] > k].assign(id=lambda d, k=k: d["id"] + k / 2) for k in (0, 1)]
    )
    options = {"link": "log", "correlation": correlation, "cov_type": cov_type, "cluster": cluster}
    weighted, repeated = (
        pseudo.glm(
            "pseudo ~ C(at) + z", pseudo.observations(h, pseudo.survival(), [1, 3]), **options
        )
        for h in (multistate(stays, weights="w"), multistate(copies))
    )
    close(weighted.params, repeated.params, 1e-8)
    close(weighted.bse, repeated.bse, 1e-7)


def test_sampling_weights_are_statas_pweights(data):
    rows = pd.DataFrame(data.query("at == 2").to_dict("list"))
    fit = pseudo.glm("pseudo ~ x + z", rows, weights=rows["w"] / 7, weight_type="sampling")
    peer = sm.WLS(rows["pseudo"], design(rows), rows["w"]).fit(cov_type="HC0")
    close(fit.params, peer.params)
    close(fit.cov_params(), peer.cov_params() * 240 / 239)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_observations_are_used_in_their_long_form(po, data, cluster):
    options = {"link": "cloglog", "correlation": "exchangeable"}
    direct = pseudo.glm("pseudo ~ C(at) * x", po, cluster=cluster, **options)
    long = pseudo.glm("pseudo ~ C(at) * x", data, cluster=cluster or "id", **options)
    pd.testing.assert_frame_equal(direct.to_frame(), long.to_frame(), rtol=1e-9)
    with pytest.warns(pseudo.DataWarning, match="720 rows for 240 subjects"):
        pseudo.glm("pseudo ~ x", data)


@pytest.mark.parametrize("correlation", ["exchangeable", "unstructured"])
def test_outcomes_that_sum_to_a_constant(correlation):
    states = [pseudo.occupation(state) for state in ("well", "ill", "dead")]
    po = pseudo.observations(multistate(illness_death(100)), states, [1, 2])
    with pytest.raises(pseudo.DataError, match=r"sum to a constant.*Leave one outcome out"):
        pseudo.glm("pseudo ~ C(outcome) * x", po, correlation=correlation)


def test_predictions_and_residuals(po, data):
    fit = pseudo.glm("pseudo ~ C(at) + center(z)", po, link="logit")
    new = pd.DataFrame({"at": [4, 1, 4], "z": [1.0, 0.0, None]}, index=list("abc"))
    rows = np.array([[1, 0, 1, 1 - data["z"].mean()], [1, 0, 0, -data["z"].mean()]])
    linear, error = rows @ fit.params, np.sqrt(np.diag(rows @ fit.cov_params().to_numpy() @ rows.T))
    p, table = stats.logistic.cdf(linear), fit.predict_interval(new, alpha=0.1)
    limits = [stats.logistic.cdf(linear + stats.norm.ppf(q) * error) for q in (0.05, 0.95)]
    close(table[:2].T, [p, p * (1 - p) * error, *limits])
    assert table.loc["c"].isna().all()
    close(fit.resid + fit.fittedvalues, data["pseudo"])
    close(fit.predict(data), fit.fittedvalues)
    with pytest.raises(pseudo.DataError, match="holds 3, which the fit has not seen"):
        fit.predict({"at": [3], "z": [0]})


def test_hypotheses_in_every_form(po):
    fit = pseudo.glm("pseudo ~ C(at) + x", po)
    b, v = fit.params.to_numpy()[1:3], fit.cov_params().to_numpy()[1:3, 1:3]
    for hypothesis in ("C(at)", "C(at)[T.2] = C(at)[T.4] = 0", np.eye(4)[1:3]):
        close(fit.wald_test(hypothesis).statistic, b @ np.linalg.solve(v, b))
    test = fit.t_test("C(at)[T.4] - 2 * C(at)[T.2] = 0.1")
    close(test.statistic, (b[1] - 2 * b[0] - 0.1) / np.sqrt([-2, 1] @ v @ [-2, 1]))


def test_the_summary_says_what_was_fitted():
    stays = illness_death(100).assign(z=lambda d: d["z"].where(d["id"] > 4))
    po = pseudo.observations(multistate(stays), pseudo.occupation("ill"), [1, 2])
    text = " ".join(
        str(pseudo.glm("pseudo ~ C(at) + z", po, link="log").summary(eform=True)).split()
    )
    for fact in (
        "occupation('ill') at 1, 2",
        "Link: log",
        "Variance: robust, 96 clusters",
        "Subjects: 96 used, 4 dropped",
        "Rows: 192 used, 8 dropped",
        "exp(coef)",
    ):
        assert fact in text


@small_sample
def test_clusters_not_adjacent():
    data = {"y": [1, 0, 1, 0], "cluster": list("abab")}
    close(pseudo.glm("y ~ 1", data, cluster="cluster", cov_type="hc0").cov_params(), 1 / 8)


@pytest.mark.parametrize(
    ("link", "expected"),
    [("logit", 0.133531), ("log", -0.628609), ("cloglog", -0.271625), ("loglog", 0.464246)],
)
def test_values_outside_the_unit_interval(link, expected):
    close(pseudo.glm("y ~ 1", {"y": PA}, link=link).params, expected, 5e-7)


@pytest.mark.parametrize("link", ["log", "logit", "probit", "cloglog", "loglog"])
def test_no_finite_solution(link):
    data = {"y": 1 - np.array(PA), "x": [0, 0, 0, 1, 1]}
    close(pseudo.glm("y ~ x", data).params, [8 / 9, -1 / 6 - 8 / 9])
    with pytest.raises(pseudo.ConvergenceError, match=f"'x'.* range of the {link} link"):
        pseudo.glm("y ~ x", data, link=link)


@small_sample
def test_a_term_is_tested_as_it_was_typed(lung_po):
    fit = pseudo.glm("pseudo ~ bs(age,df=4)", lung_po)
    close(fit.wald_test("bs(age,df=4)").statistic, fit.wald_test(np.eye(5)[1:]).statistic)


@small_sample
@pytest.mark.parametrize("cov_type", ["robust", "hc3", "corrected"])
def test_a_cluster_of_one_record_holds_its_copies(cov_type):
    data = pd.DataFrame({"t": range(1, 9), "e": [1, 0, 1, 1, 0, 1, 0, 1], "x": [0, 1] * 4, "w": 10})
    errors = []
    for table, weights in ((data, "w"), (data.loc[data.index.repeat(10)], None)):
        history = pseudo.History.from_survival(table, time="t", event="e", weights=weights)
        po = pseudo.observations(history, pseudo.survival(), 4)
        errors.append(pseudo.glm("pseudo ~ x", po, cluster="t", cov_type=cov_type).bse)
    close(*errors, 1e-7)


def test_a_single_value_in_a_dict_holds_for_every_row(bmt):
    fit = pseudo.glm("pseudo ~ fab + age", pseudo.observations(bmt, pseudo.failure(), 530))
    expected = np.array([[1, 1, 30], [1, 1, 40]]) @ fit.params
    close(fit.predict({"fab": 1, "age": [30, 40]}), expected)
    close(fit.predict({"fab": 1, "age": 30}), expected[:1])


def test_a_warning_from_inside_a_formula_points_at_the_caller():
    data = {"y": [0.1, 0.3, 0.7, 0.9, 0.4, 0.6], "g": list("aabbab")}
    with pytest.warns(pseudo.DataWarning, match="Nobody has 'absent'") as caught:
        pseudo.glm("y ~ I(g.isin(['a', 'absent']))", data)
    assert caught[0].filename == __file__
