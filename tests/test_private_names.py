"""The private names of other packages that we use: where each is used, and that it still works.

A failure here after an upgrade means that the package has changed. Mend the files that `USERS`
names, or hold the package back in pyproject.toml.
"""

import io
import re

import cloudpickle
import numba
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import ROOT, newsvendor
from joblib.externals.loky import process_executor
from pyomo.core.expr.numvalue import NumericValue
from sklearn import config_context
from sklearn.tree import ExtraTreeRegressor

import scengen_pyomo as sg
from scengen_pyomo.model.mpisppy.imports import sppy

# For each package, its private names as a pattern, and the only files that may use them.
USERS = {
    "cloudpickle": (r"globals_ref", {"support/snapshot.py"}),
    "loky": (r"_MAX_MEMORY_LEAK_SIZE", {"support/spawning.py"}),
    "mpi-sppy's models": (
        r"""[."]_mpisppy""",
        {"model/mpisppy/annotations.py", "model/mpisppy/creator.py", "algorithms/hedging"},
    ),
    "mpi-sppy's PH": (r"\._PHIter|_prox_approx", {"algorithms/hedging"}),
    "mpi-sppy's log files": (r"setup_logger", {"model/mpisppy/imports.py"}),
    "numba": (r"\b_nrt\b", {"support/kernels.py"}),
    "Pyomo's expressions": (r"_apply_operation|_compute_polynomial_degree", {"model/tracing.py"}),
    "Pyomo's solvers": (r'"_log"', {"lp/pyomo_solver.py"}),
    "scikit-learn": (r"sklearn|\.tree_\b", {"forecasting/point_forecast.py"}),
}


@pytest.mark.parametrize("package", USERS)
def test_private_names_stay_in_their_own_files(package):
    pattern, homes = USERS[package]
    for path in (ROOT / "scengen_pyomo").rglob("*.py"):
        name = path.relative_to(ROOT / "scengen_pyomo").as_posix()
        if not name.startswith(tuple(homes)):
            assert not re.search(pattern, path.read_text("utf-8")), f"Move {name}'s use to {homes}."


def test_mpisppy_keeps_its_notes_on_models_and_on_ph():
    scenarios = sg.ScenarioSet(pd.DataFrame({"demand": [1.0, 3.0]}), [0.25, 0.75])
    options = {"solver_name": "highs", "PHIterLimit": 1, "defaultPHrho": 2.0, "convthresh": -1}
    options |= {"verbose": False, "display_progress": False}
    ph = sppy("opt.ph").PH(options, scenarios.names, scenarios.creator(newsvendor()))
    ph.ph_main()
    model = ph.local_scenarios["scen1"]
    (node,), ((key, variable),) = (
        model._mpisppy_node_list,
        model._mpisppy_data.nonant_indices.items(),
    )
    assert node.nonant_vardata_list[0] is variable is model.stock
    assert not node.surrogate_vardatas and node.nonant_ef_suppl_vardata_list == []
    assert model._mpisppy_data.solution_available
    assert model._mpisppy_data.has_variable_probability is False
    assert ph._PHIter == 1 and ph._prox_approx is False and callable(ph._update_prox_approx)
    # The mean of the first solutions is 2.5 only if mpi-sppy has read _mpisppy_probability.
    assert model._mpisppy_model.rho[key].value == 2
    assert model._mpisppy_model.W[key].value == pytest.approx(2 * (3 - 2.5))
    assert callable(sppy("log").setup_logger)


def test_cloudpickle_shares_namespaces_and_loky_has_a_limit_for_leaks():
    pickler = cloudpickle.Pickler(io.BytesIO())
    pickler.dump(lambda: None)
    assert id(globals()) in pickler.globals_ref and process_executor._MAX_MEMORY_LEAK_SIZE > 0


def test_numba_can_compile_without_reference_counts():
    assert numba.njit(_nrt=False)(lambda values: values[0])(np.ones(1)) == 1


def test_pyomos_expressions_apply_their_operation_to_arrays():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    assert (m.x * m.y)._apply_operation([np.arange(3), 2]).tolist() == [0, 2, 4]
    assert hasattr(NumericValue, "_compute_polynomial_degree")


@pytest.mark.parametrize("name", ["cbc", "glpk"])
def test_pyomos_shell_solvers_keep_their_log(name):
    if not (solver := pyo.SolverFactory(name)).available(exception_flag=False):
        pytest.skip(f"{name} is not installed")
    solver.solve(newsvendor().build({"demand": 1}))
    assert "optimal" in solver._log.lower()


def test_scikit_learns_trees_show_their_nodes():
    inputs, tree = np.array([[0], [0], [1]], np.float32), ExtraTreeRegressor(max_features=1.0)
    with config_context(skip_parameter_validation=True):
        tree.fit(inputs, np.array([[0.0], [0], [1]]), np.ones(3), check_input=False)
    nodes = tree.tree_
    assert nodes.node_count == 3
    assert nodes.weighted_n_node_samples[nodes.apply(inputs)].tolist() == [2, 2, 1]
    assert nodes.compute_feature_importances(normalize=False) == pytest.approx([2 / 9])
