"""Scenario creators and driver modules written for mpi-sppy, taken as they are."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from smps_files import tree_optimum, write

import scengen_pyomo as sg
from scengen_pyomo.cli.cases import own_scenarios
from scengen_pyomo.model.loading import load_model
from scengen_pyomo.model.mpisppy.imports import sppy

sputils = sppy("utils.sputils")
Node = sppy("scenario_tree").ScenarioNode
NAMES = ["day10", "day20", "day30"]


def newsvendor(name, price=3, shares=None, **node):
    m = pyo.ConcreteModel()
    m.buy = pyo.Var(bounds=(0, 100))
    m.sell = pyo.Var(bounds=(0, sputils.extract_num(str(name))))
    m.stock = pyo.Constraint(expr=m.sell <= m.buy)
    m.cost = pyo.Objective(expr=m.buy - price * m.sell)
    lists = {key: [m.component(variable)] for key, variable in node.items()}
    sputils.attach_root_node(m, m.buy, [m.buy], do_uniform=shares is None, **lists)
    if shares and name in shares:
        m._mpisppy_probability = shares[name]
    return m


def their_optimum(creator, names, **keywords):
    model = sputils.create_EF(names, creator, keywords, suppress_warnings=True)
    pyo.SolverFactory("highs").solve(model)
    return pyo.value(model.EF_Obj)


@pytest.mark.parametrize(
    "keywords",
    [
        {"price": 5},
        {"shares": {}},
        {"shares": dict(zip(NAMES, [0.7, 0.2, 0.1], strict=True))},
        {"shares": dict(zip(NAMES, [0.1, 0.1, 0.3], strict=True))},
        {"nonant_ef_suppl_list": "sell"},
        {"surrogate_nonant_list": "sell"},
    ],
)
def test_the_optimum_is_that_of_mpisppys_extensive_form(keywords):
    problem, scenarios = sg.from_mpisppy(newsvendor, NAMES, **keywords)
    expected = their_optimum(newsvendor, NAMES, **keywords)
    solution = sg.solve(problem, scenarios)
    assert solution.objective == pytest.approx(expected)
    assert sg.evaluate(problem, solution.decision, scenarios).mean == pytest.approx(expected)
    assert not [name for name in dir(problem.build({"scenario": "day10"})) if "mpisppy" in name]


def test_a_selection_names_the_users_scenarios_also_when_saved(tmp_path):
    problem, scenarios = sg.from_mpisppy(newsvendor, range(1, 32))
    sg.generate(scenarios, 4, "selection", problem=problem).save(tmp_path / "few.csv")
    few = sg.ScenarioSet(sg.read_table(tmp_path / "few.csv"))
    assert len(few) <= 4 and set(few.values["scenario"]) <= set(map(str, range(1, 32)))
    best = 21 - 3 * np.minimum(np.arange(1, 32), 21).mean()
    value = sg.evaluate(problem, sg.solve(problem, few).decision, scenarios).mean
    assert value == pytest.approx(best, rel=0.02)


def test_models_that_the_creator_keeps_are_left_alone():
    models = {name: newsvendor(name) for name in NAMES}
    assert sg.solve(*sg.from_mpisppy(models.get, NAMES)).objective == pytest.approx(-30)
    assert all(m._mpisppy_node_list and m.cost.active for m in models.values())


def test_mpisppys_own_cvar_stays_in_the_model():
    creator = sppy("utils.cvar").cvar_scenario_creator(newsvendor, cvar_weight=2, cvar_alpha=0.5)
    solution = sg.solve(*sg.from_mpisppy(creator, NAMES))
    assert solution.objective == pytest.approx(their_optimum(creator, NAMES))


def test_a_scenario_of_probability_zero_is_left_out():
    with pytest.warns(sg.Notice, match="Left out 'day10'"):
        _, scenarios = sg.from_mpisppy(
            newsvendor, NAMES, shares=dict(zip(NAMES, [0, 0.5, 0.5], strict=True))
        )
    assert scenarios.values["scenario"].tolist() == NAMES[1:]


def three_stages(name):
    m = pyo.ConcreteModel()
    need = sputils.extract_num(name)
    m.buy = pyo.Var([1, 2, 3], domain=pyo.NonNegativeReals)
    m.cover = pyo.Constraint(expr=sum(m.buy.values()) >= need)
    m.cost = pyo.Objective(expr=m.buy[1] + 1.2 * m.buy[2] + 3 * m.buy[3])
    m._mpisppy_node_list = [
        Node("ROOT", 1, 1, 0, [m.buy[1]], m),
        Node(f"ROOT_{need // 10}", 0.5, 2, 0, [m.buy[2]], m, parent_name="ROOT"),
    ]
    return m


def test_more_stages_become_node_columns():
    problem, scenarios = sg.from_mpisppy(three_stages, ["s0", "s2", "s10", "s12"])
    assert problem.first_stage == ("buy[1]",)
    assert problem.later_stages == (sg.Stage(["node[2]"], ["buy[2]"]),)
    assert tree_optimum(problem, scenarios) == pytest.approx(2 + 0.5 * 1.2 * 10)
    assert sg.solve(problem, scenarios).objective == pytest.approx(2 + 0.5 * 1.2 * 10)
    with pytest.raises(sg.ModelError, match="passes through the node 'ROOT_0'"):
        problem.build({"scenario": "s2", "node[2]": "ROOT_1"})


def unseeded():
    rng = np.random.default_rng(0)
    return lambda name: newsvendor(name, price=rng.uniform(2, 3))


def uneven(name):
    return newsvendor(name, **({"nonant_ef_suppl_list": "sell"} if name == "day20" else {}))


@pytest.mark.parametrize(
    ("creator", "names", "keywords", "message"),
    [
        (newsvendor, "day10", {}, "names must list"),
        (newsvendor, NAMES * 2, {}, "are repeated"),
        (newsvendor, NAMES, {"price": None}, r"'day30' failed at test_adopting\.py, line"),
        (newsvendor, NAMES, {"variable_probability": len}, "variable_probability is not"),
        (newsvendor, NAMES, {"shares": {"day20": -1}}, "_mpisppy_probability of 'day20' is -1"),
        (newsvendor, NAMES, {"shares": {"day20": 0.9}}, "but not 'day10', 'day30'"),
        (lambda name: None, NAMES, {}, "returned NoneType"),
        (lambda name: pyo.ConcreteModel(), NAMES, {}, "attach_root_node"),
        (unseeded(), NAMES, {}, "two different models for 'day30'"),
        (uneven, NAMES, {}, "differ in the variables of stage 1: 'sell'"),
        (lambda n: (uneven if n == "day10" else three_stages)(n), NAMES, {}, "as many nodes"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_name(creator, names, keywords, message):
    with pytest.raises(sg.ModelError, match=message):
        sg.from_mpisppy(creator, names, **keywords)


MODULE = """
from test_adopting import newsvendor as scenario_creator

