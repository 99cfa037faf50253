"""The analyses of a registry's table."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import pseudo

from . import registry
from .measure import peak_bytes, seconds
from .plan import Plan, Row, memory, sort_of

_UNUSED = 300


def whole(plan: Plan) -> Iterator[Row]:
    table = registry.table(n := plan.size(1_000_000))
    from_pandas = partial(registry.frame_to_fit, table)
    work = f"Registry: frame to fit, {n:,} ({len(table):,} stays)"
    row = plan.ratio(work, from_pandas, sort_of(table), "the sort", 20)
    yield from (row, memory(row, 800))
    for library, convert in (("Polars", pl.from_pandas), ("Arrow", pa.table)):
        ours = partial(registry.frame_to_fit, convert(table))
        yield plan.ratio(f"The same from {library}", ours, from_pandas, "that from pandas", 1.15)

    random = np.random.default_rng(0)
    unused = {f"unused{k}": random.random(len(table), np.float32) for k in range(_UNUSED)}
    wide = pd.concat([table, pd.DataFrame(unused, copy=False)], axis=1)
    libraries: dict[str, Callable[[pd.DataFrame], Any]] = {
        "pandas": lambda frame: frame,
        "Polars": pl.from_pandas,
        "Arrow": pa.table,
    }
    for library, convert in libraries.items():
        with_them, without = (partial(registry.frame_to_fit, convert(x)) for x in (wide, table))
        work = f"With {_UNUSED} unused columns, from {library}"
        row = plan.ratio(work, with_them, without, "that without", 1.25)
        assert row.peak_mb is not None
        ratio = row.peak_mb * 1e6 / peak_bytes(without)
        yield from (row, Row(work, None, None, "times the memory", ratio, ("at most", 1.25)))


def categories(plan: Plan) -> Iterator[Row]:
    table = registry.table(n := max(plan.size(1_000_000), 40_000))
    po, sort = registry.values(table), sort_of(table)
    fit = partial(pseudo.glm, registry.HOSPITALS, po, link="logit")
    row = plan.ratio(f"`glm` with 200 hospitals, {n:,}", fit, sort, "the sort", 8)
    yield from (row, memory(row, 600))
    effect = partial(pseudo.compare, po, "drug", adjust=registry.ADJUST)
    yield plan.ratio(f"`compare`, doubly robust, {n:,}", effect, sort, "the sort", 15)

    long = registry.values(table, at=3).to_long()
    data = long[["pseudo", "age"]].assign(
        drug=long["drug"] == "b", hospital=long["hospital"].str[1:].astype(int)
    )

    def at_one_time() -> pd.Series:
        formula = "pseudo ~ drug + C(hospital) + age"
        return pseudo.glm(formula, data, link="log", cov_type="hc0").params

    work = f"`glm` with 200 hospitals, one time, log link, {n:,}"
    yield plan.against("PyPI glum hospitals", work, data, at_one_time, 1e-6, 1)

    n, levels = (200_000, 1_500) if plan.shrink == 1 else (n, 100)
    po = registry.values(registry.table(n, hospitals=levels))
    fit = partial(pseudo.glm, registry.HOSPITALS, po, link="logit")
    peak = peak_bytes(fit) / 1e6
    (time,) = seconds(fit, repeats=1)
    yield Row(f"`glm` with {levels:,} hospitals, {n:,}", time, peak, "MB", peak, ("at most", 4000))


def largest(plan: Plan) -> Iterator[Row]:
    n = plan.size(10_000_000)
    larger, smaller = (partial(registry.frame_to_fit, registry.table(x)) for x in (n, n // 10))
    shorter = replace(plan, repeats=min(plan.repeats, 3))
    work = f"Registry: frame to fit, {n:,}"
    row = shorter.ratio(work, larger, smaller, "that of a tenth as many", 12)
    yield from (row, memory(row, 8000))


def dated(plan: Plan) -> Iterator[Row]:
    people, events, measurements = registry.dated_tables(n := plan.size(1_000_000))

    def read() -> pseudo.History:
        history = pseudo.History.from_events(people, events, **registry.DATED_LAYOUT)
        return history.with_measurements(measurements, time="date")

    n_times = len(people) + len(events) + len(measurements)
    sort = partial(np.argsort, np.random.default_rng(0).random(n_times))
    work = f"Reading {n:,} people, with {len(events):,} events and as many measurements"
    yield replace(plan, repeats=min(plan.repeats, 3)).ratio(work, read, sort, "the sort", 10)

    history = read()
    ten, one = (
        partial(
            pseudo.landmark_observations, history, pseudo.failure(), x, window=3, progress=False
        )
        for x in (np.arange(10) / 4, 1)
    )
    yield plan.ratio("Ten landmarks of those", ten, one, "that of one", 12)
