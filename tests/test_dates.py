"""However dates are written or stored, no row passes for an earlier one."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import newsvendor

import scengen_pyomo as sg
from scengen_pyomo.forecasting.dates import read_dates

SERIES = {
    "a quarter": pd.date_range("2024-01-01", periods=90),
    "a year": pd.date_range("2023-01-01", periods=365),
    "working days": pd.bdate_range("2011-11-01", periods=150),
    "weeks": pd.date_range("2009-01-05", periods=120, freq="7D"),
    "months": pd.date_range("2008-01-01", periods=40, freq="MS"),
    "two centuries": pd.date_range("1955-01-31", periods=700, freq="ME"),
}
SPELLINGS = ["%y-%m-%d", "%d-%m-%y", "%m-%d-%y", "%y/%m/%d", "%m/%d/%y", "%y.%m.%d", "%d.%m.%y"]


def rising(dates):
    """Demand counts the rows, so a forecast shows which of them it has seen."""
    noise = np.random.default_rng(0).normal(0, 0.1, len(dates))
    return pd.DataFrame({"date": dates, "demand": 100 + np.arange(len(dates)) + noise})


def mean_demand(scenarios):
    return scenarios.probabilities @ scenarios.values["demand"]


@pytest.mark.parametrize("spelling", [*SPELLINGS, "%y-%b-%d", "%d-%b-%y"])
@pytest.mark.parametrize("series", SERIES)
def test_two_digit_parts_are_read_in_their_order(series, spelling):
    for truth in (SERIES[series], SERIES[series][::-1]):
        with warnings.catch_warnings(action="error"):
            dates, order = read_dates(pd.Series(truth.strftime(spelling)))
        assert truth[order].is_monotonic_increasing
        assert pd.to_datetime(dates.times, unit="s").tolist() == truth[order].tolist()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_given_date_is_read_as_the_history_is(spelling):
    history = rising(SERIES["a quarter"].strftime(spelling))
    history.loc[62:, "demand"] = 9_000
    for given in (history["date"][62], "2024-03-03"):
        assert mean_demand(sg.condition(history, {"date": given})) == pytest.approx(162, abs=1)


def test_an_order_that_cannot_be_known_is_refused_or_told():
    sorted_as_text = pd.Series(sorted(SERIES["a year"].strftime("%d-%m-%y")))
    for cells in (sorted_as_text, pd.Series(["24-03-05"])):
        with pytest.raises(sg.DataError, match="with the year in full"):
            read_dates(cells)
    # These are 25 days of March 2024, or 24 March in 25 years.
    history = rising(pd.date_range("2024-03-01", periods=25).strftime("%y-%m-%d"))
    with pytest.warns(sg.Notice, match="Read '24-03-01' in column 'date' as 2024-03-01"):
        sg.condition(history, {}, time="date")


def test_a_series_with_short_years_is_folded():
    hours = pd.date_range("2009-02-20", periods=4 * 20, freq="6h")
    parts = {"year": hours.year % 100, "month": hours.month, "day": hours.day, "hour": hours.hour}
    for times in ({"time": hours.strftime("%y-%m-%d %H:%M")}, parts):
        days = sg.fold(pd.DataFrame(times).assign(load=np.arange(80.0)))
        assert days["date"].tolist() == hours[::4].tolist()


INDEXES = {
    "datetimes": lambda days: days,
    "date objects": lambda days: pd.Index(days.date),
    "text": lambda days: days.strftime("%d/%m/%Y"),
    "periods": lambda days: days.to_period("D"),
    "digits": lambda days: days.strftime("%Y%m%d").astype(int),
    "categories": lambda days: pd.CategoricalIndex(days.strftime("%F")),
    "one level of two": lambda days: pd.MultiIndex.from_product([["shop"], days.date]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_of_dates_orders_the_rows(kind):
    days = pd.date_range("2024-01-01", periods=40)
    history = rising(days).drop(columns="date").set_axis(INDEXES[kind](days))
    scenarios = sg.condition(history[::-1], {"date": "2024-01-31"})
    assert mean_demand(scenarios) == pytest.approx(130, abs=1)
    result = sg.backtest(newsvendor(), history[::-1], n=None, start=38)
    assert result.values["foresight"].tolist() == pytest.approx(history["demand"].tolist()[38:])


def test_a_parquet_file_keeps_an_unnamed_index_of_dates(tmp_path):
    days = pd.date_range("2024-01-01", periods=3)
    pd.DataFrame({"demand": [4, 5, 6]}, index=days).to_parquet(tmp_path / "days.parquet")
    assert sg.read_table(tmp_path / "days.parquet")["date"].tolist() == days.tolist()


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("row", range(60, 64))
def test_each_time_in_the_repeated_hour_sees_just_the_rows_before_it(row, as_text):
    times = pd.date_range("2024-10-25 20:00", periods=70, freq="30min", tz="Europe/Berlin")
    assert times[60:64].strftime("%H:%M").tolist() == ["02:00", "02:30"] * 2
    history = rising(times.astype(str) if as_text else times)
    given = {"date": history["date"][row]}
    scenarios = sg.condition(history, given)
    assert set(scenarios.values["date"]) == {given["date"]}
    assert mean_demand(scenarios) == pytest.approx(100 + row, abs=3)
    expected = sg.condition(history[:row], given).to_frame()
    pd.testing.assert_frame_equal(scenarios.to_frame(), expected)
    if row < 62:  # Without an offset it is the earlier of the two.
        local = sg.condition(history, {"date": f"{times[row]:%F %H:%M}"})
        pd.testing.assert_series_equal(local.values["demand"], expected["demand"])
    result = sg.backtest(newsvendor(), history[: row + 1], n=None, start=given["date"])
    assert result.values.index.tolist() == [given["date"]]
