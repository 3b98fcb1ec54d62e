"""The L-shaped method and "auto", held to the extensive form and to brute force."""

import itertools
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import ROOT, demands, newsvendor, random_problem, random_rows, run
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import scengen_pyomo as sg
from models import server_location

SEEDED = settings(
    max_examples=25, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
RISKS = st.sampled_from([None, sg.CVaR(0.7, 0.8)])


def weighted(count, seed):
    shares = np.random.default_rng(seed).uniform(0.1, 1, count)
    return sg.ScenarioSet(random_rows(count, seed), shares / shares.sum())


def true_objective(problem, decision, scenarios, risk):
    found = sg.evaluate(problem, decision, scenarios, cvar_level=risk.level if risk else 0.9)
    return found.mean + (risk.weight * found.cvar if risk else 0)


def assert_solves(problem, scenarios, method, risk, sign=1):
    try:
        best = sg.solve(problem, scenarios, risk=risk).objective
    except sg.SolveError:
        with pytest.raises(sg.SolveError, match="infeasible"):
            sg.solve(problem, scenarios, method, risk=risk)
        return
    found = sg.solve(problem, scenarios, method, risk=risk, gap=1e-6)
    assert found.status == "optimal" and found.objective == pytest.approx(best, rel=3e-6)
    assert (sign * found.history["bound"] <= sign * best + 1e-6 * abs(best)).all()
    truth = true_objective(problem, found.decision, scenarios, risk)
    assert found.objective == pytest.approx(truth, rel=1e-8)


@pytest.mark.slow
@SEEDED
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, -1]), RISKS)
def test_cuts_reach_the_extensive_forms_optimum(seed, integer_first, sign, risk):
    problem = random_problem(seed, integer_first, False, sign)
    assert_solves(problem, weighted(40, seed), "lshaped", risk, sign)


def binary_first(seed):
    plain = random_problem(seed, True, True, 1)

    def build(row):
        m = plain.build(row)
        m.x.setub(1)
        m.pick = pyo.Constraint(expr=(1 + row["c"] / 9) * sum(m.x.values()) <= 2.9)
        m.cost.expr += row["b"] * m.x[0]
        return m

    return sg.Problem(build, ["x"])


@pytest.mark.slow
@settings(SEEDED, max_examples=12)
@given(st.integers(0, 10**6), RISKS)
def test_integer_recourse_under_a_binary_first_stage_meets_brute_force(seed, risk):
    problem, rows = binary_first(seed), weighted(25, seed)
    choices = [{f"x[{j}]": x[j] for j in range(3)} for x in itertools.product([0, 1], repeat=3)]
    best = min(true_objective(problem, choice, rows, risk) for choice in choices)
    if best == np.inf:
        with pytest.raises(sg.SolveError, match="infeasible"):
            sg.solve(problem, rows, "lshaped", risk=risk)
    else:
        found = sg.solve(problem, rows, "lshaped", risk=risk, gap=0)
        assert found.objective == pytest.approx(best) and found.bound == pytest.approx(best)


@pytest.mark.parametrize(("first", "second"), [*itertools.product([False, True], repeat=2)])
def test_auto_takes_every_kind_of_model(first, second, monkeypatch):
    # These rows would go straight to the extensive form.
    monkeypatch.setattr("scengen_pyomo.algorithms.portfolio._QUICK_SECONDS", 0)
    for seed, risk in ((3, None), (5, sg.CVaR(0.7, 0.8))):
        assert_solves(
            random_problem(seed, first, second, 1),
            weighted(8 if second else 24, seed),
            "auto",
            risk,
        )


def test_auto_takes_a_model_that_is_not_linear_and_lshaped_refuses_it():
    def build(row):
        m = newsvendor().build(row)
        m.cost.expr = m.stock + m.short**2
        return m

    problem = sg.Problem(build, ["stock"])
    assert_solves(problem, demands(14), "auto", None)
    with pytest.raises(sg.ModelError, match=r"linear model.*auto"):
        sg.solve(problem, demands(14), "lshaped")
    with pytest.raises(sg.ModelError, match=r"'x\[0\]' is not binary.*auto"):
        sg.solve(random_problem(0, True, True, 1), random_rows(5, 0), "lshaped")


@pytest.mark.parametrize("sign", [1, -1])
def test_feasibility_cuts_find_the_largest_of_many_demands(sign):
    data = demands(5000)
    found = sg.solve(newsvendor(sign, hard=True), data, "lshaped")
    assert found.decision["stock"] == pytest.approx(data["demand"].max())


def test_many_rows_give_the_newsvendors_quantile_and_the_run_repeats():
    data = demands(20_000)
    found, again = (sg.solve(newsvendor(), data, "auto", gap=1e-9) for _ in range(2))
    assert found.decision["stock"] == pytest.approx(data["demand"].quantile(0.75), abs=0.02)
    assert found.history.drop(columns="seconds").equals(again.history.drop(columns="seconds"))


def test_rows_whose_models_differ_in_shape():
    def build(row):
        m = newsvendor().build(row)
        if row["demand"] > 40:
            m.rush = pyo.Constraint(expr=m.short <= 30)
        return m

    assert_solves(sg.Problem(build, ["stock"]), demands(60), "lshaped", None)


