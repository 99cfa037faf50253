"""Single cases of the laws, each with its right value."""

import contextlib
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import pseudo

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")


def warned(call):
    """Return the warnings of a call."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return caught


def cohort(n=200, seed=0):
    """Return survival data in which the censoring depends on x."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "g": rng.choice(["u", "v"], n)})
    death, leaves = rng.exponential(4, n), rng.exponential(5 * np.exp(-0.7 * data["x"]))
    return data.assign(time=np.minimum(death, leaves), died=death <= leaves)


def survival(data, **options):
    return pseudo.History.from_survival(data, id="id", time="time", event="died", **options)


def copies(data):
    """Write out the rows that the frequencies in w stand for."""
    rows = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    return rows.assign(id=rows.index)


def test_a_measurement_at_a_late_entry_counts_when_times_are_calendar_years():
    """All 400 are measured in their month of entry, so the regression has 400."""
    rng = np.random.default_rng(0)
    n = 400
    diagnosed = rng.integers(0, 240, n)
    entry = diagnosed + rng.integers(0, 3, n)
    months = {"diagnosed": diagnosed, "entry": entry, "time": entry + rng.integers(1, 9, n)}
    data = (1995 + pd.DataFrame(months) / 12).assign(id=range(n), died=rng.random(n) < 0.4)
    visits = pd.DataFrame({"id": range(n), "date": data["entry"], "m": rng.normal(size=n)})
    history = survival(data, entry="entry", origin="diagnosed")
    history = history.with_measurements(visits, time="date")
    po = pseudo.observations(history, pseudo.failure(), 0.5, late_entry="weight")
    assert pseudo.glm("pseudo ~ m", po).nobs == n


def monthly(year):
    """Return 400 subjects who are followed for 1 to 8 whole months, dated as year + month / 12."""
    rng = np.random.default_rng(0)
    recruited, months = rng.integers(0, 240, 400) * (year > 0), rng.integers(1, 9, 400)
    data = year + pd.DataFrame({"zero": recruited, "time": recruited + months}) / 12
    data["died"], data["x"] = rng.random(400) < 0.4, rng.normal(size=400)
    return data.assign(id=range(400), months=months)


def test_those_who_leave_at_a_time_are_at_risk_then_when_times_are_calendar_years():
    """The number at risk at month k is the number of rows with k months or more."""
    data, months = monthly(1995), np.arange(1, 9)
    at_risk = survival(data, origin="zero").at_risk(months / 12)["at_risk"]
    assert list(at_risk) == [(data["months"] >= k).sum() for k in months]


def test_check_fit_takes_a_model_with_a_term_of_one_level():
    """In one group g has no coefficient, so the tests are those of the model without it."""
    po = pseudo.observations(survival(cohort().query("g == 'u'")), pseudo.failure(), [1, 2])

    def statistics(terms):
        fit = pseudo.glm(f"pseudo ~ {terms}", po)
        return pseudo.check_fit(fit).to_frame()["statistic"].dropna()

    np.testing.assert_allclose(statistics("C(at) + x + g"), statistics("C(at) + x"))


def test_a_separated_model_of_the_censoring_gives_no_warning_of_numpy():
    """The two who are censored at time 2 have the largest x, and only pseudo may say so."""
    data = pd.DataFrame({"time": [2, 5, 5, 2, 2], "died": [1, 0, 1, 0, 0], "arm": [0, 1, 0, 1, 0]})
    history = survival(data.assign(id=range(5), x=[-0.4, -1.2, -0.3, 0.3, 0.3]))

    def call():
        with contextlib.suppress(pseudo.ConvergenceError, pseudo.DataError):
            pseudo.estimate(history, pseudo.failure(), 4, censoring="arm + x")

    assert all(issubclass(warning.category, pseudo.PseudoWarning) for warning in warned(call))


def test_check_fit_finds_no_change_between_times_with_no_event_between_them():
    """The values at times 2 and 3 are equal, so a statistic of constancy is 0 or absent."""
    data = cohort(seed=7)
    data["died"] &= data["time"] < 2
    for rows in (data, data[::-1]):
        po = pseudo.observations(survival(rows), pseudo.failure(), [2, 3])
        fit = pseudo.glm("pseudo ~ C(at) + x + g", po, link="cloglog")
        tests = pseudo.check_fit(fit).to_frame()
        assert not (tests.query("check == 'constant'")["statistic"] > 1e-6).any()


