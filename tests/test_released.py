"""The two promises: programs written against a release keep working, and its files keep opening.

The files in released/ were written by the release 7e53e6e, and those in released/1682d59/ by that
release. Add to them, and never change them.
"""

import json

import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import ROOT, scengen
from released_interface import (
    JSON_COMMANDS,
    STORED_DECISION,
    describe,
    key_paths,
    result_labels,
    stored_scenarios,
)

import scengen_pyomo as sg
from models import (
    farmer,
    knapsack,
    server_location,
    staffing,
    standby,
    stocking,
    wind_battery,
    wind_offer,
)

RELEASED = ROOT / "tests" / "released"
SECOND = RELEASED / "1682d59"
each_release = pytest.mark.parametrize("release", [RELEASED, SECOND], ids=["7e53e6e", "1682d59"])


def stored(release, name="interface"):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def as_released(parameters):
    """`method=None` is still the copula method without a model, and picks by cost with one."""
    unnamed = "method POSITIONAL_OR_KEYWORD = None", "method KEYWORD_ONLY = None"
    return [text.replace("None", "'copula'") if text in unnamed else text for text in parameters]


def test_the_default_method_is_still_the_copula_where_no_model_can_choose():
    days = sg.read_table(ROOT / "models" / "data" / "cancelled_flights.csv", drop=["date"])
    unsolvable = sg.Problem(standby.problem.build, ["absent"])
    for size, problem in (5, None), (5, unsolvable), (400, standby.problem):
        made = sg.generate(days, size, problem=problem)
        pd.testing.assert_frame_equal(made.to_frame(), sg.generate(days, size, "copula").to_frame())


@each_release
def test_every_released_call_still_binds(release):
    now = {name: as_released(parameters) for name, parameters in describe()["calls"].items()}
    for name, then in stored(release)["calls"].items():
        positional = [parameter for parameter in then if "POSITIONAL" in parameter]
        assert now[name][: len(positional)] == positional, name
        assert set(then) <= set(now[name]), name
        assert all(" = " in added for added in set(now[name]) - set(then)), name


@each_release
@pytest.mark.parametrize("part", ["members", "flags"])
def test_every_released_name_is_still_there(part, release):
    now = describe()[part]
    for name, then in stored(release)[part].items():
        assert set(then) <= set(now[name]), name


def test_results_keep_their_attributes_and_column_labels():
    now = result_labels()
    for name, then in stored(SECOND, "labels").items():
        assert set(then) <= set(now[name]), name


@pytest.mark.parametrize("name", JSON_COMMANDS)
def test_the_commands_keep_their_json_keys(name):
    printed = json.loads(scengen(*JSON_COMMANDS[name], "--json").stdout)
    assert set(stored(SECOND, "json_keys")[name]) <= set(key_paths(printed))


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_released_decision_files_open_whole(ending):
    def build(row):
        m = pyo.ConcreteModel()
        m.ship, m.open = pyo.Var([("Köln", 2)]), pyo.Var(["a, b"])
        m.add_component("=total", pyo.Var())
        m.cost = pyo.Objective(expr=row["d"] * m.ship["Köln", 2] + 1e12 * m.component("=total"))
        return m

    problem, rows = sg.Problem(build, ["ship", "open", "=total"]), pd.DataFrame({"d": [10.0]})
    found = sg.evaluate(problem, SECOND / f"decision_v1.{ending}", rows, report=["ship", "open"])
    assert found.mean == pytest.approx(0, abs=1e-12)
    assert found.report.iloc[0].tolist() == list(STORED_DECISION.values())[:2]


@each_release
@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_released_scenario_files_open_whole(ending, release):
    path = release / f"scenarios_v1.{ending}"
    for source in (path, sg.read_table(path), sg.read_table(path, set_aside=True)):
        opened = sg.ScenarioSet(source, missing="keep")
        pd.testing.assert_frame_equal(
            opened.to_frame(), stored_scenarios().to_frame(), check_exact=True
        )


def test_the_model_files_keep_their_names():
    modules = farmer, knapsack, server_location, staffing, standby
    for module in (*modules, stocking, wind_battery, wind_offer):
        assert isinstance(module.problem, sg.Problem)
    assert knapsack.instance(1, items=4).history(3).shape == (3, 4)
    assert server_location.instance(1, clients=6).history(3).shape == (3, 6)


def test_a_path_serves_wherever_data_does():
    path = ROOT / "models" / "data" / "farmer_yields.csv"
    decision = sg.solve(farmer.problem, path).decision
    assert sg.evaluate(farmer.problem, decision, path).mean == pytest.approx(-108_390)
    assert sg.outcomes(farmer.problem, [decision], str(path)).mean() == pytest.approx(-108_390)
    assert len(sg.find_pool(farmer.problem, path, 3)) == 3
    assert len(sg.generate(path, 2, "sampling").fit(path).table) == 3
    assert len(sg.solve_to_gap(farmer.problem, path, 0.1, "sampling").scenarios) <= 3
    comparison = sg.compare(farmer.problem, path, [1], methods=["sampling"], sets=2, pool=3)
    assert comparison.optimum == pytest.approx(-108_390)
