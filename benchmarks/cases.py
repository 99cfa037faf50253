"""What is measured, against what, and the target for each ratio."""

import compileall
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pseudo

from . import analysis, registry_cases, remedies, workloads
from .measure import peak_bytes, seconds
from .plan import Plan, Row, sort_of


def survival(plan: Plan) -> Iterator[Row]:
    data = workloads.exits(plan.size(1_000_000))
    work, sort = f"Survival, {len(data):,}", sort_of(data)
    yield plan.ratio(work, partial(workloads.survival, data), sort, "the sort", 8)
    risks = f"Competing risks, {len(data):,}"
    yield plan.ratio(risks, partial(workloads.incidence, data), sort, "the sort", 10)

    def as_array(data: pd.DataFrame) -> Callable[[], Any]:
        return lambda: workloads.survival(data).to_numpy()

    first_order = workloads.survival(data, method="infinitesimal").to_numpy()
    # Through survfit, PyPI's survival merges times within 1e-8 of each other.
    for task, tolerance in (
        ("PyPI survival binding", 1e-9),
        ("PyPI survival survfit", 1e-3),
        ("R survival survfit", 1e-9),
    ):
        yield plan.against(task, work, data, as_array(data), tolerance, 20, first_order)
    data = workloads.exits(plan.size(10_000))  # prodlim's memory is quadratic
    yield plan.against(
        "R prodlim jackknife", f"Survival, {len(data):,}", data, as_array(data), 1e-8
    )


def multistate(plan: Plan) -> Iterator[Row]:
    n = plan.size(1_000_000)
    data = workloads.stays(n)
    work, ours = f"Illness-death, {n:,} ({len(data):,} stays)", partial(workloads.multistate, data)
    row = plan.ratio(work, ours, sort_of(data), "the sort", 4.5)
    yield row
    assert row.peak_mb is not None
    extra = (row.peak_mb * 1e6 - ours().to_numpy().nbytes) / len(data)
    yield Row(work, None, None, "bytes a stay beyond input and output", extra, ("at most", 400))
    many = partial(workloads.multistate, data, np.linspace(0.05, 5, 100).tolist())
    yield plan.ratio("The same at 100 times", many, ours, "the cost of 5", 20)

    n = plan.size(30_000)
    data = workloads.stays(n)
    yield plan.against(
        "R survival multistate",
        f"Illness-death, {n:,}",
        data,
        lambda: workloads.multistate(data).to_numpy(),
        1e-9,
        150,
        workloads.multistate(data, method="infinitesimal").to_numpy(),
    )


def awkward(plan: Plan) -> Iterator[Row]:
    n = plan.size(1_000_000)
    usual, groups = workloads.stays(n), plan.size(1_000)
    for work, make, by, most in (
        ("A state that keeps emptying", workloads.emptying, None, 3),
        ("Daily ties", workloads.daily, None, 3),
        ("Late entry", workloads.late, None, 3),
        (f"{groups:,} by-groups", partial(workloads.grouped, groups=groups), "group", 3),
        (f"20 states, {n // 10:,}", lambda n: workloads.twenty_states(n // 10), None, 30),
    ):
        data = make(n)
        ours = partial(workloads.multistate, data, by=by)
        time, base = seconds(ours, partial(workloads.multistate, usual), repeats=plan.repeats)
        ratio = time / len(data) / (base / len(usual))
        measure = "times the usual cost per stay"
        yield Row(work, time, peak_bytes(ours) / 1e6, measure, ratio, ("at most", most))


def weighting(plan: Plan) -> Iterator[Row]:
    n = plan.size(1_000_000)
    data = workloads.dependent(n).drop(columns=workloads.COVARIATES[5:])
    plain, formula = partial(workloads.multistate, data), " + ".join(workloads.COVARIATES[:5])
    work = f"Illness-death, {n:,}, `censoring=` with five terms"
    weighted = partial(plain, censoring=formula, method="infinitesimal")
    row = plan.ratio(work, weighted, plain, "the unweighted time", 10)
    yield row
    assert row.peak_mb is not None
    ratio = row.peak_mb * 1e6 / peak_bytes(plain)
    yield Row(work, None, None, "times the unweighted memory", ratio, ("at most", 3))
    plain = partial(workloads.multistate, workloads.late(n))
    work = f'Illness-death, {n:,}, `late_entry="weight"`'
    yield plan.ratio(work, partial(plain, late_entry="weight"), plain, "the unweighted time", 1.5)


def regression(plan: Plan) -> Iterator[Row]:
    small = partial(workloads.small_study, workloads.exits(400))
    (time,) = seconds(small, repeats=40 * plan.repeats)
    work = "400 subjects, pseudo-observations and fit"
    yield Row(work, time, peak_bytes(small) / 1e6, "ms", 1000 * time, ("at most", 10))
    data = workloads.regression(plan.size(1_000_000))
    work = f"glm, cloglog, {len(data):,} rows, 10 terms"
    yield plan.against(
        "PyPI statsmodels glm", work, data, lambda: workloads.glm(data).params, 1e-6, 4
    )
    data = workloads.regression(plan.size(20_000), 5)
    work = f"GEE, exchangeable, {len(data) // 5:,} clusters of 5, 10 terms"
    for task, target in (("R geepack gee", 5), ("PyPI statsmodels gee", None)):
        yield plan.against(task, work, data, lambda: workloads.gee(data).params, 1e-3, target)


def importing(plan: Plan) -> Iterator[Row]:
    compileall.compile_dir(pseudo.__path__[0], quiet=1)  # as pip does when it installs a wheel
    calls = [
        partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)
        for name in ("pseudo", "pandas")
    ]
    time, base = seconds(*calls, repeats=2 * plan.repeats - 1)
    measure = f"times `import pandas` ({base:.3g} s)"
    yield Row("`import pseudo`", time, None, measure, time / base, ("at most", 1.3))


CASES = {
    case.__name__: case
    for case in (
        registry_cases.whole,
        registry_cases.categories,
        remedies.remedies,
        remedies.switching,
        registry_cases.largest,
        registry_cases.dated,
        analysis.clean,
        analysis.resampled,
        analysis.others,
        analysis.checked,
        survival,
        multistate,
        awkward,
        weighting,
        regression,
        importing,
    )
}
