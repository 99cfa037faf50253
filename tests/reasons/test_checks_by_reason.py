"""The checks test each reason apart, look at what changes, and advise what removes the bias."""

import re

import numpy as np
import pandas as pd
import pytest
from cohorts import illness_death, multistate
from hearing import heard

import pseudo
from pseudo._estimation.censoring import residuals
from pseudo._estimation.censoring.spells import Reason
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.history import cohort_of

N = 6000


def study(rates, seed=0, unmeasured=0):
    """The drug does nothing. The marker changes at time 1, and `rates` gives those of leaving."""
    random = np.random.default_rng(seed)
    arm, x, marker = (
        np.arange(N) % 2,
        random.uniform(-1.5, 1.5, N),
        random.uniform(-1.5, 1.5, (2, N)),
    )

    def draw(early, late):
        first, second = (
            random.exponential(1 / (early + np.zeros(N))),
            1 + random.exponential(1 / (late + np.zeros(N))),
        )
        return np.where(first < 1, first, second)

    death = draw(*(0.15 * np.exp(marker + 0.8 * x)))
    times = {reason: draw(*each) for reason, each in rates(arm, x, marker).items()}
    data = pd.DataFrame({"id": range(N), "arm": arm, "x": x, "stop": np.minimum(death, 4), **times})
    history = pseudo.History.from_survival(
        data.assign(dead=death < 4), id="id", time="stop", event="dead"
    )
    visits = pd.DataFrame(
        {"id": np.tile(range(N), 2), "day": np.repeat([0, 1], N), "marker": marker.ravel()}
    )
    history = history.with_measurements(visits[unmeasured:], time="day")
    for reason in times:
        history = history.censor(reason, reason=reason)
    return history, np.mean(death <= 3)


def said_by(analysis, history, **options):
    options = {"method": "infinitesimal", "at": 3, **options}
    return heard(lambda: analysis(pseudo.observations(history, pseudo.failure(), **options)))


def following(said):
    return eval("dict({})".format(re.search(r"Pass (.*?) to observations", said)[1]))


def compare(po):
    return pseudo.compare(po, "arm", adjust="x").to_frame().set_index("contrast")


def test_a_marker_that_drives_the_arms_out_in_opposite_ways():
    history, _ = study(
        lambda arm, x, marker: {"switch": 0.25 * np.exp((2 * arm - 1) * 0.7 * marker)}
    )
    plain, said = said_by(compare, history)
    assert plain.loc["difference", "upper"] < 0
    assert "Censoring for 'switch' depends on" in said
    assert following(said) == {
        "by": ["arm"],
        "censoring": {"switch": "marker"},
        "method": "infinitesimal",
    }

    remedied, said = said_by(compare, history, **following(said))
    assert not said
    assert remedied.loc["difference", "lower"] < 0 < remedied.loc["difference", "upper"]


def opposite(arm, x, marker):
    return {
        "switch": (0.4 * np.exp(0.9 * x), 0.02 * np.exp(0.9 * x)),
        "moved": (0.01 * np.exp(-0.9 * x), 0.2 * np.exp(-0.9 * x)),
    }


@pytest.mark.parametrize("so_far", [{}, {"censoring": "x", "at": [1, 3]}])
def test_two_reasons_get_a_model_each(so_far):
    history, risk = study(opposite)
    _, said = said_by(compare, history, **so_far)
    assert following(said)["censoring"] == {"switch": "x", "moved": "x"}
    remedied, said = said_by(compare, history, **following(said))
    assert not said
    means = remedied.loc["mean"]
    assert (np.abs(means["estimate"] - risk) < 2 * means["se"]).all()


def test_check_censoring_tests_each_reason():
    history, _ = study(opposite)
    check = pseudo.check_censoring(history, "x + marker", 3)
    tests = check.to_frame().set_index(["reason", "term"])["p_value"]
    assert tests["switch", "x"] < 1e-10
    assert tests["moved", "x"] < 1e-10
    assert following(check.advice)["censoring"] == {"switch": "x", "moved": "x"}

    one = pseudo.check_censoring(history, "x + marker", 3, reason="moved")
    assert one.to_frame()["p_value"].tolist() == pytest.approx(tests["moved"].tolist())
    with pytest.raises(pseudo.DataError, match="no reason 'left'"):
        pseudo.check_censoring(history, "x", reason="left")


