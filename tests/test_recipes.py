"""The code in the manual's tables, read from the pages and run against a known answer.

A row that is added there fails here until it is given its answer.
"""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import PA, close, multistate
from marks import few_events, small_sample
from scipy import linalg, special, stats

import pseudo
from pseudo import History, compare, failure, glm, observations, stata

DOCS = Path(__file__).resolve().parents[1] / "docs"
NAMES = {name: getattr(pseudo, name) for name in pseudo.__all__} | {"stata": stata}


def recipes(page, heading):
    """Return each piece of code under a table's heading."""
    tables = re.findall(r"(?:^\|.*\|\n)+", (DOCS / page).read_text("utf-8"), re.MULTILINE)
    for table in tables:
        headings, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        if heading in headings:
            cells = [row[headings.index(heading)] for row in rows]
            return [code for cell in cells for code in re.findall(r"`(.+?)`", cell)]
    raise LookupError(heading)


def each_of(page, heading):
    return pytest.mark.parametrize("code", recipes(page, heading))


def run(code, **names):
    return eval(code, NAMES | names)


def answer_for(code, answers):
    """Return that of the longest key that occurs in the code."""
    return answers[max((key for key in answers if key in code), key=len)]


def within_chance(estimate, se, truth):
    assert abs(estimate - truth) < 3 * se


@pytest.fixture(scope="module")
def proportional():
    """The hazard ratio is 3 for `risks`, and the subdistribution hazard ratio for `incidences`."""
    random, n, times = np.random.default_rng(0), 20_000, [1, 2, 3, 4, 5]
    arm, leaves = random.integers(0, 2, n), random.uniform(0, 12, n)
    control_risk = 1 - random.random(n) ** (1 / 3.0**arm)

    def values(time, cause, outcome):
        data = {"time": np.minimum(time, leaves), "cause": cause * (time <= leaves), "arm": arm}
        history = History.from_competing_risks(data, time="time", event="cause")
        return observations(history, outcome, times)

    is_first = control_risk < 0.5
    time = -np.log1p(-np.where(is_first, 2 * control_risk, random.random(n))) / 0.3
    risks = values(-np.log1p(-control_risk) / 0.15, 1, failure())
    return {
        "risks": risks,
        "incidences": values(time, 2 - is_first, pseudo.cumulative_incidence(1)),
        "fit": glm("pseudo ~ C(at) + arm", risks, link="cloglog"),
    }


@each_of("index.md", "The call")
def test_what_stands_in_place_of_cox(code, proportional):
    result = run(code, **proportional)
    if code.startswith("glm"):
        within_chance(result.params["arm"], result.bse["arm"], np.log(3))
    elif code.startswith("check_fit"):
        assert result.to_frame().query("check == 'constant'")["p_value"].item() > 0.05
    else:
        assert result["p_value"].item() < 1e-4


# One person falls ill at 2 and dies at 5, one is last seen at 4, and one dies at 3.
PEOPLE = {"id": [1, 2, 3], "time": [5, 4, 3], "died": [1, 0, 1]}
STAYS = {"id": [1, 1, 2, 3], "time": [2, 5, 4, 3]}
LAYOUTS = {
    "from_survival": PEOPLE,
    "from_competing_risks": PEOPLE | {"cause": ["cancer", "alive", "other"]},
    "from_adam": {
        "USUBJID": [1, 2, 3],
        "PARAMCD": ["OS"] * 3,
        "AVAL": [5, 4, 3],
        "CNSR": [0, 1, 0],
    },
    "from_recurrent": STAYS | {"recurs": [1, 0, 0, 0], "died": [0, 1, 0, 1]},
    "from_transitions": STAYS
    | {"from": ["well", "ill", "well", "well"], "to": ["ill", "dead", "well", "dead"]},
    'start="tstart", stop="tstop"': STAYS
    | {"tstart": [0, 2, 0, 0], "tstop": STAYS["time"], "event": ["ill", "dead", "censor", "dead"]},
    "from_states": {
        "id": [1, 1, 1, 2, 2, 3, 3],
        "time": [0, 2, 5, 0, 4, 0, 3],
        "state": ["well", "ill", "dead", "well", "well", "well", "dead"],
    },
    "from_wide": PEOPLE | {"t_ill": [2, 4, 3], "ill": [1, 0, 0]},
    "from_events": PEOPLE,
    "from_msdata": {
        "id": [1, 1, 1, 2, 2, 3, 3],
        "Tstart": [0, 0, 2, 0, 0, 0, 0],
        "Tstop": [2, 2, 5, 4, 4, 3, 3],
        "from": [1, 1, 2, 1, 1, 1, 1],
        "to": [2, 3, 3, 2, 3, 2, 3],
        "status": [1, 0, 1, 0, 0, 0, 1],
    },
}


