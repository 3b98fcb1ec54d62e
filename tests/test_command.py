"""The command, run as a user runs it."""

import io
import json
import os
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import BIN, FARMER, STANDBY, flights, run, scengen

import scengen_pyomo as sg
from scengen_pyomo.cli.main import main

STOCK = """
import pyomo.environ as pyo
import scengen_pyomo as sg

def build(row):
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(bounds=(0, None))
    m.short = pyo.Var(bounds=(0, 15))
    m.room = pyo.Constraint(expr=m.stock <= 60)
    m.cover = pyo.Constraint(expr=m.stock + m.short >= row["demand"])
    m.cost = pyo.Objective(expr=m.stock + 3 * m.short)
    return m

problem = sg.Problem(build, ["stock"])
"""
# The same as SMPS files and as a driver's module. On these demands the optimum is 30, at 37.5.
FILES = {
    "stock.py": STOCK,
    "days.csv": "date,demand\n2024-01-01,10\n2024-01-02,40\n2024-01-03,30\n2024-01-04,20\n",
    "plan.csv": "stock = 12\n",
    "stock.cor": "NAME s\nROWS\n N cost\n L room\n G cover\nCOLUMNS\n stock cost 1 room 1\n"
    " stock cover 1\n short cost 3 cover 1\nRHS\n rhs room 60 cover 1\nENDATA\n",
    "stock.tim": "TIME s\nPERIODS\n stock room one\n short cover two\nENDATA\n",
    "stock.sto": "STOCH s\nINDEP DISCRETE\n"
    + "".join(f" rhs cover {demand} two 0.25\n" for demand in (10, 20, 30, 40))
    + "ENDATA\n",
    "module.py": STOCK.partition("problem =")[0]
    + """
from mpisppy.utils import sputils

def scenario_creator(name):
    m = build({"demand": 10 + 10 * int(name[4:])})
    sputils.attach_root_node(m, m.stock, [m.stock])
    return m

def scenario_names_creator(count, start=None):
    return [f"scen{i}" for i in range(count)]

def inparser_adder(cfg):
    cfg.num_scens_required()

def kw_creator(cfg):
    return {}
""",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def command(*arguments):
    """In this process, which spares the seconds that the imports take."""
    return CliRunner().invoke(main, list(map(str, arguments)))


def answer(*arguments):
    done = command(*arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def test_help_loads_nothing_heavy():
    done = run(sys.executable, "-X", "importtime", "-m", "scengen_pyomo", "solve", "--help")
    loaded = {
        line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()
    }
    assert "--target-gap" in done.stdout and not loaded & {"pyomo", "numba", "pandas"}


@pytest.mark.slow
def test_generate_equals_the_library_and_sets_dates_aside():
    done = scengen("generate", "-", "-n", 6, "--seed", 3, stdin=STANDBY[1].read_text())
    expected = sg.generate(flights(), 6, seed=3).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), expected)
    assert "Note: Set aside 'date'" in done.stderr


@pytest.mark.slow
def test_a_saved_set_is_solved_with_its_probabilities(tmp_path):
    pin = ("--pin", "date=2013-02-08")
    assert not scengen("generate", STANDBY[1], "-n", 5, *pin, "-o", "s.xlsx", cwd=tmp_path).stdout
    saved = sg.read_table(tmp_path / "s.xlsx")
    assert saved.iloc[-1].tolist() == pytest.approx([*flights().loc[38], 1 / 365])
    result = json.loads(scengen("solve", STANDBY[0], "s.xlsx", "--json", cwd=tmp_path).stdout)
    assert result["expected_on_data"] == pytest.approx(result["objective"])
    assert [path.name for path in tmp_path.iterdir()] == ["s.xlsx"]


def test_a_model_may_print_and_may_read_a_date(tmp_path):
    (tmp_path / "model.py").write_text(
        FARMER[0].read_text()
        + """
print("noise")
problem = sg.Problem(lambda row: (row["date"], build(row))[1], ["acres"])
"""
    )
    data = pd.read_csv(FARMER[1]).assign(date=["2020-01-01", "2021-01-01", "2022-01-01"])
    done = scengen("solve", tmp_path / "model.py", "-", "--json", stdin=data.to_csv())
    assert json.loads(done.stdout)["objective"] == pytest.approx(-108_390)
    assert "unnamed" in done.stderr and "'date' (dates)" not in done.stderr


