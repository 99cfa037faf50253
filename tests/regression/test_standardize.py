"""Standardised means."""

import numpy as np
from cohorts import close, illness_death, multistate

import pseudo


def test_standardised_errors_are_sums_of_squared_derivatives():
    po = pseudo.observations(multistate(illness_death(40)), pseudo.survival(), 3)
    rows = po.to_long()

    def contrasts(weights):
        options = {"link": "logit", "weights": weights, "weight_type": "sampling"}
        fit = pseudo.glm("pseudo ~ x + z", rows, **options)
        a, b = (np.average(fit.predict(rows.assign(x=x)), weights=weights) for x in (0, 1))
        return np.array([a, b, b - a, b / a])

    slopes = [(contrasts(1 + step) - contrasts(1 - step)) / 2e-4 for step in 1e-4 * np.eye(40)]
    table = pseudo.glm("pseudo ~ x + z", po, link="logit").standardize("x")
    assert table["contrast"].tolist() == ["mean", "mean", "difference", "ratio"]
    close(table["estimate"], contrasts(np.ones(40)))
    close(table["se"], np.sqrt(np.sum(np.square(slopes), axis=0) * 40 / 39), 1e-6)


def test_standardized_contrasts_are_against_the_base(lung_po):
    fit = pseudo.glm("pseudo ~ C(sex, contr.treatment(base=2)) + age", lung_po)
    difference = fit.standardize("sex").set_index("contrast").loc["difference"]
    assert (difference["level"], difference["reference"]) == (1, 2)
    close(difference["estimate"], fit.params.iloc[1])
