"""What must hold of any pseudo-observations."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close, illness_death, multistate, values

import pseudo

STATES = ["well", "ill", "dead"]
METHODS = pytest.mark.parametrize("method", ["jackknife", "infinitesimal"])
OUTCOMES = [
    pseudo.occupation("ill"),
    pseudo.length_of_stay("ill"),
    pseudo.mean_count("ill", "well"),
]
OUTCOMES += [pseudo.cumulative_hazard("ill", "dead"), pseudo.conditional_mean()]


@pytest.fixture(scope="module")
def stays():
    return illness_death(600)


def array(data, outcomes=OUTCOMES, at=(2, 5), history=None, **options):
    return pseudo.observations(
        multistate(data, **(history or {})), outcomes, at, **options
    ).to_numpy()


@METHODS
def test_states_share_out_the_probability_and_the_time(stays, method):
    close(array(stays, [pseudo.occupation(x) for x in STATES], method=method).sum(axis=1), 1)
    close(
        array(stays, [pseudo.length_of_stay(x) for x in STATES], method=method).sum(axis=1)
        / [2, 5],
        1,
    )


@METHODS
def test_no_censoring_gives_back_the_outcomes(method):
    data = illness_death(500, censoring=0)
    ill = data["from"] == "ill"
    outcomes = {
        "in": ill & (data.start <= 3) & (data.stop > 3),
        "time": ill * (data.stop.clip(upper=3) - data.start.clip(upper=3)),
        "count": ill & (data.to == "well") & (data.stop <= 3),
    }
    close(
        array(data, OUTCOMES[:3], 3, method=method)[:, :, 0],
        pd.DataFrame(outcomes).groupby(data.id).sum(),
    )


def test_a_million_uncensored_subjects_give_zeros_and_ones():
    data = pseudo.simulate(
        10**6, {("a", "b"): 0.4, ("b", "a"): 0.5, ("b", "c"): 0.3}, end=3, seed=0
    )
    held = data[(data.start <= 2) & (data.stop > 2) & (data["from"] == "b")]
    truth = np.bincount(held["id"] - 1, minlength=10**6)
    assert np.abs(values(multistate(data), pseudo.occupation("b"), 2) - truth).max() < 1e-9
    time = np.random.default_rng(0).exponential(size=10**6)
    history = pseudo.History.from_survival(time=time, event=np.ones(10**6))
    assert np.abs(values(history, pseudo.survival(), 2) - (time > 2)).max() < 1e-9


@METHODS
def test_a_weight_of_two_is_a_repeated_subject(stays, method):
    twice = stays["id"] % 3 == 0
    repeated = pd.concat([stays, stays[twice].assign(id=-stays["id"])])
    weighted = array(stays.assign(w=1 + twice), history={"weights": "w"}, method=method)
    close(weighted, array(repeated, method=method)[:600])


def test_the_scale_of_sampling_weights_does_not_matter(stays):
    options = {"weights": "w", "weight_type": "sampling"}
    small, large = (array(stays.assign(w=k * np.exp(stays.z)), history=options) for k in (1e-3, 77))
    close(small, large)


def test_row_order_and_time_unit_do_not_matter(stays):
    shuffled = stays.sample(frac=1, random_state=0)
    order = shuffled["id"].unique() - 1
    close(array(shuffled), array(stays)[order])
    days = stays.assign(start=stays.start * 365.25, stop=stays.stop * 365.25)
    close(
        array(days, at=[730.5, 1826.25]) / np.array([1, 365.25, 1, 1, 365.25])[:, None],
        array(stays),
    )


@METHODS
def test_groups_are_separate_computations(stays, method):
    stays = stays.assign(high=stays.z > 0)
    together = array(stays, by=["x", "high"], method=method)
    for _, part in stays.groupby(["x", "high"]):
        close(together[part["id"].unique() - 1], array(part, method=method))
