"""`backtest`: no foresight, the same decisions as by hand, and the command."""

import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import newsvendor, run

import scengen_pyomo as sg
from experiments import tomorrow, tomorrow_cases
from models import wind_offer
from scengen_pyomo.cli.main import backtest
from scengen_pyomo.data.table import Table

KNOWN = ["date", "heat"]
MODEL = """
import pyomo.environ as pyo
import scengen_pyomo as sg
def build(row):
    m = pyo.ConcreteModel()
    m.stock, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=m.stock + m.short >= row["demand"])
    m.cost = pyo.Objective(expr=m.stock + 4 * m.short)
    return m
problem = sg.Problem(build, ["stock"])
"""


def history(rows=70):
    heat, steps = np.random.default_rng(0).normal(size=(2, rows))
    dates = pd.date_range("2024-01-01", periods=rows).astype(str)
    return pd.DataFrame({"date": dates, "heat": heat, "demand": 90 + 9 * heat + 2 * steps.cumsum()})


def cost(stock, demand):
    return stock + 4 * np.maximum(demand - stock, 0)


@pytest.mark.parametrize("ahead", [1, 3])
def test_changing_the_future_changes_no_earlier_decision(ahead):
    days, changed = history(64 + ahead), history(64 + ahead)
    changed.loc[63:, "demand"] *= 1_000
    changed.loc[63 + ahead :, "heat"] += 50
    options = {"start": 61, "refit": 8, "ahead": ahead}
    first, second = (sg.backtest(newsvendor(), d, KNOWN, None, **options) for d in (days, changed))
    blind = 2 + ahead  # Those that are decided before row 63 has been seen.
    pd.testing.assert_frame_equal(first.decisions[:blind], second.decisions[:blind], rtol=1e-12)
    pd.testing.assert_frame_equal(first.values[:2], second.values[:2], rtol=1e-12)
    assert first.decisions["stock"].iloc[blind] != second.decisions["stock"].iloc[blind]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_values_are_those_of_the_steps_by_hand(sign):
    days, problem = history(), newsvendor(sign)
    result = sg.backtest(
        problem, days[::-1], KNOWN, 5, start="2024-03-09", refit=1, method="copula"
    )
    assert list(result.values.index) == ["2024-03-09", "2024-03-10"]
    outlook, came = sg.condition(days, days.loc[69, KNOWN]), days["demand"][69]
    stocks = [
        sg.solve(problem, sg.generate(outlook, 5)).decision["stock"],
        outlook.probabilities @ outlook.values["demand"],
        np.quantile(days["demand"][:69], 0.75, method="inverted_cdf"),
        came,
    ]
    assert list(result.values.iloc[-1]) == pytest.approx(sign * cost(np.array(stocks), came))
    saved = sign * (result.values["all rows"] - result.values["conditional"]).mean()
    assert result.saving == pytest.approx(saved)


def test_the_interval_allows_for_autocorrelation():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(40):
        gains = np.convolve(rng.normal(size=309), np.ones(10), "valid")
        values = pd.DataFrame({"conditional": 0.0, "all rows": gains, "foresight": -99.0})
        low, high = sg.Backtest(values, None, None, {}, _sign=1, _weights=np.ones(300)).interval
        covered += low < 0 < high
    assert covered >= 34  # Taken as independent, they would be covered about 19 times.


