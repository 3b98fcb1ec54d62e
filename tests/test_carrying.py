"""Backtests that carry a state over, and those with several stages in a period."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from staged_models import stocking

import scengen_pyomo as sg
from scengen_pyomo.cli.main import backtest
from scengen_pyomo.model.loading import load_problem

MODEL = """
import pyomo.environ as pyo
import scengen_pyomo as sg
def build(row):
    m = pyo.ConcreteModel()
    m.buy, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.closing = pyo.Var(["milk"], bounds=(0, None))
    there = row["opening"]["milk"] + m.buy
    m.cover = pyo.Constraint(expr=m.closing["milk"] - m.short == there - row["demand"])
    m.cost = pyo.Objective(expr=m.buy + 4 * m.short - 0.5 * m.closing["milk"])
    return m
problem = sg.Problem(build, ["buy"])
"""


def days(columns):
    rng = np.random.default_rng(0)
    demand = pd.DataFrame(rng.uniform(10, 40, (44, len(columns))), columns=columns)
    return demand.assign(date=pd.date_range("2024-01-01", periods=44).astype(str))


@pytest.mark.slow
def test_each_policy_opens_with_what_it_left(tmp_path):
    (model := tmp_path / "model.py").write_text(MODEL)
    (history := days(["demand"])).to_csv(tmp_path / "days.csv", index=False)
    options = {"carry": {"opening": "closing"}, "initial": {"opening": {"milk": 60}}}
    result = sg.backtest(load_problem(model), history, n=None, start=38, **options)
    demand, opening = history["demand"][38:].to_numpy(), result.states.droplevel(1, axis=1)
    left = opening["conditional"] + result.decisions["buy"] - demand
    assert opening["conditional"].tolist() == pytest.approx([60, *left.clip(0)[:-1]])
    costs = result.decisions["buy"] + 4 * (-left).clip(0) - 0.5 * left.clip(0)
    assert result.values["conditional"].tolist() == pytest.approx(costs.tolist())
    # Foresight buys nothing that is left over.
    assert opening["foresight"][1:].tolist() == pytest.approx((60 - demand.cumsum()).clip(0)[:-1])
    assert not np.allclose(opening["point forecast"], opening["conditional"])
    flags = [
        "--whole",
        "--start",
        "38",
        "--carry",
        "opening=closing",
        "--initial",
        "opening[milk]=60",
        "--json",
        "-o",
    ]
    done = CliRunner().invoke(
        backtest, [str(model), str(tmp_path / "days.csv"), *flags, str(tmp_path)]
    )
    assert json.loads(done.stdout)["policies"]["conditional"]["mean"] == pytest.approx(costs.mean())
    assert (tmp_path / "states.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("n", [(3, 2), 4], ids=["tree", "sddp"])
def test_a_period_of_several_stages_is_followed_without_foresight(n):
    history = days(["demand[1]", "demand[2]"])
    changed = history.copy()
    changed.loc[43, "demand[2]"] += 15
    first, second = (sg.backtest(stocking(2), d, n=n, start=43) for d in (history, changed))
    assert first.decisions.equals(second.decisions)
    (made,), (last,) = first.decisions.to_dict("records"), history.tail(1).to_dict("records")
    left = made["stock[1]"] + made["make[2]"] - last["demand[2]"]
    cost = made["make[1]"] + made["make[2]"] + 0.5 * made["stock[1]"] + 4 * made["lost[1]"]
    assert first.values["conditional"].item() == pytest.approx(cost + max(0.5 * left, -4 * left))
    assert first.values["foresight"].item() == pytest.approx(last["demand[1]"] + last["demand[2]"])
