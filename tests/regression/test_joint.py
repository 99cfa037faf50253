"""One covariance for several fits."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close, illness_death, multistate

import pseudo


def test_joint_is_the_stacked_model():
    history = multistate(illness_death(200))
    outcomes = {"ill": pseudo.occupation("ill"), "dead": pseudo.failure()}
    fits = [
        pseudo.glm("pseudo ~ x", pseudo.observations(history, outcome, 2), link="logit")
        for outcome in outcomes.values()
    ]
    both = pseudo.joint(*fits, names=list(outcomes))
    stacked = pseudo.glm(
        "pseudo ~ 0 + C(outcome) + C(outcome):x",
        pseudo.observations(history, outcomes, 2),
        link="logit",
    )
    order = [0, 2, 1, 3]
    close(both.params, stacked.params.iloc[order])
    close(both.cov_params(), stacked.cov_params().iloc[order, order])
    close(both.wald_test("ill:x = dead:x").pvalue, stacked.wald_test([0, 0, 1, -1]).pvalue)


def test_joint_matches_subjects_and_not_positions(data):
    first, second = data.query("at == 1"), data.query("at == 4 and id > 30")
    a, b, shuffled = (
        pseudo.glm("pseudo ~ z", rows, cluster="id", cov_type="hc0")
        for rows in (first, second, second.sample(frac=1, random_state=0))
    )
    stacked = pseudo.glm(
        "pseudo ~ 0 + C(at) + C(at):z", pd.concat([first, second]), cluster="id", cov_type="hc0"
    )
    expected = stacked.cov_params().iloc[[0, 2, 1, 3], [0, 2, 1, 3]]
    close(pseudo.joint(a, b).cov_params(), expected)
    close(pseudo.joint(a, shuffled).cov_params(), expected)
    with pytest.raises(pseudo.DataError, match="clustered differently"):
        pseudo.joint(a, pseudo.glm("pseudo ~ z", first, cluster="site"))


@pytest.mark.parametrize(
    "renumber", [lambda d: d.reset_index(drop=True), lambda d: d.to_dict("list")]
)
def test_joint_does_not_match_strangers_by_position(lung_po, renumber):
    data = lung_po.assign()[["pseudo", "sex", "age"]]
    parts = [part.head(90) for _, part in data.groupby("sex")]
    fits = [pseudo.glm("pseudo ~ 1", part) for part in parts]
    test = pseudo.joint(*fits).t_test("fit1:Intercept - fit2:Intercept")
    close(test.sd, np.hypot(*(fit.bse.item() for fit in fits)))
    with pytest.raises(pseudo.DataError, match="differ in 'sex', 'age'"):
        pseudo.joint(*(pseudo.glm("pseudo ~ 1", renumber(part)) for part in parts))
