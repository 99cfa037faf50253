"""Each plot shows the numbers it is given, on the axes it is given."""

import numpy as np
import pytest
from cohorts import close, illness_death, multistate
from matplotlib.figure import Figure

import pseudo
from pseudo import plots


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


def test_residuals_of_a_saturated_factor_have_mean_zero(po, ax):
    plots.residuals(pseudo.glm("pseudo ~ C(disease)", po), "disease", ax=ax)
    close([segment[0, 1] for segment in ax.collections[1].get_segments()], [0, 0, 0])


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
