"""Levels behind which few events, or none, were seen."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close
from designs import followed, history_of, risks

import pseudo


def trial(deaths_in_arm_0=4, deaths_in_arm_1=0):
    """Two arms of 300, recruited alike. The deaths come by time 2.7."""
    ends = np.linspace(1.5, 6, 300)
    death = np.full(600, np.inf)
    death[100:][:deaths_in_arm_0] = np.linspace(0.5, 2.7, deaths_in_arm_0)
    death[400:][:deaths_in_arm_1] = np.linspace(0.6, 2.6, deaths_in_arm_1)
    return followed(death, np.append(ends, ends - 0.1), arm=np.repeat([0, 1], 300))


def test_compare_gives_no_ratio_and_no_interval_for_a_level_without_events():
    with pytest.warns(pseudo.DataWarning, match="0 events by time 3 for arm = 1.*no ratio"):
        frame = pseudo.compare(risks(trial(), 3), "arm").to_frame()
    rows = frame.set_index(["contrast", "level"])
    assert frame["contrast"].tolist() == ["mean", "mean", "difference"]
    assert rows.loc[("mean", 1), ["lower", "upper"]].isna().all()
    assert rows.loc[("mean", 0), ["lower", "upper"]].notna().all()


def test_a_ratio_of_survival_needs_no_deaths():
    po = pseudo.observations(history_of(trial(20)), pseudo.survival(), 3)
    with pytest.warns(pseudo.DataWarning, match="0 events by time 3 for arm = 1"):
        frame = pseudo.compare(po, "arm").to_frame()
    means = po.to_numpy().reshape(2, 300).mean(axis=1)
    close(frame.query("contrast == 'ratio'")["estimate"], means[1] / means[0])


@pytest.mark.parametrize("link", ["log", "logit", "cloglog"])
def test_glm_gives_no_ratio_for_a_level_without_events(link):
    data = trial(20)
    data.loc[300:, "t"] -= 0.9  # with this follow-up, the noise in arm 1 is above 0
    with pytest.warns(pseudo.DataWarning, match="there is no estimate of 'arm'"):
        fit = pseudo.glm("pseudo ~ arm", risks(data, 3), link=link, check=False)
    assert fit.to_frame().set_index("term").loc["arm", ["estimate", "p_value"]].isna().all()
    assert np.isfinite(fit.params["Intercept"])
    assert "Not estimable" in str(fit)


def test_a_difference_stands_with_its_warning():
    po = risks(trial(), 3)
    with pytest.warns(pseudo.DataWarning, match="0 events by time 3 for arm = 1; 4 events"):
        fit = pseudo.glm("pseudo ~ arm", po)
    means = po.to_numpy().reshape(2, 300).mean(axis=1)
    close(fit.params["arm"], means[1] - means[0])


def test_standardize_gives_no_ratio_for_a_level_without_events():
    with pytest.warns(pseudo.DataWarning, match="Too few events"):
        frame = pseudo.glm("pseudo ~ arm", risks(trial(), 3)).standardize("arm")
    assert frame["lower"].isna().tolist() == [False, True, False]
    assert frame["contrast"].tolist() == ["mean", "mean", "difference"]


@pytest.mark.parametrize("analysis", [lambda po: pseudo.glm("pseudo ~ arm", po), "compare"])
def test_five_events_are_enough_and_four_are_not(analysis):
    if analysis == "compare":
        analysis = lambda po: pseudo.compare(po, "arm")  # noqa: E731
    analysis(risks(trial(20, 5), 3))
    with pytest.warns(pseudo.DataWarning, match="seen: 4 events by time 3 for arm = 1\\."):
        analysis(risks(trial(20, 4), 3))


def test_each_time_has_its_own_count():
    po = risks(trial(20, 20), [0.7, 3])
    with pytest.warns(pseudo.DataWarning, match="by time 0.7 for arm = "):
        pseudo.glm("pseudo ~ C(at) * arm", po)


def test_few_survivors_are_as_bad_as_few_deaths():
    death = np.append(np.linspace(0.1, 2.9, 97), [4, 5, 6])
    data = followed(np.append(death, np.linspace(0.1, 6, 100)), 9, arm=np.repeat([0, 1], 100))
    with pytest.warns(pseudo.DataWarning, match="3 subjects with the rarer outcome at time 3"):
        pseudo.compare(risks(data, 3), "arm")


def test_frequency_weights_count_as_events():
    history = history_of(trial(4, 3).assign(w=2), weights="w", weight_type="frequency")
    frame = pseudo.compare(pseudo.observations(history, pseudo.failure(), 3), "arm").to_frame()
    assert frame["upper"].notna().all()


def test_score_counts_the_events():
    data = trial().assign(p=np.resize([0.004, 0.01], 600))
    with pytest.warns(pseudo.DataWarning, match="4 events by time 3"):
        pseudo.score(risks(data, 3), "p", check=False)


@pytest.mark.filterwarnings("ignore:The 2 fits are identical")
def test_what_is_withheld_stays_so_in_a_pool():
    data = trial(20)
    data.loc[300:, "t"] -= 0.9
    with pytest.warns(pseudo.DataWarning, match="no estimate of 'arm'"):
        fit = pseudo.glm("pseudo ~ arm", risks(data, 3), link="log", check=False)
    pooled = pseudo.pool([fit, fit]).to_frame().set_index("term")
    assert pd.isna(pooled.loc["arm", "estimate"])
    close(pooled.loc["Intercept", "estimate"], fit.params["Intercept"])


@pytest.mark.parametrize(
    "outcome", [3 - pseudo.restricted_mean(), pseudo.restricted_mean() / pseudo.failure()], ids=str
)
def test_an_outcome_that_is_0_or_undefined_without_events_has_no_ratio(outcome):
    data = trial(20)
    data.loc[300:, "t"] -= 0.9
    po = pseudo.observations(history_of(data), outcome, 3)
    with pytest.warns(pseudo.DataWarning, match="0 events by time 3 for arm = 1"):
        frame = pseudo.compare(po, "arm", check=False).to_frame()
    assert frame["contrast"].tolist() == ["mean", "mean", "difference"]
    assert frame["lower"].isna().tolist() == [False, True, False]