def test_infeasible_periods_new_labels_missing_cells_and_risk():
    days = history(46).assign(sky=["sun", "rain"] * 22 + ["snow"] * 2)
    days.loc[41, "heat"], days.loc[42, "demand"], days.loc[45, "demand"] = np.nan, np.nan, 999
    options = {"start": 40, "refit": 9, "missing": "fill", "risk": sg.CVaR(1, 0.9)}
    with pytest.warns(sg.Notice) as raised:
        result = sg.backtest(newsvendor(hard=True), days, [*KNOWN, "sky"], None, **options)
    said = " ".join(str(warning.message) for warning in raised)
    assert "unseen before the start: 'snow'" in said and "Skipped 1 period" in said
    assert len(result.values) == 5 and list(result.decisions) == ["stock"]
    assert list(result.values.iloc[-1]) == [np.inf] * 3 + [999] and np.isfinite(result.saving)
    assert "leaves out infeasible periods" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": ["date", "price"]}, "no column 'price'"),
        ({"start": 0.1}, "too short: it has 7 rows before the first decision"),
        ({"start": "2030-01-01"}, "leaves no period to decide"),
        ({"start": 1.5}, "start cannot be 1.5"),
        ({"data": history().iloc[[*range(70), 3]]}, "2024-01-04 is repeated"),
        ({"data": history().replace("2024-01-04", "?")}, r"Row 4 has '\?'"),
        ({"data": history().drop(columns="date"), "known": None}, "Nothing is known"),
        ({"method": "sddp"}, "SDDP is for a problem with later_stages"),
        ({"carry": {"opening": "stock"}}, "needs a first value"),
        ({"initial": {"opening": 0}}, "which carry does not"),
        ({"carry": {"opening": "stock"}, "initial": {"opening": 0}}, "does not read 'opening'"),
        ({"carry": {"opening": "stok"}, "initial": {"opening": 0}}, "Did you mean 'stock'"),
        ({"carry": {"opening": "stock"}, "initial": {"opening": 0}, "ahead": 2}, "ahead must be 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(sg.ScengenError, match=message):
        sg.backtest(**{"problem": newsvendor(), "data": history(), "known": KNOWN} | options)


@pytest.mark.slow
def test_the_command_writes_a_page_and_ranks_agree_with_it(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    history().assign(**{"<b>$x$": np.arange(70) % 5}).to_csv(tmp_path / "days.csv", index=False)
    command = ["backtest", str(tmp_path / "model.py"), str(tmp_path / "days.csv"), "--json"]
    command += ["--known", "date,heat", "--start", "95%", "--refit", "2", "--whole"]
    alone = CliRunner().invoke(backtest, [*command[1:], "-o", str(tmp_path / "page")])
    assert alone.exit_code == 0, alone.output
    result, values = json.loads(alone.stdout), pd.read_csv(tmp_path / "page" / "values.csv")
    assert result["periods"] == 4 and list(values["date"]) == list(history()["date"][66:])
    assert result["saving"] == pytest.approx((values["all rows"] - values["conditional"]).mean())
    page = (tmp_path / "page" / "index.html").read_text("utf-8")
    assert page.count("<img") == 3 and "<b>" not in page
    shared = run("mpiexec", "-n", 2, sys.executable, "-m", "scengen_pyomo", *command)
    assert shared.returncode == 0, shared.stderr
    assert json.loads(shared.stdout) == result


@pytest.mark.slow
def test_the_study_and_its_shortcut_for_the_wind_offer(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    forecast = rng.uniform(100, 900, 80 * 24)
    times = pd.date_range("2024-01-01", periods=len(forecast), freq="h")
    series = {"time": times, "forecast": forecast, "actual": forecast + rng.normal(0, 20, 80 * 24)}
    pd.DataFrame(series).to_csv(tmp_path / "wind_hourly.csv", index=False)
    case = tomorrow_cases.outside_cases(tmp_path)["wind"]
    rows, solved = (
        Table(case.frame[:7], np.full(7, 1 / 7)),
        replace(case, problem=wind_offer.problem),
    )
    with_battery = solved.regret(rows, 9)
    monkeypatch.setattr(wind_offer, "BATTERY_MW", 0)
    assert 0 < with_battery != solved.regret(rows, 9) == pytest.approx(case.regret(rows, 9))
    monkeypatch.setattr(tomorrow, "FITS", 1)
    methods = [*tomorrow.PEERS, tomorrow.OURS]
    setting = tomorrow.Setting(None, every=5)
    found = {method: tomorrow.walked(method, "wind", case, setting) for method in methods}
    found[tomorrow.TEN] = found[tomorrow.HOLIDAYS] = found[tomorrow.OURS]
    found[tomorrow.NOISE] = pd.DataFrame({tomorrow.OURS: [1.0], "all rows": [1.0]})
    assert tomorrow.summary({"wind": found})[0].loc["wind", tomorrow.OURS] < 0.15
