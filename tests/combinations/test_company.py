"""A result is the same whatever else is asked for with it."""

import pytest
from scipy import stats

import pseudo


@pytest.mark.parametrize("at", [[530], [280, 530]])
def test_students_t_of_a_comparison_has_the_subjects_less_the_means_at_any_times(bmt, at):
    po = pseudo.observations(bmt, pseudo.survival(), at)
    row = pseudo.compare(po, "fab", use_t=True).to_frame().iloc[0]
    assert (row["upper"] - row["estimate"]) / row["se"] == pytest.approx(
        stats.t.ppf(0.975, 137 - 2)
    )


def test_predictions_for_the_long_form_serve_at_one_time_as_at_several(bmt):
    po = pseudo.observations(bmt.landmark(100, 0), pseudo.failure(), 530)
    risks = po.to_long()["age"] / 60
    by_position = pseudo.score(po, risks.to_numpy()).to_frame()["estimate"]
    assert pseudo.score(po, risks).to_frame()["estimate"].tolist() == by_position.tolist()
