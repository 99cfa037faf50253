"""Both kernels against literal refits and numerical derivatives."""

from unittest import mock

import numpy as np
import pytest
import reference
from cohorts import (
    as_frame,
    close,
    every_outcome,
    illness_death,
    methods,
    multistate,
    random_cohort,
    random_weights,
    randoms,
    weight_kinds,
)
from hypothesis import assume, given
from hypothesis import strategies as st
from marks import ends_at_events

import pseudo
from pseudo._base.sorting import order_by_code, order_by_time
from pseudo._estimation.estimators import computation, jackknife, risk_sets

pytestmark = pytest.mark.filterwarnings(
    "ignore::pseudo.FollowUpWarning", "ignore:Nobody leaves:pseudo.DataWarning"
)
TIMES = [4.0, 0.0, 2.5, 30.0, 1.0]
blocks = st.sampled_from([1, 2, 5, 256])


def check(history, outcomes, cohort, weights, unit, n_states, read, method, block, times=TIMES):
    with mock.patch.object(risk_sets, "BLOCK_LENGTH", block):
        actual = pseudo.observations(history, outcomes, times, method=method).to_numpy()
    if method == "jackknife":
        close(actual, reference.jackknife(cohort, weights, n_states, times, read, unit))
    else:
        close(actual, reference.infinitesimal(cohort, weights, n_states, times, read))


@given(randoms, st.integers(1, 12), st.integers(2, 5), weight_kinds, methods, blocks)
def test_multistate_outcomes(random, n, n_states, kind, method, block):
    cohort = random_cohort(random, n, n_states, grid=random.choice([1, 1, 8]))
    weights, unit, options = random_weights(random, n, kind)
    history = multistate(as_frame(cohort, weights), **options)
    outcomes, read = every_outcome(history)
    check(history, outcomes, cohort, weights, unit, n_states, read, method, block)


@ends_at_events
@pytest.mark.parametrize(("n", "n_states", "block"), [(130, 3, 64), (40, 12, 1), (220, 3, 256)])
def test_many_blocks_and_states(n, n_states, block):
    cohort = random_cohort(np.random.default_rng(n), n, n_states, grid=1000)
    history = multistate(as_frame(cohort))
    outcomes, read = every_outcome(history)
    actual = pseudo.observations(history, outcomes, [3, 12]).to_numpy()
    with mock.patch.object(risk_sets, "BLOCK_LENGTH", block):
        close(pseudo.observations(history, outcomes, [3, 12]).to_numpy(), actual, 1e-11)
    full = reference.estimate(cohort, np.ones(n), n_states, [3, 12], read)
    for i in range(0, n, 11):
        without = reference.estimate(cohort, np.arange(n) != i, n_states, [3, 12], read)
        close(actual[i], n * full - (n - 1) * without)


def one_exit_each(random, n, late):
    entry = random.integers(0, 3, n) * (random.random(n) < late)
    time = entry + random.integers(entry > 0, 6, n)
    cause = random.integers(0, 3, n)
    return [[(float(e), float(t), 0, c, False)] for e, t, c in zip(entry, time, cause, strict=True)]


def competing(cohort, weights, options):
    frame = as_frame(cohort, weights)
    return pseudo.History.from_competing_risks(
        frame, entry="start", time="stop", event="to", **options
    )


@given(randoms, st.integers(1, 12), st.sampled_from([0, 0, 0.5]), weight_kinds, methods, blocks)
def test_competing_risks_outcomes(random, n, late, kind, method, block):
    cohort = one_exit_each(random, n, late)
    assume(any(stays[0][3] == 1 for stays in cohort))
    weights, unit, options = random_weights(random, n, kind)
    outcomes = [pseudo.survival(), pseudo.failure(), pseudo.restricted_mean()]
    outcomes += [pseudo.cumulative_incidence(1), pseudo.time_lost(1), pseudo.mean_count(0, 1)]
    outcomes += [pseudo.cumulative_hazard(), pseudo.cumulative_hazard(to_state=1)]

    def read(found, _):
        p, los, hazard = found["p"], found["los"], found["hazard"]
        return [p[0], 1 - p[0], los[0], p[1], los[1], p[1], hazard[0].sum(), hazard[0, 1]]

    check(
        competing(cohort, weights, options), outcomes, cohort, weights, unit, 3, read, method, block
    )


@given(randoms, st.sampled_from([0, 0.4]), weight_kinds, methods)
def test_conditional_mean(random, late, kind, method):
    cohort = one_exit_each(random, 12, late)
    weights, unit, options = random_weights(random, 12, kind)
    assume(
        sum(s[3] > 0 and s[1] <= 4 and w > 0 for (s,), w in zip(cohort, weights, strict=True)) > 1
    )

    def read(found, elapsed):
        return [(found["los"][0] - elapsed * found["p"][0]) / (1 - found["p"][0])]

    history, outcome = competing(cohort, weights, options), pseudo.conditional_mean()
    check(history, outcome, cohort, weights, unit, 3, read, method, 256, [4.0, 5.5])