@each_of("data.md", "The call")
def test_every_layout_gives_the_time_lived(code):
    events = {"id": [1], "day": [2], "kind": ["ill"]}
    history = run(code, data=answer_for(code, LAYOUTS), events=events)
    lived = pseudo.estimate(history, pseudo.restricted_mean(), 5).to_frame()["estimate"]
    close(lived, 3 + 2 * 2 / 3)


@each_of("outcomes.md", "Outcome")
def test_the_mean_of_every_outcome(code):
    rates = {("well", "ill"): 0.3, ("well", "dead"): 0.1, ("ill", "dead"): 0.4}
    generator = np.array([[-0.4, 0.3, 0.1], [0, -0.4, 0.4], [0, 0, 0]])
    with_integrals = np.block([[generator, np.eye(3)], [np.zeros((3, 6))]])
    well, ill, dead, time_well, time_ill, time_dead = linalg.expm(2 * with_integrals)[0]
    truths = {
        "survival()": well + ill,
        "failure()": dead,
        "restricted_mean()": time_well + time_ill,
        "cumulative_incidence": dead,
        "time_lost": time_dead,
        "occupation": ill,
        "length_of_stay": time_ill,
        "mean_count": 0.3 * time_well,
        "+ 0.5 * length_of_stay": time_well + time_ill / 2,
        "/ survival()": ill / (well + ill),
        "conditional_mean()": 2 - time_dead / dead,
        "cumulative_hazard": 0.6,
    }
    stays = pseudo.simulate(20_000, rates, censoring=0.2, seed=1)
    history = multistate(stays)
    found = pseudo.estimate(history, run(code), 2).to_frame().iloc[0]
    within_chance(found["estimate"], found["se"], answer_for(code, truths))


@pytest.fixture(scope="module")
def uncensored():
    """Without censoring, a pseudo-observation is the outcome y itself."""
    random, n = np.random.default_rng(0), 2_000
    data = pd.DataFrame({"x": random.integers(0, 2, n), "g": random.integers(1, 4, n)})
    data = data.assign(age=random.uniform(40, 90, n), t=random.exponential(2 - data["x"] / 2))
    history = History.from_survival(data, time="t", event=np.ones(n))
    return data.assign(y=1.0 * (data["t"] <= 1)), history, observations(history, failure(), 1)


@each_of("regression.md", "`link`")
def test_what_a_coefficient_means(code, uncensored):
    data, _, po = uncensored
    risks = data.groupby("x")["y"].mean().to_numpy()
    scales = {
        "identity": risks,
        "log": np.log(risks),
        "logit": special.logit(risks),
        "cloglog": np.log(-np.log(1 - risks)),
        "loglog": -np.log(-np.log(risks)),
        "probit": stats.norm.ppf(risks),
    }
    close(glm("pseudo ~ x", po, link=run(code)).params["x"], np.diff(scales[run(code)]), 1e-7)


@each_of("regression.md", "Write")
def test_the_terms_of_a_formula(code, uncensored):
    data, _, po = uncensored
    age, x = data["age"].to_numpy(), (data["age"].to_numpy() - 65) / 25

    def cubes(knots):
        return np.clip(x[:, None] - knots, 0, None) ** 3

    knots = np.quantile(x, np.linspace(0, 1, 5))
    steps = (cubes(knots[:-1]) - cubes(knots[-1:])) / (knots[-1] - knots[:-1])
    columns = {
        "C(g": np.eye(3)[data["g"] - 1],
        "age^2": np.c_[x, x**2],
        "poly(age": np.c_[x, x**2],
        "cr(age": np.c_[x, steps[:, :-1] - steps[:, -1:]],
        "bs(age": np.c_[x, x**2, x**3, cubes(np.median(x))],
        "age": x,
        "age >= 65": 1.0 * (age >= 65),
        "log2(age": np.log(age),
        "offset(": np.zeros(len(age)),
    }
    offset = np.log(age) * code.startswith("offset")
    matrix = np.c_[np.ones(len(age)), answer_for(code, columns)]
    expected = matrix @ np.linalg.lstsq(matrix, data["y"] - offset, rcond=None)[0] + offset
    close(glm(f"pseudo ~ {code}", po).predict(data), expected, 1e-7)


