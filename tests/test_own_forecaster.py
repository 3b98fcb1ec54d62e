"""`backtest(forecaster=...)`, and the command's flags for forecasts and holidays."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import newsvendor
from test_backtest import KNOWN, MODEL, cost, history

import scengen_pyomo as sg
from scengen_pyomo.cli.main import main


def backtested(forecaster, **options):
    settings = {"start": 64, "refit": 10, "forecaster": forecaster} | options
    return sg.backtest(newsvendor(), history(), KNOWN, None, **settings)


@pytest.mark.parametrize("ahead", [1, 2])
def test_it_sees_only_the_past_and_its_decisions_are_its_own(ahead, tmp_path):
    days, calls = history(), []

    def last_five(past, given):
        calls.append((past["date"].iloc[-1], given))
        recent = past.tail(5).copy()
        past["demand"] = 0.0  # Its copy is its own.
        return recent

    result = backtested(last_five, ahead=ahead)
    rows = range(64, 70)
    assert calls == [(days["date"][row - ahead], days.loc[row, KNOWN].to_dict()) for row in rows]
    stock = days["demand"].rolling(5).quantile(0.75).shift(ahead)[64:]
    expected = cost(stock, days["demand"][64:])
    np.testing.assert_allclose(result.values["forecaster"], expected)
    plain = backtested(None, ahead=ahead)
    pd.testing.assert_frame_equal(result.values.drop(columns="forecaster"), plain.values)
    assert "Conditioning gave cheaper decisions than your forecaster" in repr(result)
    if ahead == 1:
        result.save(tmp_path)
        assert "your forecaster" in (tmp_path / "index.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "shape",
    [
        lambda truth: {"demand": truth},
        lambda truth: sg.ScenarioSet(pd.DataFrame({"demand": [0, truth]}), [0.6, 0.4]),
        lambda truth: pd.DataFrame({0.1: truth - 0.01, 0.9: truth + 0.01}, ["demand"]),
    ],
)
def test_a_better_forecaster_is_said_to_be(shape):
    truth = history().set_index("date")["demand"]
    result = backtested(lambda past, given: shape(truth[given["date"]]))
    assert result.table.loc["forecaster", "regret"] < 0.01
    assert "Your forecaster gave cheaper decisions" in repr(result)


@pytest.mark.parametrize(
    ("forecaster", "message"),
    [
        (lambda past, given: None, "In period 2024-03-05.*returned a NoneType"),
        (lambda past, given: past[["heat"]], "lack 'demand'"),
        (lambda past, given: {"demand": np.nan}, "missing|empty"),
        (lambda past, given: {"demand": "high"}, "must be numbers"),
        ("AutoETS", "must be a function"),
    ],
)
def test_mistakes_are_named(forecaster, message):
    with pytest.raises(sg.ScengenError, match=message):
        backtested(forecaster)


def days_after(past, count, **columns):
    dates = pd.date_range(past["date"].iloc[-1], periods=count + 1)[1:]
    return pd.DataFrame({"ds": dates, **columns})


def stocks(forecaster, days=None, problem=None, **options):
    """What the forecaster's decision stocks on a last day without demand, which is its cost."""
    days = history(30) if days is None else days
    days.iloc[-1, 2:] = 0
    settings = {"start": 28, "forecaster": forecaster} | options
    result = sg.backtest(problem or newsvendor(), days, KNOWN, None, **settings)
    return result.values["forecaster"].iloc[-1]