@pytest.mark.slow
def test_risk_aversion_shortens_the_tail():
    neutral, averse = (
        answer("solve", *STANDBY, "-n", 10, *flags) for flags in ((), ("--cvar-weight", 1))
    )
    assert averse["cvar_on_data"] < neutral["cvar_on_data"]
    assert averse["expected_on_data"] > neutral["expected_on_data"]


@pytest.mark.parametrize("file", ["saved.csv", "saved.json"])
def test_a_saved_decision_is_valued_alike(file, folder):
    solved = answer("solve", *FARMER, "-o", file, "--report", "sold[wheat],feed")
    valued = answer("evaluate", *FARMER, file, "--report", "sold[wheat]", "--report", "feed")
    assert valued.items() <= solved.items() and valued["first_stage_cost"] == pytest.approx(108_900)
    assert valued["report"]["sold[wheat]"]["mean"] == pytest.approx(225)


def test_a_typed_decision_is_explained_row_by_row(folder):
    done = command(
        "evaluate", "stock.py", "days.csv", "plan.csv", "--report", "short,cover", "-o", "r.csv"
    )
    assert "in 2 rows, by up to 13 at row 2" in done.stdout
    assert "mean 4, from 0 to 8, not 0 in 1 of 2 rows" in done.stdout
    assert pd.read_csv("r.csv").fillna(-1).to_dict("list") == {
        "row": [1, 2, 3, 4],
        "date": [f"2024-01-0{day}" for day in range(1, 5)],
        "objective": [12, -1, -1, 36],
        "short": [0, -1, -1, 8],
        "cover": [0, -1, -1, 3],
        "feasible": [True, False, False, True],
        "breaks cover": [0, 13, 3, 0],
    }
    (folder / "plan.csv").write_text('{"stock": 61}')
    assert answer("evaluate", "stock.py", "days.csv", "plan.csv")["violations"] == {
        "room": {"rows": 4, "largest": 1, "largest_at_row": 1, "first_stage": True}
    }


def test_a_large_decision_and_report_print_in_short(folder):
    wide = STOCK.replace("    return m", "    m.x = pyo.Var(range(500))\n    return m")
    (folder / "wide.py").write_text(wide.replace('["stock"]', '["stock", "x"]'))
    (folder / "plan.csv").write_text(
        "stock,30\n" + "".join(f"x[{i}],{int(i < 40)}\n" for i in range(500))
    )
    text = command("evaluate", "wide.py", "days.csv", "plan.csv", "--report", "x").stdout
    assert "11 more, and 460 at 0" in text and "10 more, and 460 never other than 0" in text


@pytest.mark.slow
def test_options_reach_the_solver_and_the_model_is_written(folder):
    flags = ("--solver-log", "--solver-option", "solver=ipm", "--solver-option", "presolve=off")
    done = scengen("solve", *FARMER, *flags, "--write-model", "ef.lp", "--json")
    assert json.loads(done.stdout)["objective"] == pytest.approx(-108_390)
    assert "IPM" in done.stderr and "scen2.sold(beets)" in (folder / "ef.lp").read_text()


@pytest.mark.parametrize("route", ["--auto", "--lshaped"])
def test_stepwise_routes(route, folder):
    found = answer("solve", *FARMER, route, "--time-limit", 100)
    assert [found["objective"], found["expected_on_data"]] == pytest.approx([-108_390] * 2, 1e-4)
    assert found["cvar_on_data"] is not None and "iterations" in found


def test_ctrl_c_while_valuing_still_gives_the_decision(folder):
    stop = """import os, signal
def build(row):
    if os.path.exists("saved.json"):
        signal.raise_signal(signal.SIGINT)"""
    (folder / "stock.py").write_text(STOCK.replace("def build(row):", stop))
    flags = "--auto", "--compilation", "off"  # Otherwise no row would be built again.
    found = answer("solve", "stock.py", "days.csv", *flags, "-o", "saved.json")
    assert found["decision"] == json.loads((folder / "saved.json").read_text())["decision"]
    assert found["expected_on_data"] == pytest.approx(37.5, 1e-4) and found["cvar_on_data"] is None


@pytest.mark.parametrize("model", [["stock.cor"], ["module.py", "--module-args", "--num-scens 4"]])
def test_models_that_bring_their_scenarios(model, folder):
    solved = answer("solve", *model, "-o", "saved.csv")
    assert (solved["objective"], solved["decision"]) == (pytest.approx(37.5), {"stock": 30})
    assert answer("evaluate", *model, "saved.csv")["expected_on_data"] == pytest.approx(37.5)
    assert command("generate", *model, "-n", 2, "-o", "few.csv").exit_code == 0
    assert answer("solve", *model, "few.csv")["scenarios"] == 2
    flags = ("--sizes", 2, "--sets", 2, "--pool", 3, "--methods", "sampling", "--folds")
    assert "37.5" in command("compare", *model, *flags).stdout


