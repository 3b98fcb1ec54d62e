"""Till logs and other long tables: counting, absent lines, sums, and months and years."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import table_from_flags

import scengen_pyomo as sg


def read(frame, **options):
    return sg.read_table(io.StringIO(frame.to_csv(index=False)), **options)


def till(days=28, lines=400, items=4, seed=0):
    """A line for each sale, between 08:00 and 18:00, in no order."""
    rng = np.random.default_rng(seed)
    offsets = rng.integers(0, days, lines) * 86_400 + rng.integers(8 * 3600, 18 * 3600, lines)
    at = pd.Timestamp("2023-05-01") + pd.to_timedelta(offsets, unit="s")
    item = rng.choice([f"item {number}" for number in range(items)], lines)
    log = pd.DataFrame({"at": at, "day": at.normalize(), "item": item})
    return log.assign(qty=rng.integers(1, 5, lines))


def by_day(log, how):
    table = log.pivot_table("qty", "day", "item", aggfunc=how, fill_value=0)
    return table.asfreq("D", fill_value=0).to_dict("list")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("days", "lines"), [(28, 400), (90, 30)], ids=["busy", "slow"])
def test_sums_and_counts_agree_with_pandas_and_days_without_a_sale_are_zero(days, lines, seed):
    log = till(days, lines, seed=seed)
    assert read(log, pivot=("day", "item", "qty")).to_dict("list") == by_day(log, "sum")
    assert read(log, pivot=("day", "item")).to_dict("list") == by_day(log, "count")


@pytest.mark.parametrize(("days", "lines"), [(28, 400), (90, 30)], ids=["busy", "slow"])
def test_timestamps_are_added_up_by_day(days, lines, tmp_path):
    log = till(days, lines)
    for pivot, how in (("at,item,qty", "sum"), ("at,item", "count")):
        table = table_from_flags(log, f"--pivot {pivot} --fold day --how sum", tmp_path)
        assert table.frame.to_dict("list") == by_day(log, how)
    wide = read(log.drop(columns="day"), pivot=("at", ["item"], "qty"))
    days = sg.fold(wide, step="1d", how="sum")
    assert days["qty[item 1]"].tolist() == by_day(log, "sum")["item 1"]


def test_an_hour_without_a_sale_is_zero_and_a_price_is_not_added_up(tmp_path):
    log = till(lines=600, items=2).drop(columns="day").assign(price=2.5)
    flags = "--pivot at,item,qty+price --fold day --step 1h --how sum"
    days = table_from_flags(log, flags, tmp_path).frame
    sales = log[(log["item"] == "item 0") & (log["at"].dt.hour == 9)]
    expected = np.bincount(sales["at"].dt.day - 1, sales["qty"], 28)
    assert days["qty[item 0,9]"].tolist() == expected.tolist()
    assert set(days.filter(like="price").to_numpy().ravel()) == {2.5}


def test_a_sale_just_before_midnight_stays_in_its_day():
    at = ["2023-05-01 09:10", "2023-05-01 23:59", "2023-05-02 11:00", "2023-05-02 11:00"]
    assert sg.fold(pd.DataFrame({"at": at, "qty": 1}), how="sum")["qty"].tolist() == [2, 2]


def test_closed_days_get_no_row_unless_absent_is_zero():
    log = till(days=70, lines=900)
    log = log[(log["day"].dt.day_of_week != 6) & (log["day"] != "2023-05-18")]
    with pytest.warns(sg.Notice, match="no row for 10 days.*--absent 0"):
        assert len(read(log, pivot=("day", "item"))) == 59
    assert read(log, pivot=("day", "item"), absent=0).to_dict("list") == by_day(log, "count")


def test_a_mistyped_year_adds_no_years_of_zeros():
    log = till(days=90, lines=30)
    expected = len(by_day(log, "sum")["item 0"]) + 1
    stray = log[:1].assign(day=pd.Timestamp("2032-05-01"))
    assert len(read(pd.concat([log, stray]), pivot=("day", "item", "qty"))) == expected


@pytest.mark.parametrize("step", ["7D", "MS", "ME"])
def test_weeks_and_months_without_a_line_are_zero(step):
    dates = pd.date_range("2022-01-03", periods=9, freq=step)[[0, 1, 4, 8]]
    log = pd.DataFrame({"date": dates, "part": ["a", "b", "a", "b"], "qty": 3})
    assert read(log, pivot=list(log))["a"].tolist() == [3, 0, 0, 0, 3, 0, 0, 0, 0]


def test_an_absent_price_is_missing(tmp_path):
    dates = pd.bdate_range("2023-05-01", periods=7).repeat(2)
    quotes = pd.DataFrame({"date": dates, "share": ["x", "y"] * 7, "close": np.arange(14) + 0.5})
    wide = read(quotes.drop(index=3), pivot=list(quotes), absent="missing")
    np.testing.assert_array_equal(wide["y"], [1.5, np.nan, 5.5, 7.5, 9.5, 11.5, 13.5])
    flags = "--pivot date,share,close --absent missing --missing drop"
    assert len(table_from_flags(quotes.drop(index=3), flags, tmp_path)) == 6


SKIES = pd.DataFrame(
    {
        "date": ["2023-05-01"] * 2 + ["2023-05-02"] * 2,
        "town": ["Ash", "Elm"] * 2,
        "rain": [0.5, None, 2.5, 3.5],
        "sky": ["sun", "fog", "hail", "sun"],
    }
)


def test_empty_cells_and_labels_are_pivoted():
    np.testing.assert_array_equal(read(SKIES, pivot=("date", "town", "rain"))["Elm"], [np.nan, 3.5])
    assert read(SKIES, pivot=("date", "town", "rain+sky"))["sky[Ash]"].tolist() == ["sun", "hail"]


def test_a_line_without_an_item_is_left_out_and_one_without_a_date_is_refused():
    log = till().assign(item=[101, 102] * 199 + [None] * 2)
    with pytest.warns(sg.Notice, match="2 lines with no 'item', from line 400"):
        assert read(log, pivot=("day", "item")).sum().to_dict() == {"101": 199, "102": 199}
    log.loc[2, "day"] = None
    with pytest.raises(sg.DataError, match=r"Line 4 has no 'day'.*--skip 4"):
        read(log, pivot=("day", "item"))


def test_a_date_that_stands_only_on_its_first_line(tmp_path):
    report = SKIES.assign(date=["2023-05-01", None, "2023-05-02", None])
    assert read(report, pivot=("date", "town", "sky"))["Elm"].tolist() == ["fog", "sun"]
    SKIES.fillna(1).set_index(["date", "town"]).to_excel(tmp_path / "merged.xlsx")
    assert sg.read_table(tmp_path / "merged.xlsx")["date"].tolist() == SKIES["date"].tolist()


def test_a_repeated_hour_that_is_named_by_its_end_is_averaged():
    at = pd.date_range("2023-11-04", "2023-11-06 23:00", freq="h", tz="America/Chicago")
    hours = pd.DataFrame({"day": at.date, "hour ending": [f"{h + 1:02}:00" for h in at.hour]})
    hubs = pd.concat([hours.assign(hub=hub, price=at.hour + 0.5) for hub in "ab"])
    days = sg.fold(read(hubs, pivot=(["day", "hour ending"], ["hub"], ["price"])))
    assert days["price[a,1]"].tolist() == [1.5] * 3


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("through_the_day", [False, True])
def test_an_hour_and_its_numbered_intervals(first, through_the_day):
    at = pd.date_range("2023-05-01", periods=192, freq="15min")
    interval = first + at.minute // 15 + 4 * at.hour * through_the_day
    series = pd.DataFrame({"date": at.date, "hour": at.hour + first, "interval": interval})
    days = sg.fold(series.assign(price=np.arange(192)))
    assert days.loc[1, [f"price[{step}]" for step in range(96)]].tolist() == list(range(96, 192))


DAYS = pd.Series(np.arange(1100.0), pd.date_range("2018-12-30", periods=1100), name="flow")


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize(("step", "rule"), [("month", "MS"), ("1M", "MS"), ("quarter", "QS")])
def test_years_by_month_agree_with_pandas(step, rule, how):
    years = sg.fold(DAYS, "year", step=step, how=how).set_index("date")
    assert years.index.year.tolist() == [2019, 2020, 2021]
    np.testing.assert_allclose(
        years.to_numpy().ravel(), DAYS["2019":"2021"].resample(rule).agg(how)
    )


def test_every_year_has_the_same_days_and_weeks():
    with pytest.warns(sg.Notice, match="29 February"):
        years = sg.fold(DAYS, "year")
    assert years["flow[59]"].tolist() == [DAYS[f"{year}-03-01"] for year in (2019, 2020, 2021)]
    with pytest.warns(sg.Notice, match="week 53"):
        years = sg.fold(DAYS, "year", step="1w", how="sum")
    assert years.shape == (3, 53)
    assert years["flow[0]"][2] == DAYS["2021-01-04":"2021-01-10"].sum()


def test_months_have_their_own_lengths():
    months = sg.fold(DAYS[:"2019-04-30"], "month")
    assert months["date"].dt.month.tolist() == [1, 2, 3, 4]
    assert months.iloc[:, 1:].count(axis=1).tolist() == [31, 28, 31, 30]
    totals = sg.fold(DAYS[:"2019-05-20"], "month", step="month", how="sum")
    assert totals["flow"].tolist() == DAYS["2019-01":"2019-04"].resample("MS").sum().tolist()


def test_monthly_series_however_they_are_dated():
    at = pd.date_range("2020-01-31", periods=24, freq="ME")
    for times in (
        {"date": at},
        {"month": at.strftime("%b-%y")},
        {"yyyymm": at.strftime("%Y%m").astype(int)},
        {"year": at.year, "month": at.month},
        {"Year": at.year, "Month": at.strftime("%B")},
    ):
        years = sg.fold(pd.DataFrame(times).assign(flow=range(24)), "year")
        assert years[[f"flow[{month}]" for month in range(12)]].to_numpy().ravel().tolist() == [
            *range(24)
        ]


def test_sums_keep_the_total_over_clock_changes_and_tell_of_gaps():
    at = pd.date_range("2023-03-01", "2023-11-01", freq="h", tz="Europe/Berlin", inclusive="left")
    meter = pd.Series(1, at, name="kwh")
    for step in ("1h", "1d"):
        assert sg.fold(meter, step=step, how="sum").iloc[:, 1:].sum().sum() == len(at)
    with pytest.warns(sg.Notice, match="sums of 1 step lack some values"):
        sg.fold(meter.drop(at[30:40]), step="1d", how="sum")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--how sum", "option of --fold"),
        ("--absent 0", "--pivot"),
        ("--pivot at,item --fold month --step 1w --how sum", "does not divide"),
    ],
)
def test_options_that_do_not_fit_are_refused(flags, message, tmp_path):
    with pytest.raises(sg.ScengenError, match=message):
        table_from_flags(till(), flags, tmp_path)


def units_sold(prices=(2.5, 4.0)):
    """A line for each unit."""
    log = till(days=10, items=2).drop(columns="at").assign(qty=1)
    price = np.where(log["item"] == "item 0", *prices)
    return log.assign(price=price, revenue=price)


@pytest.mark.parametrize("prices", [(2.5, 4.0), (2.5, 2.5)])
@pytest.mark.parametrize("values", [["qty", "revenue"], ["revenue", "qty"]])
@pytest.mark.parametrize("pairs", [0, 5])
def test_amounts_add_up_though_nearly_all_lines_agree(prices, values, pairs):
    log = units_sold(prices)
    log.loc[: pairs - 1, "qty"] = 2
    wide = read(log, pivot=("day", ["item"], values))
    for value in values:
        expected = log[log["item"] == "item 1"].groupby("day")[value].sum()
        assert wide[f"{value}[item 1]"].tolist() == expected.tolist()


def test_a_notice_says_how_a_further_value_was_taken():
    with pytest.warns(sg.Notice, match="'price' as a rate"):
        wide = read(units_sold(), pivot=("day", "item", "qty+price"))
    assert set(wide["price[item 1]"]) == {4}
    with pytest.warns(sg.Notice, match="'x' as an amount"):
        read(units_sold().rename(columns={"price": "x"}), pivot=("day", "item", "qty+x"))
    with pytest.warns(sg.Notice, match="'x' once for each 'day'.*did not add it up"):
        read(units_sold().assign(x=2.5), pivot=("day", "item", "qty+x"))
    log = units_sold().assign(total=lambda log: log["day"].dt.day)
    assert read(log, pivot=("day", "item", "qty+total"))["total"].tolist() == [*range(1, 11)]


def test_folding_a_pivoted_log_does_not_add_up_its_prices():
    log = till(items=2)
    log["price"] = np.where(log["item"] == "item 0", 0.1, 4)
    wide = read(log.drop(columns="day"), pivot=("at", "item", "qty+price"))
    for table in (wide, wide.set_index("at")):
        days = sg.fold(table, how="sum")
        assert set(days["price[item 0]"]) == {0.1}
        assert days["qty[item 1]"].tolist() == by_day(log, "sum")["item 1"]
    with pytest.warns(sg.Notice, match="Added up 'price' too"):
        sg.fold(log[["at", "price"]], how="sum")


@pytest.mark.parametrize(
    ("start", "end", "freq", "period", "sums"),
    [
        ("2024-01-04", "2024-04-30", "D", "month", [29, 31, 30]),
        ("2024-01-01", "2024-04-29", "D", "month", [31, 29, 31]),
        ("2024-06-03", "2024-08-30", "B", "month", [20, 23, 22]),
        ("2024-06-03", "2024-08-29", "B", "month", [20, 23]),
        ("2024-01-01", "2024-04-22", "W-MON", "month", [5, 4, 4]),
        ("2021-01-01", "2023-11-01", "MS", "year", [12, 12]),
        ("2021-01-31", "2023-12-31", "ME", "year", [12, 12, 12]),
        ("2021-01-01", "2021-01-03 22:00", "h", "day", [24, 24]),
        ("2021-01-04 09:00", "2021-01-06 16:00", "bh", "day", [8, 8, 8]),
    ],
)
def test_the_calendar_says_which_steps_are_whole(start, end, freq, period, sums):
    ones = pd.Series(1, pd.date_range(start, end, freq=freq))
    assert sg.fold(ones, period, step=period, how="sum")["value"].tolist() == sums


def test_a_missing_day_and_the_cut_ends_of_a_log_are_told():
    with pytest.warns(sg.Notice, match="1 step lack some values, the first at 2019-03-01"):
        sg.fold(DAYS["2019"].drop("2019-03-09"), "month", step="month", how="sum")
    log = till(days=123, lines=900)[["at", "qty"]]
    with pytest.warns(sg.Notice) as said:
        sg.fold(log, "month", step="month", how="sum")
    assert not any("only part" in str(notice.message) for notice in said)
    log = log[log["at"].between("2023-05-10", "2023-08-25")]
    with pytest.warns(sg.Notice, match="only part of the step at 2023-05-01 00:00 and 2023-08-01"):
        sg.fold(log, "month", step="month", how="sum")


@pytest.mark.parametrize(
    "times",
    [
        {"at": ["2024-01-01 11:00", "2024-01-01 09:00", "2024-01-01 10:00"]},
        {"year": [2023, 2020, 2021]},
        {"year": [2024, 2023, 2024], "month": [10, 12, 2]},
        {"date": ["2024-01-02", "2024-01-01", "2024-01-01"], "hour": [0, 9, 10]},
    ],
)
def test_periods_are_put_in_order(times):
    log = pd.DataFrame(times).assign(item="bun", qty=[3, 1, 2])
    assert read(log, pivot=(list(times), ["item"], "qty"))["qty[bun]"].tolist() == [1, 2, 3]


def test_week_numbers_keep_their_order_with_a_notice():
    log = pd.DataFrame({"week": [51, 52, 1], "item": "bun", "qty": [1, 2, 3]})
    with pytest.warns(sg.Notice, match="order of 'week' in time is not known"):
        assert read(log, pivot=list(log))["bun"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("codes", [("1.10", "1.1"), ("10E2", "1000"), ("007", "7")])
def test_codes_that_are_equal_as_numbers_stay_apart(codes):
    log = pd.DataFrame({"date": "2024-01-01", "sku": codes, "qty": [3, 1]})
    assert read(log, pivot=list(log)).to_dict("list") == {codes[0]: [3], codes[1]: [1]}
