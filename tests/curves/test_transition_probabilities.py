"""Transition probabilities, with and without the Markov assumption."""

import numpy as np
import pandas as pd
import pytest
from cohorts import (
    RECOVERY,
    close,
    illness_death,
    multistate,
)

import pseudo


@pytest.fixture(scope="module")
def history():
    return multistate(illness_death(300))


def state_at(stays, time):
    """Each uncensored subject's state, read off its path."""
    last = stays[stays["start"] <= time].groupby("id").tail(1).set_index("id")
    return last["from"].where(last["stop"] > time, last["to"])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("landmark", [1 / 4, 1 / 4, 1 / 2]),
        ("pepe", [1 / 4, 5 / 12, 1 / 3]),
        ("titman", [1 / 4, 1 / 3, 1 / 3]),
    ],
)
def test_the_papers_five_subjects(five, method, expected):
    result = pseudo.transition_probabilities(five, 1.5, 6, from_states=1, method=method).to_frame()
    close(result["estimate"], expected)
    assert result["to_state"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("method", ["landmark", "titman"])
@pytest.mark.parametrize("sources", [["well"], ["ill"], ["well", "ill"]])
def test_without_censoring_they_are_observed_proportions(method, sources):
    stays = illness_death(400, censoring=0.0, frailty=1.0, end=50)
    targets = [["well"], ["ill"], ["dead"], ["ill", "dead"], ["well", "ill"]]
    result = pseudo.transition_probabilities(
        multistate(stays), 1, [4, 2], from_states=sources, to_states=targets, method=method
    ).to_frame()
    chosen = state_at(stays, 1).isin(sources)
    p = np.array([state_at(stays, t)[chosen].isin(to).mean() for to in targets for t in (4, 2)])
    close(result["estimate"], p)
    # 200 replicates give a standard error to within 5%, and this allows four times that.
    tolerance = 1e-9 if method == "landmark" else 0.2
    np.testing.assert_allclose(result["se"], np.sqrt(p * (1 - p) / chosen.sum()), rtol=tolerance)


@pytest.mark.parametrize("method", ["landmark", "markov"])
def test_probabilities_sum_to_one(history, method):
    curves = pseudo.transition_probabilities(history, 1.5, by="x", method=method).to_frame()
    close(curves.groupby(["x", "from_state", "at"], observed=True)["estimate"].sum(), 1)
    assert set(curves["from_state"]) == {"well", "ill"}


def test_the_bootstrap_is_seeded(history):
    def errors(seed):
        options = {"method": "titman", "replicates": 10, "seed": seed}
        return pseudo.transition_probabilities(history, 1, 3, **options).to_frame()["se"]

    assert errors(1).equals(errors(1))
    assert not errors(1).equals(errors(2))


def test_pepe_is_for_irreversible_illness(history):
    with pytest.raises(pseudo.DataError, match=r"irreversible illness-death.*'ill->well'"):
        pseudo.transition_probabilities(history, 1, 2, method="pepe")


def test_frequency_weights_are_repeated_subjects():
    stays = pseudo.simulate(60, RECOVERY, censoring=0.2, seed=4).assign(w=lambda d: 1 + d["id"] % 2)
    again = stays[stays["w"] == 2].assign(id=lambda d: -d["id"])
    for options in ({}, {"variance": "greenwood"}, {"method": "titman", "replicates": 0}):
        weighted, repeated = (
            pseudo.transition_probabilities(history, 1, 3, **options).to_frame()
            for history in (multistate(stays, weights="w"), multistate(pd.concat([stays, again])))
        )
        pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-9)
