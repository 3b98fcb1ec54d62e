"""`holidays=`, on histories in which the holidays' effects are known."""

import holidays
import numpy as np
import pandas as pd
import pytest
from test_condition import dated, moments, noise

import scengen_pyomo as sg

BAVARIA = pd.to_datetime(list(holidays.country_holidays("DE", "BY", years=range(2024, 2027))))


def bakery(holiday=40, eve=150, bridge=70):
    history = dated(880)
    days, one = history["date"], pd.Timedelta(days=1)
    level = np.select(
        [
            days.isin(BAVARIA),
            (days + one).isin(BAVARIA),
            (days - one).isin(BAVARIA) & (days.dt.day_of_week == 4),
        ],
        [holiday, eve, bridge],
        100,
    )
    return history.assign(sold=level * (1 + 0.04 * noise(880)))


@pytest.mark.parametrize(
    ("date", "expected"), [("2026-05-13", 150), ("2026-05-14", 40), ("2026-05-15", 70)]
)
def test_ascension_day_its_eve_and_its_bridge_day(date, expected):
    outlook = sg.condition(bakery(), {"date": date}, holidays="de-by")
    assert moments(outlook, "sold")[0] == pytest.approx(expected, abs=8)
    assert outlook.importance.index[0] == "holidays" and list(outlook.values) == ["date", "sold"]


@pytest.mark.parametrize(
    "given", [BAVARIA.strftime("%F").tolist(), holidays.country_holidays("DE", "BY")], ids=type
)
def test_a_shop_that_shuts_on_holidays(given):
    with pytest.warns(sg.Notice, match="same value in 'sold'"):
        outlook = sg.condition(bakery(holiday=0)[:270], {"date": "2024-10-03"}, holidays=given)
    assert not outlook.values["sold"].any()


def test_a_week_with_a_holiday_sells_less():
    days = bakery(holiday=0, eve=100, bridge=100).set_index("date")
    weeks = days.resample("W-MON", label="left", closed="left").sum()
    outlook = sg.condition(weeks, {"date": "2026-05-11"}, holidays="DE-BY")
    assert moments(outlook, "sold")[0] == pytest.approx(600, abs=25)


@pytest.mark.parametrize(
    ("given", "message"),
    [("Atlantis", "ISO code"), ("DE-XX", "no region 'XX'"), (["soon"], "'soon' cannot be read")],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(sg.ScengenError, match=message):
        sg.condition(bakery(), {"date": "2026-05-14"}, holidays=given)


def test_holidays_need_dates_and_a_past():
    with pytest.raises(sg.DataError, match="need the periods' dates"):
        sg.condition(pd.DataFrame({"x": noise(30), "y": range(30)}), {"x": 0}, holidays="US")
    with pytest.warns(sg.Notice, match="None of the holidays falls"):
        sg.condition(bakery()[:30], {"date": "2024-01-31"}, holidays=["2024-01-31"])


@pytest.mark.parametrize("peak", [0, 200, -90])
def test_a_yearly_peak_that_the_scenarios_miss_is_told_of(peak, recwarn):
    dates = pd.date_range("2022-01-01", "2024-02-13")
    valentine = (dates.month == 2) & (dates.day == 14)
    sold = 100 + np.random.default_rng(0).normal(0, 5, len(dates)) + peak * valentine
    sg.condition(pd.DataFrame({"date": dates, "roses": sold}), {"date": "2024-02-14"})
    told = [str(one.message) for one in recwarn if "14 February stood out" in str(one.message)]
    assert len(told) == bool(peak)
    assert all("--holidays 2022-02-14,2023-02-14,2024-02-14" in text for text in told)


def test_a_weekday_that_never_occurred_is_told_of():
    dates = pd.bdate_range("2024-01-01", "2024-03-01")
    history = pd.DataFrame({"date": dates, "sold": np.arange(len(dates)) % 7})
    with pytest.warns(sg.Notice, match="2024-03-03 is a Sunday, and the history has none"):
        sg.condition(history, {"date": "2024-03-03"})
