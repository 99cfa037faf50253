"""The quick ways through a long or wide table read what the plain ways do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cohorts import close, illness_death, multistate, randoms
from hypothesis import given
from hypothesis import strategies as st

import pseudo
from pseudo._base import sorting
from pseudo._inputs.tables.columns import read_column
from pseudo._inputs.tables.frames import COPIES_ON_WRITE, Table
from pseudo._kernels import _glm


def in_chunks(values, kind):
    """The first chunk is a slice, and the second is empty."""
    first = pa.array(["x", None, "y", *values[:7]], kind)[3:]
    return pa.table(
        {"a": pa.chunked_array([first, pa.array([], kind), pa.array(values[7:], kind)])}
    )


TEXT = {
    "string": lambda values: in_chunks(values, pa.string()),
    "large": lambda values: in_chunks(values, pa.large_string()),
    "view": lambda values: in_chunks(values, pa.string_view()),
    "polars": lambda values: pl.DataFrame({"a": ["x", *values]}, schema={"a": pl.String})[1:],
    "categorical": lambda values: pl.DataFrame({"a": values}, schema={"a": pl.Categorical}),
    "pandas": lambda values: pd.DataFrame({"a": pd.array(values, "string[pyarrow]")}),
    "objects": lambda values: pd.DataFrame({"a": pd.Series(values[::-1], dtype=object)[::-1]}),
    "python": lambda values: pd.DataFrame({"a": pd.array(values, "string[python]")}),
}


@given(randoms, st.sampled_from(list(TEXT)), st.sampled_from(["ab", "aé|\t "]))
def test_text_is_read_as_python_objects_are(random, kind, letters):
    def word():
        letters_at = np.full(random.integers(0, 41), "a")
        changed = random.random(len(letters_at)) < 0.1
        letters_at[changed] = random.choice(list(letters), changed.sum())
        return "".join(letters_at)

    words = [None, *(word() for _ in range(random.choice([3, 1500])))]
    values = [words[place] for place in random.integers(0, len(words), 2 * len(words) + 9)]
    column = read_column(Table(TEXT[kind](values)), "a", "a")
    expected = [" ".join((value or "").split()) or None for value in values]
    assert [column.levels[code] if code >= 0 else None for code in column.values] == expected
    assert len(set(column.levels)) == len(column.levels)


@pytest.mark.parametrize("other", [7, b"c", "\ud800", np.str_("c")])
def test_one_object_that_is_no_plain_text_keeps_its_own_level(other):
    cells = pd.Series(["a", np.nan, "b", pd.NA] * 5000 + [other], dtype=object)
    column = read_column(Table(cells.to_frame("a")), "a", "a")
    assert column.values.tolist() == [0, -1, 1, -1] * 5000 + [2]


@given(randoms, st.sampled_from([1, 40, 20_000]), st.sampled_from(["left", "right"]))
def test_positions_are_those_of_a_binary_search(random, n, side):
    ordered = np.sort(random.exponential(size=n).round(3) ** 3)
    times = np.append(random.exponential(size=3000).round(3) ** 3, [-1, np.inf, *ordered[[0, -1]]])
    found = sorting.positions(ordered, times, side)
    np.testing.assert_array_equal(found, np.searchsorted(ordered, times, side))


@pytest.mark.parametrize("dtype", [bool, "i2", "f8", "M8[s]", "f8,i8,i8", object])
def test_items_of_any_size_are_picked_as_numpy_picks_them(dtype):
    random = np.random.default_rng(0)
    values, places = random.integers(0, 99, 500).astype(dtype), random.integers(0, 500, 250_000)
    np.testing.assert_array_equal(sorting.taken(values, places), values[places])


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_ids_are_tidied_and_twins_in_case_are_noticed(library):
    ids = [f"P{number:09d}" for number in range(3000)]
    data = {"id": [*ids, ids[5] + " ", ids[7].lower()], "stop": [1.0] * 3000 + [2.0, 2.0]}
    with pytest.warns(pseudo.DataWarning, match="'P000000007' and 'p000000007'.* differ only in"):
        history = pseudo.History.from_survival(
            library({**data, "event": [0] * 3002}), id="id", time="stop", event="event"
        )
    assert history.n_subjects == 3001


@given(randoms, st.sampled_from([3, 200]))
def test_rows_are_ordered_stably_by_subject_and_time(random, n_subjects):
    subjects = random.integers(0, n_subjects, 2500)
    times = random.integers(0, 20, 2500) * (1 + random.integers(0, 3, 2500) * 2e-16)
    order = sorting.order_by_subject_and_time(subjects, times)
    np.testing.assert_array_equal(order, np.lexsort((times, subjects)))


def test_both_cores_give_the_values_of_one(monkeypatch):
    stays = illness_death(3000).sample(frac=1, random_state=0)

    def analysis():
        outcomes = [pseudo.occupation("ill"), pseudo.length_of_stay("ill")]
        po = pseudo.observations(multistate(stays), outcomes, [1, 3])
        return [*np.ravel(po), *pseudo.compare(po, "x", adjust="z").to_frame()["se"]]

    expected = analysis()
    for name in (
        "_base.tasks.LONG",
        "_base.sorting.LONG",
        "_base.sorting._LONG",
        "_analyses.effects.moments.LONG",
    ):
        monkeypatch.setattr(f"pseudo.{name}", 100)
    for name in ("_base.tasks", "_base.sorting"):
        monkeypatch.setattr(f"pseudo.{name}.thread_count", lambda _: 3)
    np.testing.assert_array_equal(analysis(), expected)


def test_the_kernel_s_exponential_is_right_to_the_last_place():
    x = np.append(np.random.default_rng(0).uniform(-700, 300, 50_000), np.linspace(-2, 2, 50_001))
    found = _glm.inverse(_glm.LINKS.index("log"), x)[0]
    np.testing.assert_array_max_ulp(found, np.exp(x), maxulp=2)
    edges = _glm.inverse(_glm.LINKS.index("log"), np.array([-np.inf, -800, 0, np.nan]))[0]
    np.testing.assert_array_equal(edges, [0, 0, 1, np.nan])


@pytest.fixture
def wide(monkeypatch):
    """Columns that are numpy's, of which a table would be too costly to copy."""
    monkeypatch.setattr("pseudo._inputs.tables.frames._MOST_CELLS", 0)
    random = np.random.default_rng(0)
    columns = {f"x{k}": random.normal(size=200) for k in range(50)}
    return {**columns, "t": random.exponential(size=200), "e": random.integers(0, 2, 200)}


