"""Programs written against ccaa69c and ce845a5 keep working. Add to this file; never take away."""

import inspect
import json
import operator

import numpy as np
import pandas as pd
import pytest
from cohorts import PA, A, close
from marks import small_sample
from matplotlib.figure import Figure

import pseudo

READING = "weights=None, weight_type='frequency', missing='raise', origin=None, time_unit=None"
STATA = "by=None, weights=None, where=None, atnumbers=False, replace=False"
STSET = f"generate='pseudo', entry=None, event_value=None, {STATA}"
SIGNATURES = {
    "History.from_survival": "data=None, *, time, event, entry=None, event_value=None, id=None, "
    + READING,
    "History.from_competing_risks": "data=None, *, time, event, censored=0, entry=None, id=None, "
    + READING,
    "History.from_transitions": "data, *, stop, from_state, to_state, start=None, id=None, "
    + READING,
    "History.from_recurrent": "data, *, id, stop, event, terminal=None, start=None, "
    "event_value=None, " + READING,
    "History.from_wide": "data, *, events, initial='initial', combined=None, absorbing=None, "
    "entry=None, event_value=None, id=None, " + READING,
    "History.from_msdata": "data, *, start='Tstart', stop='Tstop', from_state='from', "
    "to_state='to', status='status', id='id', " + READING,
    "History.landmark": "self, time, states",
    "occupation": "*states",
    "length_of_stay": "*states",
    "cumulative_incidence": "cause",
    "time_lost": "cause",
    "mean_count": "from_state=None, to_state=None",
    "cumulative_hazard": "from_state=None, to_state=None",
    "observations": "history, outcomes, at, *, by=None, method='jackknife', censoring=None, "
    "threads=None, progress='auto'",
    "check_censoring": "history, formula, *, by=None",
    "estimate": "history, outcomes, at=None, *, by=None, variance='infinitesimal', alpha=0.05",
    "transition_probabilities": "history, start, at=None, *, from_states=None, to_states=None, "
    "by=None, method='landmark', variance='infinitesimal', alpha=0.05, replicates=200, seed=0",
    "glm": "formula, data, *, link='identity', cov_type='robust', cluster=None, "
    "correlation='independence', weights=None, weight_type='frequency', use_t=False, "
    "replicates=1000, seed=0, n_jobs=None",
    "joint": "*fits, names=None",
    "next_state": "history, formula, *, current, previous=None, reference=None, exclude=None, "
    "cov_type='jackknife'",
    "simulate": "n, rates, *, covariates=None, initial=None, shape=1.0, frailty=0.0, "
    "censoring=0.0, end=float('inf'), uncensored=False, seed=None",
    "plots.diagram": "history, *, ax=None",
    "plots.stacked": "history, *, ax=None",
    "plots.forest": "fit, *, eform=False, terms=None, ax=None",
    "plots.residuals": "fit, covariate, *, ax=None",
    "plots.scatter": "po, covariate, *, outcome=None, at=None, ax=None",
    "plots.trajectories": "po, subjects, *, outcome=None, ax=None",
    "stata.stpsurv": f"data, *, at, time, event, failure=False, {STSET}",
    "stata.stpmean": f"data, *, at, time, event, conditional=False, {STSET}",
    "stata.stpci": f"data, *, at, time, event, competing, {STSET}",
    "stata.stplost": f"data, *, at, time, event, competing, {STSET}",
    "stata.stpmstate": "data, specifications, *, at, stop, from_, to, start=None, id=None, "
    f"placement='first', {STATA}",
}
# What ce845a5 added or widened, and the methods of its results.
LATER_SIGNATURES = {
    "History.from_transitions": "data, *, stop, to_state, from_state=None, initial=None, "
    "censored=None, absorbing=None, start=None, id=None, " + READING,
    "History.from_states": "data, *, id, time, state, censored=None, absorbing=None, " + READING,
    "History.from_adam": "data, *, parameter=None, id=None, weights=None, "
    "weight_type='frequency', missing='raise', time_unit=None",
    "History.from_wide": "data, *, events, keep='highest'",
    "History.starting_at": "self, time",
    "History.at_risk": "self, at, *, by=None",
    "History.transitions": "self",
    "History.to_frame": "self",
    "survival": "",
    "failure": "",
    "restricted_mean": "",
    "conditional_mean": "",
    "observations": "history, outcomes, at, *, late_entry=None",
    "PseudoObservations.assign": "self, *, placement='first', atnumbers=False, replace=False",
    "check_censoring": "history, formula, at=None, *, by=None",
    "estimate": "history, outcomes, at=None, *, censoring=None, interval='logit'",
    "Estimate.plot": "self, *, ax=None, intervals=True, at_risk=False",
    "glm": "formula, data, *, covariates=None",
    "Inference.conf_int": "self, alpha=0.05",
    "Inference.to_frame": "self, *, eform=False, alpha=0.05",
    "Inference.summary": "self, eform=False, *, alpha=0.05",
    "Inference.table": "self, eform=False, labels=None",
    "Inference.t_test": "self, hypothesis",
    "Inference.wald_test": "self, hypothesis",
    "Fit.predict": "self, data=None",
    "Fit.predict_interval": "self, data=None, *, alpha=0.05",
    "Fit.standardize": "self, variable, *, values=None, alpha=0.05",
    "NextState.odds_ratios": "self, *, alpha=0.05",
    "NextState.predict": "self, data=None",
    "NextState.predict_interval": "self, data=None, *, alpha=0.05",
    "pool": "fits",
    "Pooled.to_frame": "self, *, eform=False, alpha=0.05",
    "Pooled.summary": "self, eform=False, *, alpha=0.05",
    "Pooled.predict": "self, data",
    "Pooled.predict_interval": "self, data, *, alpha=0.05",
    "Pooled.standardize": "self, variable, *, values=None, alpha=0.05",
    "compare": "po, treatment, *, adjust=None, propensity=None, method='doubly_robust', "
    "link='identity', target='all', values=None, cluster=None, covariates=None, "
    "simultaneous=False, alpha=0.05",
    "Comparison.plot": "self, *, kind=None, ax=None",
    "score": "po, predictions, *, cluster=None, alpha=0.05",
    "plots.calibration": "po, predictions, *, outcome=None, at=None, groups=10, cluster=None, "
    "ax=None",
    "plots.forest": "fit, *, labels=None",
    "plots.residuals": "fit, covariate, *, link=False",
    "plots.scatter": "po, covariate, *, link=None",
    "sklearn.PseudoRegressor": "estimator, *, outcome, at",
    "sklearn.PseudoRegressor.predict": "self, X",
    "sklearn.PseudoRegressor.score": "self, X, y, sample_weight=None",
    "sklearn.PseudoRegressor.fit": "self, X, y, sample_weight=None, **options",
}
NAMES = """CensoringCheck CensoringModel Comparison ConvergenceError DataError DataWarning Estimate
Fit FollowUpWarning History Inference LateEntryWarning NextState Outcome Pooled PseudoObservations
PseudoWarning Scores WeightWarning check_censoring compare conditional_mean cumulative_hazard
cumulative_incidence datasets estimate failure glm joint length_of_stay mean_count next_state
observations occupation plots pool restricted_mean score simulate stata survival time_lost
transition_probabilities"""
LIMITS = ["estimate", "se", "lower", "upper"]
COEFFICIENTS = ["term", "estimate", "se", "statistic", "p_value", "lower", "upper"]


