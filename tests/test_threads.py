"""How many threads are used, and that the limit on linear algebra ends with the analysis."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from pseudo._base import tasks

PREAMBLE = """
import threading, warnings
from concurrent.futures import ThreadPoolExecutor
import joblib, numpy as np, pandas as pd, scipy.linalg, pseudo
from threadpoolctl import threadpool_info, threadpool_limits

def blas():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

if blas() != {2}:
    raise SystemExit(77)
data = {"y": [0.1, 0.3, 0.7, 0.9, 0.4, 0.6], "g": list("aabbab")}
"""


def printed_with_two_threads(code, folder):
    two = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "2")
    command = [sys.executable, "-c", PREAMBLE + code]
    this_package = {"PYTHONPATH": str(Path(tasks.__file__).resolve().parents[2])}
    environment = os.environ | two | this_package
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True)
    if done.returncode == 77:
        pytest.skip("needs linear algebra on two threads")
    assert done.returncode == 0, done.stderr
    return done.stdout.decode().split()


def test_the_limit_lasts_as_long_as_any_analysis_and_leaves_the_user_in_charge(tmp_path):
    # Each fit waits at its warning of an absent label, so the first to begin is the first to end.
    code = """
arrived, released = threading.Semaphore(0), [threading.Event(), threading.Event()]
gates = iter(released)

def pause(*_, **__):
    gate = next(gates)
    arrived.release()
    assert gate.wait(60)

def limited():
    with threadpool_limits(1, "blas"):
        return blas()

warnings.warn = pause
with ThreadPoolExecutor(2) as pool:
    fits = []
    for _ in released:
        fits.append(pool.submit(pseudo.glm, "y ~ I(g.isin(['a', 'absent']))", data))
        assert arrived.acquire(timeout=60)
    for gate, fit in zip(released, fits):
        gate.set()
        fit.result()
        print(blas())
    pseudo.glm("y ~ g", data)
    print(pool.submit(limited).result(), blas())
with threadpool_limits(1, "blas"):
    pseudo.glm("y ~ g", data)
    print(blas())
print(blas())
"""
    assert printed_with_two_threads(code, tmp_path) == ["{1}", "{2}", "{1}", "{2}", "{1}", "{2}"]


def test_the_bootstrap_is_the_same_in_workers_with_two_threads_each(tmp_path):
    code = """
random = np.random.default_rng(0)
table = pd.DataFrame(random.normal(size=(3000, 120))).add_prefix("v")
history = pseudo.History.from_survival(table, time=random.random(3000), event=np.arange(3000) % 2)
po = pseudo.observations(history, pseudo.survival(), at=0.5)
formula = "pseudo ~ " + " + ".join(table.columns)
fit = lambda n: pseudo.glm(formula, po, cov_type="bootstrap", replicates=3, n_jobs=n).bse
alone = fit(1)
with joblib.parallel_config("loky", inner_max_num_threads=2):
    print(fit(2).equals(alone))
"""
    assert printed_with_two_threads(code, tmp_path) == ["True"]


def test_one_setting_holds_every_analysis_to_one_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(tasks, "ThreadPoolExecutor", None)
    assert tasks.thread_count(None) == 1
    assert tasks.each(abs, range(-50, 0)) == list(range(50, 0, -1))
    assert tasks.thread_count(3) == 3


def test_a_quota_is_respected(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which joblib counts as it does a container's
    tasks._cores.cache_clear()
    try:
        assert tasks.thread_count(None) == 1
    finally:
        tasks._cores.cache_clear()
