"""The layouts of R's tmerge, etm and msm, of ADaM, and of wide tables with bare times."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close, illness_death, multistate, randoms
from hypothesis import given, settings

import pseudo
from pseudo import History, occupation, survival


def estimates(history, outcome, at, **options):
    return pseudo.estimate(history, outcome, at, **options).to_frame()["estimate"].to_numpy()


def paths(history):
    frame = history.to_frame().astype({"from": str, "to": str})
    return frame.sort_values(["id", "stop"]).to_numpy().tolist()


@pytest.mark.parametrize("options", [{"from_state": "istate"}, {"initial": "(s0)"}])
def test_tmerge(shared, options):
    history = History.from_transitions(
        shared("data/mgus2_tmerge.csv"),
        id="id",
        start="tstart",
        stop="tstop",
        to_state="event",
        **options,
    )
    found = estimates(history, [occupation(x) for x in ("(s0)", "pcm", "death")], 120)
    close(found, [0.40446012791, 0.01205167238, 0.58348819971], 1e-10)  # R survival 3.5-3


@pytest.mark.parametrize("options", [{}, {"censored": "cens"}])
def test_etm(shared, options):
    data = shared("data/sir_cont.csv")
    columns = {"id": "id", "stop": "time", "from_state": "from", "to_state": "to"}
    plain = data.assign(to=data["to"].where(data["to"] != "cens", data["from"]).astype(int))
    found = History.from_transitions(data, **columns, **options)
    assert found.states == (0, 1, 2)
    assert paths(found) == paths(History.from_transitions(plain, **columns))


def test_adam(shared):
    history = History.from_adam(shared("data/adtte.xpt"))
    close(estimates(history, survival(), 60, by="TRTP"), [0.7683949077, 0.2429790356, 0.3107237705])
    assert history.at_risk(60, by="TRTP")["at_risk"].tolist() == [59, 14, 20]  # R survival 3.5-3


ADTTE = pd.DataFrame({"USUBJID": list("abcd"), "AVAL": [1, 2, 3, 4], "CNSR": [0, 0, 0, 2]})


def test_cnsr_is_no_event():
    close(estimates(History.from_adam(ADTTE), survival(), 3), [0.25])
    for build in (History.from_survival, History.from_competing_risks):
        with pytest.raises(pseudo.DataError, match="from_adam"):
            build(ADTTE, time="AVAL", event="CNSR")
    for options in ({"event": "CNSR", "event_value": 0}, {"event": ADTTE["CNSR"] == 0}):
        close(
            estimates(History.from_survival(ADTTE, time="AVAL", **options), survival(), 3), [0.25]
        )


def test_parameters_are_never_joined():
    data = pd.concat(
        [ADTTE.assign(PARAMCD="PFS", CNSR=1), ADTTE.assign(PARAMCD="OS", AVAL=[2, 3, 4, 5])]
    )
    close(estimates(History.from_adam(data, parameter="OS"), survival(), 3), [0.5])
    with pytest.raises(pseudo.DataError, match="parameter='OS'"):
        History.from_adam(data)
    with pytest.raises(pseudo.DataError, match="cannot be joined"):
        History.from_survival(data, id="USUBJID", time="AVAL", event="CNSR", event_value=0)
    with pytest.warns(pseudo.DataWarning, match="several parameters"):
        History.from_survival(data, time="AVAL", event="CNSR", event_value=0)
    with pytest.raises(pseudo.DataError, match="one row per subject"):
        History.from_adam(data.assign(PARAMCD="OS"))


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("censor", {}),
        ("cens", {}),
        ("Censored", {}),
        ("lost", {"censored": "lost"}),
        (None, {"censored": ""}),
    ],
)
@pytest.mark.parametrize("source", [{"from_state": "from"}, {"initial": "well"}])
def test_a_censoring_label_is_no_state(code, options, source):
    data = {"stop": [1, 2, 3, 4], "from": ["well"] * 4, "to": [code, code, "dead", code]}
    history = History.from_transitions(data, stop="stop", to_state="to", **source, **options)
    assert set(history.states) == {"well", "dead"}
    close(estimates(history, survival(), 3), [0.5])


@pytest.mark.parametrize(
    ("code", "death"), [("lost to follow-up", "dead"), (0, 1), ("am Leben", "tot")]
)
def test_a_label_that_may_be_a_censoring(code, death):
    data = {"stop": np.arange(1, 21), "to": [code, death] * 10}
    with pytest.warns(pseudo.DataWarning, match=f"as in censored={code!r}"):
        History.from_transitions(data, stop="stop", to_state="to")
    assert len(History.from_transitions(data, stop="stop", to_state="to", censored=[]).states) == 3


@settings(max_examples=30)
@given(randoms)
def test_every_long_layout_gives_the_same_paths(random):
    stays = illness_death(25, int(random.integers(1000))).astype({"from": str, "to": str})
    entry = random.uniform(-1, 1, 26).clip(0)[stays["id"]]
    stays = stays.assign(start=stays["start"].clip(lower=entry)).query("start < stop")
    expected, first = paths(multistate(stays)), stays.groupby("id").head(1)
    events = stays.assign(to=stays["to"].where(stays["to"] != stays["from"], "censor"))
    events = events.sample(frac=1, random_state=random)
    initial = events["id"].map(first.set_index("id")["from"])
    columns = {"id": "id", "start": "start", "stop": "stop", "to_state": "to"}
    assert paths(History.from_transitions(events, **columns, initial=initial)) == expected
    for rows in (stays, events):
        visits = pd.concat([rows, first.assign(stop=first["start"], to=first["from"])])
        assert paths(History.from_states(visits, id="id", time="stop", state="to")) == expected


def test_death_comes_last_among_the_events_of_one_day():
    data = {"id": [1, 1, 2, 2], "t": [3, 3, 1, 2], "to": ["dead", "ill", "ill", "dead"]}
    with pytest.warns(pseudo.DataWarning, match="one jump"):
        history = History.from_transitions(data, id="id", stop="t", to_state="to", initial="well")
    assert paths(history)[0] == [1, 0, 3, "well", "dead"]


def test_visits():
    data = {
        "id": [1, 1, 1, 1, 2, 3, 3],
        "t": [0, 1, 2, 5, 4, 1, 3],
        "s": ["well", "well", "dead", "dead", "well", "ill", "ill"],
        "x": [7, 7, 7, 7, 8, 9, 9],
    }
    with pytest.warns(pseudo.DataWarning, match="1 subject seen at one time only: id 2"):
        history = History.from_states(data, id="id", time="t", state="s", absorbing="dead")
    assert paths(history) == [
        [1, 0, 1, "well", "well"],
        [1, 1, 2, "well", "dead"],
        [3, 1, 3, "ill", "ill"],
    ]
    with pytest.raises(pseudo.DataError, match="does not end a subject's follow-up"):
        History.from_states(data, id="id", time="t", state="s", censored="well")


def test_one_extra_row_does_not_silently_change_what_survival_means():
    rates = {("well", "relapse"): 0.2, ("well", "dead"): 0.05}
    stays = pseudo.simulate(500, rates, censoring=0.05, seed=1).astype({"from": str, "to": str})
    last = stays[stays["to"] == "relapse"].nlargest(1, "stop")
    extra = last.assign(start=last["stop"], stop=last["stop"] + 1, to="dead", **{"from": "relapse"})
    more = pd.concat([stays, extra], ignore_index=True)
    with pytest.warns(pseudo.PseudoWarning) as caught:
        estimates(multistate(more), survival(), 5)
    assert "pass absorbing=['dead', 'relapse']" in str(caught[0].message)
    declared = multistate(more, absorbing=["dead", "relapse"])
    close(estimates(declared, survival(), 5), estimates(multistate(stays), survival(), 5))
    with pytest.raises(pseudo.DataError, match="after an absorbing one"):
        multistate(illness_death(50), absorbing="ill")


WIDE = {"id": [1, 2, 3], "ill": [3, 1, None], "cured": [None, 2, None], "dead": [5, None, None]}
WIDE |= {"seen": [5, 6, 4]}


def test_bare_times_and_the_latest_event():
    events = {"cured": "cured", "ill": "ill", "dead": "dead", "censored": "seen"}
    with pytest.warns(pseudo.DataWarning, match=r"'cured' comes after 'ill' .*id 2.*keep='latest'"):
        highest = History.from_wide(WIDE, id="id", events=events, initial="well")
    assert paths(highest)[2:4] == [[2, 0, 1, "well", "ill"], [2, 1, 6, "ill", "ill"]]
    assert paths(
        History.from_wide(WIDE, id="id", events=events, initial="well", keep="latest")
    ) == [
        [1, 0, 3, "well", "ill"],
        [1, 3, 5, "ill", "dead"],
        [2, 0, 1, "well", "ill"],
        [2, 1, 2, "ill", "cured"],
        [2, 2, 6, "cured", "cured"],
        [3, 0, 4, "well", "well"],
    ]


def test_bare_times_need_an_end_of_follow_up():
    with pytest.raises(pseudo.DataError, match="last seen"):
        History.from_wide(WIDE, events={"ill": "ill", "dead": "dead"}, missing="drop")
    history = History.from_wide(WIDE, events={"ill": "ill", "dead": ("seen", [1, 0, 0])})
    close(estimates(history, occupation("ill"), 4), [2 / 3])


def test_a_final_status_on_every_row_of_recurrent_events():
    data = {"id": [1, 1, 1, 2], "t": [1, 2, 3, 5], "e": [1, 1, 0, 0], "died": [1, 1, 1, 0]}
    with pytest.raises(pseudo.DataError, match="set it to 0 in all but the last"):
        History.from_recurrent(data, id="id", stop="t", event="e", terminal="died")


@pytest.mark.parametrize("options", [{}, {"initial": 0}, {"absorbing": 2}])
def test_a_status_of_0_without_a_from_state(options):
    data = {"id": [1, 1, 2, 3, 4], "t": [2, 5, 3, 4, 7], "s": [1, 0, 0, 2, 0]}
    with pytest.warns(pseudo.DataWarning, match="as in censored=0"):
        History.from_transitions(data, id="id", stop="t", to_state="s", **options)
    history = History.from_transitions(data, id="id", stop="t", to_state="s", censored=0, **options)
    close(estimates(history, [occupation(2), occupation(1)], 4.5), [0.375, 0.25])


def test_censorings_under_a_second_name_or_that_of_the_initial_state():
    data = {"t": [2, 4, 7], "s": ["alive", "dead", "censored"]}
    with pytest.raises(pseudo.DataError, match="Say which of them is a censoring"):
        History.from_competing_risks(data, time="t", event="s")
    with pytest.warns(pseudo.DataWarning, match="censored='alive'"):
        History.from_transitions(data, stop="t", to_state="s")
    data["s"] = ["well", "dead", "well"]
    with pytest.warns(pseudo.DataWarning, match="Nobody is censored"):
        History.from_transitions(data, stop="t", to_state="s")
    with pytest.raises(pseudo.DataError, match="only in case"):
        History.from_transitions(data, stop="t", to_state="s", initial="Well")


def test_the_time_last_seen_in_a_wide_table():
    with pytest.warns(pseudo.DataWarning, match="call it 'censored'"):
        History.from_wide({**WIDE, "seen": [6, 6, 4]}, events={"dead": "dead", "last_seen": "seen"})
    with pytest.raises(pseudo.DataError, match="at most one time of censoring"):
        History.from_wide(WIDE, events={"dead": "dead", "cens": "seen", "censored": "ill"})
    events = {"dead": "dead", "censored": "seen"}
    with pytest.warns(pseudo.DataWarning, match="final event comes after column 'seen'"):
        History.from_wide({**WIDE, "seen": [4, 6, 4]}, events=events)
    with pytest.raises(pseudo.DataError, match=r"'seen' is missing in row 1.*must not be left out"):
        History.from_wide({**WIDE, "seen": [None, None, 4]}, events=events)


def test_cnsr_in_other_guises_and_the_unit_of_aval():
    with pytest.warns(pseudo.DataWarning, match="event_value=0"):
        History.from_survival(time=ADTTE["AVAL"], event=ADTTE["CNSR"].clip(upper=1))
    with pytest.raises(pseudo.DataError, match="from_adam"):
        History.from_wide(ADTTE, events={"dead": ("AVAL", "CNSR")})
    data = ADTTE.assign(AVALU="MONTHS")
    close(estimates(History.from_adam(data), survival(), pd.Timedelta(days=70)), [0.5])
    close(estimates(History.from_adam(data, time_unit="years"), survival(), 2.5 / 12), [0.5])


@pytest.mark.parametrize(
    "build",
    [
        lambda: History.from_adam(ADTTE.assign(AVAL=[1, 2, None, None], CNSR=[0, 1, 1, 1])),
        lambda: History.from_adam(ADTTE.assign(CNSR=[0, 0, 0, None])),
        lambda: History.from_competing_risks(
            time=[1, 2, 3, 4], event=["lost", None, None, "x"], censored="lost"
        ),
        lambda: History.from_states(
            None, id=[1, 1, 2, 2], time=[0, None, 0, 3], state=list("aaab")
        ),
    ],
)
def test_no_layout_sends_the_censored_to_be_dropped(build):
    with pytest.raises(pseudo.DataError, match="must not be left out"):
        build()