@pytest.mark.parametrize(("name", "signature"), [*SIGNATURES.items(), *LATER_SIGNATURES.items()])
def test_arguments_keep_their_names_places_and_defaults(name, signature):
    then = inspect.signature(eval(f"lambda {signature}: None")).parameters
    now = inspect.signature(operator.attrgetter(name)(pseudo)).parameters
    for place, (argument, old) in enumerate(then.items()):
        assert old.default is old.empty or now[argument].default == old.default
        if old.kind is not old.KEYWORD_ONLY:
            assert (list(now).index(argument), now[argument].kind) == (place, old.kind)
    assert all(new.default is not new.empty for x, new in now.items() if x not in then)


def test_names_stay_public():
    assert set(NAMES.split()) <= set(pseudo.__all__)
    assert all(hasattr(pseudo, name) for name in NAMES.split())
    for name in ("Fit", "Pooled", "NextState"):
        assert issubclass(getattr(pseudo, name), pseudo.Inference)


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(pseudo.DataError, ValueError)
    assert issubclass(pseudo.ConvergenceError, RuntimeError)
    assert issubclass(pseudo.PseudoWarning, UserWarning)
    for name in ("Data", "FollowUp", "LateEntry", "Weight"):
        assert issubclass(getattr(pseudo, f"{name}Warning"), pseudo.PseudoWarning)


