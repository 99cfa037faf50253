"""Whole curves, with their errors and intervals."""

import numpy as np
import pytest
import reference
from cohorts import (
    A,
    as_frame,
    close,
    illness_death,
    multistate,
    random_cohort,
)
from marks import ends_at_events
from statsmodels.duration.survfunc import SurvfuncRight

import pseudo

pytestmark = ends_at_events  # as a random cohort may


@pytest.fixture(scope="module")
def history():
    return multistate(illness_death(300))


@pytest.mark.parametrize("variance", ["greenwood", "infinitesimal"])
def test_survival_curve_is_statsmodels(variance):
    """For right-censored survival, the two variances are the same."""
    data = pseudo.datasets.bmt().assign(event=lambda d: d["cause"] > 0)
    history = pseudo.History.from_survival(data, time="time", event="event")
    curve = pseudo.estimate(history, pseudo.survival(), variance=variance).to_frame()
    peer = SurvfuncRight(data["time"], data["event"])
    close(
        curve[["at", "estimate", "se"]][1:-1].T,
        [peer.surv_times, peer.surv_prob, peer.surv_prob_se],
    )
    assert curve.iloc[0, 1:].tolist() == [0, 1, 0, 1, 1]


def test_whole_curves_follow_the_definition():
    cohort = random_cohort(np.random.default_rng(3), 25, 3, grid=2)
    outcomes = [
        pseudo.occupation(1),
        pseudo.length_of_stay(0),
        pseudo.mean_count(0, 1),
        pseudo.cumulative_hazard(1, 2),
    ]
    curves = pseudo.estimate(multistate(as_frame(cohort)), outcomes).to_frame()

    def read(c, _):
        return [c["p"][1], c["los"][0], c["count"][0, 1], c["hazard"][1, 2]]

    arguments = cohort, np.ones(25), 3, curves["at"].unique(), read
    close(curves["estimate"], reference.estimate(*arguments).ravel())
    close(curves["se"] ** 2, (reference.derivatives(*arguments) ** 2).sum(axis=0).ravel())


def test_intervals_stay_in_the_range(history):
    outcomes = {
        "p": pseudo.occupation("ill"),
        "stay": pseudo.length_of_stay("ill"),
        "mean": pseudo.conditional_mean(),
        "count": pseudo.mean_count("ill", "well"),
    }
    curves = pseudo.estimate(history, outcomes, by="x", alpha=0.001).to_frame()
    bound = np.select([curves["outcome"] == "p", curves["outcome"] == "count"], [1, np.inf], -1)
    limits = curves[["lower", "estimate", "upper"]].assign(
        b=np.where(bound < 0, curves["at"], bound)
    )
    assert (np.diff(limits, axis=1, prepend=0) >= -1e-12).all()


def test_the_interval_is_symmetric_in_the_logit():
    row = pseudo.estimate(pseudo.History.from_survival(**A), pseudo.survival(), 3).to_frame()
    error = np.sqrt(1 / 20 + 1 / 6) / (7 / 15)  # Greenwood's, of the logit
    odds = 8 / 7 * np.exp(np.array([-1, 1]) * 1.959963984540054 * error)
    close(row[["lower", "upper"]], [odds / (1 + odds)])


def test_log_log_limits_of_the_cdisc_pilot(shared):
    history = pseudo.History.from_adam(shared("data/adtte.xpt"))
    outcomes = [pseudo.survival(), pseudo.failure()]
    found = pseudo.estimate(history, outcomes, 60, by="TRTP", interval="loglog").to_frame()
    limits = np.array([0.6609194380, 0.8456928393])  # R survival 3.5-3
    close(found[["lower", "upper"]][:2], [limits, 1 - limits[::-1]])


@pytest.mark.parametrize(
    ("interval", "scale", "back"),
    [
        ("plain", lambda x: x, lambda x: x),
        ("log", np.log, np.exp),
        ("loglog", lambda x: -np.log(-np.log(x)), lambda x: np.exp(-np.exp(-x))),
        ("logit", lambda x: np.log(x / (1 - x)), lambda x: 1 / (1 + np.exp(-x))),
    ],
)
def test_intervals_are_symmetric_on_their_scale(bmt, interval, scale, back):
    outcomes = [pseudo.survival(), pseudo.cumulative_incidence(1), pseudo.restricted_mean()]
    found = pseudo.estimate(bmt, outcomes, 500, interval=interval).to_frame()
    estimate, se, *limits = (found[["estimate", "se", "lower", "upper"]].T / [1, 1, 500]).to_numpy()
    margin = 1.959963985 * se * scale(estimate + 1e-30j).imag * 1e30
    close(limits, [back(scale(estimate) - margin), back(scale(estimate) + margin)])
