"""The extensive form, built by mpi-sppy and given to a Pyomo solver."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..data.nodes import Nodes
from ..data.table import plain_rows
from ..lp.pyomo_solver import open_solver, run
from ..lp.result import Result
from ..model.mpisppy.creator import Creator
from ..model.mpisppy.imports import sppy
from ..model.problem import Problem
from ..model.source import build
from ..scenarios import ScenarioSet
from ..support.output import hushed
from ..support.runtime import require_memory

# Pyomo's objects, the solver interface's copy and the solver's own, for a variable or constraint.
_BYTES_PER_COMPONENT = 2_000


def solve_pyomo_form(
    problem: Problem, scenarios: ScenarioSet, options: Mapping[str, Any], nodes: Nodes | None = None
) -> Result:
    """How the solve ended. Its point is the first stage, or with `nodes` each path's stages."""
    solver, count = open_solver(problem.solver), len(scenarios)
    require_room_for_models(problem, scenarios, count)
    creator = Creator(problem, scenarios, nodes)
    with hushed():  # create_EF needs no communicator, so one MPI rank may call it alone.
        form = sppy("utils.sputils").create_EF(scenarios.names, creator, suppress_warnings=True)
    objective = next(form.component_data_objects(pyo.Objective, active=True))
    objective.set_value(count * objective.expr)  # Costs of 1/rows would sink below the tolerance.
    found = run(solver, problem.solver, form, objective, options)
    names = scenarios.names if nodes else scenarios.names[:1]
    plan = np.array([_staged(form if count == 1 else form.component(n)) for n in names], float)
    point = plan[np.argsort(creator.order)] if nodes else plan[0]
    point = point if np.isfinite(found.cost) else None
    return Result(found.status, found.cost / count, found.bound / count, point)


def _staged(model: Any) -> list[Any]:
    return [v.value for node in model._mpisppy_node_list for v in node.nonant_vardata_list]


def require_room_for_models(problem: Problem, scenarios: ScenarioSet, count: int) -> None:
    model = build(problem, plain_rows(scenarios.values.head(1))[0]).model
    components = sum(1 for _ in model.component_data_objects((pyo.Var, pyo.Constraint))) + 10
    require_memory(
        count * components * _BYTES_PER_COMPONENT,
        f"A model of {count:,} scenarios",
        "Reduce them first, with generate (-n on the command line).",
    )
