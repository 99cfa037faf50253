"""Where two features meet, they agree."""

import re

import numpy as np
import pandas as pd
import pytest
from hearing import assert_right_or_told, heard

import pseudo
from pseudo import History

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")


def table_of(death, last_seen, **columns):
    time, event = np.minimum(death, last_seen), (death <= last_seen).astype(int)
    return pd.DataFrame({"id": np.arange(len(death)), "time": time, "event": event, **columns})


def trial(n=400, hazard_ratio=1.0):
    """Return people of whom none is censored before time 4, so that plain shares are right."""
    random = np.random.default_rng(1)
    arm = np.arange(n) % 2
    death = random.exponential(5 / hazard_ratio**arm)
    columns = {"arm": arm, "age": random.normal(size=n), "sex": random.choice(["f", "m"], n)}
    return table_of(death, random.uniform(4, 12, n), **columns)


def survival_of(people, **options):
    return History.from_survival(people, id="id", time="time", event="event", **options)


def risks_at_3(people):
    return pseudo.observations(survival_of(people), pseudo.failure(), at=3)


def relapses(n=400):
    """Return a wide table of relapse and death, and its history."""
    random = np.random.default_rng(0)
    relapse, death = random.exponential(5, n), random.exponential(10, n)
    death = np.where(relapse < death, relapse + random.exponential(5, n), death)
    people = table_of(death, random.uniform(2, 12, n))
    people["relapsed"] = relapse < people["time"]
    people["well_until"] = np.minimum(relapse, people["time"])
    events = {"ill": ("well_until", "relapsed"), "dead": ("time", "event")}
    return people, History.from_wide(people, id="id", events=events, initial="well")


@pytest.fixture
def ax():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    pytest.importorskip("matplotlib.backends.backend_agg").FigureCanvasAgg(figure)
    return figure.subplots()


def numbers_under(ax):
    """Return the numbers at risk that are drawn, by their times."""
    ax.figure.canvas.draw()
    texts = [x for x in ax.texts if x.get_visible() and x.get_text().isdigit()]
    return {float(x.get_position()[0]): int(x.get_text()) for x in texts}


def two_regions(n=4000):
    """In the north the frail are lost to follow-up, and in the south the others."""
    random = np.random.default_rng(1)
    north, frail = np.arange(n) % 2 == 1, random.integers(0, 2, n)
    death = random.exponential(np.where(frail, 2.5, 20))
    last_seen = random.exponential(np.where(north == frail, 2, 30))
    return table_of(death, last_seen, north=north, frail=frail)


def weighted_risk(history):
    result = pseudo.estimate(history, pseudo.failure(), at=4, censoring="frail")
    return result.to_frame()["estimate"].iloc[0]


def test_a_subset_after_a_landmark_is_weighted_as_one_before_it():
    """With a condition for each subject, the earlier censoring is that of the subset too."""
    people = two_regions()
    history = survival_of(people)
    right = weighted_risk(history.subset("north").landmark(2, 0))
    chosen = people[people["time"] > 2].set_index("id")["north"]
    assert_right_or_told(
        lambda: weighted_risk(history.landmark(2, 0).subset(chosen)), right, r"subset|landmark"
    )


def test_the_events_in_a_table_of_arms_do_not_depend_on_the_order_of_the_rows():
    """A large table that is sorted by the first state gives the same counts when it is reversed."""
    random, n = np.random.default_rng(2), 24_000
    first = np.where(np.arange(n) < 10_000, "ill", "well")
    stays = table_of(random.exponential(5, n), random.uniform(2, 8, n), arm=np.arange(n) % 2)
    stays["from"] = first
    stays["to"] = np.where(stays["event"], np.where(first == "well", "ill", "dead"), first)

    def counts(rows):
        history = History.from_transitions(
            rows, id="id", stop="time", from_state="from", to_state="to", absorbing="dead"
        )
        po = pseudo.observations(history, pseudo.occupation("ill"), at=3)
        return pseudo.compare(po, "arm").table().to_numpy().tolist()

    assert counts(stays) == counts(stays[::-1])


