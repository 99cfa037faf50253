"""Ties, time 0 and empty risk sets, with exact answers by hand."""

import numpy as np
import pytest
from cohorts import A, close, values
from layouts import CAUSES, ONE_CAUSE, each, table

import pseudo
from pseudo import cumulative_incidence, restricted_mean, survival


@each(CAUSES)
def test_tied_causes(build):
    history = build(table([1, 2, 2, 2, 3], cause=[0, 1, 2, 0, 1]))
    close(values(history, cumulative_incidence(1), 2), [1 / 4, 5 / 4, -1 / 12, -1 / 12, -1 / 12])


@each(CAUSES)
def test_event_at_time_zero(build):
    history = build(table([0, 1, 2, 3], cause=[1, 2, 0, 1]))
    close(values(history, cumulative_incidence(1), 0), [1, 0, 0, 0])
    close(values(history, restricted_mean(), 2), [0, 1, 2, 2])


@each(ONE_CAUSE)
def test_only_event_at_time_zero(build):
    close(values(build(table([0, 1, 2], [1, 0, 0])), survival(), 0), [0, 1, 1])


@each(ONE_CAUSE)
def test_entry_at_an_event_time(build):
    history = build(table([2, 3, 4], [1, 0, 0], entry=[0, 0, 2]))
    close(values(history, survival(), 2), [-1 / 2, 3 / 2, 1 / 2])


@each(ONE_CAUSE)
def test_last_subject_fails(build):
    close(values(build(table([1, 2, 3], [1, 0, 1])), survival(), 3), [0, 0, -1])


@each(ONE_CAUSE)
def test_past_the_follow_up(build):
    with pytest.warns(pseudo.FollowUpWarning, match="Time 6 is past the end of follow-up at 5"):
        close(values(build(table(**A)), survival(), 6), [0, 1 / 3, -1 / 6, -1 / 6, 4 / 3])


@each(ONE_CAUSE)
def test_row_order(build):
    data = table(**A).iloc[[3, 0, 4, 2, 1]].set_axis(["d", "a", "a", 7, None])
    result = pseudo.observations(build(data), survival(), 3).assign()
    close(result["pseudo"], [7 / 6, 0, 7 / 6, -1 / 3, 2 / 3])
    assert result.index.equals(data.index)


@each(CAUSES)
def test_nobody_censored(build):
    close(values(build(table([1, 2, 3], cause=[1, 2, 2])), cumulative_incidence(1), 2), [1, 0, 0])


@each(ONE_CAUSE)
def test_nobody_fails(build):
    history = build(table([1, 2, 3], [0, 0, 0]))
    close(values(history, survival(), 2), [1, 1, 1])
    close(values(history, restricted_mean(), 2), [2, 2, 2])


@each(ONE_CAUSE)
def test_zero_weight(build):
    history = build(table(**A, w=[1, 1, 1, 1, 0]), weights="w")
    close(pseudo.estimate(history, survival(), 3).to_frame()["estimate"], 3 / 8)
    found = values(history, survival(), 3)
    close(found[:4], values(build(table(**A)[:4]), survival(), 3))
    assert np.isnan(found[4])
