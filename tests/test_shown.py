"""What a summary, a table or a figure shows is true."""

import io

import matplotlib.style
import numpy as np
import openpyxl
import pandas as pd
import pytest
from cohorts import censored, close
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import pseudo


@pytest.fixture(scope="module")
def trial():
    random, n = np.random.default_rng(1), 400
    columns = {"arm": np.resize(["A", "B"], n), "dose": random.choice(["=1+1", "5%", "low"], n)}
    return censored(random.exponential(30, n), random.uniform(20, 80, n), **columns)


@pytest.fixture(scope="module")
def table(trial):
    return pseudo.glm("pseudo ~ dose", pseudo.observations(trial, pseudo.failure(), 30)).table()


@pytest.mark.parametrize("fact", ["Landmark: 12.75, in 0", "Origin: 12.75"])
def test_every_result_says_from_when_it_counts(trial, fact):
    later = trial.landmark(12.75, 0) if "Landmark" in fact else trial.starting_at(12.75)
    po = pseudo.observations(later, pseudo.restricted_mean(), 40)
    for result in (
        po,
        pseudo.estimate(later, pseudo.restricted_mean(), 40),
        pseudo.glm("pseudo ~ arm", po),
        pseudo.compare(po, "arm"),
        pseudo.score(po, np.resize([18.0, 19.0, 20.0], po.to_numpy().shape[0])),
    ):
        assert fact in " ".join(str(result).split())


def test_the_warning_about_a_changing_covariate_says_which_value_is_used():
    random, n = np.random.default_rng(2), 200
    stops = np.column_stack([np.ones(n), np.full(n, 3), 3 + random.exponential(4, n)]).ravel()
    stays = {"id": np.repeat(np.arange(n), 3), "stop": stops, "marker": random.random(3 * n)}
    stays["to"] = np.resize(["alive", "alive", "dead", "alive", "alive", "alive"], 3 * n)
    history = pseudo.History.from_transitions(
        stays, id="id", stop="stop", to_state="to", initial="alive"
    )
    po = pseudo.observations(history.landmark(2, "alive"), pseudo.failure(), 5)
    with pytest.warns(pseudo.DataWarning, match="Its value at the landmark, time 2, is used"):
        fit = pseudo.glm("pseudo ~ marker", po)
    close(fit.params[::-1], np.polyfit(stays["marker"][1::3], po.to_numpy().ravel(), 1))


@pytest.mark.filterwarnings("ignore:Few of the 4 clusters")
def test_a_level_counts_the_subjects_who_ever_have_it():
    data = {"y": np.arange(7.0) % 3, "id": [0, 1, 2, 3, 0, 1, 2], "period": list("aaaabbb")}
    assert pseudo.glm("y ~ period", data, cluster="id").table()["N"].tolist() == ["4", "3"]


@pytest.mark.parametrize(("coding", "mark"), [("sum", "S"), ("helmert", "H"), ("diff", "D")])
def test_other_contrasts_are_not_shown_as_levels(trial, coding, mark):
    po = pseudo.observations(trial, pseudo.failure(), 30)
    for variable, level in pseudo.glm(f"pseudo ~ C(dose, contr.{coding})", po).table().index:
        assert (variable, level[:2]) == ("dose (contrasts)", f"{mark}.")


@pytest.mark.parametrize("times", ["C(at)", "0 + C(at)", "log(at)"])
def test_the_intercepts_of_the_times_are_no_hazard_ratios(trial, times):
    po = pseudo.observations(trial, pseudo.failure(), [10, 20, 30])
    table = pseudo.glm(f"pseudo ~ {times} + arm", po, link="cloglog").table(eform=True)
    assert table.index.tolist() == [("arm", "A"), ("arm", "B")]


SHAPES = {
    "transposed": lambda table: table.T,
    "side by side": lambda table: pd.concat({"=60": table, "<60": table}, axis=1),
    "one column": lambda table: table.iloc[:, 1],
    "flat": lambda table: table.reset_index(),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_labels_stay_text_in_any_shape(table, shape):
    shaped, file = SHAPES[shape](table), io.BytesIO()
    shaped.to_excel(file, engine="openpyxl")
    cells = [cell for row in openpyxl.load_workbook(file).active.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if str(cell.value).startswith("=")} == {"s"}
    assert shaped.to_latex().count("%") == shaped.to_latex().count(r"\%") > 0


def test_latex_keeps_the_chosen_column(table):
    latex = table.to_latex(columns=[table.columns[1]])
    assert "Reference" in latex
    assert "p-value" not in latex


@pytest.mark.parametrize("at_risk", [True, [0, 20, 40, 60]])
def test_the_numbers_at_risk_follow_the_axis(trial, at_risk):
    ax = Figure().subplots()
    pseudo.estimate(trial, pseudo.survival()).plot(ax=ax, at_risk=at_risk)
    ax.set_xlim(0, 48)
    ticks = ax.get_xticks()[ax.get_xticks() <= 48]
    assert len(ticks) >= 3
    shown = {x.get_position()[0]: x.get_text() for x in ax.texts if x.get_text().isdigit()}
    assert shown == dict(zip(ticks, map(str, trial.at_risk(ticks)["at_risk"]), strict=True))


def test_the_numbers_at_risk_go_under_the_ticks_that_a_user_sets(trial):
    ax = pseudo.estimate(trial, pseudo.survival()).plot(ax=Figure().subplots(), at_risk=True)
    ax.set_xticks([0, 12, 36], ["0", "1y", "3y"])
    ax.set_xlim(0, 40)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "1y", "3y"]
    assert [x.get_position()[0] for x in ax.texts if x.get_text().isdigit()] == [0, 12, 36]


def test_a_matrix_of_contrasts_is_not_shown_as_levels():
    data = {"y": np.arange(12.0) % 5, "k": [1, 2, 3] * 4}
    table = pseudo.glm("y ~ C(k, np.array([[0, 1], [1, 0], [0, 0]]))", data).table()
    assert set(table.index.get_level_values("Variable")) == {"k (contrasts)"}


def test_figures_can_be_read_in_a_dark_style(trial):
    def brightness(colour):
        return np.mean(to_rgb(colour))

    po = pseudo.observations(trial, pseudo.failure(), 30)
    with matplotlib.style.context("dark_background"):
        diagram = pseudo.plots.diagram(trial, ax=Figure().subplots())
        forest = pseudo.plots.forest(pseudo.glm("pseudo ~ dose", po), ax=Figure().subplots())
    for text in filter(lambda text: text.get_text(), diagram.texts):
        assert brightness(text.get_color()) - brightness(text.get_bbox_patch().get_fc()) > 0.9
    assert min(brightness(line.get_color()) for line in forest.lines) > 0.35
