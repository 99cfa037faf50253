"""A line of the report, and the ways of measuring one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from . import peers
from .measure import peak_bytes, seconds


@dataclass(frozen=True)
class Row:
    """One line of the report. A target is "at most" or "at least" and a number."""

    work: str
    seconds: float | None
    peak_mb: float | None
    measure: str
    figure: float | None
    target: tuple[str, float] | None = None


@dataclass(frozen=True)
class Plan:
    """Cohorts are `shrink` times smaller than usual. A peer is stopped after `limit` seconds."""

    shrink: int
    repeats: int
    limit: float

    def size(self, n: int) -> int:
        return n // self.shrink

    def against(
        self,
        task: str,
        work: str,
        data: pd.DataFrame,
        ours: Callable[[], Any],
        tolerance: Any,
        target: float | None = None,
        expected: Any = None,
    ) -> Row:
        """Time a peer that must give `expected`, which by default is our own answer."""
        answer = np.asarray(ours() if expected is None else expected)
        peer = peers.run(task, data, answer, tolerance, self.repeats, self.limit)
        goal = None if target is None else ("at least", target)
        (time,) = seconds(ours, repeats=self.repeats)
        if peer.seconds is None:
            return Row(work, time, None, f"{peer.name}: {peer.note}", None, goal)
        memory = "" if peer.peak_bytes is None else f", {peer.peak_bytes / 1e6:,.0f} MB"
        measure = f"times faster than {peer.name} ({peer.seconds:.3g} s{memory}; {peer.note})"
        return Row(work, time, peak_bytes(ours) / 1e6, measure, peer.seconds / time, goal)

    def ratio(
        self, work: str, ours: Callable[[], Any], other: Callable[[], Any], what: str, most: float
    ) -> Row:
        """Time our call in turn with another."""
        time, base = seconds(ours, other, repeats=self.repeats)
        measure = f"times {what} ({base:.3g} s)"
        return Row(work, time, peak_bytes(ours) / 1e6, measure, time / base, ("at most", most))


def sort_of(stays: pd.DataFrame) -> Callable[[], Any]:
    """Return the baseline of most ratios: a sort of as many random floats as there are stays."""
    return partial(np.argsort, np.random.default_rng(0).random(len(stays)))


def memory(row: Row, most: float) -> Row:
    """Return the line that holds a row's memory to a target in MB."""
    return Row(row.work, None, None, "MB", row.peak_mb, ("at most", most))