def test_a_tree_is_followed_without_foresight(folder):
    staged = STOCK.replace("m.stock + m.short", "m.stock + m.more + m.short")
    staged = staged.replace("    m.room", "    m.more = pyo.Var(bounds=(0, None))\n    m.room")
    staged = staged.replace("3 * m.short", "1.5 * m.more + 3 * m.short")
    (folder / "staged.py").write_text(
        staged.replace('["stock"]', '["stock"], later_stages=[sg.Stage(["day"], ["more"])]')
    )
    pd.DataFrame({"day": range(1, 41), "demand": np.repeat([10, 20, 30, 40], 10)}).to_csv(
        "d.csv", index=False
    )
    found = answer("solve", "staged.py", "d.csv", "-n", "4,1", "--report", "more")
    assert found["foresight"] == pytest.approx(25) and found["scenarios"] == 4
    assert found["simulated"] == found["expected_on_data"] >= 31.25 - 1e-6
    assert command("generate", "d.csv", "--model", "staged.py", "-n", "2,2").stdout.startswith(
        "day,"
    )
    assert "perfect information" in command("evaluate", "staged.py", "d.csv", "plan.csv").stderr


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists(BIN / "mpiexec"), reason="needs MPI")
def test_ranks_share_a_solve_and_its_report(folder):
    arguments = ("solve", "stock.cor", "--lshaped", "--report", "short,cover", "--json")
    done = run("mpiexec", "-n", 2, sys.executable, "-m", "scengen_pyomo", *arguments)
    assert json.loads(done.stdout)["report"]["short"]["mean"] == pytest.approx(2.5, 1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("generate", "absent.csv", "-n", 2), "Cannot read absent.csv"),
        (("generate", FARMER[1], "-n", 0), "at least 1"),
        (("generate", FARMER[1], "-n", 2, "-o", "no/s.csv"), "does not exist"),
        (("generate", FARMER[1], "-n", 2, "--pin", 9), "from 1 to 3"),
        (("solve", FARMER[1], FARMER[1]), "Running the model file"),
        (("solve", FARMER[0], STANDBY[1]), "column 'wheat'"),
        (("solve", *FARMER, "--rho", 1), "Add --ph"),
        (("solve", *FARMER, "-n", 2, "--target-gap", "1%"), "cannot be combined with -n"),
        (("compare", *FARMER, "--sizes", "2,x"), "whole number"),
        (("solve", "stock.py"), "needs a table"),
        (("solve", "stock.cor", "--drop", "x"), "--drop applies to DATA"),
        (("solve", "stock.cor", "days.csv", "--samples", 2), "in place of DATA"),
        (("solve", *FARMER, "--auto", "--ph"), "--auto cannot be combined with --ph"),
        (("solve", *FARMER, "-n", "2,2"), "asks for a tree"),
        (("solve", *FARMER, "-o", "plan.txt"), "End its name in '.csv', '.json'"),
        (("solve", *FARMER, "-o", "new.csv", "--report", "sould"), "Did you mean 'sold'"),
        (("solve", *FARMER, "--solver-option", "quick"), "NAME=VALUE"),
        (("solve", "stock.py", "days.csv", "-o", "days.csv"), "would overwrite the data"),
        (("evaluate", "stock.cor", "plan.csv", "-o", "plan.csv"), "would overwrite the decision"),
        (("evaluate", *FARMER, "plan.csv", "-o", "r.csv"), "'stock' on line 1 is not a first"),
        (("evaluate", *FARMER, "absent.csv"), "Cannot read absent.csv"),
        (("evaluate", "stock.py"), "in that order"),
    ],
)
def test_errors_are_short_and_leave_nothing(arguments, message, folder):
    done = command(*arguments)
    assert done.exit_code != 0 and message in done.stderr and "Unexpected" not in done.stderr
    assert not done.stdout and {path.name: path.read_text() for path in folder.iterdir()} == FILES


def test_an_infeasible_model_is_explained_while_scenarios_are_chosen(folder):
    pd.DataFrame({"demand": [*range(30), 80]}).to_csv("days.csv", index=False)
    assert "'cover' in scenario 31" in command("solve", "stock.py", "days.csv", "-n", 3).stderr