def test_score_checks_the_censoring_for_the_predictions_of_every_outcome():
    """The warning that the first cause gets alone stays when a second cause follows it."""
    random, n = np.random.default_rng(3), 3000
    frail = random.integers(0, 2, n)
    scales = [np.where(frail, 1.7, 50), np.where(frail, 2.5, 20), np.full(n, 10)]
    times = random.exponential(scales)  # of the censoring, and of the two causes
    history = History.from_competing_risks(time=times.min(axis=0), event=times.argmin(axis=0))
    predictions = np.column_stack([np.where(frail, 0.6, 0.12), random.uniform(0.1, 0.2, n)])
    causes = [pseudo.cumulative_incidence(1), pseudo.cumulative_incidence(2)]
    with pytest.warns(pseudo.CensoringWarning):
        pseudo.score(pseudo.observations(history, causes[0], at=3), predictions[:, 0])
    with pytest.warns(pseudo.CensoringWarning):
        pseudo.score(pseudo.observations(history, causes, at=3), predictions)


def test_a_stack_of_landmarks_names_each_cause_of_censoring_that_a_landmark_names_alone():
    """Censoring depends on one covariate early and on another late, and both need a remedy."""
    random, n = np.random.default_rng(4), 8000
    frail, poor = random.integers(0, 2, (2, n))
    early = random.exponential(np.where(frail, 1.5, 50))
    late = 2 + random.exponential(np.where(poor, 1.5, 50))
    death = random.exponential(1 / (0.05 + 0.3 * frail + 0.3 * poor))
    arm = 1 * (random.random(n) < 0.2 + 0.3 * frail + 0.3 * poor)
    people = table_of(death, np.where(early < 2, early, late), arm=arm, frail=frail, poor=poor)

    def said_at(landmarks):
        history = survival_of(people)
        po = pseudo.landmark_observations(history, pseudo.failure(), landmarks, window=2)
        return heard(lambda: pseudo.compare(po, "arm", adjust="frail + poor"))[1]

    assert "frail" in said_at([0])
    assert "poor" in said_at([2])
    together = said_at([0, 2])
    assert "frail" in together
    assert "poor" in together


def test_the_numbers_at_risk_under_a_relapse_free_curve_leave_out_the_relapsed(ax):
    """Nobody returns from a relapse, so only those who are still well can move the curve."""
    people, history = relapses()
    pseudo.estimate(history, pseudo.occupation("well")).plot(ax=ax, at_risk=[0, 2, 4])
    assert numbers_under(ax) == {t: (people["well_until"] >= t).sum() for t in (0, 2, 4)}


def test_the_numbers_at_risk_follow_ticks_that_are_set_later(ax):
    """With at_risk=True the numbers stand at the ticks, wherever those are put."""
    people = trial()
    pseudo.estimate(survival_of(people), pseudo.survival()).plot(ax=ax, at_risk=True)
    ax.set_xticks([0, 3.5, 7])
    assert numbers_under(ax) == {t: (people["time"] >= t).sum() for t in (0, 3.5, 7)}


def proportional_hazards(outcome, formula):
    """Fit the cloglog link at five times, where the hazard ratio is 3 at all times."""
    po = pseudo.observations(survival_of(trial(3000, 3.0)), outcome, at=[0.5, 1, 2, 4, 6])
    return pseudo.glm(formula, po, link="cloglog")


def test_a_ratio_from_one_mean_for_all_times_is_not_shown_as_a_hazard_ratio():
    """Without C(at) the ratio is far from the true 3, so it needs another heading or a warning."""
    table, said = heard(
        lambda: proportional_hazards(pseudo.failure(), "pseudo ~ arm").table(eform=True)
    )
    if not re.search(r"\(at\)|`at`|'at'", said):
        for heading in table.filter(like="Hazard ratio"):
            _, lower, upper = map(float, re.findall(r"[\d.]+", table[heading].iloc[-1]))
            assert lower < 3 < upper


def test_check_fit_does_not_deny_proportional_hazards_for_survival_on_the_cloglog_link():
    """That link of survival says nothing of hazards, which are proportional here."""
    check = pseudo.check_fit(proportional_hazards(pseudo.survival(), "pseudo ~ C(at) + arm"))
    assert "not proportional" not in check.advice