def slope(history):
    return pseudo.glm("pseudo ~ x1", pseudo.observations(history, pseudo.failure(), 1)).params


def declared(data):
    return pseudo.History.from_survival(data, time="t", event="e")


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_changes_to_a_wide_table_do_not_reach_its_history(wide, library):
    data, expected = library(wide), slope(declared({name: wide[name] for name in ("t", "e", "x1")}))
    history = declared(data)
    if library is pd.DataFrame:
        data.loc[150:, ["x1", "t"]] = 9.0
    else:
        data[150, "x1"] = 9.0
    close(slope(history), expected)
    assert pseudo.observations(history, pseudo.failure(), 1).assign()["x1"][150] != 9


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_an_array_that_is_overwritten_under_a_wide_table_is_noticed(wide, library):
    if library == "pandas" and not COPIES_ON_WRITE:
        pytest.skip("this pandas shares nothing")
    make = {"pandas": lambda x: pd.DataFrame(x, copy=False), "polars": pl.DataFrame}
    used, unused = (declared(make.get(library, pa.table)(wide)) for _ in range(2))
    expected = slope(used)
    wide["x1"] *= 2
    close(slope(used), expected)
    with pytest.raises(pseudo.DataError, match="'x1' shares its memory with an array"):
        slope(unused)