def test_every_layout():
    data = pd.DataFrame(A).assign(id=range(5), zero=0, one=1)
    build = pseudo.History
    for history in (
        build.from_survival(data, time="time", event="event"),
        build.from_competing_risks(data, time="time", event="event"),
        build.from_transitions(data, stop="time", from_state="zero", to_state="event"),
        build.from_recurrent(data, id="id", stop="time", event="zero", terminal="event"),
        build.from_wide(data, events={1: ("time", "event")}, initial=0),
        build.from_msdata(
            data, start="zero", stop="time", from_state="zero", to_state="one", status="event"
        ),
    ):
        assert (history.n_subjects, history.states) == (5, (0, 1))
        assert list(history.to_frame())[:5] == ["id", "start", "stop", "from", "to"]
        assert list(history.transitions()) == [0, 1, "censored"]
        assert history.landmark(time=2, states=0).n_subjects == 3
        close(pseudo.observations(history, pseudo.survival(), at=3).to_numpy().ravel(), PA)


def test_every_outcome(bmt):
    outcomes = {
        "survival": pseudo.survival(),
        "failure": pseudo.failure(),
        "restricted_mean": pseudo.restricted_mean(),
        "conditional_mean": pseudo.conditional_mean(),
        "occupation 1+2": pseudo.occupation(1, 2),
        "length_of_stay 0": pseudo.length_of_stay(0),
        "cumulative_incidence 1": pseudo.cumulative_incidence(cause=1),
        "time_lost 2": pseudo.time_lost(cause=2),
        "mean_count 0->1": pseudo.mean_count(from_state=0, to_state=1),
        "cumulative_hazard 0->1": pseudo.cumulative_hazard(from_state=0, to_state=1),
    }
    assert [outcome.label for outcome in outcomes.values()] == list(outcomes)
    assert (outcomes["time_lost 2"].kind, outcomes["time_lost 2"].states) == ("time_lost", (2,))
    assert pseudo.observations(bmt, list(outcomes.values()), at=530).outcomes == tuple(outcomes)


def test_pseudo_observations(bmt):
    po = pseudo.observations(bmt, pseudo.survival(), at=[100, 530], by="fab")
    data = list(pseudo.datasets.bmt())
    assert data == ["time", "cause", "fab", "disease", "age"]
    assert (po.at.tolist(), po.to_numpy().shape) == ([100, 530], (137, 1, 2))
    assert po.censoring_model is None
    assert list(po.to_frame()) == ["pseudo1", "pseudo2"]
    assert list(po.to_long()) == [*data, "outcome", "at", "pseudo"]
    assigned = po.assign(placement="all", atnumbers=True, replace=True)
    assert list(assigned) == [*data, "pseudo100", "pseudo530"]
    described = {"kind": "survival", "state": None, "time": 530.0, "by": ["fab"]}
    described |= {"late_entry": False, "subjects": 137}
    assert assigned.attrs["pseudo"]["pseudo530"].items() >= described.items()


