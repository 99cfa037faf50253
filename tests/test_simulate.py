"""The simulator against known distributions. Shares may be four standard errors off."""

import numpy as np
import pytest
from cohorts import RECOVERY, multistate
from scipy.linalg import expm

import pseudo

N = 100_000


def near(observed, expected, n=N):
    expected = np.asarray(expected)
    assert (np.abs(observed - expected) < 4 * np.sqrt(expected * (1 - expected) / n)).all()


def test_a_markov_model_follows_the_matrix_exponential():
    generator = np.array([[-0.54, 0.4, 0.14], [0.5, -0.64, 0.14], [0, 0, 0]])
    outcomes = [pseudo.occupation(state) for state in ("well", "ill", "dead")]
    history = multistate(pseudo.simulate(N, RECOVERY, seed=1))
    found = pseudo.estimate(history, outcomes, [1, 5]).to_frame()["estimate"]
    near(found, np.ravel([expm(t * generator)[0] for t in (1, 5)], order="F"))


def test_weibull_waits_with_frailty():
    stays = pseudo.simulate(N, {("a", "b"): 0.5}, shape=1.5, frailty=2.0, seed=2)
    for t in (1, 3):
        near((stays["stop"] > t).mean(), (1 + 2 * (0.5 * t) ** 1.5) ** -0.5)


def test_covariates_act_on_rates_and_censoring():
    rates, covariates = {("a", "b"): lambda d: 1 + d["x"]}, {"x": np.arange(N) % 2}
    stays = pseudo.simulate(
        N, rates, covariates=covariates, censoring=lambda d: 3 - 2 * d["x"], seed=3
    )
    near((stays["to"] == "b").groupby(stays["x"]).mean(), [1 / 4, 2 / 3], N / 2)


def test_rates_may_depend_on_the_previous_state():
    rates = {
        ("a", "c"): 1,
        ("b", "c"): 1,
        ("c", "d"): lambda d: 1 + 2 * (d["previous"] == "b"),
        ("c", "e"): 1,
    }
    stays = pseudo.simulate(N, rates, initial=["a", "b"] * (N // 2), seed=4).query("`from` == 'c'")
    near((stays["to"] == "d").groupby(1 - stays["id"] % 2).mean(), [1 / 2, 3 / 4], N / 2)


def test_uncensored_paths_continue_the_censored_ones():
    cut, whole = (
        pseudo.simulate(500, RECOVERY, censoring=0.3, seed=5, uncensored=flag)
        for flag in (False, True)
    )
    both = cut.merge(whole, on=["id", "start", "from"], suffixes=("", "_whole"))
    censored = both["from"] == both["to"]
    assert len(both) == len(cut) < len(whole)
    assert (both["stop"] < both["stop_whole"]).equals(censored)
    assert (whole.groupby("id")["to"].last() == "dead").all()


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ({("a", "b"): -1}, {}, "not negative"),
        ({("a", "a"): 1}, {}, "pairs of different states"),
        ({("a", "b"): 0}, {}, "never leave"),
        ({("a", "b"): 1, ("b", "a"): 1}, {}, "Give `end`"),
        ({("a", "b"): 1}, {"covariates": {"x": [1]}}, "1 rows for 3 subjects"),
    ],
)
def test_impossible_models(rates, options, message):
    with pytest.raises(pseudo.DataError, match=message):
        pseudo.simulate(3, rates, seed=0, **options)
