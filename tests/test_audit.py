"""The audit catches fast paths that are broken on purpose, and the plain path stands in."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import demands, newsvendor, newsvendor_costs, rented_peak
from staged_models import stocking, stocking_optimum, uneven_tree

import scengen_pyomo as sg
from scengen_pyomo.cli.main import main
from scengen_pyomo.lp.scaling import Scaling
from scengen_pyomo.model.compiler import Compiler
from scengen_pyomo.model.tracing import Trace
from scengen_pyomo.program import stochastic_program
from scengen_pyomo.support.errors import AuditNotice

DATA = demands(30)
COSTS = newsvendor_costs(DATA["demand"], DATA["demand"]).mean(axis=0)


def misread_cells(monkeypatch):
    """Every traced number is a tenth too small."""
    true_batch = Trace.batch

    def batch(self, frame, rows):
        found = true_batch(self, frame, rows)
        checking = len(frame) < 24  # The trace's own check is given the truth.
        return found if checking else replace(found, table=0.9 * found.table)

    monkeypatch.setattr(Trace, "batch", batch)


def forget_a_factor(monkeypatch):
    """The constraints' sides are scaled, and their coefficients are not."""

    def applied(self, batch):
        return replace(batch, table=batch.table / 2)

    monkeypatch.setattr(stochastic_program, "find_scaling", lambda batches: Scaling(1.0, {"_": 2}))
    monkeypatch.setattr(Scaling, "applied", applied)


def drown_the_costs(monkeypatch):
    """The objective's unit follows the penalties, so the real costs sink below the tolerance."""
    monkeypatch.setattr(stochastic_program, "find_scaling", lambda batches: Scaling(2.0**27))


@pytest.mark.parametrize("method", ["ef", "lshaped", "auto", sg.PH(max_iterations=30)])
@pytest.mark.parametrize("fault", [misread_cells, forget_a_factor])
def test_a_solve_that_a_broken_fast_path_gets_wrong_is_done_again(fault, method, monkeypatch):
    fault(monkeypatch)
    with pytest.warns(AuditNotice, match="in row .* plain path.*--compilation off"):
        found = sg.solve(newsvendor(), DATA, method)
    assert found.objective == pytest.approx(COSTS.min(), rel=2e-3)
    assert found.bound <= COSTS.min() + 1e-6


@pytest.mark.parametrize("report", [None, ["short"]])
@pytest.mark.parametrize("sign", [1, -1])
def test_so_is_an_evaluation(sign, report, monkeypatch):
    misread_cells(monkeypatch)
    with pytest.warns(AuditNotice, match="objective is .*, and not"):
        found = sg.evaluate(newsvendor(sign), {"stock": 20}, DATA, report=report)
    assert sign * found.values == pytest.approx(newsvendor_costs([20], DATA["demand"])[:, 0])


def test_so_is_a_simulation(monkeypatch):
    tree = uneven_tree(1)
    forget_a_factor(monkeypatch)
    with pytest.warns(AuditNotice):
        found = sg.simulate(stocking(), tree, tree)
    assert found.mean == pytest.approx(stocking_optimum(tree))


def test_a_feasible_point_that_is_not_the_cheapest_is_caught(monkeypatch):
    loads = pd.DataFrame(np.random.default_rng(1).uniform(5, 60, (6, 30))).add_prefix("h")
    right = sg.solve(rented_peak(1e8), loads).objective
    drown_the_costs(monkeypatch)
    with pytest.warns(AuditNotice, match="a plain solve reaches"):
        assert sg.solve(rented_peak(1e8), loads).objective == pytest.approx(right)


def test_a_row_wrongly_called_infeasible_is_caught(monkeypatch):
    true_batch = Trace.batch

    def batch(self, frame, rows):
        found = true_batch(self, frame, rows)
        return found if len(frame) < 24 else replace(found, table=found.table + 1e3)

    monkeypatch.setattr(Trace, "batch", batch)
    with pytest.warns(AuditNotice, match="where we have inf"):
        found = sg.evaluate(newsvendor(hard=True), {"stock": DATA["demand"].max()}, DATA)
    assert found.infeasible_rows == 0


@pytest.fixture
def nothing_compiles(monkeypatch):
    def refuse(*args):
        raise AssertionError("The plain path compiles and scales nothing.")

    monkeypatch.setattr(Compiler, "compile", refuse)
    monkeypatch.setattr(stochastic_program, "find_scaling", refuse)


@pytest.mark.parametrize("method", ["ef", "lshaped", "auto", sg.PH(max_iterations=30)])
def test_compilation_off_is_the_plain_path(method, nothing_compiles):
    def wrong(decisions, rows):
        return np.zeros((len(rows), len(decisions)))

    problem, data = replace(newsvendor(), compilation="off", closed_form=wrong), DATA.head(5)
    costs = newsvendor_costs(data["demand"], data["demand"])
    found = sg.solve(problem, data, method)
    assert found.objective == pytest.approx(costs.mean(axis=0).min(), rel=2e-3)
    values = sg.evaluate(problem, {"stock": data["demand"][0]}, data, report=["cover"]).values
    assert values == pytest.approx(costs[:, 0])


def test_the_command_takes_the_plain_path(nothing_compiles):
    files = ["models/farmer.py", "models/data/farmer_yields.csv"]
    result = CliRunner().invoke(main, ["solve", *files, "--compilation", "off"])
    assert result.exit_code == 0 and "-108,390" in result.stdout


def test_an_unknown_compilation_is_refused():
    with pytest.raises(sg.ScengenError, match="compilation cannot be 'no'"):
        replace(newsvendor(), compilation="no")


@pytest.mark.skipif(not shutil.which("glpsol"), reason="not installed")
def test_evaluate_says_when_it_does_not_use_the_solver_that_was_named():
    problem, data = replace(newsvendor(), solver="glpk"), DATA.head(4)
    with pytest.warns(sg.Notice, match="not by 'glpk'.*--compilation off"):
        fast = sg.evaluate(problem, {"stock": 20}, data)
    with warnings.catch_warnings(action="error", category=sg.Notice):
        plain = sg.evaluate(replace(problem, compilation="off"), {"stock": 20}, data)
    assert plain.values == pytest.approx(fast.values)
    with pytest.raises(sg.SolveError, match="'absent' is not installed"):
        sg.evaluate(replace(problem, solver="absent", compilation="off"), {"stock": 20}, data)
