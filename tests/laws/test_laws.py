"""Two ways of asking give one answer: the numbers, the counts, the warnings and any refusal.

docs/rules.md states the laws and their exceptions. A failure prints the study, which can be pasted
into a call of the law's function.
"""

from functools import partial
from itertools import product

import joblib
import numpy as np
import pandas as pd
import pytest

import pseudo
from laws import by_hand
from laws.analyses import BY, LANDMARK, ORIGINS, WINDOWS
from laws.answers import Answer, answer, assert_same
from laws.studies import (
    CHOICES,
    COMPARISONS,
    MEASURED,
    MULTISTATE,
    N_STUDIES,
    NO_GAPS,
    OF_OUTCOMES,
    OF_VALUES,
    ONE_EXIT,
    can_be_completed,
    not_plain,
    pairs_of,
    studies,
)

LAWS = {}
MEANS = ["risk", "well", "time alive", "time ill", "count", "two"]
ONE_ORIGIN = ["time 0", "landmark", "landmark, well", "starting at"]
TOLD_OF_CENSORING = {
    "loss": ["by x", "by x, then by arm"],
    "origin": ["time 0", "stack"],
    "outcomes": ["two"],
    "times": ["early", "one"],
    "order": ["reversed"],
    "by": ["none"],
    "censoring": ["none"],
}
WITH_IDS = [x for x in CHOICES["ids"] if x != "none"]


def law(share=1.0, **allowed):
    """Try a law on its share of studies, of those that have the `allowed` options."""

    def register(check):
        count = round(N_STUDIES * (share or 6))
        its_studies = partial(studies, check.__name__, count, to_cover=share is None, **allowed)
        LAWS[check.__name__] = (check, its_studies)
        return check

    return register


def same(study, other, **options):
    assert_same(answer(study), answer(other), **options)


def expected(name, frame):
    """Return a frame whose labels are those of the raw rows as an answer."""
    keys = sorted(frame.columns.intersection(["copy_of", "row", "outcome", "at", "state", *BY]))
    numbers = {
        (name, column, tuple((key, row[key]) for key in keys)): row[column]
        for row in frame.to_dict("records")
        for column in frame.columns.difference(keys)
    }
    return Answer(numbers, frozenset())


SPELLING = ["layout", "clock", "ids", "states", "levels", "rows", "index", "frame", "arguments"]


@law(None)
def every_spelling_at_once(study):
    """This one takes every pair of choices. The next ones tell which spelling is to blame."""
    study = study.but(lengths="in steps")
    cuts = ["cuts"] * (study.measurements != "visits that expire")
    same(study, study.plain(*SPELLING, *cuts, "switching", "order", "thresholds"))


@law(0.3, rows=not_plain("rows"))
def rows(study):
    same(study, study.plain("rows", "index"))


@law(0.2)
def names(study):
    same(study, study.plain("ids", "states", "levels", "arguments"))


@law(0.6, clock=not_plain("clock"))
def clock(study):
    study = study.but(lengths="in steps")
    same(study, study.plain("clock"))


@law(0.5, order=["reversed"], analysis=OF_OUTCOMES, outcomes=["two", "risk", "count"])
def order(study):
    same(study, study.plain("order"))


@law(0.5, analysis=["values", "estimate", *COMPARISONS, "score"], times=["several", "late"])
def company_of_times(study):
    windows = WINDOWS[study.times]
    alone = windows[:1] if study.censoring == "none" else windows[-1:]
    part = answer(study.but(windows=alone)).where(lambda frame, *_: "table" not in frame)
    assert_same(part, answer(study), warnings=False, in_part=True)


@law(0.3, analysis=["values", "estimate", *COMPARISONS, "score"], outcomes=["two"])
def company_of_outcomes(study):
    part = answer(study.but(outcome="risk")).where(lambda frame, *_: "table" not in frame)
    assert_same(part, answer(study), warnings=False, in_part=True)


@law(0.3, analysis=["values", *COMPARISONS, "score"], origin=["stack"])
def company_of_landmarks(study):
    whole = answer(study)
    for landmark in ORIGINS["stack"]:
        part = answer(study.but(landmarks=[landmark])).where(lambda frame, *_: "table" not in frame)
        assert_same(part, whole, in_part=True)