def test_check_fit_does_not_deny_proportional_hazards_where_only_the_times_are_lacking():
    """The hazards are proportional, so the model needs C(at) and no product with it."""
    check = pseudo.check_fit(proportional_hazards(pseudo.failure(), "pseudo ~ arm"))
    assert "not proportional" not in check.advice
    assert ":" not in check.formula


def test_a_confounder_that_is_constant_in_a_subgroup_is_left_out_there():
    """No man is past the menopause, so the men's effect is that adjusted for age alone."""
    people = trial()
    people["menopause"] = 1 * ((people["sex"] == "f") & (people["age"] > 0))
    po = risks_at_3(people)

    def of_men(adjust):
        frame = pseudo.compare(po, "arm", by="sex", adjust=adjust).to_frame()
        return frame.query("sex == 'm'")["estimate"].tolist()

    assert of_men("menopause + age") == pytest.approx(of_men("age"))


def test_by_current_serves_after_one_landmark_as_in_a_stack():
    """The values are those of landmark_observations at that one landmark."""
    _, history = relapses()
    stacked = pseudo.landmark_observations(history, pseudo.failure(), [2], window=3, by="current")
    later = history.landmark(2, ["well", "ill"])
    alone = pseudo.observations(later, pseudo.failure(), at=5, by="current")
    assert alone.to_numpy() == pytest.approx(stacked.to_numpy())


def four_sites():
    people = trial()
    people["site"] = np.repeat(["Aarhus", "Bergen", "Cork", "Delft"], 100)
    return people, people["site"] == "Aarhus"


def test_a_base_level_without_events_is_named_when_glm_has_no_solution():
    """Only the base level lacks events, so the message names it."""
    people, is_base = four_sites()
    people.loc[is_base, ["time", "event"]] = [9, 0]
    _, said = heard(lambda: pseudo.glm("pseudo ~ site", risks_at_3(people), link="log"))
    assert "Aarhus" in said


def assert_advice_of_hc3_works(people, **options):
    def compare(**more):
        return pseudo.compare(risks_at_3(people), "arm", adjust="C(centre)", **options, **more)

    _, said = heard(compare)
    if "cov_type='hc3'" in said:
        result, said = heard(lambda: compare(cov_type="hc3", use_t=True))
        assert result is not None, said


