"""What a study asks of its history. Each analysis returns frames, and prints what it makes."""

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.special import expit

import pseudo
from laws.people import TICKS, transient
from laws.tables import IDS

LANDMARK = 4  # steps
ORIGINS = {  # the landmarks, in steps
    "time 0": [0],
    "landmark": [LANDMARK],
    "landmark, well": [LANDMARK],
    "starting at": [LANDMARK],
    "stack": [0, LANDMARK, 8],
}
WINDOWS = {  # in steps
    "one": [9],
    "several": [3, 6, 12],
    "nothing between": [7, 7.01],
    "early": [1],
    "late": [9, 19],
}
OUTCOMES = {  # from the labels of the states
    "risk": lambda s: {"risk": pseudo.failure()},
    "well": lambda s: {"well": pseudo.occupation(s["well"])},
    "time alive": lambda s: {"time alive": pseudo.restricted_mean()},
    "time ill": lambda s: {"time ill": pseudo.length_of_stay(s["ill"])},
    "count": lambda s: {"count": pseudo.mean_count(s["well"], s.get("ill"))},
    "hazard": lambda s: {"hazard": pseudo.cumulative_hazard(s["well"], s["dead"])},
    "share": lambda s: {"share": pseudo.occupation(s["ill"]) / (1 - pseudo.occupation(s["dead"]))},
    "two": lambda s: {"risk": pseudo.cumulative_incidence(s["dead"]), **OUTCOMES["well"](s)},
}
BY = {"none": [], "sex": ["sex"], "arm": ["arm"], "two": ["sex", "arm"], "current": ["current"]}
METHODS = ["jackknife", "infinitesimal"]
CENSORING = {
    "none": {},
    "x": {"censoring": "x"},
    "arm and g": {"censoring": "arm + C(g)"},
    "marker": {"censoring": "m"},
    "state": {"censoring": "current"},
    "by reason": {"censoring": {"switch": "x", "lost": "arm"}},
    "own weights": {"censoring_weights": "v"},
    "marker and own weights": {"censoring": {"switch": "m"}, "censoring_weights": "v"},
}
TERMS = {  # besides the arm
    "x": ["x"],
    "none": [],
    "level": ["g"],
    "incomplete": ["x", "z"],
    "marker": ["m"],
    "constant in men": ["x", "pregnant"],
    "one level": ["x", "country"],
}
LINKS = ["identity", "log", "logit", "cloglog"]
FAMILIES = ["gaussian", "poisson", "binomial"]
VARIANCES = {
    "sandwich": {},
    "hc3": {"cov_type": "hc3", "use_t": True},
    "clustered": {"cluster": "site"},
    "corrected": {"cov_type": "corrected"},
    "exchangeable": {"correlation": "exchangeable"},
}
EFFECTS = {
    "doubly robust": {},
    "weighting": {"method": "weighting"},
    "in the treated": {"method": "regression", "target": "treated"},
    "in the overlap": {"target": "overlap"},
    "randomised": {"randomized": True},
    "within strata": {"randomized": ["g", "sex"]},
}
MEASUREMENTS = {"none": None, "visits": None, "visits that expire": 5}  # `max_age`, in steps
SUBSETS = {  # from the question and the history so far, to `where`
    "none": None,
    "column": lambda ask, history: "kept",
    "by row": lambda ask, history: ask.tables.main["kept"].to_numpy(bool),
    "by subject": lambda ask, history: ask.kept()[history.to_frame()["id"].unique()].to_numpy(),
    "by id": lambda ask, history: ask.kept(),
    "measurement": lambda ask, history: "eligible",
}