@pytest.mark.parametrize("whole", [False, True])
def test_no_decision_and_no_end_are_explained(whole):
    def build(row):
        m = newsvendor(hard=True, whole=whole).build(row)
        m.room = pyo.Constraint(expr=m.stock * row["way"] <= 90)
        m.cost.expr *= row["way"]
        return m

    problem, data = sg.Problem(build, ["stock"]), demands(300)
    with pytest.raises(sg.SolveError, match=r"infeasible.*'room'"):
        sg.solve(problem, data.assign(way=1), "lshaped")
    with pytest.raises(sg.SolveError, match=r"unbounded.*'stock'"):
        sg.solve(problem, data.assign(way=-1), "lshaped")


def test_a_few_rows_may_be_unbounded_where_all_are_not():
    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.loss = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals)
        m.crash = pyo.Constraint(expr=m.loss >= row["crash"] * (m.x - 500))
        m.cost = pyo.Objective(expr=m.loss - m.x + row["noise"])
        return m

    data = pd.DataFrame({"crash": [2000.0] + [0] * 999, "noise": np.linspace(-1, 1, 1000)})
    assert sg.solve(sg.Problem(build, ["x"]), data, "lshaped").objective == pytest.approx(-500)


def test_a_spent_limit_still_gives_a_decision_with_its_true_value():
    servers = server_location.instance()
    problem, data = servers.problem(), servers.history(60)
    with pytest.warns(sg.Notice, match="time limit"):
        found = sg.solve(problem, data, "auto", time_limit=1e-3)
    assert found.status == "time limit" and found.bound <= found.objective
    assert found.objective == pytest.approx(sg.evaluate(problem, found.decision, data).mean)


SCRIPT = f"""
import json, sys
sys.path[:0] = [{str(ROOT)!r}, {str(ROOT / "tests")!r}]
import scengen_pyomo as sg
from helpers import *
"""


@pytest.mark.slow
def test_ranks_give_the_answer_of_one_process(tmp_path):
    (tmp_path / "script.py").write_text(
        SCRIPT
        + """
import os
from models import server_location
servers, found = server_location.instance(), []
for problem, data in ((random_problem(3, False, False, 1), random_rows(900, 3)),
                      (servers.problem(), servers.history(30))):
    solution = sg.solve(problem, data, "lshaped", risk=sg.CVaR())
    found.append([solution.objective, solution.bound, solution.decision, len(solution.history)])
if os.environ.get("PMI_RANK", "2") == "2":
    print(json.dumps(found))
"""
    )
    alone = run(sys.executable, tmp_path / "script.py")
    shared = run("mpiexec", "-n", 3, sys.executable, tmp_path / "script.py")
    assert shared.returncode == 0, shared.stderr
    assert json.loads(shared.stdout) == json.loads(alone.stdout)


@pytest.mark.slow
def test_ctrl_c_returns_the_best_decision_so_far():
    script = (
        SCRIPT
        + """
import signal, threading
from test_wrong_answers import market_split
signal.signal(signal.SIGINT, signal.default_int_handler)
def announce():
    while signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        threading.Event().wait(0.05)
    threading.Event().wait(1)
    print(flush=True)
threading.Thread(target=announce).start()
problem, data = market_split(1), pd.DataFrame({"d": np.arange(100.0, 130)})
found = sg.solve(problem, data, "auto", gap=0)
truth = sg.evaluate(problem, found.decision, data).mean
print(json.dumps([found.status, found.objective, truth, found.bound]))
"""
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        status, objective, truth, bound = json.loads(process.communicate(timeout=120)[0])
    assert status == "interrupted" and objective == pytest.approx(truth) and bound <= 114.5 + 1e-6


def trucks(first_stage):
    """Each order goes whole on one truck, which the relaxation does not know."""

    def build(row):
        m = pyo.ConcreteModel()
        m.hire = pyo.Var(range(14), within=first_stage)
        m.takes = pyo.Var(range(14), within=pyo.Binary)
        m.once = pyo.Constraint(expr=sum(m.takes.values()) == 1)
        m.fits = pyo.Constraint(
            range(14), rule=lambda m, k: row["size"] * m.takes[k] <= 10 * m.hire[k]
        )
        m.cost = pyo.Objective(expr=sum((10 + k) * m.hire[k] for k in range(14)))
        return m

    return sg.Problem(build, ["hire"])


def test_an_order_that_fits_no_truck_is_found_without_trying_every_fleet():
    orders = pd.DataFrame({"size": np.append(np.linspace(2, 8, 40), 16)})
    with pytest.raises(sg.SolveError, match=r"infeasible.*scenario 41"):
        sg.solve(trucks(pyo.Binary), orders, "lshaped")


def test_a_spent_limit_gives_a_decision_where_few_hold_in_every_row():
    problem, orders = trucks(pyo.UnitInterval), pd.DataFrame({"size": np.linspace(2, 9, 60)})
    found = sg.solve(problem, orders, "auto", time_limit=1e-3)
    assert max(found.decision.values()) >= 0.9 - 1e-6 and found.bound <= 9 + 1e-6
    assert found.objective == pytest.approx(sg.evaluate(problem, found.decision, orders).mean)
