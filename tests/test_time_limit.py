"""What a solve returns when it is stopped early. How soon it does so is in the benchmarks."""

import signal
import time

import numpy as np
import pandas as pd
import pytest
from helpers import demands, newsvendor, newsvendor_costs, random_problem, random_rows, scengen

import scengen_pyomo as sg
from scengen_pyomo.algorithms import time_limit
from scengen_pyomo.algorithms.bounds import OutOfTime
from scengen_pyomo.algorithms.lshaped.master import Master
from scengen_pyomo.algorithms.solution import Settings
from scengen_pyomo.lp.simplex import sweep
from scengen_pyomo.program.stochastic_program import StochasticProgram
from scengen_pyomo.support.clock import Clock
from scengen_pyomo.support.parallel import ALONE

DATA = demands(2000)
BEST = newsvendor_costs(DATA["demand"], DATA["demand"]).mean(axis=0).min()


def true_cost(solution):
    return newsvendor_costs([solution.decision["stock"]], DATA["demand"]).mean()


def slow(sign=1, then=lambda: None):
    def build(row):
        time.sleep(0.01)
        then()
        return newsvendor(sign).build({"demand": float(row["demand"])})

    return sg.Problem(build, ["stock"])


@pytest.mark.parametrize(
    ("method", "sign", "compilation"),
    [("auto", 1, "auto"), ("ef", -1, "auto"), ("ph", 1, "auto"), ("auto", -1, "off")],
)
def test_rows_that_cannot_all_be_built_give_a_sound_decision_and_an_estimate(
    method, sign, compilation
):
    sg.solve(newsvendor(), DATA.head(50), method)  # The solvers are loaded first.
    problem = sg.Problem(slow(sign).build, ["stock"], compilation=compilation)
    with pytest.warns(sg.Notice, match="only .* of 2,000 rows.*an estimate"):
        found = sg.solve(problem, DATA, method, time_limit=1)
    assert found.status == "time limit" and 0 < found.estimated_from < len(DATA)
    assert found.bound == -sign * np.inf and "an estimate, from" in repr(found)
    assert true_cost(found) < 1.5 * BEST  # To stock nothing costs more than twice as much.


@pytest.mark.slow
def test_ctrl_c_while_building_gives_the_decision_of_the_rows_built(monkeypatch):
    builds = []

    def interrupt():
        builds.append(1)
        if len(builds) == 5:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(time_limit, "_ROUND_SECONDS", 0.2)
    found = sg.solve(slow(then=interrupt), DATA, "auto")
    assert found.status == "interrupted" and found.estimated_from < 200
    assert true_cost(found) < 1.5 * BEST


@pytest.mark.parametrize("method", ["lshaped", "auto"])
@pytest.mark.parametrize("failure", [sg.SolveError("HiGHS stopped."), MemoryError()])
def test_a_later_failure_keeps_the_decision(method, failure, monkeypatch):
    def fail(*args):
        raise failure

    monkeypatch.setattr(Master, "solve", fail)
    found = sg.solve(newsvendor(), demands(30_000), method)
    costs = newsvendor_costs([found.decision["stock"]], demands(30_000)["demand"])
    assert found.objective == pytest.approx(costs.mean())
    assert found.status == ("optimal" if method == "auto" else "stalled")


def test_any_leading_part_of_the_sample_stands_for_weighted_rows():
    weights = np.where(DATA["demand"] > 40, 20.0, 1.0)
    program = StochasticProgram.of(newsvendor(), DATA, weights / weights.sum())
    sample, mean = time_limit._Sample(program), np.average(DATA["demand"], weights=weights)
    for count, error in (300, 0.06), (1000, 0.02), (2000, 1e-12):
        part = sample.leading(count)
        assert part.probabilities @ part.frame["demand"] == pytest.approx(mean, rel=error)
    assert DATA["demand"].max() in sample.leading(2).frame["demand"].tolist()


def test_a_candidate_that_fails_in_a_row_is_not_returned():
    data, calls = pd.DataFrame({"demand": [5.0, 50.0]}), []
    program = StochasticProgram.of(newsvendor(hard=True), data)

    def method(part, settings):
        calls.append(settings.patient)
        if not settings.patient:
            raise OutOfTime(np.array([5.0]))
        return sg.solve(part.problem, part.frame)

    found = time_limit.in_time(
        method, program, Settings(None, 0, Clock(60), {}), ALONE, evaluates=True
    )
    assert calls == [False, True] and found.decision == {"stock": 50}


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--auto"], ["-n", "5"]])
def test_the_command_marks_what_it_had_no_time_for(flags, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time\nimport scengen_pyomo as sg\nfrom models.standby import problem as quick\n"
        "def build(row):\n    time.sleep(0.1)\n"
        "    return quick.build({name: int(cell) for name, cell in row.items()})\n"
        "problem = sg.Problem(build, quick.first_stage)\n"
    )
    data = "models/data/cancelled_flights.csv"
    result = scengen("solve", tmp_path / "slow.py", data, "--time-limit", 2, *flags)
    assert result.returncode == 0 and "Decision" in result.stdout
    assert "On all" not in result.stdout and "scengen evaluate" in result.stderr


@pytest.mark.parametrize("seed", range(4))
def test_highs_stands_in_for_a_kernel_that_there_is_no_time_to_compile(seed, monkeypatch):
    problem, rows = random_problem(seed, True, True, 1), random_rows(8, seed)
    decisions = [dict.fromkeys(["x[0]", "x[1]", "x[2]"], x) for x in (0, 1, 1.5, 2, 4)]
    linear = random_problem(seed, True, False, -1)
    usual = sg.outcomes(problem, decisions, rows), sg.solve(linear, rows, "lshaped").objective
    monkeypatch.setattr(sweep, "is_worth_the_wait", lambda *_: False)
    assert sg.outcomes(problem, decisions, rows) == pytest.approx(usual[0])
    assert sg.solve(linear, rows, "lshaped").objective == pytest.approx(usual[1], rel=2e-4)