class Ask:
    """A study's history and arguments, as its tables spell them."""

    def __init__(self, study, tables):
        self.study, self.tables = study, tables
        self.step = TICKS[study.ticks] * tables.clock.unit
        self.is_stack = study.origin == "stack"
        self.landmarks = self._some(study.landmarks or ORIGINS[study.origin], self.step)
        self.windows = self._some(study.windows or WINDOWS[study.times], self.step)
        self.at = [self.landmarks[0] + window for window in self.windows]
        self.history = tables.history()

    def _some(self, items, scale=None):
        items = list(items)[:: -1 if self.study.order == "reversed" else 1]
        return items if scale is None else [scale * item for item in items]

    def narrow(self):
        """Censor, add the measurements, and take the subset and landmark, in the study's order."""
        steps = [self._censored, self._measured, self._subset, self._from_origin]
        if self.study.subset_comes == "last":
            steps = [self._from_origin, self._measured, self._subset, self._censored]
        for step in steps:
            self.history = step(self.history)

    def _censored(self, history):
        if self.study.switching == "in the table":
            return history
        return history.censor(self.tables.column("switch"), reason="switch")

    def _measured(self, history):
        if self.study.measurements == "none":
            return history
        steps = MEASUREMENTS[self.study.measurements]
        max_age = steps and steps * self.step
        return history.with_measurements(self.tables.visits(), time="when", max_age=max_age)

    def _subset(self, history):
        if self.study.group is not None:
            name, level = self.study.group
            people = self.tables.rows.people
            members = people["copy_of"][people[name] == level]
            history = history.subset(self.tables.main["copy_of"].isin(members).to_numpy())
        where = SUBSETS[self.study.subset]
        return history if where is None else history.subset(where(self, history))

    def _from_origin(self, history):
        origin = self.study.origin
        if origin == "starting at":
            return history.starting_at(self.landmarks[0])
        if origin.startswith("landmark"):
            states = ["well"] if origin.endswith("well") else transient(self.study.process)
            return history.landmark(self.landmarks[0], self.tables.labels(states))
        return history

    def kept(self):
        people = self.tables.rows.people
        ids = pd.Index(IDS[self.study.ids](people["person"]).tolist(), name="id")
        return pd.Series(people["kept"].to_numpy(), ids)

    @property
    def outcomes(self):
        states = self.tables.states
        if self.study.process in ("survival", "recurrent events"):
            states = {name: states[name] for name in ("well", "dead")}
        outcomes = OUTCOMES[self.study.outcomes](states)
        if self.study.lengths == "in steps":
            outcomes = {x: y / (2 * self.step) if "time" in x else y for x, y in outcomes.items()}
        return {x: outcomes[x] for x in self._some(outcomes) if self.study.outcome in (None, x)}

    @property
    def by(self):
        names = self._some(BY[self.study.by])
        return [name if name == "current" else self.tables.column(name) for name in names] or None

    @property
    def terms(self):
        is_number = self.study.levels == "numbers"
        return ["C(g)" if x == "g" and is_number else x for x in TERMS[self.study.terms]]

    def variance(self):
        options = VARIANCES[self.study.variance]
        return {x: self.tables.column(y) if x == "cluster" else y for x, y in options.items()}

    def observations(self):
        study = self.study
        options = {"by": self.by, "method": study.method, **CENSORING[study.censoring]}
        if self.is_stack:
            options["window"] = self.windows
            return pseudo.landmark_observations(
                self.history, self.outcomes, self.landmarks, **options
            )
        options["late_entry"] = None if study.late_entry == "ignored" else study.late_entry
        return pseudo.observations(self.history, self.outcomes, self.at, **options)

    def estimate(self, at):
        options = {"by": self.by, **CENSORING[self.study.censoring], **self.variance()}
        return pseudo.estimate(self.history, self.outcomes, at, **options)

    def formula(self, terms):
        """Give each outcome and time its own mean, and let them share the terms."""
        cells = ["C(outcome, contr.treatment('risk'))"] * (len(self.outcomes) > 1)
        cells += ["C(at)"] * (len(self.at) > 1)
        return f"pseudo ~ {' * '.join(cells) or 1} + {' + '.join(terms)}"

    def glm(self, terms=None):
        formula = self.formula(terms or ["arm", *self.terms])
        return pseudo.glm(
            formula,
            self.observations(),
            link=self.study.link,
            family=self.study.family,
            **self.variance(),
        )

    def compare(self, **options):
        options |= {"adjust": " + ".join(self.terms) or None, **EFFECTS[self.study.effect]}
        return pseudo.compare(self.observations(), "arm", **options, **self.variance())


def _printed(result):
    assert repr(result)
    return result


def _values(ask):
    long = _printed(ask.observations()).to_long()
    long = long[long["w"] > 0]
    weights = long["pseudo_weight"] / long["w"] if "pseudo_weight" in long else 1.0
    columns = ["copy_of", "landmark", "outcome", "at", "pseudo", "m"]
    return {"values": long.filter(columns).assign(weight=weights)}