@law(0.5, analysis=["compare", "score"], terms=["x"], **TOLD_OF_CENSORING)
def company_and_order_of_warnings(study):
    """The default check warns only in a large study whose censoring depends on its terms."""
    study = study.but(size=900)
    whole = answer(study)
    assert_same(whole, answer(study.but(order="as listed")))
    for landmark in ORIGINS["stack"] if study.origin == "stack" else ():
        alone = answer(study.but(landmarks=[landmark])).where(lambda *_: False)
        assert_same(alone, whole, in_part=True)


@law(0.3, cuts=not_plain("cuts"), measurements=["none", "visits"], ids=WITH_IDS)
def splitting(study):
    same(study, study.plain("cuts"))


@law(weights=["frequency", "frequency with zeros"], size=["30", "100"])
def frequencies(study):
    same(study, study.but(copies="written out"))


@law(0.5, weights=["frequency with zeros", "sampling with zeros"])
def weights_of_zero(study):
    same(study, study.but(without="w == 0"))


@law(0.4, weights=["sampling", "sampling with zeros"])
def scale_of_sampling_weights(study):
    same(study, study.but(scale=1e3 / 7))


@law(0.7, analysis=["values", "estimate", "at risk"], by=["sex"])
def groups(study):
    whole = answer(study)
    for sex in (0, 1):
        alone = answer(study.but(group=("sex", sex)))
        assert_same(alone, whole, warnings=False, in_part=True)


@law(0.4, analysis=["subgroups"], by=["sex"])
def subgroups(study):
    whole = answer(study)
    terms_of_men = "x" if study.terms == "constant in men" else study.terms
    each = [
        answer(study.but(group=("sex", sex), analysis="compare", terms=terms))
        for sex, terms in enumerate([study.terms, terms_of_men])
    ]
    if not any(alone.refusal for alone in each):
        assert whole.refusal is None, whole.refusal
        for sex, alone in enumerate(each):
            part = whole.where(lambda _, __, keys, sex=sex: ("sex", sex) in keys).without("sex")
            assert_same(alone.where(lambda frame, *_: "table" not in frame), part, warnings=False)


@law(subset=not_plain("subset"))
def subsets(study):
    same(study, study.but(without="~kept").plain("subset", "subset_comes"))


@law(0.6, origin=["landmark"], analysis=OF_VALUES, late_entry=["ignored"], times=["one", "early"])
def stack_of_one(study):
    stack = answer(study.but(origin="stack", landmarks=[LANDMARK]))
    assert_same(stack.without("landmark", "at"), answer(study).without("at"))


@law(0.4, origin=["time 0"], entry=["together", "gaps"])
def landmark_at_the_origin(study):
    same(study, study.but(origin="landmark", landmarks=[0]))


@law(0.3, layout=not_plain("layout"), ids=WITH_IDS)
def layouts(study):
    same(study, study.plain("layout"))


@law(switching=["by censor"])
def censoring_afterwards(study):
    same(study, study.plain("switching"))


@law(0.2, frame=not_plain("frame"))
def frames(study):
    same(study, study.plain("frame"))


@law(0.2, thresholds=["lowered"])
def sizes(study):
    same(study, study.plain("thresholds"))


@law(0.7, analysis=[x for x in OF_OUTCOMES if x != "curve"], times=["one", "several", "early"])
def the_future(study):
    last = max(ORIGINS[study.origin]) + max(WINDOWS[study.times])
    if study.late_entry == "weight":
        last = max(last, 7)  # the last entry
    same(study, study.but(future=("paths", last)), warnings=False)


@law(0.3, measurements=MEASURED, origin=["landmark"], censoring=["none", "x"], analysis=OF_VALUES)
def the_future_of_a_landmark(study):
    same(study, study.but(future=("visits", LANDMARK)))


@law(
    0.6,
    loss=["none"],
    reasons=["none"],
    censoring=["none", "x", "arm and g", "marker", "state"],
    entry=["together"],
    origin=ONE_ORIGIN,
    analysis=["values", "estimate"],
    outcomes=MEANS,
    times=["one", "several", "early"],
)
def no_censoring(study):
    study = study.but(lengths="in steps")
    found = answer(study)
    if found.refusal is None:
        outcomes = ["risk", "well"] if study.outcomes == "two" else [study.outcomes]
        values, means = by_hand.plain_outcomes(by_hand.Raw(study), outcomes)
        right = {"values": values, "estimate": means}[study.analysis]
        numbers = right.columns[-1]
        right[numbers] /= 2 if "time" in study.outcomes else 1
        name = next(iter(found.numbers))[0]
        assert_same(expected(name, right), found, in_part=True)