@pytest.mark.parametrize(
    "forecaster",
    [
        lambda past, _: pd.DataFrame({"quantile": [0.01, 0.75, 0.99], "demand": [10, 50, 200]}),
        lambda past, _: pd.DataFrame({"demand": [30], "demand_q25": 20, "demand_q75": 50}),
        lambda past, _: days_after(past, 3, demand=[9, 50, 99]),
        lambda past, _: days_after(past, 3, demand=[9, 50, 99]).set_index("ds"),
        lambda past, _: days_after(past, 3, P25=5, P75=[9, 50, 99], cutoff=past["date"].iloc[-1]),
        lambda past, _: sg.ScenarioSet(days_after(past, 3, demand=[9, 50, 99])),
        lambda past, _: pd.DataFrame({"probability": [0.9, 0.1], "demand": [50, 200]}),
    ],
)
def test_levels_and_dates_in_its_table_are_read(forecaster):
    assert stocks(forecaster, ahead=2) == pytest.approx(50)


@pytest.mark.parametrize("columns", [{"demand": 50}, {"P10": 5, "P90": 50}])
def test_a_forecast_for_another_day_is_refused(columns):
    with pytest.raises(sg.DataError, match=r"In period 2024-01-29.*is dated '2024-01-28"):
        stocks(lambda past, _: days_after(past, 1, **columns), ahead=2)


def test_quantiles_at_several_times_fill_a_family():
    days = history(30).rename(columns={"demand": "load[0]"}).assign(**{"load[1]": np.arange(30.0)})
    plain = newsvendor()
    problem = sg.Problem(lambda row: plain.build({"demand": row["load[1]"]}), ["stock"])

    def forecaster(past, _):
        return days_after(past, 4, P25=5, P75=[9, 20, 50, 99])

    assert stocks(forecaster, days, problem, ahead=2) == pytest.approx(50)


def test_holidays_reach_the_backtest():
    days = history(90)
    shut = days["date"][[9, 24, 33, 50, 68, 88]].tolist()
    days.loc[days["date"].isin(shut), "demand"] = 0
    result = sg.backtest(newsvendor(), days, KNOWN, None, start=87, refit=5, holidays=shut)
    assert (result.decisions["stock"] > 0).tolist() == [True, False, True]


@pytest.fixture
def scengen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    return lambda line: CliRunner().invoke(main, line.split())


def test_the_command_takes_quantiles(scengen, tmp_path):
    (tmp_path / "q.csv").write_text("item,0.25,0.5,0.75\ndemand,90,100,112\nother,1,2,4\n")
    history().assign(other=lambda days: days["demand"]).to_csv("errors.csv", index=False)
    done = scengen("solve model.py q.csv --quantiles --dependence independent --json")
    assert json.loads(done.stdout)["decision"]["stock"] == pytest.approx(112), done.stderr
    done = scengen("generate q.csv --quantiles --dependence errors.csv -n 40 --method sampling")
    assert pd.read_csv(io.StringIO(done.stdout)).corr().loc["demand", "other"] > 0.9
    assert "There is no file" in scengen("generate q.csv -n 3 --quantiles --dependence x").stderr
    (tmp_path / "p.csv").write_text("item,P10,P90\na,1,3\nb,2,5\nc,2,9\n")
    assert "add --quantiles" in scengen("generate p.csv -n 2 --method sampling").stderr


@pytest.mark.parametrize("header", ["", "day\n"])
def test_the_command_takes_holidays_and_a_forecaster(scengen, tmp_path, header):
    days = history(90)
    shut = days["date"][[9, 24, 33, 50, 68, 88]].tolist()
    days.assign(demand=days["demand"] * ~days["date"].isin(shut)).to_csv("days.csv", index=False)
    (tmp_path / "shut.csv").write_text(header + "\n".join(shut))
    (tmp_path / "own.py").write_text("def forecaster(past, given): return past.tail(9)")
    flags = "model.py days.csv --holidays shut.csv --json"
    done = scengen(f"solve {flags} --given date={shut[-1]}")
    assert json.loads(done.stdout)["decision"]["stock"] == 0, done.stderr
    done = scengen(f"backtest {flags} --start 88 --whole --forecaster own.py")
    found = json.loads(done.stdout)
    assert found["settings"]["holidays"] == "6 dates"
    assert found["policies"]["forecaster"]["saving"] > 20