@pytest.mark.parametrize("seed", range(3))
def test_independent_reasons_draw_no_warning(seed):
    history, _ = study(lambda *_: {"switch": (0.2, 0.1), "moved": (0.1, 0.1)}, seed)
    assert not said_by(compare, history)[1]


def test_the_present_state_is_looked_at():
    """Those who fall ill early die sooner, so it matters that the ill are lost."""
    rates = {("well", "ill"): 0.6, ("ill", "dead"): lambda d: np.where(d["start"] < 0.7, 1.2, 0.05)}
    stays = pseudo.simulate(20_000, rates, end=4, seed=1)
    random = np.random.default_rng(2)
    lost = (stays["start"] + random.exponential(1.5, len(stays))).where(stays["from"] == "ill")
    history = pseudo.History.from_transitions(
        stays.assign(lost=lost), id="id", stop="stop", from_state="from", to_state="to"
    ).censor("lost", reason="lost")
    risk = (stays.query("to == 'dead'")["stop"] <= 3).sum() / 20_000

    def fit(po):
        return pseudo.glm("pseudo ~ 1", po).to_frame().iloc[0]

    plain, said = said_by(fit, history)
    assert following(said)["censoring"] == {"lost": "current"}
    remedied, _ = said_by(fit, history, **following(said))
    assert abs(plain["estimate"] - risk) > 3 * plain["se"]
    assert abs(remedied["estimate"] - risk) < 2 * remedied["se"]


@pytest.mark.parametrize("rate", [0.2, 0.25])
def test_the_quick_look_at_the_states_is_the_log_rank_test(monkeypatch, rate):
    stays = illness_death(20_000, censoring=0.2)
    lost = stays["start"] + np.random.default_rng(0).exponential(size=len(stays)) / (
        rate - 0.2 + 1e-9
    )
    lost = lost.where((stays["from"] == "ill") & (lost < stays["stop"])).groupby(stays["id"]).min()
    history = multistate(stays).censor(lost, reason="lost")
    rows = history.to_frame()
    leaving = rows[(rows["from"] == rows["to"]) & (rows["stop"] < 3)]
    ill, well = (
        np.searchsorted(np.sort(x["start"]), leaving["stop"])
        - np.searchsorted(np.sort(x["stop"]), leaving["stop"])
        for x in (rows[rows["from"] == state] for state in ("ill", "well"))
    )
    share = ill / (ill + well)
    right = ((leaving["from"] == "ill") - share).sum() ** 2 / (share * (1 - share)).sum()

    monkeypatch.setattr(residuals, "_MANY", 0)
    cohort = cohort_of(history)
    ((score, variance, _),) = residuals.log_rank_of_states(
        Sample.of_everybody(cohort), np.zeros(20_000, int), cohort.absorbing, 3, Reason()
    )
    assert np.sqrt(score @ np.linalg.pinv(variance) @ score) == pytest.approx(
        np.sqrt(right), abs=0.1
    )


def test_a_measurement_that_records_the_switch_is_no_cause_of_it():
    history, _ = study(lambda *_: {"switch": (0.2, 0.2)})
    ends = history.to_frame().query("`from` == `to` and stop < 4")
    drugs = pd.concat([pd.DataFrame({"id": range(N), "stop": 0.0, "drug": 1}), ends.assign(drug=0)])
    history = history.with_measurements(drugs[["id", "stop", "drug"]], time="stop")
    fit, said = said_by(lambda po: pseudo.glm("pseudo ~ arm", po), history)
    assert not said
    assert "could not be checked" not in str(fit)


def test_a_dependence_is_told_though_somebody_lacks_a_first_measurement():
    history, _ = study(lambda arm, x, marker: {"switch": 0.3 * np.exp(marker)}, unmeasured=1)
    _, said = said_by(compare, history)
    assert re.search("depends on 'marker'.*for id 0.*history.subset", said)
    _, said = said_by(compare, history.subset(np.arange(N) > 0))
    assert "marker" in following(said)["censoring"]["switch"]