def _curve(ask):
    """Whole curves have their own times, so the figure and the last row are compared."""
    result = _printed(ask.estimate(None))
    figure = Figure()
    FigureCanvasAgg(figure)
    ax = result.plot(ax=figure.subplots(), at_risk=ask.at, events=True, intervals=False)
    cells = [x.get_text().replace(",", "").strip(")").split(" (") for x in ax.texts]
    counts = [[int(x) for x in cell] for cell in cells if len(cell) == 2 and cell[0].isdigit()]
    counts = pd.DataFrame(sorted(counts), columns=["at_risk", "events"])
    return {"curve": result.to_frame(), "figure": counts.reset_index(names="row")}


def _counts(table):
    """Return the counts in a paper's table, sorted, since its rows are labelled in words."""
    counts = pd.DataFrame(table).filter(["N", "Events", "With an event"]).to_numpy().tolist()
    counts = [[int(cell.replace(",", "") or -1) for cell in row] for row in counts]
    counts = pd.DataFrame(sorted(counts)).rename(columns={0: "subjects", 1: "events"})
    return counts.reset_index(names="row")


def _glm(ask):
    fit = _printed(ask.glm())
    standardized = fit.standardize("arm")
    return {"fit": fit.to_frame(), "standardized": standardized}


def _glm_table(ask):
    return {"table": _counts(ask.glm(["C(sex)", "C(sex):arm"]).table())}


def _check_fit(ask):
    tests = _printed(pseudo.check_fit(ask.glm())).to_frame()
    return {"tests": tests.assign(term=tests["term"].str.replace("C(g)", "g"))}


def _compare(ask, **options):
    result = _printed(ask.compare(**options))
    tests = result.test(margin=(0.8, 1.3), scale="ratio") if _has_ratios(result) else result.test()
    margins = tests[tests["hypothesis"] == "beyond margin"].drop(columns="hypothesis")
    frames = {"effects": result.to_frame(), "table": _counts(result.table())}
    frames["first table"] = _means_and_spreads(result.baseline("x", digits=12))
    return frames | ({"margins": margins} if len(margins) else {})


def _means_and_spreads(table):
    """Return those of x in a first table, sorted, since its columns are labelled in words."""
    cells = table.xs(("x", ""), level=["Variable", "Level"]).to_numpy().ravel()
    pairs = sorted([float(x.strip("()")) for x in cell.split()] for cell in cells if "(" in cell)
    return pd.DataFrame(pairs, columns=["mean", "sd"]).reset_index(names="row")


def _has_ratios(result):
    return (result.to_frame()["contrast"] == "ratio").any()


def _score(ask):
    """The risk is predicted from x, and any other outcome from the site, which says nothing."""
    po = ask.observations()
    long = po.to_long()
    x = long["x"].astype(float).where(long["outcome"] == "risk", long["site"].astype(float) / 25)
    models = {"strong": expit(x - 1), "weak": expit(x / 3).round(1)}
    if len(long) == po.to_numpy().shape[0]:  # with one cell, an index must tell who is who
        models = {name: models[name].to_numpy() for name in models}
    scores = pseudo.score(po, {name: models[name] for name in ask._some(models)}, **ask.variance())
    return {"scores": _printed(scores).to_frame()}


def _check_censoring(ask):
    formula = " + ".join(["arm", *(x for x in ask.terms if x not in ("z", "country"))])
    check = pseudo.check_censoring(ask.history, formula, max(ask.at))
    tests = check.to_frame()
    if "may be infinite" in " ".join(str(check).split()):  # its fit then has no one end
        tests = tests.filter(["reason", "term", "df"])
    return {"tests": tests.assign(term=tests["term"].str.replace("C(g)", "g"))}


def _transition_probabilities(ask):
    start = ask.landmarks[0] + ask.step
    result = pseudo.transition_probabilities(ask.history, start, at=np.add(ask.at, ask.step))
    return {"probabilities": _printed(result).to_frame()}


def _check_markov(ask):
    check = _printed(pseudo.check_markov(ask.history, ask.at, replicates=20))
    return {"tests": check.to_frame().drop(columns="p_value"), "traces": check.traces()}


ANALYSES = {
    "values": _values,
    "estimate": lambda ask: {"estimates": _printed(ask.estimate(ask.at)).to_frame()},
    "curve": _curve,
    "at risk": lambda ask: {"counts": _printed(ask.history).at_risk(ask.at, by=ask.by)},
    "glm": _glm,
    "glm table": _glm_table,
    "check_fit": _check_fit,
    "compare": _compare,
    "subgroups": lambda ask: _compare(ask, by="sex"),
    "score": _score,
    "check_censoring": _check_censoring,
    "transition probabilities": _transition_probabilities,
    "check_markov": _check_markov,
}
