"""A history from a landmark on."""

import pytest
from cohorts import (
    close,
    illness_death,
    multistate,
    values,
)

import pseudo


def test_landmark_drops_a_transition():
    data = {"t_ill": [1, 1, 2, 3], "ill": [1] * 4, "t": [3, 5, 4, 6], "dead": [1, 0, 1, 0]}
    wide = pseudo.History.from_wide(data, events={"ill": ("t_ill", "ill"), "dead": ("t", "dead")})
    for history in (wide, multistate(wide.to_frame())):
        close(values(history.landmark(2, "ill"), pseudo.occupation("dead"), 4), [1, 0, 1])
        for method, expected in (("landmark", 2 / 3), ("markov", 5 / 9)):
            result = pseudo.transition_probabilities(
                history, 2, 4, from_states="ill", to_states="dead", method=method
            )
            close(result.to_frame()["estimate"], expected)


def test_a_landmark_is_the_data_cut_there():
    stays = illness_death(200)
    holds = stays.query("start <= 2 < stop and `from` == 'ill'")
    cut = stays[stays["id"].isin(holds["id"]) & (stays["stop"] > 2)]
    cut = cut.assign(start=(cut["start"] - 2).clip(lower=0), stop=cut["stop"] - 2)
    landmark, outcome = multistate(stays).landmark(2, "ill"), pseudo.length_of_stay("well")
    expected = values(multistate(cut), outcome, 3)
    result = pseudo.observations(landmark, outcome, 5).assign()["pseudo"]
    close(result.dropna(), expected)
    assert result.dropna().index.equals(holds.index)
    fit = pseudo.glm("pseudo ~ 1", pseudo.observations(landmark, outcome, 5))  # and no warning
    close(fit.params, expected.mean())


def test_an_empty_landmark_says_when_the_state_is_occupied(five):
    with pytest.raises(pseudo.DataError, match="from 1 until just before 9"):
        five.landmark(0.5, 2)
    with pytest.raises(pseudo.DataError, match="before the landmark at 2"):
        pseudo.observations(five.landmark(2, 1), pseudo.survival(), 1)
