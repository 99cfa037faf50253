"""Many threads share one history, its values and a fit. It matters most without the GIL."""

import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pseudo

N_THREADS = 16
RATES = {("well", "ill"): 0.4, ("ill", "well"): 0.5, ("well", "dead"): 0.1, ("ill", "dead"): 0.2}


def shared_objects():
    random = np.random.default_rng(0)
    covariates = {"x": random.normal(size=3000), "site": random.choice(list("abcdefg"), 3000)}
    stays = pseudo.simulate(3000, RATES, covariates=covariates, censoring=0.1, seed=1)
    history = pseudo.History.from_transitions(
        stays, id="id", stop="stop", from_state="from", to_state="to"
    )
    po = pseudo.observations(history, pseudo.occupation("ill"), [1, 2])
    return stays, history, po


def work_of_every_kernel(stays, history, po):
    last = stays.drop_duplicates("id", keep="last")
    last = last.assign(id=last["id"].astype(str), died=last["to"] == "dead")
    ill, formula = pseudo.length_of_stay("ill"), "pseudo ~ C(at) + x + site"

    def survival():
        lives = pseudo.History.from_survival(last, id="id", time="stop", event="died")
        return pseudo.observations(lives, pseudo.survival(), [1, 2])

    return [
        survival,
        lambda: pseudo.observations(history, ill, [1, 2], by="site", threads=2),
        lambda: pseudo.observations(history, ill, 2, censoring="x", method="infinitesimal"),
        lambda: pseudo.landmark_observations(history, ill, [0, 1], window=1),
        lambda: pseudo.estimate(history, ill).to_frame()["se"],
        lambda: pseudo.glm(formula, po, link="logit").bse,
        lambda: pseudo.glm(formula, po, cov_type="corrected").bse,
        lambda: pseudo.compare(po, "site", adjust="x").to_frame()["se"],
    ]


def test_many_threads_get_the_numbers_of_one():
    expected = [np.asarray(work()) for work in work_of_every_kernel(*shared_objects())]
    works = work_of_every_kernel(*shared_objects())  # with nothing cached yet
    together = threading.Barrier(N_THREADS)

    def run_all(first):
        together.wait()
        order = np.roll(np.arange(len(works)), first)
        return {k: np.asarray(works[k]()) for k in order}

    with ThreadPoolExecutor(N_THREADS) as pool:
        for found in pool.map(run_all, range(N_THREADS)):
            for k, values in found.items():
                np.testing.assert_array_equal(values, expected[k])


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="Python has the GIL")
def test_the_import_leaves_the_gil_off():
    code = "import sys, pseudo; sys.exit(sys._is_gil_enabled())"
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)