def test_censoring(bmt):
    model = pseudo.observations(bmt, pseudo.survival(), at=1200, censoring="age").censoring_model
    assert list(model.to_frame()) == ["term", "estimate", "se"]
    assert list(model.largest_weights) == ["at", "weight"]
    check = pseudo.check_censoring(bmt, "age", by="fab")
    assert list(check.to_frame())[:4] == ["term", "chi2", "df", "p_value"]
    assert check.to_frame()["term"].tolist() == ["age", "all terms"]
    assert check.pvalue == check.to_frame()["p_value"][1]
    assert isinstance(check.advice, str)


def test_estimates(bmt, ebmt4):
    curves = pseudo.estimate(bmt, pseudo.survival(), by="fab", variance="greenwood", alpha=0.1)
    assert list(curves.to_frame()) == ["fab", "outcome", "at", *LIMITS]
    ax = Figure().subplots()
    assert curves.plot(ax=ax, intervals=False) is ax
    moves = pseudo.transition_probabilities(ebmt4, start=100, at=400, from_states="both")
    assert list(moves.to_frame()) == ["from_state", "to_state", "at", *LIMITS]


def check_inference(result, term):
    assert list(result.to_frame(eform=True, alpha=0.1)) == COEFFICIENTS
    assert list(result.conf_int(alpha=0.1)) == [0, 1]
    for series in (result.params, result.bse, result.tvalues, result.pvalues):
        assert series.index.equals(result.cov_params().columns)
    summary = result.summary(eform=True, alpha=0.1)
    assert term in summary.as_text()
    assert term in summary.as_html()
    close(result.t_test(hypothesis=term).pvalue, result.pvalues[term])
    close(result.wald_test(hypothesis=term).pvalue, result.pvalues[term])


def test_regressions(bmt, ebmt4):
    po = pseudo.observations(bmt, pseudo.survival(), at=[100, 530])
    fit = pseudo.glm(formula="pseudo ~ C(at) + fab", data=po, link="log", correlation="ar1")
    assert list(fit.params.index) == ["Intercept", "C(at)[T.530]", "fab"]
    check_inference(fit, "fab")
    assert (fit.nobs, fit.working_correlation.shape) == (274, (2, 2))
    close(fit.fittedvalues + fit.resid, po.to_long()["pseudo"])
    close(fit.predict(data=po.to_long()), fit.fittedvalues)
    assert list(fit.predict_interval(data=None, alpha=0.1)) == LIMITS
    means = fit.standardize(variable="fab", values=[0, 1], alpha=0.1)
    assert list(means) == ["at", "contrast", "level", "reference", *LIMITS]
    check_inference(pseudo.joint(fit, fit, names=["a", "b"]), "b:fab")

    moves = pseudo.next_state(ebmt4, "time", current="both", cov_type="robust")
    check_inference(moves, "death:time")
    assert list(moves.odds_ratios(alpha=0.1)) == ["to_state", *COEFFICIENTS]
    assert list(moves.predict(data={"time": [9]})) == ["relapse", "death"]
    assert list(moves.predict_interval(data=None, alpha=0.1)) == ["to_state", *LIMITS]
    assert moves.nobs == len(moves.predict())


def test_stata_plots_and_simulation(bmt):
    from pseudo.datasets import ebmt4
    from pseudo.plots import diagram, forest, residuals, scatter, stacked, trajectories
    from pseudo.stata import stpci, stplost, stpmean, stpmstate, stpsurv

    data, options = pd.DataFrame(A).assign(zero=0), {"at": 3, "time": "time", "event": "event"}
    close(stpsurv(data, **options)["pseudo"], PA)
    close(stpci(data, competing="zero", **options)["pseudo"], 1 - np.array(PA))
    lost = stplost(data, competing="zero", **options)["pseudo"]
    close(stpmean(data, **options)["pseudo"] + lost, 3)
    close(stpmstate(data, {"p": "p(0)"}, at=3, stop="time", from_="zero", to="event")["p"], PA)

    stays = ["id", "start", "stop", "from", "to"]
    assert list(ebmt4()) == [*stays, "year", "agecl", "proph", "match"]
    assert list(pseudo.simulate(n=3, rates={("a", "b"): 1.0}, seed=1)) == stays

    po = pseudo.observations(bmt, pseudo.survival(), at=530)
    fit = pseudo.glm("pseudo ~ age", po)
    for plot, *arguments in (
        (diagram, bmt),
        (stacked, bmt),
        (trajectories, po, [0]),
        (scatter, po, "age"),
        (residuals, fit, "age"),
        (forest, fit),
    ):
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax) is ax