def test_hc3_is_advised_only_where_it_can_be_computed():
    """With the centres both in the model and as the clusters, the advice must lead to a result."""
    people = trial(240)
    assert_advice_of_hc3_works(people.assign(centre=people["id"] // 20), cluster="centre")


def test_a_fit_to_the_table_of_stpsurv_checks_the_censoring_or_says_that_it_did_not():
    """The same fit to the result of observations warns, so silence would pass for a clean check."""
    people = two_regions().query("north")
    po = pseudo.observations(survival_of(people), pseudo.survival(), at=3)
    with pytest.warns(pseudo.CensoringWarning):
        pseudo.glm("pseudo ~ frail", po)
    table = pseudo.stata.stpsurv(people, at=3, time="time", event="event")
    summary, said = heard(lambda: pseudo.glm("pseudo ~ frail", table).summary())
    assert re.search(r"[Cc]ensoring", f"{summary} {said}")


def test_stpmstate_does_not_leave_out_the_censored_whose_next_state_is_blank():
    """A blank is a censoring, or else the table is refused."""
    people, history = relapses()
    stays = history.to_frame().astype({"from": object, "to": object})
    stays["to"] = stays["to"].where(stays["to"] != stays["from"])
    keys = {"id": "id", "start": "start", "stop": "stop", "from_": "from", "to": "to"}
    result, _ = heard(lambda: pseudo.stata.stpmstate(stays, {"ps": "p(dead)"}, at=2, **keys))
    if result is not None:  # nobody is censored before time 2
        assert result["ps"].mean() == pytest.approx((people["time"] <= 2).mean())


def test_the_row_of_an_effect_within_a_subgroup_counts_that_subgroup():
    """The effect of the arm in women rests on the women, so its row does not count everybody."""
    people = trial()
    counts = pseudo.glm("pseudo ~ sex + sex:arm", risks_at_3(people)).table()["N"].tolist()
    sizes = [str(size) for size in people.groupby("sex").size()]
    assert counts[-2:] in (sizes, ["", ""])


def limits_of_a_rare_event(outcome):
    """Two of the forty in each arm die."""
    death = np.where(np.arange(80) < 4, 1.0, 20.0)
    people = table_of(death, np.full(80, 5.0), arm=np.arange(80) % 2)
    po = pseudo.observations(survival_of(people), outcome, at=3)
    cells = pseudo.compare(po, "arm").table().filter(like="Estimate").to_numpy().ravel()
    return [float(x) for cell in cells for x in re.findall(r"-?[\d.]+", cell)]


def test_the_limits_of_a_risk_in_a_table_of_arms_are_not_negative():
    """No risk is below 0."""
    assert min(limits_of_a_rare_event(pseudo.failure())) >= 0


def test_a_warning_of_estimate_points_at_the_callers_line():
    """It names the caller's file, and not a module of Python."""
    with pytest.warns(pseudo.FollowUpWarning) as caught:
        pseudo.estimate(survival_of(trial()), pseudo.survival(), at=99)
    assert {x.filename for x in caught} == {__file__}


def test_a_float_number_of_replicates_is_taken_or_refused_for_what_it_is():
    """A refusal of 20.0 does not say that 20 is no whole number."""
    try:
        pseudo.glm("pseudo ~ arm", risks_at_3(trial()), cov_type="bootstrap", replicates=20.0)
    except (TypeError, ValueError) as error:
        assert re.search(r"20\.0|float|\bint", str(error)), error


def test_an_outcome_divided_by_0_is_refused_with_a_message_of_its_own():
    """The message speaks of the outcome, as that for an infinite factor does."""
    with pytest.raises((ArithmeticError, TypeError, ValueError), match=r"[Oo]utcome|failure"):
        pseudo.failure() / 0


def test_weights_that_cost_nothing_are_not_said_to_cost_precision():
    """The advice does not say that those at risk would count as 100% of their number."""
    random, n = np.random.default_rng(5), 20_000
    age = random.normal(size=n)
    death, last_seen = random.exponential([8 * np.exp(-0.5 * age), 20 * np.exp(-0.15 * age)])
    check = pseudo.check_censoring(survival_of(table_of(death, last_seen, age=age)), "age", at=3)
    assert "100% of their number" not in check.advice


def assert_net_benefit_by_counting(tenths, predictions, thresholds):
    people = trial()
    died = (people["time"] <= 3).to_numpy()
    right = [np.mean((tenths >= k) * np.where(died, 1, -k / (10 - k))) for k in range(1, 8)]
    benefit = pseudo.score(risks_at_3(people), predictions).net_benefit(thresholds)
    assert benefit["estimate"].tolist() == pytest.approx(right)


def test_a_prediction_of_three_tenths_reaches_that_threshold_from_arange():
    """A threshold that is 0.3 but for rounding treats those whose predicted risk is 0.3."""
    tenths = np.random.default_rng(0).integers(1, 8, 400)
    assert_net_benefit_by_counting(tenths, tenths / 10, np.arange(0.1, 0.75, 0.1))


def test_other_weights_for_a_stored_table_do_not_replace_those_for_late_entry_in_silence():
    """The weights multiply, as for the result of observations, or a warning names those lost."""
    random, n = np.random.default_rng(6), 4000
    arm = np.arange(n) % 2
    columns = {"entry": np.maximum(random.uniform(-1, 3, n), 0), "w": random.uniform(0.5, 2, n)}
    people = table_of(random.exponential(5 / 3**arm), np.full(n, 6.0), arm=arm, **columns)
    history = survival_of(people.query("entry < time"), entry="entry")
    po = pseudo.observations(history, pseudo.failure(), at=3, late_entry="weight")

    def risk(data):
        fit = pseudo.glm("pseudo ~ arm", data, weights="w", weight_type="sampling")
        return fit.params["Intercept"]

    assert_right_or_told(lambda: risk(po.to_long()), risk(po), r"pseudo_weight|late entry")
