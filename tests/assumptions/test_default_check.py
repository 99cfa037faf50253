"""The check of censoring and entry that glm, compare and score make by default."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cohorts import multistate
from designs import followed, history_of, move, remedy, risk, risks, unequal_drop_out

import pseudo
from pseudo._estimation.censoring import residuals
from pseudo._estimation.censoring.model import EVERY_REASON
from pseudo._estimation.observations.part import Part
from pseudo._estimation.observations.result import records_of


def warning_of(call, match, category=pseudo.CensoringWarning):
    with pytest.warns(category, match=match) as seen:
        result = call()
    assert len(seen) == 1
    return result, str(seen[0].message)


def covers(frame, truth, **where):
    for column, value in where.items():
        frame = frame[frame[column] == value]
    return abs(frame["estimate"].item() - truth) < 2.5 * frame["se"].item()


@pytest.mark.parametrize("outcome", [pseudo.failure(), pseudo.restricted_mean()], ids=str)
def test_an_interaction_that_drop_out_makes(outcome):
    data = unequal_drop_out(20_000)
    po = pseudo.observations(history_of(data), outcome, 3)
    fit, message = warning_of(lambda: pseudo.glm("pseudo ~ arm * ill", po), "depends on 'arm'")
    assert not covers(fit.to_frame(), 0, term="arm:ill")
    pd.testing.assert_frame_equal(
        fit.to_frame(), pseudo.glm("pseudo ~ arm * ill", po, check=False).to_frame()
    )

    history, arguments = remedy(message, data, history_of(data))
    assert arguments == {"by": ["arm"]}
    better = pseudo.glm("pseudo ~ arm * ill", pseudo.observations(history, outcome, 3, **arguments))
    assert covers(better.to_frame(), 0, term="arm:ill")
    term = message.split("coefficient of '")[1].split("'")[0]
    assert move(message) == pytest.approx((fit.params[term], better.params[term]), abs=0.001)


def test_the_move_under_a_link_is_near_that_of_a_refit():
    data = unequal_drop_out(20_000)
    fit, message = warning_of(
        lambda: pseudo.glm("pseudo ~ arm * ill", risks(data, 3), link="cloglog"), "'arm'"
    )
    better = pseudo.glm("pseudo ~ arm * ill", risks(data, 3, by="arm"), link="cloglog")
    term = message.split("coefficient of '")[1].split("'")[0]
    assert move(message)[1] == pytest.approx(better.params[term], abs=0.3 * fit.bse[term])


@pytest.mark.parametrize("years", [(0, 5), (4, 10)])
def test_a_covariate_that_is_recorded_in_some_years_only(years):
    random, n = np.random.default_rng(4), 40_000
    year, x = random.uniform(0, 10, n), random.integers(0, 2, n)
    recorded = np.where((years[0] <= year) & (year <= years[1]), x, np.nan)
    data = followed(random.exponential(1 / (0.08 * 2**x)), 10.5 - year, x=recorded)
    _, message = warning_of(
        lambda: pseudo.glm("pseudo ~ x", risks(data, 5)), "depends on who is in this analysis"
    )
    history, _ = remedy(message, data, history_of(data))
    fit = pseudo.glm("pseudo ~ x", pseudo.observations(history, pseudo.failure(), 5))
    assert covers(fit.to_frame(), risk(0.16, 5) - risk(0.08, 5), term="x")


def test_the_effect_among_the_treated_of_a_drug_that_is_stopped_sooner():
    random, n = np.random.default_rng(5), 30_000
    ill = (random.random(n) < 0.4).astype(int)
    drug = (random.random(n) < np.where(ill, 0.75, 0.2)).astype(int)
    death = random.exponential(1 / np.where(ill, 0.4, 0.06))
    data = followed(death, random.exponential(1 / np.where(drug, 0.4, 0.04)), drug=drug, ill=ill)

    def effect(po):
        return pseudo.compare(po, "drug", adjust="ill", target="treated")

    _, message = warning_of(lambda: effect(risks(data, 3)), "depends on 'drug'")
    _, arguments = remedy(message, data, None)
    assert covers(effect(risks(data, 3, **arguments)).to_frame(), 0, contrast="difference")
    pseudo.compare(risks(data, 3), "drug", adjust="ill", target="treated", check=False)


def test_the_score_of_true_risks_where_the_ill_are_lost_sooner():
    random, n = np.random.default_rng(6), 20_000
    ill = random.random(n) < 0.4
    rate = np.where(ill, 0.4, 0.06)
    leaves = random.exponential(1 / np.where(ill, 0.4, 0.04))
    data = followed(random.exponential(1 / rate), leaves, p=risk(rate, 3))
    _, message = warning_of(lambda: pseudo.score(risks(data, 3), "p"), "depends on 'p'")
    _, arguments = remedy(message, data, None)
    frame = pseudo.score(risks(data, 3, **arguments), "p").to_frame()
    assert covers(frame, (data["p"] * (1 - data["p"])).mean(), measure="brier")
    pseudo.score(risks(data, 3), "p", check=False)


def test_entry_that_depends_on_a_term():
    random, n = np.random.default_rng(9), 60_000
    x = random.integers(0, 2, n)
    entry = np.where(random.random(n) < np.where(x, 0.1, 0.8), random.uniform(0, 8, n), 0.0)
    death = random.exponential(1 / (0.1 * 2**x))
    data = followed(death, np.full(n, 20.0), x=x, entry=entry)[death > entry]

    def fit(**options):
        history = history_of(data, entry="entry")
        po = pseudo.observations(history, pseudo.failure(), 5, late_entry="weight", **options)
        return pseudo.glm("pseudo ~ x", po)

    _, message = warning_of(fit, "Entry depends on 'x'", pseudo.LateEntryWarning)
    _, arguments = remedy(message, data, None)
    assert covers(fit(**arguments).to_frame(), risk(0.2, 5) - risk(0.1, 5), term="x")


@pytest.mark.parametrize(
    "outcome",
    [pseudo.occupation("ill"), pseudo.length_of_stay("ill"), pseudo.mean_count("well", "ill")],
    ids=str,
)
def test_every_outcome_is_checked(outcome):
    n = 20_000
    rates = {
        ("well", "ill"): lambda d: 0.1 + 0.9 * d["x"],
        ("ill", "well"): 0.3,
        ("ill", "dead"): 0.2,
    }
    x = {"x": np.arange(n) % 2}
    stays = pseudo.simulate(n, rates, covariates=x, censoring=lambda d: 0.05 + 0.5 * d["x"], seed=1)
    history = multistate(stays)
    po = pseudo.observations(history, outcome, 3, method="infinitesimal")
    warning_of(lambda: pseudo.glm("pseudo ~ x", po), r"Pass by=\['x'\] to observations")
    within = pseudo.observations(history, outcome, 3, method="infinitesimal", by="x")
    pseudo.glm("pseudo ~ x", within)


def test_what_by_or_the_model_left_out_is_checked():
    random = np.random.default_rng(1)
    data = unequal_drop_out(20_000, sex=random.integers(0, 2, 20_000))
    formula, quick = "pseudo ~ arm * ill", {"method": "infinitesimal"}
    po = risks(data, 3, by="sex")
    warning_of(lambda: pseudo.glm(formula, po), r"by=\['sex', 'arm'\]")
    po = risks(data, 3, censoring="sex", **quick)
    warning_of(lambda: pseudo.glm(formula, po), "depends on 'arm'")
    pseudo.glm(formula, risks(data, 3, censoring="arm", **quick))


def test_frequency_weights_are_checked_as_repeated_subjects():
    data = unequal_drop_out(5000, copies=np.resize([1, 2, 3], 5000))
    histories = (
        history_of(data, weights="copies", weight_type="frequency"),
        history_of(data.loc[data.index.repeat(data["copies"])].reset_index(drop=True)),
    )
    messages = {
        warning_of(lambda po=po: pseudo.glm("pseudo ~ arm * ill", po), "'arm'")[1]
        for po in (pseudo.observations(history, pseudo.failure(), 3) for history in histories)
    }
    assert len(messages) == 1


def test_a_number_gets_a_model_of_the_censoring():
    random, n = np.random.default_rng(2), 20_000
    z = random.uniform(-1, 1, n)
    p = 0.4 + 0.3 * z
    data = followed(
        random.exponential(-3 / np.log(1 - p)), random.exponential(1 / (0.2 * np.exp(1.5 * z))), z=z
    )
    _, message = warning_of(lambda: pseudo.glm("pseudo ~ z", risks(data, 3)), "depends on 'z'")
    _, arguments = remedy(message, data, None)
    assert arguments == {"censoring": "z", "method": "infinitesimal"}
    assert covers(pseudo.glm("pseudo ~ z", risks(data, 3, **arguments)).to_frame(), 0.3, term="z")


@pytest.mark.parametrize("seed", range(5))
def test_dependence_that_does_no_harm_is_quiet(seed):
    random, n = np.random.default_rng(seed), 4000
    site, x = random.integers(0, 2, (2, n))
    leaves = random.exponential(1 / np.where(site, 0.25, 0.05))
    data = followed(random.exponential(1 / (0.1 * 2**x)), leaves, site=site, x=x)
    assert pseudo.check_censoring(history_of(data), "site", 3).pvalue < 1e-10
    assert covers(pseudo.glm("pseudo ~ site + x", risks(data, 3)).to_frame(), 0, term="site")


@pytest.mark.parametrize("failure", [MemoryError, np.linalg.LinAlgError, pseudo.DataError])
def test_a_check_that_fails_leaves_the_analysis_standing_and_says_so(monkeypatch, failure):
    def fail(*_):
        raise failure

    po = risks(unequal_drop_out(), 3)
    monkeypatch.setattr(Part, "within", fail)
    expected = pseudo.glm("pseudo ~ arm * ill", po, check=False).params
    fit = pseudo.glm("pseudo ~ arm * ill", po)
    pd.testing.assert_series_equal(fit.params, expected)
    for result in (fit, pseudo.compare(po, "arm", adjust="ill")):
        assert "Censoring could not be checked" in str(result)


def test_a_subset_of_whom_nobody_reaches_the_time():
    random, n = np.random.default_rng(4), 4000
    year, x = random.uniform(0, 10, n), random.integers(0, 2, n)
    data = followed(random.exponential(10, n), 10.5 - year, x=np.where(year > 6, x, np.nan))
    warning_of(
        lambda: pseudo.glm("pseudo ~ x", risks(data, 5)), "followed to", pseudo.FollowUpWarning
    )


@pytest.mark.parametrize("kind", ["plain", "tied", "late entry", "weights"])
def test_rounding_the_times_of_a_large_cohort_changes_no_test(monkeypatch, kind):
    random, n = np.random.default_rng(0), 4000
    data = unequal_drop_out(n, w=random.uniform(1, 3, n), entry=random.uniform(-2, 2, n).clip(0))
    options = {"weights": "w", "weight_type": "sampling"} if kind == "weights" else {}
    if kind == "tied":
        data["t"] = np.ceil(data["t"] * 20) / 20
    if kind == "late entry":
        data, options = data[data["t"] > data["entry"]], {"entry": "entry"}

    def statistics():
        po = pseudo.observations(history_of(data, **options), pseudo.failure(), 3)
        found = records_of(po).censoring_residuals(EVERY_REASON)
        z = data[["arm", "ill"]].to_numpy() - [0.5, 0.3]
        return found.values @ z / np.sqrt(found.variances @ z**2)

    exact = statistics()
    monkeypatch.setattr(residuals, "_MANY", 0)
    # The two scores weigh a tied time differently, by about half its chance of censoring.
    np.testing.assert_allclose(statistics(), exact, rtol=0.01, atol=0.02)


def rising(n=8000):
    """Death and censoring both rise with x. `class` is the true risk by time 2."""
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    rate = 0.2 * np.exp(0.8 * x)
    leaves = random.exponential(1 / np.where(x > 0.5, 0.7, 0.03))
    return followed(random.exponential(1 / rate), leaves, x=x, **{"class": risk(rate, 2)})


def test_an_offset_is_checked_as_a_term_is():
    data, formula = rising(), "pseudo ~ offset(np.log(`class`))"
    _, message = warning_of(lambda: pseudo.glm(formula, risks(data, 2), link="log"), "on 'class'")
    _, arguments = remedy(message, data, None)
    assert arguments["censoring"] == "I(np.log(`class`))"
    warning_of(lambda: pseudo.score(risks(data, 2), "class"), r"censoring='cr\(`class`, df=3\)'")


def test_groups_are_offered_in_case_the_model_of_the_censoring_is_wrong():
    data = rising()
    _, message = warning_of(lambda: pseudo.glm("pseudo ~ x", risks(data, 2)), "large weights")
    by = eval(message.split("use by=")[1].removesuffix(" instead."), {"pd": pd, "data": data})
    slope, _ = np.polyfit(data["x"], data["class"], 1)
    assert covers(pseudo.glm("pseudo ~ x", risks(data, 2, by=by)).to_frame(), slope, term="x")


@pytest.mark.parametrize("in_a_list", [False, True])
def test_the_remedy_keeps_groups_that_were_given_as_an_array(in_a_list):
    data = unequal_drop_out(z=np.arange(6000) % 100)
    by = [data["z"] > 50] if in_a_list else data["z"] > 50
    _, message = warning_of(lambda: pseudo.glm("pseudo ~ arm * ill", risks(data, 3, by=by)), "arm")
    _, arguments = remedy(message, data, None, by=by)
    expected = risks(data, 3, by=[data["z"] > 50, "arm"])
    np.testing.assert_array_equal(risks(data, 3, **arguments), expected)


@pytest.mark.parametrize("library", [pl.from_pandas, pa.table, dict])
def test_the_remedy_runs_on_any_table(library):
    frame = unequal_drop_out().assign(arm=lambda d: d["arm"].where(d.index >= 30))
    data = library(frame)
    _, message = warning_of(lambda: pseudo.glm("pseudo ~ arm * ill", risks(data, 3)), "subset")
    history, _ = remedy(message, data, history_of(data))
    assert len(history.to_frame()) == 5970
