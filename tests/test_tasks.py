"""Progress and Ctrl-C."""

import io
import os
import signal
import sys
import threading
import time
from unittest import mock

import pytest
from cohorts import illness_death, multistate

import pseudo
from pseudo._base.tasks import Runner, each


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


def test_long_analyses_show_their_progress(monkeypatch, capsys):
    monkeypatch.setattr("pseudo._base.tasks._someone_is_watching", lambda: True)
    monkeypatch.setattr("pseudo._base.tasks._DELAY", 0)
    history = multistate(illness_death(200))
    po = pseudo.observations(history, pseudo.survival(), 1, progress=False)
    for cov_type in ("corrected", "bootstrap"):
        pseudo.glm("pseudo ~ x", po, cov_type=cov_type, replicates=5).standardize("x")
    pseudo.check_censoring(history, "x")
    pseudo.next_state(history, "x", current="well")
    shown = capsys.readouterr().err
    for work in ("Regression", "Corrected", "Bootstrap", "Standardising", "Checking", "Jackknife"):
        assert work in shown


def test_an_interruption_stops_the_pieces_that_have_not_begun():
    begun, interrupted = [], threading.Event()

    def work(item):
        begun.append(item)
        if item:
            interrupted.wait(5)
            time.sleep(0.01)

    def interrupt(_):
        interrupted.set()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        each(work, range(1000), advance=interrupt)
    assert len(begun) < 1000