def test_check_fit_takes_a_frequency_for_so_many_copies():
    """A table of counts and its rows written out have one test of linearity."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"dose": np.repeat(np.arange(40.0), 2), "died": [True, False] * 40})
    risk = 0.2 + 0.25 * np.minimum(data["dose"], 3) / 3
    size = 400 * np.exp(-data["dose"] / 2) + 2
    data["w"] = np.maximum(rng.poisson(size * np.where(data["died"], risk, 1 - risk)), 1)
    data = data.assign(id=data.index, time=np.where(data["died"], 1, 3))

    def p_values(history):
        fit = pseudo.glm("pseudo ~ dose", pseudo.observations(history, pseudo.failure(), 2))
        return pseudo.check_fit(fit).to_frame()["p_value"]

    counts, rows = p_values(survival(data, weights="w")), p_values(survival(copies(data)))
    np.testing.assert_allclose(counts, rows, rtol=0.05)


def test_the_jackknife_leaves_out_one_copy_after_a_landmark_with_censoring_weights():
    """Frequencies of 4 and four copies of each row have the same exact values."""
    data = cohort(60).assign(w=4)

    def values(history):
        po = pseudo.observations(history.landmark(1, 0), pseudo.failure(), 4, censoring="x")
        return po.to_numpy().ravel()

    counted, written_out = values(survival(data, weights="w")), values(survival(copies(data)))
    np.testing.assert_allclose(counted, written_out[::4], atol=1e-6)


@pytest.mark.parametrize("design", ["landmark", "sampling"])
def test_the_exact_values_of_a_group_do_not_depend_on_another_group(design):
    """With `by`, a group has the values that it has alone."""
    data = cohort(120)
    data["w"] = np.where(data["g"] == "v", 50.0, 1.0)

    def values(rows, by):
        if design == "landmark":
            history, options = survival(rows).landmark(1, 0), {"censoring": "x"}
        else:
            history, options = survival(rows, weights="w", weight_type="sampling"), {}
        long = pseudo.observations(history, pseudo.failure(), 4, by=by, **options).to_long()
        return long.set_index("id")["pseudo"]

    alone = pd.concat([values(rows, None) for _, rows in data.groupby("g")])
    np.testing.assert_allclose(values(data, "g").sort_index(), alone.sort_index(), atol=1e-6)


RATES = {("well", "ill"): 0.4, ("ill", "well"): 0.5, ("well", "dead"): 0.1, ("ill", "dead"): 0.2}


LAYOUT = {"id": "id", "stop": "stop", "from_state": "from", "to_state": "to"}


def test_the_memory_of_check_markov_grows_no_faster_than_the_landmarks():
    """Ten times the landmarks take at most 13 times the memory, or are refused."""
    stays = pseudo.simulate(200, RATES, censoring=0.1, seed=1)
    history = pseudo.History.from_transitions(stays, **LAYOUT)

    def peak(n_landmarks):
        tracemalloc.start()
        try:
            pseudo.check_markov(history, np.linspace(0.5, 4, n_landmarks), replicates=50)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(5)  # The first call imports modules.
    usual = peak(100)
    try:
        assert peak(1000) < 13 * usual
    except pseudo.DataError as refusal:
        assert "landmark" in str(refusal)


def test_a_count_of_diagnoses_is_limited_by_the_counts_and_not_by_the_kinds():
    """Each person has two of 300 diagnoses, so there are four states, far under the limit."""
    people = pd.DataFrame({"id": range(300), "exit": 5.0, "dead": np.arange(300) % 3 == 0})
    ids, times = np.tile(np.arange(300), 2), np.repeat([1.0, 2.0], 300)
    events = pd.DataFrame({"id": ids, "t": times, "code": (ids + times.astype(int)) % 300})
    columns = {"id": "id", "exit": "exit", "time": "t", "event": "code", "final": {"dead": "dead"}}
    try:
        history = pseudo.History.from_events(people, events, state="count", **columns)
    except pseudo.DataError as refusal:
        assert "kinds" in str(refusal)
    else:
        assert pseudo.estimate(history, pseudo.occupation(2), 3).to_frame()["estimate"][0] == 1


def test_dated_events_can_lead_back_to_the_first_state():
    """A log of falling ill and getting well is read as the stays that it describes."""
    people = pd.DataFrame({"id": [1, 2, 3], "exit": 5.0, "dead": [0, 1, 0]})
    events = pd.DataFrame({"id": [1, 1, 2], "t": [1.0, 2.0, 3.0], "now": ["ill", "well", "ill"]})
    columns = {"id": "id", "exit": "exit", "time": "t", "event": "now", "final": {"dead": "dead"}}
    history = pseudo.History.from_events(people, events, initial="well", **columns)
    assert list(history.to_frame()["from"]) == ["well", "ill", "well", "well", "ill", "well"]
