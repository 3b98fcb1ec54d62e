"""The same table, name or period as different offices and programs write it."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import newsvendor, table_from_flags
from hypothesis import given
from hypothesis import strategies as st

import scengen_pyomo as sg
from scengen_pyomo.cli.backtesting import _start
from scengen_pyomo.data import timestamps
from scengen_pyomo.files import grid
from scengen_pyomo.files.decisions import read_decision
from scengen_pyomo.forecasting.dates import read_dates
from scengen_pyomo.model.loading import columns_asked_for
from scengen_pyomo.model.source import Row


def read(text, **options):
    return sg.read_table(io.StringIO(text), **options)


def column(cells):
    return read("n\tx\n" + "".join(f"{n * 7 % 5}\t{cell}\n" for n, cell in enumerate(cells)))["x"]


MONTHS = pd.date_range("1998-10-01", periods=30, freq="MS")
QUARTERS = pd.date_range("1998-10-01", periods=30, freq="QS")
WEEKS = pd.date_range("2020-11-02", periods=30, freq="7D")
PERIODS = [
    *((MONTHS, form) for form in ("%YM%m", "%b-%y", "%y-%b", "%m.%Y", "%Y.%m", "%Y %b", "%Y%m")),
    *((QUARTERS, form) for form in ("Q{} %Y", "%Y Q{}", "%Y-Q{}", "{}Q%y")),
    *((WEEKS, form) for form in ("%G-W%V", "%GW%V", "KW %V/%G", "Week %V, %G")),
]


@pytest.mark.parametrize(("dates", "form"), PERIODS, ids=[form for _, form in PERIODS])
def test_periods_are_dates(dates, form):
    cells = [date.strftime(form).format(date.quarter) for date in dates]
    assert pd.to_datetime(read_dates(column(cells))[0].times, unit="s").tolist() == dates.tolist()


def test_a_given_period_is_placed_after_the_history():
    noise = np.random.default_rng(0).normal(0, 0.1, 30)
    history = pd.DataFrame({"week": WEEKS.strftime("%G-W%V"), "sold": np.arange(30) + noise + 50})
    scenarios = sg.condition(history, {"WEEK": "2021-W22"})
    assert scenarios.probabilities @ scenarios.values["sold"] == pytest.approx(80, abs=1)


def test_packed_dates_whose_median_is_no_date():
    dates = pd.date_range("2023-05-29", periods=6)
    times = read_dates(pd.Series(dates.strftime("%Y%m%d").astype(int)))[0].times
    assert pd.to_datetime(times, unit="s").tolist() == dates.tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["R$ 1.200,50", "R$ 3,00", "-R$ 4,25"], [1200.5, 3, -4.25]),
        (["CA$1,200.50", "(CA$4.25)", "CA$3.00"], [1200.5, -4.25, 3]),
        (["1 200,50 kr", "12,- kr", "3,00 kr"], [1200.5, 12, 3]),
        (["SEK 12", "SEK 7"], [12, 7]),
        (["$ 2.50", "$ -", "$ (1.25)"], [2.5, 0, -1.25]),
        (["2,50 €", "- €"], [2.5, 0]),
        (["1.5", "\u2026", ":", "...", ": c", "2.5"], [1.5, *[np.nan] * 4, 2.5]),
        (["1.5", "2.5 p", "3.5 be", "4.5*", "5.5 (r)"], [1.5, 2.5, 3.5, 4.5, 5.5]),
        (["1.2019", "1.2034", "1.1998"], [1.2019, 1.2034, 1.1998]),
        (["R1", "R2", "AUD1"], ["R1", "R2", "AUD1"]),
        (["Rain", "rain", "Rain", "light\u00a0rain"], ["Rain", "Rain", "Rain", "light rain"]),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"]),
    ],
)
def test_cells(cells, expected):
    np.testing.assert_array_equal(column(cells).tolist(), expected)


def test_guesses_about_cells_are_told():
    for cells, said in ((["1", "2 p"], "without the mark"), (["$1", "€2"], "without converting")):
        with pytest.warns(sg.Notice, match=said):
            column(cells)


TABLE = pd.DataFrame(
    {"date": ["2023-05-01", "2023-05-02", "2023-05-03"], "tea": [1.2, 950, 3], "pie": [4, 6, 5]}
)
RECORDS = TABLE.to_dict("records")


@pytest.mark.parametrize("line", ["10d\t8n\t8n", "---\t---\t---"])
@pytest.mark.parametrize("comments", [0, 80])
def test_a_line_of_formats_is_skipped(line, comments):
    header, _, rows = TABLE.to_csv(sep="\t", index=False).partition("\n")
    text = "# A gauge\n" * comments + f"{header}\n{line}\n{rows}"
    pd.testing.assert_frame_equal(read(text), TABLE)


JSON = {
    **{way: TABLE.to_json(orient=way) for way in ("records", "columns", "index", "split")},
    "keyed by date": TABLE.set_index("date").to_json(orient="index"),
    "schema": TABLE.to_json(orient="table", index=False),
    "lines": TABLE.to_json(orient="records", lines=True),
    "wrapped": json.dumps({"count": 3, "tags": ["a"], "result": {"rows": RECORDS}}, indent=1),
    "lists": json.dumps({"units": {"tea": "kg"}, "daily": TABLE.to_dict("list")}),
    "rows": json.dumps([list(TABLE), *TABLE.to_numpy().tolist()]),
    "trailing zeros": json.dumps(RECORDS).replace("1.2", "1.200").replace("950.0", "950"),
}


@pytest.mark.parametrize("layout", JSON)
def test_json(layout):
    pd.testing.assert_frame_equal(read(JSON[layout]), TABLE)


def test_nested_json():
    orders = [
        {"on": "2023-05-01", "lines": [{"sku": "tea", "n": 2}, {"sku": "pie", "n": 1}]},
        {"on": "2023-05-02", "lines": [{"sku": "tea", "n": 5}]},
    ]
    wide = read(json.dumps(orders), pivot=("on", "lines.sku", "lines.n"))
    assert wide.to_dict("list") == {"tea": [2, 5], "pie": [1, 0]}
    days = read(
        '{"load": [1, 2], "sky": {"wet": true}}\n{"load": [3, null], "sky": {"wet": false}}'
    )
    assert list(days) == ["load[0]", "load[1]", "sky.wet"]
    assert days["load[1]"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"a": 1}\n{"a": ', "not valid on line 2"), ("[" * 10**5, "deeply"), ("[]", "no rows")],
    ids=["cut off", "deep", "empty"],
)
def test_broken_json(text, message):
    with pytest.raises(sg.DataError, match=message):
        read(text)


def test_periods_across(tmp_path):
    across = TABLE.set_index("date").T.rename_axis("item").reset_index()
    with pytest.warns(sg.Notice, match="--transpose"):
        read(across.to_csv(index=False))
    report = across.assign(Total=[954.2, 15])
    report.insert(1, "aisle", "food")
    pd.testing.assert_frame_equal(read(report.to_csv(index=False), transpose=True), TABLE)
    assert table_from_flags(across, "--transpose", tmp_path).frame["pie"].tolist() == [4, 6, 5]
    stores = read("store,item,w1,w2\nn,tea,1,2\nn,pie,3,4\ns,tea,5,6\n", transpose=True)
    assert stores.to_dict("list") == {
        "value[n,tea]": [1, 2],
        "value[n,pie]": [3, 4],
        "value[s,tea]": [5, 6],
    }
    with pytest.raises(sg.DataError, match="Line 3 has no name of its own"):
        read("item,w1,w2\ntea,1,2\ntea,3,4\n", transpose=True)


def test_names_match_whatever_their_case_spaces_and_accents():
    text = "Day,Cre\u0300me\u00a0Item,QTY\n1,pa\u0302te\u0301,2\n2,pâté,3\n3,PÂTÉ,4\n"
    assert read(text, pivot=("day", "crème item", "qty")).to_dict("list") == {"pâté": [2, 3, 4]}
    assert list(read(text, columns=["creme_item"])) == ["Crème Item"]
    with pytest.raises(sg.DataError, match="no column 'Ab'"):
        read("ab,AB\n1,2\n", columns=["Ab"])


def test_a_model_finds_its_column_and_the_read_is_noted():
    row = Row({"Cafe\u0301": 1, "LOAD[0]": 2, "d": 3, "other": 4})
    assert (row["café"], row["load"], row.get("D")) == (1, {0: 2}, None)
    assert row.read & set(row) == {"Cafe\u0301", "LOAD[0]"}
    days = pd.DataFrame({"DEMAND": [1, 2, 3, 4, 5]})
    assert sg.solve(newsvendor(), days).decision == pytest.approx({"stock": 4})
    assert columns_asked_for(newsvendor(), days.assign(demand=1), ["demand"]) == ["demand"]


@pytest.mark.parametrize("flags", ["", "--drop humidity"])
def test_a_given_file_in_another_hand(flags, tmp_path):
    sky = np.random.default_rng(0).choice(["light rain", "sun"], 40)
    history = pd.DataFrame({"sky": sky, "sold": (sky == "sun") * 40 + 10 + np.arange(40) % 3})
    (tmp_path / "next.csv").write_text("SKY,humidity\nLight\u00a0Rain,60\n", encoding="utf-8")
    table = table_from_flags(history, f"--given {tmp_path / 'next.csv'} {flags}", tmp_path)
    assert set(table.frame["sky"]) == {"light rain"}
    assert table.weights @ table.frame["sold"] == pytest.approx(11, abs=2)
    with pytest.raises(sg.DataError, match="no column 'humidity'"):
        table_from_flags(history, "--given humidity=60", tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "MAKE[THE\u0301],2.5\nTotal,3\n",
        "item,amount,remark\nmake[thé],2.5,as agreed\ntotal,3,\n",
        "no,name,value,cost\n1,make[thé],2.5,9\n2,total,3,8\n",
        "date,make[thé],total,cost\n2023-05-01,2.5,3,17\n",
    ],
)
def test_a_decision_in_another_hand(text, tmp_path):
    (tmp_path / "plan.csv").write_text(text, encoding="utf-8")
    plan = {"make[thé]": 2.5, "total": 3}
    assert read_decision(tmp_path / "plan.csv", list(plan)) == plan


CELLS = st.sampled_from(
    ["", "a", " é ", "1,5", '"a,b"', '""', '"say ""no"""', '"a\nb"', ' "a"', 'a"']
)


