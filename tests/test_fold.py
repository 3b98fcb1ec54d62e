"""Series folded into days and weeks. A value tells its own wall-clock time, so each has a check."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scengen_pyomo as sg

pytestmark = pytest.mark.filterwarnings("ignore::scengen_pyomo.Notice")


def times(start, days, zone=None, step="h"):
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    return pd.date_range(start, end, freq=step, tz=zone, inclusive="left")


def load(moments):
    return np.asarray(100 * moments.day + moments.hour + moments.minute / 60)


def series(moments, spelling=None):
    written = moments.strftime(spelling) if spelling else moments
    return pd.DataFrame({"time": written, "load": load(moments)})


def check(days, start, count, steps=24):
    dates = pd.date_range(start, periods=count)
    assert list(days) == ["date", *(f"load[{step}]" for step in range(steps))]
    assert days["date"].tolist() == dates.tolist()
    expected = load(dates)[:, None] + np.arange(steps) * 24 / steps
    np.testing.assert_allclose(days.iloc[:, 1:].to_numpy(dtype=float), expected)


@pytest.mark.parametrize(
    "spelling",
    [
        *(None, "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"),
        *("%d/%m/%y %H:%M", "%Y%m%d:%H10", "%Y%m%d%H", "%a, %d %b %Y %H:%M:%S GMT"),
        "%d.%m.%Y %H:00 - %d.%m.%Y %H:59",
    ],
)
def test_times_in_any_spelling(spelling):
    check(sg.fold(series(times("2024-05-03", 3), spelling), "day"), "2024-05-03", 3)


CHANGES = [
    ("Europe/Berlin", "2023-03-25", "skips"),
    ("Europe/Berlin", "2023-10-28", "repeats"),
    ("Europe/London", "2024-03-27", "skips"),
    ("America/New_York", "2023-03-11", "skips"),
    ("America/New_York", "2023-11-04", "repeats"),
    ("Australia/Sydney", "2024-04-06", "repeats"),
]


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d %H:%M%z", "%Y-%m-%d %H:%M"])
@pytest.mark.parametrize(("step", "steps"), [("h", 24), ("30min", 48)])
@pytest.mark.parametrize(("zone", "start", "word"), CHANGES)
def test_days_of_23_and_25_hours(zone, start, word, step, steps, spelling):
    with pytest.warns(sg.Notice, match=f"clock change {word}"):
        days = sg.fold(series(times(start, 6, zone, step), spelling))
    check(days, start, 6, steps)


def test_the_repeated_hour_is_averaged():
    data = series(times("2023-10-28", 3, "Europe/Berlin"), "%Y-%m-%d %H:%M")
    data.loc[[26, 27], "load"] = 1.5, 4.5
    assert sg.fold(data)["load[2]"].tolist() == [2802, 3, 3002]


def test_an_empty_row_for_the_skipped_hour_is_filled():
    data = series(times("2023-03-25", 3))
    data.loc[26, "load"] = np.nan
    check(sg.fold(data), "2023-03-25", 3)


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("hours", ["from 0", "from 1", "straight through", "clock", "ending"])
def test_a_date_and_an_hour_apart(hours, start):
    moments = times(start, 3, "Europe/Berlin")
    data = pd.DataFrame({"date": moments.strftime("%d.%m.%Y"), "load": load(moments)})
    data["hour ending" if hours == "ending" else "hour"] = {
        "from 0": moments.hour,
        "from 1": moments.hour + 1,
        "straight through": data.groupby("date").cumcount() + 1,
        "clock": moments.strftime("%H:%M"),
        "ending": [f"{hour + 1:02}:00" for hour in moments.hour],
    }[hours]
    check(sg.fold(data), start, 3)


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
def test_settlement_periods_count_to_46_or_50(start):
    moments = times(start, 3, "Europe/London", "30min")
    data = pd.DataFrame({"SettlementDate": moments.strftime("%d-%b-%Y"), "load": load(moments)})
    data["SettlementPeriod"] = data.groupby("SettlementDate").cumcount() + 1
    check(sg.fold(data), start, 3, 48)


def test_a_time_in_parts_in_digits_or_as_the_index():
    at = times("2024-05-03", 2)
    for parts in (
        {"Year": at.year, "Month": at.month, "Day": at.day, "Hour": at.hour},
        {"YEAR": at.year, "DOY": at.day_of_year, "HR": at.hour},
        {"stamp": at.strftime("%Y%m%d").astype(int), "HH": at.hour + 1},
        {"timestamp": (at - pd.Timestamp(0)) // pd.Timedelta("1s")},
    ):
        check(sg.fold(pd.DataFrame(parts | {"load": load(at)})), "2024-05-03", 2)
    check(sg.fold(pd.Series(load(at), at, name="load")), "2024-05-03", 2)
    odd = pd.DataFrame({"d": at.date, "k": at.hour, "load": load(at)})
    check(sg.fold(odd, time=["d", "k"]), "2024-05-03", 2)


def test_utc_is_moved_to_the_days_of_a_zone():
    local = times("2023-03-25", 3, "Europe/Berlin")
    data = pd.DataFrame({"time": local.tz_convert("UTC"), "load": load(local)})
    check(sg.fold(data, zone="Europe/Berlin"), "2023-03-25", 3)
    assert sg.fold(data)["load[0]"].tolist() == [2501, 2601]


def test_part_periods_go_and_gaps_stay_missing():
    data = series(times("2024-05-01", 7)).iloc[5:-3].drop(index=[30, 31, *range(72, 96)])
    said = "part days of 2024-05-01 and 2024-05-07.*no row for 1 day.*Gaps of 2 steps in 1 day"
    with pytest.warns(sg.Notice, match=said):
        days = sg.fold(data)
    assert days["date"].dt.day.tolist() == [2, 3, 5, 6]
    assert days.columns[days.isna().any()].tolist() == ["load[6]", "load[7]"]
    assert days["load[8]"].tolist() == [208, 308, 508, 608]


def test_a_gap_at_two_on_an_ordinary_night_is_no_clock_change():
    days = sg.fold(series(times("2024-05-01", 3)).drop(index=26))
    assert days["load[2]"].isna().tolist() == [False, True, False]


@given(st.sets(st.integers(24, 95), max_size=20), st.randoms(use_true_random=False))
def test_folding_agrees_with_pandas_in_any_order_of_rows(absent, random):
    data = series(times("2024-05-01", 5)).drop(index=list(absent))
    at = data["time"].dt
    expected = data.assign(day=at.day, hour=at.hour).pivot(index="day", columns="hour")["load"]
    days = sg.fold(data.iloc[random.sample(range(len(data)), len(data))])
    np.testing.assert_array_equal(days.iloc[:, 1:], expected)


def test_weeks_start_on_monday():
    days = series(times("2024-05-01", 21, step="D"))
    weeks = sg.fold(days, "week")
    assert weeks["date"].dt.day.tolist() == [6, 13]
    assert weeks.iloc[0, 1:].tolist() == list(range(600, 1300, 100))
    working = sg.fold(days[days["time"].dt.day_of_week < 5], "week")
    pd.testing.assert_frame_equal(working, weeks.iloc[:, :6])


def test_columns_keep_their_kind_and_constant_ones_stay_single():
    at = times("2024-05-01", 2)
    data = pd.DataFrame({"time": at, "holiday": at.day == 1, "calls": at.hour, "lit": at.hour > 6})
    days = sg.fold(data.assign(id=range(48), **{"wind[north]": load(at)}))
    assert "id[0]" not in days
    assert days["holiday"].tolist() == [True, False]
    assert (days["calls[3]"].dtype.kind, days["lit[3]"].dtype.kind) == ("i", "b")
    assert days["wind[north,3]"].tolist() == [103, 203]


def test_a_longer_step_averages():
    days = sg.fold(series(times("2024-05-01", 2, step="15min")), step="12h")
    assert days.iloc[:, 1:].to_numpy().tolist() == [[105.875, 117.875], [205.875, 217.875]]


def test_rows_that_come_twice_count_once():
    data = series(times("2024-05-01", 3))
    with pytest.warns(sg.Notice, match="Dropped 24 rows that came twice"):
        check(sg.fold(pd.concat([data[:48], data[24:]])), "2024-05-01", 3)


HOURS = series(times("2024-05-01", 3), "%Y-%m-%d %H:%M")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (HOURS[["load"]], {}, "holds dates.*--time"),
        (HOURS[["time"]], {}, "no values"),
        (HOURS, {"time": "tme"}, "Did you mean 'time'"),
        (HOURS, {"period": "decade"}, "'day', 'week'"),
        (HOURS, {"step": "5h"}, "does not divide"),
        (HOURS, {"step": "30min"}, "a value every 1 hour"),
        (HOURS, {"step": "soon"}, "length of time"),
        (HOURS, {"zone": "Europe/Berlin"}, "no offset"),
        (HOURS.assign(time=HOURS["time"] + "Z"), {"zone": "Europe/Atlantis"}, "no time zone"),
        (HOURS[12:36], {}, "no whole day"),
        (HOURS.replace("2024-05-02 03:00", "2024-05-32 03:00"), {}, "Row 28 has '2024-05-32"),
        (pd.concat([HOURS, HOURS.assign(load=0)]), {}, "several series.*--pivot"),
    ],
)
def test_a_series_that_cannot_be_folded_names_the_cause(data, options, message):
    with pytest.raises(sg.ScengenError, match=message):
        sg.fold(data, **options)