@given(randoms, st.integers(1, 10), weight_kinds, methods, blocks)
def test_recurrent_outcomes(random, n, kind, method, block):
    cohort = random_cohort(random, n, 2, recurs=True)
    weights, unit, options = random_weights(random, n, kind)
    history = pseudo.History.from_recurrent(
        as_frame(cohort, weights),
        id="id",
        start="start",
        stop="stop",
        event="recurs",
        terminal="to",
        **options,
    )
    outcomes = [pseudo.mean_count(), pseudo.survival(), pseudo.cumulative_hazard()]
    outcomes += [pseudo.cumulative_hazard(to_state=1)]

    def read(found, _):
        return [found["count"][0, 0], found["p"][0], *found["hazard"][0]]

    check(history, outcomes, cohort, weights, unit, 2, read, method, block)


@pytest.mark.parametrize("method", ["jackknife", "infinitesimal"])
@pytest.mark.parametrize("digits", [1, 12])
@pytest.mark.parametrize("kind", ["none", "frequency", "sampling"])
def test_the_two_kernels_agree(method, digits, kind):
    random = np.random.default_rng(1)
    weights, _, options = random_weights(random, 5000, kind)
    data = {"t": random.exponential(size=5000).round(digits), "c": random.integers(0, 3, 5000)}
    history = pseudo.History.from_competing_risks(
        {**data, "w": weights}, time="t", event="c", **options
    )
    outcomes = [pseudo.survival(), pseudo.restricted_mean(), pseudo.time_lost(2)]
    arguments = history, outcomes, [0.5, 2, 20]
    with mock.patch.object(jackknife, "RiskSets", side_effect=AssertionError):
        fast = pseudo.observations(*arguments, method=method).to_numpy()
    with mock.patch.object(jackknife, "has_one_exit", return_value=False):
        close(pseudo.observations(*arguments, method=method).to_numpy(), fast)


@ends_at_events
@given(randoms, st.integers(1, 12), st.integers(2, 4), weight_kinds, blocks)
def test_infinitesimal_errors_are_sums_of_squared_derivatives(random, n, n_states, kind, block):
    cohort = random_cohort(random, n, n_states)
    weights, _, options = random_weights(random, n, kind)
    history = multistate(as_frame(cohort, weights), **options)
    outcomes, read = every_outcome(history)
    with mock.patch.object(risk_sets, "BLOCK_LENGTH", block):
        table = pseudo.estimate(history, outcomes, TIMES).to_frame()
    slopes = reference.derivatives(cohort, weights, n_states, TIMES, read)
    mass = weights**2 if kind == "sampling" else weights
    close(table["estimate"], reference.estimate(cohort, weights, n_states, TIMES, read).ravel())
    close(table["se"] ** 2, np.nansum(mass[:, None, None] * slopes**2, axis=0).ravel())


@pytest.mark.parametrize("by", [None, "x"])
def test_threads_do_not_change_a_bit(by):
    history = multistate(illness_death(3000))
    outcomes = [
        pseudo.occupation("ill"),
        pseudo.length_of_stay("ill"),
        pseudo.cumulative_hazard("ill"),
    ]
    with mock.patch.object(computation, "LARGE", 4000):
        results = [
            pseudo.observations(history, outcomes, [1, 4], by=by, threads=threads).to_numpy()
            for threads in (1, 2, 5)
        ]
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])


def test_packed_sorts_are_stable_argsorts():
    random = np.random.default_rng(0)
    nearly_tied = 1 + random.integers(0, 10**5, 5000) * 2.0**-52
    for times in (random.exponential(size=5000), random.integers(0, 9, 5000) * 1.0, nearly_tied):
        assert np.array_equal(order_by_time(times), np.argsort(times, kind="stable"))
    codes = random.integers(0, 700, 5000)
    assert np.array_equal(order_by_code(codes), np.argsort(codes, kind="stable"))


@given(randoms, st.integers(1, 12), st.integers(2, 4), weight_kinds)
@pytest.mark.filterwarnings("ignore::pseudo.FollowUpWarning")
def test_the_backward_pass_gives_the_values_of_the_sweep(random, n, n_states, kind):
    weights, _, options = random_weights(random, n, kind)
    history = multistate(as_frame(random_cohort(random, n, n_states), weights), **options)
    outcomes, times, found = every_outcome(history)[0], [4.0, 0.0, 2.5, 30.0], []
    for few in (0, 1000):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(jackknife, "_FEW_CELLS", few)
            found.append(pseudo.observations(history, outcomes, times, method="infinitesimal"))
    close(found[0].to_numpy(), found[1].to_numpy())
