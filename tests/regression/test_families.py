"""A Poisson or binomial working variance."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cohorts import close, illness_death, multistate

import pseudo

pytestmark = pytest.mark.filterwarnings("ignore:Few of the")
LINKS = sm.families.links
PAIRS = {
    ("poisson", "log"): sm.families.Poisson(LINKS.Log()),
    ("poisson", "identity"): sm.families.Poisson(LINKS.Identity(), check_link=False),
    ("binomial", "logit"): sm.families.Binomial(LINKS.Logit()),
    ("binomial", "cloglog"): sm.families.Binomial(LINKS.CLogLog()),
    ("binomial", "log"): sm.families.Binomial(LINKS.Log()),
}
FORMULA = "y ~ x + arm + at"


def visits(n=120):
    """Three correlated yes-or-no outcomes of each subject, made without random numbers."""
    who, at = np.repeat(np.arange(n), 3), np.tile([1, 2, 3], n)
    x, arm = np.sin(1.7 * who), who % 2
    noise = (np.sin(12.9898 * who) * 437.585 + 0.3 * np.sin(78.233 * (3 * who + at))) % 1
    y = noise < 0.2 + 0.08 * x + 0.1 * arm + 0.04 * at
    return pd.DataFrame({"id": who, "at": at, "x": x, "arm": arm, "y": 1.0 * y})


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_against_statsmodels(family, link, correlation):
    data, options = visits(), {"link": link, "family": family, "cluster": "id"}
    ours = pseudo.glm(FORMULA, data, cov_type="hc0", correlation=correlation, **options)
    structure = sm.cov_struct.Independence()
    if correlation == "exchangeable":  # its estimate has other degrees of freedom, so it is held
        structure = sm.cov_struct.Exchangeable()
        structure.dep_params = ours.working_correlation.iloc[0, 1]
        structure.update = lambda _: None
    model = smf.gee(FORMULA, "id", data, family=PAIRS[family, link], cov_struct=structure)
    theirs = model.fit(ctol=1e-12, maxiter=200)
    close(ours.params, theirs.params, 1e-7)
    close(ours.bse, theirs.bse, 1e-7)

    hc3 = pseudo.glm(FORMULA, data, cov_type="hc3", correlation=correlation, **options)
    close(hc3.bse, model.fit(ctol=1e-12, maxiter=200, cov_type="bias_reduced").bse, 1e-7)


# geepack 1.3.13:
# geeglm(y ~ x + arm + at, family, visits, id = id, corstr, control = geese.control(1e-12, 200))
GEEPACK = """family link corstr estimate se
poisson log exchangeable -1.62542729 0.21186417
poisson log exchangeable 0.21311895 0.10661988
poisson log exchangeable 0.31556886 0.16203807
poisson log exchangeable 0.11238543 0.07616717
binomial logit ar1 -1.44722314 0.29116166
binomial logit ar1 0.30775470 0.15079466
binomial logit ar1 0.46419264 0.22384944
binomial logit ar1 0.16315575 0.11109629
binomial cloglog unstructured -1.55348434 0.24513652
binomial cloglog unstructured 0.25944627 0.12491657
binomial cloglog unstructured 0.40153426 0.18906600
binomial cloglog unstructured 0.13937981 0.09050496
"""


def test_against_geepack():
    table = pd.read_csv(io.StringIO(GEEPACK), sep=" ")
    for (family, link, correlation), right in table.groupby(["family", "link", "corstr"]):
        options = {"link": link, "family": family, "correlation": correlation}
        fit = pseudo.glm(FORMULA, visits(), cluster="id", cov_type="hc0", **options)
        close(fit.params, right["estimate"], 1e-6)
        close(fit.bse, right["se"], 1e-6)


def test_the_robust_variance_has_the_observed_hessian():
    data = visits().query("at == 3")
    ours = pseudo.glm("y ~ x + arm", data, link="cloglog", family="binomial")
    model = smf.glm("y ~ x + arm", data, family=PAIRS["binomial", "cloglog"])
    scores, bread = model.score_obs(ours.params), np.linalg.inv(model.hessian(ours.params))
    close(ours.cov_params(), bread @ scores.T @ scores @ bread * len(data) / (len(data) - 1), 1e-7)


@pytest.fixture(scope="module")
def values():
    history = multistate(illness_death(400))
    return pseudo.observations(history, pseudo.failure(), [2, 3], method="infinitesimal")


def test_the_corrected_variance_is_that_of_the_derivatives_in_the_weights():
    stays = illness_death(80)

    def fit(weights, cov_type="hc0"):
        history = multistate(
            stays.assign(w=weights[stays["id"] - 1]), weights="w", weight_type="sampling"
        )
        po = pseudo.observations(history, pseudo.failure(), 3, method="infinitesimal")
        return pseudo.glm(
            "pseudo ~ z", po, link="logit", family="binomial", cov_type=cov_type, check=False
        )

    slopes = np.array(
        [(fit(1 + 1e-4 * x).params - fit(1 - 1e-4 * x).params) / 2e-4 for x in np.eye(80)]
    )
    close(fit(np.ones(80), "corrected").cov_params(), slopes.T @ slopes, 1e-6)


def test_later_steps_take_the_family(values):
    options = {"link": "logit", "family": "binomial"}
    fit = pseudo.glm("pseudo ~ C(at) + x + z", values, **options)
    assert "binomial" in str(fit)
    bootstrap = pseudo.glm(
        "pseudo ~ C(at) + x + z", values, cov_type="bootstrap", replicates=200, **options
    )
    np.testing.assert_allclose(bootstrap.bse, fit.bse, rtol=4 / np.sqrt(2 * 200))

    # The canonical link makes the residuals sum to 0 in each cell, and so the scores of the link.
    long = values.to_long()
    close(fit.resid.groupby(long["at"].to_numpy()).sum(), 0, 1e-7)
    assert pseudo.check_fit(fit).to_frame()["p_value"].between(0, 1).all()
    with pytest.raises(pseudo.DataError, match="differ in their family"):
        pseudo.pool([fit, pseudo.glm("pseudo ~ C(at) + x + z", values, link="logit")])


@pytest.mark.parametrize(
    ("outcome", "family", "message"),
    [
        (pseudo.length_of_stay("ill"), "binomial", "is for a probability.*family='poisson'"),
        (pseudo.mean_count("well", "ill"), "binomial", "is for a probability"),
        (pseudo.occupation("well") - pseudo.occupation("ill"), "poisson", "cannot be negative"),
        (pseudo.failure(), "gamma", "family"),
    ],
)
def test_a_family_must_suit_the_outcome(outcome, family, message):
    po = pseudo.observations(multistate(illness_death(100)), outcome, 1)
    with pytest.raises(ValueError, match=message):
        pseudo.glm("pseudo ~ x", po, family=family)


@pytest.mark.parametrize(
    ("family", "link", "safe"),
    [
        ("poisson", "identity", "log"),
        ("binomial", "identity", "logit"),
        ("binomial", "log", "logit"),
    ],
)
def test_a_mean_that_leaves_its_range_is_refused_with_the_link_that_avoids_it(family, link, safe):
    x = np.linspace(-3, 3, 400)
    data = pd.DataFrame({"x": x, "y": 1.0 * (x + np.sin(50 * x) > 0)})
    with pytest.raises(pseudo.ConvergenceError, match=f"leaves the range.*link='{safe}'"):
        pseudo.glm("y ~ x", data, link=link, family=family)
    assert pseudo.glm("y ~ x", data, link=safe, family=family).params["x"] > 0