@each_of("regression.md", "`cov_type`")
def test_every_variance(code, uncensored):
    data, _, po = uncensored
    kind = run(code)
    model = sm.OLS(data["y"], sm.add_constant(data["x"]))
    expected = model.fit(cov_type="HC3" if kind == "hc3" else "HC0").bse["x"]
    expected *= np.sqrt(len(data) / (len(data) - 1)) if kind == "robust" else 1
    chance = 3 / np.sqrt(2 * 200)  # three errors of an SD from 200 replicates
    fit = glm("pseudo ~ x", po, cov_type=kind, replicates=200, n_jobs=1)
    assert fit.bse["x"] == pytest.approx(expected, chance if kind == "bootstrap" else 1e-7)


def dependent_design(code, n=100_000):
    """Return a cohort with the flaw that the code mends, and the same people followed in full."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"group": random.integers(0, 2, n), "age": random.integers(0, 2, n)})
    rates = {
        ("well", "ill"): lambda d: 0.1 + d["age"],
        ("well", "dead"): 0.03,
        ("ill", "well"): 0.6,
        ("ill", "dead"): lambda d: 0.2 + 0.5 * d["group"],
    }
    full = pseudo.simulate(n, rates, covariates=data, end=9, seed=1)
    person = data.iloc[pd.factorize(full["id"])[0]].set_axis(full.index)
    if "late_entry" in code:
        entry = random.uniform(-1, 6 - 4 * data["group"] * ("by=" in code)).clip(0)
        dies = full.groupby("id").last().assign(entry=entry).eval("died = to == 'dead'")
        seen = dies.query("stop > entry")
        return History.from_survival(seen, entry="entry", time="stop", event="died"), full
    leaving = {"by=": 0.5 * person["group"], "age + group": 0.5 * person["group"]}
    leaving["current"] = 1.2 * (full["from"] == "ill")
    leaves = full["start"] + random.exponential(1 / (0.02 + answer_for(code, leaving)))
    leaves = leaves.where(leaves < full["stop"]).groupby(full["id"]).transform("min")
    history = History.from_transitions(
        full.assign(leaves=leaves), id="id", stop="stop", from_state="from", to_state="to"
    )
    return history.censor("leaves", reason="switch"), full


@pytest.mark.filterwarnings("ignore::pseudo.LateEntryWarning")
@each_of("observational.md", "Pass to `observations`")
def test_each_remedy_removes_its_bias(code):
    history, full = dependent_design(code)
    people = full.groupby("id").last().eval("dead = (to == 'dead') & (stop <= 3)")
    truth = people.groupby(["group", "age"])["dead"].mean().to_numpy()

    def errors(**options):
        po = observations(history, failure(), 3, method="infinitesimal", **options)
        fit = glm("pseudo ~ group * age", po, check=False)
        risks = fit.predict_interval({"group": [0, 0, 1, 1], "age": [0, 1, 0, 1]})
        return ((risks["estimate"] - truth) / risks["se"]).abs().max()

    assert errors(**run(f"dict({code})")) < 3 < errors()


@pytest.mark.parametrize(
    "strategy", ["Treatment policy", "Hypothetical", "Composite", "While on treatment"]
)
def test_each_strategy_for_a_switch(strategy):
    """The rate of switching is 0.3, and that of death 0.1 before it and 0.5 after."""
    assert f"| {strategy}" in (DOCS / "per-protocol.md").read_text("utf-8")
    random, n = np.random.default_rng(0), 20_000
    switch, before, after = (random.exponential(1 / rate, n) for rate in (0.3, 0.1, 0.5))
    death = np.where(before < switch, before, switch + after)
    lives = History.from_survival({"t": death, "s": switch}, time="t", event=np.ones(n))
    first = {"t": np.minimum(death, switch), "cause": 1 + (switch < death)}
    first["cause"][first["t"] > 5] = 0
    causes = History.from_competing_risks(first, time="t", event="cause")
    either = 1 - np.exp(-0.8)
    history, outcome, truth = {
        "Treatment policy": (lives, failure(), either - 3 * (np.exp(-0.8) - np.exp(-1))),
        "Hypothetical": (lives.censor("s", reason="switch"), failure(), 1 - np.exp(-0.2)),
        "Composite": (causes, failure(), either),
        "While on treatment": (causes, pseudo.cumulative_incidence(1), either / 4),
    }[strategy]
    found = pseudo.estimate(history, outcome, 2).to_frame().iloc[0]
    within_chance(found["estimate"], found["se"], truth)


@pytest.mark.parametrize(
    "code",
    [f"method={x}" for x in recipes("treatments.md", "`method`")]
    + [f"target={x}" for x in recipes("treatments.md", "`target`")],
)
def test_each_adjustment_finds_no_effect_where_there_is_none(code, uncensored):
    data, _, po = uncensored
    chances = 0.25 + 0.5 * data["x"]
    drug = pd.DataFrame({"drug": np.random.default_rng(1).random(len(data)) < chances})
    result = compare(po, "drug", adjust="x", covariates=drug, **run(f"dict({code})"))
    found = result.to_frame().query("contrast == 'difference'").iloc[0]
    within_chance(found["estimate"], found["se"], 0)


@few_events
@small_sample
@each_of("stata-and-r.md", "Here")
def test_stata_line_by_line(code, uncensored):
    """Of five people, the first and third die, and the second is censored between them."""
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5], "d": [1, 0, 1, 1, 0], "other": 0, "g": 1, "w": 1})
    if code.startswith("stata"):
        failed = 1 - np.array(PA)
        answers = {"failure=True": failed, "stpci": failed, "stplost": [2, 0, 0, 0, 0], "by=": PA}
        answers["stpmean"] = 5 * 15 / 7 - 4 * np.array([3, 2, 1, 2.2, 2.2])  # by refitting
        close(run(code, data=data).iloc[:, -1], answer_for(code, answers))
        return

    cohort, history, po = uncensored
    fit, risks = glm("pseudo ~ x", po), cohort.groupby("x")["y"].mean().to_numpy()
    result, distance = run(code, fit=fit, history=history), risks[1] - risks[0] - 1
    if "standardize" in code:
        close(result["estimate"][:2], risks)
    elif "estimate" in code:
        alive = (cohort["t"] > 3).mean()
        se = np.sqrt(alive * (1 - alive) / len(cohort))
        close(result.to_frame()[["estimate", "se"]], [[alive, se]])
    else:
        close(np.abs(result.statistic), abs(distance / fit.bse["x"]) ** (1 + ("wald" in code)))


@each_of("figures.md", "Call")
def test_each_figure_is_of_what_the_manual_says(code, uncensored):
    matplotlib.use("agg")
    data, history, po = uncensored
    if "weights" in code:
        history = history.censor(np.random.default_rng(1).exponential(data["g"]), reason="lost")
        po = observations(history, failure(), 1, censoring="g", method="infinitesimal")
    names = {"history": history, "po": po, "plots": pseudo.plots, "covariate": "age"}
    names |= {"subjects": [0, 1], "predictions": 0.4 + data["x"] / 10 + data["age"] / 1e4}
    names["fit"] = glm("pseudo ~ x + age", po, check=False)
    names["comparison"] = compare(po, "x", adjust="age", check=False)
    names["curves"] = pseudo.estimate(history, failure())
    ax = run(code, **names)
    words = " ".join(x.get_text() for x in ax.figure.findobj(matplotlib.text.Text)).lower()
    matplotlib.pyplot.close("all")
    answers = {"plot()": "risk", "forest": "difference", "overlap": "propensity", "effect": "age"}
    answers |= {"residuals": "residual", "stacked": "probability", "diagram": "2,000"}
    answers |= {"scatter": "age", "trajectories": "time", "weights": "weight"}
    answers |= {"calibration": "predicted", "decision": "net benefit"}
    assert answer_for(code, answers) in words