print("ran")

def scenario_names_creator(num_scens, start=None):
    return [f"day{10 * (k + 1)}" for k in range(num_scens)]

def inparser_adder(cfg):
    cfg.num_scens_optional()
    cfg.add_branching_factors()
    cfg.add_to_config("price", description="", domain=float, default=3.0)

def kw_creator(cfg):
    assert cfg.max_iterations  # One of the driver's own entries.
    return {"price": cfg.price}
"""


@pytest.fixture
def module(tmp_path):
    (tmp_path / "vendor.py").write_text(MODULE)
    return tmp_path / "vendor.py"


def test_a_driver_module_runs_once_with_its_own_flags(module, capsys):
    argv = list(sys.argv)
    problem, scenarios = load_model(module, ["--num-scens", "3", "--price", "6"])
    assert capsys.readouterr().out == "ran\n" and sys.argv == argv
    assert sg.solve(problem, scenarios).objective == pytest.approx(30 - 6 * 20)
    with pytest.warns(sg.Notice, match="--solver-name"):
        found = load_model(module, ["--branching-factors", "2 2", "--solver-name", "cbc"])
    assert len(found[1]) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], r"vendor\.py, line 7.* Its own flags are --num-scens, --branching-factors, --price"),
        (["--prize", "1"], "unrecognized arguments: --prize"),
        (["--num-scens", "many"], "invalid value for configuration 'num_scens'"),
        (["--num-scens", "3", "--cvar"], "--cvar is not supported"),
    ],
)
def test_wrong_flags_are_named(module, arguments, message):
    with pytest.raises(sg.ModelError, match=message):
        load_model(module, arguments)


def test_a_file_that_defines_problem_brings_no_scenarios(module):
    module.write_text("import scengen_pyomo as sg\nproblem = sg.Problem(len, ['x'])")
    assert load_model(module)[1] is None
    with pytest.raises(sg.ModelError, match="takes no --module-args"):
        load_model(module, ["--num-scens", "3"])
    module.write_text("def scenario_creator(name): ...")
    with pytest.raises(sg.ModelError, match="lacks inparser_adder"):
        load_model(module)


def test_the_command_finds_the_scenarios_that_a_model_brings(module, capsys):
    problem, scenarios = own_scenarios(str(module), module_args="--num-scens '2'")
    assert (problem.solver, len(scenarios)) == ("highs", 2)
    core = str(write(module.parent, "INDEP UNIFORM\n RHS DEMAND 0 1\n"))
    one, other = (own_scenarios(core, samples=7, seed=seed)[1] for seed in (1, 2))
    assert len(one) == 7 and not one.values.equals(other.values)
    for model, flags, message in (
        (core, {"module_args": "--num-scens 2"}, "in SMPS form"),
        (str(module), {"samples": 5}, "--samples is for SMPS"),
        (str(module), {"module_args": "--name 'a"}, "Check its quotes"),
    ):
        with pytest.raises(sg.ScengenError, match=message):
            own_scenarios(model, **flags)
    capsys.readouterr()
    module.write_text("from pyomo.environ import *\nprint('ran')\nproblem = None")
    assert own_scenarios(str(module)) is None and not capsys.readouterr().out