COUNTED = {
    "at risk": ("counts", by_hand.numbers_at_risk),
    "curve": ("figure", by_hand.under_the_figure),
    "compare": ("table", by_hand.table_of_arms),
    "subgroups": ("table", by_hand.table_of_arms),
    "glm table": ("table", by_hand.table_of_fit),
}


@law(
    analysis=COUNTED,
    origin=ONE_ORIGIN,
    outcomes=["risk", "well"],
    terms=["x", "none", "level"],
    late_entry=["ignored"],
)
def counts(study):
    study = study if study.analysis == "curve" else study.plain("outcomes")
    found = answer(study)
    if found.refusal is None and not any("This comparison is" in x for x in found.warnings):
        name, count = COUNTED[study.analysis]
        assert_same(expected(name, count(by_hand.Raw(study))), found, in_part=True)


def _fit_to_the_table(ask):
    po = ask.observations()
    table, options = (
        po.to_long(),
        {"cluster": "site", "link": ask.study.link, "family": ask.study.family},
    )
    if po.weights is not None:
        column = "pseudo_weight" if "pseudo_weight" in table else "w"
        options |= {"weights": column, "weight_type": "sampling"}
    fit = pseudo.glm(ask.formula(["arm", *ask.terms]), table, **options)
    assert "Censoring is not checked" in str(fit)
    return {"fit": fit.to_frame()}


@law(0.5, analysis=["glm"], variance=["clustered"])
def route_through_the_table(study):
    direct = answer(study).where(lambda frame, *_: frame == "fit")
    if not any("Too few events" in kind for kind in direct.warnings):  # a table cannot count them
        assert_same(direct, answer(study, _fit_to_the_table), warnings=False)


def _fit_with_more_weights(ask, as_table):
    po = ask.observations()
    options = {"weights": "v", "weight_type": "sampling", "cluster": "site"}
    fit = pseudo.glm(ask.formula(["arm"]), po.to_long() if as_table else po, **options)
    return {"fit": fit.to_frame()}


@law(0.3, analysis=["values"], late_entry=["weight"], origin=["time 0"])
def route_with_more_weights(study):
    direct, stored = (answer(study, partial(_fit_with_more_weights, as_table=x)) for x in (0, 1))
    if "WeightWarning These pseudo observations" not in stored.warnings:
        assert_same(direct, stored, warnings=False)


def _saturated_fit(ask):
    fit = pseudo.glm("pseudo ~ 0 + C(arm)", ask.observations(), cov_type="hc0", **ask.variance())
    means = fit.to_frame()[["estimate", "se"]]
    return {"effects": means.assign(level=[0, 1], contrast="mean")}


@law(
    0.4,
    analysis=["compare"],
    origin=ONE_ORIGIN,
    outcomes=MEANS[:-1],
    times=["one"],
    terms=["none"],
    effect=["doubly robust"],
    variance=["sandwich", "clustered"],
)
def route_through_glm(study):
    compared = answer(study).without("outcome", "at")
    if compared.refusal is None:  # a regression on one arm, or one subject in it, only warns
        assert_same(answer(study, _saturated_fit), compared, warnings=False, in_part=True)


def _mean_of_values(ask):
    po = ask.observations()
    counts = np.ones(len(po.to_numpy())) if po.weights is None else po.weights
    means = np.average(po.to_numpy()[counts > 0], axis=0, weights=counts[counts > 0])
    cells = pd.DataFrame(product(po.outcomes, po.at), columns=["outcome", "at"])
    return {"estimates": cells.assign(estimate=means.ravel())}


@law(0.5, analysis=["estimate"], by=["none"])
def route_through_the_values(study):
    means = answer(study.but(method="infinitesimal"), _mean_of_values)
    assert_same(means, answer(study), warnings=False, in_part=True)


def _through_stata(ask):
    tables, process = ask.tables, ask.study.process
    weights = None if ask.study.weights == "none" else "w"
    options = {"at": ask.at, "by": BY[ask.study.by] or None, "weights": weights}
    if ask.study.layout == "long":
        columns = {"id": "id", "start": "start", "stop": "stop", "from_": "from", "to": "to"}
        wanted = {"pseudo": f"p({tables.states['well']})"}
        stays = tables.main.astype({"from": object, "to": object})
        if ask.study.seed % 2:  # a blank is a censoring too
            stays["to"] = stays["to"].where(stays["to"] != stays["from"])
        table = pseudo.stata.stpmstate(stays, wanted, **columns, **options)
    else:
        assert process in ONE_EXIT
        ends = tables.main.assign(ended=tables.main["dead"] | tables.main["ill"])
        table = pseudo.stata.stpsurv(ends, entry="start", time="stop", event="ended", **options)
    values = table.dropna(subset="pseudo")[["copy_of", "pseudo"]]
    return {"values": values}


