"""The extensive form on the plain path: mpi-sppy joins the rows' Pyomo models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..data.table import plain_rows
from ..lp.pyomo_solver import open_solver, run
from ..lp.result import Result, without_noise
from ..model.mpisppy.annotations import staged_values
from ..model.mpisppy.creator import Creator
from ..model.mpisppy.imports import sppy
from ..model.source import RowModel, build
from ..scenarios import ScenarioSet
from ..support.output import hushed
from ..support.runtime import require_memory
from .stochastic_program import StochasticProgram

# Pyomo's objects, the solver interface's copy and the solver's own, for a variable or constraint.
_BYTES_PER_COMPONENT = 2_000
_OTHER_COMPONENTS = 10


def pyomo_form(program: StochasticProgram) -> tuple[Any, list[Any]]:
    """The joined model, and each row's block in it. Constraints tie the blocks' first stages."""
    require_room_for_models(program, len(program))
    scenarios = ScenarioSet(program.frame, program.probabilities, missing="keep")
    creator, names = Creator(program.problem, scenarios, program.nodes), scenarios.names
    with hushed():  # create_EF needs no communicator, so one MPI rank may call it alone.
        form = sppy("utils.sputils").create_EF(names, creator, suppress_warnings=True)
    blocks = [form.component(names[index]) for index in np.argsort(creator.order)]
    return form, blocks if len(program) > 1 else [form]


def solve_pyomo_form(program: StochasticProgram, options: Mapping[str, Any]) -> Result:
    """The result's point is the plan."""
    name = program.problem.solver
    solver, (form, blocks) = open_solver(name), pyomo_form(program)
    objective = next(form.component_data_objects(pyo.Objective, active=True))
    # Costs times probabilities would sink below the solver's tolerance.
    scaling = replace(
        program.plain_scaling, objective=program.plain_scaling.objective / len(program)
    )
    found = run(solver, name, RowModel(form, objective, []), options, scaling)
    if not np.isfinite(found.cost):
        return replace(found, point=None)
    units = scaling.variable_units(program.first_stage.names)
    plan = np.array([staged_values(block) for block in blocks], dtype=float)
    return replace(found, point=without_noise(plan / units) * units)


def require_room_for_models(program: StochasticProgram, count: int) -> None:
    model = build(program.problem, plain_rows(program.frame.head(1))[0]).model
    components = sum(1 for _ in model.component_data_objects((pyo.Var, pyo.Constraint)))
    require_memory(
        count * (components + _OTHER_COMPONENTS) * _BYTES_PER_COMPONENT,
        f"A model of {count:,} scenarios",
        "Reduce them first, with generate (-n on the command line).",
    )
