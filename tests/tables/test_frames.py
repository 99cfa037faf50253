"""The form of a table does not change the result."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cohorts import PA, STAYS, A, as_frame, close, multistate, random_cohort, randoms, values
from hypothesis import given
from hypothesis import strategies as st
from layouts import ONE_CAUSE, table
from marks import ends_at_events

import pseudo

pytestmark = ends_at_events  # as a random cohort may

NUMBERS = {
    "plain": lambda s: s,
    "float32": lambda s: s.astype("float32"),
    "nullable": lambda s: s.astype("Float64"),
    "arrow": lambda s: s.astype("float64[pyarrow]"),
    "object": lambda s: s.astype(object),
    "text": lambda s: s.map(" {} ".format),
    "arrow text": lambda s: s.astype(str).astype("string[pyarrow]"),
    "categorical": lambda s: s.astype("category"),
}
WHOLE = {**NUMBERS, "uint8": lambda s: s.astype("uint8"), "Int16": lambda s: s.astype("Int16")}
LIBRARIES = {
    "pandas": lambda d: d,
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "polars": lambda d: pl.DataFrame({name: d[name].tolist() for name in d}),
    "arrow": lambda d: pa.table({name: d[name].tolist() for name in d}),
}
LABELS = [[0, 1, 2], [7.5, -1, 3], ["b", "é a", "<c>"], ["2", "1", "0"]]
IDS = [lambda i: i, lambda i: f" p{i}", lambda i: 2**62 + i, lambda i: str(10**25 - i)]
INDEXES = [
    lambda n: range(n),
    lambda n: [0] * n,
    lambda n: [f"r{-i}" for i in range(n)],
    lambda n: pd.MultiIndex.from_arrays([[1] * n, range(n)]),
]


def one_of(options):
    return st.sampled_from(list(options.values()) if isinstance(options, dict) else options)


def stays_of(random):
    frame = as_frame(random_cohort(random, 15, 3, grid=10), random.integers(1, 4, 15))
    first = pd.DataFrame([(15, 0, 30, 0, 1, False, 1), (15, 30, 31, 1, 2, False, 1)])
    return pd.concat([frame, first.set_axis(frame.columns, axis=1)], ignore_index=True)


def by_row(data, state=1, unit=1, **options):
    outcomes = {"p": pseudo.occupation(state), "los": pseudo.length_of_stay(state)}
    po = pseudo.observations(multistate(data, weights="w", **options), outcomes, 2.3 * unit)
    result = po.assign(placement="all")
    assert type(result) is type(data)
    return np.array([np.array(result["p"]), np.array(result["los"]) / unit]).T


@given(randoms, one_of(NUMBERS), one_of(NUMBERS), st.lists(one_of(WHOLE), min_size=4, max_size=4))
def test_dtypes(random, start, stop, others):
    clean = stays_of(random)
    casts = zip(["start", "stop", "id", "from", "to", "w"], [start, stop, *others], strict=True)
    close(by_row(clean.assign(**{name: cast(clean[name]) for name, cast in casts})), by_row(clean))


@given(randoms, one_of(LABELS), one_of(IDS), one_of(INDEXES), one_of(LIBRARIES), st.floats(-6, 9))
def test_order_labels_index_unit_and_library(random, labels, ids, index, library, power):
    clean = stays_of(random)
    order, unit = random.permutation(len(clean)), 10**power
    data = clean.iloc[order].set_axis(index(len(clean)))
    data = data.assign(
        id=[ids(i) for i in data["id"].tolist()],
        start=data["start"].to_numpy() * unit,
        stop=data["stop"].to_numpy() * unit,
        **{name: np.array(labels)[data[name]] for name in ("from", "to")},
    )
    before = data.copy()
    close(by_row(library(data), labels[1], unit), by_row(clean)[order])
    pd.testing.assert_frame_equal(data, before)


JUNK = [None, np.nan, np.inf, -1, 0, 1, 2, 0.5, 1e300, 1e-300, "", "x", "1,5", True, pd.NaT, b"1"]
JUNK += [datetime.date(2020, 1, 1), pd.Timedelta(days=1), 2**70]


def corrupt(random, data):
    data = data.astype(object)
    for _ in range(random.integers(1, 4)):
        row, column = random.integers(len(data)), random.integers(data.shape[1])
        data.iat[row, column] = JUNK[random.integers(len(JUNK))]
    if random.random() < 0.2:
        data = pd.concat([data, data.iloc[[random.integers(len(data))]]])
    return data.infer_objects() if random.random() < 0.5 else data


def finite_or_refused(build):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pseudo.PseudoWarning)
        try:
            history, data = build()
            po = pseudo.observations(history, [pseudo.occupation(1), pseudo.length_of_stay(0)], 2)
            curve = pseudo.estimate(history, pseudo.occupation(0)).to_frame()
        except pseudo.DataError:
            return
    weightless = history._cohort.weights.values == 0
    assert np.isfinite(po.to_numpy()[~weightless]).all()
    assert np.isfinite(curve.drop(columns="outcome")).all(axis=None)
    assert len(po.assign()) >= len(data)


@given(randoms, st.sampled_from(["raise", "drop"]), st.booleans())
def test_corrupted_stays(random, missing, implied):
    data = corrupt(random, stays_of(random).drop(columns="recurs"))
    options = {**STAYS, "start": None if implied else "start", "missing": missing}
    finite_or_refused(lambda: (pseudo.History.from_transitions(data, weights="w", **options), data))


@pytest.mark.parametrize("name", ONE_CAUSE)
@given(randoms, st.sampled_from(["raise", "drop"]))
def test_corrupted_survival_tables(name, random, missing):
    data = corrupt(random, table(**A, entry=[0, 0, 1, 0, 0], w=[1, 2, 1, 1, 3]))
    finite_or_refused(lambda: (ONE_CAUSE[name](data, weights="w", missing=missing), data))


@pytest.mark.parametrize("array", [list, tuple, np.array, pd.Series, pl.Series, pa.array])
def test_plain_arrays(array):
    history = pseudo.History.from_survival(
        time=array(A["time"]), event=array([x == 1 for x in A["event"]])
    )
    close(values(history, pseudo.survival(), 3), PA)


def test_wholly_empty_rows_are_ignored():
    data = pd.DataFrame(A).assign(note="a").reindex([0, 9, 1, 2, 3, 4, 8]).fillna({"note": " "})
    result = pseudo.stata.stpsurv(data, at=3, time="time", event="event")
    close(result["pseudo"], [PA[0], np.nan, *PA[1:], np.nan])
    assert pseudo.History.from_survival(data, time="time", event="event").n_subjects == 5


def bmt_fit(data, cause="relapse", censored="none"):
    history = pseudo.History.from_competing_risks(
        data, time="time", event="cause", censored=censored
    )
    po = pseudo.observations(history, pseudo.cumulative_incidence(cause), 500 / 365.25)
    return pseudo.glm("pseudo ~ age + C(disease)", po, link="logit").to_frame()[["estimate", "se"]]


def through_stata(data, path):
    data = data.astype({"cause": "category", "time": "float32", "age": "int8"})
    data.to_stata(path, write_index=False)
    return pd.read_stata(path)


def through_excel(data, path):
    data.reindex([*range(5), -1, *range(5, len(data))]).to_excel(path, index=False)
    return pd.read_excel(path)


def through_a_european_csv(data, path):
    options = {"sep": ";", "decimal": ",", "encoding": "utf-16"}
    data.assign(cause=data["cause"] + " ").to_csv(path, index=False, **options)
    return pd.read_csv(path, **options)


def as_read_sas_gives_it(data, _):
    """Bytes for text, and floats for all numbers."""
    return data.astype({"age": float, "disease": float}).assign(
        cause=data["cause"].str.encode("ascii")
    )


@pytest.mark.parametrize(
    "saved", [through_stata, through_excel, through_a_european_csv, as_read_sas_gives_it]
)
def test_saved_and_read_back(saved, tmp_path):
    data = pseudo.datasets.bmt().assign(time=lambda d: d["time"] / 365.25)
    named = data.assign(cause=data["cause"].map({0: "none", 1: "relapse", 2: "death"}))
    close(bmt_fit(saved(named, tmp_path / "bmt.xlsx")), bmt_fit(data, 1, 0))


def test_a_row_of_totals_is_refused():
    bmt = pseudo.datasets.bmt()
    data = pd.concat([bmt, bmt.sum().to_frame().T, pd.DataFrame(index=[0])], ignore_index=True)
    with pytest.raises(pseudo.DataError, match=r"'time' holds the sum .* in row 137"):
        pseudo.History.from_competing_risks(data, time="time", event="cause")
    with pytest.raises(pseudo.DataError, match="row of totals"):
        pseudo.glm("time ~ age", data)
    doubling = [1, *2 ** np.arange(12)]
    assert pseudo.History.from_survival(time=doubling, event=[1] * 13, weights=doubling).n_subjects


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time;event\n1;1", "sep=';'"),
        ("time\tevent\n1\t1", r"sep='\\t'"),
        ("time, event\n1, 1", "str.strip"),
        ("Report,\ntime,event\n1,1", "lines above its header"),
    ],
)
def test_a_file_read_wrongly_gets_the_cause(text, cause):
    data = pd.read_csv(io.StringIO(text))
    with pytest.raises(pseudo.DataError, match=cause):
        pseudo.History.from_survival(data, time="time", event="event")
    with pytest.raises(pseudo.DataError, match=cause):
        pseudo.glm("time ~ event", data)
