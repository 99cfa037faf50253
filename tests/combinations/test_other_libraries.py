"""The frames and tools of other libraries give what pandas does."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hearing import assert_right_or_told, heard

import pseudo
from pseudo import History

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")


def cohort(n=300):
    """Return people of whom none is censored before time 4, so that plain shares are right."""
    random = np.random.default_rng(0)
    death, last_seen = random.exponential(5, n), random.uniform(4, 12, n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "time": np.minimum(death, last_seen),
            "event": (death <= last_seen).astype(int),
            "arm": np.arange(n) % 2,
            "age": random.integers(400, 800, n) / 10,
        }
    )


def risks_at_3(table):
    history = History.from_survival(table, id="id", time="time", event="event")
    return pseudo.observations(history, pseudo.failure(), at=3)


def assert_a_mean_for_each_level(labels):
    pl = pytest.importorskip("polars")
    people = cohort()
    people["group"] = np.resize(labels, len(people))
    table = pl.DataFrame(people.to_dict("list")).with_columns(pl.col("group").cast(pl.Categorical))
    first, *others = (people["time"] <= 3).groupby(people["group"]).mean()
    fit = pseudo.glm("pseudo ~ group", risks_at_3(table))
    assert fit.params.tolist() == pytest.approx([first, *(other - first for other in others)])


def test_a_polars_categorical_of_digits_has_a_coefficient_for_each_level():
    """A declared category stays one, as in pandas, and does not become one slope."""
    assert_a_mean_for_each_level(["1", "2", "3"])


def binary_keys(n):
    """Return different keys of two bytes, in pairs that differ in the place of a zero byte."""
    return [bytes([65 + k // 2, 0] if k % 2 else [0, 65 + k // 2]) for k in range(n)]


def test_binary_ids_that_differ_are_different_subjects():
    """Forty different keys are forty subjects."""
    pa = pytest.importorskip("pyarrow")
    ids = pa.array(binary_keys(40), pa.binary(2))
    table = pa.table({"id": ids, "stop": np.arange(1.0, 41), "event": np.arange(40) % 2})

    def n_subjects():
        return History.from_recurrent(table, id="id", stop="stop", event="event").n_subjects

    assert_right_or_told(n_subjects, 40, r"bytes|binary")


def test_an_arrow_table_may_repeat_the_name_of_a_column_that_is_not_used():
    """It is read as the same pandas frame is, or a DataError names the column."""
    pa = pytest.importorskip("pyarrow")
    people = cohort()
    table = pa.Table.from_pandas(people)
    table = table.append_column("age", table["age"])
    share = (people["time"] <= 3).mean()
    assert_right_or_told(lambda: risks_at_3(table).to_numpy().mean(), share, r"'age'")


@pytest.mark.parametrize("kind", ["uuid", "decimal64", "bool8"])
def test_a_pandas_column_of_a_newer_arrow_type_is_read_as_in_arrow(kind):
    """Such cells are single values, and give the slope of the plain numbers."""
    pa = pytest.importorskip("pyarrow", minversion="19")
    people = cohort()
    right, _ = np.polyfit(people["age"], 1.0 * (people["time"] <= 3), 1)
    ages = [Decimal(str(age)) for age in people["age"]]
    name, cells = {
        "uuid": ("id", pa.array([uuid.UUID(int=k).bytes for k in people["id"]], pa.uuid())),
        "decimal64": ("age", pa.array(ages, pa.decimal64(9, 1))),
        "bool8": ("event", pa.array(people["event"], pa.int8()).cast(pa.bool8())),
    }[kind]
    people[name] = pd.arrays.ArrowExtensionArray(cells)
    assert pseudo.glm("pseudo ~ age", risks_at_3(people)).params["age"] == pytest.approx(right)


def test_the_bootstrap_runs_on_the_multiprocessing_backend_of_joblib():
    """The result does not depend on the workers."""
    joblib = pytest.importorskip("joblib")
    po = risks_at_3(cohort())

    def errors(**options):
        fit = pseudo.glm("pseudo ~ arm", po, cov_type="bootstrap", replicates=50, **options)
        return fit.to_frame()["se"].tolist()

    alone = errors()
    with joblib.parallel_config(backend="multiprocessing"):
        assert errors(n_jobs=2) == pytest.approx(alone)


def test_a_label_stays_text_in_a_new_sheet_of_an_existing_workbook(tmp_path):
    """With if_sheet_exists='new', the label '=A' is no formula either."""
    openpyxl = pytest.importorskip("openpyxl")
    people = cohort()
    people["arm"] = np.where(people["arm"] == 1, "=A", "B")
    table = pseudo.compare(risks_at_3(people), "arm").table()
    path = tmp_path / "tables.xlsx"
    table.to_excel(path, engine="openpyxl")
    with pd.ExcelWriter(path, engine="openpyxl", mode="a", if_sheet_exists="new") as writer:
        table.to_excel(writer)
    cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]
    assert [cell.data_type for cell in cells if cell.value == "=A"] == ["s", "s"]


def test_stpsurv_does_not_leave_out_the_censored_whose_failure_variable_is_blank():
    """A blank is a censoring, as for stset, or else the table is refused."""
    people = cohort()
    blank = people.assign(event=people["event"].where(people["event"] == 1))
    result, _ = heard(lambda: pseudo.stata.stpsurv(blank, at=3, time="time", event="event"))
    if result is not None:
        assert result["pseudo"].mean() == pytest.approx((people["time"] > 3).mean())
