"""Written models, read back by three other solvers, and solves that name why they fail."""

import re
import shutil
from dataclasses import replace

import highspy
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import FARMER, demands, newsvendor, random_problem, random_rows, run

import scengen_pyomo as sg
from models import farmer


def by_highs(path):
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.setOptionValue("mip_rel_gap", 0)
    solver.run()
    values = zip(solver.getLp().col_names_, solver.getSolution().col_value, strict=True)
    return solver.getObjectiveValue(), dict(values)


def optima(path):
    """By each solver that is installed."""
    found, out, marked = (
        [by_highs(path)[0]],
        path.with_suffix(".out"),
        "OBJSENSE" in path.read_text(),
    )
    if shutil.which("cbc"):
        run("cbc", path, *["-max"] * marked, "-solve", "-solu", out)
        found.append(float(re.match(r"Optimal - objective value (\S+)", out.read_text())[1]))
    if shutil.which("glpsol") and not marked:
        done = run("glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", out)
        assert done.returncode == 0, done.stdout
        found.append(float(re.search(r"OPTIMAL\nObjective: +\S+ = (\S+)", out.read_text())[1]))
    return found


def awkward(row):
    """Names that clash or look like keywords, every kind of bound, and numbers that get scaled."""
    m = pyo.ConcreteModel()
    m.inflow = pyo.Var(
        ["a b", "a-b", "Köln", "北京", "x" * 300], bounds=(-2.5, 3.5), within=pyo.Integers
    )
    m.free, m.e1, m.end = (
        pyo.Var(),
        pyo.Var(bounds=(None, -1)),
        pyo.Var(within=pyo.NonNegativeIntegers),
    )
    m.st, m.spare, m.constant = pyo.Var(bounds=(0, 4e6)), pyo.Var(), pyo.Var(bounds=(2, 2))
    m.objective = pyo.Constraint(expr=(-7, m.free - m.e1, row["demand"]))
    m.bounds = pyo.Constraint(expr=m.end + 1e-5 * m.st >= row["demand"] + 0.5)
    m.empty = pyo.Constraint(expr=0 * m.free <= 1)
    gain = sum((-1) ** i * v for i, v in enumerate(m.inflow.values())) + m.free + m.e1 + m.constant
    m.gain = pyo.Objective(expr=gain - 2 * m.end - 3e-5 * m.st - 11, sense=pyo.maximize)
    return m


CASES = {
    "integers": (random_problem(3, True, True, 1), random_rows(4, 3), None),
    "traced": (newsvendor(-1), demands(30), sg.CVaR(2, 0.8)),
    "awkward": (sg.Problem(awkward, ["inflow", "e1", "spare", "st"]), demands(3), None),
}


@pytest.mark.parametrize("ending", [".lp", ".mps"])
@pytest.mark.parametrize("case", CASES)
def test_other_solvers_find_the_same_optimum(case, ending, tmp_path):
    problem, data, risk = CASES[case]
    scenarios = sg.ScenarioSet(data, (data.index + 1) / sum(data.index + 1))
    sg.write_model(problem, scenarios, tmp_path / f"ef{ending}", risk=risk)
    found = optima(tmp_path / f"ef{ending}")
    assert found == pytest.approx([sg.solve(problem, scenarios, risk=risk).objective] * len(found))


@pytest.mark.parametrize("ending", [".lp", ".mps"])
def test_the_farmer_keeps_his_names_and_his_optimum(ending, tmp_path):
    sg.write_model(farmer.problem, FARMER[1], tmp_path / f"ef{ending}")
    objective, values = by_highs(tmp_path / f"ef{ending}")
    assert objective == pytest.approx(-108_390)
    assert (values["acres(wheat)"], values["scen1.sold(beets)"]) == pytest.approx((170, 5000))


