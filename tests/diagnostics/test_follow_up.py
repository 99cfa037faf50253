"""Warnings of thin risk sets. Each remedy is followed, and must give the truth in silence."""

import numpy as np
import pytest
from cohorts import advised, multistate

import pseudo

UP_TO, STARTING_AT = "times up to ", r"starting_at\("


def first_row(history, outcome, at, **options):
    return pseudo.estimate(history, outcome, at, **options).to_frame().iloc[0]


@pytest.fixture(scope="module")
def ill_until_two():
    x = np.arange(2000) % 2
    rates = {("well", "ill"): lambda d: 2.0 * d["x"], ("well", "dead"): 0.02, ("ill", "dead"): 0.3}
    stays = pseudo.simulate(2000, rates, covariates={"x": x}, end=np.where(x, 2, 10), seed=1)
    return multistate(stays)


@pytest.mark.parametrize("call", [pseudo.estimate, pseudo.observations])
def test_a_state_in_which_follow_up_has_ended(ill_until_two, call):
    with pytest.warns(pseudo.FollowUpWarning, match="Nobody is at risk in 'ill' at time 8") as seen:
        call(ill_until_two, pseudo.survival(), 8)
    assert advised(seen, UP_TO) == 2
    call(ill_until_two, pseudo.survival(), 2)


def test_a_state_that_cannot_change_the_outcome_is_silent(ill_until_two):
    pseudo.estimate(ill_until_two, [pseudo.occupation("well"), pseudo.mean_count("well", "ill")], 8)


def test_transition_probabilities_from_such_a_state(ill_until_two):
    def dead(time):
        return pseudo.transition_probabilities(
            ill_until_two, 1, time, from_states="ill", to_states="dead", method="markov"
        ).to_frame()["estimate"][0]

    with pytest.warns(pseudo.FollowUpWarning, match="at risk in 'ill'") as seen:
        dead(8)
    latest = advised(seen, UP_TO)
    assert dead(latest) == pytest.approx(1 - np.exp(-0.3 * (latest - 1)), abs=0.04)


def test_the_group_is_named():
    random, group = np.random.default_rng(0), np.arange(600) % 2
    ends = np.where(group & (np.arange(600) > 3), 2.0, 9.0)
    time = np.append([20] * 4, random.exponential(10, 596))
    data = {"t": np.minimum(time, ends), "e": time < ends, "g": group}
    history = pseudo.History.from_survival(data, time="t", event="e")
    with pytest.warns(pseudo.FollowUpWarning, match="Only 2 subjects .* 5 in the group g=1"):
        pseudo.observations(history, pseudo.survival(), 5, by="g")


@pytest.mark.parametrize("first_exit", [(0.2, 1), (0.2, 0)], ids=["dies", "is censored"])
def test_a_risk_set_that_empties_before_most_have_entered(first_exit):
    random, n = np.random.default_rng(0), 2000
    entry = np.append(0, random.uniform(2, 4, n))
    time = entry + np.append(first_exit[0], random.exponential(10, n))
    history = pseudo.History.from_survival(
        entry=entry, time=time, event=np.append(first_exit[1], np.ones(n))
    )
    with pytest.warns(pseudo.FollowUpWarning, match="before most subjects have entered") as seen:
        pseudo.estimate(history, pseudo.survival(), 8)
    start = advised(seen, STARTING_AT)
    found = first_row(history.starting_at(start), pseudo.survival(), 8)
    assert abs(found["estimate"] - np.exp(-(8 - start) / 10)) < 2.5 * found["se"]


def test_an_initial_distribution_from_one_subject():
    random, n = np.random.default_rng(2), 3000
    rates = {("well", "ill"): 0.05, ("ill", "dead"): 0.05, ("well", "dead"): 0.01}
    stays = pseudo.simulate(n, rates, initial=random.choice(["well", "ill"], n), end=10, seed=2)
    entry = random.uniform(0, 2, n)[stays["id"] - 1]
    late = multistate(stays.assign(start=np.maximum(stays["start"], entry))[stays["stop"] > entry])
    with pytest.warns(pseudo.FollowUpWarning, match="initial distribution .* 1 subject") as seen:
        pseudo.estimate(late, pseudo.occupation("ill"), 5)
    start = advised(seen, STARTING_AT)
    found, whole = (
        first_row(x.starting_at(start), pseudo.occupation("ill"), 5)
        for x in (late, multistate(stays))
    )
    assert abs(found["estimate"] - whole["estimate"]) < 2.5 * found["se"]


def test_whole_curves_of_the_papers_are_silent(bmt, ebmt4):
    for history, by in ((bmt, "disease"), (ebmt4, "year")):
        outcomes = [pseudo.occupation(state) for state in history.states]
        for groups in (None, by):
            frame = pseudo.estimate(history, outcomes, by=groups).to_frame()
            assert frame["estimate"].between(-1e-12, 1 + 1e-12).all()