def test_later_layouts_and_numbers_at_risk():
    data = pd.DataFrame(A).assign(id=range(5))
    adam = {"USUBJID": data["id"], "AVAL": data["time"], "CNSR": 1 - data["event"]}
    entered = pd.concat([data.assign(time=0, event=0), data])
    for history in (
        pseudo.History.from_adam(adam),
        pseudo.History.from_states(entered, id="id", time="time", state="event", absorbing=1),
        pseudo.History.from_transitions(data, stop="time", to_state="event", initial=0, censored=0),
    ):
        close(np.asarray(pseudo.observations(history, pseudo.survival(), at=3)).ravel(), PA)
        assert history.starting_at(time=2).n_subjects == 3
        assert list(history.at_risk(at=3)) == ["state", "at", "at_risk", "events", "censored"]


def test_arithmetic_of_outcomes():
    history, alive = pseudo.History.from_survival(**A), pseudo.survival()
    for outcome in (
        1 - pseudo.failure(),
        1 + -pseudo.failure(),
        (alive + alive) / 2,
        2 * alive - alive * 1,
    ):
        close(pseudo.observations(history, outcome, at=3).to_numpy().ravel(), PA)
    close(pseudo.estimate(history, 1 / alive, at=3).to_frame()["estimate"], 15 / 8)


def test_weights_for_late_entry():
    data = pseudo.datasets.bmt().assign(entry=lambda d: d["time"] * (d.index % 5 == 0) / 20)
    history = pseudo.History.from_competing_risks(data, time="time", event="cause", entry="entry")
    po = pseudo.observations(history, pseudo.survival(), at=530, late_entry="weight")
    assert list(po.to_frame()) == ["pseudo", "pseudo_weight"]
    assert list(po.to_long()) == [*data, "outcome", "at", "pseudo", "pseudo_weight"]
    close(po.assign()["pseudo_weight"], po.weights)
    described = {"late_entry": True, "weights": "pseudo_weight", "own_weights": None}
    described |= {"weight_type": None, "id": None, "no_means": []}
    assert po.assign().attrs["pseudo"]["pseudo"].items() >= described.items()
    tests = pseudo.check_censoring(history, "age", at=1500).to_frame()
    assert tests["term"].tolist() == ["age", "all terms", "entry: age", "entry: all terms"]


def test_tables_and_pooling(bmt):
    po, data = pseudo.observations(bmt, pseudo.failure(), at=530), pseudo.datasets.bmt()
    tables = [data.assign(age=data["age"] + (data.index % k == 0)) for k in (2, 3, 5)]
    fits = [pseudo.glm("pseudo ~ age + C(fab)", po, covariates=table) for table in tables]
    pooled = pseudo.pool(fits=fits)
    assert list(pooled.to_frame()) == [*COEFFICIENTS, "df", "fmi"]
    assert pooled.df.index.equals(pooled.fmi.index)
    assert pooled.nobs == len(pooled.predict(data=data)) == 137
    assert list(pooled.predict_interval(data=data, alpha=0.1)) == LIMITS
    assert list(pooled.standardize("fab")) == ["contrast", "level", "reference", *LIMITS]
    for result in (fits[0], pooled):
        table = result.table(eform=False, labels={"age": "Age"})
        assert list(table) == ["N", "Risk difference (95% CI)", "p-value"]
        assert table.index.names == ["Variable", "Level"]
        assert table.index.tolist() == [("Age", ""), ("fab", "0"), ("fab", "1")]