@law(
    0.4,
    process=[*ONE_EXIT, "illness-death", "recovery"],
    layout=["long", "wide"],
    clock=["ticks", "years", "float32"],
    entry=NO_GAPS,
    weights=["none", "frequency", "frequency with zeros"],
    by=["none", "sex", "two"],
    **{x: ["none"] for x in ("subset", "censoring", "reasons")},
    analysis=["values"],
    origin=["time 0"],
    outcomes=["well"],
    times=["one"],
    method=["jackknife"],
    late_entry=["ignored"],
)
def stata(study):
    study = study if study.process in ONE_EXIT else study.plain("layout", "ids")
    ours = answer(study).where(lambda _, column, __: column == "pseudo").without("outcome", "at")
    assert_same(answer(study, _through_stata), ours, warnings=False)


@law(2.0, size=["30"])
def errors_of_tiny_studies(study):
    """`answer` fails on any exception or warning that is not the package's own."""
    assert isinstance(answer(study.but(size=5 + study.seed % 8)), Answer)


def corner(check, where, share, **allowed):
    """Try a law again where three or more choices meet, which a short run would seldom reach."""
    _, its_studies = LAWS[check.__name__]
    name, allowed = f"{check.__name__}_{where}", its_studies.keywords | allowed
    LAWS[name] = (check, partial(studies, name, round(N_STUDIES * share), **allowed))


corner(counts, "of_a_state", 0.3, analysis=["curve"], outcomes=["well"], process=MULTISTATE)
corner(
    subsets,
    "after_a_landmark",
    0.4,
    subset=["by id", "measurement"],
    subset_comes=["last"],
    origin=["landmark"],
    censoring=["x"],
)
corner(frequencies, "in_check_fit", 0.3, analysis=["check_fit"], terms=["x"], size=["100"])
corner(rows, "with_twin_times", 0.3, analysis=["check_fit"], times=["nothing between"])
corner(
    rows,
    "with_mixed_first_states",
    0.4,
    analysis=["compare"],
    first_state=["mixed"],
    rows=["sorted by state"],
    thresholds=["lowered"],
    outcomes=["well", "time ill"],
    times=["early"],
)
corner(
    clock,
    "of_calendar_years",
    0.4,
    clock=["calendar years"],
    analysis=["values", "at risk"],
    ticks=["tied"],
    times=["early"],
    origin=["time 0"],
)
corner(
    errors_of_tiny_studies,
    "with_weights",
    1.5,
    analysis=["values", "estimate", "check_censoring"],
    censoring=["x", "arm and g"],
)


def _breach(name, study):
    check, _ = LAWS[name]
    try:
        check(study)
    except Exception as error:
        return f"{check.__name__}({study!r})\n    {type(error).__name__}: {error}"
    return None


@pytest.mark.parametrize("name", LAWS)
def test_law(name):
    _, its_studies = LAWS[name]
    with joblib.parallel_config("loky", n_jobs=-1, inner_max_num_threads=2):
        breaches = joblib.Parallel()(joblib.delayed(_breach)(name, x) for x in its_studies())
    breaches = list(filter(None, breaches))
    assert not breaches, "\n".join([f"{len(breaches)} studies break the law:", *breaches[:5]])


def test_the_studies_cover_every_pair_of_choices_that_can_go_together():
    _, its_studies = LAWS["every_spelling_at_once"]
    uncovered = pairs_of((name, option) for name, options in CHOICES.items() for option in options)
    for study in its_studies():
        uncovered -= pairs_of((name, getattr(study, name)) for name in CHOICES)
    for pair in sorted(uncovered):  # these clash through a third choice
        only = {name: [option] for name, option in pair}
        assert not can_be_completed(**only), pair


def test_most_studies_give_numbers_and_some_give_warnings():
    answers = list(map(answer, studies("numbers", 20)))
    assert sum(x.refusal is None and len(x.numbers) > 0 for x in answers) >= 14
    assert 0 < sum(bool(x.warnings) for x in answers) < len(answers)
