"""Each plot shows the numbers it is given, on the axes it is given."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from cohorts import censored, close, illness_death, multistate
from marks import few_events
from matplotlib.figure import Figure

import pseudo
from pseudo import plots

matplotlib.use("agg")


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.draw_without_rendering()
    assert not ax.axison or (
        ax.get_xlabel() and (ax.get_ylabel() or not ax.spines["left"].get_visible())
    )


@pytest.fixture(scope="module")
def po(bmt):
    return pseudo.observations(bmt, pseudo.survival(), [530, 100])


def test_curves_by_group(bmt, ax):
    estimate = pseudo.estimate(bmt, pseudo.survival(), by="fab")
    assert estimate.plot(ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["fab = 0", "fab = 1"]
    close(ax.lines[1].get_xydata(), estimate.to_frame().query("fab == 1")[["at", "estimate"]])
    assert len(ax.collections) == 2


def test_transition_probabilities_at_times(ebmt4, ax):
    estimate = pseudo.transition_probabilities(ebmt4, 100, [400, 800], from_states="both")
    estimate.plot(ax=ax)
    assert ax.lines[-1].get_label() == "both → death"
    close(ax.lines[-1].get_ydata(), estimate.to_frame()["estimate"][-2:])


def test_stacked_states_fill_the_height(ebmt4, ax):
    assert plots.stacked(ebmt4, ax=ax) is ax
    assert [area.get_label() for area in ax.collections] == list(ebmt4.states)
    close(ax.collections[-1].get_paths()[0].vertices[:, 1].max(), 1)


def test_the_diagram_has_every_count(ebmt4, ax):
    counts = ebmt4.transitions().to_numpy()[:, :-1]
    shown = [text.get_text() for text in plots.diagram(ebmt4, ax=ax).texts if text.get_text()]
    assert shown == [*ebmt4.states, *(f"{n:,}" for n in counts[counts > 0])]


def test_trajectories_run_in_time_order(po, ax):
    plots.trajectories(po, [3, 40], ax=ax)
    close(ax.lines[1].get_xydata().T, [[100, 530], po.to_numpy()[40, 0, ::-1]])


def test_the_smoother_reproduces_a_line(ax):
    time = np.linspace(1, 2, 9000)
    history = pseudo.History.from_survival({"t": time, "x": 3 * time}, time="t", event=time > 0)
    plots.scatter(pseudo.observations(history, pseudo.restricted_mean(), 2), "x", ax=ax)
    x, y = ax.lines[0].get_xydata().T
    close(y, x / 3)
    assert len(ax.collections[0].get_offsets()) == 4000


@few_events
def test_residuals_of_a_saturated_factor_have_mean_zero(po, ax):
    plots.residuals(pseudo.glm("pseudo ~ C(disease) * C(at)", po), "disease", ax=ax)
    close([line.get_ydata() for line in ax.lines[1:]], np.zeros((min(len(po.at), 3), 3)))


def test_forest(po, ax):
    fit = pseudo.glm("pseudo ~ fab + age", po, link="log")
    plots.forest(fit, eform=True, ax=ax)
    close(np.array(ax.collections[0].get_segments())[:, :, 0], np.exp(fit.conf_int()[1:]))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["fab", "age"]


def test_long_curves_are_thinned(ax):
    pseudo.estimate(multistate(illness_death(20_000)), pseudo.occupation("ill")).plot(ax=ax)
    assert len(ax.lines[0].get_xdata()) <= 6000


def test_labels_stay_apart():
    data = {"time": [1, 2, 3, 4], "event": ["A_", "A", "_A", "no"]}
    history = pseudo.History.from_competing_risks(**data, censored="no")
    legend = pseudo.plots.stacked(history).get_legend()
    assert len({text.get_text() for text in legend.get_texts()}) == 4


def test_numbers_at_risk_stand_under_their_times(bmt, ax):
    pseudo.estimate(bmt, pseudo.survival(), by="fab").plot(ax=ax, at_risk=[0, 500, 1000])
    expected = bmt.at_risk([0, 500, 1000], by="fab")
    shown = [(x.get_position()[0], x.get_text()) for x in ax.texts if x.get_ha() == "center"]
    assert shown == [
        (at, str(n)) for at, n in zip(expected["at"], expected["at_risk"], strict=True)
    ]
    assert ax.get_xticks().tolist() == [0, 500, 1000]


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_eight_long_labels_fit_one_column_and_keep_clear_of_the_data(layout):
    random = np.random.default_rng(0)
    data = {"t": pd.to_timedelta(random.exponential(400, 800), "D"), "e": np.ones(800)}
    data["g"] = [f"A rather long name of group {i % 8}" for i in range(800)]
    history = pseudo.History.from_survival(data, time="t", event="e", time_unit="years")
    ax = Figure((3.4, 5), layout=layout).subplots()
    pseudo.estimate(history, pseudo.restricted_mean(), by="g").plot(ax=ax, at_risk=True)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 >= ax.bbox.y1
    assert all(
        ax.figure.bbox.padded(1).contains(*corner) for corner in ax.get_tightbbox().corners()
    )
    assert len({str(line._unscaled_dash_pattern) for line in ax.lines}) == 8
    assert ax.get_xlabel() == "Time (years)"
    assert ax.get_ylabel().replace("\n", " ") == "Restricted mean survival time (years)"


def test_the_forest_has_the_rows_of_the_table(po, ax):
    fit, labels = pseudo.glm("pseudo ~ C(disease) + age", po, link="log"), {"age": "Age"}
    plots.forest(fit, eform=True, labels=labels, ax=ax)
    assert [x.get_text().strip() for x in ax.get_yticklabels()] == ["disease", "1", "2", "3", "Age"]
    assert [x.get_text() for x in ax.texts[-5:-1]] == fit.table(True, labels).iloc[:, 1].tolist()
    bmt = pseudo.datasets.bmt()
    counts = bmt.assign(x=(bmt["cause"] > 0) & (bmt["time"] <= po.at.max())).groupby("disease")["x"]
    expected = [f"{events}/{n}" for events, n in counts.agg(["sum", "size"]).to_numpy()]
    assert [x.get_text() for x in ax.texts[:4]] == ["Events/N", *expected]


def test_a_comparison_has_its_means_difference_and_balance(bmt):
    po = pseudo.observations(bmt, pseudo.survival(), [100, 200, 400, 800])
    result = pseudo.compare(po, "fab", adjust="age", simultaneous=True)
    means, difference, balance = result.plot().figure.axes
    frame = result.to_frame().query("contrast == 'difference'")
    close(means.lines[1].get_ydata() - means.lines[0].get_ydata(), frame["estimate"])
    close(difference.collections[0].get_paths()[0].vertices[:, 1].min(), frame["lower"].min())
    close(balance.lines[1].get_xdata(), result.balance()["before"].abs())


def test_the_band_of_a_smoother_covers_the_truth_on_the_scale_of_the_link():
    random, covered = np.random.default_rng(0), []
    for _ in range(30):
        x = random.uniform(-1, 1, 1500)
        history = censored(random.exponential(np.exp(-x / 2)), random.exponential(3, 1500), x=x)
        po = pseudo.observations(history, pseudo.failure(), 1)
        ax = plots.scatter(po, "x", link="cloglog", ax=Figure().subplots())
        grid = np.linspace(-0.9, 0.9, 10)
        covered += list(ax.collections[0].get_paths()[0].contains_points(np.c_[grid, grid / 2]))
    assert 0.9 < np.mean(covered) < 0.99


def test_residuals_against_a_covariate_that_is_not_in_the_model(bmt, ax):
    po = pseudo.observations(bmt, pseudo.failure(), 500)
    plots.residuals(pseudo.glm("pseudo ~ 1", po), "fab", ax=ax)
    y = (po.to_numpy() - po.to_numpy().mean(axis=0)).mean(axis=(1, 2))
    groups = pd.Series(y).groupby(pseudo.datasets.bmt()["fab"])
    lower, upper = np.array(ax.collections[2].get_segments())[:, :, 1].T
    close((lower + upper) / 2, groups.mean())
    close((upper - lower) / 2, 1.959964 * groups.std(ddof=0) / np.sqrt(groups.size()))


def test_calibration_has_groups_a_smoother_and_the_spread(bmt, ax):
    po, risk = pseudo.observations(bmt, pseudo.failure(), 500), np.linspace(0.2, 0.8, 137)
    assert plots.calibration(po, risk, groups=2, ax=ax) is ax
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    y = po.to_numpy().ravel()
    close(lines["Groups"], [[risk[x].mean(), y[x].mean()] for x in (slice(68), slice(68, None))])
    close(*lines["Ideal"].T)
    assert len(lines["Smoother"]) == 80
    assert len(ax.patches) == 1


@pytest.mark.parametrize(
    ("value", "message"), [(np.inf, "is infinite"), (np.nan, "always missing")]
)
def test_a_covariate_that_cannot_be_drawn(value, message):
    po = pseudo.observations(censored(np.arange(9.0), 20, x=value), pseudo.survival(), 4)
    for draw, result in ((plots.scatter, po), (plots.residuals, pseudo.glm("pseudo ~ 1", po))):
        with pytest.raises(pseudo.DataError, match=message):
            draw(result, "x", ax=Figure().subplots())