def test_comparisons(bmt):
    po = pseudo.observations(bmt, pseudo.failure(), at=530)
    result = pseudo.compare(po=po, treatment="fab", adjust="age")
    keys = ["outcome", "at", "contrast", "level", "reference"]
    assert list(result.to_frame()) == [*keys, *LIMITS, "p_value"]
    assert result.to_frame()["contrast"].tolist() == ["mean", "mean", "difference", "ratio"]
    balance = ["term", "level", "reference", "before", "after", "ess", "ess_reference"]
    assert list(result.balance()) == balance
    for kind in ("mean", "difference", "ratio", "balance"):
        ax = Figure().subplots()
        assert result.plot(kind=kind, ax=ax) is ax


def test_scores_and_the_regressor(bmt):
    from sklearn.linear_model import LinearRegression

    from pseudo.sklearn import PseudoRegressor

    po, data = pseudo.observations(bmt, pseudo.failure(), at=530), pseudo.datasets.bmt()
    models = {"a": 0.4 + 0.2 * data["fab"], "b": 0.3 + 0.2 * data["fab"] + data["age"] / 200}
    scores = pseudo.score(po=po, predictions=models)
    assert list(scores.to_frame()) == ["model", "outcome", "at", "measure", *LIMITS]
    measures = ["brier", "scaled_brier", "auc", "observed_expected"]
    measures += ["calibration_intercept", "calibration_slope"]
    assert scores.to_frame()["measure"].tolist() == measures * 2
    keys = ["model", "reference", "outcome", "at", "measure"]
    assert list(scores.differences()) == [*keys, *LIMITS, "p_value"]
    ax = Figure().subplots()
    assert pseudo.plots.calibration(po, models, ax=ax) is ax

    X, y = data[["fab"]], data.rename(columns={"cause": "event"})[["time", "event"]]
    model = PseudoRegressor(LinearRegression(), outcome=pseudo.failure(), at=530).fit(X, y)
    close(model.predict(X), pseudo.glm("pseudo ~ fab", po).fittedvalues)
    assert (model.n_features_in_, list(model.feature_names_in_)) == (1, ["fab"])
    assert isinstance(model.estimator_, LinearRegression)
    assert 0 < model.score(X, y) < 1


def stored(attrs, **columns):
    frame = pd.DataFrame(columns)
    frame.attrs = json.loads(attrs)
    return frame


def test_a_stored_wide_frame_opens():
    attrs = """{"pseudo": {"ps": {"kind": "occupation", "state": "ill", "time": 3.0, "by": [],
        "late_entry": true, "subjects": 5}}}"""
    with pytest.warns(pseudo.LateEntryWarning):
        fit = pseudo.glm("ps ~ 1", stored(attrs, ps=PA))
    close(fit.params, 8 / 15)
    assert "occupation ill at 3" in str(fit)


@small_sample
def test_a_stored_long_frame_opens():
    attrs = '{"pseudo": {"pseudo": {"late_entry": false, "subjects": 5}}}'
    long = stored(attrs, id=[*range(5)] * 2, outcome="s", at=[3] * 5 + [3.5] * 5, pseudo=PA * 2)
    close(pseudo.glm("pseudo ~ 1", long, cluster="id").params, 8 / 15)
    with pytest.warns(pseudo.DataWarning, match="10 rows for 5 subjects"):
        pseudo.glm("pseudo ~ 1", long)


def test_stored_frames_keep_their_weights_and_marks():
    marks = """"by": [], "late_entry": true, "subjects": 5, "id": "who", "weights": "pseudo_weight",
        "weight_type": null, "no_means": [], "own_weights": null"""
    described = '"kind": "survival", "state": null, "time": 3.0'
    for own in (marks, f"{described}, {marks}"):
        attrs = '{"pseudo": {"pseudo": {' + own + "}}}"
        frame = stored(attrs, who=range(5), pseudo=PA, pseudo_weight=1.0)
        with pytest.warns(pseudo.LateEntryWarning, match="weights='pseudo_weight'"):
            pseudo.glm("pseudo ~ 1", frame)
        fit = pseudo.glm("pseudo ~ 1", frame, weights="pseudo_weight", weight_type="sampling")
        close(fit.params, 8 / 15)
