"""Time this checkout beside an earlier commit: python -m benchmarks.beside 1f3de2a.

Each version has a process of its own, and the two take turns. Only public names are used.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import pseudo

from . import registry, workloads

_ROOT = Path(__file__).parents[1]


def _work(n: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    table = registry.table(n)
    yield "Registry: frame to fit", partial(registry.frame_to_fit, table)
    po = registry.values(table)
    yield "`glm` with 200 hospitals", partial(pseudo.glm, registry.HOSPITALS, po, link="logit")
    yield "`compare`, doubly robust", partial(pseudo.compare, po, "drug", adjust=registry.ADJUST)

    people, events, measurements = registry.dated_tables(n // 4)

    def read() -> pseudo.History:
        history = pseudo.History.from_events(people, events, **registry.DATED_LAYOUT)
        return history.with_measurements(measurements, time="date")

    yield "Reading dated tables, a quarter as many", read
    stack = partial(pseudo.landmark_observations, read(), pseudo.failure(), range(5), window=3)
    yield "Five landmarks of those", stack
    yield "Survival values", partial(workloads.survival, workloads.exits(n))

    data, terms = workloads.dependent(n), " + ".join(workloads.COVARIATES)
    yield "Illness-death values", partial(workloads.multistate, data)
    weighted = partial(workloads.multistate, censoring="x1 + x2 + x3", method="infinitesimal")
    yield (
        "The same with `censoring=`, a quarter as many",
        partial(weighted, workloads.dependent(n // 4)),
    )
    late = workloads.late(n)
    yield "The same with late entry", partial(workloads.multistate, late, late_entry="weight")

    def fit(data: pd.DataFrame, **options: Any) -> Callable[[], Any]:
        po = pseudo.observations(workloads.history(data), pseudo.occupation(2), workloads.TIMES)
        return partial(pseudo.glm, f"pseudo ~ C(at) + {terms}", po, link="logit", **options)

    yield "`glm` on a clean table, where the check measures the harm", fit(data)
    yield "The same with `exchangeable`", fit(data, correlation="exchangeable", check=False)
    yield "The same with `hc3`", fit(data, cov_type="hc3", check=False)
    yield "`corrected`, a tenth as many", fit(workloads.dependent(n // 10), cov_type="corrected")
    yield (
        "`bootstrap`, a hundredth as many",
        fit(workloads.dependent(n // 100), cov_type="bootstrap", replicates=100),
    )

    small = workloads.exits(400)
    yield "A hundred studies of 400", lambda: [workloads.small_study(small) for _ in range(100)]
    yield "`import pseudo`", partial(subprocess.run, [sys.executable, "-P", "-c", "import pseudo"])


def _serve(n: int) -> None:
    """Name each piece of work, and time it once for each line that says "again"."""
    warnings.simplefilter("ignore", pseudo.PseudoWarning)
    for name, call in _work(n):
        print(name, flush=True)
        while sys.stdin.readline() == "again\n":
            begun = time.perf_counter()
            call()
            print(time.perf_counter() - begun, flush=True)


def _installed(commit: str) -> Path:
    folder = _ROOT / "build" / commit
    if not (folder / "site").exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "source", filter="data")
        install = ["install", "-q", "--no-deps", "--target", str(folder / "site")]
        subprocess.run([sys.executable, "-m", "pip", *install, str(folder / "source")], check=True)
    return folder / "site"


class _Version:
    def __init__(self, site: Path, n: int) -> None:
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(site), str(_ROOT)]))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__spec__.name} as x; x._serve({n})"],
            env=os.environ | {"PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def answer(self, request: str | None = None) -> str:
        assert self._process.stdin and self._process.stdout
        if request is not None:
            print(request, file=self._process.stdin, flush=True)
        return self._process.stdout.readline().strip()

    def stop(self) -> None:
        self._process.kill()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.beside", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--subjects", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--first", action="store_true", help="only the registry's table")
    options = parser.parse_args()
    versions = [_Version(x, options.subjects) for x in (_ROOT, _installed(options.commit))]

    print(f"| Work, with pandas {pd.__version__} | Seconds | At {options.commit} | Ratio |")
    print("|---|--:|--:|--:|")
    name, _ = (version.answer() for version in versions)
    while name:
        turns = [[float(x.answer("again")) for x in versions] for _ in range(options.repeats)]
        new, old = map(statistics.median, zip(*turns, strict=True))
        print(f"| {name} | {new:.3g} | {old:.3g} | {new / old:.2f} |", flush=True)
        name, _ = ("" if options.first else version.answer("next") for version in versions)
    for version in versions:
        version.stop()


if __name__ == "__main__":
    main()
