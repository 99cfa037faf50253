"""Subjects for whom no weight can stand, and weights that let a few decide."""

import numpy as np
import pytest
from cohorts import advised, censored

import pseudo


def weighted(history, at, formula):
    return pseudo.observations(
        history, pseudo.survival(), at, censoring=formula, method="infinitesimal"
    )


def staggered(dropout, years=10):
    """One closing date. The risk by time 5 falls by 0.04 a year."""
    random, n = np.random.default_rng(0), 4000
    year = random.uniform(0, years, n)
    time = random.exponential(-5 / np.log(0.4 + 0.04 * year))
    return censored(time, np.minimum(10 - year, random.exponential(dropout, n)), year=year)


@pytest.mark.parametrize("dropout", [20, 1e9])
def test_late_recruits_cannot_be_followed_to_the_time(dropout):
    history, problem = staggered(dropout), r"with 'year' above 4\.9\d* is followed to time 5"
    with pytest.warns(pseudo.WeightWarning, match=problem):
        weighted(history, 5, "year")
    po = pseudo.observations(history, pseudo.survival(), 5)
    with pytest.warns(pseudo.FollowUpWarning, match=problem) as seen:
        pseudo.glm("pseudo ~ year", po)
    earlier = pseudo.observations(history, pseudo.survival(), advised(seen, "times up to "))
    pseudo.glm("pseudo ~ year", earlier)
    left_out = pseudo.observations(staggered(dropout, 5), pseudo.survival(), 5)
    fit = pseudo.glm("pseudo ~ year", left_out)
    assert abs(fit.params["year"] - 0.04) < 2.5 * fit.bse["year"]


def test_weights_invent_no_trend_under_one_closing_date():
    random, n = np.random.default_rng(0), 4000
    year = random.uniform(0, 10, n)
    ends = np.minimum(10 - year, random.exponential(20, n))
    history = censored(random.exponential(1 / 0.15, n), ends, year=year)
    with pytest.warns(pseudo.PseudoWarning, match="is followed to time 5"):
        fit = pseudo.glm("pseudo ~ year", weighted(history, 5, "year"))
    assert abs(fit.tvalues["year"]) < 2.5


def test_a_level_that_is_never_followed_so_long():
    random, site = np.random.default_rng(0), np.resize(["a", "b", "new"], 900)
    ends = random.uniform(0, np.where(site == "new", 3, 12))
    history = censored(random.exponential(8, 900), ends, site=site)
    with pytest.warns(pseudo.WeightWarning, match="300 subjects with 'site' 'new'") as seen:
        weighted(history, 5, "site")
    assert 2.9 < advised(seen, "times up to ") <= 3


def test_a_few_large_censoring_weights():
    random, n = np.random.default_rng(1), 1000
    z = random.uniform(-1.7, 1.7, n)
    history = censored(random.exponential(10, n), random.exponential(6 / np.exp(z)), z=z)
    with pytest.warns(pseudo.WeightWarning, match="largest censoring weight .* at time 6") as seen:
        weighted(history, 6, "z")
    latest = advised(seen, "times up to ")
    fit = pseudo.glm("pseudo ~ 1", weighted(history, latest, "z"))
    assert abs(fit.params.item() - np.exp(-latest / 10)) < 2.5 * fit.bse.item()


def test_a_few_large_weights_for_late_entry():
    random, n = np.random.default_rng(0), 3000
    entry = np.append(np.zeros(30), random.uniform(1, 4, n - 30))
    time = entry + random.exponential(10, n)
    history = pseudo.History.from_survival(entry=entry, time=time, event=np.ones(n))
    with pytest.warns(pseudo.WeightWarning, match="largest weight for late entry") as seen:
        pseudo.observations(history, pseudo.survival(), 6, late_entry="weight")
    start = advised(seen, r"starting_at\(")
    po = pseudo.observations(history.starting_at(start), pseudo.survival(), 6, late_entry="weight")
    fit = pseudo.glm("pseudo ~ 1", po)
    assert abs(fit.params.item() - np.exp(-(6 - start) / 10)) < 2.5 * fit.bse.item()
