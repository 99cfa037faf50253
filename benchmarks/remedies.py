"""What the warnings advise, on a registry's table, beside the plain fit and at a tenth the size."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import pseudo

from . import per_protocol, registry
from .measure import peak_bytes, seconds
from .plan import Plan, Row, memory

_TERMS = f"drug + {registry.ADJUST}"
_MOST_GROWTH = 12  # of the time and the memory, with ten times the subjects

# Each piece of work, what it is compared with, and the most that the ratio should be.
_TARGETS = [
    ("Values with `censoring=`", "the plain fit", 2.5),
    ("The same with 200 hospitals", "the plain fit", 3.5),
    ("Two reasons of censoring", "Values with `censoring=`", 2.5),
    ("`check_censoring`", "the plain fit", 2.5),
    ("`check_fit`", "the plain fit", 2),
    ("`hc3` with 200 hospitals", "its plain fit", 3),
]


def _calls(n: int) -> dict[str, Callable[[], Any]]:
    table = registry.table(n)
    table["why"] = np.where(table["index_date"].dt.day % 2 == 0, "moved", "switched")
    history = pseudo.History.from_transitions(table, **registry.LAYOUT)
    with_reasons = pseudo.History.from_transitions(table, reason="why", **registry.LAYOUT)
    values = partial(pseudo.observations, outcomes=pseudo.occupation("ill"), at=registry.AT)
    weighted = partial(values, method="infinitesimal", progress=False)
    fit = partial(pseudo.glm, data=values(history), link="logit")
    return {
        "the plain fit": partial(fit, registry.MODEL),
        "Values with `censoring=`": partial(weighted, history, censoring=_TERMS),
        "The same with 200 hospitals": partial(weighted, history, censoring=f"{_TERMS} + hospital"),
        "Two reasons of censoring": partial(
            weighted, with_reasons, censoring={"moved": _TERMS, "switched": _TERMS}
        ),
        "`check_censoring`": partial(pseudo.check_censoring, history, _TERMS, registry.AT),
        "`check_fit`": partial(pseudo.check_fit, fit(registry.MODEL)),
        "its plain fit": partial(fit, registry.HOSPITALS),
        "`hc3` with 200 hospitals": partial(fit, registry.HOSPITALS, cov_type="hc3"),
    }


def _growth(row: Row, time: float, peak_mb: float) -> Iterator[Row]:
    assert row.seconds is not None and row.peak_mb is not None
    target = ("at most", _MOST_GROWTH)
    tenth = "of a tenth as many"
    yield Row("", None, None, f"times the time {tenth} ({time:.3g} s)", row.seconds / time, target)
    measure = f"times the memory {tenth} ({peak_mb:,.0f} MB)"
    yield Row("", None, None, measure, row.peak_mb / peak_mb, target)


def remedies(plan: Plan) -> Iterator[Row]:
    n = plan.size(1_000_000)
    large, small = _calls(max(n, 20_000)), _calls(max(n // 10, 20_000))
    times = seconds(*large.values(), *small.values(), repeats=plan.repeats)
    of_large = dict(zip(large, times, strict=False))
    of_small = dict(zip(small, times[len(large) :], strict=True))

    for work, other, most in _TARGETS:
        time, base = of_large[work], of_large[other]
        measure, peak = f"times {other} ({base:.3g} s)", peak_bytes(large[work]) / 1e6
        row = Row(f"{work}, {n:,}", time, peak, measure, time / base, ("at most", most))
        yield row
        if work == "The same with 200 hospitals":
            yield memory(row, 1200)
        yield from _growth(row, of_small[work], peak_bytes(small[work]) / 1e6)


def switching(plan: Plan) -> Iterator[Row]:
    n, plan = plan.size(1_000_000), replace(plan, repeats=min(plan.repeats, 3))
    tables = per_protocol.tables(n)
    large, small = (
        partial(per_protocol.effect, *x) for x in (tables, per_protocol.tables(n // 10))
    )
    time, of_small = seconds(large, small, repeats=plan.repeats)
    peak, given = (
        peak_bytes(large) / 1e6,
        sum(x.memory_usage(deep=True).sum() for x in tables) / 1e6,
    )
    work = f"Per-protocol effect, {n:,}, with {len(tables[1]):,} measurements"
    row = Row(work, time, peak, "MB with its tables", peak + given, ("at most", 4000))
    yield row
    yield from _growth(row, of_small, peak_bytes(small) / 1e6)

    tables = per_protocol.tables(n := max(plan.size(20_000), 2_000))
    ours = partial(per_protocol.effect, *tables)
    risks = ours().query("contrast == 'mean'")
    errors, estimates = risks["se"].to_numpy(), risks["estimate"].to_numpy()
    rows = per_protocol.split_rows(*tables)
    work = f"Per-protocol effect, {n:,}"
    yield plan.against("R survival switching", work, rows, ours, errors, None, estimates)
