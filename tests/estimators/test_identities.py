"""What must hold of any pseudo-observations, and the views of the result."""

import io
import json
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from cohorts import PA, A, close, illness_death, multistate, values

import pseudo
from pseudo._tasks import Runner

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


def test_mean_count_without_death_is_nelson_aalen():
    data = {"id": [1, 1, 1, 2, 2, 3], "stop": [1, 3, 4, 2, 2.5, 5], "event": [1, 1, 0, 1, 0, 0]}
    history = pseudo.History.from_recurrent(data, id="id", stop="stop", event="event")
    # 1/3 + 1/3 + 1/2; without each subject in turn, 1/2, 1 and 2.
    for outcome in (pseudo.mean_count(), pseudo.cumulative_hazard()):
        close(values(history, outcome, 3), [5 / 2, 3 / 2, -1 / 2])


def test_the_four_views_agree():
    data = pd.DataFrame(
        {
            "id": list("baba"),
            "start": [2, 0, 0, 1],
            "stop": [4, 1, 2, 3],
            "from": [2, 1, 1, 1],
            "to": [3, 1, 2, 1],
        },
        index=[7, 5, 3, 1],
    ).assign(age=[50, 60, 50, 60])
    po = pseudo.observations(
        multistate(data), {"p": pseudo.occupation(2), "t": pseudo.length_of_stay(2)}, [3, 2.5]
    )
    expected = np.array([[[1, 1], [1, 0.5]], [[0, 0], [0, 0]]])
    close(po.to_numpy(), expected)
    wide = po.to_frame()
    assert (list(wide.index), list(wide.columns)) == (["b", "a"], ["p1", "p2", "t1", "t2"])
    close(wide, expected.reshape(2, 4))
    long = po.to_long()
    assert list(long.columns) == [*data.columns, "outcome", "at", "pseudo"]
    assert long[["id", "stop", "outcome", "at"]].iloc[2].tolist() == ["b", 2, "t", 3]
    close(long["pseudo"], expected.ravel())
    for placement, column in {
        "first": [np.nan, 0, 1, np.nan],
        "last": [1, np.nan, np.nan, 0],
        "all": [1, 0, 1, 0],
    }.items():
        result = po.assign(placement=placement, atnumbers=True)
        close(result["p2_5"], column)
        pd.testing.assert_frame_equal(result[data.columns], data)
    assert json.loads(json.dumps(result.attrs))["pseudo"]["t3"]["kind"] == "length_of_stay"


def test_results_do_not_share_memory_with_the_caller():
    data = pd.DataFrame(A, dtype=float)
    history = pseudo.History.from_survival(data, time="time", event="event")
    data.iloc[:, :] = 1.0
    po = pseudo.observations(history, pseudo.survival(), 3)
    po.to_numpy()[:] = 0
    frame = po.to_frame()
    frame.iloc[:, :] = 0.0
    close(po.assign()["pseudo"], PA)
    assert po.assign()["time"].tolist() == A["time"]


def test_pickles_and_threads(stays):
    history = multistate(stays)

    def analyse(_):
        po = pseudo.observations(history, pseudo.occupation("ill"), [2, 5])
        return po, pseudo.glm("pseudo ~ C(at) + bs(z, df=4)", po, link="logit", correlation="ar1")

    po, fit = analyse(0)
    with ThreadPoolExecutor(4) as pool:
        assert all(other.params.equals(fit.params) for _, other in pool.map(analyse, range(8)))
    history2, po2, fit2 = pickle.loads(pickle.dumps((history, po, fit)))
    assert history2.to_frame().equals(history.to_frame())
    assert po2.to_long().equals(po.to_long())
    assert fit2.predict(po.to_long()).equals(fit.predict(po.to_long()))


def test_user_text_is_escaped_in_html(stays):
    evil = "<img src=x>"
    data = stays.assign(g=np.where(stays.x, evil, "<b"))
    for name in ("from", "to"):
        data[name] = data[name].cat.rename_categories({"ill": evil})
    history = multistate(data)
    po = pseudo.observations(
        history, {evil: pseudo.occupation(evil)}, 2, censoring="g", method="infinitesimal"
    )
    fit = pseudo.glm("pseudo ~ g", po)
    results = [history, po, po.censoring_model, fit, fit.summary(), pseudo.joint(fit, fit)]
    results += [
        pseudo.estimate(history, pseudo.survival(), 2, by="g"),
        pseudo.next_state(history, "g", current="well", cov_type="robust"),
    ]
    for result in results:
        assert evil not in result._repr_html_()
        assert "&lt;img" in result._repr_html_()


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"), [(0, "auto", 0), (1, "auto", 1), (1, False, 0), (0, True, 1)]
)
def test_progress_is_for_those_who_watch(terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: bool(terminal)
    with mock.patch.object(sys, "stderr", stream), Runner(1, 1, progress) as runner:
        if runner._bar is not None:
            runner._bar.refresh()  # as it would be after a second
    assert ("Pseudo-observations" in stream.getvalue()) == bool(shown)


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_every_task(threads):
    def endless(interrupt):
        if interrupt:
            os.kill(os.getpid(), signal.SIGINT)
        while True:
            yield 0.0

    before, handler = (
        threading.active_count(),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        with pytest.raises(KeyboardInterrupt):
            Runner(threads, 1).run([(1, endless(True)), (1, endless(False))])
    finally:
        signal.signal(signal.SIGINT, handler)
    for thread in threading.enumerate():
        if thread.name.startswith("ThreadPoolExecutor"):
            thread.join()
    assert threading.active_count() <= before