def test_rows_of_one_shape_keep_their_own_names(tmp_path):
    def build(row):
        m = newsvendor().build(row)
        m.extra = pyo.Var([row["place"]], bounds=(1, 2))
        m.cost.set_value(m.cost.expr + m.extra[row["place"]])
        return m

    data = demands(2).assign(place=["north", "south"])
    sg.write_model(sg.Problem(build, ["stock"]), data, tmp_path / "ef.lp")
    assert {"scen0.extra(north)", "scen1.extra(south)"} <= by_highs(tmp_path / "ef.lp")[1].keys()


def test_a_tree_is_written_without_foresight(tmp_path):
    def build(row):
        m = newsvendor().build(row)
        m.more = pyo.Var(within=pyo.NonNegativeReals)
        m.cover.set_value(m.stock + m.more + m.short >= row["demand"])
        m.cost.set_value(m.cost.expr + 1.5 * m.more)
        return m

    problem = sg.Problem(build, ["stock"], later_stages=[sg.Stage(["sign"], ["more"])])
    tree = pd.DataFrame({"sign": [0, 0, 1, 1], "demand": [10, 20, 30, 40]})
    sg.write_model(problem, tree, tmp_path / "ef.lp")
    assert by_highs(tmp_path / "ef.lp")[0] == pytest.approx(20 + 0.5 * 1.5 * 20)


def test_a_quadratic_model_is_written_and_others_are_refused(tmp_path):
    def with_cost(curve):
        def build(row):
            m = newsvendor().build(row)
            m.cost.set_value(m.stock + curve(m.short))
            return m

        return sg.Problem(build, ["stock"])

    data = pd.DataFrame({"demand": [10, 20]})
    sg.write_model(with_cost(lambda short: short**2), data, tmp_path / "ef.lp")
    assert by_highs(tmp_path / "ef.lp")[0] == pytest.approx(19.5)
    with pytest.raises(sg.ModelError, match="linear and quadratic models only"):
        sg.write_model(with_cost(pyo.exp), data, tmp_path / "other.lp")
    with pytest.raises(sg.ScengenError, match=r"'\.mps' or '\.lp'"):
        sg.write_model(newsvendor(), data, tmp_path / "ef.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["ef.lp"]


def changed(**rules):
    def build(row):
        m = newsvendor(hard=True).build(row)
        m.other = pyo.Var(within=pyo.Integers)
        m.harmless = pyo.Constraint(expr=m.stock + m.other <= 1000)
        for name, rule in rules.items():
            if (made := rule(m, row["demand"])) is not None:
                m.add_component(name, pyo.Constraint(expr=made))
        return m

    return replace(newsvendor(), build=build)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (
            changed(room=lambda m, d: m.stock <= 25),
            "'room' and 'cover' in scenario 2 cannot hold together within the bounds of 'short' in "
            "scenario 2. Scenarios 2, 4 are infeasible even alone.",
        ),
        (
            changed(waste=lambda m, d: m.stock - m.short <= d + 25),
            "'waste' in scenario 1 and 'cover' in scenario 4 cannot hold together",
        ),
        (
            changed(room=lambda m, d: m.stock <= 50, deal=lambda m, d: m.stock >= 60),
            "Whatever the scenario, 'room', 'deal' cannot hold together. Check",
        ),
        (
            changed(limit=lambda m, d: m.stock.setub(d + 25)),
            "within the bounds of 'stock' in scenario 1",
        ),
        (
            changed(limit=lambda m, d: m.short.setub(35 - d)),
            "No value lies within the bounds of 'short' in scenario 4.",
        ),
        (
            changed(pairs=lambda m, d: 2 * m.other == d + (d > 35)),
            "nearest integer solution breaks 'pairs' in scenario 4.",
        ),
        (changed(none=lambda m, d: 0 * m.other >= d - 35), "'none' in scenario 4 cannot hold. "),
        (
            changed(gain=lambda m, d: m.cost.set_value(m.other - m.stock)),
            "unbounded. The objective improves without end by .*lowering 'other'",
        ),
    ],
)
def test_a_failed_solve_names_its_cause(problem, cause):
    with pytest.raises(sg.SolveError, match=cause):
        sg.solve(problem, pd.DataFrame({"demand": [10, 30, 20, 40]}))