@given(st.lists(st.lists(CELLS, max_size=3), max_size=3), st.sampled_from(["\n", "\r\n"]))
def test_splitting_at_once_agrees_with_splitting_line_by_line(records, ending):
    text = ending.join(",".join(cells) for cells in [["x", '"y,z"'], *records, ["1"]]) + ending
    quick, plain = grid._split_at_once(text, ","), grid.text_grid(text, ",")
    if quick is None:
        assert any(cell in ('"a\nb"', ' "a"', 'a"') for cells in records for cell in cells)
        return
    pd.testing.assert_frame_equal(quick.cells, plain.cells)
    assert quick.widths.tolist() == plain.widths.clip(lower=1).tolist()


def test_iso_times_agree_with_the_general_reading():
    text = pa.array(["2023-05-01 08:15", "1969-12-31T23:59:59", "2024-02-29 00:00:07.75"])
    quick, plain = timestamps._from_iso(text), timestamps._from_text(text, "at", None)
    for part in ("day", "clock", "offset", "form"):
        np.testing.assert_array_equal(getattr(quick, part), getattr(plain, part))
    assert timestamps._from_iso(pa.array(["2023-05-01 08:15+02:00"])) is None


def test_a_start_past_the_rows_is_a_period_only_if_periods_are_numbered():
    assert _start("50", TABLE, "date") == 50
    assert _start("2021", TABLE.assign(date=[2019, 2020, 2021]), "date") == "2021"


@pytest.mark.parametrize(
    ("titles", "kept"),
    [
        ("Jan-24,Feb-24,Mar-24,Q1 2024,Apr-24", [1, 2, 3, 5]),
        ("2022-11,2022-12,2022,2023-01,2023", [1, 2, 4]),
        ("Jan,Feb,Mar,Q1,Apr", [1, 2, 3, 5]),
        ("2024-01-30,2024-01-31,Jan 2024,2024-02-01,2024-02-02", [1, 2, 4, 5]),
        ("Jan-8,Jan-9,Jan-10,Jan-11,Jan-12", [1, 2, 3, 4, 5]),
        ("h1,h2,h3,h4,h5", [1, 2, 3, 4, 5]),
    ],
)
def test_subtotals_across_are_no_periods(titles, kept):
    assert read(f"item,{titles}\nbun,1,2,3,4,5\n", transpose=True)["bun"].tolist() == kept
