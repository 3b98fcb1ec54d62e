"""The scenario models that mpi-sppy's PH solves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ...lp.result import Status
from ...lp.solver_models import fill_model
from ...model.mpisppy.creator import Creator
from ...model.problem import Problem
from ...model.source import ModelSource
from ...model.stages import Stage
from ...program.diagnosis import no_solution
from ...program.extensive_form import extensive_form
from ...program.stochastic_program import StochasticProgram
from ...scenarios import ScenarioSet


class _Matrices(ModelSource):
    """A row's arrays as a Pyomo model, whose variable `stage0` is the root's, and so on."""

    def __init__(self, program: StochasticProgram) -> None:
        self._program = program

    def __call__(self, row: Any) -> Any:
        form = extensive_form(self._program.take(np.array([row["row"]])), scaled=False)
        assert form is not None
        model, widths, variables = pyo.ConcreteModel(), self._program.widths, []
        for stage, width in enumerate([*widths, len(form.variables) - sum(widths)]):
            model.add_component(f"stage{stage}", own := pyo.Var(range(width)))
            variables += own.values()
        if not fill_model(model, variables, form.program):
            raise no_solution(Status.INFEASIBLE)
        return model


def creator_for(program: StochasticProgram, *, matrices: bool) -> Creator:
    """The user's own models, or for a scaled program models written from its arrays."""
    problem, frame = program.problem, program.frame
    if matrices:
        later = [Stage(["row"], [f"stage{stage}"]) for stage in range(1, len(program.widths))]
        problem = Problem(_Matrices(program), ["stage0"], solver=problem.solver, later_stages=later)
        frame = pd.DataFrame({"row": range(len(program))})
    return Creator(
        problem, ScenarioSet(frame, program.probabilities, missing="keep"), program.nodes
    )
