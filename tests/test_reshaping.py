"""Pivoting, families of columns, and the commands' flags for them."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import table_from_flags
from hypothesis import given
from hypothesis import strategies as st

import scengen_pyomo as sg
from scengen_pyomo.data.families import member_name, split_name

pytestmark = pytest.mark.filterwarnings("ignore::scengen_pyomo.Notice")

DAYS = ["2024-05-01", "2024-05-02", "2024-05-03"]
LONG = pd.DataFrame(
    [
        (day, store, item, (7 * n) % 11, 1 + n / 8, int(day[-1]) + len(store) / 10, day[-1] == "1")
        for n, (day, store, item) in enumerate(product(DAYS, ["north", "east"], [101, 109]))
    ],
    columns=["date", "store", "item", "sold", "price", "rain", "holiday"],
)
AT = pd.date_range("2024-05-01", periods=4 * 40, freq="6h")
SERIES = pd.DataFrame({"at": AT, "load": 100 * AT.day + AT.hour, "price": AT.hour + AT.month / 8})
LOAD, PRICE = ([f"{family}[{step}]" for step in range(4)] for family in ("load", "price"))


def read(frame, **options):
    return sg.read_table(io.StringIO(frame.to_csv(index=False)), **options)


@pytest.fixture
def table_of(tmp_path):
    return lambda frame, flags, problem=None: table_from_flags(frame, flags, tmp_path, problem)


@pytest.mark.parametrize(
    "pivot",
    [
        ("date", ["store", "item"], ["sold", "price", "rain"]),
        ("date", "store+item", "sold+price+rain"),
        ("date", "store", "item", "sold", "price", "rain"),
    ],
)
def test_several_keys_and_values_give_families(pivot):
    wide = read(LONG.sample(frac=1, random_state=0), pivot=pivot).set_index("date")
    assert wide.shape == (3, 4 + 4 + 2 + 1)
    for line in LONG.itertuples():
        row = wide.loc[line.date]
        assert row[f"sold[{line.store},{line.item}]"] == line.sold
        assert row[f"price[{line.store},{line.item}]"] == line.price
        assert (row[f"rain[{line.store}]"], row["holiday"]) == (line.rain, line.holiday)


def test_repeated_lines_add_up_and_absent_ones_are_zero():
    with pytest.warns(sg.Notice, match="Added up 1 line"):
        wide = read(LONG.iloc[[1, 1, *range(2, 12)]], pivot=("date", "store+item", "sold"))
    assert wide.loc[0, ["sold[north,101]", "sold[north,109]"]].tolist() == [0, 14]


def test_a_price_is_carried_over_absent_lines_and_a_revenue_is_not():
    days = pd.date_range("2024-01-01", periods=4).astype(str)
    lines = pd.DataFrame({"date": [*days, *days[[0, 1, 1, 3]]], "item": ["a"] * 4 + ["b"] * 4})
    lines = lines.assign(sold=[1, 5, 2, 4, 3, 1, 6, 2], price=[7, 7, 7, 7, 2, 3, 3, 2])
    lines["revenue"] = lines["sold"] * lines["price"]
    with pytest.warns(sg.Notice, match="'price' as a rate"):
        wide = read(lines, pivot=("date", "item", "sold+price+revenue"))
    assert wide["price[b]"].tolist() == [2, 3, 3, 2]
    assert wide["revenue[b]"].tolist() == [6, 21, 0, 4]


def test_pivoting_hours_points_to_clock_changes():
    days = ("2023-03-25", "2023-03-26", "2023-10-29")
    at = pd.date_range("2023-03-25", "2023-10-30", freq="h", tz="Europe/Berlin")
    at = at[at.strftime("%Y-%m-%d").isin(days)]
    hours = pd.DataFrame({"date": at.date, "hour": at.hour, "price": at.hour + 40.5})
    with pytest.warns(sg.Notice, match="look like clock changes.*--fold day"):
        read(hours, pivot=["date", "hour", "price"])


@pytest.mark.parametrize(
    ("pivot", "message"),
    [
        (["date"], "three columns"),
        (["date", "store+itme", "sold"], "Did you mean 'item'"),
        (["date", "item", "store"], "must hold numbers"),
    ],
)
def test_a_wrong_pivot_names_the_cause(pivot, message):
    with pytest.raises(sg.DataError, match=message):
        read(LONG, pivot=pivot)


KEYS = st.integers() | st.text("ab ,'1[]", max_size=4)


@given(st.sampled_from(["load", "Wind [MWh]"]), KEYS | st.tuples(KEYS, KEYS))
def test_a_member_gives_back_its_family_and_index(family, index):
    assert split_name(member_name(family, index)) == (family, index)


def test_a_family_stands_for_its_columns():
    days = sg.fold(SERIES)
    assert list(read(days, columns=["price", "load[2]"])) == [*PRICE, "load[2]"]
    assert list(read(days, drop="load")) == ["date", *PRICE]
    assert read(days, kinds={"load": "label"})["load[3]"][0] == "118"
    few = sg.generate(days[PRICE + LOAD], 3, "sampling", kinds={"price": "label"}).to_frame()
    assert set(few["price[1]"]) <= {6.625, 6.75}
    with pytest.raises(sg.DataError, match=r"family of columns.*'load\[0\]'"):
        sg.generate(days[LOAD], 3, "sampling", weights="load")


def test_a_model_reads_a_family_by_its_name(table_of):
    def build(row):
        m = pyo.ConcreteModel()
        m.offer = pyo.Var(range(4))
        m.cover = pyo.Constraint(range(4), rule=lambda m, t: m.offer[t] >= row["load"][t])
        m.cost = pyo.Objective(expr=sum(m.offer.values()))
        return m

    problem = sg.Problem(build, ["offer"])
    solution = sg.solve(problem, table_of(SERIES, "--fold day", problem))
    assert solution.decision == pytest.approx({f"offer[{t}]": 3100 + 6 * t for t in range(4)})


@pytest.mark.parametrize(
    ("flags", "columns"),
    [
        ("--fold day --drop note", LOAD + PRICE),
        ("--fold day --time at --columns price,load[1]", [*PRICE, "load[1]"]),
        ("--fold day --columns date,load", ["date", *LOAD]),
        ("--fold day --drop note,price,load[0]", LOAD[1:]),
        ("--fold day --columns load --step 12h", LOAD[:2]),
        ("--time at --columns load", ["load"]),
    ],
)
def test_flags_choose_columns_before_or_after_folding(flags, columns, table_of):
    dirty = SERIES.assign(note=["broken", *range(1, len(SERIES))])
    assert list(table_of(dirty, flags).frame) == columns


def test_flags_take_members_with_several_keys(table_of):
    flags = "--pivot date,store+item,sold --columns sold[east,109],holiday --kind sold=ordered"
    table = table_of(LONG, flags)
    assert table.frame.to_dict("list") == {"sold[east,109]": [10, 5, 0], "holiday": [1, 0, 0]}
    assert table.kinds == {"sold[east,109]": "ordered"}


def test_a_long_series_is_pivoted_and_then_folded(table_of):
    long = SERIES.melt("at", var_name="what")
    wide = table_of(long, "--pivot at,what,value --fold day").frame
    np.testing.assert_array_equal(wide[LOAD + PRICE], sg.fold(SERIES)[LOAD + PRICE])


def test_given_conditions_the_table(table_of):
    noise = np.random.default_rng(0).normal(size=60)
    days = pd.DataFrame({"id": range(60), "day": pd.date_range("2024-01-01", periods=60)})
    days = days.assign(fair=[0, 1, 0] * 20, sold=[10, 50, 10] * 20 + noise)
    table = table_of(days, "--given fair=1")
    assert list(table.frame) == ["fair", "sold"]
    assert table.weights @ table.frame["sold"] == pytest.approx(50, abs=2)


def test_a_given_file_is_pivoted_like_the_history(table_of, tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=41).astype(str)
    lines = pd.DataFrame({"date": days.repeat(2), "item": ["a", "b"] * 41, "note": "x"})
    lines = lines.assign(sold=rng.poisson(9, 82), price=rng.integers(1, 99, 82))
    lines["rain"] = rng.random(41).round(2).repeat(2)
    lines[-2:].drop(columns="sold").to_csv(file := tmp_path / "next.csv", index=False)
    flags = f"--pivot date,item,sold+price+rain --drop note --given {file}"
    known = table_of(lines[:-2], flags).frame[["price[a]", "price[b]", "rain"]]
    assert (known == [*lines["price"][-2:], lines["rain"].iloc[-1]]).all(axis=None)
    lines[-4:].drop(columns="sold").to_csv(file, index=False)
    with pytest.raises(sg.DataError, match="several values for 'date'"):
        table_of(lines[:-4], flags)


def test_a_given_file_is_folded_like_the_history(table_of, tmp_path):
    local = pd.date_range("2024-01-01", periods=8 * 41, freq="3h", tz="Asia/Tokyo")
    load = np.random.default_rng(0).normal(size=len(local))
    series = pd.DataFrame({"at": local.tz_convert("UTC"), "plan": local.hour + local.day})
    series[-8:].to_csv(file := tmp_path / "next.csv", index=False)
    flags = f"--fold day --zone Asia/Tokyo --step 6h --given {file}"
    table = table_of(series.assign(load=load)[:-8], flags)
    assert table.frame.filter(like="plan").iloc[0].tolist() == [11.5, 17.5, 23.5, 29.5]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--step 1h", "option of --fold"),
        ("--time at,load", "add --fold"),
        ("--time when", "no column 'when'"),
        ("--fold day --columns laod", "Did you mean 'load'"),
        ("--fold day --drop laod", "Did you mean 'load'"),
        ("--fold day --kind laod=label", "Did you mean 'load'"),
        ("--given price=1 --pin 3", "Leave one of them out"),
    ],
)
def test_flags_that_do_not_fit_are_refused(flags, message, table_of):
    with pytest.raises(sg.ScengenError, match=message):
        table_of(SERIES, flags)
