"""The studies and the benchmarks run, in their quick modes. No test looks at a time."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


def run(module, folder, *options):
    command = [sys.executable, "-m", module, "--quick", "--out", str(folder), *options]
    subprocess.run(command, cwd=ROOT, check=True)


def test_studies_fill_their_tables_whatever_the_workers(tmp_path):
    run("studies", tmp_path / "one", "--jobs", "1")
    tables = {path.stem: path.read_text() for path in (tmp_path / "one").iterdir()}
    rows = {
        name: text.count("\n| ") + 1 - 2 * text.count("\n| ---") for name, text in tables.items()
    }
    assert rows == {
        "multistate": 12,
        "variances": 3,
        "observational": 30 + 3,
        "per_protocol": 16 + 8,
        "assumptions": 12 + 28 + 14,
        "levels": 5 * 2,
        "real_data": 25,
        "effects": 24,
        "trials": 8 + 6,
        "imputation": 4,
        "scores": 12,
        "waiting_list": 24 + 6,
        "landmark": 12 + 16 + 12,
        "dynamic": 6 + 8,
        "hypotheses": 4 + 6 + 10,
    }
    assert not any("nan" in text for text in tables.values())
    run("studies", tmp_path / "two", "--jobs", "2", "--only", "multistate")
    assert (tmp_path / "two" / "multistate.md").read_text() == tables["multistate"]


def test_benchmarks_agree_with_the_peers_that_are_present(tmp_path):
    run("benchmarks", tmp_path)
    results = (tmp_path / "results.md").read_text()
    assert results.count("agrees to") + results.count(": absent") == 14, results
    assert (tmp_path / "scaling.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("task", "limit", "note"),
    [
        ("PyPI statsmodels glm", 60, "disagrees"),
        ("PyPI statsmodels glm", 0.01, "stopped"),
        ("PyPI no_such_package glm", 60, "absent"),
    ],
)
def test_a_peer_without_the_right_answer_gets_no_time(monkeypatch, task, limit, note):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import peers, workloads

    outcome = peers.run(task, workloads.regression(500), np.zeros(10), 1e-6, 1, limit)
    assert outcome.note.startswith(note)
    assert outcome.seconds is None
